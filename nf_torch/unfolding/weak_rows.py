"""What the diffuse stage adds for a front end whose orthogonal rows differ much in energy.

After whitening, the weak rows are the directions with most noise, such as an interferer's. The layers read one
variance off all rows, in which the strong ones outweigh them.
"""

import torch
from torch import Tensor

from nf_torch.fitting.statistics import noise_peak
from nf_torch.physics.operators import Operator
from nf_torch.tensors import power, safe_divisor

# The share of the mean row energy below which a row is weak.
WEAK = 0.3
# The share of the largest row energy below which a row holds only rounding.
LEAST = 1e-6
# The score, in standard normal units, that a weak row's power must pass to get a gain.
SCORE = 2.0


def weak_rows(row_energy: Tensor) -> Tensor:
    """[trials, P]: the weak rows, from their energies λ [trials, P]."""
    seen = row_energy > LEAST * row_energy.amax(1, keepdim=True)
    return seen & (row_energy < WEAK * row_energy.mean(1, keepdim=True))


def left_in_weak_rows(operator: Operator, row_energy: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
    """Φᴴ (g / λ) e, [trials, subcarriers, antennas], with a Wiener gain g on each weak row in which e stands out."""
    subcarriers, ratio = residual.shape[1], power(residual).mean(1) / noise[:, None]
    gain = (1 - noise_peak(subcarriers, SCORE) / subcarriers / safe_divisor(ratio)).clamp_min(0) * weak_rows(row_energy)
    return operator.back_project(residual * (gain / safe_divisor(row_energy))[:, None])


@torch.no_grad()
def noise_factor(operator: Operator, row_energy: Tensor, rest: Tensor, noise: Tensor) -> Tensor:
    """[trials]: how much more error `rest` has than behind equal rows.

    Each row that it fills brings the noise σ² / λ. That counts less where most of the error was never measured.
    """
    filled = power(operator.measure(rest)).mean(1)
    filled = filled / (filled + noise[:, None])
    excess = (row_energy.mean(1, keepdim=True) / safe_divisor(row_energy) - 1) * weak_rows(row_energy)
    share = min(operator.num_measurements / operator.num_antennas, 1)
    return (1 + (filled * excess).sum(1) / safe_divisor(filled.sum(1))) ** (share**2)
