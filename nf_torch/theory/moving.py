"""The Gram blocks of sources that move over the snapshots.

A source is at x = p + J s, where s holds the snapshot's time and its port's position. Its unknowns are those of a path
at the first snapshot, and J. The chain rule takes each snapshot's blocks, which are by the path's own direction, ρ and
delay there, to these unknowns. All vectors are along the array's own axes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.motion import snapshot_steps
from nf_torch.channels.paths import Paths
from nf_torch.fitting.information import Blocks
from nf_torch.physics.geometry import length
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import phasor
from nf_torch.theory.snapshots import with_phase

# A spread below this share of the largest, or of the distance, is the rounding of single precision.
ROUNDING = 1e-5


def by_path(parts: Tensor) -> Tensor:
    """The block-diagonal [..., paths × rows, paths × columns] of `parts` [..., paths, rows, columns]."""
    return torch.diag_embed(parts.movedim(-3, -1)).movedim((-2, -1), (-4, -2)).flatten(-4, -3).flatten(-2)


def _steps(system: System) -> np.ndarray:
    """s, [snapshots, columns of J]: the time if it changes, then the port's position along each axis that they span."""
    steps = snapshot_steps(system)
    left, spread, _ = np.linalg.svd(steps[:, 1:], full_matrices=False)
    return np.hstack([steps[:, : int(steps[:, 0].any())], (left * spread)[:, spread > ROUNDING * spread[0]]])


@dataclass(frozen=True)
class Motion:
    """The sources of some paths over the snapshots, in float64.

    Attributes:
        tracks: x, [trials, paths, snapshots, 3], in metres from the reference antenna.
        steps: s, [snapshots, columns].
        frame: [trials, paths, 3, 3], the axes of J's rows as columns: radial, then two tangential. The last is 0 for a
            source that stays in one plane with a line, as the pilots do not change to first order when it leaves that.
    """

    system: System
    tracks: Tensor
    steps: Tensor
    frame: Tensor

    @classmethod
    def of(cls, system: System, paths: Paths) -> "Motion":
        """From `paths` that have a velocity."""
        tracks = paths.tracks(system)
        tracks = tracks @ tracks.new_tensor(system.array.axes).T
        start = tracks[:, :, 0]
        first_axis = start.new_tensor([1, 0, 0]).expand_as(start)
        frame = torch.linalg.qr(torch.stack([start, first_axis], 3), "complete").Q
        if system.array.dimensions == 1:
            leaves = (tracks @ frame[..., 2:]).abs().amax(2) > ROUNDING * length(start)
            frame[..., 2] *= leaves
        return cls(system, tracks, tracks.new_tensor(_steps(system)), frame)

    def _slopes(self, index: int, coherent: bool) -> Tensor:
        """[trials, paths, parameters + 1, parameters + 3 × columns]: the derivatives for the snapshot with this index.

        Rows are a path's parameters at that snapshot, then its change of distance Δr. Columns are its parameters at the
        first snapshot, then J column by column. The parameters are the direction, ρ and, if `coherent`, c τ.
        """
        dimensions, start, place = self.system.array.dimensions, self.tracks[:, :, 0], self.tracks[:, :, index]
        first_distance, distance = length(start)[..., None], length(place)[..., None]
        first_unit, unit = start[..., None] / first_distance, place[..., None] / distance
        identity = torch.eye(3).to(start)
        # The rest of the unit vector shrinks as its part along the array grows.
        rest = identity[:, dimensions:] @ first_unit[:, :, dimensions:]
        by_direction = identity[:, :dimensions] - rest * first_unit[:, :, :dimensions].mT / length(rest.mT).square()
        by_start = [first_distance * by_direction, -first_distance.square() * first_unit, *[0 * unit] * coherent]
        by_unknowns = torch.cat([*by_start, *(step * self.frame for step in self.steps[index])], 3)

        radial = unit.mT @ by_unknowns
        own = torch.eye(by_unknowns.shape[3]).to(start)
        change = radial + first_distance.square() * own[dimensions]
        direction = (by_unknowns - unit * radial)[:, :, :dimensions] / distance
        delay = [change + own[dimensions + 1]] if coherent else []
        return torch.cat([direction, -radial / distance.square(), *delay, change], 2)

    def _chain(self, index: int, coherent: bool, first_basis: Tensor, basis: Tensor, size: int) -> Tensor:
        """[trials, `size`, unknowns]: `_slopes` for all paths, in the bases of their free parameters.

        The polarisations' parameters lie between the paths' own and the last ones, and are the same in all snapshots.
        """
        slopes, count = self._slopes(index, coherent), basis.shape[2]
        slopes = torch.cat([basis.mT @ slopes[:, :, :count], slopes[:, :, count:]], 2)
        by_start, by_motion = slopes[..., :count] @ first_basis, slopes[..., count:]
        trials, paths, _, free = basis.shape
        shared = size - paths
        chain = slopes.new_zeros(trials, size, shared + paths * by_motion.shape[3])
        chain[:, :shared, :shared] = torch.eye(shared).to(chain)
        for rows, part in ((slice(paths * free), slice(free)), (slice(shared, None), slice(free, None))):
            chain[:, rows, : paths * free] = by_path(by_start[:, :, part])
            chain[:, rows, shared:] = by_path(by_motion[:, :, part])
        return chain

    def blocks(self, coherent: bool, bases: list[Tensor], snapshot: Callable[[int], tuple[Blocks, Tensor]]) -> Blocks:
        """The blocks of all snapshots, which share each path's gain. The entries of J are the last parameters.

        Args:
            coherent: Whether a path has one gain and a delay, or a gain on each subcarrier.
            bases: For each snapshot, [trials, paths, parameters, free]: the changes that a path's parameters allow.
            snapshot: Gives the blocks and the amplitudes of the snapshot with this index.
        """
        offsets = self.system.offsets.mean(keepdims=True) if coherent else self.system.offsets
        wavenumbers = self.tracks.new_tensor(2 * np.pi * (self.system.carrier_frequency + offsets) / SPEED_OF_LIGHT)
        distance, total = self.tracks.norm(dim=3), [self.tracks.new_zeros(())] * 3
        for index, basis in enumerate(bases):
            turn = phasor(-wavenumbers[:, None] * (distance[..., index] - distance[..., 0])[:, None])
            atoms, cross, slopes = with_phase(*snapshot(index), turn, wavenumbers[:, None])
            chain = self._chain(index, coherent, bases[0], basis, cross.shape[3]).to(cross)[:, None]
            parts = (atoms, cross @ chain, chain.mT @ slopes @ chain)
            total = [old + new for old, new in zip(total, parts, strict=True)]
        return total[0], total[1], total[2]

    def velocity_covariance(self, covariance: Tensor) -> Tensor:
        """[trials, paths, 3, 3] in the `frame`, from the `covariance` of all unknowns. The time must change."""
        shape = (self.tracks.shape[1], 3 * self.steps.shape[1])
        count = shape[0] * shape[1]
        of_motion = covariance[:, -count:, -count:].unflatten(2, shape).unflatten(1, shape)
        used = self.frame.ne(0).any(2)
        return of_motion.diagonal(dim1=1, dim2=3).movedim(-1, 1)[..., :3, :3] * used[..., None] * used[..., None, :]
