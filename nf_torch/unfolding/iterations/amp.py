"""Denoising-based approximate message passing (Metzler, Maleki and Baraniuk, 2016)."""

from torch import Tensor, nn

from nf_torch.tensors import power
from nf_torch.unfolding.denoising import Denoise
from nf_torch.unfolding.learned import scalar
from nf_torch.unfolding.problem import Problem

# The Onsager term feeds z back, so its factor has to stay below 1.
MOST_FEEDBACK = 0.9


class AMP(nn.Module):
    """A matched filter on a residual with the Onsager term, then the denoiser D, whose divergence is α:

        z ← y - Φ x + (N / P) α z,   d = step Φᴴ W z,   x ← D(x + d, mean |d|²)

    W evens out the rows of Φ that stand above the noise, and gives Φᴴ W Φ the trace N.
    """

    def __init__(self, last: bool = False) -> None:
        super().__init__()
        self.step, self.last = scalar(1), last

    def forward(
        self, problem: Problem, x: Tensor, onsager: Tensor | None, denoise: Denoise
    ) -> tuple[Tensor, Tensor | None]:
        z = problem.residual(x) if onsager is None else problem.residual(x) + onsager
        antennas, trace = x.shape[2], (problem.weights(problem.channel_power) * problem.row_energy).sum(2, keepdim=True)
        change = problem.back_project(problem.weighted(z, problem.channel_power)) * (
            self.step * antennas / (trace * problem.concentration)
        )
        floor = 1e-3 * problem.noise / problem.row_energy.amax(2, keepdim=True)
        x = denoise(x + change, power(change).mean((1, 2), keepdim=True) + floor)
        if self.last:
            return x, None
        return x, z * (denoise.divergence() * problem.observation.sparsity).clamp_max(MOST_FEEDBACK)
