"""The one test of a remedy: with it, a few paths must predict held-out pilots, and clearly better than without."""

import math

import torch
from torch import Tensor

from nf_torch.diagnosis.prediction import Prediction
from nf_torch.diagnosis.reading import Reading
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy

# The share of the signal in the held-out pilots that must be predicted for the pilots to fit.
FITTING_SHARE = 0.7
# With this share, they fit so well that the slow remedies are not tried.
GOOD_SHARE = 0.9
# The share of the pilots that is taken for signal where nothing tells the noise.
UNKNOWN_SIGNAL_SHARE = 0.5
# Scrambled data look like noise, so above this share of it the pilots are not believed.
NOISE_LIKE = 0.9
# An error below this share of the pilots' energy is negligible.
NEGLIGIBLE = 1e-4
# Log-likelihood ratios over all trials: one that is worth a closer look, and one that chance does not reach.
WEAK_LOG_RATIO, STRONG_LOG_RATIO = 3.0, 12.0
# A fainter one is pursued if the paths are so many that some may be spare.
FAINT_LOG_RATIO, MANY_PATHS = 0.1, 3
# The share of the error that a remedy may leave at most, unless it saves paths.
LEFT_SHARE = 0.85
# A path counts as this relative change of the error. Spare paths mimic many slips, but stand at wrong places.
PATH_COST = 0.15
# A remedy is not pursued unless the strongest path then predicts this share of the signal.
LEAST_PATH_SHARE = 0.12


def _stated_signal_share(pilots: Pilots) -> float:
    """The share of the pilots' energy that is not noise, by their noise variance."""
    if pilots.noise_variance is None:
        return UNKNOWN_SIGNAL_SHARE
    noise = pilots.noise_variance * pilots.y[0].numel() / energy(pilots.y.to(torch.complex128), 2)
    return float(1 - noise.clamp_max(1).mean())


def signal_share(reading: Reading) -> float:
    """The same as the pilots show it, if they are enough."""
    noise = reading.split.noise_share
    if noise is None or noise.mean() > NOISE_LIKE:
        return _stated_signal_share(reading.pilots)
    return float(1 - noise.mean())


def fits(reading: Reading, share: float = FITTING_SHARE) -> bool:
    """Whether a few paths predict this `share` of the signal."""
    if not has_path(reading):
        return False
    least = share * signal_share(reading)
    return reading.strongest.share > least or reading.needed.share > least


def has_path(reading: Reading) -> bool:
    """Whether one path predicts enough for a fit of several to be worth its time."""
    return reading.strongest.share > max(LEAST_PATH_SHARE * signal_share(reading), 1 / reading.split.num_values)


def log_error(prediction: Prediction) -> Tensor:
    """[trials]. An error above that of predicting zeros counts as no more than that."""
    return (prediction.missed.clamp_max(1) + NEGLIGIBLE).log()


def cost(reading: Reading) -> Tensor:
    """[trials]: the logarithm of the held-out error, and a penalty for the paths' unknowns, five each on a line."""
    array = reading.system.array
    unknowns = 2 + array.dimensions + 2 * array.polarisations
    return log_error(reading.needed) + PATH_COST * reading.needed.paths * unknowns / 5


def is_promising(other: Reading, reading: Reading) -> bool:
    """Whether one path predicts `other` better. It is quick, and spares most remedies the test."""
    gain = log_error(reading.strongest) - log_error(other.strongest)
    ratio = gain.sum() * other.split.num_values
    if not has_path(other) or ratio < FAINT_LOG_RATIO or gain.quantile(0.5) <= 0:
        return False
    return bool(ratio > WEAK_LOG_RATIO or reading.needed.paths.mean() > MANY_PATHS)


def is_better(other: Reading, reading: Reading) -> bool:
    """Whether `other` predicts better than `reading`, or as well with fewer paths: clearly, and in most trials."""
    saved = cost(reading) - cost(other)
    beyond_chance = saved.sum() * other.split.num_values > STRONG_LOG_RATIO
    # A channel that no few paths fit favours either reading by luck, which only several trials rule out.
    least = -math.log(LEFT_SHARE) * max(1, 4 / len(saved))
    return bool(beyond_chance and saved.mean() > least and saved.quantile(0.5) > least / 2)
