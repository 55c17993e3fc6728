"""The pilot symbols of a data file."""

from collections.abc import Sequence

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.variables import Variable
from nf_torch.physics.limits import MOST_NUMBERS_PER_TRIAL, MOST_USERS

AXES = ("user", "snapshot", "subcarrier")


def symbol_axes(given: object) -> tuple[str, ...]:
    """The axis names that a user gave for `pilot_symbols`, checked. Plurals and capitals are fine."""
    listed = given.replace(",", " ").split() if isinstance(given, str) else given
    if isinstance(listed, Sequence) and listed:
        names = tuple(str(name).lower().removesuffix("s") for name in listed)
        if len(set(names) & set(AXES)) == len(names):
            return names
    raise InputError(f"data.axes.pilot_symbols is {given}; list {', '.join(AXES)} in the order of the file.")


def read_symbols(variable: Variable, names: Sequence[str], snapshots: int, subcarriers: int) -> np.ndarray:
    """[users, snapshots, subcarriers], complex. Without `names`, the stored axes are the last of those."""
    shape = variable.shape
    if not names and variable.size == subcarriers == max(shape, default=1):  # A row or a column.
        shape = (subcarriers,)
    names = names or AXES[len(AXES) - min(len(shape), len(AXES)) :]
    shape = (*shape, *[1] * (len(names) - len(shape)))  # MATLAB drops trailing axes of length 1.
    users, rows, columns = (dict(zip(names, shape, strict=False)).get(axis, 1) for axis in AXES)
    fits = len(shape) == len(names) and rows in (1, snapshots) and columns == subcarriers
    if not fits or users > MOST_USERS or variable.size > MOST_NUMBERS_PER_TRIAL:
        raise InputError(
            f"pilot_symbols has shape {list(variable.shape)}; give [{subcarriers} subcarriers], [{snapshots} "
            f"snapshots, subcarriers] or [users, snapshots, subcarriers] with at most {MOST_USERS:,} users, or name "
            "its axes in data.axes.pilot_symbols."
        )
    values = variable.read().reshape(shape).transpose([names.index(axis) for axis in AXES if axis in names])
    if not np.isfinite(values).all():
        raise InputError("pilot_symbols holds NaN or infinity; give 0 where nothing was sent.")
    return np.broadcast_to(values.reshape(users, rows, columns), (users, snapshots, columns)).astype(np.complex128)
