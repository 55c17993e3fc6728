"""The analog combiners of base stations: subarrays of neighbouring antennas, and DFT codebooks."""

import math

import numpy as np

from nf_torch.errors import InputError, check_choice, check_count, check_number
from nf_torch.physics.architectures import _RandomFrontEnd, check_measurements
from nf_torch.physics.arrays import Line
from nf_torch.physics.draws import Draws
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.limits import check_trial_size
from nf_torch.physics.system import System

SELECTIONS = ("sector", "every", "random")


def has_lattice(system: System) -> bool:
    """Whether the antennas sit in rows and columns, as these front ends need."""
    return system.is_line or system.array.lattice.exact


def _modules(system: System, name: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each module and polarisation, its antennas [count] and their cells [count, dimensions] from its corner."""
    array = system.array
    if isinstance(array, Line):
        return [(array.order, np.arange(system.num_antennas)[:, None])]
    if not has_lattice(system):
        raise InputError(f"front_end={name} needs antennas in rows and columns; use hybrid or random_selection here.")
    keys, cell = array.lattice.module * array.polarisations + array.labels, array.lattice.cell
    members = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    return [(antennas, cell[antennas] - cell[antennas].min(0)) for antennas in members]


def _blocks(system: System, size: int, axis: int) -> list[np.ndarray]:
    """Runs of at most `size` adjacent antennas along `axis`. An edge or a hole ends a run."""
    blocks = []
    for antennas, cells in _modules(system, "subarrays"):
        along, across = cells[:, axis], np.delete(cells, axis, 1)
        order = np.lexsort([along, *across.T])
        ends = (np.diff(along[order]) != 1) | np.diff(across[order], axis=0).any(1)
        for run in np.split(antennas[order], np.flatnonzero(ends) + 1):
            blocks += np.split(run, range(size, len(run), size))
    return blocks


def _checked_rows(system: System, num_measurements: int | None, default: int) -> int:
    count = default if num_measurements is None else num_measurements
    check_measurements(system, count)
    check_trial_size({"front_end.num_measurements": count, "num_antennas": system.num_antennas})
    return int(count)


class _Analog(_RandomFrontEnd):
    """A combiner that is drawn like `Hybrid` if `_is_random`, and is otherwise the same for all seeds and trials."""

    _argument = "combiner"
    _is_random: bool

    def for_draws(self, draws: Draws) -> FrontEnd:
        return super().for_draws(draws) if self._is_random else self


class Subarrays(_Analog):
    """Each RF chain drives one block of neighbouring antennas of one polarisation, which is vertical on a panel.

    A slot measures every block once. The array must have rows and columns, or be a uniform line.

    Args:
        num_measurements: P. Default: one slot, N / `size`. More take further slots. A slot that is not full
            measures blocks that are spread evenly over the array.
        size: The antennas of a block. A block is shorter where its column or line ends.
        tilt_deg: Where the fixed weights point, in degrees from broadside: upwards on a panel, and towards
            cos θ = 1 on a line. Further slots take the block's next orthogonal beams. None: random phases in each slot.
        per_trial: Whether random phases are drawn anew for each trial.
    """

    def __init__(
        self,
        system: System,
        num_measurements: int | None = None,
        size: int = 4,
        tilt_deg: float | None = 0.0,
        per_trial: bool = True,
    ) -> None:
        self.size = check_count("front_end.size", size)
        self.tilt_deg = None if tilt_deg is None else check_number("front_end.tilt_deg", tilt_deg)
        if self.tilt_deg is not None and abs(self.tilt_deg) > 90:
            raise InputError(f"front_end.tilt_deg is {tilt_deg}; give -90 to 90 degrees, or null for random phases.")
        self._is_random, axis = self.tilt_deg is None, min(1, system.array.dimensions - 1)
        blocks = _blocks(system, self.size, axis)
        count = _checked_rows(system, num_measurements, len(blocks))
        rows: list[tuple[int, np.ndarray]] = []
        for slot in range(max(map(len, blocks))):
            left = [block for block in blocks if len(block) > slot]  # A block has as many beams as antennas.
            taken = min(len(left), count - len(rows))
            rows += [(slot, left[index * len(left) // taken]) for index in range(taken)]
        # One entry for each weight that is not zero.
        lengths = np.array([len(block) for _, block in rows])
        self._rows, self._antennas = np.repeat(np.arange(count), lengths), np.concatenate([block for _, block in rows])
        self._amplitudes = lengths[self._rows] ** -0.5
        step = (system.spacing if system.is_line else system.array.lattice.steps[axis]) / system.wavelength
        advance = step * math.sin(math.radians(self.tilt_deg or 0))
        self._turns = np.concatenate([np.arange(len(block)) * (advance + slot / len(block)) for slot, block in rows])
        super().__init__(system, count, per_trial)

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        turns = generator.random(len(self._turns)) if self._is_random else self._turns
        matrix = np.zeros(self._shape, np.complex64)
        matrix[self._rows, self._antennas] = self._amplitudes * np.exp(-2j * np.pi * turns)
        return matrix


class BeamCodebook(_Analog):
    """Rows of the array's DFT codebook. A panel's is two-dimensional, and each module and polarisation has its own.

    The array must have rows and columns, or be a uniform line. Modules and polarisations share the beams evenly.

    Args:
        num_measurements: P. Default: N / 4 for a sector, and otherwise N / 2.
        selection: "sector", the beams nearest broadside, which form a rectangle on a panel; "every" k-th beam from
            broadside on, row by row, with k = N / P; or "random".
        per_trial: Whether random beams are drawn anew for each trial.
    """

    def __init__(
        self, system: System, num_measurements: int | None = None, selection: str = "sector", per_trial: bool = True
    ) -> None:
        check_choice("front_end.selection", selection, SELECTIONS)
        self.selection, self._is_random, self._modules = selection, selection == "random", _modules(system, "beams")
        default = max(len(self._modules), system.num_antennas // (4 if selection == "sector" else 2))
        count = _checked_rows(system, num_measurements, default)
        # Each beam goes to the module that has the least share of its antennas' number so far.
        shares = np.concatenate([np.arange(len(antennas)) / len(antennas) for antennas, _ in self._modules])
        owners = np.repeat(np.arange(len(self._modules)), [len(antennas) for antennas, _ in self._modules])
        self._counts = np.bincount(owners[shares.argsort(kind="stable")[:count]], minlength=len(self._modules))
        super().__init__(system, count, per_trial)

    def _chosen(self, shape: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
        """[count, dimensions]: the beams of a module of `shape` cells, in turns of phase from one cell to the next."""
        indices = np.stack(np.unravel_index(np.arange(shape.prod()), tuple(shape), order="F"), 1)
        indices = (indices + shape // 2) % shape - shape // 2
        if self.selection == "sector":
            # The quarter of a beam decides between the two that are equally far from broadside.
            offsets = np.abs(indices + 0.25) / shape * (shape > 1)
            chosen = np.lexsort([np.square(offsets).sum(1), offsets.max(1)])[:count]
        elif self.selection == "every":
            chosen = np.arange(count) * len(indices) // max(count, 1)
        else:
            chosen = generator.permutation(len(indices))[:count]
        return indices[np.sort(chosen)] / shape

    def _draw(self, generator: np.random.Generator) -> np.ndarray:
        matrix = np.zeros(self._shape, np.complex64)
        for (antennas, cells), count, stop in zip(self._modules, self._counts, self._counts.cumsum(), strict=True):
            turns = self._chosen(cells.max(0) + 1, count, generator) @ cells.T
            matrix[stop - count : stop, antennas] = np.exp(-2j * np.pi * turns) / math.sqrt(len(antennas))
        return matrix
