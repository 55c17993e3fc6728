"""Channels and pilots from a user's file, read a batch at a time."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nf_torch.diagnosis.misfit import TRIALS, warn_of_misfit
from nf_torch.diagnosis.reading import Options
from nf_torch.diagnosis.truth import warn_of_other_truth
from nf_torch.errors import InputError, check_choice, check_count, check_flag
from nf_torch.files.axes import SHARED, STANDARD, TRIAL, Arranged, Orders, arrange, axis_names, option
from nf_torch.files.covariance import StoredCovariance, stored_variance
from nf_torch.files.indices import counted_from, mask_of
from nf_torch.files.layout import Contents, check_sizes, file_system, given_system, in_fft_order, placed_antennas
from nf_torch.files.presets import PRESETS, Preset
from nf_torch.files.users import user_positions
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.noise import Colour
from nf_torch.physics.pilots import Pilots, unmeasured, without_unmeasured
from nf_torch.physics.system import System


@dataclass(frozen=True)
class DataSet:
    """An opened data file; see `load_data`. `len` counts its trials.

    Attributes:
        system: The array and the band that the file describes.
        position: Each user's true position, as `Estimate.position` gives it, if the file has it.
    """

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

    def check_fit(self) -> None:
        """Warn if the first trials contradict each other, the channel model, or the range that is searched."""

        def whole_array(start: int, stop: int) -> Pilots:
            return Pilots(self.channels(start, stop), FullArray(self.system))

        stored = self._arrays.get("combiner")
        options = replace(self._options, combiner_axes=stored.names if stored else ())
        both = self.has_pilots and self.has_channels
        if not (both and warn_of_other_truth(self.pilots(0, TRIALS), self.channels(0, TRIALS), options)):
            warn_of_misfit(self.pilots if self.has_pilots else whole_array, len(self), options)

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
            tensor = self._with_stand_ins(key, tensor, start, stop)
        return tensor.conj_physical() if self.conjugate else tensor

    def _with_stand_ins(self, key: str, stored: Tensor, start: int, stop: int) -> Tensor:
        """The front ends `stored` under `key`, with the first antennas in place of NaN where nothing was measured."""
        broken = ~stored.flatten(1).isfinite().all(1)
        own = self._arrays[key].sizes[TRIAL] == len(self)
        refused = broken & ~unmeasured(self._read("y", start, stop, torch.complex128)) if own else broken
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


def load_data(
    path: str | os.PathLike[str],
    *,
    system: Mapping[str, Any] | None = None,
    preset: str | None = None,
    keys: Mapping[str, str | None] | None = None,
    axes: Mapping[str, Sequence[str] | None] | None = None,
    index_base: int | None = None,
    conjugate: bool = False,
    max_memory_gb: float = 8,
    check_fit: bool = True,
    conjugate_combiner: bool = False,
    fft_order: bool = False,
) -> DataSet:
    """Open a .npz, .npy, .mat, .h5 or .pt file of channels, pilots or both. docs/data.md describes the format.

    Args:
        system: Fields of System that the file lacks or that win over it. They may describe a ready-made array, such as
            {"shape": "panel", "rows": 8, "columns": 16, "polarisations": 2}, which a `preset` numbers as its tool does.
        preset: "sionna" or "deepmimo", for those tools' channel arrays.
        keys: The file's own name for a standard key, such as {"combiner": "Phi"}.
        axes: The file's own order of axes, such as {"h": ["antenna", "subcarrier", "trial"]}.
        index_base: Whether antenna_indices count from 0 or from 1.
        conjugate: Conjugate y, h and the combiner, for a file that uses exp(+jkr).
        max_memory_gb: The most that one variable may take if its file cannot be read in batches.
        check_fit: Try the channel model on a few trials, and warn if they do not follow it.
        conjugate_combiner: Conjugate the combiner alone, for a file that holds W of y = Wᴴ h.
        fft_order: The subcarriers are in the order of an FFT, from the carrier up and then from the lowest.
    """
    path = Path(path).expanduser()
    given = given_system(system or {})
    tool = Preset() if preset is None else PRESETS[check_choice("data.preset", str(preset).lower(), PRESETS)]
    contents = Contents.of(path, keys or {}, max_memory_gb, tool.names)
    orders = {"h": tool.orders} | {
        check_choice("a name under data.axes", key, STANDARD): [axis_names(key, names)]
        for key, names in (axes or {}).items()
        if names is not None
    }

    reading = Options(
        check_flag("data.conjugate", conjugate),
        check_flag("data.conjugate_combiner", conjugate_combiner),
        check_flag("data.fft_order", fft_order),
        tool.listing,
    )
    opened = partial(_opened, contents, given, tool, index_base, reading)
    try:
        data = opened(orders)
    except InputError as error:
        if any(orders.values()) or not (options := _reversed_axes(opened)):
            raise
        cause = str(error).split(";")[0]
        advice = f"All fits with the axes in reverse, as is usual in MATLAB; add {options}."
        if "conjugate_combiner" in str(error):  # A transposed combiner fits too.
            advice += f" If y is in order, give the combiner's axes instead{str(error).partition('of its axes')[2]}"
        raise InputError(f"{cause}. {advice}") from None
    if check_fit:
        data.check_fit()
    return data


def _reversed_axes(opened: Callable[[Orders], DataSet]) -> str | None:
    """The options that read the file with its trials last, if it then holds together."""
    backwards = {key: [names[::-1]] for key, names in STANDARD.items()}
    # A combiner's rows often stay the measurements.
    for combiner in (("measurement", "antenna", TRIAL), STANDARD["combiner"][::-1]):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            arrays = opened(backwards | {"combiner": [combiner]})._arrays
            return " ".join(
                option(each) for each in arrays.values() if each.key in ("y", "h") or len(each.long_axes) > 1
            )
    return None


def _opened(
    contents: Contents, given: dict[str, Any], tool: Preset, index_base: int | None, options: Options, orders: Orders
) -> DataSet:
    known = _known_sizes(contents, given)
    arrays = {}
    for key in _needed(contents):
        arrays[key] = arrange(key, contents.found[key], orders.get(key), known)
        check_sizes(key, arrays[key].sizes)
        sizes = {
            axis: (n, key) for axis, n in arrays[key].sizes.items() if (axis, n) != (TRIAL, 1) or key not in SHARED
        }
        known = sizes | known

    if "antenna" not in known:
        raise InputError("antenna_indices do not say how many antennas the array has; give system.num_antennas=.")
    trials, antennas, base = known[TRIAL][0], known["antenna"][0], 0
    check_sizes("h", {TRIAL: trials, "subcarrier": known["subcarrier"][0], "antenna": antennas})
    if "antenna_indices" in arrays:
        indices = arrays["antenna_indices"].read(0, trials)
        listed = np.isfinite(indices).all(1)  # The others are judged with their trials.
        base = counted_from(indices[listed] if listed.any() else indices, antennas, index_base)
    system = file_system(contents, given, tool, known["subcarrier"][0], antennas)
    system = in_fft_order(system) if options.fft_order else system
    covariance = contents.found.get("noise_covariance") if "y" in arrays else None
    data = DataSet(
        path=contents.path,
        system=system,
        position=user_positions(contents, system, trials),
        conjugate=options.conjugate,
        _options=options,
        _arrays=arrays,
        _noise_variance=stored_variance(contents, trials) if "y" in arrays else None,
        _index_base=base,
        _covariance=StoredCovariance.of(covariance, trials, known["measurement"][0]) if covariance else None,
    )
    # Most faults show in the first trial; better to meet them now than in the middle of a run.
    if data.has_pilots:
        data.pilots(0, 1)
    if data.has_channels:
        data.channels(0, 1)
    return data


def _needed(contents: Contents) -> list[str]:
    """The keys of the arrays to read, those that settle most about the others first."""
    found = contents.found
    if "y" not in found:
        if "h" not in found:
            raise contents.missing("h or y")
        return ["h"]
    front_ends = [key for key in SHARED if key in found]
    if not front_ends:
        raise contents.missing("combiner or antenna_mask", ", or use h alone with data.keys.y=none")
    if len(front_ends) > 1:
        raise InputError(
            f"The file has both {' and '.join(front_ends)}; ignore one with data.keys.{front_ends[0]}=none."
        )
    return [key for key in ("y", *front_ends, "h") if key in found]


def _known_sizes(contents: Contents, given: Mapping[str, Any]) -> dict[str, tuple[int, str]]:
    known = {}
    if "subcarrier_offsets" in given:
        known["subcarrier"] = (int(np.size(given["subcarrier_offsets"])), "system.subcarrier_offsets")
    elif "subcarrier_offsets" in contents.found:
        known["subcarrier"] = (contents.found["subcarrier_offsets"].size, "subcarrier_offsets")
    for axis in ("subcarrier", "antenna"):
        if (name := f"num_{axis}s") in given:
            known[axis] = (check_count(f"system.{name}", given[name]), f"system.{name}")
    if placed := placed_antennas(contents, given):
        known["antenna"] = placed
    return known
