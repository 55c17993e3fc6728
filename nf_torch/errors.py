"""The errors that a user can cause, and the checks that raise them."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class InputError(ValueError):
    """A wrong argument, config or file. The message names the cause and the remedy."""


class UnsupportedInput(InputError):
    """Valid input that this estimator cannot use. A comparison skips such a baseline."""


class InputWarning(UserWarning):
    """Input that can be used, but may not be what the user meant."""


class MisfitWarning(InputWarning):
    """The data do not follow the model of the array, so paths and positions mean little."""


class HeldOutWarning(MisfitWarning):
    """A misfit that showed on held-out pilots, which do not tell its cause."""


def _plain(value: object) -> object:
    """The number in a tensor or an array without axes; anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def check_count(name: str, value: object, minimum: int = 1, *, limit: float = math.inf) -> int:
    """Return `value` if it is a whole number from `minimum` to `limit`."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {minimum}.")
    if int(value) > limit:
        raise InputError(f"{name} is {int(value):,}, over the limit of {limit:,}; give fewer.")
    return int(value)


def check_number(name: str, value: object) -> float:
    """Return `value` if it is a finite number."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; give a finite number.")
    return float(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero."""
    number = check_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} is {value!r}; give a number {'of at least' if or_zero else 'above'} 0.")
    return number


def check_flag(name: str, value: object) -> bool:
    """Return `value` if it is a boolean, 0 or 1. A typo such as 'flase' would count as true."""
    if value not in (True, False):
        raise InputError(f"{name} is {value!r}; give true or false.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(choices)}.")
    return value


def check_range(name: str, value: object, *, open_ended: bool = False) -> tuple[float, float]:
    """Return `value` as (low, high) if it is two ascending numbers, which are finite unless it is `open_ended`."""
    value = _plain(value)
    if isinstance(value, str) or not isinstance(value, Collection) or len(value) != 2:
        raise InputError(f"{name} is {value!r}; give two numbers, [low, high].")
    first, last = map(_plain, value)
    endless = open_ended and isinstance(last, float) and last == math.inf
    low, high = check_number(name, first), math.inf if endless else check_number(name, last)
    if low >= high:
        raise InputError(f"{name} is [{low:g}, {high:g}], an empty range; give [low, high] with low < high.")
    return low, high


def check_probability(name: str, value: object) -> float:
    """Return `value` if it is a number from 0 to 1."""
    if not 0 <= (number := check_number(name, value)) <= 1:
        raise InputError(f"{name} is {value!r}; give a probability from 0 to 1.")
    return number


def check_positive_range(name: str, value: object) -> tuple[float, float]:
    """Return `value` as (low, high) if it is a range above zero."""
    low, high = check_range(name, value)
    return check_positive(f"the lower end of {name}", low), high


def as_ranges(indices: list[int]) -> str:
    """Ascending numbers as text, such as "3, 64-191"."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and runs[-1][1] == index - 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
