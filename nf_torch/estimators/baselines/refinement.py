"""Off-grid refinement of any estimate that has paths."""

from itertools import repeat

from torch import nn

from nf_torch.errors import UnsupportedInput, check_count
from nf_torch.estimators.pursuit import estimate_of
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit, fit_gains, noise_ridge
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.gauss_newton import descend
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.unfolding.base import SecondStage


def off_grid(observation: Observation, support: Support, iterations: int, estimator: nn.Module) -> Fit:
    """The fit after up to `iterations` Gauss-Newton steps from the `support` that `estimator` found."""
    fit = fit_gains(observation, support, noise_ridge(observation, fit_gains(observation, support)))
    schedule, bounds = repeat((1.0, 1.0), iterations), _inverse_range(observation.system, estimator)
    return descend(observation, fit, schedule, bounds, plane_waves=getattr(estimator, "plane_waves", False))


def _inverse_range(system: System, estimator: nn.Module) -> tuple[float, float]:
    """The bounds of ρ, in 1/m. They reach the far field if the estimator's rings do."""
    return (0.0, system.inverse_range[1]) if getattr(estimator, "far_ring", False) else system.inverse_range


class Refined(SecondStage):
    r"""Runs a greedy `estimator`, then moves its paths' direction and 1/r off the grid by Gauss-Newton.

    On each subcarrier m, B holds the paths' steering vectors as columns. The gains are projected out, which leaves

    .. math::

        \min \sum_m \|y_m - A_m A_m^+ y_m\|^2, \qquad A_m = \Phi B_m

    If the estimator has `plane_waves = True`, as far-field and hybrid-field OMP do, its paths at an infinite distance
    stay plane waves, and only their direction moves.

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
        inverse_distance = (1 / first.distance.masked_fill(~used, 1)).clamp(
            *_inverse_range(self.system, self.estimator)
        )
        if getattr(self.estimator, "plane_waves", False):
            inverse_distance = inverse_distance.masked_fill(first.distance.isinf(), 0)
        support = Support(direction.nan_to_num(), inverse_distance, FreeGains(), active=None if used.all() else used)
        return estimate_of(observation, off_grid(observation, support, self.iterations, self.estimator))
