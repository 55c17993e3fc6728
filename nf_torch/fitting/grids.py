"""The angles at which dictionaries are sampled."""

import torch
from torch import Tensor

from nf_torch.errors import InputError, check_positive
from nf_torch.physics.system import System


def angle_count(system: System, oversampling: float) -> int:
    """The number of angles in a dictionary."""
    count = round(check_positive("angle_oversampling", oversampling) * system.num_antennas)
    if count < 2:
        raise InputError(f"angle_oversampling is {oversampling}, which leaves under two angles; raise it.")
    return count


def angle_grid(count: int, guard: int = 0) -> Tensor:
    """The centres of `count` equal parts of [-1, 1], with `guard` more beyond each end."""
    return (2 * torch.arange(-guard, count + guard, dtype=torch.float64, device="cpu") + 1 - count) / count
