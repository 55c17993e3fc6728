"""Detects receiver errors: they are fitted on the first trials, and validated on the later ones."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.calibration import start as blind
from nf_torch.diagnosis.evidence import CLEAR_GAIN, DOMINANT_SHARE, STRONG_LOG_RATIO, log_likelihood_ratio, signal_share
from nf_torch.diagnosis.reading import Reading, explained
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.grids import angle_grid
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.steering import carrier_steering
from nf_torch.tensors import energy, phasor, pick, safe_divisor

# RF chains are suspected if one path explains less than this share of the strongest field.
PATH_SHARE = 0.6
# The grid points tried for each trial, and the most distances in the grid.
CANDIDATES, RINGS = 16, 8


@dataclass(frozen=True)
class Finding:
    """One path explains the share `before` of the later trials, and `after` with these `errors` of the receivers."""

    errors: str
    before: float
    after: float


def _finding(reading: Reading, fit: Estimate, errors: str) -> Finding | None:
    """A finding if the one-path `fit`, with `errors` from the first half of the trials, improves the second half."""
    half, system, direction = len(reading.pilots) // 2, reading.system, fit.own_direction(reading.system)
    later, before, after = reading.pilots[half:], explained(reading.strongest)[half:], explained(fit)[half:]
    assert direction is not None
    if direction.shape[1] == 0:
        return None
    # Phases can turn any one channel into a path, so they must also fit users in other directions.
    moved = torch.cdist(direction[half:, 0], direction[:half, 0]).amin(1) > system.wavelength / system.aperture
    helped = (after > CLEAR_GAIN * before) & (
        log_likelihood_ratio(before, after, later.y[0].numel()) > 4 * STRONG_LOG_RATIO
    )
    if 2 * (moved & helped).sum() >= len(later) and after.mean() > DOMINANT_SHARE * signal_share(later):
        return Finding(errors, float(before.mean()), float(after.mean()))
    return None


def antenna_errors(reading: Reading) -> Finding | None:
    """A phase, and perhaps a timing offset, for each antenna."""
    pilots, half = reading.pilots, len(reading.pilots) // 2
    if half < 2 or 2 * (CLEAR_GAIN * explained(reading.strongest)[half:] < 1).sum() < len(pilots) - half:
        return None
    first = pilots[:half]
    timed = blind.aligned(first)
    for start in (timed, *blind.anchored(first, timed, 1)):
        calibration = blind.refitted(first, start, blind.quick_paths(first, 2, start).h)
        errors = "a phase and a timing offset" if calibration.is_dispersive else "a phase"
        if found := _finding(reading, blind.quick_paths(pilots, 1, calibration), errors):
            return found
    return None


def _responses(pilots: Pilots) -> Tensor:
    """[trials, places, measurements]: Φ a of unit norm, on a grid of angles and distances for a linear array."""
    front_end, system, like = pilots.front_end, pilots.front_end.system, pilots.y.real
    cos_angles = angle_grid(4 * min(system.num_antennas, round(2 * system.aperture / system.wavelength) + 1)).to(like)
    farthest, nearest = system.inverse_range
    # Neighbouring distances differ by up to 1 rad at the ends of the array.
    rings = min(RINGS, math.ceil(system.wavenumber * (nearest - farthest) * system.aperture**2 / 8))
    inverse = farthest + (nearest - farthest) * (torch.arange(max(rings, 1)).to(like) + 0.5) / max(rings, 1)
    atoms = (carrier_steering(system, cos_angles, each.expand_as(cos_angles)) for each in inverse)
    measured = torch.cat([front_end.measure(each.expand(front_end.num_trials, -1, -1)) for each in atoms], 1)
    return (measured / safe_divisor(energy(measured)).sqrt()[..., None]).expand(len(pilots), -1, -1)


def _chain_phases(pilots: Pilots) -> Tensor:
    """[measurements]: the factors φ of v ≈ φ ⊙ Φ a, for each trial's strongest row v. |v| ≈ |Φ a| locates a."""
    rows, responses = blind.strongest_row(pilots.y), _responses(pilots)
    rows = rows / safe_divisor(energy(rows)).sqrt()[..., None]
    places = (responses.abs() * rows.abs()).sum(2).topk(min(CANDIDATES, responses.shape[1])).indices
    starts = phasor((rows * responses.take_along_dim(places[..., None], 1).conj()).angle()).flatten(0, 1)
    phases = starts[((rows * starts.conj()) @ responses.mH).abs().amax(2).square().sum(0).argmax()]
    for _ in range(blind.ROUNDS):
        matches = ((rows * phases.conj()) @ responses.mH)[:, 0]
        best = matches.abs().argmax(1)
        phases = phasor((rows[:, 0] * (pick(matches, best)[:, None] * pick(responses, best)).conj()).sum(0).angle())
    return phases


def chain_errors(reading: Reading) -> Finding | None:
    """A phase for each measurement behind a combiner."""
    pilots, front_end, half = reading.pilots, reading.pilots.front_end, len(reading.pilots) // 2
    if half < 2 or front_end.matrix is None or not reading.system.is_line:
        return None
    field = float(blind.field_share(pilots.y).mean())
    if field < DOMINANT_SHARE or explained(reading.strongest).mean() > PATH_SHARE * field:
        return None
    turned = Pilots(pilots.y * _chain_phases(pilots[:half]).conj(), front_end, pilots.noise_variance)
    return _finding(reading, blind.quick_paths(turned, 1), "a phase")
