"""The panels that show power over direction and delay."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from nf_torch.evaluation.metrics import Values
from nf_torch.evaluation.pictures.marks import Marks
from nf_torch.evaluation.pictures.symbols import colour_of, mark_found, mark_true
from nf_torch.evaluation.pictures.trial import Trial

POWER = "Power (dB from the pilots' peak)"
ALONG = r"Direction along the array, $\cos\theta$"
DYNAMIC_RANGE = 300  # The peak power over that of a delay which counts as empty.
MARGIN = 18  # Delay steps that are shown beyond the first and the last path.


def power_rows(trial: Trial) -> list[str]:
    """The quantity on the vertical axis of each row of panels."""
    rows = ["delay"] * (trial.system.num_subcarriers > 1) + ["up"] * (trial.system.array.dimensions > 1)
    return rows or ["power"]


def _decibels(trial: Trial, values: Values) -> Values:
    return 10 * np.log10((values / (trial.maps["Pilots"].by_delay.max() or 1)).clip(1e-12))


def _places(trial: Trial, marks: Marks | None) -> tuple[Values, Values]:
    if marks is None:
        return np.empty((0, 3)), np.empty(0)
    return marks.seen_from(trial.system, trial.scan.centre)


def _wrapped(trial: Trial, delays: Values) -> Values:
    """Delays that repeat are shown from the last quiet stretch before zero on, so that no peak is cut in two."""
    period = trial.scan.period
    if period is None:
        return delays
    profile = trial.maps["Pilots"].by_delay.max(1)
    reach = min(MARGIN, len(profile) // 8)
    nearby = np.max([np.roll(profile, shift) for shift in range(-reach, reach + 1)], 0)
    quiet = np.flatnonzero(nearby <= max(2 * nearby.min(), profile.max() / DYNAMIC_RANGE))
    start = trial.scan.delays[1] * (quiet[-1] + 0.5) - period
    if quiet[-1] < profile.argmax() < 0.75 * len(profile):  # Only a peak just before zero is shown as negative.
        start += period
    return (delays - start) % period + start


def _delay_window(trial: Trial) -> np.ndarray:
    """The indices of the delays to show, in order: around the paths, and any other strong delay."""
    delays, profile = _wrapped(trial, trial.scan.delays), trial.maps["Pilots"].by_delay.max(1)
    order = delays.argsort()
    strong = delays[profile > max(profile.max() / DYNAMIC_RANGE, 2 * np.quantile(profile, 0.25))]
    shown = np.concatenate([strong, *(_wrapped(trial, _places(trial, each)[1]) for each in (trial.found, trial.true))])
    steps = np.searchsorted(delays[order], shown[np.isfinite(shown)])
    return order[max(steps.min() - MARGIN, 0) : steps.max() + MARGIN] if len(steps) else order


def _mark(axes: Axes, trial: Trial, row: str, curve: Values) -> None:
    """Mark the paths. In the row "power" they lie on the `curve` [along]."""
    for marks, mark in ((trial.found, mark_found), (trial.true, mark_true)):
        unit, delay = _places(trial, marks)
        heights = {
            "delay": 1e9 * _wrapped(trial, delay),
            "up": unit[:, 1],
            "power": np.interp(unit[:, 0], trial.scan.cosines[0], curve),
        }[row]
        mark(axes, unit[:, 0], heights)
        for path in np.flatnonzero(np.isnan(heights)):
            axes.axvline(unit[path, 0], color=colour_of(int(path)), linestyle="--", linewidth=0.8)


def draw_power(figure: SubFigure, trial: Trial) -> None:
    """A column for each of the trial's maps, all on one scale."""
    rows, (along, up) = power_rows(trial), trial.scan.cosines
    grid = figure.subplots(len(rows), len(trial.maps), sharex=True, sharey="row", squeeze=False)
    noise = np.median(_decibels(trial, trial.maps["Left after the estimate"].by_delay))
    floor = float(np.clip(noise - 2, -50, -15))
    for row, line in zip(rows, grid, strict=True):
        for (title, each), axes in zip(trial.maps.items(), line, strict=True):
            curve = _decibels(trial, each.by_direction.max(0))
            if row == "power":
                axes.plot(along, curve, color="#225ea8", linewidth=0.9)
                axes.set(ylabel=POWER, ylim=(floor - 10, 5))
            else:
                if row == "delay":
                    window = _delay_window(trial)
                    values, y = each.by_delay[window], 1e9 * _wrapped(trial, trial.scan.delays)[window]
                else:
                    values, y = each.by_direction, up
                half_x, half_y = (along[1] - along[0]) / 2, (y[1] - y[0]) / 2
                extent = (-1 - half_x, 1 + half_x, y[0] - half_y, y[-1] + half_y)
                image = axes.imshow(
                    _decibels(trial, values), "YlGnBu", vmin=floor, vmax=0, origin="lower", extent=extent, aspect="auto"
                )
                axes.grid(False)
                axes.set(ylabel="Delay (ns)" if row == "delay" else "Direction upwards, sine of the elevation")
                axes.set_ylim(extent[2:])
            _mark(axes, trial, row, curve)
            axes.set(title=title if row == rows[0] else "", xlabel=ALONG, xlim=(-1, 1), xticks=np.linspace(-1, 1, 5))
            axes.set_label(f"{title}: {row}")
            axes.label_outer()
    if rows != ["power"]:
        figure.colorbar(image, ax=grid, label=POWER, pad=0.015, aspect=20 * len(rows))
