"""Lists the variables of each kind of file, from headers alone."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.variables import Part, Variable, reading, refusal_of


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


LISTERS = {".npz": _npz}
