"""The distances at which polar dictionaries are sampled. All grids are float64."""

import math

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.geometry import seen_from
from nf_torch.physics.system import System

Grid = tuple[Tensor, Tensor]
"""u and ρ of each column, [columns], seen from antenna 0."""


def uniform_distances(system: System, step: float) -> int:
    """How many distances r_min, r_min + step, ... lie in the range."""
    nearest, farthest = system.distance_range
    return math.floor((farthest - nearest) / step + 1e-9) + 1


def uniform_grid(system: System, cos_angles: Tensor, step: float) -> Grid:
    """Every angle at every `step` metres."""
    distances = system.distance_range[0] + step * torch.arange(uniform_distances(system, step), dtype=torch.float64)
    cos_angle, inverse_distance = torch.cartesian_prod(cos_angles, 1 / distances).T
    return cos_angle, inverse_distance


def inverse_distances(system: System, sampling: str, step: float, beta: float, extent: float) -> np.ndarray:
    """ρ [distances] for an array of this `extent` in metres. Only on a line do the rings depend on the direction."""
    if sampling == "uniform":
        return 1 / (system.distance_range[0] + step * np.arange(uniform_distances(system, step)))
    if sampling == "far_field":
        return np.zeros(1)
    first = (extent / beta) ** 2 / (2 * system.wavelength)
    return np.append(system.inverse_range[0], np.arange(1, first // system.distance_range[0] + 1) / first)


def _first_ring(system: System, cos_angles: Tensor, beta: float) -> Tensor:
    """Z = (N d / β)² (1 - u²) / 2λ, the distance of the outermost ring, in metres."""
    return (system.num_antennas * system.spacing / beta) ** 2 * (1 - cos_angles**2) / (2 * system.wavelength)


def ring_counts(system: System, cos_angles: Tensor, beta: float) -> Tensor:
    """The columns of the nonuniform grid at each angle, the far one included."""
    return (_first_ring(system, cos_angles, beta) / system.distance_range[0]).floor().long() + 1


def nonuniform_grid(system: System, cos_angles: Tensor, beta: float, origin: float, far_ring: bool = False) -> Grid:
    """Cui and Dai's grid around the point `origin` (m) of the array: rings at Z / q, down to r_min.

    For q = 0 it has an atom at r_max, or with `far_ring` a plane wave.
    """
    outermost = 0.0 if far_ring else system.inverse_range[0]
    counts = ring_counts(system, cos_angles, beta)
    ring = torch.arange(int(counts.sum())) - (counts.cumsum(0) - counts).repeat_interleave(counts)
    cos_angle = cos_angles.repeat_interleave(counts)
    inverse_distance = torch.where(ring == 0, outermost, ring / _first_ring(system, cos_angle, beta))
    return seen_from(-origin, cos_angle, inverse_distance)
