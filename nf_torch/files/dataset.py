"""Channels and pilots from a user's file, read a batch at a time."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.files.axes import SHARED, SNAPSHOT, TRIAL, Arranged
from nf_torch.files.covariance import StoredCovariance
from nf_torch.files.domains import Domain
from nf_torch.files.indices import mask_of
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.noise import Colour
from nf_torch.physics.pilots import Pilots, unmeasured, without_unmeasured
from nf_torch.physics.response import Calibration
from nf_torch.physics.shapes import Listing
from nf_torch.physics.system import System
from nf_torch.screening.symbols import per_user


@dataclass(frozen=True)
class Options:
    """The keys under `data.` that the file was read with, how its preset numbers a panel, and its `calibration`."""

    conjugate: bool = False
    conjugate_combiner: bool = False
    fft_order: bool = False
    listing: Listing = field(default_factory=Listing)
    combiner_axes: tuple[str, ...] = ()
    calibration: Calibration | None = None
    symbol_axes: tuple[str, ...] = ()
    domain: Domain = field(default_factory=Domain)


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
    _symbols: np.ndarray | None = None
    velocity: Tensor | None = None

    def __len__(self) -> int:
        return self._stored_trials * (1 if self._symbols is None else len(self._symbols))

    @property
    def _stored_trials(self) -> int:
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
        """The true channels [trials, subcarriers, antennas] of trials `start` to `stop - 1`.

        Any snapshots follow the trials.
        """
        if not self.has_channels:
            raise InputError(f"{self.path.name} has no true channels h; check has_channels first.")
        return self._read("h", *self._span(start, stop), dtype)

    def pilots(self, start: int = 0, stop: int | None = None, dtype: torch.dtype = torch.complex64) -> Pilots:
        """The pilots of trials `start` to `stop - 1`. With `pilot_symbols`, each user of each trial is a trial."""
        if not self.has_pilots:
            raise InputError(f"{self.path.name} has no pilots y; simulate them with a front end's observe().")
        start, stop = self._span(start, stop)
        if self._symbols is None:
            return self._received(start, stop, dtype)
        users, symbols = len(self._symbols), torch.tensor(self._symbols).to(dtype)
        received = self._received(start // users, -(-stop // users), dtype)
        symbols = symbols.conj_physical() if self.conjugate else symbols
        raw = Pilots(
            received.y, received.front_end, received.noise_variance, colour=received.colour, pilot_symbols=symbols
        )
        return per_user(raw)[start % users : start % users + stop - start]

    def _received(self, start: int, stop: int, dtype: torch.dtype) -> Pilots:
        """These rows of `y`, as they are stored."""
        gain = self._options.domain.noise_gain(self.system)
        noise = None if self._noise_variance is None else gain * self._noise_variance
        variance = None if noise is None else torch.tensor(np.broadcast_to(noise, self._stored_trials)[start:stop])
        front_end = self._shared_front_end or self._front_end(start, stop)
        y = self._read("y", start, stop, dtype)
        if "antenna_indices" in self._arrays:  # A front end lists its antennas in ascending order.
            rows = y.flatten(1, -2)
            y = rows.gather(2, self._indices(start, stop).argsort(1)[:, None].expand_as(rows)).view_as(y)
        if self._covariance is None:
            return Pilots(y, front_end, variance)
        colour, level = self._shared_colour or self._colour(start, stop, y)
        level = level if gain == 1 else gain * level  # Batches that share a level share their whitening.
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
        if measured:
            tensor = self._options.domain.to_frequency(tensor, self.system)
        elif SNAPSHOT in self._arrays[key].axes or not tensor.sum().isfinite():
            tensor = self._with_placeholders(key, tensor, start, stop)
        return tensor.conj_physical() if self.conjugate else tensor

    def _with_placeholders(self, key: str, stored: Tensor, start: int, stop: int) -> Tensor:
        """The front ends `stored` under `key`. An unmeasured trial's NaN becomes a selection of the first antennas.

        So do the NaN or the zeros of an unmeasured snapshot.
        """
        sizes = self._arrays[key].sizes
        per_snapshot = sizes.get(SNAPSHOT, 1) > 1
        entries = stored.flatten(1 + per_snapshot)
        broken = refused = ~entries.isfinite().all(-1) | (per_snapshot & entries.eq(0).all(-1))
        if not broken.any():
            return stored
        if per_snapshot or sizes[TRIAL] == self._stored_trials:
            y = self._read("y", start, stop, torch.complex128).flatten(0, int(per_snapshot))
            refused = broken & ~unmeasured(y).view(stop - start, *broken.shape[1:])
        if per_snapshot and refused.any():
            trial, snapshot = refused.nonzero()[0].tolist()
            raise InputError(
                f"{key} is all zero or holds NaN in snapshot {snapshot} of trial {start + trial}, counted from 0, "
                "where y has values; repair it, or set y to zero there."
            )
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
        matrix = matrix if y is None else without_unmeasured(matrix, y.flatten(1, -2))
        return Colour.of(matrix.conj() if self.conjugate else matrix, matrix.shape[1])

    @cached_property
    def _shared_front_end(self) -> FrontEnd | None:
        per_trial = any(self._arrays[key].sizes[TRIAL] > 1 for key in SHARED if key in self._arrays)
        return None if per_trial else self._front_end(0, 1)

    def _front_end(self, start: int, stop: int) -> FrontEnd:
        if "combiner" in self._arrays:
            combiner = self._read("combiner", start, stop, torch.complex128)
            combiner = combiner.conj_physical() if self._options.conjugate_combiner else combiner
            shared = self._arrays["combiner"].sizes[TRIAL] == 1 and combiner.shape[:-2].numel() == 1
            if shared and (mask := mask_of(combiner.flatten(0, -3)[0])) is not None:
                return FrontEnd(self.system, antenna_mask=mask)
            front_end = FrontEnd(self.system, combiner=combiner)
            front_end.is_shared = shared
            return front_end
        if "antenna_indices" in self._arrays:
            indices = self._indices(start, stop)
            mask = indices.new_zeros(len(indices), self.system.num_antennas).scatter(1, indices, 1)
            return FrontEnd(self.system, antenna_mask=mask)
        if "antenna_mask" not in self._arrays:
            return FrontEnd(self.system, antenna_mask=torch.ones(self.system.num_antennas))
        front_end = FrontEnd(self.system, antenna_mask=self._read("antenna_mask", start, stop, torch.complex128))
        measurements = self._arrays["y"].sizes["measurement"]
        if front_end.num_measurements != measurements:
            raise InputError(
                f"antenna_mask marks {front_end.num_measurements} antennas but y has {measurements} measurements; "
                "mark exactly the antennas that y holds."
            )
        return front_end
