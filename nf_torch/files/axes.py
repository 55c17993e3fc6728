"""Brings an array's axes into the order [trials, ...], whatever order they were saved in."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nf_torch.errors import InputError, InputWarning
from nf_torch.files.variables import Variable, from_parts

TRIAL = "trial"
# An axis of length 2 that holds the real and then the imaginary part.
PART = "part"
SNAPSHOT = "snapshot"
# The snapshot axis may be stored as these two, which merge with the ports fastest.
TIME, PORT = "time", "port"
SNAPSHOT_AXES = (TIME, PORT, SNAPSHOT)
MAY_HAVE_SNAPSHOTS = ("y", "h", "combiner", "antenna_mask")
STANDARD = {
    "y": (TRIAL, "subcarrier", "measurement"),
    "h": (TRIAL, "subcarrier", "antenna"),
    "combiner": (TRIAL, "measurement", "antenna"),
    "antenna_mask": (TRIAL, "antenna"),
    "antenna_indices": (TRIAL, "measurement"),
}
# One front end may serve all trials.
SHARED = ("combiner", "antenna_mask", "antenna_indices")
MAY_BE_COMPLEX = ("y", "h", "combiner")
# Other names that a user may give an axis.
ALIASES = {"tap": "subcarrier", "delay": "subcarrier", "beam": "antenna", "angle": "antenna"}
MOST_SUGGESTIONS = 6  # All orders of three axes.

Names = tuple[str, ...]
Orders = Mapping[str, Sequence[Names] | None]
"""For some keys, the orders that their axes may have."""
Sizes = Mapping[str, tuple[int, str]]
"""For each axis whose length is known: that length, and the key that it is known from."""


class PerSubcarrier(InputError):
    """A front end that changes with the subcarrier."""

    @classmethod
    def of(cls, key: str, evidence: str) -> "PerSubcarrier":
        return cls(
            f"{evidence}, so it changes with the subcarrier, which is not supported; save the subcarriers that share "
            f"one {key} as a file of their own, or use a true h alone with data.keys.y=none."
        )


def standard_order(key: str, snapshots: bool) -> Names:
    """The axes of `key`, with or without the snapshots after the trials."""
    return (TRIAL, SNAPSHOT, *STANDARD[key][1:]) if snapshots else STANDARD[key]


def names_snapshots(names: Names) -> bool:
    """Whether one of these axes holds snapshots."""
    return any(name in SNAPSHOT_AXES for name in names)


@dataclass(frozen=True)
class Arranged:
    """A variable and the name of each of its stored axes. All axes called "trial" merge into one.

    Attributes:
        snapshots: Whether it is read with a snapshot axis, even if it stores none.
    """

    key: str
    variable: Variable
    names: Names
    snapshots: bool = False

    @property
    def axes(self) -> Names:
        """The axes that `read` gives."""
        return standard_order(self.key, self.snapshots or names_snapshots(self.names))

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each standard axis; 1 for one that was dropped."""
        merged = (SNAPSHOT if name in SNAPSHOT_AXES else name for name in self.names)
        stored = list(zip(merged, self.variable.shape, strict=True))
        return {axis: math.prod(length for name, length in stored if name == axis) for axis in self.axes}

    @property
    def long_axes(self) -> Names:
        """The names of the stored axes that are longer than 1."""
        return tuple(name for name, length in zip(self.names, self.variable.shape, strict=True) if length > 1)

    def conflict(self, known: Sizes) -> str | None:
        """How this reading contradicts what is known, if it does."""
        for axis, length in self.sizes.items():
            shared = axis in (TRIAL, SNAPSHOT) and length == 1 and self.key in SHARED
            if axis in known and known[axis][0] != length and not shared:
                return f"{length} {axis}s, but {known[axis][1]} has {known[axis][0]}"
        return None

    def read(self, start: int, stop: int) -> np.ndarray:
        """These trials in the standard order, or the one that they all share."""
        sizes, shape = self.sizes, self.variable.shape
        part = [slice(None)] * len(shape)
        rows = slice(None)
        if sizes[TRIAL] > 1:
            outer = next(i for i, name in enumerate(self.names) if name == TRIAL and shape[i] > 1)
            inner = sizes[TRIAL] // shape[outer]
            part[outer] = slice(start // inner, math.ceil(stop / inner))
            rows = slice(start % inner, start % inner + stop - start)
        ranked = (PART, TRIAL, *SNAPSHOT_AXES, *STANDARD[self.key][1:])
        order = sorted(range(len(shape)), key=lambda i: ranked.index(self.names[i]))
        values = self.variable.read(tuple(part)).transpose(order)
        if PART in self.names:
            values = from_parts(*values)
        return values.reshape(-1, *list(sizes.values())[1:])[rows]


def measured(names: Names) -> Names:
    """The axes of `y` that match these of `h`."""
    return tuple("measurement" if name == "antenna" else name for name in names)


def axis_names(key: str, given: object) -> Names:
    """The axis names that a user gave for `key`, checked. Plurals and capitals are fine."""
    listed = given.replace(",", " ").split() if isinstance(given, str) else given
    if isinstance(listed, Sequence) and listed:
        names = tuple(str(name).lower().removesuffix("s") for name in listed)
        names = tuple(ALIASES.get(name, name) for name in names)
        if key == "y":
            names = measured(names)
        if key in SHARED and "subcarrier" in names:
            raise PerSubcarrier.of(key, f"{key} has a subcarrier axis")
        allowed = (*STANDARD[key], PART) if key in MAY_BE_COMPLEX else STANDARD[key]
        if key in MAY_HAVE_SNAPSHOTS:
            allowed += (SNAPSHOT,) if SNAPSHOT in names else (TIME, PORT)
        if all(name == TRIAL or (name in allowed and names.count(name) == 1) for name in names):
            return names
    optional = f", with any {SNAPSHOT} axis" * (key in MAY_HAVE_SNAPSHOTS)
    raise InputError(f"data.axes.{key} is {given}; list {', '.join(STANDARD[key])} in the order of the file{optional}.")


def _readings(key: str, variable: Variable, order: Names) -> list[Arranged]:
    """Each distinct way to lay the axes in `order` over the stored ones, if axes of length 1 may have been dropped."""
    shape = variable.shape
    may_be_vector = key in ("antenna_mask", "antenna_indices") and 1 in shape and not names_snapshots(order)
    if len(shape) == len(order) and not may_be_vector:
        return [Arranged(key, variable, order)]
    if len(shape) > len(order):
        return []
    long = [i for i, length in enumerate(shape) if length > 1]
    readings = {}
    for chosen in itertools.combinations(order, len(long)):
        named = dict(zip(long, chosen, strict=True))
        reading = Arranged(key, variable, tuple(named.get(i, TRIAL) for i in range(len(shape))))
        readings[reading.names] = reading
    return list(readings.values())


def _may_hold_parts(key: str, variable: Variable) -> bool:
    return key in MAY_BE_COMPLEX and variable.is_real and 2 in variable.shape


def _candidates(key: str, variable: Variable, orders: Sequence[Names]) -> list[Names]:
    """The `orders` with the fewest axes dropped. A real array with one axis too many has its two parts on that."""
    shape = variable.shape
    one_short = [order for order in orders if len(order) == len(shape) - 1 and PART not in order]
    if one_short and _may_hold_parts(key, variable):
        return [(*order[:i], PART, *order[i:]) for order in one_short for i, length in enumerate(shape) if length == 2]
    fewest = min((len(order) for order in orders if len(order) >= len(shape)), default=0)
    return [order for order in orders if len(order) == fewest]


def _check_parts(key: str, variable: Variable, orders: Sequence[Names]) -> None:
    """Refuse an axis of parts that the user named and the variable cannot have."""
    for order in (order for order in orders if PART in order):
        misplaced = len(order) == len(variable.shape) and variable.shape[order.index(PART)] != 2
        if misplaced or not _may_hold_parts(key, variable):
            raise InputError(
                f"{key} has shape {list(variable.shape)}, with no real and imaginary parts where data.axes.{key} says; "
                f"{PART} names an axis of length 2 in an array of real numbers."
            )


def _fitting(key: str, variable: Variable, orders: Sequence[Names], known: Sizes) -> list[Arranged]:
    readings = [
        reading
        for order in _candidates(key, variable, orders)
        for reading in _readings(key, variable, order)
        if PART not in order or (PART, 2) in zip(reading.names, variable.shape, strict=True)
    ]
    if SNAPSHOT in known and key not in SHARED:
        readings = [replace(reading, snapshots=True) for reading in readings]
    # One antenna or one measurement is of no use, so a vector never reads that way.
    usable = [each for each in readings if 1 not in (each.sizes.get("antenna"), each.sizes.get("measurement"))]
    fitting = [reading for reading in usable if not reading.conflict(known)]
    return list({reading.long_axes: reading for reading in fitting}.values())


def _other_readings(key: str, variable: Variable, known: Sizes) -> list[Arranged]:
    """The readings that fit in any order of the axes. Those with real and imaginary parts come first."""
    standard = standard_order(key, SNAPSHOT in known and key not in SHARED)
    orders = [standard[::-1], *itertools.permutations(standard)]
    single = STANDARD[key][1:]
    with_parts = [(*order[:i], PART, *order[i:]) for order in (single, single[::-1]) for i in range(len(order) + 1)]
    one_trial = _fitting(key, variable, with_parts, known) if _may_hold_parts(key, variable) else []
    return one_trial + _fitting(key, variable, orders, known)


def option(reading: Arranged) -> str:
    """The command-line argument that asks for this reading."""
    return f"'data.axes.{reading.key}=[{','.join(reading.names)}]'"


def _choices(readings: Sequence[Arranged]) -> str:
    distinct = {reading.long_axes: reading for reading in readings}
    return " or ".join(map(option, list(distinct.values())[:MOST_SUGGESTIONS]))


def _has_subcarrier_axis(key: str, variable: Variable, known: Sizes) -> bool:
    """Whether a front end would fit without an axis that is as long as the subcarriers."""
    shape, count = list(variable.shape), known.get("subcarrier", (1,))[0]
    if key not in SHARED or count == 1 or count not in shape or (count == 2 and variable.is_real):
        return False
    shape.remove(count)
    return bool(_other_readings(key, replace(variable, shape=tuple(shape)), known))


def _default_order(key: str, variable: Variable, known: Sizes, snapshots: bool) -> Names:
    """The standard order. A front end has the snapshot axis only if it stores all of its axes, and they fit."""
    order = standard_order(key, snapshots and key in MAY_HAVE_SNAPSHOTS)
    if key not in SHARED or order == STANDARD[key]:
        return order
    whole = len(variable.shape) >= len(order)
    with_parts = _may_hold_parts(key, variable) and not _fitting(key, variable, [order], known)
    return order if whole and not with_parts else STANDARD[key]


def arrange(
    key: str, variable: Variable, orders: Sequence[Names] | None, known: Sizes, snapshots: bool = False
) -> Arranged:
    """The one reading of `variable` that fits what is `known`, among `orders` or else in the standard order.

    That order has a snapshot axis if its length is known, or if `snapshots` says so.
    """
    standard = _default_order(key, variable, known, snapshots or SNAPSHOT in known)
    stated = f"{key} has shape {list(variable.shape)}"
    _check_parts(key, variable, orders or [])
    fitting = _fitting(key, variable, orders or [standard], known)
    if len(fitting) > 1:
        others = _other_readings(key, variable, known) if orders is None else []
        raise InputError(f"{stated}, which is ambiguous; choose {_choices(fitting + others)}.")
    if not fitting:
        readings = _readings(key, variable, (orders or [standard])[0])
        conflict = readings[-1].conflict(known) if readings else None
        cause = f"that reads as {conflict}" if conflict else f"it should be [{', '.join(standard)}]"
        others = _other_readings(key, variable, known)
        if not others and _has_subcarrier_axis(key, variable, known):
            raise PerSubcarrier.of(key, f"{stated}, with an axis as long as the {known['subcarrier'][0]} subcarriers")
        example = f", such as {_choices(others)}" if others else f" in data.axes.{key}"
        if key == "combiner" and others and others[0].long_axes[-2:] == ("antenna", "measurement"):
            example += " with data.conjugate_combiner=true for W of y = Wᴴ h, or alone for y = Wᵀ h"
        example += ", or by data.preset=sionna or deepmimo" * (len(variable.shape) > 3 and orders is None)
        if len(variable.shape) == len(standard) + 1 and SNAPSHOT not in standard and orders is None:
            example += "; an axis of snapshots needs snapshot_times or snapshot_port"
        example += f"; an axis of real and imaginary parts is called {PART}" * _may_hold_parts(key, variable)
        raise InputError(f"{stated}: {cause}; make the sizes agree, or give the order of its axes{example}.")
    lengths = [n for name, n in zip(fitting[0].names, variable.shape, strict=True) if n > 1 and name != PART]
    if orders is None and len(set(lengths)) < len(lengths):
        warnings.warn(
            f"{stated}, so equal lengths leave the order of its axes ambiguous. It is read in the standard order; "
            f"confirm or change that with {option(fitting[0])}.",
            InputWarning,
            stacklevel=2,
        )
    return fitting[0]
