"""The unfolded DL-OMP's learned treatment of the gains.

A path's gains across the subcarriers split into the *tone* of its strongest delay and a *rest*. For
a physical path the rest is only noise and what leaked in from other paths. Two small networks decide
from scale-free features how much of each to keep, so channels without that structure lose nothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nf_torch.estimators.dlomp.layers import TrackedSupport
from nf_torch.fitting.delays import chance_purity
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import RIDGE, energy, power, safe_divisor, solve_gram
from nf_torch.unfolding.learned import Correction, log_feature

# Enough to read a delay to -50 dB with a parabola.
DELAY_OVERSAMPLING = 8
# The energy, in noise variances, of the highest peak that noise alone gives over all places.
NOISE_PEAK = 8
# The noise inflation of a gain above which its split into tone and rest is meaningless, and it is not shrunk.
MOST_INFLATION = 20


def _soft_weight(excess: Tensor) -> Tensor:
    """About 1 - excess, but fading out smoothly: a weight cut off at 0 would never be learned back."""
    excess = excess.clamp(-0.1, 5)
    return torch.exp(-excess - excess**2 / 2)


@dataclass(frozen=True)
class Split:
    """Gains in two parts, each [trials, paths, subcarriers].

    Attributes:
        tone_noise, rest_noise: [trials, paths], the energy that noise alone gives each part, over its own.
        purity: [trials, paths], the tone's share of the energy.
        coupling: [trials, paths, paths], the atoms' Gram matrix, each row times its gain's noise inflation.
        features: Each [trials, paths].
    """

    tone: Tensor
    rest: Tensor
    tone_noise: Tensor
    rest_noise: Tensor
    purity: Tensor
    coupling: Tensor
    features: list[Tensor]

    @classmethod
    def of(cls, observation: Observation, fit: Fit) -> "Split":
        subcarriers, measurements = observation.live_subcarriers[:, None], observation.num_measurements
        grid = observation.delay_grid(DELAY_OVERSAMPLING)
        signature = grid.tone(grid.strongest(fit.gain))
        if fit.weights is not None:
            signature = signature * (fit.weights * (observation.num_subcarriers / subcarriers).sqrt())[:, None]
        amplitude = (signature.conj() * fit.gain).sum(-1)
        tone = amplitude[..., None] * signature
        rest = fit.gain - tone

        # Paths that look alike have gains noisier than the residual alone would say.
        atoms = fit.central_atoms
        gram = atoms.conj() @ atoms.mT / measurements
        identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
        inflation = solve_gram(gram[:, None], identity[None, None])[:, 0].diagonal(dim1=1, dim2=2).real
        noise = fit.residual_level(observation)[:, None] / measurements * inflation
        tone_energy, rest_energy = power(amplitude) + 1e-3 * noise, energy(rest) + 1e-3 * noise
        tone_noise, rest_noise = noise / tone_energy, (subcarriers - 1) * noise / rest_energy

        assert isinstance(fit.support, TrackedSupport)
        total = tone_energy + rest_energy
        features = [
            2 * log_feature(NOISE_PEAK * tone_noise),
            2 * log_feature(rest_noise) * (subcarriers > 1),
            2 * tone_energy / total - 1,
            2 * log_feature(inflation),
            log_feature(total / (subcarriers * observation.mean_power[:, None])),
            log_feature(fit.support.peak_power[..., -1] / safe_divisor(total) / measurements),
            subcarriers.log().clamp_max(6) / 2 - 1,
        ]
        coupling = inflation[..., None] * (gram + RIDGE[noise.dtype] * identity)
        return cls(tone, rest, tone_noise, rest_noise, tone_energy / total, coupling, features)

    def removed(self, part: Tensor, weight: Tensor) -> Tensor:
        """What to take from `part` so that each path keeps its `weight` [trials, paths] of it.

        It is solved as a ridge. Paths that look alike have large gains that cancel, and shrinking them
        by different factors would undo that. Near copies of one path are left as they were fitted.
        """
        weight = torch.where(self.coupling.diagonal(dim1=1, dim2=2).real < MOST_INFLATION, weight, 1)
        lost = torch.diag_embed(1 - weight).to(part)
        return torch.linalg.solve_ex(weight[..., None] * self.coupling + lost, lost).result @ part


class GainShrinkage(nn.Module):
    """Untrained, it changes nothing. The networks are apart because the first one's gradients are far noisier."""

    def __init__(self) -> None:
        super().__init__()
        self.leak = Correction(inputs=7, outputs=1, width=16)
        self.thresholds = Correction(inputs=7, outputs=3)

    def residual(self, observation: Observation, fit: Fit) -> Tensor:
        """The residual to search next, plus the part of the fitted gains that leaked in from paths not yet found."""
        split = Split.of(observation, fit)
        # Without a clear delay the rest is the path's own, and giving it back would find the same path again.
        clear = (5 * (split.purity - chance_purity(observation.live_subcarriers[:, None]))).clamp(0, 1)
        # A leak helps only once the pairing is learned. Until then it is clamped to 0, but keeps its gradient.
        wanted = 2 * self.leak(split.features)
        leak = torch.where(wanted < 0, wanted - wanted.detach(), wanted.tanh()) * clear[..., None]
        return observation.band.subtract(fit.residual, -leak * split.rest, fit.atoms)

    def forward(self, observation: Observation, fit: Fit, weight: Tensor) -> Tensor:
        """The final gains [trials, paths, subcarriers], given the layers' `weight` [trials, paths] on each path."""
        split = Split.of(observation, fit)
        gentle, steep, on_rest = self.thresholds(split.features).unbind(-1)
        tone_weight = _soft_weight(
            gentle * split.tone_noise + steep * (NOISE_PEAK * split.tone_noise).clamp_max(3) ** 2
        )
        rest_weight = _soft_weight(on_rest * split.rest_noise)
        return (
            fit.gain - split.removed(split.tone, weight * tone_weight) - split.removed(split.rest, weight * rest_weight)
        )
