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
from nf_torch.unfolding.denoisers.doppler_gains import (
    Tuning,
    conditions_of,
    doppler_frame,
    doppler_gains,
    doppler_prior,
)
from nf_torch.unfolding.denoisers.gain_network import GainNetwork
from nf_torch.unfolding.denoisers.taps import BEAM_OVERSAMPLING, TapProblem
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoised
from nf_torch.unfolding.learned import Correction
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
    the iteration itself runs on the delay taps that hold more than noise, each with its own τ and divergence. Over
    snapshots, B also splits each beam into Doppler shifts, and γ is read off all snapshots.

    Args:
        learned: Correct the gains with a recurrent convolutional network along the beams, which starts at zero.
        num_layers: The layers for which that network has outputs of their own. Deeper ones use the last.
        width: Its channels.
    """

    joins_snapshots = skips_subcarriers = True

    def __init__(self, system: System, learned: bool = False, num_layers: int = 4, width: int = 24) -> None:
        super().__init__(system)
        sizes = check_count("num_layers", num_layers, limit=1000), check_count("width", width, limit=1024)
        self.network = GainNetwork(*sizes) if check_flag("learned", learned) else None
        self.tuning: Correction | None = None  # The diffuse stage's network for the rule over snapshots.

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        level = error_level(noisy, variance).detach().flatten()
        observation = Observation.of(
            self.system.one_snapshot, Pilots(noisy, FullArray(self.system.one_snapshot), level)
        )
        taps = self.domain(Problem.of(observation, observation.signal))
        clean = taps.signal
        if len(clean):
            clean = self.in_layer(clean, taps.noise, Denoise(self, taps)).clean
        return as_listed(self.system, scaled(taps.restored(clean), observation.scale))

    def domain(self, problem: Problem) -> TapProblem:
        return TapProblem.split(problem)

    def in_layer(self, noisy: Tensor, variance: Tensor, layer: Denoise) -> Denoised:
        problem, variance = layer.problem, variance.mean(1, keepdim=True)
        assert isinstance(problem, TapProblem)
        if noisy.shape[1] > 1:
            return self._over_snapshots(problem, noisy, variance, layer)
        beams = problem.system.array.beams(BEAM_OVERSAMPLING)
        spectrum = beams.analyse((noisy * problem.chirps)[:, 0])
        snr = power(spectrum) / variance

        near, across = _beside(problem, snr)
        above = (_smoothed(snr.lerp(across, 0.5).lerp(near, NEIGHBOUR_SHARE)) - THRESHOLD) / SOFTNESS
        ratio = SOFTNESS * F.softplus(above)
        # The gain g depends on the cell's own noise, which adds g (1 - g) times this to the divergence.
        divergence_correction = OWN_SHARE * snr * above.sigmoid() / ratio
        logit, memory = ratio.log(), None
        if self.network is not None:
            change, more, memory = self._learned(problem, (snr, near, across), logit, variance, layer)
            logit, divergence_correction = logit + change, divergence_correction + more

        gain = logit.sigmoid()
        clean = beams.synthesize(spectrum * gain)[:, None] * problem.chirps.conj()
        divergence = (gain + gain * (1 - gain) * divergence_correction).mean((1, 2), keepdim=True).clamp_min(0)
        return Denoised(clean, divergence, variance * gain.mean((1, 2), keepdim=True), memory)

    def _over_snapshots(self, problem: TapProblem, noisy: Tensor, variance: Tensor, layer: Denoise) -> Denoised:
        observation, taps, beams = problem.observation, problem.taps, problem.system.array.beams(BEAM_OVERSAMPLING)
        forward, backward = doppler_frame(observation)
        spectrum = beams.analyse(forward @ (noisy * problem.chirps))
        snr = power(spectrum) / variance[..., None]

        conditions = F.pad(conditions_of(observation), (0, 1), value=2 / (1 + layer.remaining) - 1)
        tuning = Tuning.of(self.tuning, snr, conditions[taps.trial])
        prior, memory = doppler_prior(snr, taps.neighbours, taps.trial, len(observation), tuning), None
        if self.network is not None:  # It corrects each beam's power, and leaves its shape over the Doppler shifts.
            by_beam, logit = snr.mean(1), (prior.mean(1) + 1e-12).log()
            change, _, memory = self._learned(problem, (by_beam, *_beside(problem, by_beam)), logit, variance, layer)
            prior = prior * change.clamp_max(20).exp()[:, None]

        gain, divergence, damping = doppler_gains(snr, prior, tuning)
        clean = (backward @ beams.synthesize(spectrum * gain)) * problem.chirps.conj()
        return Denoised(clean, divergence, variance * gain.mean((1, 2, 3))[:, None, None], memory, damping)

    def _learned(
        self, problem: TapProblem, snrs: tuple[Tensor, Tensor, Tensor], logit: Tensor, variance: Tensor, layer: Denoise
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The network's change to the `logit` of each gain and to its divergence correction, and its memory.

        `snrs` are those of the cells themselves, and of their neighbours as `_beside` gives them.
        """
        assert self.network is not None
        own, near, across = (each.log1p() for each in snrs)
        features = [own, logit / 2, near, across, problem.taps.mean(own)]
        unexplained = variance if layer.unexplained is None else layer.unexplained
        over_noise = variance * problem.trace / problem.live_measurements / problem.noise
        ratios = torch.cat([over_noise, 1 + unexplained / variance], 2)[:, 0]
        conditions = torch.cat([ratios.log().clamp_max(12) / 3, problem.coverage], 1)
        outputs, memory = self.network([each / 2 for each in features], conditions, layer.memory, layer.depth)
        return outputs[0] + outputs[1] * own.clamp_max(4), outputs[2], memory


def _beside(problem: TapProblem, snr: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `snr` [taps, rows, beams] over the two neighbouring taps, and over the two neighbouring rows."""
    padded = F.pad(snr, (0, 0, 0, 0, 0, 1), value=1.0)  # A tap that is not active holds noise.
    before, after = (padded.index_select(0, each) for each in problem.taps.neighbours.T)
    return before.lerp(after, 0.5), snr if snr.shape[1] == 1 else (snr.roll(1, 1) + snr.roll(-1, 1)) / 2
