"""OAMP on a few components over the subcarriers whose errors are correlated, around the subspace gains."""

import torch
from torch import Tensor, nn

from nf_torch.tensors import principal_axes
from nf_torch.unfolding.denoisers.subspace_gains import side_by_side, subspace_network
from nf_torch.unfolding.denoising import Denoise
from nf_torch.unfolding.learned import scalar
from nf_torch.unfolding.problem import Problem


class MatrixOAMP(nn.Module):
    """As `OAMP`, with the error whitened over the components, and a matrix A as the divergence:

        s ← s + damping relaxation ((I - A)⁻¹ (x - A q) - s)

    The problem's rows are the components, each with a noise of its own. The state is s, and the posterior variance
    [batch] per antenna, summed over the components.

    Attributes:
        relaxation: The last layer hands on no s, and has none.
        network: That of the layer's subspace gains.
    """

    def __init__(self, learned: bool, last: bool, damping: float = 0.8) -> None:
        super().__init__()
        self.relaxation, self.damping = None if last else scalar(1), damping
        self.network = subspace_network() if learned else None

    def forward(
        self, problem: Problem, x: Tensor, state: tuple[Tensor, Tensor | None], denoise: Denoise
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        observation, extrinsic = problem.observation, state[0]
        residual = problem.residual(extrinsic)
        axes = observation.repeated(principal_axes(side_by_side(observation.split(residual))))
        weighted, level, _ = problem.linear_step(axes.mH @ residual)
        deviation = observation.pooled(level).sqrt()
        whitening, colouring = axes.mH / deviation, axes * deviation.mT
        noisy = whitening @ extrinsic + problem.back_project(weighted / deviation)

        denoise.memory = whitening @ x  # The denoiser reads its prior off the last estimate.
        clean, divergence = denoise(noisy, torch.ones_like(deviation[:, :1])), denoise.divergence()
        variance = (divergence.diagonal(dim1=1, dim2=2).real * level[..., 0]).sum(1).detach()
        if self.relaxation is not None:
            identity = torch.eye(divergence.shape[1], dtype=divergence.dtype, device=divergence.device)
            fresh = colouring @ (torch.linalg.inv_ex(identity - divergence).inverse @ (clean - divergence @ noisy))
            extrinsic = extrinsic + self.damping * self.relaxation * (fresh - extrinsic)
        return colouring @ clean, (extrinsic, variance)
