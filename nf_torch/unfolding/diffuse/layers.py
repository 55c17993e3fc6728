"""One iteration of orthogonal approximate message passing (Ma and Ping, 2017) on each delay tap."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nf_torch.physics.beams import Beams
from nf_torch.physics.operators import Operator
from nf_torch.tensors import power
from nf_torch.unfolding.diffuse.network import GainNetwork
from nf_torch.unfolding.diffuse.taps import Taps
from nf_torch.unfolding.learned import scalar

# Cells whose local power is below this many noise variances get next to no gain.
THRESHOLD = 1.2
SOFTNESS = 0.15
# This share of the local power comes from the neighbouring taps.
NEIGHBOUR_SHARE = 0.4
# About a cell's own share of that mean.
OWN_SHARE = 0.3
STEP = 0.9
# Beyond this, dividing by 1 - α would blow up what the denoiser got wrong.
MOST_DIVERGENCE = 0.9


@dataclass(frozen=True)
class Problem:
    """What all layers work on.

    Attributes:
        operator: Φ, with orthogonal rows.
        row_energy: [active, measurements], ‖row‖² of each tap's Φ.
        noise: [active], σ².
        conditions: [active, 2], the shares of the antennas that are measured and that lie in gaps.
        chirps: [active, antennas], which focus the `beams`.
    """

    operator: Operator
    beams: Beams
    taps: Taps
    row_energy: Tensor
    noise: Tensor
    conditions: Tensor
    chirps: Tensor

    def residual(self, field: Tensor) -> Tensor:
        """Each active tap minus Φ `field`: [active, antennas] to [active, measurements]."""
        return self.taps.active(self.taps.signal - self.operator.measure(self.taps.padded(field)))

    def back_project(self, signal: Tensor) -> Tensor:
        """Φᴴ `signal`: [active, measurements] to [active, antennas]."""
        return self.taps.active(self.operator.back_project(self.taps.padded(signal)))


@dataclass(frozen=True)
class Messages:
    """What a layer hands to the next.

    Attributes:
        estimate: [active, antennas], x.
        extrinsic: [active, antennas], s: x without the part that echoes the layer's own input.
        error: [active], the variance per antenna that x is thought to be off by.
        memory: The network's hidden state, if there is a network.
    """

    estimate: Tensor
    extrinsic: Tensor
    error: Tensor
    memory: Tensor | None = None


def unexplained_variance(residual: Tensor, row_energy: Tensor, noise: Tensor) -> Tensor:
    """v = (‖e‖² - P σ²)₊ / tr ΦᴴΦ: the variance per antenna [...] behind a `residual` e [..., measurements]."""
    return (power(residual).sum(-1) - residual.shape[-1] * noise).clamp_min(0) / row_energy.sum(-1)


def linear_step(residual: Tensor, row_energy: Tensor, noise: Tensor, antennas: int) -> tuple[Tensor, Tensor, Tensor]:
    """(v ΦΦᴴ + σ²)⁻¹ e / t for `residual` e [..., measurements], with t = tr Φᴴ(v ΦΦᴴ + σ²)⁻¹Φ / N; and τ and v [...].

    Back-projected and added to the estimate that left e, it gives the channel plus an error of variance τ = 1 / t - v.
    """
    variance = unexplained_variance(residual, row_energy, noise)
    weights = 1 / (row_energy * variance[..., None] + noise[..., None])
    trace = (row_energy * weights).sum(-1)
    # Without the subtraction, which fails at high SNR.
    level = (antennas - residual.shape[-1] + noise * weights.sum(-1)) / trace
    level = torch.maximum(level, 0.5 * noise / row_energy.amax(-1))
    return residual * (weights * (antennas / trace)[..., None]), level, variance


def _smoothed(values: Tensor) -> Tensor:
    """A bell-shaped mean over 11 neighbours along the last axis, which wraps around."""
    length = values.shape[-1]
    total = values.index_select(-1, torch.arange(-5, length + 5, device=values.device) % length)
    for shift in (1, 2, 3, 4):
        total = total[..., shift:] + total[..., :-shift]
    return total / 16


class TapLayer(nn.Module):
    """A linear step, then a Wiener gain on each beam:

        q = s + Φᴴ linear_step(y - Φ s)              whose error has the variance τ
        x = B⁺ (g B q),  g = γ / (γ + τ)             with γ the local mean of |B q|² above `THRESHOLD` τ
        s ← s + step ((x - α q) / (1 - α) - s)       with α the divergence of x by q

    Attributes:
        relaxation: The step. Classically 1, times `STEP`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.relaxation = scalar(1)

    def forward(self, problem: Problem, last: Messages, network: GainNetwork | None, depth: int) -> Messages:
        noise = problem.noise
        weighted, level, variance = linear_step(
            problem.residual(last.extrinsic), problem.row_energy, noise, last.estimate.shape[1]
        )
        noisy = last.extrinsic + problem.back_project(weighted)

        spectrum = problem.beams.analyse(noisy * problem.chirps)
        snr = power(spectrum) / level[:, None, None]
        beside = F.pad(snr, (0, 0, 0, 0, 0, 1), value=1.0)
        before, after = (beside.index_select(0, each) for each in problem.taps.neighbours.T)
        near = before.lerp(after, 0.5)
        across = snr if snr.shape[1] == 1 else (snr.roll(1, 1) + snr.roll(-1, 1)) / 2
        above = (_smoothed(snr.lerp(across, 0.5).lerp(near, NEIGHBOUR_SHARE)) - THRESHOLD) / SOFTNESS
        ratio = SOFTNESS * F.softplus(above)
        # The gain depends on the cell's own noise. That adds g (1 - g) times this to the divergence.
        echo = OWN_SHARE * snr * above.sigmoid() / ratio
        logit, memory = ratio.log(), None
        if network is not None:
            own = snr.log1p()
            features = [own, logit / 2, near.log1p(), own if across is snr else across.log1p(), problem.taps.mean(own)]
            ratios = (level * problem.row_energy.mean(1) / noise, 1 + variance / level)
            conditions = torch.cat([torch.stack(ratios, 1).log().clamp_max(12) / 3, problem.conditions], 1)
            (shift, tilt, more), memory = network([each / 2 for each in features], conditions, last.memory, depth)
            logit, echo = logit + shift + tilt * own.clamp_max(4), echo + more
        gain = logit.sigmoid()

        estimate = problem.beams.synthesize(spectrum * gain) * problem.chirps.conj()
        divergence = (gain + gain * (1 - gain) * echo).mean((1, 2)).clamp_min(0)
        alpha = divergence.clamp_max(MOST_DIVERGENCE)[:, None]
        extrinsic = (estimate - alpha * noisy) / (1 - alpha)
        extrinsic = last.extrinsic + STEP * self.relaxation * (extrinsic - last.extrinsic)
        return Messages(estimate, extrinsic, level * gain.mean((1, 2)), memory)
