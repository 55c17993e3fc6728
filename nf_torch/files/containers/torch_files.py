"""Files of `torch.save`: one tensor, or dictionaries of tensors, numbers and lists. All load `weights_only`."""

import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.files.containers.archives import members, read_to_end
from nf_torch.files.containers.pickles import has_newer_protocol, in_protocol_2
from nf_torch.files.variables import NOT_NUMBERS, Part, Variable


def _load(path: Path, mapped: bool) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"), torch.sparse.check_sparse_tensor_invariants():
            if mapped:
                return torch.load(str(path), map_location="cpu", weights_only=True, mmap=True)
            with in_protocol_2(path) if has_newer_protocol(path) else path.open("rb") as file:
                return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:  # torch's own message would advise loading it unsafely.
        raise InputError(
            f"{path} is damaged, or holds pickled objects such as NumPy arrays, which are never loaded; "
            "save a dictionary of tensors and plain numbers."
        ) from None


def _can_be_mapped(path: Path) -> bool:
    """Whether it is an uncompressed archive in protocol 2. This also tests the checksums, which torch ignores."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return False
    listed = members(path)
    with zipfile.ZipFile(path) as archive:
        for member in listed:
            if member.CRC:  # torch can be told to write none.
                with archive.open(member) as content:
                    read_to_end(content)
    return all(member.compress_type == zipfile.ZIP_STORED for member in listed) and not has_newer_protocol(path)


def _as_array(tensor: Tensor) -> np.ndarray:
    """As a dense array, also from the types that NumPy lacks, such as bfloat16."""
    if tensor.is_complex() or tensor.is_floating_point():
        single = torch.complex64 if tensor.is_complex() else torch.float32
        tensor = tensor.to(single) if tensor.dtype.itemsize < single.itemsize else tensor
    return tensor.to_dense().numpy(force=True)


def _stacked(value: Any) -> np.ndarray:
    """Numbers and tensors, in lists of any depth, as one array."""
    if isinstance(value, Tensor):
        return _as_array(value)
    return np.array([_stacked(item) for item in value]) if isinstance(value, list | tuple) else np.asarray(value)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _nested_shape(value: Any) -> tuple[int, ...] | None:
    """The shape that `_stacked` gives; None if the lengths differ."""
    if not isinstance(value, list | tuple):
        return tuple(value.shape) if isinstance(value, Tensor) else ()
    first, *others = {_nested_shape(item) for item in value} or {()}
    return None if others or first is None else (len(value), *first)


def _nested(path: Path, name: str, value: Any, fetch: Callable[[Part], np.ndarray]) -> Iterator[Variable]:
    """A list of lists or of tensors as one variable, unless it holds anything else."""
    kinds = {leaf.dtype if isinstance(leaf, Tensor) else type(leaf) for leaf in _leaves(value)}
    if kinds and all(isinstance(kind, torch.dtype) or kind in (bool, int, float, complex) for kind in kinds):
        types = [
            _as_array(torch.empty(0, dtype=kind)).dtype if isinstance(kind, torch.dtype) else kind for kind in kinds
        ]
        shape = _nested_shape(value)
        variable = Variable.of(path, name, shape or (), np.result_type(*types), fetch)
        yield variable if shape else replace(variable, refusal="is a list whose rows differ in length")


def _read(path: Path, mapped: bool, keys: tuple[Any, ...], part: Part) -> np.ndarray:
    value = _load(path, mapped)
    for key in keys:
        value = value[key]
    if not isinstance(value, Tensor):
        return _stacked(value)
    return _as_array(value[part] if part else value)


def _variables(path: Path, mapped: bool, keys: tuple[Any, ...], value: Any) -> Iterator[Variable]:
    name, fetch = "/".join(map(str, keys)) or "h", partial(_read, path, mapped, keys)
    if isinstance(value, Tensor):
        dtype = _as_array(torch.empty(0, dtype=value.dtype)).dtype
        yield Variable.of(path, name, tuple(value.shape), dtype, fetch, mapped and value.layout == torch.strided)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _variables(path, mapped, (*keys, key), item)
    elif isinstance(value, list | tuple) and not all(isinstance(item, int | float | complex) for item in value):
        yield from _nested(path, name, value, fetch)
        yield from _variables(path, mapped, keys, dict(enumerate(value)))
    elif value is not None:
        plain = np.asarray(value)
        variable = Variable.of(path, name, plain.shape, plain.dtype, fetch)
        yield replace(variable, refusal=NOT_NUMBERS) if variable.refusal else variable


def list_pt(path: Path) -> list[Variable]:
    """The tensors and numbers at any depth; a list is one array, and its entries are also named by their index.

    A tensor or a list alone is h.
    """
    mapped = _can_be_mapped(path)
    return list(_variables(path, mapped, (), _load(path, mapped)))
