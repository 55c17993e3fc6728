"""The coherent search around a first reading, on any array.

With that reading's phases taken off, neighbouring antennas can be summed. A fine grid on those few sums spans the
whole array's grating lobes, and Gauss-Newton takes the best of them to their peaks, where they can be compared.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.estimators.coherent.search.tiling import Tiling
from nf_torch.fitting.peaks import vertex
from nf_torch.physics.operators import Operator
from nf_torch.physics.system import System
from nf_torch.tensors import BLOCK, energy, phasor, power, safe_divisor

LOBES = 24
STEPS = 2
# From this number of steps on, their phasors are formed as products.
PRODUCTS_FROM = 16


def _tones(slopes: Tensor, steps: Tensor) -> Tensor:
    """exp(j slope step), [..., steps, groups], for `slopes` [..., groups] and evenly spaced `steps`.

    Each step is a long one plus a short one, so only about 2 √steps sines are needed.
    """
    if len(steps) < PRODUCTS_FROM:
        return phasor(slopes[..., None, :] * steps[:, None])
    stride = math.isqrt(len(steps))
    long, short = (
        phasor(slopes[..., None, :] * each[:, None]) for each in (steps[::stride], steps[:stride] - steps[0])
    )
    return (long[..., None, :] * short[..., None, :, :]).flatten(-3, -2)[..., : len(steps), :]


@dataclass(frozen=True)
class Zoom:
    """One reading for each trial, seen from the array's centre.

    Attributes:
        place: [trials, dimensions + 1], its direction and ρ.
        sums: [trials, rows, groups], of the field times the conjugate of the reading's atom.
        gram: [trials, groups, groups], of the groups' measured parts of that atom.
    """

    system: System
    tiling: Tiling
    place: Tensor
    sums: Tensor
    gram: Tensor

    @classmethod
    def of(cls, system: System, tiling: Tiling, operator: Operator, field: Tensor, place: Tensor) -> "Zoom":
        """From `field` [trials, rows, antennas]. Each polarisation becomes a row of its own."""
        array, count = system.array, len(tiling.group_positions)
        atom = phasor(-system.wavenumber * array.path_difference(tiling.positions, place[:, :-1], place[:, -1]))
        slots = array.label_of(torch.arange(system.num_antennas, device=field.device)) * count + tiling.group
        sums = field.new_zeros(*field.shape[:2], array.polarisations * count)
        sums = sums.index_add_(2, slots, field * atom.conj()[:, None]).view(len(field), -1, count)
        return cls(system, tiling, place, sums, operator.group_gram(atom, tiling.group, count))

    def _phases(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The groups' phases at `places` [trials, count, dimensions + 1], less those at `place`; and their slopes."""
        array, at, wavenumber = self.system.array, self.tiling.group_positions, self.system.wavenumber
        first = array.path_difference(at, self.place[:, None, :-1], self.place[:, None, -1])
        where = (at, places[..., :-1], places[..., -1])
        return -wavenumber * (array.path_difference(*where) - first), -wavenumber * array.slopes(*where)

    def _axes(self) -> Tensor:
        """[trials, 2, dimensions]: the two ways in which the direction moves on the grid."""
        direction, dimensions = self.place[:, :-1], self.system.array.dimensions
        identity = torch.eye(max(dimensions, 2), dtype=direction.dtype, device=direction.device)
        if dimensions < 3:
            return identity[:, :dimensions].expand(len(direction), -1, -1)
        first = F.normalize(torch.linalg.cross(direction, identity[direction.abs().argmin(1)]))
        return torch.stack([first, torch.linalg.cross(direction, first)], 1)

    def lobes(self) -> Tensor:
        """[trials, count, dimensions + 1]: the highest local maxima on the fine grid, formed in blocks of trials."""
        rings, rows, columns = map(len, self.tiling.offsets)
        size = max(1, 4 * BLOCK // (rings * rows * self.sums.shape[1] * max(columns, self.sums.shape[2])))
        blocks = zip(*(each.split(size) for each in (self.place, self.sums, self.gram)), strict=True)
        return torch.cat([Zoom(self.system, self.tiling, *block)._lobes() for block in blocks])

    def _lobes(self) -> Tensor:
        by_distance, *by_direction = self.tiling.offsets
        axes, direction = self._axes(), self.place[:, None, :-1].expand(-1, len(by_distance), -1)
        inverse_distances = (self.place[:, -1:] + by_distance).clamp_min(0)
        phases, slopes = self._phases(torch.cat([direction, inverse_distances[..., None]], 2))
        along = axes[:, None] @ slopes[:, :, :-1]
        first, second = (_tones(-along[:, :, axis], steps) for axis, steps in enumerate(by_direction))
        if direction.shape[2] == 3:  # On a sphere, the direction also bends back as it moves.
            bend = (direction[:, :1] @ self.tiling.group_positions.T)[:, :, None] * (self.system.wavenumber / 2)
            first, second = (
                tones * phasor(bend * steps[:, None].square())
                for tones, steps in zip((first, second), by_direction, strict=True)
            )
        rows = (self.sums[:, :, None] * phasor(-phases)[:, None]).unbind(1)
        powers = reduce(torch.add, (power((row[:, :, None] * first) @ second.mT) for row in rows))
        heights = powers.amax(1)

        # A parabola's height, because a lobe between grid points would lose to a lower one on a point.
        score = middle = heights.sqrt()
        padded = F.pad(middle[:, None], (1, 1, 1, 1), mode="replicate")[:, 0]
        for left, right in ((padded[:, :-2, 1:-1], padded[:, 2:, 1:-1]), (padded[:, 1:-1, :-2], padded[:, 1:-1, 2:])):
            score = score + (right - left) / 4 * vertex(left, middle, right).clamp(-0.5, 0.5)
        peaked = heights >= F.max_pool2d(heights[:, None], 3, 1, 1)[:, 0]
        count = min(LOBES, max(3, heights[0].numel() // 32))
        cells = torch.where(peaked, score, -1 / (1 + score)).flatten(1).topk(count).indices
        steps = torch.stack([by_direction[0][cells // heights.shape[2]], by_direction[1][cells % heights.shape[2]]], 2)
        moved = self.system.array.confined(self.place[:, None, :-1] + steps @ axes)
        rings = powers.flatten(2).gather(2, cells[:, None].expand(-1, len(by_distance), -1)).argmax(1)
        return torch.cat([moved, inverse_distances.gather(1, rings)[..., None]], 2)

    def peaks(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """`places` [trials, count, dimensions + 1] after Gauss-Newton on |wᴴ sums|² / wᴴ gram w, and that score."""
        shares = self.gram.diagonal(dim1=1, dim2=2).real[:, None, None]
        prior = places.new_tensor([*[1.0] * (places.shape[2] - 1), self.tiling.most**-2])
        for step in range(STEPS + 1):
            phases, slopes = self._phases(places)
            weights = phasor(phases)
            spread = weights @ self.gram.mT
            norm = safe_divisor((weights.conj() * spread).sum(2).real)[..., None]
            gains = weights.conj() @ self.sums.mT / norm
            if step == STEPS:
                break
            strength = safe_divisor(energy(gains))[..., None]
            twist = (weights.conj() * (gains.conj() @ self.sums / strength - spread)).imag
            slopes = slopes - (slopes * shares).sum(3, keepdim=True) / safe_divisor(shares.sum(3, keepdim=True))
            matrix = (slopes * shares) @ slopes.mT
            load = 1e-4 * matrix.diagonal(dim1=2, dim2=3) + 0.1 * safe_divisor(shares.sum(3)) * prior
            places = (
                places
                + torch.linalg.solve_ex(matrix + torch.diag_embed(load), slopes @ twist[..., None]).result[..., 0]
            )
            direction = self.system.array.confined(places[..., :-1]).clamp(-1, 1)
            places = torch.cat([direction, places[..., -1:].clamp(0, 1.5 * self.tiling.most)], 2)
        return places, energy(gains) * norm[..., 0]
