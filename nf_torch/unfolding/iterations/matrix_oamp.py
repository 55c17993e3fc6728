"""OAMP on a few components over the subcarriers whose errors are correlated, around the subspace gains."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.unfolding.denoisers.subspace_gains import principal_axes, sector_filtered, subspace_network
from nf_torch.unfolding.learned import scalar
from nf_torch.unfolding.problem import Problem

DAMPING = 0.8


class MatrixOAMP(nn.Module):
    """As `OAMP`, with the error whitened over the components, and a matrix A as the divergence:

        s ← s + 0.8 relaxation ((I - A)⁻¹ (x - A q) - s)

    Attributes:
        relaxation: The last layer hands on no s, and has none.
        network: That of the subspace gains.
    """

    def __init__(self, learned: bool, last: bool) -> None:
        super().__init__()
        self.relaxation = None if last else scalar(1)
        self.network = subspace_network() if learned else None

    def forward(self, problem: Problem, estimate: Tensor, extrinsic: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next x and s, each [trials, components, antennas], and the posterior variance [trials] per antenna."""
        residual = problem.residual(extrinsic)
        axes = principal_axes(residual)
        by_component = replace(problem, noise=problem.noise.expand(-1, residual.shape[1], 1))
        weighted, level, _ = by_component.linear_step(axes.mH @ residual)
        deviation = level.sqrt()
        whitening, colouring = axes.mH / deviation, axes * deviation.mT
        noisy = whitening @ extrinsic + problem.back_project(weighted / deviation)

        share = residual.shape[2] / estimate.shape[2]
        denoised, divergence = sector_filtered(problem.system, noisy, whitening @ estimate, share, self.network)
        variance = (divergence.diagonal(dim1=1, dim2=2).real * level[..., 0]).sum(1).detach()
        if self.relaxation is None:
            return colouring @ denoised, extrinsic, variance
        identity = torch.eye(divergence.shape[1], dtype=divergence.dtype, device=divergence.device)
        fresh = colouring @ (torch.linalg.inv_ex(identity - divergence).inverse @ (denoised - divergence @ noisy))
        return colouring @ denoised, extrinsic + DAMPING * self.relaxation * (fresh - extrinsic), variance
