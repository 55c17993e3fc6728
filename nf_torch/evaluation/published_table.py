"""The table that `experiment=benchmarks` prints."""

from rich import box
from rich.table import Table
from rich.text import Text

from nf_torch.evaluation.table import label
from nf_torch.files.results import Row, grouped

HEADINGS = ("mean of\nratios, dB", "95%\ninterval", "total over\ntotal, dB", "gap to\npeer, dB")


def peers_table(rows: list[Row]) -> Table:
    """One section for each benchmark and SNR: our estimators, then the peer."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in ("benchmark", "SNR\ndB", "estimator", *HEADINGS):
        table.add_column(heading, justify="left" if heading in ("benchmark", "estimator") else "right", no_wrap=True)
    for point, members in grouped(rows, lambda row: (row["benchmark"], label(row["snr_db"]))).items():
        for row in members:
            interval = f"[{row['nmse_db_low']:.1f}, {row['nmse_db_high']:.1f}]"
            cells = [f"{row['nmse_db']:.2f}", interval, f"{row['total_nmse_db']:.2f}", f"{row['gap_to_peer_db']:+.2f}"]
            table.add_row(*map(Text, [*point, row["estimator"], *cells]))
        first = members[0]
        blanks = [""] * 2 * (first["peer_metric"] == "total_over_total")
        table.add_row(*map(Text, [*point, f"peer: {first['peer']}", *blanks, f"{first['peer_nmse_db']:.1f}"]))
        table.add_section()
    return table


def peer_credits(rows: list[Row]) -> list[str]:
    """For each benchmark, where its peer's figures come from."""
    return [
        f"{name}: {row['peer']} ({row['peer_source']}). {row['peer_obtained']}. "
        f"Its metric is {row['peer_metric'].replace('_', ' ')}."
        for name, (row, *_) in grouped(rows, lambda row: row["benchmark"]).items()
    ]
