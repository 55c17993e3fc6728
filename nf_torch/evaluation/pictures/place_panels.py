"""The panels that show places: each path's profile on the array, and the map of the sources."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.patches import Ellipse

from nf_torch.evaluation.metrics import Values
from nf_torch.evaluation.pictures.marks import Marks, antenna_places
from nf_torch.evaluation.pictures.symbols import COLOURS, TRACKS, colour_of, mark_found, mark_true
from nf_torch.evaluation.pictures.trial import Trial

LABELS = ("Along the array (m)", "Up (m)", "Away from the array (m)")
POWER = "Power (dB from the strongest path)"
FLOOR_DB = -40
ARRAY = "#225ea8"
SIGMAS = math.sqrt(
    -2 * math.log(0.05)
)  # The radius, in standard deviations, of the ellipse that holds 95% of a Gaussian.


def _decibels(amplitude: Values) -> Values:
    return 20 * np.log10(amplitude.clip(1e-9))


def _say_no_paths(axes: Axes) -> None:
    axes.text(0.5, 0.5, "The estimate has no paths", ha="center", color="#666666", transform=axes.transAxes)


def _line_profiles(axes: Axes, trial: Trial) -> None:
    along = antenna_places(trial.system)[:, 0]
    order = along.argsort(kind="stable")
    for path, amplitude in enumerate(trial.found.amplitude):
        strong = path < len(COLOURS)
        style: dict[str, Any] = {"label": str(path + 1), "zorder": 3} if strong else {"linewidth": 0.5}
        axes.plot(
            along[order], _decibels(amplitude[order]).clip(FLOOR_DB), color=colour_of(path), gid="profile", **style
        )
    seen = along[trial.observed]
    axes.plot(seen, np.full(len(seen), FLOOR_DB - 2.5), "|", color=ARRAY, markersize=5, mew=0.7)
    axes.set(title="Each path along the array (blue ticks: observed antennas)", xlabel=LABELS[0], ylabel=POWER)
    axes.set(ylim=(FLOOR_DB - 5, 9), yticks=np.arange(FLOOR_DB, 1, 10))
    if len(trial.found):
        axes.legend(loc="upper center", ncols=len(COLOURS), handlelength=1.2, columnspacing=1)
    else:
        _say_no_paths(axes)


def draw_profiles(figure: SubFigure, trial: Trial) -> None:
    """Curves for a line. Any other array is drawn from the front, once for each of the strongest paths."""
    if trial.system.array.dimensions == 1:
        return _line_profiles(figure.add_subplot(), trial)
    if not len(trial.found):
        figure.add_subplot().set_axis_off()
        return _say_no_paths(figure.axes[0])
    places, shown = antenna_places(trial.system), trial.found.amplitude[:4]
    side = 1 if len(shown) == 1 else 2
    size = (150 / side * trial.system.spacing / np.ptp(places[:, :2], axis=0).max()) ** 2
    for path, amplitude in enumerate(shown):
        axes = figure.add_subplot(math.ceil(len(shown) / side), side, path + 1)
        style: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": 1, "linewidths": 0, "marker": "s"}
        dots = axes.scatter(
            places[:, 0], places[:, 1], np.clip(size, 1, 40), amplitude / (amplitude.max() or 1), **style
        )
        level = f"{round(float(_decibels(amplitude).max()))} dB".replace("-", "\N{MINUS SIGN}")
        axes.set_title(f"Path {path + 1}: {level}", color=colour_of(path), fontsize=9)
        axes.set(xlabel=LABELS[0], ylabel=LABELS[1], aspect="equal")
        axes.grid(False)
        axes.label_outer()
    figure.colorbar(dots, ax=figure.axes, label="Amplitude (the path's peak = 1)")
    figure.suptitle("Each path across the array", fontsize=10)
    return None


def _sources(marks: Marks, reach: float) -> tuple[Values, np.ndarray]:
    """The positions [paths, 3] in metres, and which [paths] lie beyond `reach`, or nowhere, and are put there."""
    return marks.unit * np.fmin(marks.distance, reach)[:, None], ~(marks.distance <= reach)


def _ellipse(centre: Values, covariance: Values, colour: str) -> Ellipse:
    variances, vectors = np.linalg.eigh(covariance)
    short, long = 2 * SIGMAS * np.sqrt(variances.clip(0))
    angle = math.degrees(math.atan2(vectors[1, 1], vectors[0, 1]))
    return Ellipse((centre[0], centre[1]), long, short, angle=angle, color=colour, alpha=0.35, linewidth=2)


def map_reach(trial: Trial) -> float:
    """The metres out to which sources are drawn at their place."""
    return 1.5 * trial.system.distance_range[1]


def _view(axes: Axes, trial: Trial, shown: list[int]) -> None:
    """The map on two of the array's axes."""
    antennas = antenna_places(trial.system)[:, shown]
    axes.plot(*antennas.T, "s", color=ARRAY, markersize=3)
    found, far = _sources(trial.found, map_reach(trial))
    if not trial.found.located:
        found, far = found[:0], far[:0]
    for path, place in enumerate(found[:, shown]):
        axes.plot(*np.stack([antennas.mean(0), place]).T, color=colour_of(path), linewidth=0.5, alpha=0.4)
        covariance = trial.found.covariance[path][np.ix_(shown, shown)]
        if not far[path] and np.isfinite(covariance).all():
            axes.add_artist(_ellipse(place, covariance, colour_of(path))).set_in_layout(False)
    mark_found(axes, found[:, shown[0]], found[:, shown[1]], far)
    if trial.true is not None:
        true = _sources(trial.true, map_reach(trial))[0]
        mark_true(axes, true[:, shown[0]], true[:, shown[1]])
    if trial.user is not None:
        axes.plot(*trial.user[shown], "s", color="black", markerfacecolor="none", markersize=14, mew=0.7, gid="user")
    for name, track in trial.tracks.items():
        if name == "true" or (len(far) and not far[0]):
            axes.plot(*track[:, shown].T, **TRACKS[name])
    axes.margins(0.12)
    axes.set_aspect("equal", "datalim")
    axes.set(xlabel=LABELS[shown[0]], ylabel=LABELS[shown[1]])


def draw_tracks(figure: SubFigure, trial: Trial) -> None:
    """The user's tracks from close up, as they are short beside its distance. A dot marks each time."""
    axes, duration, speeds = figure.add_subplot(), trial.duration, []
    for name, track in trial.tracks.items():
        level = track[:, [0, 2]]
        axes.plot(*level.T, **TRACKS[name], marker=".", markersize=4, gid=f"{name} track")
        arrow = {"arrowstyle": "-|>", "color": TRACKS[name]["color"], "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
        axes.annotate("", level[-1], level[-2], arrowprops=arrow).set_in_layout(False)
        speeds.append(f"{name} {np.linalg.norm(track[-1] - track[0]) / duration:.3g} m/s")
    axes.margins(0.15)
    axes.set_aspect("equal", "datalim")
    axes.locator_params(nbins=4)
    axes.ticklabel_format(useOffset=False)
    axes.set(title=f"The user's track over {1e3 * duration:.4g} ms\n{', '.join(speeds)}")
    axes.set(xlabel=LABELS[0], ylabel=LABELS[2])


def _user(marks: Marks) -> str:
    if not marks.located:
        return " (no position is supported)"
    if not len(marks) or not np.isfinite(marks.distance[0]):
        return ""
    error = f" ± {1.96 * marks.distance_std[0]:.2g}" if np.isfinite(marks.distance_std[0]) else ""
    return f" (path 1: {marks.distance[0]:.4g}{error} m)"


def draw_maps(figure: SubFigure, trial: Trial) -> None:
    """The array and the sources. Unless the array is a line, from two sides."""
    if trial.system.array.dimensions == 1:
        views = {"Where the paths come from": [0, 2]}
    else:
        upright = abs(trial.system.array.axes[1, 2]) > 0.7
        views = {"From above" if upright else "From the array's top edge": [0, 2], "From the side": [2, 1]}
    for place, (title, shown) in enumerate(views.items()):
        axes = figure.add_subplot(1, len(views), place + 1, label=title)
        axes.set_title(title + ("" if place else _user(trial.found)))
        _view(axes, trial, shown)
