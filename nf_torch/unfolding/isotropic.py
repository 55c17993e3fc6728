"""Wiener filters that believe next to nothing of the channel: it is white, or made of waves from all sides."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.tensors import constant
from nf_torch.unfolding.problem import Problem

# The share of the power that is white even so.
WHITE_SHARE = 0.1
# The filter costs the cube of the antennas, and is left out beyond this number.
MOST_ANTENNAS = 1024
# Below this correlation between any two antennas, as on a line at half a wavelength, it is the white filter.
LEAST_CORRELATION = 0.1


@constant
def isotropic_covariance(system: System, dtype: torch.dtype, device: torch.device) -> Tensor | None:
    """0.9 sinc(k d) + 0.1 I, [antennas, antennas], between antennas of one polarisation. None if it is of no use."""
    if system.num_antennas > MOST_ANTENNAS:
        return None
    array, identity = system.array, np.eye(system.num_antennas)
    distances = np.linalg.norm(array.coordinates[:, None] - array.coordinates, axis=2)
    correlation = np.sinc(2 * distances / system.wavelength) * (array.labels[:, None] == array.labels)
    if np.abs(correlation - identity).max() < LEAST_CORRELATION:
        return None
    return torch.tensor((1 - WHITE_SHARE) * correlation + WHITE_SHARE * identity).to(device, dtype)


def isotropic_wiener(problem: Problem, covariance: Tensor) -> Tensor:
    """v C Φᴴ (v Φ C Φᴴ + σ²)⁻¹ y, [trials, subcarriers, antennas], with the variance v that the pilots show."""
    operator, variance = problem.observation.operator, problem.unexplained_variance(problem.signal)
    cross = operator.measure(covariance.expand(operator.num_trials, -1, -1))  # (Φ C)ᵀ, as C is real and symmetric.
    identity = torch.eye(cross.shape[2], dtype=variance.dtype, device=variance.device)
    gram = variance * operator.measure(cross.mH) + (problem.noise + 1e-5 * variance * problem.row_energy) * identity
    return torch.linalg.solve_ex(gram, problem.signal, left=False).result @ cross.mH * variance
