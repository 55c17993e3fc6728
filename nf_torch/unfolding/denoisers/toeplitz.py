"""The analysis into delay taps for many evenly spaced subcarriers, by FFTs in place of a dense solve."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.tensors import constant, phasor

# From this number of subcarriers on, it is the faster way.
TOEPLITZ_FROM = 96


def is_long_comb(system: System) -> bool:
    """Whether there are at least `TOEPLITZ_FROM` subcarriers, rising in even steps."""
    gaps = np.diff(system.offsets)
    return system.num_subcarriers >= TOEPLITZ_FROM and bool(np.ptp(gaps) < 1e-7 * gaps.min())


@constant
def _comb_tones(count: int, delays: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """F [count, delays] for `count` evenly spaced subcarriers, with the phase of each tone zero in their middle."""
    cycles = (torch.arange(count, dtype=torch.float64)[:, None] - (count - 1) / 2) * torch.arange(delays) / delays
    return (phasor(-2 * math.pi * cycles) / math.sqrt(count)).to(device, dtype.to_complex())


def toeplitz_analysis(profile: Tensor, count: int, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """F and Aᵀ [trials, subcarriers, delays] for `count` evenly spaced subcarriers.

    R = F diag(p) Fᴴ + `ridge` I is a Toeplitz matrix, whose inverse follows from its first column x (Trench, 1964):
    R⁻¹[i, j] = R⁻¹[i - 1, j - 1] + (xᵢ xⱼ* - wᵢ wⱼ*) / x₀, with w = (0, x*[count - 1], ..., x*[0]).
    """
    delays, tones = profile.shape[1], _comb_tones(count, profile.shape[1], profile.dtype, profile.device)
    lags = torch.fft.fft(profile.double())[:, :count] / count
    lags[:, 0] += ridge
    matrix = torch.cat([lags[:, 1:].flip(1).conj(), lags], 1).unfold(1, count, 1).flip(2)
    factor = torch.linalg.cholesky_ex(matrix).L
    unit = torch.eye(count, 1, dtype=lags.dtype, device=lags.device)
    x = torch.linalg.solve_triangular(factor.mH, torch.linalg.solve_triangular(factor, unit, upper=False), upper=True)
    x = F.pad(x, (0, 0, 0, 1)) * x[:, :1].real.rsqrt()
    pair = torch.cat([x, x.flip(1).conj()], 2)
    # Column j of Fᴴ R⁻¹ is its tone times a running sum over the columns up to j.
    exact = _comb_tones(count, delays, torch.float64, profile.device)
    spectra = torch.fft.ifft(pair.mT, delays, norm="forward") * profile[:, None] * (count * exact[0].conj())
    steps = (pair[:, :count].conj() * pair.new_tensor([1, -1])) @ spectra
    return tones, steps.mul_(exact).cumsum_(1).to(tones).mul_(tones.conj())
