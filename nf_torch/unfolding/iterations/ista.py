"""Iterative shrinkage (Daubechies, Defrise and De Mol, 2004), with the learned steps of LISTA."""

from torch import Tensor, nn

from nf_torch.tensors import power
from nf_torch.unfolding.denoising import Denoise
from nf_torch.unfolding.learned import scalar
from nf_torch.unfolding.problem import Problem


class ISTA(nn.Module):
    """A gradient step, then the denoiser D:

        d = step Φᴴ W (y - Φ x),   x ← D(x + d, mean |d|²)

    W evens out the rows of Φ that stand above the noise, and gives Φᴴ W Φ the norm 1.
    """

    def __init__(self, last: bool = False) -> None:
        super().__init__()
        self.step = scalar(1)

    def forward(self, problem: Problem, x: Tensor, state: None, denoise: Denoise) -> tuple[Tensor, None]:
        norm = (problem.weights(problem.channel_power) * problem.row_energy).amax(2, keepdim=True)
        change = problem.back_project(problem.weighted(problem.residual(x), problem.channel_power)) * (self.step / norm)
        floor = 1e-3 * problem.noise / problem.row_energy.amax(2, keepdim=True)
        return denoise(x + change, power(change).mean((1, 2), keepdim=True) + floor), None
