"""The Wiener filter for isotropic scattering, which knows nothing of a channel but the array that receives it."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.posterior import WienerFilter
from nf_torch.physics.system import System
from nf_torch.tensors import constant
from nf_torch.unfolding.problem import Problem

# The share of the power that is taken as white.
WHITE_SHARE = 0.1
# The filter costs the cube of the antennas, and is left out beyond this number.
MOST_ANTENNAS = 1024
# Below this correlation between any two antennas, as at half a wavelength apart, it predicts too little to be of use.
LEAST_CORRELATION = 0.3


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
    """v C Φᴴ (v Φ C Φᴴ + σ²)⁻¹ y, [batch, subcarriers, antennas], with the variance v that the pilots show."""
    operator, variance = problem.observation.operator, problem.unexplained_variance(problem.signal)
    cross = operator.measure(covariance.expand(operator.num_trials, -1, -1))  # (Φ C)ᵀ, as C is real and symmetric.
    precision = (problem.noise + 1e-5 * variance * problem.row_energy).reciprocal()[:, 0]
    wiener = WienerFilter(variance * operator.measure(cross.mH).mT, precision)
    return wiener.solve(problem.signal.mT).mT @ cross.mH * variance
