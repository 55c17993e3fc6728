"""The diffuse stage behind any estimator."""

from dataclasses import replace

from torch import nn

from nf_torch.errors import InputError
from nf_torch.estimators.coherent.module import CoherentDLOMP
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import holds_channel, structure_score
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.stage import Needs
from nf_torch.tensors import safe_divisor, scaled, where_true
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.diffuse import DiffuseStage
from nf_torch.unfolding.unrolled import Unrolled


class WithDiffuse(Estimator):
    """Runs an `estimator`, then adds a Wiener estimate of what it left in the pilots: h ← h + d(y - Φ h).

    `LeastSquares` and `LMMSE` leave only noise in the pilots, so they gain next to nothing.

    Args:
        gains_from: The coherent estimator whose stage to use, such as the shipped one. Default: classical gains.
    """

    def __init__(self, estimator: nn.Module, gains_from: CoherentDLOMP | None = None) -> None:
        if not hasattr(estimator, "system") or not isinstance(gains_from, CoherentDLOMP | None):
            raise InputError(
                "WithDiffuse takes an estimator with a system attribute, and a CoherentDLOMP as gains_from."
            )
        super().__init__(estimator.system)  # type: ignore[arg-type]
        self.estimator = estimator
        self.needs = Needs()
        if isinstance(estimator, Estimator):
            self.needs, self.screening = estimator.needs, estimator.screening
        self.stage: Unrolled = (
            DiffuseStage(self.system, learned=False).requires_grad_(False)
            if gains_from is None
            else gains_from.diffuse_stage
        )

    def estimate(self, pilots: Pilots) -> Estimate:
        return with_rest(self.stage, pilots, self.estimator(pilots))


def with_rest(stage: Unrolled, pilots: Pilots, first: Estimate) -> Estimate:
    """`first`, with the rest added in the trials whose residual holds more than noise."""
    system = pilots.front_end.system
    observation, first = Observation.of(system, pilots.whitened()), first.on_antennas(system.line_order)
    residual = observation.y - observation.operator.measure(scaled(first.h, 1 / safe_divisor(observation.scale)))
    if first.gain is not None and first.diffuse_share is None:
        first = replace(first, diffuse_share=observation.scale.new_zeros(len(observation)))
    trials = where_true(holds_channel(observation, residual, structure_score(observation, residual)))
    return (first.put(trials, stage.behind(observation[trials], first[trials])) if len(trials) else first).as_listed(
        system
    )
