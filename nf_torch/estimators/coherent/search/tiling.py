"""Cuts any array into tiles so small that every path looks plane on them, and sums the tiles' FFT beams as powers.

Each tile sees a near source from its own place, so the sum follows that parallax for a few distances. Everything is
seen from the array's centre.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import UnsupportedInput
from nf_torch.physics.lattice import Lattice
from nf_torch.physics.system import System
from nf_torch.tensors import constant, summed_power

# In rad: the most that a wavefront may bend between a tile's middle and its edge.
TILE_PHASE = 1.8
# The most cells along a tile's axis, for arrays of one, two and three dimensions.
MOST_TILE_CELLS = (1024, 64, 20)
OVERSAMPLING = 2
# The fine search sums the antennas in groups. This is their number along each axis of a tile.
GROUPS_PER_TILE = 4
# The fine window's half-width, in a tile's beamwidths, and its step, in the whole array's beamwidths.
REACH = 0.6
FINE_STEP = 0.25
MOST_CELLS = 2**25


@dataclass(frozen=True)
class Tiling:
    """The tables of the search on one system.

    Attributes:
        module: [antennas], each one's module in `lattice`.
        centre: [dimensions], of the array, from the reference antenna.
        positions: [antennas, dimensions], from the centre.
        tile, slot: [antennas], each one's tile, and its place in the flattened boxes [tiles, labels, *shape].
        directions: [directions, dimensions], the coarse grid.
        inverse_distances: [distances], the coarse ρ.
        lookup: [tiles, distances × directions], the bin in which each tile sees each place.
        beamwidths: [dimensions], of a tile.
        group: [antennas].
        group_positions: [groups, dimensions].
        offsets: The fine grid: changes to ρ, then to the direction along two axes.
        most: The largest ρ.
    """

    lattice: Lattice
    module: Tensor
    centre: Tensor
    positions: Tensor
    tile: Tensor
    slot: Tensor
    boxes: tuple[int, ...]
    directions: Tensor
    inverse_distances: Tensor
    lookup: Tensor
    beamwidths: Tensor
    group: Tensor
    group_positions: Tensor
    offsets: tuple[Tensor, Tensor, Tensor]
    most: float

    def spectra(self, field: Tensor) -> Tensor:
        """Each tile's power [trials, tiles, bins] in `field` [trials, rows, antennas], over rows and polarisations."""
        shape = self.boxes[2:]
        size, axes = [OVERSAMPLING * cells for cells in shape], tuple(range(-len(shape), 0))

        def correlate(part: Tensor) -> Tensor:
            boxes = part.new_zeros(*part.shape[:2], math.prod(self.boxes)).index_add_(2, self.slot, part)
            return torch.fft.fftn(boxes.unflatten(2, self.boxes), size, axes).flatten(4)

        return summed_power(field, correlate, math.prod(self.boxes[:2]) * math.prod(size)).sum(2)

    def per_tile(self, values: Tensor) -> Tensor:
        """Sums of `values` [trials, antennas] as [trials, tiles, 1]."""
        return values.new_zeros(len(values), self.boxes[0]).index_add_(1, self.tile, values)[..., None]

    def summed(self, spectra: Tensor) -> Tensor:
        """[trials, distances, directions]: the sum over the tiles of `spectra` [trials, tiles, bins]."""
        total = sum(spectra[:, tile].index_select(1, bins) for tile, bins in enumerate(self.lookup))
        return total.unflatten(1, (len(self.inverse_distances), -1))  # type: ignore[union-attr]


def _means(lattice: Lattice, positions: np.ndarray) -> np.ndarray:
    """[modules, dimensions]: the middle of each module's antennas."""
    return np.stack([np.bincount(lattice.module, x) for x in positions.T], 1) / np.bincount(lattice.module)[:, None]


def _directions(steps: np.ndarray) -> np.ndarray:
    """A grid with these `steps` [dimensions] on the unit ball, or on its surface in three dimensions."""
    axes = [step * np.arange(-int(1 / step + 0.5), int(1 / step + 0.5) + 1) for step in steps]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(steps))
    length = np.linalg.norm(grid, axis=1)
    beyond = (length - 1) * length / (np.abs(grid) @ steps + 1e-12)
    if len(steps) < 3:
        return (grid / np.maximum(length, 1)[:, None])[beyond < 0.5]
    near = (np.abs(beyond) < 0.5) & (length > 0)
    return grid[near] / length[near, None]


def _symmetric(reach: float, step: float) -> np.ndarray:
    count = max(math.ceil(reach / step), 1)
    return reach / count * np.arange(-count, count + 1)


@constant
def tiling_of(system: System, seen: tuple[int, ...] | None, dtype: torch.dtype, device: torch.device) -> Tiling:
    """If only the antennas `seen` are ever observed, the tiles are cut from the array that those make up."""
    array, wavenumber, nearest = system.array, system.wavenumber, system.distance_range[0]
    centre, lattice, dimensions = array.coordinates.mean(0), array.lattice, array.dimensions
    if seen is not None:
        lattice = Lattice.of(array.coordinates[list(seen)], array.wavelength)
    used = np.arange(system.num_antennas) if seen is None else np.array(seen)
    positions, wavelength = array.coordinates - centre, 2 * math.pi / wavenumber
    most = 1 / max(nearest - float(np.linalg.norm(centre)), nearest / 2)
    side = math.sqrt(8 * TILE_PHASE / (wavenumber * most))
    tiles = lattice.split(np.clip(side / lattice.steps, 2, MOST_TILE_CELLS[dimensions - 1]).astype(int))
    groups = tiles.split(np.ceil(tiles.shape / GROUPS_PER_TILE))
    beamwidths, middles = wavelength / (tiles.shape * tiles.steps), _means(tiles, positions[used])

    steps = np.minimum(beamwidths / OVERSAMPLING, 0.5)
    directions = _directions(steps)
    distances = 1 + int(most * (np.abs(middles) / steps).max())
    extents = np.ptp(positions, axis=0) + lattice.steps
    reaches, fine = np.minimum(REACH * beamwidths, 1), FINE_STEP * wavelength / extents
    if dimensions == 3:
        reaches, fine = np.full(2, reaches.max()), np.full(2, fine.min())
    edge_phase = wavenumber * float(np.square(positions).sum(1).max()) / 2
    offsets = [_symmetric(most * min(2 / distances, 0.5), math.pi / 2 / edge_phase)]
    offsets += [*(_symmetric(*axis) for axis in zip(reaches, fine, strict=True)), np.zeros(1)][:2]
    cells = max(tiles.count * distances * len(directions), math.prod(map(len, offsets)))
    if cells > MOST_CELLS:
        raise UnsupportedInput(
            f"Searching from {nearest:g} m with an aperture of {system.aperture:.3g} m takes "
            f"{cells * 16 / 2**20:,.0f} MB; raise the lower end of system.distance_range, and check that "
            "antenna_positions are in metres."
        )

    inverse_distances = most * (np.arange(distances) + 0.5) / distances
    size, lookup = OVERSAMPLING * tiles.shape, []
    for middle in middles:
        shifted = directions - inverse_distances[:, None, None] * middle
        along = inverse_distances[:, None] * (directions @ middle)
        ratio = np.sqrt((1 - 2 * along + (middle @ middle) * inverse_distances[:, None] ** 2).clip(0.01))
        bins = np.rint(shifted / ratio[..., None] * OVERSAMPLING / beamwidths).astype(np.int64) % size
        lookup.append(np.ravel_multi_index(tuple(bins.reshape(-1, dimensions).T), size))
    boxes = (tiles.count, array.polarisations, *map(int, tiles.shape))

    def real(values: np.ndarray) -> Tensor:
        return torch.tensor(values).to(device, dtype)

    def per_antenna(values: np.ndarray) -> Tensor:
        """The field is zero at the antennas that are not used, so they can count anywhere."""
        everywhere = np.zeros(system.num_antennas, np.int64)
        everywhere[used] = values
        return torch.tensor(everywhere).to(device)

    return Tiling(
        lattice=lattice,
        module=per_antenna(lattice.module),
        centre=real(centre),
        positions=real(positions),
        tile=per_antenna(tiles.module),
        slot=per_antenna(np.ravel_multi_index((tiles.module, array.labels[used], *tiles.cell.T), boxes)),
        boxes=boxes,
        directions=real(directions),
        inverse_distances=real(inverse_distances),
        lookup=torch.tensor(np.stack(lookup)).to(device),
        beamwidths=real(beamwidths),
        group=per_antenna(groups.module),
        group_positions=real(_means(groups, positions[used])),
        offsets=(real(offsets[0]), real(offsets[1]), real(offsets[2])),
        most=most,
    )
