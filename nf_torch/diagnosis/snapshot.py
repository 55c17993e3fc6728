"""One snapshot of each trial, for what looks at no more: the check of a file, pictures and calibration."""

import torch
from torch import Tensor

from nf_torch.physics.pilots import Pilots


def fullest_snapshots(pilots: Pilots) -> Tensor:
    """[trials]: the row of `pilots.flat()` that is each trial's first snapshot with the most measured values."""
    y, rows = pilots.y, torch.arange(len(pilots), device=pilots.y.device)
    return rows if y.ndim == 3 else rows * y.shape[1] + (y.isfinite() & (y != 0)).sum((2, 3)).argmax(1)


def one_snapshot(pilots: Pilots) -> Pilots:
    """The `fullest_snapshots`, as pilots without that axis."""
    return pilots if pilots.y.ndim == 3 else pilots.flat()[fullest_snapshots(pilots)]
