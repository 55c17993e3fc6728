"""Orthogonal approximate message passing (Ma and Ping, 2017)."""

from torch import Tensor, nn

from nf_torch.unfolding.denoising import Denoise
from nf_torch.unfolding.learned import scalar
from nf_torch.unfolding.problem import Problem

DAMPING = 0.9
# Beyond this, dividing by 1 - α would blow up what the denoiser got wrong.
MOST_DIVERGENCE = 0.9


class OAMP(nn.Module):
    """An unbiased Wiener step, then the denoiser D, whose divergence α is taken out of what the next layer gets:

        q = s + step Φᴴ linear_step(y - Φ s)     whose error has the variance τ
        x = D(q, τ)
        s ← s + 0.9 relaxation ((x - α q) / (1 - α) - s)

    A denoiser may ask for another damping than 0.9.

    Args:
        last: No layer follows, so s is not needed.
        learned_step: Without it, the step is 1.
    """

    def __init__(self, last: bool = False, learned_step: bool = True) -> None:
        super().__init__()
        self.step = scalar(1) if learned_step else None
        self.relaxation = None if last else scalar(1)

    def forward(self, problem: Problem, x: Tensor, extrinsic: Tensor | None, denoise: Denoise) -> tuple[Tensor, Tensor]:
        extrinsic = x if extrinsic is None else extrinsic
        weighted, level, denoise.unexplained = problem.linear_step(problem.residual(extrinsic))
        noisy = extrinsic + problem.back_project(weighted if self.step is None else weighted * self.step)
        x = denoise(noisy, level)
        if self.relaxation is None:
            return x, extrinsic
        alpha, damping = denoise.divergence().clamp_max(MOST_DIVERGENCE), denoise.damping()
        return x, extrinsic + (DAMPING if damping is None else damping) * self.relaxation * (
            (x - alpha * noisy) / (1 - alpha) - extrinsic
        )
