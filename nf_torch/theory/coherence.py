"""How alike a dictionary's columns are: exactly, and by Proposition 1. Distances are in metres."""

import torch
from torch import Tensor

from nf_torch.physics.steering import antenna_positions, carrier_steering
from nf_torch.physics.system import System
from nf_torch.tensors import phasor

BLOCK = 256


def column_correlation(
    system: System, cos_angle: Tensor, distance: Tensor, other_cos_angle: Tensor, other_distance: Tensor
) -> Tensor:
    """ε = |b(θ_p, r_p)ᴴ b(θ_q, r_q)| / N, exact. The arguments broadcast."""
    first = carrier_steering(system, cos_angle, 1 / distance)
    second = carrier_steering(system, other_cos_angle, 1 / other_distance)
    return torch.einsum("...n,...n->...", first.conj(), second).abs() / system.num_antennas


def dictionary_coherence(system: System, cos_angle: Tensor, distance: Tensor) -> float:
    """The largest correlation between two different columns, whose angles and distances are [columns]."""
    columns = carrier_steering(system, cos_angle, 1 / distance)
    starts = range(0, len(columns), BLOCK)
    blocks = ((columns[start : start + BLOCK] @ columns[start:].mH).triu(1) for start in starts)
    return max(float(block.abs().max()) for block in blocks) / system.num_antennas


def epsilon_w(system: System, z: Tensor) -> Tensor:
    """Proposition 1, as printed, for neighbouring angles at one distance; z = (cos θ_p + cos θ_q) / r, in 1/m.

    The printed term n² d² z is a length added to pure numbers, so this follows the exact value only roughly.
    """
    x, z = antenna_positions(system, z), z[..., None]
    return phasor(-system.wavenumber * 4 * x / (system.num_antennas * (2 - x * z + x**2 * z))).mean(-1).abs()


def epsilon_d(system: System, x: Tensor) -> Tensor:
    """Proposition 1 for one angle at two distances 1 m apart; x = sin² θ / (2 r_p r_q), in 1/m²."""
    positions = antenna_positions(system, x)
    return phasor(system.wavenumber * (1 / (1 + positions**2 * x[..., None]) - 1)).mean(-1).abs()
