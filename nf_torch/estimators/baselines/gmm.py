"""The baseline of the literature on learned estimators: a Gaussian mixture (Koller, Fesl, Turan and Utschick, 2022)."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel
from nf_torch.errors import InputError, UnsupportedInput, check_count
from nf_torch.estimators.baselines.mixture_fit import best_mixture, unit_channels
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.physics.architectures import RandomSelection
from nf_torch.physics.pilots import Pilots, check_signal
from nf_torch.physics.system import System
from nf_torch.tensors import energy, scaled, without_autocast
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.denoisers.angle_delay import in_order
from nf_torch.unfolding.site.mixture import Mixture
from nf_torch.unfolding.site.rows import by_front_end
from nf_torch.unfolding.snapshots import on_whole_grid

MOST_ANTENNAS = 2048
# The channels that choose the size, which are observed on half of the antennas at this SNR in dB.
VALIDATION_TRIALS, VALIDATION_SNR_DB = 64, 10


def unscreened(pilots: Pilots) -> Observation:
    """The observation of `pilots` that are known to be sound."""
    return Observation.of(pilots.front_end.system, pilots.whitened())


class GMM(Estimator):
    r"""The conditional mean if channels come from a mixture of zero-mean Gaussians, which `fit` learns by EM.

    .. math::

        \hat{h} = \sum_k p(k \mid y) \, C_k \Phi^H (\Phi C_k \Phi^H + \sigma^2)^{-1} y

    Each covariance is a Kronecker product over snapshots, subcarriers and antennas, and only the last factor differs
    between the components. Each trial's power is read from its own pilots.

    Args:
        num_components: Or "auto", to choose among 1, 4, 16, 64 and 256 on channels that are held out.
        num_channels: How many channels `fit` draws from a scenario, and the most that a run takes from a file.
    """

    def __init__(
        self, system: System, num_components: int | Literal["auto"] = "auto", num_channels: int = 2048
    ) -> None:
        super().__init__(system)
        self.num_components = None if num_components == "auto" else check_count("num_components", num_components)
        self.num_channels = check_count("estimator.num_channels", num_channels, 4)
        self.mixture: Mixture | None = None

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if (weights := state_dict.get(f"{prefix}mixture.log_weights")) is not None:
            self.mixture = Mixture.of(self.system, len(weights))
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @torch.no_grad()
    @without_autocast
    def fit(self, channels: ChannelModel | Tensor | Iterable[Tensor], seed: int = 0) -> Self:
        """Learn from a scenario's training stream, or from channels shaped as `h`, whole or in parts."""
        system = self.system
        if system.num_antennas > MOST_ANTENNAS:
            raise UnsupportedInput(f"GMM learns covariances of at most {MOST_ANTENNAS} antennas; use fewer.")
        if isinstance(channels, ChannelModel):
            channels = channels.draw(system, self.num_channels, seed, stream="training").h
        h = torch.cat([channels] if isinstance(channels, Tensor) else list(channels)).to("cpu", torch.complex64)
        check_signal("channels", h, system.num_subcarriers, system.num_antennas, "antennas", system.snapshot_axis)
        if not h.isfinite().all():
            raise InputError("The channels to learn from hold NaN or infinity; remove those trials.")
        h = h[h.flatten(1).ne(0).any(1)]
        if len(h) < 4:
            raise UnsupportedInput("GMM has fewer than 4 channels to learn from that are not all zero; give more.")
        held = min(VALIDATION_TRIALS, len(h) // 5 + 1)
        front_end = RandomSelection(system, system.num_antennas // 2, per_trial=False, in_time=False)
        observation = unscreened(front_end.observe(h[:held], VALIDATION_SNR_DB, seed, stream="validation"))
        h = in_order(system, h).view(len(h), -1, *h.shape[-2:])
        truth = scaled(h[:held], 1 / observation.scale)

        def score(mixture: Mixture) -> float:
            return 10 * float(
                (energy(observation.split(mixture(observation)[0]) - truth, 3) / energy(truth, 3)).mean().log10()
            )

        self.mixture = best_mixture(system, unit_channels(h[held:]), score, size=self.num_components)[0]
        return self

    def estimate(self, observation: Observation) -> Estimate:
        if self.mixture is None:
            raise InputError("GMM has no mixture yet; call fit(scenario) or fit(channels) first.")
        return Estimate(on_whole_grid(observation, by_front_end(observation, self.mixture)[0]))
