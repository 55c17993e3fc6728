"""Many files as one data set, whose trials follow each other."""

import bisect
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from nf_torch.errors import InputError, InputWarning
from nf_torch.files.axes import SHARED, TRIAL, Arranged
from nf_torch.files.covariance import StoredCovariance
from nf_torch.files.dataset import DataFile
from nf_torch.files.layout import check_sizes

Data = TypeVar("Data", bound=DataFile)


@dataclass
class Pieces:
    """One array of each file.

    Attributes:
        starts: The first trial of each file, and then the number of all trials.
    """

    arrays: Sequence[Arranged | StoredCovariance]
    starts: list[int]
    _last: int = 0

    def read(self, start: int, stop: int) -> np.ndarray:
        """These trials. Of files that are read whole, only the last one used stays in memory."""
        parts = []
        for index in range(bisect.bisect_right(self.starts, start) - 1, bisect.bisect_left(self.starts, stop)):
            if index != self._last:
                self.arrays[self._last].variable.forget()
                self._last = index
            first, end = self.starts[index : index + 2]
            low, high = max(start, first) - first, min(stop, end) - first
            values = self.arrays[index].read(low, high)
            parts.append(np.broadcast_to(values, (high - low, *values.shape[1:])))
        return np.concatenate(parts)


@dataclass(frozen=True)
class JoinedArray(Arranged):
    """An array that goes on through several files. Its other fields are the first file's."""

    pieces: Pieces = field(kw_only=True)

    @property
    def sizes(self) -> dict[str, int]:
        return super().sizes | {TRIAL: self.pieces.starts[-1]}

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.pieces.read(start, stop)


@dataclass(frozen=True)
class JoinedCovariance(StoredCovariance):
    """The noise covariances of several files."""

    pieces: Pieces = field(kw_only=True)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.pieces.read(start, stop)


def _with_bar(files: Sequence[Path]) -> Iterable[Path]:
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    return track(files, "Opening files", console=console, transient=True) if console.is_terminal else files


def _traits(data: DataFile) -> dict[str, Any]:
    """What the files of one data set have in common."""
    traits: dict[str, Any] = {each.name: getattr(data.system, each.name) for each in fields(data.system)}
    for key in ("y", "h", *SHARED):
        array = data._arrays.get(key)
        traits[key] = array and ({**array.sizes, TRIAL: 0}, key in SHARED or array.variable.is_real)
    return traits | {
        "pilot_symbols": None if data._symbols is None else data._symbols.tobytes(),
        "noise_variance": data._noise_variance is None,
        "noise_covariance": data._covariance is None,
        "user_position": data.position is None,
        "user_velocity": data.velocity is None,
    }


def _same_values(first: Arranged, other: Arranged) -> bool:
    return other.sizes[TRIAL] == 1 and np.array_equal(first.read(0, 1), other.read(0, 1))


def open_many(path: Path, files: Sequence[Path], open_one: Callable[[Path, Data | None], Data]) -> Data:
    """The `files` as one data set called `path`. `open_one` opens a file, given the first if it is a later one."""
    first = open_one(files[0], None)
    opened, traits = [first], _traits(first)
    shared = {key for key, array in first._arrays.items() if key in SHARED and array.sizes[TRIAL] == 1}
    for file in _with_bar(files[1:]):
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):  # The first file gave them.
                data = open_one(file, first)
        except InputError as error:
            raise InputError(str(error) if file.name in str(error) else f"In {file.name}, {error}") from None
        if differing := [key for key, trait in _traits(data).items() if trait != traits[key]]:
            raise InputError(
                f"{file.name} differs from {files[0].name} in {', '.join(differing[:3])}; "
                "give a pattern that matches only files of one kind."
            )
        shared = {key for key in shared if _same_values(first._arrays[key], data._arrays[key])}
        for array in data._arrays.values():
            array.variable.forget()
        opened.append(replace(data, system=first.system))
    return _joined(path, opened, shared)


def _joined(path: Path, opened: Sequence[Data], shared: set[str]) -> Data:
    first, starts = opened[0], [0, *accumulate(each._stored_trials for each in opened)]
    check_sizes("h" if first.has_channels else "y", {TRIAL: starts[-1]})
    arrays = dict(first._arrays)
    for key in arrays.keys() - shared:
        arrays[key] = JoinedArray(**vars(arrays[key]), pieces=Pieces([each._arrays[key] for each in opened], starts))
    positions = [each.position for each in opened if each.position is not None]
    velocities = [each.velocity for each in opened if each.velocity is not None]
    noises = [
        np.broadcast_to(each._noise_variance, each._stored_trials)
        for each in opened
        if each._noise_variance is not None
    ]
    colours, covariance = [each._covariance for each in opened if each._covariance], None
    if colours:
        covariance = JoinedCovariance(colours[0].variable, colours[0].measurements, 0, pieces=Pieces(colours, starts))
    return replace(
        first,
        path=path,
        position=torch.cat(positions) if positions else None,
        velocity=torch.cat(velocities) if velocities else None,
        _arrays=arrays,
        _noise_variance=np.concatenate(noises) if noises else None,
        _covariance=covariance,
    )
