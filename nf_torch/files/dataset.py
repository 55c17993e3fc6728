"""Channels and pilots from a user's file, read a batch at a time."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.files.axes import SHARED, TRIAL, Arranged
from nf_torch.files.covariance import StoredCovariance
from nf_torch.files.indices import mask_of
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.noise import Colour
from nf_torch.physics.pilots import Pilots, unmeasured, without_unmeasured
from nf_torch.physics.response import Calibration
from nf_torch.physics.shapes import Listing
from nf_torch.physics.system import System


@dataclass(frozen=True)
class Options:
    """The keys under `data.` that the file was read with, how its preset numbers a panel, and its `calibration`."""

    conjugate: bool = False
    conjugate_combiner: bool = False
    fft_order: bool = False
    listing: Listing = field(default_factory=Listing)
    combiner_axes: tuple[str, ...] = ()
    calibration: Calibration | None = None


@dataclass(frozen=True)
class DataFile:
    """Reads the trials of an opened file. `DataSet`, which adds the diagnosis, describes the fields."""

    path: Path
    system: System
    position: Tensor | None
    conjugate: bool
    _arrays: dict[str, Arranged]
    _noise_variance: np.ndarray | None
    _index_base: int
    _covariance: StoredCovariance | None = None
    _options: Options = field(default_factory=Options)

    def __len__(self) -> int:
        return self._arrays["y" if self.has_pilots else "h"].sizes[TRIAL]

    @property
    def has_channels(self) -> bool:
        """Whether the file holds true channels `h`."""
        return "h" in self._arrays

    @property
    def has_pilots(self) -> bool:
        """Whether the file holds pilots `y`."""
        return "y" in self._arrays

    def channels(self, start: int = 0, stop: int | None = None, dtype: torch.dtype = torch.complex64) -> Tensor:
        """The true channels [trials, subcarriers, antennas] of trials `start` to `stop - 1`."""
        if not self.has_channels:
            raise InputError(f"{self.path.name} has no true channels h; check has_channels first.")
        return self._read("h", *self._span(start, stop), dtype)

    def pilots(self, start: int = 0, stop: int | None = None, dtype: torch.dtype = torch.complex64) -> Pilots:
        """The pilots of trials `start` to `stop - 1`."""
        if not self.has_pilots:
            raise InputError(f"{self.path.name} has no pilots y; simulate them with a front end's observe().")
        start, stop = self._span(start, stop)
        noise = self._noise_variance
        variance = None if noise is None else torch.tensor(np.broadcast_to(noise, len(self))[start:stop])
        front_end = self._shared_front_end or self._front_end(start, stop)
        y = self._read("y", start, stop, dtype)
        if "antenna_indices" in self._arrays:  # A front end lists its antennas in ascending order.
            y = y.gather(2, self._indices(start, stop).argsort(1)[:, None].expand_as(y))
        if self._covariance is None:
            return Pilots(y, front_end, variance)
        colour, level = self._shared_colour or self._colour(start, stop, y)
        return Pilots(y, front_end, level if variance is None else variance, colour=colour)

    def _indices(self, start: int, stop: int) -> Tensor:
        return self._read("antenna_indices", start, stop, torch.complex128).long() - self._index_base

    def _span(self, start: int, stop: int | None) -> tuple[int, int]:
        stop = len(self) if stop is None else min(stop, len(self))
        if not 0 <= start < stop:
            raise InputError(f"Trials {start} to {stop} are not in {self.path.name}; it has {len(self)}.")
        return start, stop

    def _read(self, key: str, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        values = self._arrays[key].read(start, stop)
        if key in ("y", "h") and values.dtype.kind != "c":
            raise InputError(
                f"{key} is real-valued; save it as complex numbers, or call its axis of real and imaginary parts "
                f"'part' in data.axes.{key}."
            )
        dtype = dtype if values.dtype.kind == "c" else dtype.to_real()
        with np.errstate(over="ignore"):
            tensor = torch.from_numpy(np.array(values, torch.empty(0, dtype=dtype).numpy().dtype, order="C"))
        measured = key in ("y", "h")  # There, NaN marks what was not measured.
        if not measured and not tensor.sum().isfinite():
            tensor = self._with_placeholders(key, tensor, start, stop)
        return tensor.conj_physical() if self.conjugate else tensor

    def _with_placeholders(self, key: str, stored: Tensor, start: int, stop: int) -> Tensor:
        """The front ends `stored` under `key`. An unmeasured trial's NaN becomes a selection of the first antennas."""
        broken = ~stored.flatten(1).isfinite().all(1)
        per_trial = self._arrays[key].sizes[TRIAL] == len(self)
        refused = broken & ~unmeasured(self._read("y", start, stop, torch.complex128)) if per_trial else broken
        if refused.any():
            trial = start + int(refused.int().argmax())
            raise InputError(f"{key} holds NaN or infinity in trial {trial}, counted from 0; remove or repair it.")
        count = self._arrays["y"].sizes["measurement"]
        if key == "antenna_indices":
            first = torch.arange(count) + self._index_base
        else:
            first = torch.eye(count, self.system.num_antennas)
            first = first if key == "combiner" else first.sum(0)
        stored[broken] = first.to(stored)
        return stored

    @cached_property
    def _shared_colour(self) -> tuple[Colour, Tensor] | None:
        assert self._covariance is not None
        reordered = "antenna_indices" in self._arrays and self._shared_front_end is None
        if reordered or self._covariance.trial_axis is not None or not np.isfinite(self._covariance.read(0, 1)).all():
            return None
        return self._colour(0, 1)

    def _colour(self, start: int, stop: int, y: Tensor | None = None) -> tuple[Colour, Tensor]:
        assert self._covariance is not None
        matrix = self._covariance.read(start, stop)
        if "antenna_indices" in self._arrays:
            order = self._indices(start, stop).argsort(1).numpy()
            matrix = np.take_along_axis(np.take_along_axis(matrix, order[..., None], 1), order[:, None], 2)
        matrix = matrix if y is None else without_unmeasured(matrix, y)
        return Colour.of(matrix.conj() if self.conjugate else matrix, matrix.shape[1])

    @cached_property
    def _shared_front_end(self) -> FrontEnd | None:
        per_trial = any(self._arrays[key].sizes[TRIAL] > 1 for key in SHARED if key in self._arrays)
        return None if per_trial else self._front_end(0, 1)

    def _front_end(self, start: int, stop: int) -> FrontEnd:
        if "combiner" in self._arrays:
            combiner = self._read("combiner", start, stop, torch.complex128)
            combiner = combiner.conj_physical() if self._options.conjugate_combiner else combiner
            shared = self._arrays["combiner"].sizes[TRIAL] == 1
            if shared and (mask := mask_of(combiner[0])) is not None:
                return FrontEnd(self.system, antenna_mask=mask)
            front_end = FrontEnd(self.system, combiner=combiner)
            front_end.is_shared = shared
            return front_end
        if "antenna_indices" in self._arrays:
            indices = self._indices(start, stop)
            mask = indices.new_zeros(len(indices), self.system.num_antennas).scatter(1, indices, 1)
            return FrontEnd(self.system, antenna_mask=mask)
        front_end = FrontEnd(self.system, antenna_mask=self._read("antenna_mask", start, stop, torch.complex128))
        measurements = self._arrays["y"].sizes["measurement"]
        if front_end.num_measurements != measurements:
            raise InputError(
                f"antenna_mask marks {front_end.num_measurements} antennas but y has {measurements} measurements; "
                "mark exactly the antennas that y holds."
            )
        return front_end
