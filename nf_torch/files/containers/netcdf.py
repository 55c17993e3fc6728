"""NetCDF files: version 4 through h5netcdf, and the classic format through SciPy."""

import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.containers.hdf5 import list_hdf5
from nf_torch.files.variables import ELSEWHERE, PART_NAMES, Part, Variable, from_parts, numbers, printable

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")


def _in_groups(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, inner in group.groups.items():
        found |= _in_groups(inner, f"{prefix}{name}/")
    return found


@contextmanager
def _opened(path: Path, classic: bool) -> Iterator[Mapping[str, Any]]:
    if classic:
        from scipy.io import netcdf_file

        with path.open("rb") as file, netcdf_file(file, mmap=False) as root:
            yield dict(root.variables)
    else:
        import h5netcdf

        with h5netcdf.File(path, "r", phony_dims="access") as root:
            yield _in_groups(root)


def _read(path: Path, classic: bool, name: str, part: Part) -> np.ndarray:
    """Unpacked as NetCDF's conventions say, with NaN for missing values."""
    with _opened(path, classic) as variables:
        stored = variables[name]
        values = numbers(stored.data if classic else stored[part or ...])
        attributes = vars(stored) if classic else stored.attrs
        fill, missing, scale, offset = (attributes.get(key) for key in PACKING)
    absent = np.isin(values, [each for marks in (fill, missing) if marks is not None for each in np.ravel(marks)])
    values = values if scale is None else values * np.float64(np.ravel(scale)[0])
    values = values if offset is None else values + np.float64(np.ravel(offset)[0])
    return np.where(absent, np.nan, values) if absent.any() else values


def _read_pair(real: Variable, imaginary: Variable, part: Part) -> np.ndarray:
    return from_parts(real.fetch(part), imaginary.fetch(part))


def _pairs(variables: Mapping[str, Variable]) -> Iterator[Variable]:
    """NetCDF has no complex type, so x_real and x_imag are also offered as x."""
    for name, real in variables.items():
        stem, _, ending = name.rpartition("_")
        other = variables.get(f"{stem}_{dict(PART_NAMES).get(ending)}")
        if other and stem not in variables and real.is_real and other.is_real and real.shape == other.shape:
            fetch = partial(_read_pair, real, other)
            yield replace(real, name=stem, itemsize=2 * real.itemsize, fetch=fetch, is_real=False)


def list_netcdf(path: Path) -> list[Variable]:
    """The variables of every group. Those of version 4 are read in batches."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if not classic:
        if importlib.util.find_spec("h5netcdf") is None:
            raise InputError(f"{path.name} is a NetCDF file, which needs h5netcdf; run pip install h5netcdf.")
        for each in list_hdf5(path):  # h5netcdf would follow such a link on opening.
            if each.refusal == ELSEWHERE:
                raise InputError(f"{printable(each.name)} in {path.name} {ELSEWHERE}; save the file with its values.")
    variables = {}
    with _opened(path, classic) as stored:
        for name, item in stored.items():
            dtype, fetch = np.dtype((item.data if classic else item).dtype), partial(_read, path, classic, name)
            variables[name] = Variable.of(path, name, tuple(item.shape), dtype, fetch, streamed=not classic)
    return [*variables.values(), *_pairs(variables)]
