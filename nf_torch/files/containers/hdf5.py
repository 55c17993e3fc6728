"""HDF5 files, and MATLAB's v7.3, which is one with its axes in reverse."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.containers.hdf5_links import follow, outside_source, walk
from nf_torch.files.containers.sparse import dense
from nf_torch.files.variables import NOT_NUMBERS, Part, Variable, numbers

# Links can give a few arrays very many names.
MOST_NAMES = 100_000


def _read(path: Path, name: str, reverse: bool, part: Part) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        values = np.asarray(file[name][part[::-1] if reverse else part])
    return values.T if reverse else values


def _read_sparse(path: Path, name: str, shape: tuple[int, int], _: Part) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        group = file[name]
        # A matrix of zeros has neither rows nor values.
        rows, starts, values = (group[key][()] if key in group else np.zeros(0) for key in ("ir", "jc", "data"))
    return dense(shape, rows, starts, numbers(values))


def _dataset(path: Path, name: str, item: Any) -> Variable:
    kind = item.attrs.get("MATLAB_class")
    reverse = kind is not None
    shape = (0,) if item.shape is None or item.attrs.get("MATLAB_empty") else item.shape
    fetch = partial(_read, path, name, reverse)
    variable = Variable.of(path, name, shape[::-1] if reverse else shape, item.dtype, fetch, streamed=True)
    variable.identity = hash(item.id)
    # MATLAB stores text, and its handles to objects, as integers.
    if item.dtype.hasobject or kind in (b"char", "char") or "MATLAB_object_decode" in item.attrs:
        return replace(variable, refusal=NOT_NUMBERS)
    return variable


def _refused(path: Path, name: str, reason: str) -> Variable:
    return Variable(path, name, (), 0, partial(_read, path, name, False), refusal=reason)


def _sparse(path: Path, name: str, group: Any) -> Variable:
    for key in group:
        if reason := outside_source(follow(group, key)):
            return _refused(path, name, reason)
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), group["jc"].size - 1)
    dtype = group["data"].dtype if "data" in group else np.dtype(float)
    variable = Variable.of(path, name, shape, dtype, partial(_read_sparse, path, name, shape))
    return replace(variable, identity=hash(group.id))


def list_hdf5(path: Path) -> list[Variable]:
    """The datasets at any depth, read in batches, and MATLAB's sparse matrices, read whole."""
    import h5py

    variables: list[Variable] = []
    with h5py.File(path) as file:
        for count, (name, item) in enumerate(walk(file)):
            if count == MOST_NAMES:
                raise InputError(f"{path.name} has over {MOST_NAMES:,} names, which is the limit; save fewer arrays.")
            if isinstance(item, str):
                variables.append(_refused(path, name, item))
            elif isinstance(item, h5py.Dataset):
                variables.append(_dataset(path, name, item))
            elif "MATLAB_sparse" in item.attrs:
                variables.append(_sparse(path, name, item))
    return variables
