"""The signatures of delays over a block of subcarriers with any spacing, and the power that a signal has in each."""

import math

import numpy as np
import torch
from torch import Tensor

from nf_torch.tensors import phasor, safe_divisor

# So many resolution cells before zero still count as early, and not as the end of the period.
EARLY = 0.5
ITERATIONS = 3
RIDGE = 1e-7


def delays(offsets: np.ndarray, per_cell: float) -> Tensor:
    """Delays in seconds, `per_cell` in each resolution cell, over the earliest period of `offsets` in Hz."""
    span = float(np.ptp(offsets))
    if span == 0:
        return torch.zeros(1, dtype=torch.float64, device="cpu")
    step = max(float(np.diff(np.sort(offsets)).min()), span / (4 * len(offsets)))
    cells = round(span / step) + 1
    count = round(per_cell * cells)
    return (torch.arange(count, dtype=torch.float64, device="cpu") / count - EARLY / cells) / step


def tones(offsets: np.ndarray, delay: Tensor) -> Tensor:
    """exp(-j2π f τ), [..., subcarriers], for `offsets` f in Hz and each `delay` τ [...] in seconds."""
    return phasor(-2 * math.pi * delay[..., None] * delay.new_tensor(offsets))


def hann(offsets: np.ndarray) -> Tensor:
    """A Hann window of unit norm, [subcarriers]."""
    width = (np.ptp(offsets) or 1) * (1 + 2 / len(offsets))
    window = np.cos(np.pi * (offsets - (offsets.max() + offsets.min()) / 2) / width) ** 2
    return torch.from_numpy(window / np.linalg.norm(window))


def delay_profile(signal: Tensor, known: Tensor, iterations: int = ITERATIONS) -> tuple[Tensor, Tensor]:
    """The profile p [trials, 1, delays] of `signal` [trials, subcarriers, columns], and R⁻¹ A for R = A diag(p) Aᴴ.

    A is `known`, the tones [subcarriers, delays], which may have the trials in front. The iterative adaptive approach
    has no side lobes, even where subcarriers are missing. Each p sums to 1.
    """
    identity = torch.eye(signal.shape[1], device=signal.device)
    scatter, solved = signal @ signal.mH, known.expand(len(signal), -1, -1)
    for _ in range(iterations):
        profile = (solved.conj() * (scatter @ solved)).sum(1).real / (known.conj() * solved).sum(1).real.square()
        profile = (profile / safe_divisor(profile.sum(1, keepdim=True)))[:, None]
        solved = torch.linalg.solve((known * profile) @ known.mH + RIDGE * identity, known.expand_as(solved))
    return profile, solved
