"""The diffuse stage behind any estimator."""

from dataclasses import replace

from torch import nn

from nf_torch.errors import InputError
from nf_torch.estimators.coherent.module import CoherentDLOMP
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import on_all_subcarriers
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import holds_channel, noise_behind
from nf_torch.tensors import energy, safe_divisor, where_true
from nf_torch.unfolding.base import SecondStage
from nf_torch.unfolding.diffuse import DiffuseStage
from nf_torch.unfolding.unrolled import Unrolled


class WithDiffuse(SecondStage):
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
        super().__init__(estimator)
        self.stage: Unrolled = (
            DiffuseStage(self.system, learned=False).requires_grad_(False)
            if gains_from is None
            else gains_from.diffuse_stage
        )

    def improve(self, observation: Observation, first: Estimate) -> Estimate:
        residual = observation.signal - observation.masked(observation.operator.measure(first.h))
        if first.gain is not None and first.diffuse_share is None:
            first = replace(first, diffuse_share=observation.scale.new_zeros(len(first.h)))
        if len(trials := where_true(holds_channel(observation, residual))) == 0:
            return first
        entries = observation.entries(trials)
        part, old, residual = observation[trials], first[entries], residual[entries]
        solved = self.stage.rest(part, residual)
        rest = on_all_subcarriers(part, solved.h)[0]
        changes = {"h": old.h + rest}
        size = energy(changes["h"], 2)
        if old.noise_variance is not None:
            changes["noise_variance"] = noise_behind(part, residual).double()
        if old.diffuse_share is not None:
            changes["diffuse_share"] = (energy(rest, 2) / safe_divisor(size)).clamp_max(1)
        return first.put(entries, replace(old, **changes))
