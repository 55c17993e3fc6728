"""Draws the plots of a run from its saved results alone."""

from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nf_torch.evaluation.looks import Looks
from nf_torch.evaluation.maps import MAPS
from nf_torch.evaluation.quantities import AXES
from nf_torch.evaluation.style import (
    add_legend,
    as_text,
    line_style,
    looks_of,
    new_figure,
    plain_log_ticks,
    save_figure,
    single_figure,
    styled,
)
from nf_torch.evaluation.table import label
from nf_torch.files.results import Results, Row, write_csv

PANEL_TITLES = {"multipath": "Three ideal paths", "umi": "TR 38.901 urban microcell, line of sight"}
AGAINST = {"epsilon_w": "z", "epsilon_d": "x", "mu": "updates"}
RAYLEIGH = "rayleigh_distance_m"
# The lines of one estimator at several SNRs, in a sweep.
SNR_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 4)), (0, (1, 3)))


def axis_of(key: str) -> tuple[str, float, str]:
    return AXES.get(key, (as_text(key), 1, "linear"))


def draw_plots(results: Results, folder: Path) -> list[str]:
    """Write each plot that the run's config names as PNG, PDF and CSV. Returns the names that have no data."""
    wanted, empty = results.config["plots"], []
    if all(row.get("nmse_db") is None for row in results.rows):
        wanted = ["explained" if name == "nmse_db" else name for name in wanted]
    for name in wanted:
        with styled(results.config.get("plot_style")):
            # A link is always judged against the SNR.
            swept_link = results.config.get("task") == "link" and results.config["sweep"]["key"]
            plot = nmse_panels if swept_link else metric_plot
            figure, rows = SPECIAL[name](results) if name in SPECIAL else plot(results, name)
            if not rows:
                empty.append(name)
                continue
            if results.config["title"]:
                title = as_text(str(results.config["title"]))
                if len(figure.axes) > 1:
                    figure.suptitle(title, size="medium")
                else:
                    figure.axes[0].set_title(title, wrap=True)
            save_figure(figure, folder, name)
            write_csv(folder / f"{name}.csv", rows)
    return empty


def metric_plot(results: Results, metric: str) -> tuple[Figure, list[Row]]:
    """`metric` against its own variable, the swept key or the SNR; for a single point, by estimator."""
    key = AGAINST.get(metric, results.config["sweep"]["key"])
    columns = ("estimator", key, "snr_db", metric, f"{metric}_low", f"{metric}_high", RAYLEIGH)
    rows = [row for row in results.rows + results.bounds + results.samples if isinstance(row.get(metric), Real)]
    rows = [{column: row[column] for column in columns if column in row} for row in rows]
    several_snrs = len({row.get("snr_db") for row in rows}) > 1
    figure, looks = single_figure(), looks_of(results)
    axes = figure.add_subplot()
    if rows and (key or several_snrs):
        _lines(axes, rows, key or "snr_db", metric, looks, split_snrs=bool(key) and several_snrs)
        if key == "distance" and rows[0].get(RAYLEIGH):
            _mark_rayleigh(axes, rows[0][RAYLEIGH])
        add_legend(figure)
    elif rows:
        _dots(axes, rows, metric, looks)
    return figure, rows


def nmse_panels(results: Results, metric: str = "nmse_db") -> tuple[Figure, list[Row]]:
    """`metric` against the SNR, with a panel for each swept value."""
    key, (_, rows) = results.config["sweep"]["key"], metric_plot(results, metric)
    values = list(dict.fromkeys(label(row.get(key)) for row in rows))
    figure = new_figure(3.6 * max(len(values), 1), 3.0)
    for place, value in enumerate(values, 1):
        axes = figure.add_subplot(1, len(values), place)
        members = [row for row in rows if label(row.get(key)) == value]
        _lines(axes, members, "snr_db", metric, looks_of(results), split_snrs=False)
        axes.set_title(as_text(PANEL_TITLES.get(value, f"{key} = {value}") if key else ""))
    add_legend(figure)
    return figure, rows


SPECIAL = {**MAPS, "nmse_panels": nmse_panels}


def _mark_rayleigh(axes: Axes, distance: float) -> None:
    """A vertical line at the Rayleigh distance, in metres. Far off the axis, only the legend gives it."""
    low, high = axes.dataLim.intervalx
    name = f"Rayleigh distance, {distance:.{0 if distance >= 10 else 2}f} m"
    if low / 2 <= distance <= 2 * high:
        axes.axvline(distance, color="0.35", linestyle=(0, (5, 3)), linewidth=0.9, label=name)
    else:
        axes.plot([], [], linestyle="", label=f"{name} (off the axis)")


def _lines(axes: Axes, rows: list[Row], key: str, metric: str, looks: Looks, split_snrs: bool) -> None:
    (x_label, factor, _), (y_label, _, scale) = axis_of(key), axis_of(metric)
    numeric = all(isinstance(row[key], Real) for row in rows)
    series: dict[tuple[str, Any], list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[key]) if numeric else rows:
        if scale == "linear" or row[metric] > 0:
            series.setdefault((row["estimator"], row["snr_db"] if split_snrs else None), []).append(row)
    order = [row["estimator"] for row in rows]
    snrs = list(dict.fromkeys(snr_db for _, snr_db in series))
    for (name, snr_db), line in sorted(series.items(), key=lambda item: order.index(item[0][0])):
        x = [row[key] * factor if numeric else as_text(label(row[key])) for row in line]
        style = line_style(name, looks)
        if split_snrs:
            place = snrs.index(snr_db)
            style |= {"label": f"{style['label']}, {snr_db:g} dB", "alpha": 0.3 + 0.7 * (1 + place) / len(snrs)}
            if style["marker"] and style["linestyle"] == "-":
                style["linestyle"] = SNR_DASHES[(len(snrs) - 1 - place) % len(SNR_DASHES)]
        axes.plot(x, [row[metric] for row in line], **style)
        if all(row.get(f"{metric}_low") is not None for row in line):
            low, high = ([row[f"{metric}_{end}"] for row in line] for end in ("low", "high"))
            # Many bands on top of each other would hide the lines in greyscale.
            axes.fill_between(x, low, high, color=style["color"], alpha=min(0.13, 0.7 / len(series)), linewidth=0)
    axes.set(xlabel=x_label, ylabel=y_label, yscale=scale if series else "linear")
    values = sorted({row[key] * factor for line in series.values() for row in line}) if numeric else []
    if 0 < len(values) <= 11 and values[0] > 0 and values[-1] >= 16 * values[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    closest = min((high - low for low, high in pairwise(values)), default=0)
    if 0 < len(values) <= 11 and (axes.get_xscale() == "log" or 12 * closest >= values[-1] - values[0]):
        axes.set_xticks(values, [f"{value:g}".replace("-", "−") for value in values])


def _dots(axes: Axes, rows: list[Row], metric: str, looks: Looks) -> None:
    styles = [line_style(row["estimator"], looks) for row in rows]
    for place, (row, style) in enumerate(zip(rows, styles, strict=True)):
        if row.get(f"{metric}_low") is not None:
            axes.plot([row[f"{metric}_low"], row[f"{metric}_high"]], [place, place], color=style["color"])
        style.update(marker=style["marker"] or "|", markersize=7)
        axes.plot(row[metric], place, **style)
    axes.set_yticks(range(len(rows)), [style["label"] for style in styles])
    name, _, scale = axis_of(metric)
    positive = all(row[metric] > 0 for row in rows)
    axes.set(xlabel=name, xscale=scale if positive else "linear", ylim=(len(rows) - 0.5, -0.5))
    plain_log_ticks(axes.xaxis)
