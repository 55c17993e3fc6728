"""Off-grid refinement of any estimate that has paths."""

from itertools import repeat

from torch import nn

from nf_torch.errors import UnsupportedInput, check_count
from nf_torch.estimators.pursuit import estimate_of
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import fit_gains, noise_ridge
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.gauss_newton import descend
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.unfolding.base import SecondStage


class Refined(SecondStage):
    r"""Runs a greedy `estimator`, then moves its paths' direction and 1/r off the grid by Gauss-Newton.

    On each subcarrier m, B holds the paths' steering vectors as columns. The gains are projected out, which leaves

    .. math::

        \min \sum_m \|y_m - A_m A_m^+ y_m\|^2, \qquad A_m = \Phi B_m

    Args:
        iterations: The most Gauss-Newton steps. A trial stops earlier once it has converged.
    """

    def __init__(self, estimator: nn.Module, iterations: int = 10) -> None:
        super().__init__(estimator)
        self.iterations = check_count("iterations", iterations)

    def refine(self, pilots: Pilots, start: Estimate) -> Estimate:
        """Refine an estimate that is already at hand."""
        return self.after(pilots, start)

    def improve(self, observation: Observation, first: Estimate) -> Estimate:
        observation, direction = observation.flat, first.own_direction(self.system)
        if direction is None or first.distance is None:
            raise UnsupportedInput(f"{type(self.estimator).__name__} finds no paths to refine; use a greedy estimator.")
        used = ~direction[..., 0].isnan()
        inverse_distance = (1 / first.distance.masked_fill(~used, 1)).clamp(*self.system.inverse_range)
        support = Support(direction.nan_to_num(), inverse_distance, FreeGains(), active=None if used.all() else used)
        fit = fit_gains(observation, support, noise_ridge(observation, fit_gains(observation, support)))
        fit = descend(observation, fit, repeat((1.0, 1.0), self.iterations), self.system.inverse_range)
        return estimate_of(observation, fit)
