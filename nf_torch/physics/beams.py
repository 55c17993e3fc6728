"""The transform from antennas to beams: plane waves from evenly spaced directions."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.lattice import Lattice
from nf_torch.tensors import add_last, take_last

# The limits of a stored frame: its beams per antenna, and the entries of its matrix.
MOST_REDUNDANCY = 16
MOST_FRAME_SIZE = 2**24


class Layout(Protocol):
    """The attributes of an array from which its beams are built."""

    @property
    def coordinates(self) -> np.ndarray: ...
    @property
    def labels(self) -> np.ndarray: ...
    @property
    def wavelength(self) -> float: ...
    @property
    def lattice(self) -> Lattice: ...


class Beams:
    """A tight frame of beams with unit norm, so white noise keeps its variance in each.

    A spectrum is [..., rows, beams]. Both axes step through neighbouring directions, and wrap around. Each module and
    polarisation has its own beams: the `copies` beams of one direction are consecutive rows.
    """

    copies = 1

    def analyse(self, field: Tensor) -> Tensor:
        """The spectrum of `field` [..., antennas]."""
        raise NotImplementedError

    def synthesize(self, spectrum: Tensor) -> Tensor:
        """The field [..., antennas] whose spectrum is nearest to `spectrum`."""
        raise NotImplementedError

    def from_broadside(self, field: Tensor) -> Tensor:
        """[..., rows × beams]: the beams of `field` [..., antennas], those nearest to a constant field first."""
        spectrum = self.analyse(field)
        sizes = (spectrum.shape[-2] // self.copies, spectrum.shape[-1])
        rows, beams = (torch.fft.fftfreq(n, 1 / n, device=field.device) for n in sizes)
        distance = (rows.repeat_interleave(self.copies)[:, None].square() + beams.square()).flatten()
        return take_last(spectrum.flatten(-2), distance.argsort(stable=True))


@dataclass(frozen=True)
class LineBeams(Beams):
    """An FFT of this `length` along a line of `antennas`."""

    antennas: int
    length: int

    def analyse(self, field: Tensor) -> Tensor:
        return torch.fft.fft(field * self.antennas**-0.5, self.length)[..., None, :]

    def synthesize(self, spectrum: Tensor) -> Tensor:
        return torch.fft.ifft(spectrum[..., 0, :])[..., : self.antennas] * self.antennas**0.5


@dataclass(frozen=True)
class GridBeams(Beams):
    """A 2-D FFT of each copy, from a box of `shape` cells to `size` beams.

    Attributes:
        slots: [antennas], each one's place in the boxes [copies, rows, columns], flattened.
        norms: [antennas], the square root of the antennas in each one's copy.
    """

    slots: Tensor
    norms: Tensor
    shape: tuple[int, int]
    size: tuple[int, int]
    copies: int = 1

    def analyse(self, field: Tensor) -> Tensor:
        field = field * (1 / self.norms).to(field.device, field.dtype.to_real())
        boxes = add_last(self.copies * math.prod(self.shape), self.slots.to(field.device), field)
        spectra = torch.fft.fft2(boxes.unflatten(-1, (self.copies, *self.shape)), self.size)
        return spectra.transpose(-3, -2).flatten(-3, -2)

    def synthesize(self, spectrum: Tensor) -> Tensor:
        boxes = torch.fft.ifft2(spectrum.unflatten(-2, (-1, self.copies)).transpose(-3, -2))
        field = take_last(boxes[..., : self.shape[0], : self.shape[1]].flatten(-3), self.slots.to(boxes.device))
        return field * self.norms.to(field.device, field.dtype.to_real())


@dataclass(frozen=True)
class FrameBeams(Beams):
    """Stored beams: `analysis` is [antennas, rows × beams], and `synthesis` its pseudo-inverse."""

    analysis: Tensor
    synthesis: Tensor
    beams: int
    copies: int = 1

    def analyse(self, field: Tensor) -> Tensor:
        field = field.to(field.dtype.to_complex())
        return (field @ self.analysis.to(field)).unflatten(-1, (-1, self.beams))

    def synthesize(self, spectrum: Tensor) -> Tensor:
        return spectrum.flatten(-2) @ self.synthesis.to(spectrum)


def _length(cells: int, oversampling: int) -> int:
    """Oversampled beams come in blocks of four, as the diffuse stage's network reads them."""
    return cells if oversampling == 1 else 4 * math.ceil(oversampling * cells / 4)


def line_beams(antennas: int, oversampling: int) -> Beams:
    return LineBeams(antennas, _length(antennas, oversampling))


def _boxed(copy: np.ndarray, row: np.ndarray, column: np.ndarray, oversampling: int) -> GridBeams:
    copy = np.unique(copy, return_inverse=True)[1]
    rows, columns = int(row.max()) + 1, int(column.max()) + 1
    size = (rows if rows == 1 else oversampling * rows, _length(columns, oversampling))
    with torch.inference_mode(False), torch.device("cpu"):
        slots, norms = (
            torch.tensor((copy * rows + row) * columns + column),
            torch.tensor(np.bincount(copy)[copy] ** 0.5),
        )
    return GridBeams(slots, norms, (rows, columns), size, int(copy.max()) + 1)


@lru_cache(maxsize=16)
def grid_beams(array: Layout, oversampling: int) -> Beams:
    """For antennas on a lattice. The longest axis is the spectrum's last; a third one counts as further copies."""
    lattice = array.lattice
    cell = lattice.cell[:, np.argsort(lattice.shape, kind="stable")]
    layer, row, column = np.pad(cell, ((0, 0), (3 - cell.shape[1], 0))).T
    copy = (layer * lattice.count + lattice.module) * (array.labels.max() + 1) + array.labels
    return _boxed(copy, row, column, oversampling)


@lru_cache(maxsize=4)
def frame_beams(array: Layout, oversampling: int) -> Beams:
    """For antennas on no lattice: (BBᴴ)^-½ B, the tight frame nearest to the plane waves B.

    Where that would be too large, as for a ring, the antennas are read as a curved line from neighbour to neighbour.
    """
    count, extent = len(array.labels), np.ptp(array.coordinates, axis=0)
    cells = np.ceil(2 * extent / array.wavelength).astype(int) + 1
    copies = int(array.labels.max()) + 1
    if len(extent) == 3 or 4 * cells.prod() * copies > min(MOST_REDUNDANCY * count, MOST_FRAME_SIZE / count):
        return _boxed(array.labels, np.zeros(count, np.int64), _tour(array), oversampling)
    order = np.argsort(cells, kind="stable")
    sizes = [*(oversampling * int(n) for n in cells[order[:-1]]), _length(int(cells[order[-1]]), oversampling)]
    grid = np.stack(np.meshgrid(*(2 * np.fft.fftfreq(n) for n in sizes), indexing="ij"), -1).reshape(
        -1, sizes[-1], len(sizes)
    )
    waves = np.exp(-2j * np.pi / array.wavelength * grid @ array.coordinates[:, order].T)
    waves = (waves[:, None] * (array.labels == np.arange(copies)[:, None])[:, None]).reshape(-1, count)
    left, _, right = np.linalg.svd(waves, full_matrices=False)
    frame = left @ right
    norms = np.linalg.norm(frame, axis=1, keepdims=True).clip(1e-9)
    with torch.inference_mode(False), torch.device("cpu"):
        return FrameBeams(torch.tensor((frame / norms).T), torch.tensor(frame.conj() * norms), sizes[-1], copies)


def _tour(array: Layout) -> np.ndarray:
    """[antennas]: each one's position in a walk that always goes on to the nearest antenna of its polarisation."""
    turn = np.zeros(len(array.labels), np.int64)
    for label in np.unique(array.labels):
        waiting = np.flatnonzero(array.labels == label)
        here = array.coordinates.min(0)
        for step in range(len(waiting)):
            nearest = np.square(array.coordinates[waiting] - here).sum(1).argmin()
            turn[waiting[nearest]], here = step, array.coordinates[waiting[nearest]]
            waiting = np.delete(waiting, nearest)
    return turn
