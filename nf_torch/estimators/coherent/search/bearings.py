"""Finds a source that is about as near as the array is long, where no chirp describes its wavefront.

Short segments of the array still see plane waves. Each pair of their bearings crosses somewhere, and
the crossing that most segments agree with is then sharpened with exact atoms.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.estimators.coherent.search.chirps import alias_period, segments
from nf_torch.estimators.coherent.search.combining import Combining
from nf_torch.fitting.delays import delay_cells
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.peaks import magnitude, read_lobes, vertex
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import path_difference, path_difference_slopes, seen_from, triangulate
from nf_torch.physics.steering import antenna_positions
from nf_torch.physics.system import System
from nf_torch.tensors import BLOCK, energy, phasor, safe_divisor

OVERSAMPLING = 4
# The grid of `lobes_around`: its step, in rad of rms phase over the antennas, and its steps each way in ρ and in u.
STEP = 0.6
REACH = (6, 16)
# The fewest groups that the used antennas are summed in for that grid. Its corners turn the phase 0.5 rad across one.
FEWEST_GROUPS = 96
# The most segments whose bearings are crossed in pairs. Each crossing is scored on all segments.
MOST_CROSSED = 32


def _pieces(system: System, values: Tensor) -> Tensor:
    """`segments`, but so short that one delay holds on each too."""
    return segments(system, values, math.ceil(delay_cells(system)))


def _spectra(observation: Observation, fields: Tensor, combining: Combining) -> Tensor:
    """The power [trials, segments, angles] of each segment, which may have a delay of its own."""
    pieces = _pieces(observation.system, fields)
    spectra = []
    size = max(1, BLOCK // (OVERSAMPLING * pieces[0].numel()))
    for block in (slice(start, start + size) for start in range(0, len(pieces), size)):
        beams = torch.fft.fft(pieces[block], OVERSAMPLING * pieces.shape[-1]).movedim(1, -1)
        spectra.append(combining.power(observation[block], beams))
    return torch.cat(spectra)


def crossing(observation: Observation, residual: Tensor, combining: Combining, most: float) -> Support:
    """The place [trials, 1] that the segments' bearings agree on, with ρ up to `most`."""
    system, fields = observation.system, observation.front_end.back_project(residual)
    spectra, x = _spectra(observation, fields, combining), antenna_positions(system, residual)
    # A segment that is observed in part takes its bearing from the middle of that part.
    weights = _pieces(system, energy(fields.mT))
    centres = (weights * _pieces(system, x)).sum(-1) / safe_divisor(weights.sum(-1))

    bins, period = spectra.shape[2], alias_period(system)
    peak = spectra.argmax(2, keepdim=True)
    heights = (magnitude(spectra.gather(2, (peak + shift) % bins)) for shift in (-1, 0, 1))
    bearings = (period * (((peak + vertex(*heights))[..., 0] / bins + 0.5) % 1 - 0.5)).clamp(-1, 1)

    if spectra.shape[1] > MOST_CROSSED:  # Equal steps of cumulative energy spread them over the observed antennas.
        cumulative = weights.sum(-1).cumsum(1)
        steps = (torch.arange(MOST_CROSSED, device=x.device) + 0.5) / MOST_CROSSED * cumulative[:, -1:]
        crossed = torch.searchsorted(cumulative, steps).clamp_max(spectra.shape[1] - 1)
        places, bearings = centres.gather(1, crossed), bearings.gather(1, crossed)
    else:
        places = centres

    # A segment paired with itself gives a plane wave.
    first, second = torch.triu_indices(places.shape[1], places.shape[1], device=x.device)
    origin, bearing = places[:, first], bearings[:, first]
    baseline = (places[:, second] - origin).clamp_min(system.spacing)
    other = bearings[:, second]
    # Near endfire, bearings that differ by noise alone would cross right at the array.
    parallel = bearing - other < period / bins / 2
    from_first = torch.where(parallel, 0, triangulate(baseline, bearing, other)).clamp(0, 1 / system.wavelength)
    cos_angle, inverse_distance = seen_from(-origin, bearing, from_first)
    cos_angle, inverse_distance = cos_angle.clamp(-1, 1), inverse_distance.clamp(0, most)

    def agreement(u: Tensor, rho: Tensor) -> Tensor:
        """[trials, crossings]: the power that all segments receive from those places."""
        expected = bins / period * seen_from(centres[..., None], u[:, None], rho[:, None])[0]
        below, above = (spectra.gather(2, (expected.floor().long() + shift) % bins) for shift in (0, 1))
        return below.lerp(above, expected % 1).sum(1)

    size = max(1, BLOCK // centres.numel())
    score = torch.cat(list(map(agreement, cos_angle.split(size, 1), inverse_distance.split(size, 1))), 1)
    # Along the axis every distance gives the same bearings. A tie goes to the far place.
    best = (score * (1 - 0.02 * inverse_distance / most)).argmax(1, keepdim=True)
    return Support.on_line(cos_angle.gather(1, best), inverse_distance.gather(1, best))


def _moves(observation: Observation, path: Support, most: float) -> tuple[Tensor, Tensor, Tensor]:
    """The moves [trials] of u and of ρ that turn the phases by 1 rad rms, and the drift of u that goes with ρ's."""
    slopes = torch.stack(
        path_difference_slopes(observation.positions[..., 0], path.cos_angle, path.inverse_distance), 1
    )
    by_angle, by_distance = (observation.system.wavenumber * (slopes - slopes.mean(2, keepdim=True))).unbind(1)
    angle_power = safe_divisor(by_angle.square().mean(1))
    along = (by_angle * by_distance).mean(1) / angle_power
    # At endfire the distance turns no phase, and its move must stay within the range.
    across = (by_distance - along[:, None] * by_angle).square().mean(1).sqrt().clamp_min(10 / most)
    return angle_power.rsqrt(), 1 / across, -along / across


def _grouped(observation: Observation, field: Tensor, path: Support) -> tuple[Tensor, Tensor]:
    """The positions [trials, count] and the field [trials, rows, count] of the used antennas, or of fewer groups.

    A group sums its antennas with the phases of `path` [trials, 1], which holds for all places close to that path.
    """
    system, used = observation.system, observation.positions[..., 0]
    size = used.shape[1] // FEWEST_GROUPS
    if size * used.shape[1] < 2 * system.num_antennas:
        return used.expand(len(field), -1), observation.operator.at_used(field)
    field = F.pad(field, (0, -field.shape[2] % size))
    x = system.spacing * torch.arange(field.shape[2], dtype=used.dtype, device=used.device)
    middles = x.view(-1, size).mean(1)
    fine, coarse = (path_difference(at, path.cos_angle, path.inverse_distance) for at in (x, middles))
    unwind = phasor(system.wavenumber * (fine.unflatten(1, (-1, size)) - coarse[..., None]))
    return middles.expand(len(field), -1), (field.unflatten(2, (-1, size)) * unwind[:, None]).sum(3)


def lobes_around(observation: Observation, field: Tensor, path: Support, most: float, count: int) -> Support:
    """The `count` best lobes [trials, count] around `path` [trials, 1] in `field` [trials, rows, antennas]."""
    x, field = _grouped(observation, field, path)
    angle_move, distance_move, drift = (STEP * move[:, None] for move in _moves(observation, path, most))

    def moved(rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        return path.cos_angle + columns * angle_move + rows * drift, path.inverse_distance + rows * distance_move

    # The grid runs on past endfire and the far field, so that a peak there has neighbours on both sides.
    steps = (torch.arange(-reach, reach + 1, dtype=x.dtype, device=x.device) for reach in REACH)
    grid = moved(*torch.cartesian_prod(*steps).T)
    # A combiner's columns differ little in norm over so small a region, so they are not weighted.
    size = max(1, BLOCK // (grid[0].shape[1] * x.shape[1]))
    heights = [
        energy(
            phasor(observation.system.wavenumber * path_difference(at[:, None], u[..., None], rho[..., None]))
            @ signal.mT
        )
        for at, u, rho, signal in zip(*(each.split(size) for each in (x, *grid, field)), strict=True)
    ]
    rows, columns = read_lobes(magnitude(torch.cat(heights)).unflatten(1, (2 * REACH[0] + 1, -1)), count)
    rows = (rows - REACH[0]).clamp(
        -path.inverse_distance / distance_move, (most - path.inverse_distance) / distance_move
    )
    cos_angle, inverse_distance = moved(rows, columns - REACH[1])
    return Support.on_line(cos_angle.clamp(-1, 1), inverse_distance.clamp(0, most))
