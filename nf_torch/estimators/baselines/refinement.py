"""Off-grid refinement of any estimate that has paths."""

from itertools import repeat

from torch import nn

from nf_torch.errors import UnsupportedInput, check_count
from nf_torch.estimators.pursuit import to_estimate
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.fitting.fit import fit_gains, noise_ridge
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.gauss_newton import descend
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.stage import Needs
from nf_torch.tensors import where_true, without_autocast
from nf_torch.unfolding.base import Estimator


class Refined(Estimator):
    r"""Runs a greedy `estimator`, then moves its paths' direction and 1/r off the grid by Gauss-Newton.

    On each subcarrier m, B holds the paths' steering vectors as columns. The gains are projected out, which leaves

    .. math::

        \min \sum_m \|y_m - A_m A_m^+ y_m\|^2, \qquad A_m = \Phi B_m

    Args:
        iterations: The most Gauss-Newton steps. A trial stops earlier once it has converged.
    """

    def __init__(self, estimator: nn.Module, iterations: int = 10) -> None:
        super().__init__(estimator.system)  # type: ignore[arg-type]
        self.estimator = estimator
        self.needs = Needs()
        if isinstance(estimator, Estimator):
            self.needs, self.screening = estimator.needs, estimator.screening
        self.iterations = check_count("iterations", iterations)

    def estimate(self, pilots: Pilots) -> Estimate:
        return self.refine(pilots, self.estimator(pilots))

    @without_autocast
    def refine(self, pilots: Pilots, start: Estimate) -> Estimate:
        """Refine an estimate that is already at hand."""
        direction = start.own_direction(self.system)
        if direction is None or start.distance is None:
            raise UnsupportedInput(f"{type(self.estimator).__name__} finds no paths to refine; use a greedy estimator.")
        whole = Observation.of(self.system, pilots.whitened())
        counts = (~direction[..., 0].isnan()).sum(1)
        groups = [where_true(counts == count) for count in counts.unique()]
        estimates = []
        for trials in groups:
            observation, count = whole[trials], int(counts[trials[0]])
            inverse_distance = (1 / start.distance[trials, :count]).clamp(*self.system.inverse_range)
            support = Support(direction[trials, :count], inverse_distance, FreeGains())
            fit = fit_gains(observation, support, noise_ridge(observation, fit_gains(observation, support)))
            fit = descend(observation, fit, repeat((1.0, 1.0), self.iterations), self.system.inverse_range)
            estimates.append(to_estimate(observation, fit))
        return join(estimates, groups).as_listed(self.system)
