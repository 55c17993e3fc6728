"""Lists the variables of each kind of file, from headers alone. Each library is imported when its file comes."""

import math
import os
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.variables import NOT_NUMBERS, Part, Variable, reading, refusal_of


def list_variables(path: Path) -> list[Variable]:
    """The variables of the file at `path`, whose ending gives its kind."""
    if not path.is_file():
        raise InputError(f"{path} is {'a folder' if path.is_dir() else 'not there'}; give the path of a data file.")
    lister = LISTERS.get(path.suffix.lower())
    if lister is None:
        raise InputError(f"{path.name} has an unknown ending; give a file that ends in {', '.join(LISTERS)}.")
    with reading(path):
        return lister(path)


def _array_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type of the .npy array in `file`, which is `size` bytes long."""
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"its header promises {list(shape)}, more than it holds")
    return shape, dtype


def _npz(path: Path) -> list[Variable]:
    def fetch(member: str, _: Part) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _array_header(file, member.file_size)
                name, read = member.filename.removesuffix(".npy"), partial(fetch, member.filename)
                variables.append(Variable(path, name, shape, dtype.itemsize, read, refusal=refusal_of(dtype)))
    return variables


def _npy(path: Path) -> list[Variable]:
    """One array without a name: the channels."""
    with path.open("rb") as file:
        shape, dtype = _array_header(file, path.stat().st_size)

    def fetch(part: Part) -> np.ndarray:
        return np.load(path, mmap_mode="r", allow_pickle=False)[part]

    return [Variable(path, "h", shape, dtype.itemsize, fetch, streamed=True, refusal=refusal_of(dtype))]


def _hdf5(path: Path) -> list[Variable]:
    """Also MATLAB's v7.3, which stores its axes in reverse."""
    import h5py

    def fetch(name: str, reverse: bool, part: Part) -> np.ndarray:
        with h5py.File(path) as file:
            values = np.asarray(file[name][part[::-1] if reverse else part])
        if values.dtype.names:
            real, imaginary = (values[field] for field in values.dtype.names)
            values = real + 1j * imaginary
        return values.T if reverse else values

    variables = []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class")
        reverse, fields = kind is not None, tuple(field.lower() for field in item.dtype.names or ())
        dtype = item.dtype[0] if fields in (("real", "imag"), ("re", "im"), ("r", "i")) else item.dtype
        shape = (0,) if item.shape is None or item.attrs.get("MATLAB_empty") else item.shape
        refusal = NOT_NUMBERS if dtype.hasobject or kind in (b"char", "char") else refusal_of(dtype)
        if item.external:
            refusal = "points to another file"
        read = partial(fetch, name, reverse)
        variables.append(
            Variable(path, name, shape[::-1] if reverse else shape, item.dtype.itemsize, read, True, refusal)
        )

    with h5py.File(path) as file:
        file.visititems(visit)
    return variables


def _check_complete(path: Path) -> None:
    """scipy lists a v5 or v7 file that was cut short as if it had fewer variables."""
    size = path.stat().st_size
    with path.open("rb") as file:
        order: Literal["little", "big"] = "little" if file.read(128)[126:] == b"IM" else "big"
        while file.tell() < size:
            if file.seek(int.from_bytes(file.read(8)[4:], order), os.SEEK_CUR) > size:
                raise ValueError("its last variable is cut short")


def _fields(path: Path, name: str, value: Any) -> Iterator[Variable]:
    """The arrays in a MATLAB struct, at any depth."""
    value = np.asarray(value)
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(path, f"{name}/{field}", value[field].item())
    else:
        refusal = None if value.dtype.kind in "biufc" else NOT_NUMBERS
        yield Variable(path, name, value.shape, value.itemsize, lambda _: value, refusal=refusal)


def _mat(path: Path) -> list[Variable]:
    from scipy import io, sparse

    version, _ = io.matlab.matfile_version(str(path), appendmat=False)
    if version == 2:
        return _hdf5(path)
    if version == 1:
        _check_complete(path)

    def fetch(name: str, _: Part = ()) -> np.ndarray:
        value = io.loadmat(str(path), appendmat=False, variable_names=[name])[name]
        return value.toarray() if sparse.issparse(value) else value

    variables: list[Variable] = []
    for name, shape, kind in io.whosmat(str(path), appendmat=False):
        if kind == "struct" and math.prod(shape) == 1:  # Its header names no fields, so it has to be read.
            variables += _fields(path, name, fetch(name))
        else:
            numeric = kind in ("double", "single", "logical", "sparse") or "int" in kind
            # The header does not say whether the numbers are complex.
            itemsize = 8 if kind == "single" else 16
            variables.append(
                Variable(path, name, shape, itemsize, partial(fetch, name), False, None if numeric else NOT_NUMBERS)
            )
    return variables


LISTERS = {".npz": _npz, ".npy": _npy, ".mat": _mat, ".h5": _hdf5, ".hdf5": _hdf5}
