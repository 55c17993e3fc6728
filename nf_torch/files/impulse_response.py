"""Sionna's impulse response (a, tau), read as the frequency response that it stands for."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from nf_torch.errors import InputError, check_count
from nf_torch.files.layout import LIMITS, Contents
from nf_torch.files.variables import Part, Variable, find
from nf_torch.physics.system import System

# The axes of a: [rx, rx_ant, tx, tx_ant, path, time], after a batch axis in Sionna's PHY package.
RANKS = (6, 7)


def _delay_axes(a: Variable, tau: Variable) -> list[int] | None:
    """The axes of `a` that `tau` has: all but time, and for a synthetic array no antennas."""
    rank = len(a.shape)
    every = list(range(rank - 1))
    for axes in (every, [axis for axis in every if axis not in (rank - 5, rank - 3)]):
        if tau.shape == tuple(a.shape[axis] for axis in axes):
            return axes
    return None


def gains_and_delays(contents: Contents) -> tuple[Variable, Variable] | None:
    """(a, tau), if the file holds these in place of h."""
    a = contents.found.get("h") or (None if "y" in contents.found else find(contents.unused, "a", "data.keys.h"))
    if a is None or len(a.shape) not in RANKS:
        return None
    is_a = a.name.rpartition("/")[2].lower() == "a"
    tau = contents.found.get("tau") or (find(contents.unused, "tau", "data.keys.tau") if is_a else None)
    if tau is None:
        return None
    if _delay_axes(a, tau) is None or not tau.is_real:
        raise InputError(
            f"tau has shape {list(tau.shape)}, which gives no real delays to the paths of a, {list(a.shape)}; "
            "save both as Sionna returns them."
        )
    return a, tau


def _response(a: Variable, tau: Variable, offsets: np.ndarray, part: Part) -> np.ndarray:
    *links, times, subcarriers = part or [slice(None)] * len(a.shape)
    of_a, axes = (*links, slice(None), times), _delay_axes(a, tau) or []
    delays = tau.read(tuple(of_a[axis] for axis in axes)).astype(np.float64)
    delays = np.expand_dims(delays, [axis for axis in range(len(a.shape) - 1) if axis not in axes])
    return np.asarray(a.read(of_a).swapaxes(-1, -2) @ np.exp(-2j * np.pi * delays[..., None] * offsets[subcarriers]))


def num_subcarriers(contents: Contents, given: Mapping[str, Any]) -> int:
    """How many subcarriers to compute: as the user or the file says, or else the default of System."""
    if "subcarrier_offsets" in given:
        return int(np.size(given["subcarrier_offsets"]))
    stored = contents.found.get("subcarrier_offsets")
    count = given.get("num_subcarriers", stored.size if stored else System.num_subcarriers)
    return check_count("system.num_subcarriers", count, limit=LIMITS["subcarrier"])


def frequency_response(a: Variable, tau: Variable, offsets: np.ndarray) -> Variable:
    """Σ a exp(-j2π f τ) at the `offsets` f, with the axes of Sionna's own: [..., time, subcarrier]."""
    shape, fetch = (*a.shape[:-2], a.shape[-1], len(offsets)), partial(_response, a, tau, offsets)
    return Variable(a.path, a.name, shape, np.dtype(complex).itemsize, fetch, streamed=True, sources=(a, tau))
