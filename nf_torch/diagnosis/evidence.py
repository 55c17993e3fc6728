"""Judges whether one reading of a file fits better than another."""

import torch
from torch import Tensor

from nf_torch.calibration.start import field_share
from nf_torch.diagnosis.reading import QUICK_PATHS, Reading, explained
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy

# Log-likelihood ratios per trial: one that is worth a closer look, and one that chance does not reach.
WEAK_LOG_RATIO = 2.0
STRONG_LOG_RATIO = 8.0
# Log-likelihood penalties: for a path on a linear array, and for each further complex unknown of it.
PATH_COST, UNKNOWN_COST = 10.0, 2.0
# A correction counts if the residual falls to RESIDUAL_SHARE, or the explained energy grows by the factor CLEAR_GAIN.
RESIDUAL_SHARE = 0.9
CLEAR_GAIN = 1.15
# Below this share of the signal in several paths, no path is dominant.
DOMINANT_SHARE = 0.4


def _negative_log_likelihood(share: Tensor, samples: int) -> Tensor:
    return samples * (1 - share).clamp_min(1e-5).log()


def log_likelihood_ratio(before: Tensor, after: Tensor, samples: int) -> Tensor:
    """[trials]: the log-likelihood ratio of two fits in white noise, from the shares that they explain."""
    return _negative_log_likelihood(before, samples) - _negative_log_likelihood(after, samples)


def signal_share(pilots: Pilots) -> float:
    """The share of the pilots' energy that is not noise."""
    if pilots.noise_variance is None:
        return 0.5  # A low SNR cannot be distinguished from a misfit.
    received = energy(pilots.y.to(torch.complex128), 2) / pilots.y[0].numel()
    return float((1 - pilots.noise_variance / received).mean())


def _lacks_delays(fit: Estimate) -> Tensor:
    """[trials]: 1 where the paths took a gain per subcarrier, which hides any order of the subcarriers."""
    delay = fit.padded(1).delay
    return torch.ones_like(explained(fit)) if delay is None else delay[:, 0].isnan().float()


def paths_needed(reading: Reading) -> Tensor:
    """[trials]: the number of paths that automatic order selection finds."""
    assert reading.needed.num_paths is not None
    return reading.needed.num_paths.float()


def _extra_unknowns(reading: Reading) -> float:
    """The complex unknowns of a path, less those of a path on a linear array."""
    return reading.system.array.polarisations - 1 + (reading.system.array.dimensions - 1) / 2


def cost(reading: Reading) -> Tensor:
    """[trials]: the negative log-likelihood of the paths that `reading` needs, plus a penalty for their unknowns."""
    _, subcarriers, measurements = reading.pilots.y.shape
    numbers = (subcarriers - 1) * _lacks_delays(reading.needed) + _extra_unknowns(reading)
    penalty = paths_needed(reading) * (PATH_COST + UNKNOWN_COST * numbers)
    return _negative_log_likelihood(explained(reading.needed), subcarriers * measurements) + penalty


def one_path_fits_better(other: Reading, reading: Reading) -> bool:
    """Whether one path fits `other` better in most trials."""
    before, after = explained(reading.strongest), explained(other.strongest)
    ratios = log_likelihood_ratio(before, after, reading.pilots.y[0].numel())
    return bool(ratios.quantile(0.5) >= WEAK_LOG_RATIO and after.mean() > before.mean())


def beats_complexity_penalty(other: Reading, reading: Reading) -> bool:
    """Whether one path gains more from the geometry of `other` than its further unknowns would by chance.

    The channel's other paths are alike on all subcarriers, so each measurement counts once, and the noise not at all.
    """
    y = reading.pilots.y
    signal = field_share(y, QUICK_PATHS)
    before, after = ((explained(each.strongest) / signal).clamp_max(0.99) for each in (reading, other))
    return bool(
        (log_likelihood_ratio(before, after, y.shape[2]) - UNKNOWN_COST * _extra_unknowns(other)).sum()
        > STRONG_LOG_RATIO
    )


def _regains_delays(other: Reading, reading: Reading) -> bool:
    """Whether `other` orders the subcarriers so that delays explain what took free gains in `reading`."""
    system = reading.system
    if (other.system.offsets == system.offsets).all() or (lacking := _lacks_delays(reading.several).mean()) < 0.5:
        return False
    ratios = log_likelihood_ratio(explained(reading.several), explained(other.several), reading.pilots.y[0].numel())
    # Free gains fit one more number per path and subcarrier, each of which explains a noise variance.
    affordable = ratios.mean() > -UNKNOWN_COST * QUICK_PATHS * system.num_subcarriers
    return bool(lacking - _lacks_delays(other.several).mean() >= 0.5 and affordable)


def _fits_clearly_better(other: Reading, reading: Reading) -> bool:
    """Whether `other` fits better in most trials, with one path and with several, and by enough to matter."""
    if not one_path_fits_better(other, reading):
        return False
    old, new, samples = explained(reading.several), explained(other.several), reading.pilots.y[0].numel()
    if new.mean() < DOMINANT_SHARE * signal_share(reading.pilots):
        return False
    ratios = log_likelihood_ratio(old, new, samples)
    if other.conjugated != reading.conjugated:
        # Spare paths mimic a wavefront that curves the wrong way. Little is left then, but every distance is wrong.
        return bool(ratios.quantile(0.5) > -STRONG_LOG_RATIO)
    if ratios.mean() < STRONG_LOG_RATIO or ratios.quantile(0.5) <= 0:
        return False
    clearer = explained(other.strongest).mean() > CLEAR_GAIN * explained(reading.strongest).mean()
    return bool((-ratios.mean() / samples).exp() < RESIDUAL_SHARE or clearer)


def is_better(other: Reading, reading: Reading) -> bool:
    """Whether `other` corrects a slip of `reading`.

    Where a channel has more paths than the quick fits take, a wrong reading with more unknowns can beat the right one.
    It cannot once both have all the paths that they need.
    """
    if not (_regains_delays(other, reading) or _fits_clearly_better(other, reading)):
        return False
    saved = cost(reading) - cost(other)
    return bool(saved.mean() > STRONG_LOG_RATIO and saved.quantile(0.5) > 0)
