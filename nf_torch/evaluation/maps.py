"""The plots that are not lines."""

from itertools import product

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nf_torch.evaluation.style import add_legend, line_style, looks_of, new_figure, plain_log_ticks, single_figure
from nf_torch.files.results import Results, Row, grouped


def coherence_maps(results: Results) -> tuple[Figure, list[Row]]:
    """The correlation of each pair of columns, in the paper's dictionary and in the polar one."""
    rows = [row for row in results.samples if "correlation" in row]
    figure = new_figure(7.0, 3.3)
    panels = {
        "W": ("W: all columns at the nearest distance", r"$\cos\theta$"),
        "D": ("D: all columns at broadside", "r (m)"),
    }
    for place, (name, cells) in enumerate(grouped(rows).items(), 1):
        grid = sorted({cell["p"] for cell in cells})
        values = np.reshape([cell["correlation"] for cell in cells[-(len(grid) ** 2) :]], (len(grid), -1))
        axes = figure.add_subplot(1, 2, place)
        axes.grid(False)
        mesh = axes.pcolormesh(grid, grid, values, vmin=0, vmax=1, rasterized=True)
        axes.set(title=panels[name][0], xlabel=panels[name][1], ylabel=panels[name][1], aspect="equal")
    if rows:
        figure.colorbar(mesh, ax=figure.axes, label="Column correlation", shrink=0.85)
    return figure, rows


def position_maps(results: Results) -> tuple[Figure, list[Row]]:
    """Each estimator's positions, joined to the true ones, at the run's last point."""
    rows = [row for row in results.samples if row.get("true_x") is not None]
    keys = ("snr_db", results.config["sweep"]["key"])
    rows = [row for row in rows if all(row.get(key) == rows[-1].get(key) for key in keys)]
    groups, looks = grouped(rows), looks_of(results)
    # Positions in three dimensions are shown from above, and as the array sees them.
    views = {"y": "Away (m)", "z": "Up (m)"} if rows and rows[0].get("true_z") is not None else {"y": "Away (m)"}
    lines = max(1, (len(groups) * len(views) + 1) // 2)
    figure = new_figure(7.0, 2.2 * lines + 0.8)
    for place, ((name, cells), (key, label)) in enumerate(product(groups.items(), views.items())):
        first = figure.axes[place % len(views)] if place >= len(views) else None
        axes, style = figure.add_subplot(lines, 2, place + 1, sharex=first, sharey=first), line_style(name, looks)
        ends = np.array([[(cell["true_x"], cell[f"true_{key}"]), (cell["x"], cell[key])] for cell in cells], float)
        axes.add_collection(LineCollection(list(ends), colors=style["color"], linewidths=0.7))
        axes.plot(*ends[:, 0].T, "o", color="black", markerfacecolor="none", markeredgewidth=0.6, label="True")
        axes.plot(*ends[:, 1].T, **{**style, "linestyle": "", "markersize": 2.5})
        axes.set(title=style["label"], xlabel="Along the array (m)", ylabel=label, aspect="equal")
        if len(views) == 1:
            axes.label_outer()
    if rows:
        figure.legend(handles=figure.axes[0].lines[:1], loc="outside lower center")
    return figure, rows


def accuracy_against_time(results: Results) -> tuple[Figure, list[Row]]:
    """Each estimator's NMSE against its time. Lower left is better."""
    rows = [row for row in results.rows if row.get("nmse_db") is not None]
    figure, looks = single_figure(), looks_of(results)
    axes = figure.add_subplot()
    for name, cells in grouped(rows).items():
        style = {**line_style(name, looks), "linestyle": "", "markersize": 7}
        axes.plot([cell["ms_per_estimate"] for cell in cells], [cell["nmse_db"] for cell in cells], **style)
    for row in grouped(results.bounds).get("yardstick", [])[:1]:
        axes.axvline(row["ms_per_estimate"], **line_style("yardstick", looks))
    axes.set(xscale="log", xlabel="Time per estimate (ms)", ylabel="NMSE (dB)")
    plain_log_ticks(axes.xaxis)
    add_legend(figure)
    return figure, [{key: row[key] for key in ("estimator", "snr_db", "ms_per_estimate", "nmse_db")} for row in rows]


MAPS = {"accuracy_against_time": accuracy_against_time, "coherence_maps": coherence_maps, "positions": position_maps}
