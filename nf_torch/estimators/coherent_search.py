"""Finds the next path in a residual, on any front end: first its delay, then its angle and curvature."""

import math

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.chirps import (
    NEAR_MARGIN,
    ChirpBank,
    Spectrum,
    chirp_bank,
    cubic_phase,
    segment_spectrum,
    zoom_grid,
)
from nf_torch.estimators.delays import DelayGrid, delay_grid
from nf_torch.estimators.fit import Support
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.peaks import highest_peaks, magnitude, vertex
from nf_torch.physics.geometry import path_difference, seen_from
from nf_torch.physics.system import SPEED_OF_LIGHT
from nf_torch.tensors import Index, energy, inverse_energy, phasor, pick, power, where_true

# A weak path need not be the strongest delay until the antennas are summed coherently.
DELAYS_TRIED = 4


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
    return (curvature / (1 - cos_angle.square()).clamp_min(1e-3)).clamp(0, 1 / nearest)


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
    lobes = highest_peaks(height.amax(1), count).clamp(1, height.shape[2] - 2)
    trials, around = torch.arange(len(field), device=like.device)[:, None], torch.arange(-1, 2, device=like.device)
    profiles = height.mT[trials, lobes]
    chirps = profiles[..., 1:-1].argmax(-1) + 1
    along_chirps = vertex(*profiles.gather(-1, chirps[..., None] + around).unbind(-1))
    along_angles = vertex(*height[trials[..., None], chirps[..., None], lobes[..., None] + around].unbind(-1))
    angle_step, curvature_step = zoom.cos_angles[1] - zoom.cos_angles[0], zoom.curvatures[1] - zoom.curvatures[0]
    return (
        cos_angle + zoom.cos_angles[lobes] + along_angles * angle_step,
        inverse_distance * (1 - cos_angle.square()) + zoom.curvatures[chirps] + along_chirps * curvature_step,
    )


def _scored(
    observation: Observation, residual: Tensor, cos_angle: Tensor, curvature: Tensor, coherent: bool
) -> Support:
    """Paths at (u, κ) [trials, count], with their best delays. `evidence` is the energy that each explains alone."""
    cos_angle = cos_angle.clamp(-1, 1)
    from_centre = _inverse_distance(observation, cos_angle, curvature)
    cos_angle, inverse_distance = seen_from(-observation.system.aperture / 2, cos_angle, from_centre)
    band = observation.band
    atoms = observation.measure(band.atoms(observation.positions, cos_angle, inverse_distance))
    beams, weight = band.correlate(atoms, residual), inverse_energy(energy(atoms[:, atoms.shape[1] // 2]))
    if not coherent:
        return Support(cos_angle, inverse_distance, evidence=(energy(beams) * weight)[..., None])
    grid = delays_of(observation, 4)
    travel = grid.strongest(beams)
    explained = power((grid.tone(travel).conj() * beams).sum(-1)) * weight
    return Support(cos_angle, inverse_distance, travel, explained[..., None])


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
        return _scored(part, residual[trials], *_zoom(part, rows, *place, count), coherent)

    # Aliases, such as the two endfire directions, share a bin. The exact wideband atom tells them apart.
    best, reach = read(peak, slice(None)), 1 + 4 / observation.system.num_antennas
    for turns in range(1, int(2 * reach / bank.period) + 1):
        for alias in (peak - turns * bank.period, peak + turns * bank.period):
            if len(trials := where_true(alias.abs() < reach)):
                best = best.put(trials, best[trials].where_better(read(alias, trials)))
    return best


def aligned_field(observation: Observation, residual: Tensor, path: Support) -> Tensor:
    """The residual summed over the subcarriers along the delay and squint of `path`, [trials, paths, antennas]."""
    system, band = observation.system, observation.band
    signature = path.signature(band)
    assert signature is not None
    fields = observation.front_end.back_project(band.collapse(signature / signature.shape[2] ** 0.5, residual))
    x = bank_of(observation).positions + system.aperture / 2
    difference = path_difference(x, path.cos_angle[..., None], path.inverse_distance[..., None])
    return (fields * phasor((band.wavenumbers - system.wavenumber)[:, None, None] * difference[:, None])).sum(1)


@torch.no_grad()
def find_paths(observation: Observation, residual: Tensor, coherent: bool, count: int = 1) -> Support:
    """`count` rival readings [trials, count] of the strongest path in `residual`, the likeliest first."""
    system = observation.system
    field = _strongest_delay(observation, residual) if coherent else observation.front_end.back_project(residual)
    if coherent and system.beam_squint and np.ptp(system.offsets) * system.aperture > SPEED_OF_LIGHT / 2:
        # One delay then holds on part of the array only. A first reading of the path says how it runs along the rest.
        field = aligned_field(observation, residual, _search(observation, residual, field, coherent, 1))
    return _search(observation, residual, field, coherent, count)
