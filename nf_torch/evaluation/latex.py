"""A run's table for LaTeX, as results.tex: a `tabular` with the rules of `booktabs`."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from nf_torch.evaluation.looks import label_of
from nf_torch.evaluation.quantities import AXES
from nf_torch.evaluation.table import COLUMNS, UNSCORED, label
from nf_torch.files.atomic import replacing
from nf_torch.files.results import Results, Row, grouped

ESCAPES = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # At the start of a row, the line break before it would take these as its argument.
        **{character: f"{{{character}}}" for character in "[*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "°": r"$^\circ$",
        "×": r"$\times$",
        "ε": r"$\epsilon$",
        "μ": r"$\mu$",
        "δ": r"$\delta$",
        "−": "$-$",
    }
)
# The heading and the format of each column that a table may hold.
FORMATS = {key: (heading, style) for heading, key, style in [*COLUMNS, UNSCORED] if "interval" not in style}
FORMATS["peer_nmse_db"] = ("Peer's NMSE\ndB", ".1f")
FORMATS["total_nmse_db"] = ("Total error over\ntotal energy, dB", ".2f")
COSTS = ("parameters", "mflop_per_estimate", "not_counted", "ms_per_estimate")
# What serves to judge a run, and would make a paper's table too wide.
LEFT_OUT = ("_trials", "predicted_nmse_db", "median_nmse_db", "mean_paths", "explained", "_batch", "_calls")
HEADER = "% Written by nf_torch. \\input it in a table, with \\usepackage{booktabs}.\n"


def escaped(text: str) -> str:
    """A user's text on one line, safe from being read as LaTeX."""
    return " ".join(text.split()).translate(ESCAPES)


def _cell(row: Row, key: str) -> str:
    value = row.get(key)
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "--"
    if isinstance(value, str):
        return escaped(value)
    text = format(value, FORMATS[key][1] if key in FORMATS else ".3g")
    return "$" + text.replace(",", r"\,").replace("%", r"\%") + "$"


def _name(key: str) -> str:
    """A quantity's name with its unit. Those of the plots' axes are LaTeX already."""
    return AXES[key][0] if key in AXES else escaped(FORMATS[key][0] if key in FORMATS else key)


def _place(key: str, value: Any) -> str:
    """A swept value or an SNR, in the unit of `_name`."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"${value * (AXES[key][1] if key in AXES else 1):g}$"
    return escaped(label(value))


def _stacked(heading: str) -> str:
    return r"\shortstack[r]{" + r"\\".join(map(escaped, heading.split("\n"))) + "}"


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(alignment: str, *sections: list[str]) -> str:
    body = "\n\\midrule\n".join("\n".join(lines) for lines in sections)
    return f"\\begin{{tabular}}{{{alignment}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{tabular}}\n"


def _by_point(rows: list[Row], keys: list[str], metrics: list[str]) -> str:
    """A column for each value of the first key, and a section for each metric and each value of any second key."""
    across, *others = keys
    places = list(dict.fromkeys(_place(across, row.get(across)) for row in rows))
    span = len(places) + 1
    head = [
        _line(["", rf"\multicolumn{{{span - 1}}}{{c}}{{{_name(across)}}}"]),
        rf"\cmidrule(l){{2-{span}}}",
        _line(["Estimator", *places]),
    ]
    sections = []
    for metric in metrics:
        filled = [row for row in rows if row.get(metric) is not None]
        where = grouped(filled, lambda row: "".join(f"; {_name(key)}: {_place(key, row.get(key))}" for key in others))
        for suffix, members in where.items():
            lines = [_line([rf"\multicolumn{{{span}}}{{l}}{{\emph{{{_name(metric)}{suffix}}}}}"])]
            for name, own in grouped(members).items():
                at = {_place(across, row.get(across)): row for row in own}
                lines.append(_line([escaped(label_of(name)), *(_cell(at.get(each, {}), metric) for each in places)]))
            sections.append(lines)
    return _tabular("l" + "r" * len(places), head, *sections)


def _by_row(rows: list[Row], keys: list[str], columns: list[str]) -> str:
    """A line for each row, and a section for each point."""
    headings = [_stacked(FORMATS[key][0]) if key in FORMATS else _name(key) for key in columns]
    sections = [
        [_line([*point, escaped(label_of(row["estimator"])), *(_cell(row, key) for key in columns)]) for row in members]
        for point, members in grouped(rows, lambda row: tuple(_place(key, row.get(key)) for key in keys)).items()
    ]
    head = [_line([*map(_name, keys), "Estimator", *headings])]
    return _tabular("l" * (len(keys) + 1) + "r" * len(columns), head, *sections)


def latex_table(results: Results) -> str:
    """For several points, the plotted quantities against the points; for one point, its main columns."""
    rows, config = results.rows + results.bounds, results.config

    def filled(names: Sequence[str]) -> list[str]:
        return [name for name in dict.fromkeys(names) if any(row.get(name) is not None for row in results.rows)]

    if config.get("benchmarks"):
        return _by_row(rows, ["benchmark", "snr_db"], filled(["nmse_db", "total_nmse_db", "peer_nmse_db"]))
    swept = [key for key in (config["sweep"]["key"], "snr_db") if key]
    keys = [key for key in swept if len({label(row.get(key)) for row in rows}) > 1]
    score = filled(["nmse_db", "explained"])[:1]
    plotted = [name for name in filled(config["plots"]) if any(isinstance(row.get(name), Real) for row in rows)]
    costs = filled(COSTS) if filled(["parameters"]) else []
    is_grid = len(grouped(rows, lambda row: (row["estimator"], *(label(row.get(key)) for key in keys)))) == len(rows)
    if keys and is_grid and score and not costs:
        return _by_point(rows, keys, plotted or score)
    main = costs or [key for key in FORMATS if not key.endswith(LEFT_OUT)]
    return _by_row(rows, keys, filled([*score, *plotted, *main]))


def write_latex(folder: Path, runs: Mapping[str, Results]) -> None:
    """Write results.tex, with a table for each of the `runs` by its name. Names and notes become comments."""
    tables = []
    for name, results in runs.items():
        remarks = [name, results.config.get("title"), *results.notes]
        comments = "".join(f"% {' '.join(str(remark).split())}\n" for remark in remarks if remark)
        tables.append(comments + latex_table(results))
    with replacing(folder / "results.tex", or_beside=True) as scratch:
        scratch.write_text(HEADER + "\\par\\bigskip\n".join(tables), encoding="utf-8")
