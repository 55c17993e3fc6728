"""Learnable parts that start at their classical values."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def scalar(value: float) -> nn.Parameter:
    """A layer's learnable number, at its classical `value`."""
    return nn.Parameter(torch.tensor(float(value)))


class Correction(nn.Module):
    """A small network from scale-free features [..., inputs] to [..., outputs] that starts at exactly zero.

    It is the difference of two twins. A last layer of zeros would start at zero too, but would pass
    no gradient to the layers before it.
    """

    def __init__(self, inputs: int, outputs: int, width: int = 24) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        shapes = list(pairwise((inputs, width, width, outputs)))
        weights = [torch.randn(after, before, generator=generator) / before**0.5 for before, after in shapes]
        self.weights = nn.ParameterList(weight.expand(2, -1, -1).clone() for weight in weights)
        self.biases = nn.ParameterList(torch.zeros(2, after) for _, after in shapes)

    def _twin(self, which: int, values: Tensor) -> Tensor:
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = F.linear(values.tanh() if depth else values, weight[which].to(values), bias[which].to(values))
        return values

    def forward(self, features: Sequence[Tensor]) -> Tensor:
        stacked = torch.stack(torch.broadcast_tensors(*features), -1).detach()
        return self._twin(0, stacked) - self._twin(1, stacked)


def log_feature(ratio: Tensor) -> Tensor:
    """A ratio of powers as a feature in [-2, 2], flat beyond ±35 dB, where no training data reach."""
    return ratio.clamp(3e-4, 3e3).log() / 4
