"""The antenna array: where its antennas are, and how far a wave travels to each.

An array has its own axes, which start at its reference antenna: the first one along them. It spans as many of them as
its antennas need. A path's `direction` is the part of its unit vector along those: on a line, u = cos θ alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics import geometry
from nf_torch.physics.beams import Beams, frame_beams, grid_beams, line_beams
from nf_torch.physics.lattice import Lattice
from nf_torch.tensors import constant

NEIGHBOURS = 40


@dataclass(frozen=True, eq=False)
class Array:
    """Antennas at any positions. In its methods, `positions` are [..., antennas, dimensions], in metres.

    Attributes:
        coordinates: [antennas, dimensions], in metres along the array's own axes.
        origin: [3], the reference antenna in the user's coordinates.
        axes: [3, 3], the array's own axes in the user's coordinates. A line or a panel faces along the last one.
        labels: [antennas], each one's polarisation, counted from 0.
        facing: [3], along the array's own axes: the normal of one that spans three dimensions, but is nearly flat.
    """

    coordinates: np.ndarray
    origin: np.ndarray
    axes: np.ndarray
    labels: np.ndarray
    wavelength: float
    facing: np.ndarray | None = None

    @property
    def dimensions(self) -> int:
        return self.coordinates.shape[1]

    @cached_property
    def polarisations(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice.of(self.coordinates, self.wavelength)

    @cached_property
    def aperture(self) -> float:
        """The largest extent, in metres: twice the farthest antenna's distance from the middle."""
        middle = (self.coordinates.max(0) + self.coordinates.min(0)) / 2
        return 2 * float(np.linalg.norm(self.coordinates - middle, axis=1).max())

    @property
    def spacing(self) -> float:
        """The least step of the `lattice`, in metres."""
        return float(self.lattice.steps.min())

    def positions(self, antennas: Tensor, like: Tensor) -> Tensor:
        """[..., dimensions] of the `antennas` [...], with the precision and device of the real tensor `like`."""
        return _tables(self, like.dtype, like.device)[0][antennas.to(like.device)]

    def label_of(self, antennas: Tensor) -> Tensor:
        """The polarisation [...] of the `antennas` [...]."""
        return _tables(self, torch.float32, antennas.device)[1][antennas]

    def path_difference(self, positions: Tensor, direction: Tensor, inverse_distance: Tensor) -> Tensor:
        """rₙ - r, [..., antennas] in metres, for `direction` [..., dimensions] and ρ = 1 / r [...]."""
        if positions.ndim == 2 or (positions.ndim == direction.ndim + 1 > 3 and positions.shape[-3] == 1):
            # Paths that share their positions take one matrix product.
            along = direction @ (positions if positions.ndim == 2 else positions.squeeze(-3)).mT
        else:
            along = (positions @ direction[..., None])[..., 0]
        return geometry.path_difference_at(along, positions.square().sum(-1), inverse_distance[..., None])

    def slopes(self, positions: Tensor, direction: Tensor, inverse_distance: Tensor) -> Tensor:
        """[..., dimensions + 1, antennas]: the derivatives of `path_difference` by the direction, then by ρ."""
        difference = self.path_difference(positions, direction, inverse_distance)
        ratio = (1 + inverse_distance[..., None] * difference).clamp_min(1e-6)[..., None, :]
        by_distance = (positions.square().sum(-1) - difference.square())[..., None, :] / 2
        return torch.cat([-(self.tangents(direction) @ positions.mT), by_distance], -2) / ratio

    def tangents(self, direction: Tensor) -> Tensor:
        """[..., dimensions, dimensions]: the projector on the tangent space of valid directions at `direction`."""
        identity = torch.eye(self.dimensions, dtype=direction.dtype, device=direction.device)
        if self.dimensions < 3:
            return identity.expand(*direction.shape, -1)
        return identity - direction[..., None] * direction[..., None, :]

    def confined(self, direction: Tensor) -> Tensor:
        """`direction`, renormalised to unit length if the array spans three dimensions."""
        return direction if self.dimensions < 3 else direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-6)

    def in_space(self, direction: Tensor) -> Tensor:
        """Unit vectors [..., 3] in the user's coordinates, on the side that a line or a flat array faces."""
        axes, length = direction.new_tensor(self.axes), geometry.length(direction).clamp_min(1)
        unit = (direction / length) @ axes[: self.dimensions]
        return unit if self.dimensions == 3 else unit + geometry.sin_angle(geometry.length(unit)) * axes[2]

    def space_slopes(self, direction: Tensor) -> Tensor:
        """[..., 3, dimensions]: the derivatives of `in_space`."""
        axes = direction.new_tensor(self.axes)
        slopes = axes[: self.dimensions].T @ self.tangents(direction)
        if self.dimensions == 3:
            return slopes
        away = geometry.sin_angle(geometry.length(direction).clamp_max(1)).clamp_min(1e-2)
        return slopes - axes[2, :, None] * (direction / away)[..., None, :]

    def along_axes(self, unit: Tensor) -> Tensor:
        """The `direction` [..., dimensions] of unit vectors [..., 3] in the user's coordinates."""
        return unit @ unit.new_tensor(self.axes[: self.dimensions]).T

    def beams(self, oversampling: int) -> Beams:
        """The transform to beams, with about `oversampling` beams per beamwidth along each axis."""
        return frame_beams(self, oversampling)

    def unobserved(self, seen: Tensor, count: int) -> Tensor:
        """[trials, antennas]: where none of the nearest `count` antennas or so is `seen` [trials, antennas]."""
        return ~seen[:, _neighbours(self, seen.device)[:, : count | 1]].any(2)


class Grid(Array):
    """Antennas on a lattice: a panel, also with holes, or several spaced ones."""

    def beams(self, oversampling: int) -> Beams:
        return grid_beams(self, oversampling)


class Line(Array):
    """A uniform line with one polarisation and no holes, whose antennas may be listed in any order."""

    @cached_property
    def spacing(self) -> float:
        return float(self.coordinates.max()) / (len(self.coordinates) - 1)

    @cached_property
    def order(self) -> np.ndarray:
        """The antennas' indices, from the first along the line to the last."""
        return self.coordinates[:, 0].argsort()

    def path_difference(self, positions: Tensor, direction: Tensor, inverse_distance: Tensor) -> Tensor:
        return geometry.path_difference(positions[..., 0], direction, inverse_distance[..., None])

    def slopes(self, positions: Tensor, direction: Tensor, inverse_distance: Tensor) -> Tensor:
        return torch.stack(
            geometry.path_difference_slopes(positions[..., 0], direction, inverse_distance[..., None]), -2
        )

    def beams(self, oversampling: int) -> Beams:
        """For antennas that are listed in order, as estimators see them."""
        return line_beams(len(self.coordinates), oversampling)

    def unobserved(self, seen: Tensor, count: int) -> Tensor:
        return torch.nn.functional.max_pool1d(seen.float(), count | 1, 1, count // 2) == 0


@constant
def _tables(array: Array, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.tensor(array.coordinates).to(device, dtype), torch.tensor(array.labels).to(device)


@constant
def _neighbours(array: Array, device: torch.device) -> Tensor:
    """[antennas, neighbours]: the nearest antennas of the same polarisation, itself first."""
    from scipy.spatial import KDTree  # Slow to import.

    points = np.column_stack([array.coordinates, 2 * array.aperture * array.labels])
    return torch.tensor(KDTree(points).query(points, list(range(1, min(NEIGHBOURS, len(points)) + 1)))[1]).to(device)
