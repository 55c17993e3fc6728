"""The soft threshold on a dictionary."""

import torch
from torch import Tensor

from nf_torch.errors import check_choice, check_positive
from nf_torch.physics.system import System
from nf_torch.tensors import power
from nf_torch.unfolding.denoisers.angle_delay import AngleDelay
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoised
from nf_torch.unfolding.learned import scalar


class SoftThreshold(ArrayDenoiser):
    r"""A denoiser that shrinks each coefficient u of a dictionary over delays and directions:

    .. math::

        \eta(u) = u \left( 1 - \left( \frac{\theta \sqrt{\tau}}{|u|} \right)^p \right)_+

    τ is the variance of the input's error. θ and p are learnable; p starts at 1, the soft threshold, and a larger p
    shrinks strong coefficients less. Within `Unrolled` the coefficients pass from layer to layer, so that "ista" is
    ISTA on the dictionary.

    Args:
        dictionary: "beams" for plane waves, or "polar" for up to ten rings of distance too.
        threshold: θ.
    """

    def __init__(self, system: System, dictionary: str = "beams", threshold: float = 1.5) -> None:
        super().__init__(system)
        self.dictionary = check_choice("dictionary", dictionary, ("beams", "polar"))
        self.threshold, self.exponent = scalar(check_positive("threshold", threshold)), scalar(1)

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        return self._shrunk(noisy, variance, None).clean

    def in_layer(self, noisy: Tensor, variance: Tensor, layer: Denoise) -> Denoised:
        return self._shrunk(noisy, variance, layer.memory)

    @torch.no_grad()
    def project(self) -> None:
        self.threshold.clamp_(min=0.01)
        self.exponent.clamp_(min=0.1)

    def _shrunk(self, noisy: Tensor, variance: Tensor, last: Tensor | None) -> Denoised:
        frame = AngleDelay(self.system, self.dictionary == "polar")
        cells = frame.analyse(noisy) if last is None else last + frame.analyse(noisy - frame.synthesize(last))
        level = self.threshold.square() * variance.expand_as(noisy.real).mean((1, 2)).view(-1, 1, 1, 1, 1)
        excess = (power(cells) / level.clamp_min(torch.finfo(level.dtype).tiny ** 0.5)).clamp_min(1)
        loss = (excess.log() * (-self.exponent / 2)).exp()
        cells = cells * (1 - loss)
        divergence = ((excess > 1) * (1 - (1 - self.exponent / 2) * loss)).flatten(1).mean(1)
        return Denoised(frame.synthesize(cells), divergence[:, None, None], memory=cells)
