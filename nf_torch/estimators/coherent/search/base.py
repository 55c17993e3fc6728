"""What the coherent estimator asks of a search, whatever the array."""

from collections.abc import Callable

from torch import Tensor

from nf_torch.estimators.coherent.search.combining import Combining
from nf_torch.estimators.pursuit import Detection
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.system import System

# A path may come this near, as a share of the least distance searched.
NEAREST_SHARE = 2 / 3

Refit = Callable[[Observation, Support, int | None], Fit]
"""Fits a support by Gauss-Newton. The last argument is the most steps, or None to run until convergence."""


def most_inverse_distance(system: System) -> float:
    """The largest ρ that a path may have, in 1/m."""
    return system.inverse_range[1] / NEAREST_SHARE


class Search:
    """The matched filter: argmax |aᴴ z|² / ‖a‖² over all atoms a, out to the far field.

    It is built for one batch, and serves any of that batch's trials. It keeps no gradients.
    """

    combining: Combining
    has_lobes = False
    """Whether the array itself has gaps, as spaced subarrays do."""
    margin = 0.0
    """What the detection threshold must add, in noise variances, for places beyond one per measurement."""

    def find(self, observation: Observation, residual: Tensor, count: int = 1) -> Detection:
        """`count` candidates [trials, count] for the strongest path in `residual`, the likeliest first."""
        raise NotImplementedError

    def restarts(self, observation: Observation, fit: Fit, refit: Refit) -> tuple[Tensor, Support]:
        """The trials in which other grating lobes suit the paths of `fit` better, and their new supports."""
        raise NotImplementedError

    def sees_direction(self, observation: Observation, noise: Tensor) -> Tensor:
        """[trials]: whether the pilots' power, summed over subcarriers, peaks at some angle more than `noise` would."""
        raise NotImplementedError
