"""P-OMP's search on any array. With two angles a dictionary is too large to store, so it goes coarse to fine."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import length
from nf_torch.physics.operators import Operator
from nf_torch.physics.system import System
from nf_torch.tensors import BLOCK, energy, inverse_energy, phasor, principal_axes

# Stored directions per beamwidth along each axis. The worst angular error then equals a line's at one per beamwidth.
DENSITY = math.sqrt(2)
# The step between distances, as the phase in rad that it makes at the array's edge: when stored, and when refining.
COARSE_PHASE = 1.5
FINE_PHASE = 0.02
# The number of the residual's principal components, over subcarriers, that the stored columns are correlated with.
COMPONENTS = 4
# The number of stored columns that are then scored exactly, and the number of those whose direction is refined.
SHORTLIST = 32
FINALISTS = 6


@dataclass(frozen=True, eq=False)
class PolarSearch:
    """Finds the column w with the largest Σ_m |(Φ w)ᴴ z[m]|² / ‖Φ w‖², summed over the polarisations.

    A coarse dictionary gives a shortlist. Around its best columns, three steps of a third each refine the direction,
    and each is followed by a scan of all distances. Everything is seen from the array's centre, where the direction
    does not depend on the distance.

    Attributes:
        oversampling: A factor on the stored directions along each axis.
        inverse_distances: [distances], the values of ρ to choose from, in 1/m.
    """

    system: System
    oversampling: float
    inverse_distances: np.ndarray

    @cached_property
    def _steps(self) -> np.ndarray:
        """[dimensions]: the step in direction cosine between stored directions."""
        steps = np.minimum(self.system.wavelength / (DENSITY * self.oversampling * extents(self.system)), 0.5)
        return steps if len(steps) < 3 else np.full(3, steps.min())

    @property
    def num_directions(self) -> int:
        """The approximate number of stored directions, without building them."""
        steps = self._steps
        return math.ceil((2, math.pi, 4 * math.pi)[len(steps) - 1] / steps[:2].prod())

    def _distances(self, phase: float) -> Tensor:
        """The values of ρ, thinned to one per step of `phase` (rad) in the quadratic phase at the array's edge."""
        values = np.sort(self.inverse_distances)
        bend = self.system.wavenumber * np.square(extents(self.system) / 2).sum() / 2 * (values - values[0])
        _, first, count = np.unique(bend // phase, return_index=True, return_counts=True)
        middle = (values[first] + values[first + count - 1]) / 2
        return torch.tensor(values[np.searchsorted(values, middle).clip(first, first + count - 1)])

    def stored_numbers(self, operator: Operator) -> int:
        """The count of complex numbers that `columns` returns, plus their correlations with one trial."""
        labels = self.system.array.polarisations
        rows = labels * operator.num_measurements if operator.is_shared else operator.num_antennas
        return self.num_directions * len(self._distances(COARSE_PHASE)) * (rows + COMPONENTS)

    @cached_property
    def grid(self) -> tuple[Tensor, Tensor]:
        """The direction [columns, dimensions] and ρ [columns] of the stored columns, in float64."""
        if len(self._steps) == 3:  # A Fibonacci lattice covers the sphere evenly.
            index = torch.arange(self.num_directions, dtype=torch.float64, device="cpu")
            height, turn = (2 * index + 1) / len(index) - 1, index * math.pi * (3 - math.sqrt(5))
            radius = (1 - height.square()).sqrt()
            directions = torch.stack([radius * turn.cos(), radius * turn.sin(), height], 1)
        else:
            axes = [step * np.arange(-round(1 / step), round(1 / step) + 1) for step in self._steps]
            points = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
            directions = self._real(torch.tensor(points[np.linalg.norm(points, axis=1) < 1 + self._steps.min() / 2]))
        distances = self._distances(COARSE_PHASE)
        return directions.repeat_interleave(len(distances), 0), distances.repeat(len(directions))

    def _real(self, direction: Tensor) -> Tensor:
        """`direction` projected on the unit ball, or in three dimensions on the unit sphere."""
        return self.system.array.confined(direction / length(direction).clamp_min(1))

    def _atoms(self, antennas: Tensor, direction: Tensor, inverse_distance: Tensor) -> Tensor:
        """[trials, columns, used] at the `antennas` [1 or trials, used], from [trials, columns, ...]."""
        array = self.system.array
        positions = array.positions(antennas, direction) - direction.new_tensor(array.coordinates.mean(0))
        return phasor(-self.system.wavenumber * array.path_difference(positions[:, None], direction, inverse_distance))

    def _measured(self, operator: Operator, direction: Tensor, inverse_distance: Tensor) -> Tensor:
        """Φ w at unit norm for each polarisation, [trials, columns, labels, P]."""
        array, atoms = self.system.array, self._atoms(operator.antennas, direction, inverse_distance)
        labels = array.label_of(operator.antennas.to(atoms.device))[:, None, None]
        masks = labels == torch.arange(array.polarisations, device=atoms.device)[:, None]
        measured = operator.combine(atoms[:, :, None] * masks)
        return measured * inverse_energy(energy(measured)).sqrt()[..., None]

    def _members(self, device: torch.device) -> list[Tensor]:
        """The antennas of each polarisation."""
        array = self.system.array
        return [
            torch.tensor(np.flatnonzero(array.labels == each), device=device) for each in range(array.polarisations)
        ]

    def columns(self, operator: Operator | None, like: Tensor) -> list[Tensor]:
        """For each polarisation, the stored columns: [columns, P] behind a shared `operator`, else at its antennas."""
        direction, inverse_distance = (part.to(like.device, like.dtype.to_real()) for part in self.grid)
        members = self._members(like.device)
        widths = [len(each) if operator is None else operator.num_measurements for each in members]
        stored, size = [like.new_empty(len(direction), width) for width in widths], max(1, BLOCK // max(widths))
        for block in (slice(start, start + size) for start in range(0, len(direction), size)):
            place = direction[None, block], inverse_distance[None, block]
            if operator is None:
                parts = [self._atoms(each[None], *place)[0] for each in members]
            else:
                parts = list(self._measured(operator, *place)[0].unbind(1))
            for whole, part in zip(stored, parts, strict=True):
                whole[block] = part
        return stored

    def _shortlist(self, operator: Operator, stored: list[Tensor], residual: Tensor) -> Tensor:
        """[trials, up to SHORTLIST]: the stored columns that best match the principal components of `residual`."""
        if residual.shape[1] > COMPONENTS:
            residual = principal_axes(residual)[..., -COMPONENTS:].mH @ residual
        signals = [residual] * len(stored)
        if not operator.is_shared:
            field = operator.back_project(residual)
            signals = [field[..., each] for each in self._members(field.device)]
        size, count = max(1, 16 * BLOCK // (len(stored[0]) * residual.shape[1])), min(SHORTLIST, len(stored[0]))
        best = []
        for parts in zip(*(signal.split(size) for signal in signals), strict=True):
            products = (columns @ part.flatten(0, 1).mH for columns, part in zip(stored, parts, strict=True))
            score = torch.stack([energy(each.unflatten(1, parts[0].shape[:2])) for each in products]).sum(0)
            best.append(score.T.topk(count).indices)
        return torch.cat(best)

    def strongest(self, observation: Observation, stored: list[Tensor], residual: Tensor) -> Support:
        """The best path [trials, 1] for `residual` [trials, subcarriers, P], seen from the reference antenna."""
        operator, like = observation.operator.like(residual), observation.scale

        def scores(direction: Tensor, inverse_distance: Tensor) -> Tensor:
            parts = zip(direction.split(SHORTLIST, 1), inverse_distance.split(SHORTLIST, 1), strict=True)
            products = torch.cat([self._measured(operator, *part).flatten(1, 2) @ residual.mH for part in parts], 1)
            return energy(products.unflatten(1, (direction.shape[1], -1)), 2)

        def best(direction: Tensor, inverse_distance: Tensor, count: int = 1) -> tuple[Tensor, Tensor]:
            index = (
                torch.arange(len(like), device=like.device)[:, None],
                scores(direction, inverse_distance).topk(count).indices,
            )
            return direction[index], inverse_distance[index]

        shortlist = self._shortlist(operator, stored, residual)
        direction, inverse_distance = (part.to(like)[shortlist] for part in self.grid)
        direction, inverse_distance = best(direction, inverse_distance, min(FINALISTS, shortlist.shape[1]))
        stencil = torch.cartesian_prod(*[like.new_tensor([0, -step, step]) for step in self._steps])
        stencil, distances = stencil.view(-1, len(self._steps)), self._distances(FINE_PHASE).to(like)
        for share in (1 / 3, 1 / 9, 1 / 27):
            around = self._real(direction[:, :, None] + share * stencil).flatten(1, 2)
            direction, _ = best(around, inverse_distance.repeat_interleave(len(stencil), 1))
            direction, inverse_distance = best(
                direction.expand(-1, len(distances), -1), distances.expand(len(like), -1)
            )
        # The source is at c + d / ρ, for the centre c.
        shift = inverse_distance[..., None] * like.new_tensor(self.system.array.coordinates.mean(0))
        ratio = (1 + (shift * (2 * direction + shift)).sum(-1)).clamp_min(1e-6).sqrt()
        return Support((direction + shift) / ratio[..., None], inverse_distance / ratio, FreeGains())


def extents(system: System) -> np.ndarray:
    """[dimensions], in metres: the lengths of filled apertures whose beams are as narrow as the array's."""
    return math.sqrt(12) * system.array.coordinates.std(0)
