"""Wiener gains on the beams of each delay tap, under a spectrum that is read off the input itself."""

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.errors import check_count, check_flag
from nf_torch.fitting.observation import Observation
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import power, safe_divisor, scaled, take_last
from nf_torch.unfolding.denoisers.angle_delay import as_listed
from nf_torch.unfolding.denoisers.gain_network import GainNetwork
from nf_torch.unfolding.denoisers.taps import BEAM_OVERSAMPLING, TapProblem
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoised
from nf_torch.unfolding.problem import Problem

# The local SNR below which a cell gets next to no gain, and the width of that knee.
THRESHOLD = 1.2
SOFTNESS = 0.15
# The shares of the local SNR that come from the neighbouring taps, and from the cell itself.
NEIGHBOUR_SHARE = 0.4
OWN_SHARE = 0.3


def _smoothed(values: Tensor) -> Tensor:
    """A bell-shaped mean over 11 neighbours along the last axis, which wraps around."""
    length = values.shape[-1]
    total = take_last(values, torch.arange(-5, length + 5, device=values.device) % length)
    for shift in (1, 2, 3, 4):
        total = total[..., shift:] + total[..., :-shift]
    return total / 16


def error_level(noisy: Tensor, variance: Tensor) -> Tensor:
    """[trials, 1, 1]: the mean `variance`, but no less than the rounding of `noisy`, and never zero."""
    rounding = torch.finfo(noisy.dtype).eps ** 2 * power(noisy.detach()).mean((1, 2), keepdim=True)
    return safe_divisor(torch.maximum(variance.expand_as(noisy.real).mean((1, 2), keepdim=True), rounding))


class BeamGains(ArrayDenoiser):
    r"""The denoiser of the diffuse stage: a Wiener gain on each beam B of each delay tap q.

    .. math::

        x = B^+ \left( \frac{\gamma}{\gamma + \tau} \, B q \right)

    τ is the variance of the input's error, and γ the local mean of the beams' power above 1.2 τ. Within `Unrolled`,
    the iteration itself runs on the delay taps that hold more than noise, each with its own τ and divergence.

    Args:
        learned: Correct the gains with a recurrent convolutional network along the beams, which starts at zero.
        num_layers: The layers for which that network has outputs of their own. Deeper ones use the last.
        width: Its channels.
    """

    def __init__(self, system: System, learned: bool = False, num_layers: int = 4, width: int = 24) -> None:
        super().__init__(system)
        sizes = check_count("num_layers", num_layers, limit=1000), check_count("width", width, limit=1024)
        self.network = GainNetwork(*sizes) if check_flag("learned", learned) else None

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        level = error_level(noisy, variance).detach().flatten()
        observation = Observation.of(self.system, Pilots(noisy, FullArray(self.system.one_snapshot), level))
        taps = self.domain(Problem.of(observation, observation.y))
        clean = taps.signal
        if len(clean):
            clean = self.in_layer(clean, taps.noise, Denoise(self, taps, self.system, 0, None)).clean
        return as_listed(self.system, scaled(taps.restored(clean), observation.scale))

    def domain(self, problem: Problem) -> TapProblem:
        return TapProblem.split(problem)

    def in_layer(self, noisy: Tensor, variance: Tensor, layer: Denoise) -> Denoised:
        problem = layer.problem
        assert isinstance(problem, TapProblem)
        beams = problem.system.array.beams(BEAM_OVERSAMPLING)
        spectrum = beams.analyse(noisy[:, 0] * problem.chirps)
        snr = power(spectrum) / variance
        beside = F.pad(snr, (0, 0, 0, 0, 0, 1), value=1.0)
        before, after = (beside.index_select(0, each) for each in problem.taps.neighbours.T)
        near = before.lerp(after, 0.5)
        across = snr if snr.shape[1] == 1 else (snr.roll(1, 1) + snr.roll(-1, 1)) / 2
        above = (_smoothed(snr.lerp(across, 0.5).lerp(near, NEIGHBOUR_SHARE)) - THRESHOLD) / SOFTNESS
        ratio = SOFTNESS * F.softplus(above)
        # The gain g depends on the cell's own noise, which adds g (1 - g) times this to the divergence.
        divergence_correction = OWN_SHARE * snr * above.sigmoid() / ratio
        logit, memory = ratio.log(), None
        if self.network is not None:
            own = snr.log1p()
            features = [own, logit / 2, near.log1p(), own if across is snr else across.log1p(), problem.taps.mean(own)]
            unexplained = variance if layer.unexplained is None else layer.unexplained
            over_noise = variance * problem.row_energy.mean(2, keepdim=True) / problem.noise
            ratios = torch.cat([over_noise, 1 + unexplained / variance], 2)[:, 0]
            conditions = torch.cat([ratios.log().clamp_max(12) / 3, problem.coverage], 1)
            outputs, memory = self.network([each / 2 for each in features], conditions, layer.memory, layer.depth)
            logit = logit + outputs[0] + outputs[1] * own.clamp_max(4)
            divergence_correction = divergence_correction + outputs[2]
        gain = logit.sigmoid()

        clean = beams.synthesize(spectrum * gain) * problem.chirps.conj()
        divergence = (gain + gain * (1 - gain) * divergence_correction).mean((1, 2), keepdim=True).clamp_min(0)
        return Denoised(clean[:, None], divergence, variance * gain.mean((1, 2), keepdim=True), memory)
