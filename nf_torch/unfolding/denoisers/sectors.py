"""Cuts a spectrum into overlapping sectors of neighbouring beams."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.tensors import constant


@dataclass(frozen=True)
class Sectors:
    """Overlapping patches of neighbouring beams.

    Attributes:
        index: [sectors, cells], into a flattened spectrum.
        window: [sectors, cells], weights that add up to 1 on each beam.
        smoothing: [cells, cells], a mean over neighbouring cells.
    """

    index: Tensor
    window: Tensor
    smoothing: Tensor


@constant
def sectors_of(rows: int, beams: int, dtype: torch.dtype, device: torch.device) -> Sectors:
    """Sectors of about 64 beams in a spectrum [rows, beams], which overlap by half along its last axis."""
    height = next(height for height in (4, 2, 1) if rows % height == 0)
    width = min(64 // height, beams)
    starts = torch.linspace(0, beams, round(2 * beams / width) + 1)[:-1].round().long()
    row, column = torch.cartesian_prod(torch.arange(height), torch.arange(width)).T
    bands = torch.arange(0, rows, height)[:, None, None]
    index = ((bands + row) * beams + (starts[:, None] + column) % beams).flatten(0, 1)
    window = torch.sin(torch.pi * (column.double() + 0.5) / width).square().expand_as(index)
    window = window / torch.bincount(index.flatten(), window.flatten())[index]
    smoothing = (-((row[:, None] - row).square() + (column[:, None] - column).square()) * height / 14).double().exp()
    return Sectors(index.to(device), window.to(device, dtype), (smoothing / smoothing.sum(0)).to(device, dtype))
