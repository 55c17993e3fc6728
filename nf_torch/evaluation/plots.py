"""Draws the plots of a run from its saved results alone."""

from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nf_torch.evaluation.maps import MAPS
from nf_torch.evaluation.style import RC, as_text, line_style, new_figure, save_figure
from nf_torch.evaluation.table import label
from nf_torch.files.results import Results, Row, write_csv

# The label of each quantity, the factor into the label's unit, and the scale of its axis.
AXES: dict[str, tuple[str, float, str]] = {
    "nmse_db": ("NMSE (dB)", 1, "linear"),
    "median_nmse_db": ("Median NMSE (dB)", 1, "linear"),
    "predicted_nmse_db": ("Predicted NMSE (dB)", 1, "linear"),
    "angle_median_deg": ("Median angle error (degrees)", 1, "log"),
    "angle_rmse_deg": ("RMS angle error (degrees)", 1, "log"),
    "distance_median_m": ("Median distance error (m)", 1, "log"),
    "distance_rmse_m": ("RMS distance error (m)", 1, "log"),
    "position_median_m": ("Median position error (m)", 1, "log"),
    "velocity_median_mps": ("Median velocity error (m/s)", 1, "log"),
    "ms_per_estimate": ("Time per estimate (ms)", 1, "log"),
    "explained": ("Share of the pilots' energy explained", 1, "linear"),
    "snr_db": ("SNR (dB)", 1, "linear"),
    "system.num_antennas": ("Antennas $N$", 1, "linear"),
    "system.num_subcarriers": ("Subcarriers $M$", 1, "linear"),
    "system.carrier_frequency": ("Carrier frequency (GHz)", 1e-9, "linear"),
    "system.bandwidth": ("Bandwidth (MHz)", 1e-6, "linear"),
    "system.antenna_spacing": ("Antenna spacing (mm)", 1e3, "linear"),
    "front_end.num_measurements": ("Pilot measurements $P$", 1, "linear"),
    "estimator.num_layers": ("Dictionary updates $K$", 1, "linear"),
    "bler": ("Block error rate", 1, "log"),
    "link.speed": ("Speed (m/s)", 1, "linear"),
    "sum_rate": ("Sum rate (bit/s/Hz)", 1, "linear"),
    "epsilon_w": (r"Correlation of neighbouring angles $\epsilon_W$", 1, "linear"),
    "epsilon_d": (r"Correlation of neighbouring distances $\epsilon_D$", 1, "linear"),
    "z": ("$z$ (1/m)", 1, "linear"),
    "x": ("$x$ (1/m$^2$)", 1, "linear"),
    "mu": (r"Interference ratio $\mu$", 1, "log"),
    "updates": ("Dictionary updates", 1, "linear"),
    "peak_mb": ("Peak memory (MB)", 1, "log"),
    "scenario.num_paths": ("Paths $L$", 1, "linear"),
    "trials": ("Trials", 1, "linear"),
    "stored_mb": ("Stored dictionary (MB)", 1, "log"),
}
PANEL_TITLES = {"multipath": "Three ideal paths", "umi": "TR 38.901 urban microcell, line of sight"}
AGAINST = {"epsilon_w": "z", "epsilon_d": "x", "mu": "updates"}


def axis_of(key: str) -> tuple[str, float, str]:
    return AXES.get(key, (as_text(key), 1, "linear"))


def draw_plots(results: Results, folder: Path) -> list[str]:
    """Write each plot that the run's config names as PNG, PDF and CSV. Returns the names that have no data."""
    wanted, empty = results.config["plots"], []
    if all(row.get("nmse_db") is None for row in results.rows):
        wanted = ["explained" if name == "nmse_db" else name for name in wanted]
    for name in wanted:
        with mpl.rc_context(RC):
            # A link is always judged against the SNR.
            swept_link = results.config.get("task") == "link" and results.config["sweep"]["key"]
            plot = nmse_panels if swept_link else metric_plot
            figure, rows = SPECIAL[name](results) if name in SPECIAL else plot(results, name)
            if not rows:
                empty.append(name)
                continue
            if results.config["title"]:
                title = as_text(str(results.config["title"]))
                figure.suptitle(title, size="medium") if len(figure.axes) > 1 else figure.axes[0].set_title(title)
            save_figure(figure, folder, name)
            write_csv(folder / f"{name}.csv", rows)
    return empty


def metric_plot(results: Results, metric: str) -> tuple[Figure, list[Row]]:
    """`metric` against its own variable, the swept key or the SNR; for a single point, by estimator."""
    key = AGAINST.get(metric, results.config["sweep"]["key"])
    columns = ("estimator", key, "snr_db", metric, f"{metric}_low", f"{metric}_high")
    rows = [row for row in results.rows + results.bounds + results.samples if isinstance(row.get(metric), Real)]
    rows = [{column: row[column] for column in columns if column in row} for row in rows]
    several_snrs = len({row.get("snr_db") for row in rows}) > 1
    figure = new_figure()
    axes = figure.add_subplot()
    if rows and (key or several_snrs):
        _lines(axes, rows, key or "snr_db", metric, split_snrs=bool(key) and several_snrs)
        figure.legend(loc="outside right center")
    elif rows:
        _dots(axes, rows, metric)
    return figure, rows


def nmse_panels(results: Results, metric: str = "nmse_db") -> tuple[Figure, list[Row]]:
    """`metric` against the SNR, with a panel for each swept value."""
    key, (_, rows) = results.config["sweep"]["key"], metric_plot(results, metric)
    values = list(dict.fromkeys(label(row.get(key)) for row in rows))
    figure = new_figure(3.4 * max(len(values), 1) + 2.4, 3.6)
    for place, value in enumerate(values, 1):
        axes = figure.add_subplot(1, len(values), place)
        _lines(axes, [row for row in rows if label(row.get(key)) == value], "snr_db", metric, split_snrs=False)
        axes.set_title(as_text(PANEL_TITLES.get(value, f"{key} = {value}") if key else ""))
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    if lines:
        figure.legend(handles=list(lines.values()), loc="outside right center")
    return figure, rows


SPECIAL = {**MAPS, "nmse_panels": nmse_panels}


def _lines(axes: Axes, rows: list[Row], key: str, metric: str, split_snrs: bool) -> None:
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
        style = line_style(name)
        if split_snrs:
            style |= {"label": f"{style['label']}, {snr_db:g} dB", "alpha": (1 + snrs.index(snr_db)) / len(snrs)}
        axes.plot(x, [row[metric] for row in line], **style)
        if all(row.get(f"{metric}_low") is not None for row in line):
            low, high = ([row[f"{metric}_{end}"] for row in line] for end in ("low", "high"))
            axes.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
    axes.set(xlabel=x_label, ylabel=y_label, yscale=scale if series else "linear")
    values = sorted({row[key] * factor for line in series.values() for row in line}) if numeric else []
    if 0 < len(values) <= 11 and values[0] > 0 and values[-1] >= 16 * values[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    closest = min((high - low for low, high in pairwise(values)), default=0)
    if 0 < len(values) <= 11 and (axes.get_xscale() == "log" or 12 * closest >= values[-1] - values[0]):
        axes.set_xticks(values, [f"{value:g}".replace("-", "−") for value in values])


def _dots(axes: Axes, rows: list[Row], metric: str) -> None:
    styles = [line_style(row["estimator"]) for row in rows]
    for place, (row, style) in enumerate(zip(rows, styles, strict=True)):
        if row.get(f"{metric}_low") is not None:
            axes.plot([row[f"{metric}_low"], row[f"{metric}_high"]], [place, place], color=style["color"])
        style.update(marker=style["marker"] or "|", markersize=7)
        axes.plot(row[metric], place, **style)
    axes.set_yticks(range(len(rows)), [style["label"] for style in styles])
    name, _, scale = axis_of(metric)
    positive = all(row[metric] > 0 for row in rows)
    axes.set(xlabel=name, xscale=scale if positive else "linear", ylim=(len(rows) - 0.5, -0.5))
