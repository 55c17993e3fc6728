"""Decides whether a residual holds more than noise, and reads the noise variance off its spectrum."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.delays import hann
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.statistics import noise_peak, normal_score
from nf_torch.tensors import BLOCK, energy, inverse_energy, safe_divisor

# Neighbouring beams are pooled in runs of these lengths, and over the whole tap.
POOLS = (8, 32)
# The `structure_score` that signals a diffuse rest. It is high: a false alarm adds more error than several paths have.
ALARM_SCORE = 5.2
# The energy of a faint path, in noise variances: about ten times the detection threshold.
FAINT_PATH = 200.0
# The noise is read at this quantile of the pooled cells, where a channel has no power.
NOISE_QUANTILE = 0.2


def alarm_score(observation: Observation, fit: Fit) -> Tensor | float:
    """[trials]: `ALARM_SCORE`, lowered for four or more paths with a faint one, where a diffuse rest is likely."""
    if not (relief := (0, 0, 0, 0, 1.8, 2.4)[min(fit.support.num_paths, 5)]):
        return ALARM_SCORE
    return ALARM_SCORE - relief * (fit.path_energy.amin(1) < FAINT_PATH * fit.given_or_residual_level(observation))


def pooled_power(observation: Observation, signal: Tensor, length: int) -> Tensor:
    """Σ |bᴴ Φᴴ `signal`|² / Σ ‖Φ b‖² over half-overlapping runs of `length` beams b.

    From `signal` [trials, taps, measurements] to [trials, taps, runs].
    """
    operator, beams, count = observation.operator, observation.system.array.beams(1), observation.system.num_antennas

    def halves(field: Tensor) -> Tensor:
        cells = beams.analyse(field).flatten(2)
        half = max(min(length, cells.shape[2]) // 2, 1)
        return energy(cells[..., : cells.shape[2] // half * half].unflatten(2, (-1, half))) / half

    size = max(1, BLOCK // (4 * signal.shape[1] * count))
    blocks = (slice(start, start + size) for start in range(0, len(signal), size))
    powers = torch.cat([halves(operator[block].back_project(signal[block])) for block in blocks])
    norms = operator.column_energy(
        signal, lambda rows: torch.cat([halves(each).sum(1) for each in rows.split(size)]), lambda p: p.mean(1)[:, None]
    )
    return (powers + powers.roll(1, 2)) * inverse_energy(norms + norms.roll(1, 1))[:, None]


def independent_cells(observation: Observation, length: int) -> float:
    """A lower bound on the independent noise terms in `length` neighbouring beams."""
    antennas = observation.system.num_antennas
    return max(1.0, min(length, antennas) * min(observation.num_measurements / antennas, 1))


def tap_scores(observation: Observation, runs: Tensor) -> Tensor:
    """[trials, taps]: the `normal_score` of each tap's strongest pool, from `runs` of the shortest pool's length."""
    short, long = POOLS
    wide = F.avg_pool1d(runs, min(2 * long // short - 1, runs.shape[2]), 2)
    pools = ((runs.amax(2), short), (wide.amax(2), long), (runs.mean(2), observation.system.num_antennas))
    return torch.stack([normal_score(mean, independent_cells(observation, n)) for mean, n in pools]).amax(0)


def tapered_taps(observation: Observation, residual: Tensor, oversampling: int) -> Tensor:
    """`residual` at each delay under a Hann window, [trials, taps, measurements]. Noise keeps its variance."""
    return observation.delay_grid(oversampling).transform(residual.mT * hann(observation.band.offsets)).mT


@torch.no_grad()
def structure_score(observation: Observation, residual: Tensor) -> Tensor:
    """[trials]: how far from flat the angle-delay spectrum of `residual` is, in standard normal units."""
    grid = observation.delay_grid(1)
    runs = pooled_power(observation, grid.transform(residual.mT).mT, POOLS[0])
    level = safe_divisor(energy(residual, 2) / observation.num_measurements)
    scores = [tap_scores(observation, runs / level[:, None, None]).amax(1)]
    # A weak rest may show only when neighbouring taps are pooled too. Few cells are left then, so they count for more.
    taps, terms = runs.shape[1], independent_cells(observation, 2 * POOLS[0])
    for count in {min(4, taps), taps}:
        wide = F.avg_pool2d(runs[:, None], (count, min(3, runs.shape[2])), (max(count // 2, 1), 1))
        independent = terms * count * min(observation.num_subcarriers / taps, 1)
        scores.append(normal_score(wide.amax((1, 2, 3)) / level, independent) + 0.2)
    return torch.stack(scores).amax(0)


@torch.no_grad()
def holds_channel(
    observation: Observation, residual: Tensor, structure: Tensor, alarm: Tensor | float = ALARM_SCORE
) -> Tensor:
    """[trials]: whether `residual` has a high `structure_score`, or too much power for the given noise variance."""
    count = observation.num_values
    level, found = energy(residual, 2) / count, structure > alarm
    if observation.noise is not None:
        # A variance that is given too small looks the same as a white rest. Beside stronger paths, a rest up to the
        # noise's own power is therefore dropped, which leaves the estimate no worse than the pilots.
        allowance = torch.where(observation.mean_power > 2 * level, 2, 1) * (1 + 4 / count**0.5)
        found |= (level > allowance * observation.noise) & (observation.noise > 0)
    return found & (level > observation.rounding_level)


@torch.no_grad()
def noise_behind(observation: Observation, residual: Tensor) -> Tensor:
    """[trials]: the given noise variance, or else that of the quiet part of the angle-delay spectrum of `residual`."""
    noise, length = observation.noise, 2 * POOLS[0]
    if noise is None or not noise.all():
        cells = pooled_power(observation, tapered_taps(observation, residual, 1), length).flatten(1)
        # Beams that the front end does not see hold nothing, not even noise.
        low = torch.where(cells > 0, cells, torch.nan).nanquantile(NOISE_QUANTILE, dim=1).nan_to_num(0)
        score = math.sqrt(2) * float(torch.tensor(2 * NOISE_QUANTILE - 1, device="cpu").erfinv())
        terms = independent_cells(observation, length)
        floor = low * terms / noise_peak(terms, score)
        noise = floor if noise is None else torch.where(noise > 0, noise, floor)
    return torch.maximum(noise, observation.rounding_level)
