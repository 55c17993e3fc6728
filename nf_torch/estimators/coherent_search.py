"""Finds the next path in a residual, on any front end: first its delay, then its angle and curvature."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from nf_torch.estimators.bearings import crossing, lobes_around
from nf_torch.estimators.chirps import (
    NEAR_MARGIN,
    ChirpBank,
    Spectrum,
    chirp_bank,
    cubic_phase,
    segment_spectrum,
    zoom_grid,
)
from nf_torch.estimators.delays import DelayGrid, delay_cells, delay_grid
from nf_torch.estimators.fit import Support
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.peaks import highest_peaks, magnitude, read_lobes
from nf_torch.physics.geometry import path_difference, seen_from
from nf_torch.physics.system import System
from nf_torch.tensors import Index, energy, inverse_energy, phasor, pick, power, where_true

# A weak path need not be the strongest delay until the antennas are summed coherently.
DELAYS_TRIED = 4
# Beyond so many `delay_cells`, one delay holds on part of the array only.
REALIGNED_FROM = 0.5
# Beyond either of these the chirps can fail, and the segments' bearings are tried as well.
MOST_CUBIC_PHASE = 12
MOST_DELAY_CELLS = 6
# A path may come this near, as a share of the least distance searched.
NEAREST_SHARE = 2 / 3
# Beside the array, lobes differ by less than a grid can tell.
LOBES_SCORED = 5
# How far off in u a first reading may be.
ROUGH_ANGLE = 0.05

Reading = Callable[[Observation, Tensor, Support, int], Support]
"""From a residual and a rough path [trials, 1] to so many scored readings of it."""


def most_inverse_distance(system: System) -> float:
    """The largest ρ that a path may have, in 1/m."""
    return system.inverse_range[1] / NEAREST_SHARE


def bank_of(observation: Observation, phase_step: float = math.pi) -> ChirpBank:
    return chirp_bank(observation.system, phase_step, observation.scale.dtype, observation.y.device)


def delays_of(observation: Observation, oversampling: int) -> DelayGrid:
    return delay_grid(observation.system, oversampling, observation.scale.dtype, observation.y.device)


def column_weights(observation: Observation, spectrum: Spectrum) -> Tensor | None:
    """1 / ‖Φ w‖² for the columns w of `spectrum`. None for a selection, which sees all columns alike."""
    matrix = observation.front_end.matrix
    return None if matrix is None else inverse_energy(spectrum(matrix.to(observation.y).conj()))


def _strongest_delay(observation: Observation, residual: Tensor) -> Tensor:
    """The residual summed over the subcarriers at its strongest delay, as a field [trials, 1, antennas]."""
    grid = delays_of(observation, 2)
    if grid.count == 1:
        return observation.front_end.back_project(residual)
    profile = grid.profile(residual)
    travels = grid.read(profile, highest_peaks(profile, DELAYS_TRIED, cyclic=True))
    fields = observation.front_end.back_project(grid.tone(travels).conj() @ residual)
    strength = segment_spectrum(observation.system, fields.flatten(0, 1)[:, None]).amax(-1).sum(-1)
    return pick(fields, strength.view_as(travels).argmax(1))[:, None]


def _inverse_distance(observation: Observation, cos_angle: Tensor, curvature: Tensor) -> Tensor:
    """ρ from the centre, within the range that is searched."""
    system = observation.system
    nearest = max(system.distance_range[0] / NEAR_MARGIN - system.aperture / 2, system.distance_range[0] / 2)
    # On the axis no distance gives a curvature, and the far field is the safe reading.
    sine = 1 - cos_angle.square()
    return (curvature * sine / (sine.square() + 1e-6)).clamp(0, 1 / nearest)


def _zoom(
    observation: Observation, field: Tensor, cos_angle: Tensor, curvature: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` best lobes around each trial's (u, κ), as u and κ [trials, count]."""
    system, like = observation.system, observation.scale
    zoom = zoom_grid(system, observation.y.shape[2], like.dtype, like.device)
    cos_angle = cos_angle.clamp(-1, 1)[:, None]
    inverse_distance = _inverse_distance(observation, cos_angle, curvature[:, None])
    unwind = phasor(system.wavenumber * path_difference(bank_of(observation).positions, cos_angle, inverse_distance))

    def spectrum(rows: Tensor) -> Tensor:
        return zoom.spectrum(rows * unwind[:, None])

    weights = column_weights(observation, spectrum)
    height = magnitude(spectrum(field) if weights is None else spectrum(field) * weights)
    chirps, lobes = read_lobes(height, count)
    return (
        cos_angle + zoom.cos_angles[0].lerp(zoom.cos_angles[1], lobes),
        inverse_distance * (1 - cos_angle.square()) + zoom.curvatures[0].lerp(zoom.curvatures[1], chirps),
    )


def _placed(observation: Observation, cos_angle: Tensor, curvature: Tensor) -> Support:
    """The paths at (u, κ) [trials, count], seen from antenna 0."""
    cos_angle = cos_angle.clamp(-1, 1)
    from_centre = _inverse_distance(observation, cos_angle, curvature)
    return Support(*seen_from(-observation.system.aperture / 2, cos_angle, from_centre))


def _scored(observation: Observation, residual: Tensor, paths: Support, coherent: bool) -> Support:
    """`paths` [trials, count] with their best delays. `evidence` is the energy that each explains alone."""
    cos_angle, inverse_distance = paths.cos_angle, paths.inverse_distance
    band = observation.band
    atoms = observation.measure(band.atoms(observation.positions, cos_angle, inverse_distance))
    beams, weight = band.correlate(atoms, residual), inverse_energy(energy(atoms[:, atoms.shape[1] // 2]))
    if not coherent:
        return Support(cos_angle, inverse_distance, evidence=(energy(beams) * weight)[..., None])
    grid = delays_of(observation, 4)
    travel = grid.strongest(beams)
    explained = power((grid.tone(travel).conj() * beams).sum(-1)) * weight
    return Support(cos_angle, inverse_distance, travel, explained[..., None])


def _over_aliases(
    best: Support, read: Callable[[Tensor, Index], Support], cos_angle: Tensor, period: float, margin: float
) -> Support:
    """`best`, or what `read` makes of an alias of `cos_angle` [trials] that lies within `margin` of a real angle.

    Aliases, such as the two endfire directions, look alike at one frequency. The exact wideband atom tells them apart.
    """
    for turns in range(1, int(2 * (1 + margin) / period) + 1):
        for alias in (cos_angle - turns * period, cos_angle + turns * period):
            if len(trials := where_true(alias.abs() < 1 + margin)):
                best = best.put(trials, best[trials].where_better(read(alias, trials)))
    return best


def _search(observation: Observation, residual: Tensor, field: Tensor, coherent: bool, count: int) -> Support:
    """The best peak in `field` [trials, rows, antennas] and its neighbouring lobes, [trials, count]."""
    bank, weights = bank_of(observation), observation.column_weights
    score = bank.spectrum(field)
    score *= bank.allowed if weights is None else bank.allowed * weights
    chirp = score.amax(2).argmax(1)
    peak, curvature = bank.cos_angles[pick(score, chirp).argmax(1)], bank.curvatures[chirp]

    def read(cos_angle: Tensor, trials: Index) -> Support:
        part, rows, place = observation[trials], field[trials], (cos_angle[trials], curvature[trials])
        if cubic_phase(observation.system) > 3:
            closer = _zoom(part, rows, *place, 1)
            place = (closer[0][:, 0], closer[1][:, 0])
        return _scored(part, residual[trials], _placed(part, *_zoom(part, rows, *place, count)), coherent)

    return _over_aliases(read(peak, slice(None)), read, peak, bank.period, 4 / observation.system.num_antennas)


def aligned_field(observation: Observation, residual: Tensor, path: Support) -> Tensor:
    """The residual summed over the subcarriers along the delay and squint of `path`, [trials, paths, antennas]."""
    system, band = observation.system, observation.band
    signature = path.signature(band)
    assert signature is not None
    fields = observation.front_end.back_project(band.collapse(signature / signature.shape[2] ** 0.5, residual))
    x = bank_of(observation).positions + system.aperture / 2
    difference = path_difference(x, path.cos_angle[..., None], path.inverse_distance[..., None])
    return (fields * phasor((band.wavenumbers - system.wavenumber)[:, None, None] * difference[:, None])).sum(1)


def _realigned(observation: Observation, residual: Tensor, path: Support, count: int) -> Support:
    """The search once more, in the field that follows the delay of `path` [trials, 1] along the array."""
    field = aligned_field(observation, residual, _scored(observation, residual, path, coherent=True))
    return _search(observation, residual, field, True, count)


def _sharpened(observation: Observation, residual: Tensor, path: Support, count: int, coherent: bool) -> Support:
    """The best lobes around `path` [trials, 1], by exact atoms. The second pass mends the first one's coarse axes."""
    most = most_inverse_distance(observation.system)
    best = _scored(observation, residual, path, coherent)
    for kept in (1, count):
        field = aligned_field(observation, residual, best) if coherent else observation.front_end.back_project(residual)
        lobes = _scored(observation, residual, lobes_around(observation, field, best, most, LOBES_SCORED), coherent)
        assert lobes.evidence is not None
        best = lobes.only(lobes.evidence[..., 0].topk(kept).indices)
    return best


def _reread(read: Reading, observation: Observation, residual: Tensor, path: Support, count: int) -> Support:
    """The best that `read` makes of a rough `path` [trials, 1], which may be on the wrong alias."""
    cos_angle, inverse_distance = seen_from(observation.system.aperture / 2, path.cos_angle, path.inverse_distance)
    curvature = inverse_distance * (1 - cos_angle.square())

    def read_alias(alias: Tensor, trials: Index) -> Support:
        part = observation[trials]
        return read(part, residual[trials], _placed(part, alias[trials, None], curvature[trials]), count)

    best = read(observation, residual, path, count)
    return _over_aliases(best, read_alias, cos_angle[:, 0], bank_of(observation).period, ROUGH_ANGLE)


@torch.no_grad()
def find_paths(observation: Observation, residual: Tensor, coherent: bool, count: int = 1) -> Support:
    """`count` rival readings [trials, count] of the strongest path in `residual`, the likeliest first."""
    system = observation.system
    cells = delay_cells(system) if coherent else 0
    field = _strongest_delay(observation, residual) if coherent else observation.front_end.back_project(residual)
    found = _search(observation, residual, field, coherent, 1 if cells > REALIGNED_FROM else count)
    if cells > REALIGNED_FROM:
        found = _reread(_realigned, observation, residual, found, count)
    if cubic_phase(system) < MOST_CUBIC_PHASE and cells < MOST_DELAY_CELLS:
        return found
    start = crossing(
        observation, residual, delays_of(observation, 2) if coherent else None, most_inverse_distance(system)
    )
    return found.where_better(_reread(partial(_sharpened, coherent=coherent), observation, residual, start, count))
