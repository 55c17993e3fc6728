"""The learned part of the beam gains."""

import math
from itertools import repeat

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nf_torch.tensors import BLOCK

# The number of neighbouring beams that the network reads as one block.
STRIDE = 4
FEATURES = 5
CONDITIONS = 4
OUTPUTS = 3
# Each hidden convolution's kernel size and dilation.
BLOCKS = ((5, 1), (5, 4))


def _convolved(values: Tensor, weight: Tensor, bias: Tensor, dilation: int = 1) -> Tensor:
    """A circular convolution along the second axis of `values` [count, blocks, channels]."""
    reach, length = dilation * (weight.shape[3] // 2), values.shape[1]
    wrapped = values.index_select(1, torch.arange(-reach, length + reach, device=values.device) % length)
    # As an image with its channels last, which is the layout that the CPU's convolutions are fast on.
    image = wrapped[:, None].permute(0, 3, 1, 2)
    return F.conv2d(image, weight.to(values), bias.to(values), dilation=(1, dilation)).permute(0, 2, 3, 1)[:, 0]


class GainNetwork(nn.Module):
    """A small recurrent convolutional network along the beams of each delay tap. Untrained, its output is zero.

    All layers share it. It sees ratios of powers alone, so it serves any scale and any size.
    """

    def __init__(self, num_layers: int, width: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)

        def weights(outputs: int, inputs: int, size: int) -> Tensor:
            return torch.randn(outputs, inputs, 1, size, generator=generator) / math.sqrt(inputs * size)

        self.reading = nn.Parameter(weights(width, FEATURES * STRIDE, 3))
        self.conditioning = nn.Parameter(weights(width, CONDITIONS, 1)[..., 0, 0])
        self.kernels = nn.ParameterList(weights(width, width, size) for size, _ in BLOCKS)
        self.biases = nn.Parameter(torch.zeros(num_layers, 1 + len(BLOCKS), width))
        self.recall = nn.Parameter(torch.full((width,), 0.2))
        self.writing = nn.Parameter(torch.zeros(num_layers, OUTPUTS * STRIDE, width))
        self.offsets = nn.Parameter(torch.zeros(num_layers, OUTPUTS * STRIDE))

    def forward(
        self, features: list[Tensor], conditions: Tensor, memory: Tensor | None, depth: int
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        """The outputs, each as one of the `features` [taps, rows, beams], and the `memory` for the next layer.

        `conditions` are [taps, CONDITIONS]. The taps go in blocks, whose hidden values stay in the cache.
        """
        size, rows = max(1, BLOCK // features[0].shape[1:].numel() // 2), features[0].shape[1]
        if len(conditions) <= size:
            return self._block(features, conditions, memory, depth)
        blocks = zip(conditions.split(size), *(each.split(size) for each in features), strict=True)
        memories = repeat(None) if memory is None else memory.split(size * rows)
        outputs, hidden = zip(
            *(self._block(own, given, kept, depth) for (given, *own), kept in zip(blocks, memories, strict=False)),
            strict=True,
        )
        return tuple(torch.cat(each) for each in zip(*outputs, strict=True)), torch.cat(hidden)

    def _block(
        self, features: list[Tensor], conditions: Tensor, memory: Tensor | None, depth: int
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        depth = min(depth, len(self.biases) - 1)
        shape, biases = features[0].shape, self.biases[depth]
        blocks = torch.stack(features, -1).view(shape[0] * shape[1], -1, STRIDE * FEATURES)
        context = F.linear(conditions, self.conditioning.to(conditions)).repeat_interleave(shape[1], 0)
        hidden = _convolved(blocks, self.reading, biases[0]) + context[:, None]
        if memory is not None:
            hidden = torch.addcmul(hidden, memory, self.recall.to(memory))
        for kernel, bias, (_, dilation) in zip(self.kernels, biases[1:], BLOCKS, strict=True):
            hidden = hidden + _convolved(hidden.relu(), kernel, bias, dilation)
        outputs = F.linear(hidden.relu(), self.writing[depth].to(hidden), self.offsets[depth].to(hidden))
        return outputs.view(*shape, OUTPUTS).unbind(-1), hidden
