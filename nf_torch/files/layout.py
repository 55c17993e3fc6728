"""Where a data file keeps each quantity, and the system that it describes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from nf_torch.errors import InputError, check_choice, check_positive
from nf_torch.files.containers import list_variables
from nf_torch.files.presets import Preset
from nf_torch.files.variables import Variable, find
from nf_torch.physics.system import System

DATA_FORMAT_VERSION = 1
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
)
LIMITS = {"trial": 10**7, "subcarrier": 2**16, "antenna": 2**16, "measurement": 2**16}
MAX_NUMBERS_PER_TRIAL = 2**27


@dataclass(frozen=True)
class Contents:
    """The variables of one file under the standard keys."""

    path: Path
    found: dict[str, Variable]
    names: list[str]

    @classmethod
    def of(
        cls, path: Path, keys: Mapping[str, str | None], max_memory_gb: float, h_names: Sequence[str] = ()
    ) -> "Contents":
        """Look up each standard key, under the name that `keys` gives it. The name "none" ignores a key."""
        for key in keys:
            check_choice("a name under data.keys", key, KEYS)
        variables = list_variables(path)
        names = [variable.name for variable in variables]
        named = {key: str(name) for key, name in keys.items() if name is not None}
        found = {}
        for key, name in named.items():
            if variable := find(variables, name, f"data.keys.{key}"):
                found[key] = variable
            elif name.lower() != "none":
                raise InputError(
                    f"data.keys.{key} is {name}, but {path.name} holds {_listed(names)}; name one of those."
                )
        taken = {variable.name for variable in found.values()}
        rest = [variable for variable in variables if variable.name not in taken]
        for key in (*KEYS, "nf_torch_format"):
            for name in () if key in named else (key, *h_names) if key == "h" else (key,):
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
        contents = cls(path, found, names)
        if (contents.scalar("nf_torch_format") or 0) > DATA_FORMAT_VERSION:
            raise InputError(f"{path.name} was written by a newer nf_torch; upgrade to read it.")
        return contents

    def missing(self, key: str, remedy: str = "") -> InputError:
        """The error for a key that is needed and absent."""
        return InputError(
            f"{self.path.name} has no {key} (it holds {_listed(self.names)}); "
            f"name the variable with data.keys.{key.split()[0]}=NAME{remedy}."
        )

    def vector(self, key: str, lengths: tuple[int, ...] | None = None) -> np.ndarray | None:
        """A real row or column as float64 [length], if the file has it."""
        variable = self.found.get(key)
        if variable is None:
            return None
        fits = variable.size in lengths if lengths else variable.size <= LIMITS["subcarrier"]
        if not fits or variable.size not in (1, *variable.shape):
            wanted = " or ".join(map(str, sorted(set(lengths)))) if lengths else f"at most {LIMITS['subcarrier']:,}"
            raise InputError(f"{key} has shape {list(variable.shape)}; give a vector of length {wanted}.")
        values = variable.read().ravel()
        if np.iscomplex(values).any() or not np.isfinite(values).all():
            raise InputError(f"{key} holds NaN, infinity or complex numbers; give finite real values.")
        return values.real.astype(np.float64)

    def scalar(self, key: str) -> float | None:
        """A single real number, if the file has it."""
        values = self.vector(key, (1,))
        return None if values is None else float(values[0])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "") or "nothing"


def check_sizes(key: str, sizes: Mapping[str, int]) -> None:
    """Refuse an array that is far larger than any real one."""
    for axis, length in sizes.items():
        if length > LIMITS[axis]:
            raise InputError(
                f"{key} has {length:,} {axis}s, over the limit of {LIMITS[axis]:,}; check data.axes.{key}, or split it."
            )
    if np.prod(list(sizes.values())[1:]) > MAX_NUMBERS_PER_TRIAL:
        raise InputError(f"One trial of {key} is over the limit of {MAX_NUMBERS_PER_TRIAL:,} numbers; use fewer.")


def given_system(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of System that `settings` gives a value."""
    for name in settings:
        check_choice("a name under system", name, [field.name for field in fields(System)])
    return {name: value for name, value in settings.items() if value is not None}


def file_system(contents: Contents, given: dict[str, Any], preset: Preset, subcarriers: int, antennas: int) -> System:
    """The file's system, in which each `given` field wins."""
    settings: dict[str, Any] = {**preset.system, "num_antennas": antennas, "num_subcarriers": subcarriers}
    for key in ("carrier_frequency", "antenna_spacing", "beam_squint"):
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
    return System(**settings)


def _from_carrier(frequencies: Any, carrier: float) -> Any:
    """Offsets, also from absolute frequencies: no offset is as large as half the carrier."""
    values = np.ravel(frequencies)
    if values.dtype.kind not in "iuf" or values.size == 0:
        return frequencies
    return values - carrier if values.min() > carrier / 2 else values
