"""Test statistics for sums of noise powers, by the approximation of Wilson and Hilferty.

The cube root of the mean of K unit-variance complex noise powers is nearly normal, with the mean 1 - 1 / (9 K) and
the standard deviation 1 / (3 √K). A score counts those deviations.
"""

import math
from typing import TypeVar

from torch import Tensor

Score = TypeVar("Score", float, Tensor)


def noise_peak(terms: float, score: Score) -> Score:
    """The sum of `terms` noise powers that has this `score`."""
    return terms * (1 - 1 / (9 * terms) + score / (3 * math.sqrt(terms))) ** 3


def normal_score(mean: Tensor, terms: float) -> Tensor:
    """The score of the `mean` of `terms` noise powers."""
    return (mean.clamp_min(0) ** (1 / 3) - 1 + 1 / (9 * terms)) * 3 * math.sqrt(terms)
