"""The arrays in a file, known by their headers until they are read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from nf_torch.errors import InputError

Part = tuple[slice, ...]
GIBIBYTE = 2**30
NOT_NUMBERS = "holds text, cells or records"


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
        cause = (str(error).splitlines() or [type(error).__name__])[0][:100]
        raise InputError(f"{path} is truncated or not a {path.suffix} file ({cause}); copy or save it again.") from None


@dataclass
class Variable:
    """One array of a file.

    Attributes:
        name: Its path in the file, with / between a struct and its field.
        itemsize: The bytes of one element once it is read.
        fetch: Reads a part if `streamed`. Otherwise it is called once, with (), for the whole.
        refusal: Why it cannot be read, if it holds no numbers.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    itemsize: int
    fetch: Callable[[Part], np.ndarray]
    streamed: bool = False
    refusal: str | None = None
    _whole: np.ndarray | None = field(default=None, repr=False)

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
                return np.asarray(self.fetch(part))
            if self._whole is None:
                self._whole = np.asarray(self.fetch(()))
            return np.asarray(self._whole[part])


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
        if len(matches) > 1:
            names = " or ".join(variable.name for variable in matches[:4])
            raise InputError(f"{name} could be {names}; choose with {option}={matches[0].name}.")
        if matches:
            return matches[0]
    return None
