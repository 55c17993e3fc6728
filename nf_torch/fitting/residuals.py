"""Decides whether a residual holds more than noise, and reads the noise variance off its spectrum."""

from statistics import NormalDist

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
# The `structure_score` that signals a diffuse component. It is high, as a false alarm adds the error of several paths.
ALARM_SCORE = 5.2
# The energy of a faint path, in noise variances: about ten times the detection threshold.
FAINT_PATH = 200.0
# What ALARM_SCORE is lowered by for four or more paths, one of them faint.
RICH_RELIEF = 2.4
# The noise is read at this quantile of the pooled cells, where a channel has no power.
NOISE_QUANTILE = 0.2
# The fewest subcarriers on which a channel can be told from noise by the delays that it leaves empty.
FEWEST_DELAYS = 8


def alarm_score(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: `ALARM_SCORE`, lowered for four or more paths with a faint one, where a diffuse component is likely."""
    has_faint = fit.weakest() < FAINT_PATH * fit.given_or_residual_level(observation)
    return ALARM_SCORE - RICH_RELIEF * (has_faint & (fit.support.counts > 3))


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
    """[trials, taps]: the `normal_score` of each tap's strongest pool, from `runs` averaged over the snapshots."""
    short, long = POOLS
    wide = F.avg_pool1d(runs, min(2 * long // short - 1, runs.shape[2]), 2)
    pools = ((runs.amax(2), short), (wide.amax(2), long), (runs.mean(2), observation.system.num_antennas))
    terms = observation.num_snapshots
    return torch.stack([normal_score(mean, terms * independent_cells(observation, n)) for mean, n in pools]).amax(0)


def tapered_taps(observation: Observation, residual: Tensor, oversampling: int) -> Tensor:
    """`residual` at each delay under a Hann window, [batch, taps, measurements]. Noise keeps its variance."""
    weights = observation.subcarrier_weights
    window = hann(observation.band.offsets) if weights is None else hann(observation.band.offsets, weights > 0)[:, None]
    return observation.delay_grid(oversampling).transform(residual.mT * window).mT


@torch.no_grad()
def structure_score(observation: Observation, residual: Tensor) -> Tensor:
    """[trials]: how far from flat the angle-delay spectrum of `residual` is, in standard normal units."""
    runs = pooled_power(observation, observation.delay_grid(1).transform(residual.mT).mT, POOLS[0])
    level = safe_divisor(energy(residual, 2) / observation.live_measurements)
    runs = observation.split(runs / level[:, None, None]).mean(1)
    scores = [tap_scores(observation, runs).amax(1)]
    # A weak component may show only when neighbouring taps are pooled too. Few cells remain, so each counts more.
    taps, terms = runs.shape[1], observation.num_snapshots * independent_cells(observation, 2 * POOLS[0])
    independent_share = (observation.split(observation.live_subcarriers).mean(1) / taps).clamp_max(1)
    for count in {min(4, taps), taps}:
        wide = F.avg_pool2d(runs[:, None], (count, min(3, runs.shape[2])), (max(count // 2, 1), 1))
        scores.append(normal_score(wide.amax((1, 2, 3)), terms * (count * independent_share).clamp_min(1)) + 0.2)
    return torch.stack(scores).amax(0)


@torch.no_grad()
def holds_channel(observation: Observation, residual: Tensor, alarm: Tensor | float = ALARM_SCORE) -> Tensor:
    """[trials]: whether `residual` has a `structure_score` above the `alarm`, or more power than the given noise."""
    count, mean_power, rounding = (
        observation.split(each).sum(1)
        for each in (observation.num_values, observation.mean_power, observation.rounding_level)
    )
    level, snapshots = observation.split(energy(residual, 2)).sum(1) / count, observation.num_snapshots
    # A noise variance that is given too small looks the same as a white component. Beside stronger paths, a white
    # residual therefore counts as noise up to twice the given variance, which leaves h no worse than the pilots. A
    # variance of 0 is then taken for a placeholder, if enough subcarriers show that the residual fills all delays.
    beside_paths = mean_power > 2 * snapshots * level
    too_strong = level > (1 + beside_paths) * (1 + 4 / count.sqrt()) * observation.noise
    too_strong &= (observation.noise > 0) | ~beside_paths | (observation.num_subcarriers < FEWEST_DELAYS)
    return (too_strong | (structure_score(observation, residual) > alarm)) & (snapshots * level > rounding)


@torch.no_grad()
def noise_behind(observation: Observation, residual: Tensor) -> Tensor:
    """[batch]: the given noise variance, or else that of the quiet part of the angle-delay spectrum of `residual`."""
    if observation.knows_noise:
        return observation.pooled(observation.noise_or(observation.rounding_level))
    length = 2 * POOLS[0]
    cells = pooled_power(observation, tapered_taps(observation, residual, 1), length).flatten(1)
    # Beams that the front end does not see hold nothing, not even noise.
    low = torch.where(cells > 0, cells, torch.nan).nanquantile(NOISE_QUANTILE, dim=1).nan_to_num(0)
    terms = independent_cells(observation, length)
    return observation.pooled(
        observation.noise_or(low * terms / noise_peak(terms, NormalDist().inv_cdf(NOISE_QUANTILE)))
    )
