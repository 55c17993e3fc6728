"""A small convolutional denoiser."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nf_torch.errors import check_count
from nf_torch.physics.system import System
from nf_torch.tensors import power
from nf_torch.unfolding.denoisers.angle_delay import AngleDelay
from nf_torch.unfolding.denoising import ArrayDenoiser

# Untrained, a cell's gain is 1/2 at this SNR.
HALF_GAIN_SNR = 4.0


class CNN(ArrayDenoiser):
    r"""A denoiser whose convolutional network f sets the gain of each cell u over delays and beams from the SNRs:

    .. math::

        \eta(u) = u \, \sigma\left( 2 \ln \frac{1 + |u|^2 / \tau}{5} + f\left(\ln (1 + |u|^2 / \tau)\right) \right)

    τ is the variance of the input's error, and σ the logistic function. f starts near zero.

    Args:
        width: Channels of each hidden layer.
        depth: Convolutions of 3 × 3 cells. Their dilation along the beams doubles from one to the next, up to 8.
    """

    def __init__(self, system: System, width: int = 8, depth: int = 4) -> None:
        super().__init__(system)
        width, depth = check_count("width", width, limit=1024), check_count("depth", depth, limit=100)
        generator = torch.Generator().manual_seed(0)
        self.kernels = nn.ParameterList(
            torch.randn(width, inputs, 3, 3, generator=generator) / (3 * inputs**0.5)
            for inputs in (2, *[width] * (depth - 1))
        )
        self.biases = nn.Parameter(torch.zeros(depth, width))
        self.writing = nn.Parameter(0.01 * torch.randn(width, generator=generator))

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        frame = AngleDelay(self.system)
        cells = frame.analyse(noisy)[:, 0]
        level = variance.expand_as(noisy.real).mean((1, 2)).view(-1, 1, 1, 1)
        snr = (power(cells) / level.clamp_min(torch.finfo(level.dtype).tiny ** 0.5)).log1p()
        # The rows of a panel's spectrum are images of their own, which see their neighbours as a second channel.
        features = torch.stack([snr, (snr.roll(1, 2) + snr.roll(-1, 2)) / 2], -1).clamp_max(12) / 2
        correction = self._network(features.transpose(1, 2).flatten(0, 1)).unflatten(0, (len(snr), -1)).transpose(1, 2)
        gain = (2 * (snr - snr.new_tensor(HALF_GAIN_SNR).log1p()) + correction).sigmoid()
        return frame.synthesize((cells * gain)[:, None])

    def _network(self, images: Tensor) -> Tensor:
        """[images, delays, beams, 2] to [images, delays, beams]. Both axes wrap around."""
        dilations = [min(2**index, 8) for index in range(len(self.kernels))]
        beams, reach = images.shape[2], sum(dilations)
        wrapped = images.index_select(2, torch.arange(-reach, beams + reach, device=images.device) % beams)
        hidden = wrapped.permute(0, 3, 1, 2)
        for index, (kernel, dilation) in enumerate(zip(self.kernels, dilations, strict=True)):
            padded = torch.cat([hidden[:, :, -1:], hidden, hidden[:, :, :1]], 2)
            new = F.conv2d(padded, kernel.to(images), self.biases[index].to(images), dilation=(1, dilation)).relu()
            hidden = new + hidden[..., dilation:-dilation] if index else new
        return hidden.permute(0, 2, 3, 1) @ self.writing.to(images)
