"""Where a data file keeps each quantity, and the system that it describes."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from nf_torch.errors import InputError, InputWarning, check_choice, check_positive
from nf_torch.files.containers import list_variables
from nf_torch.files.presets import Preset
from nf_torch.files.variables import ELSEWHERE, Variable, find, printable
from nf_torch.physics.limits import MOST_ANTENNAS, MOST_NUMBERS_PER_TRIAL, MOST_SUBCARRIERS, MOST_TRIALS
from nf_torch.physics.shapes import laid_out, shape_keys
from nf_torch.physics.snapshots import MOST_SNAPSHOTS
from nf_torch.physics.system import System

DATA_FORMAT_VERSION = 3
# A reader of an earlier version would ignore these keys and misread the file. Files without them keep version 1.
VERSION_OF_KEY = {
    "antenna_positions": 2,
    "noise_covariance": 2,
    "snapshot_times": 3,
    "snapshot_port": 3,
    "pilot_symbols": 3,
}
KEYS = (
    "y",
    "h",
    "antenna_mask",
    "antenna_indices",
    "combiner",
    "carrier_frequency",
    "subcarrier_offsets",
    "antenna_spacing",
    "noise_variance",
    "beam_squint",
    "distance_range",
    "los_cos_angle",
    "los_distance",
    "antenna_positions",
    "array_normal",
    "antenna_polarisation",
    "user_position",
    "noise_covariance",
    "snapshot_times",
    "snapshot_port",
    "pilot_symbols",
    "tau",
    "user_velocity",
    "port_positions",
)
LIMITS = {
    "trial": MOST_TRIALS,
    "snapshot": MOST_SNAPSHOTS,
    "subcarrier": MOST_SUBCARRIERS,
    "antenna": MOST_ANTENNAS,
    "measurement": MOST_ANTENNAS,
}


@dataclass(frozen=True)
class Contents:
    """The variables of one file under the standard keys, and those that no key names."""

    path: Path
    found: dict[str, Variable]
    names: list[str]
    unused: list[Variable] = field(default_factory=list)
    max_memory_gb: float = 8

    @classmethod
    def of(
        cls,
        path: Path,
        keys: Mapping[str, str | None],
        max_memory_gb: float,
        h_names: Sequence[str] = (),
        own: Mapping[str, Variable] | None = None,
    ) -> "Contents":
        """Look up each standard key, under the name that `keys` gives it. The name "none" ignores a key.

        The keys of `own` come from files of their own.
        """
        for key in keys:
            check_choice("a name under data.keys", key, KEYS)
        variables = list_variables(path)
        names = [variable.name for variable in variables]
        named = {key: str(name) for key, name in keys.items() if name is not None}
        found = {}
        for key, name in named.items():
            if variable := (own or {}).get(key) or find(variables, name, f"data.keys.{key}"):
                found[key] = variable
            elif name.lower() != "none":
                raise InputError(
                    f"data.keys.{key} is {name}, but {path.name} holds {_listed(names)}; name one of those, "
                    "or a file that holds it."
                )
        taken = {variable.name for variable in found.values() if variable.path.samefile(path)}
        rest = [variable for variable in variables if variable.name not in taken]
        for key in (*KEYS, "nf_torch_format"):
            for name in () if key in named or key == "tau" else (key, *h_names) if key == "h" else (key,):
                if variable := find(rest, name, f"data.keys.{key}"):
                    found.setdefault(key, variable)
        for key, variable in list(found.items()):
            if variable.size == 0 and key not in ("y", "h"):  # MATLAB's [] means "not given".
                del found[key]
            else:
                variable.check(check_positive("data.max_memory_gb", max_memory_gb))
        mask = found.get("antenna_mask")
        if mask and mask.size <= LIMITS["antenna"] and "antenna_indices" not in found and np.abs(mask.read()).max() > 1:
            found["antenna_indices"] = found.pop("antenna_mask")
        used = {variable.name for variable in found.values() if variable.path == path} | taken
        ignored = {key for key, name in named.items() if name.lower() == "none"}
        contents = cls(
            path, found, names, [each for each in variables if each.name not in used | ignored], max_memory_gb
        )
        if link := next((each for each in contents.unused if each.refusal == ELSEWHERE), None):
            message = f"{_listed([link.name])} in {path.name} {ELSEWHERE}; if it holds keys, copy them into this file."
            warnings.warn(message, InputWarning, stacklevel=2)
        if (contents.scalar("nf_torch_format") or 0) > DATA_FORMAT_VERSION:
            raise InputError(f"{path.name} was written by a newer nf_torch; upgrade to read it.")
        return contents

    def missing(self, key: str, remedy: str = "") -> InputError:
        """The error for a key that is needed and absent."""
        return InputError(
            f"{self.path.name} has no {key} (it holds {_listed(self.names)}); "
            f"name the variable with data.keys.{key.split()[0]}=NAME{remedy}."
        )

    def vector(self, key: str, lengths: tuple[int, ...] | None = None, lost_trials: bool = False) -> np.ndarray | None:
        """A real row or column as float64 [length], if the file has it. `lost_trials` allows NaN if length > 1."""
        variable = self.found.get(key)
        if variable is None:
            return None
        fits = variable.size in lengths if lengths else variable.size <= LIMITS["subcarrier"]
        if not fits or variable.size not in (1, *variable.shape):
            wanted = " or ".join(map(str, sorted(set(lengths)))) if lengths else f"at most {LIMITS['subcarrier']:,}"
            raise InputError(f"{key} has shape {list(variable.shape)}; give a vector of length {wanted}.")
        return _reals(key, variable, allow_nan=lost_trials and variable.size > 1).ravel()

    def points(self, key: str, most: int, unit: str = "metres") -> np.ndarray | None:
        """Up to `most` points as float64 [points, 3], also from [3, points], if the file has them."""
        variable = self.found.get(key)
        if variable is None:
            return None
        shape = variable.shape
        if len(shape) > 2 or 3 not in shape or variable.size > 3 * most:
            raise InputError(f"{key} has shape {list(shape)}; give x, y and z in {unit}, for at most {most:,} points.")
        if shape == (3, 3) and "nf_torch_format" not in self.found:  # Our own files have a point in each row.
            message = (
                f"{key} is 3 × 3, which is ambiguous. Each row is read as one point; transpose it if that is wrong."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        values = _reals(key, variable)
        return (values if shape[-1] == 3 else values.T).reshape(-1, 3)

    def scalar(self, key: str) -> float | None:
        """A single real number, if the file has it."""
        values = self.vector(key, (1,))
        return None if values is None else float(values[0])


def _reals(key: str, variable: Variable, allow_nan: bool = False) -> np.ndarray:
    values = variable.read()
    finite = np.isfinite(values)
    if key == "distance_range":
        finite |= values == np.inf
    if np.iscomplex(values[finite]).any() or not (allow_nan or finite.all()):
        raise InputError(f"{key} holds NaN, infinity or complex numbers; give finite real values.")
    return np.where(finite, values.real.astype(np.float64), np.nan)


def _listed(names: list[str]) -> str:
    return ", ".join(printable(name[:64]) for name in names[:12]) + (", ..." if len(names) > 12 else "") or "nothing"


def check_sizes(key: str, sizes: Mapping[str, int]) -> None:
    """Refuse an array that is far larger than any real one."""
    for axis, length in sizes.items():
        if length > LIMITS[axis]:
            raise InputError(
                f"{key} has {length:,} {axis}s, over the limit of {LIMITS[axis]:,}; check data.axes.{key}, or split it."
            )
    if np.prod(list(sizes.values())[1:]) > MOST_NUMBERS_PER_TRIAL:
        raise InputError(f"One trial of {key} is over the limit of {MOST_NUMBERS_PER_TRIAL:,} numbers; use fewer.")


def given_system(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of System, and the keys of a ready-made array, that `settings` gives a value."""
    for name in settings:
        check_choice("a name under system", name, [*(each.name for each in fields(System)), *shape_keys(settings)])
    return {name: value for name, value in settings.items() if value is not None}


def placed_antennas(contents: Contents, given: Mapping[str, Any]) -> tuple[int, str] | None:
    """How many antennas have positions, and the key that says so, if any have."""
    if "shape" in given:
        sizes = {key: value for key, value in given.items() if key in shape_keys(given)}
        return len(laid_out(sizes, 1.0)["antenna_positions"]), f"system={given['shape']}"
    if "antenna_positions" in given:
        listed = np.array(given["antenna_positions"], object)
        # System refuses any other shape.
        return (len(listed), "system.antenna_positions") if listed.shape[1:] == (3,) else None
    points = contents.points("antenna_positions", LIMITS["antenna"])
    return None if points is None else (len(points), "antenna_positions")


def _geometry(contents: Contents, given: Mapping[str, Any], antennas: int) -> dict[str, Any]:
    """What the file says of its array, unless the `given` fields describe that part otherwise."""
    spacing = {} if "antenna_spacing" in given else {"antenna_spacing": contents.scalar("antenna_spacing")}
    if "shape" in given:
        return {} if "spacing_in_wavelengths" in given else spacing
    if "antenna_positions" not in given and "antenna_positions" not in contents.found:
        if "antenna_polarisation" in contents.found:
            raise contents.missing("antenna_positions", ", as antenna_polarisation needs them")
        return {"num_antennas": antennas, **spacing}
    return {
        "antenna_positions": contents.points("antenna_positions", LIMITS["antenna"]),
        "array_normal": contents.vector("array_normal", (3,)),
        "antenna_polarisation": contents.vector("antenna_polarisation", (antennas,)),
    }


def file_system(contents: Contents, given: dict[str, Any], preset: Preset, subcarriers: int, antennas: int) -> System:
    """The file's system, in which each `given` field wins."""
    settings: dict[str, Any] = {**preset.system, **_geometry(contents, given, antennas), "num_subcarriers": subcarriers}
    for key in ("carrier_frequency", "beam_squint"):
        if key in contents.found and key not in given:
            settings[key] = contents.scalar(key)
    if "distance_range" in contents.found and "distance_range" not in given:
        settings["distance_range"] = contents.vector("distance_range", (2,))
    settings |= given
    if "carrier_frequency" not in settings:
        raise contents.missing("carrier_frequency", ", or give system.carrier_frequency= in Hz")
    carrier = System(carrier_frequency=settings["carrier_frequency"], num_subcarriers=1).carrier_frequency

    offsets = given.get("subcarrier_offsets")
    if offsets is None and "bandwidth" not in given:
        offsets = contents.vector("subcarrier_offsets")
        if offsets is None and subcarriers > 1:
            raise contents.missing("subcarrier_offsets", ", or give system.bandwidth= in Hz")
    elif offsets is None and preset.carrier_at is not None and subcarriers > 1:
        step = check_positive("bandwidth", given["bandwidth"]) / subcarriers
        offsets = (np.arange(subcarriers) - int(preset.carrier_at * subcarriers)) * step
    if offsets is not None:
        settings["subcarrier_offsets"] = _from_carrier(offsets, carrier)
    return System.of(settings, preset.listing)


def in_fft_order(system: System) -> System:
    """`system` with its subcarriers as an FFT lists them: from the middle one up, then from the lowest."""
    offsets = np.sort(system.offsets)
    if system.subcarrier_offsets is None:  # An FFT has a bin at the carrier.
        offsets = offsets - offsets[len(offsets) // 2]
    return replace(system, subcarrier_offsets=tuple(np.fft.ifftshift(offsets)))


def _from_carrier(frequencies: Any, carrier: float) -> Any:
    """Offsets, also from absolute frequencies: no offset is as large as half the carrier."""
    values = np.ravel(frequencies)
    if values.dtype.kind not in "iuf" or values.size == 0:
        return frequencies
    return values - carrier if values.min() > carrier / 2 else values
