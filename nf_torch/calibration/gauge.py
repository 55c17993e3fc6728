"""Pins the parts of a calibration that pilots alone hardly fix, and that training would let drift.

A phase that is linear over the array turns every path, and one that is quadratic moves it nearer or farther. A phase
that is linear over the band delays it. The paths then explain the pilots about as well, at wrong positions.
"""

import numpy as np
import torch
from torch import Tensor

from nf_torch.calibration.start import true_differences
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.response import Calibration
from nf_torch.physics.steering import path_differences
from nf_torch.physics.system import System
from nf_torch.tensors import phasor

# The median scatter of the users' phase corrections, in rad rms over the array, above which their positions are wrong.
DISAGREEMENT = 1.0
# Phase factors whose mean is shorter than this are spread around the circle, and have no trend.
COHERENT = 0.5


def _shapes(system: System, seen: Tensor) -> Tensor:
    """[antennas, shapes]: the span of x and |x|² without a constant, orthogonal and of rms 1 on the `seen` antennas."""
    places, live = system.array.coordinates / (system.aperture or 1), seen.cpu().numpy()
    terms = np.column_stack([places, np.square(places).sum(1)])
    left, values, _ = np.linalg.svd((terms - terms[live].mean(0)) * live[:, None], full_matrices=False)
    return torch.tensor(left[:, values > 1e-6] * live.sum() ** 0.5, device=seen.device)


def _add_phase(calibration: Calibration, system: System, phase: Tensor) -> None:
    """Add `phase` [antennas], in rad, as a length of path would: with beam squint, it grows with the frequency."""
    gains, knots = torch.view_as_complex(calibration.gains), calibration.offsets
    gains *= phasor(phase).to(gains)
    if system.beam_squint and calibration.timing.requires_grad:
        edge = (knots[-1] - knots[0]) / 2 / (system.carrier_frequency + knots.mean())
        calibration.timing.sub_(edge * phase.to(knots))


@torch.no_grad()
def pin_to_positions(calibration: Calibration, system: System, found: Estimate, position: Tensor) -> bool:
    """Move the strongest paths, as `found` under `calibration`, to the users' true `position`, if those agree.

    Each user gives the correction k (d - d̂), with d = rₙ - r. The median ignores users without a line of sight.
    """
    found = found.padded(1)
    direction, shapes = found.own_direction(system), _shapes(system, calibration.seen)
    assert direction is not None and found.distance is not None
    fitted = path_differences(system, direction[:, 0].double(), 1 / found.distance[:, 0].double())
    corrections = system.wavenumber * (true_differences(system, position.to(fitted)) - fitted) @ shapes
    corrections = corrections[corrections.isfinite().all(1)] / calibration.seen.sum()
    if (
        not corrections.numel()
        or (corrections - (common := corrections.quantile(0.5, dim=0))).norm(dim=1).quantile(0.5) > DISAGREEMENT
    ):
        return False
    _add_phase(calibration, system, shapes @ common)
    return True


def phase_changes(calibration: Calibration, nominal: Calibration) -> Tensor | None:
    """[antennas]: the phases from `nominal` to `calibration` about their mean, in rad. None if they are large."""
    new, old = (torch.view_as_complex(each.gains.detach()) for each in (calibration, nominal))
    changes = phasor((new * old.conj()).angle())
    mean = changes[calibration.seen].mean()
    return (changes * mean.conj()).angle() if mean.abs() > COHERENT else None


@torch.no_grad()
def pin_to_nominal(calibration: Calibration, system: System, nominal: Calibration) -> bool:
    """Take the turn and the curvature out of the change from `nominal`, unless its phases are too large to have any."""
    if (changes := phase_changes(calibration, nominal)) is None:
        return False
    shapes = _shapes(system, calibration.seen)
    _add_phase(calibration, system, -shapes @ (changes.double() @ shapes) / calibration.seen.sum())
    return True


@torch.no_grad()
def pin_delay(calibration: Calibration, nominal: Calibration) -> None:
    """Take the delay that is common to all antennas out of the change from `nominal`."""
    seen, knots = calibration.seen, calibration.offsets
    calibration.timing.sub_(seen * (calibration.timing - nominal.timing)[seen].mean())
    if len(knots) > 1 and knots.shape == nominal.offsets.shape:
        across = knots.new_tensor(calibration.across(knots.numpy(force=True)))
        change = (calibration.response - nominal.response)[:, 1]
        calibration.response[:, 1] -= across * (change @ across) / (across @ across)
