"""Which users share cells of the grid, over which snapshots they can be told apart, and in which window of delays."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from nf_torch.errors import InputError, as_ranges
from nf_torch.fitting.window import ALIKE, comb_spacing, default_window
from nf_torch.physics.system import System

# The longest cover code in time, and the number of subcarriers on which two sequences are compared.
MOST_JOINED, COMPARED = 4, 96


@dataclass(frozen=True)
class Sharing:
    """`users` that share cells in some `snapshots`, over which their channels are taken as constant.

    Attributes:
        window: The earliest and the latest delay of each user, in seconds.
    """

    users: np.ndarray
    snapshots: np.ndarray
    window: tuple[float, float]


def sharings(symbols: np.ndarray, system: System) -> Iterator[Sharing]:
    """The groups of users in `symbols` [users, snapshots, subcarriers]. A user with cells of its own is a group too."""
    sent = symbols != 0
    pending = sent.any(2)
    for first in np.argsort(system.times, kind="stable"):
        cells = (sent[:, first] & pending[:, first, None]).astype(np.float32)
        labels = connected_components(cells @ cells.T > 0)[1]
        for label in np.unique(labels[pending[:, first]]):
            users = np.flatnonzero(labels == label)
            alike = (sent[users] == sent[users, first][:, None]).all((0, 2)) & (system.ports == system.ports[first])
            later = np.flatnonzero(alike & pending[users].all(0))
            sharing = _shortest(symbols, system, users, later[np.argsort(system.times[later], kind="stable")])
            pending[np.ix_(users, sharing.snapshots)] = False
            yield sharing


def _shortest(symbols: np.ndarray, system: System, users: np.ndarray, snapshots: np.ndarray) -> Sharing:
    """The `users` over the fewest of these `snapshots` that separate them."""
    used = np.flatnonzero(symbols[users, snapshots[0]].any(0))
    used = used[system.offsets[used].argsort()]
    offsets, given = system.offsets[used], system.delay_window
    step = float(np.median(np.diff(offsets))) if len(used) > 1 else 1.0
    cell = 1 / (np.ptp(offsets) + step)  # The resolution in delay.
    for count in range(1, min(len(snapshots), MOST_JOINED) + 1):
        x = symbols[np.ix_(users, snapshots[:count], used)]
        # No more unknowns than cells, and no delay of one user that looks like a delay of another.
        width = min(count / np.count_nonzero(x, axis=0).max() / step, 1 / comb_spacing(offsets))
        shift = _least_shift(x[..., :COMPARED], offsets[:COMPARED], step)
        needed = 0.99 * max(cell, 0 if given is None else given[1] - given[0])
        if len(users) == 1 or (shift >= needed and width >= 0.99 * cell):
            return Sharing(users, snapshots[:count], given or default_window(min(width, shift)))
    raise InputError(
        f"Users {as_ranges(users.tolist())} of pilot_symbols, counted from 0, cannot be told apart; give each its own "
        f"comb, cyclic shift or cover code{', or narrow system.delay_window' * (given is not None)}."
    )


def _least_shift(x: np.ndarray, offsets: np.ndarray, step: float) -> float:
    """The least delay in s that turns one user's symbols in `x` [users, snapshots, subcarriers] into another's."""
    if len(x) == 1:
        return np.inf
    first, second = np.array(list(combinations(range(len(x)), 2))).T
    delays = np.fft.fftfreq(8 * len(offsets), step)
    norms = np.linalg.norm(x.reshape(len(x), -1), axis=1)
    products = (x[first] * x[second].conj()).sum(1)
    match = np.abs(products @ np.exp(2j * np.pi * offsets[:, None] * delays))
    alike = match.max(1) > ALIKE * norms[first] * norms[second]
    return float(np.abs(delays[match.argmax(1)])[alike].min(initial=np.inf))
