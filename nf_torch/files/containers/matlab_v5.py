"""MATLAB's v5 to v7 files: numbers, sparse matrices and structs. Anything else is listed and passed over.

SciPy detects the version, reads v4, expands sparse matrices and writes. This reader is for what its v5 reader cannot do
safely (seen in SciPy 1.17):

- Damage: one wrong type code, length or sparse index ends the process with a segmentation fault.
- Memory: `loadmat` inflates as many bytes as an inner tag claims, before it compares them with the shape.
- Listing: `whosmat` raises on a MATLAB object beside good data, and shows neither a struct's fields nor whether
  numbers are complex.

Any element may be the damaged one, so each is checked here. A checked element is a plain buffer, which NumPy views.

After a header, the file is a row of elements: a type code, a length and that many bytes. A matrix is an element whose
bytes are such a row again: its flags, its shape, its name, and then its numbers or its fields. v7 compresses each
matrix at the top with zlib. `order` is NumPy's sign for the file's byte order.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from nf_torch.files.containers.sparse import dense
from nf_torch.files.variables import NOT_NUMBERS, Part, Variable, from_parts

FILE_HEADER_BYTES, TAG_BYTES = 128, 8
# Listing reads this much of a variable. That verifies the checksum of a shorter one, which covers its name.
PREVIEW_BYTES = 2**20
# Type codes of elements.
STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
MATRIX, COMPRESSED = 14, 15
# Classes of matrices. MATLAB may store their numbers in a smaller type.
STRUCT, SPARSE, OBJECT = 2, 5, 17
CLASS_TYPES = dict(enumerate(("f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), SPARSE))
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200


@dataclass
class _Row:
    """The elements in `data` that have not been taken yet."""

    data: memoryview
    order: str

    def take(self) -> tuple[int, memoryview]:
        """The next element's type code and bytes."""
        code, length = struct.unpack_from(f"{self.order}II", self.data)
        start = TAG_BYTES
        if code >> 16:  # Up to four bytes share the tag.
            code, length, start = code & 0xFFFF, code >> 16, TAG_BYTES // 2
        end = start + length
        if end > len(self.data):
            raise ValueError("a variable is cut short")
        content, self.data = self.data[start:end], self.data[end + -end % TAG_BYTES :]
        return code, content

    def take_numbers(self) -> np.ndarray:
        code, content = self.take()
        if code not in STORED_TYPES:
            raise ValueError(f"{code} is no type of number")
        return np.frombuffer(content, self.order + STORED_TYPES[code])


@dataclass(frozen=True)
class _Matrix:
    """A matrix's header, and the elements that follow it."""

    name: str
    kind: int
    flags: int
    shape: tuple[int, ...]
    rest: _Row

    @classmethod
    def of(cls, body: bytes | memoryview, order: str) -> "_Matrix":
        row = _Row(memoryview(body), order)
        if not body:  # An empty field of a struct.
            return cls("", SPARSE + 1, 0, (0, 0), row)
        flags = int(row.take_numbers()[0])
        shape = (1, 1) if flags & 0xFF == OBJECT else tuple(map(int, row.take_numbers()))
        if min(shape) < 0:
            raise ValueError("a variable has a negative size")
        return cls(bytes(row.take()[1]).decode("latin1"), flags & 0xFF, flags, shape, row)

    @property
    def is_struct(self) -> bool:
        """Whether it is one struct, and not an array of them."""
        return self.kind == STRUCT and set(self.shape) == {1}

    @property
    def dtype(self) -> np.dtype:
        real = np.dtype(CLASS_TYPES.get(self.kind, "u1"))
        return np.result_type(real, np.complex64) if self.flags & COMPLEX_FLAG else real

    def values(self) -> np.ndarray:
        if self.kind != SPARSE:
            return self._numbers().reshape(self.shape, order="F")
        rows, starts = self.rest.take_numbers(), self.rest.take_numbers()
        # MATLAB gives the bytes of a logical one the type code of doubles. All that it stores are true.
        return dense(self.shape, rows, starts, np.ones(len(rows)) if self.flags & LOGICAL_FLAG else self._numbers())

    def _numbers(self) -> np.ndarray:
        values = self.rest.take_numbers()
        if self.flags & COMPLEX_FLAG:
            values = from_parts(values, self.rest.take_numbers())
        return values.astype(self.dtype, copy=False)

    def fields(self) -> Iterator[tuple[str, bytes]]:
        """The name and the body of each field of a struct."""
        width, names = int(self.rest.take_numbers()[0]), bytes(self.rest.take()[1])
        for start in range(0, len(names), max(width, 1)):
            yield names[start : start + width].partition(b"\0")[0].decode("latin1"), bytes(self.rest.take()[1])


def _body(path: Path, order: str, offset: int, preview: bool = False) -> memoryview:
    """The bytes of the matrix at `offset` in the file, or only its first ones."""
    with path.open("rb") as file:
        file.seek(offset)
        code, length = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        data = memoryview(file.read(min(length, PREVIEW_BYTES) if preview else length))
    if code == COMPRESSED:
        code, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(data[:PREVIEW_BYTES], TAG_BYTES))
        whole = not preview or max(size, length) <= PREVIEW_BYTES
        stream = zlib.decompressobj()
        data = memoryview(stream.decompress(data, 2 * TAG_BYTES + (size if whole else PREVIEW_BYTES)))[TAG_BYTES:]
        if whole and not stream.eof:
            raise ValueError("a compressed variable is damaged")
    if code != MATRIX:
        raise ValueError("it holds something that is no variable")
    return data


def _read(body: Callable[[], bytes | memoryview], order: str, _: Part) -> np.ndarray:
    return _Matrix.of(body(), order).values()


def _variables(
    path: Path, name: str, matrix: _Matrix, body: Callable[[], bytes | memoryview], order: str
) -> Iterator[Variable]:
    if matrix.is_struct:  # Its fields follow each other, so it has to be read to list them.
        for field, held in _Matrix.of(body(), order).fields():
            yield from _variables(path, f"{name}/{field}", _Matrix.of(held, order), partial(bytes, held), order)
    else:
        variable = Variable.of(path, name, matrix.shape, matrix.dtype, partial(_read, body, order))
        yield variable if matrix.kind in CLASS_TYPES else replace(variable, refusal=NOT_NUMBERS)


def list_v5(path: Path) -> list[Variable]:
    """The arrays, each read whole."""
    variables: list[Variable] = []
    size = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(FILE_HEADER_BYTES).endswith(b"IM") else ">"
        while (offset := file.tell()) < size:
            _, length = struct.unpack(f"{order}II", file.read(TAG_BYTES))
            if file.seek(offset + TAG_BYTES + length) > size:
                raise ValueError("its last variable is cut short")
            matrix = _Matrix.of(_body(path, order, offset, preview=True), order)
            if matrix.name:  # The one without a name holds the data of MATLAB objects.
                variables += _variables(path, matrix.name, matrix, partial(_body, path, order, offset), order)
    return variables
