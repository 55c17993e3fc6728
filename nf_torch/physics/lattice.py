"""Lays antennas on a lattice, so that FFTs can form their beams."""

from dataclasses import dataclass

import numpy as np

# In wavelengths: coordinates this close count as equal, and antennas on no lattice are rounded to this step.
TOLERANCE = 0.02
ROUNDED_STEP = 1 / 3
# In lattice steps: a wider gap separates two modules.
MODULE_GAP = 4.5


@dataclass(frozen=True)
class Lattice:
    """Each antenna's cell in its module: a compact part of the array, such as one of several spaced subarrays.

    Attributes:
        steps: [dimensions], in metres.
        module: [antennas], counted from 0.
        cell: [antennas, dimensions], counted from the module's corner.
        exact: Whether the antennas sit on the lattice, rather than having been rounded to it.
    """

    steps: np.ndarray
    module: np.ndarray
    cell: np.ndarray
    exact: bool

    @classmethod
    def of(cls, coordinates: np.ndarray, wavelength: float) -> "Lattice":
        """From `coordinates` [antennas, dimensions], in metres."""
        axes = [_axis(x, TOLERANCE * wavelength) for x in coordinates.T]
        if all(axis is not None and axis[0] > 4 * TOLERANCE * wavelength for axis in axes):
            steps, segments, cells = zip(*axes, strict=True)
            return cls(np.array(steps), _numbered(np.stack(segments, 1)), np.stack(cells, 1), True)
        step = ROUNDED_STEP * wavelength
        cell = np.rint((coordinates - coordinates.min(0)) / step).astype(np.int64)
        return cls(np.full(cell.shape[1], step), np.zeros(len(cell), np.int64), cell, False)

    @property
    def shape(self) -> np.ndarray:
        """[dimensions]: the cells of the largest module along each axis."""
        return self.cell.max(0) + 1

    @property
    def count(self) -> int:
        """The number of modules."""
        return int(self.module.max()) + 1

    def split(self, most: np.ndarray) -> "Lattice":
        """The same with each module cut into equal parts, up to a size in cells [dimensions]. Empty parts drop out."""
        size = np.ceil(self.shape / np.ceil(self.shape / most)).astype(np.int64)
        module = _numbered(np.column_stack([self.module, self.cell // size]))
        return Lattice(self.steps, module, self.cell % size, self.exact)


def _numbered(rows: np.ndarray) -> np.ndarray:
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def _axis(x: np.ndarray, tolerance: float) -> tuple[float, np.ndarray, np.ndarray] | None:
    """The step along one axis, and each antenna's segment and cell; None if the coordinates `x` share no step."""
    ordered = np.sort(x)
    distinct = ordered[np.concatenate([[True], np.diff(ordered) > tolerance])]
    if len(distinct) < 2:
        return None
    gaps = np.diff(distinct)
    step = gaps[gaps < 1.3 * gaps.min()].mean()
    # A gap that is no multiple of the step starts a new module too.
    breaks = (gaps > MODULE_GAP * step) | (np.abs(gaps / step - np.rint(gaps / step)) * step > tolerance)
    starts = np.concatenate([distinct[:1], distinct[1:][breaks]])
    segment = np.searchsorted(starts, x, side="right") - 1
    cells = (x - starts[segment]) / step
    if 2 * len(starts) > len(distinct) or np.abs(cells - np.rint(cells)).max() * step > 2 * tolerance:
        return None
    return float(step), segment, np.rint(cells).astype(np.int64)
