"""The arrays in a file, known by their headers until they are read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nf_torch.errors import InputError

Part = tuple[slice, ...]
GIBIBYTE = 2**30
NOT_NUMBERS = "holds text, cells, records or objects"
ELSEWHERE = "points to another file, which is never followed"
# The fields of a record that stands for a complex number.
PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def printable(text: str) -> str:
    """Text from a file, fit for one line of a message."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read; check its permissions.") from None
    except Exception as error:
        cause = printable((str(error).splitlines() or [type(error).__name__])[0][:100])
        raise InputError(f"{path} is truncated or not a {path.suffix} file ({cause}); copy or save it again.") from None


@dataclass
class Variable:
    """One array of a file.

    Attributes:
        name: Its path in the file, with / between a struct and its field.
        itemsize: The bytes of one element once it is read.
        fetch: Reads a part if `streamed`. Otherwise it is called once, with (), for the whole.
        refusal: Why it cannot be read, if it holds no numbers.
        is_real: Whether its numbers have no imaginary part.
        identity: Equal for the names of one stored array, where a file can have several.
        sources: The variables that it is computed from.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[Part], np.ndarray]
    streamed: bool = False
    refusal: str | None = None
    is_real: bool = False
    identity: int | None = None
    sources: tuple["Variable", ...] = ()
    _whole: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        path: Path,
        name: str,
        shape: tuple[int, ...],
        stored: np.dtype,
        fetch: Callable[[Part], np.ndarray],
        streamed: bool = False,
    ) -> "Variable":
        """A variable whose elements have the type `stored`."""
        dtype = np.result_type(stored[0], stored[1], np.complex64) if _is_pair(stored) else stored
        return cls(path, name, shape, dtype.itemsize, fetch, streamed, refusal_of(dtype), dtype.kind in "iuf")

    def __getstate__(self) -> dict[str, Any]:
        """Another process reads the values itself."""
        return vars(self) | {"_whole": None}

    def forget(self) -> None:
        """Free the values, if they were read whole."""
        self._whole = None
        for source in self.sources:
            source.forget()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def check(self, max_memory_gb: float) -> None:
        """Refuse, from the header, what holds no numbers or would not fit in memory."""
        if self.refusal:
            raise InputError(f"{self.name} in {self.path.name} {self.refusal}; save it as a plain array of numbers.")
        if self.size == 0:
            raise InputError(f"{self.name} in {self.path.name} is empty; fill it or remove it.")
        needed = self.size * self.itemsize / GIBIBYTE
        if not self.streamed and needed > max_memory_gb:
            raise InputError(
                f"{self.name} in {self.path.name} needs {needed:,.1f} GB, over data.max_memory_gb={max_memory_gb:g}; "
                "raise that, or save it as .h5 or v7.3 .mat, which are read in batches."
            )

    def read(self, part: Part = ()) -> np.ndarray:
        """The values of a part, or of the whole."""
        with reading(self.path):
            if self.streamed:
                return numbers(self.fetch(part))
            if self._whole is None:
                self._whole = numbers(self.fetch(()))
            return np.asarray(self._whole[part])


def from_parts(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Complex numbers from parts of one shape and any real type, in the least precision that holds them."""
    if real.shape != imaginary.shape:
        raise ValueError("real and imaginary parts differ in size")
    values = np.empty_like(real, np.result_type(real, imaginary, np.complex64))
    values.real, values.imag = real, imaginary
    return values


def _is_pair(dtype: np.dtype) -> bool:
    names = tuple(name.lower() for name in dtype.names or ())
    return names in PART_NAMES and dtype[0].kind in "iuf" and dtype[1].kind in "iuf"


def numbers(stored: np.ndarray) -> np.ndarray:
    """The values as they are, or complex ones from records of two parts."""
    values = np.asarray(stored)
    return from_parts(*(values[name] for name in values.dtype.names or ())) if _is_pair(values.dtype) else values


def refusal_of(dtype: np.dtype) -> str | None:
    """Why values of this type cannot be used, if so."""
    if dtype.hasobject:
        return "is a pickled Python object, which is never loaded"
    return None if dtype.kind in "biufc" else NOT_NUMBERS


def find(variables: list[Variable], name: str, option: str) -> Variable | None:
    """The variable called `name`: exactly, in another letter case, or as a field of a struct."""
    dotted = name.replace(".", "/").strip("/")
    tests: list[Callable[[str], bool]] = [
        lambda found: found in (name, dotted),
        lambda found: found.lower() == dotted.lower(),
        lambda found: found.endswith(f"/{dotted}"),
        lambda found: found.lower().endswith(f"/{dotted.lower()}"),
    ]
    for test in tests:
        matches = [variable for variable in variables if test(variable.name)]
        if len({variable.identity or id(variable) for variable in matches}) > 1:
            names = " or ".join(variable.name for variable in matches[:4])
            raise InputError(f"{name} could be {names}; choose with {option}={matches[0].name}.")
        if matches:
            return matches[0]
    return None
