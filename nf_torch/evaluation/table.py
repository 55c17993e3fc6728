"""The table that a run prints."""

from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from nf_torch.files.results import Results, Row, grouped


def _cell(row: Row, key: str, style: str) -> str:
    if row.get(key) is None:
        return ""
    if style.startswith("interval"):
        digits = style.removeprefix("interval") or ".1f"
        return f"[{row[key]:{digits}}, {row[key.replace('_low', '_high')]:{digits}}]"
    return format(row[key], style)


# Heading, the key in a row, and its format. A column that no row fills is left out.
COLUMNS = [
    ("NMSE\ndB", "nmse_db", ".2f"),
    ("predicted\ndB", "predicted_nmse_db", ".1f"),
    ("95%\ninterval", "nmse_db_low", "interval"),
    ("median\ndB", "median_nmse_db", ".2f"),
    ("paired gap\n95%, dB", "gap_db_low", "interval"),
    ("block\nerrors", "bler", ".3f"),
    ("95%\ninterval", "bler_low", "interval.2f"),
    ("angle\nerror °", "angle_median_deg", ".4f"),
    ("trials with\nangle", "angle_trials", "d"),
    ("distance\nerror m", "distance_median_m", ".3f"),
    ("trials with\ndistance", "distance_trials", "d"),
    ("position\nerror m", "position_median_m", ".3f"),
    ("trials with\nposition", "position_trials", "d"),
    ("velocity\nerror m/s", "velocity_median_mps", ".3f"),
    ("trials with\nvelocity", "velocity_trials", "d"),
    ("paths", "mean_paths", ".1f"),
    ("sum rate\nbit/s/Hz", "sum_rate", ".2f"),
    ("largest\nε_W", "most_epsilon_w", ".3f"),
    ("smallest\nε_D", "least_epsilon_d", ".3f"),
    ("coherence", "coherence", ".3f"),
    ("updates", "updates", "d"),
    ("mean μ", "mu", ".3f"),
    ("bound\non δ", "rip_bound", ".3f"),
    ("trials with\nbound > 0", "share_with_positive_bound", ".0%"),
    ("Table I\noperations", "table_operations", ","),
    ("Table I\nMB", "table_mb", ".2f"),
    ("stored\nMB", "stored_mb", ".2f"),
    ("parameters", "parameters", ","),
    ("MFLOP per\nestimate", "mflop_per_estimate", ",.2f"),
    ("not\ncounted", "not_counted", "s"),
    ("ms at\nbatch 1", "ms_at_batch_1", ".1f"),
    ("best\nbatch", "best_batch", "d"),
    ("largest\nbatch", "largest_batch", "d"),
    ("its tensor\ncalls", "tensor_calls", ","),
    ("peak\nMB", "peak_mb", ".0f"),
    ("yardstick\nover time", "times_faster", ".2f"),
    ("ms per\nestimate", "ms_per_estimate", ".2f"),
]
# Counts that are printed only if some row's falls short of its trials.
IF_SHORT = ("angle_trials", "distance_trials", "velocity_trials")
UNSCORED = ("share of pilots\nexplained", "explained", ".3f")


def label(value: Any) -> str:
    """A swept value or an SNR as text."""
    return "" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def results_table(results: Results) -> Table:
    """One section for each point. Errors are medians; the gap is to the main estimator."""
    rows = results.rows + results.bounds
    scored = any(row.get("nmse_db") is not None for row in rows)
    columns = [
        column for column in COLUMNS + [UNSCORED] * (not scored) if any(row.get(column[1]) is not None for row in rows)
    ]
    complete = [key for key in IF_SHORT if all(row.get(key) in (None, row.get("trials")) for row in rows)]
    columns = [column for column in columns if column[1] not in complete]
    swept = results.config["sweep"]["key"]
    keys = {swept: swept.replace(".", ".\n")} if swept else {}
    if any(row.get("snr_db") is not None for row in rows):
        keys["snr_db"] = "SNR\ndB"

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in keys.values():
        table.add_column(Text(heading), justify="right")
    table.add_column("estimator", no_wrap=True)
    for heading, _, _ in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    for point, members in grouped(rows, lambda row: tuple(label(row.get(key)) for key in keys)).items():
        for row in members:
            cells = [_cell(row, key, style) for _, key, style in columns]
            table.add_row(*map(Text, [*point, row["estimator"], *cells]))
        table.add_section()
    return table
