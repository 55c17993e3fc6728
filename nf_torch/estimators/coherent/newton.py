"""The coherent estimator's unrolled Gauss-Newton layers."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from nf_torch.estimators.coherent.search.base import most_inverse_distance
from nf_torch.fitting.fit import Fit, fit_gains
from nf_torch.fitting.gauss_newton import descend
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.unfolding.learned import scalar

# How often the layers may be run through. A trial leaves as soon as it has converged.
PASSES = 4
# The test for convergence counts the share DIFFUSE_SLACK / P of the unexplained energy as noise.
DIFFUSE_SLACK = 8
# The `reuse` of `descend`. So small a step turns the phases by about 0.1 rad, which hardly changes the matrix.
REUSE = 0.01


class NewtonLayer(nn.Module):
    """One damped Gauss-Newton step on all paths' (u, 1/r, τ): the dictionary update of the exact model.

    θ ← θ + step (C + damping λ diag C)⁻¹ Re Dᴴz; see `descend`.

    Attributes:
        step: The step's length. Classically 1.
        damping: A factor on the damping. Classically 1.
        shrink_threshold: The energy, in noise variances, below which a path is dropped. A
            stronger one is shrunk. The layers' factors on the gain are averaged; see `shrunk`. Classically 0.
    """

    def __init__(self) -> None:
        super().__init__()
        self.step, self.damping, self.shrink_threshold = scalar(1), scalar(1), scalar(0)


class Newton:
    """Runs the `layers` in turn until a trial has converged, or for `steps` at most.

    An `inexact` run stops early, as more paths will follow.
    """

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        self.schedule: list[Any] = [(layer.step, layer.damping) for layer in layers] * PASSES

    def descend(
        self, observation: Observation, fit: Fit, steps: int | None = None, inexact: bool = False, snapshots: int = 1
    ) -> Fit:
        """From `fit` to the nearest minimum of the residual. Each run of `snapshots` trials shares its places."""
        # A diffuse component disturbs a path by about its energy over P, and finer steps would only follow it.
        slack = 1.0 if inexact else min(DIFFUSE_SLACK / observation.num_measurements, 1)
        bounds = (0.0, most_inverse_distance(observation.system))
        return descend(observation, fit, self.schedule[:steps], bounds, slack, REUSE, snapshots)

    def refit(
        self,
        observation: Observation,
        support: Support,
        steps: int | None = None,
        inexact: bool = False,
        snapshots: int = 1,
    ) -> Fit:
        """The same from a support."""
        return self.descend(observation, fit_gains(observation, support), steps, inexact, snapshots)
