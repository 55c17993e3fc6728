"""Judges whether one reading of a file fits better than another."""

import torch
from torch import Tensor

from nf_torch.calibration.start import field_share
from nf_torch.diagnosis.reading import SEVERAL, Reading, explained
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy

# Log-likelihood ratios per trial: one that is worth a closer look, and one that chance does not reach.
HINT = 2.0
EVIDENCE = 8.0
# What a path on a line has to earn in such a ratio, and each further complex number that describes it.
PATH_COST, NUMBER_COST = 10.0, 2.0
# A slip matters if its remedy leaves this share of the residual, or explains this many times as much.
RESIDUAL_SHARE = 0.9
CLEAR_GAIN = 1.15
# Below this share of the signal in several paths, no path is dominant.
DOMINANT_SHARE = 0.4


def _misfit(share: Tensor, samples: int) -> Tensor:
    return samples * (1 - share).clamp_min(1e-5).log()


def evidence(before: Tensor, after: Tensor, samples: int) -> Tensor:
    """[trials]: the log-likelihood ratio of two fits in white noise, from the shares that they explain."""
    return _misfit(before, samples) - _misfit(after, samples)


def signal_share(pilots: Pilots) -> float:
    """The share of the pilots' energy that is not noise."""
    if pilots.noise_variance is None:
        return 0.5  # A low SNR cannot be told from a misfit.
    received = energy(pilots.y.to(torch.complex128), 2) / pilots.y[0].numel()
    return float((1 - pilots.noise_variance / received).mean())


def _lacks_delays(fit: Estimate) -> Tensor:
    """[trials]: 1 where the paths took a gain per subcarrier, which hides any order of the subcarriers."""
    delay = fit.padded(1).delay
    return torch.ones_like(explained(fit)) if delay is None else delay[:, 0].isnan().float()


def paths_needed(reading: Reading) -> Tensor:
    """[trials]."""
    assert reading.needed.num_paths is not None
    return reading.needed.num_paths.float()


def _further_numbers(reading: Reading) -> float:
    """The complex numbers that a path has beyond one on a line."""
    return reading.system.array.polarisations - 1 + (reading.system.array.dimensions - 1) / 2


def cost(reading: Reading) -> Tensor:
    """[trials]: the negative log-likelihood of the paths that `reading` needs, plus a price for their unknowns."""
    _, subcarriers, measurements = reading.pilots.y.shape
    numbers = (subcarriers - 1) * _lacks_delays(reading.needed) + _further_numbers(reading)
    price = paths_needed(reading) * (PATH_COST + NUMBER_COST * numbers)
    return _misfit(explained(reading.needed), subcarriers * measurements) + price


def hints(other: Reading, reading: Reading) -> bool:
    """Whether one path fits `other` better in most trials."""
    before, after = explained(reading.strongest), explained(other.strongest)
    ratios = evidence(before, after, reading.pilots.y[0].numel())
    return bool(ratios.quantile(0.5) >= HINT and after.mean() > before.mean())


def earns_its_freedom(other: Reading, reading: Reading) -> bool:
    """Whether one path gains more from the geometry of `other` than its further unknowns would by chance.

    The channel's other paths are alike on all subcarriers, so each measurement counts once, and the noise not at all.
    """
    y = reading.pilots.y
    signal = field_share(y, SEVERAL)
    before, after = ((explained(each.strongest) / signal).clamp_max(0.99) for each in (reading, other))
    return bool((evidence(before, after, y.shape[2]) - NUMBER_COST * _further_numbers(other)).sum() > EVIDENCE)


def _regains_delays(other: Reading, reading: Reading) -> bool:
    """Whether `other` orders the subcarriers so that delays explain what took free gains in `reading`."""
    system = reading.system
    if (other.system.offsets == system.offsets).all() or (lacking := _lacks_delays(reading.several).mean()) < 0.5:
        return False
    ratios = evidence(explained(reading.several), explained(other.several), reading.pilots.y[0].numel())
    # Free gains fit one more number per path and subcarrier, each of which explains a noise variance.
    affordable = ratios.mean() > -NUMBER_COST * SEVERAL * system.num_subcarriers
    return bool(lacking - _lacks_delays(other.several).mean() >= 0.5 and affordable)


def _matters(other: Reading, reading: Reading) -> bool:
    """Whether `other` fits better in most trials, with one path and with several, and by enough to matter."""
    if not hints(other, reading):
        return False
    old, new, samples = explained(reading.several), explained(other.several), reading.pilots.y[0].numel()
    if new.mean() < DOMINANT_SHARE * signal_share(reading.pilots):
        return False
    ratios = evidence(old, new, samples)
    if other.mirrored != reading.mirrored:
        # Spare paths mimic a wavefront that curves the wrong way. Little is left then, but every distance is wrong.
        return bool(ratios.quantile(0.5) > -EVIDENCE)
    if ratios.mean() < EVIDENCE or ratios.quantile(0.5) <= 0:
        return False
    clearer = explained(other.strongest).mean() > CLEAR_GAIN * explained(reading.strongest).mean()
    return bool((-ratios.mean() / samples).exp() < RESIDUAL_SHARE or clearer)


def is_better(other: Reading, reading: Reading) -> bool:
    """Whether `other` mends a slip of `reading`.

    Where a channel has more paths than the quick fits take, a wrong reading with more freedom can beat the right one.
    It cannot once both have all the paths that they need.
    """
    if not (_regains_delays(other, reading) or _matters(other, reading)):
        return False
    saved = cost(reading) - cost(other)
    return bool(saved.mean() > EVIDENCE and saved.quantile(0.5) > 0)
