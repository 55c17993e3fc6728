"""`draw_estimate`, the picture as a Python call."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.paths import Channels, Paths
from nf_torch.errors import InputError, check_count
from nf_torch.evaluation.pictures.trial import describe
from nf_torch.evaluation.sources import Trials
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Truth = Channels | Paths | Tensor | np.ndarray | None


def _check_shape(name: str, h: Tensor, shape: tuple[int, ...]) -> None:
    if h.shape != shape:
        raise InputError(f"{name} has shape {list(h.shape)}; give the {list(shape)} that belongs to these pilots.")


def _truth_of(system: System, truth: Truth, trial: int, shape: tuple[int, ...]) -> Trials:
    """The truth of one `trial`, from that of channels of this `shape`."""
    if truth is None:
        return Trials(trial, trial + 1, None, None, None)
    if isinstance(truth, Paths):
        if len(truth.cos_angle) != shape[0]:
            raise InputError(f"truth has paths for {len(truth.cos_angle)} of {shape[0]} trials; give all.")
        paths = truth[trial : trial + 1]
        return Trials(trial, trial + 1, paths.channel(system), paths, paths.position, paths.user_velocity(system))
    if isinstance(truth, Tensor | np.ndarray):
        truth = Channels(truth if isinstance(truth, Tensor) else torch.from_numpy(truth.astype(np.complex128)), None)
    if not isinstance(truth, Channels):
        raise InputError(f"truth is a {type(truth).__name__}; give Channels, Paths or the true h, or leave it out.")
    _check_shape("truth", truth.h, shape)
    one = truth[trial : trial + 1]
    return Trials(trial, trial + 1, one.h, one.paths, one.position, one.velocity)


def draw_estimate(
    pilots: Pilots, estimate: Estimate, trial: int = 0, truth: Truth = None, path: str | Path | None = None
) -> "Figure":
    """Draw one trial of any estimate, and return the matplotlib figure. It needs no screen.

    The panels show the pilots' power over direction and delay with the paths marked, what the estimate leaves of it,
    each path's amplitude along the array, and a map of the sources with their 95% error ellipses. Of several
    snapshots, they show the first that has the most pilots. If the user moves, a further panel shows its track.

    Args:
        pilots: What the estimator was given.
        estimate: What it returned. Whatever it lacks is left out of the picture.
        trial: Which of their trials to draw, counted from 0.
        truth: Of the same trials: Channels, Paths, or the true h [trials, subcarriers, antennas].
        path: A .png, .pdf or .svg file to write the picture to.
    """
    if not isinstance(pilots, Pilots) or not isinstance(estimate, Estimate):
        given = f"{type(pilots).__name__} and {type(estimate).__name__}"
        raise InputError(f"draw_estimate got {given}; give Pilots, then an Estimate such as Estimate(h).")
    trial, system = check_count("trial", trial, 0), pilots.front_end.system
    if trial >= len(pilots):
        raise InputError(f"trial is {trial}, but the pilots have {len(pilots)} trials; give 0 to {len(pilots) - 1}.")
    shape = (*pilots.y.shape[:-1], system.num_antennas)
    _check_shape("estimate.h", estimate.h, shape)
    described = describe(pilots[trial], estimate[trial : trial + 1], _truth_of(system, truth, trial, shape))

    from nf_torch.evaluation.pictures.figure import draw_trial  # Slow to import.

    return draw_trial(described, f"Trial {trial}", None if path is None else Path(path).expanduser())
