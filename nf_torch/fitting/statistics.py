"""Test statistics for sums of noise powers, by the approximation of Wilson and Hilferty.

The cube root of the mean of K unit-variance complex noise powers is nearly normal, with the mean 1 - 1 / (9 K) and
the standard deviation 1 / (3 √K). A score counts those deviations.
"""

from typing import overload

from torch import Tensor


@overload
def noise_peak(terms: float, score: float) -> float: ...
@overload
def noise_peak(terms: Tensor, score: float | Tensor) -> Tensor: ...
@overload
def noise_peak(terms: float, score: Tensor) -> Tensor: ...
def noise_peak(terms: float | Tensor, score: float | Tensor) -> float | Tensor:
    """The sum of `terms` noise powers that has this `score`."""
    return terms * (1 - 1 / (9 * terms) + score / (3 * terms**0.5)) ** 3


def normal_score(mean: Tensor, terms: float | Tensor) -> Tensor:
    """The score of the `mean` of `terms` noise powers."""
    return (mean.clamp_min(0) ** (1 / 3) - 1 + 1 / (9 * terms)) * 3 * terms**0.5
