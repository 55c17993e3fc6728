"""Wiener interpolation over the subcarriers, under a power delay profile that is learned from the values themselves.

A signal is taken as a sum of tones exp(-j2π f τ) over the delays τ of the user's window, plus white noise. Its columns,
such as antennas or snapshots, share the tones' powers.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.fitting.posterior import by_column, joined_columns, learned_prior
from nf_torch.tensors import phasor, safe_divisor, where_true

# The subcarriers in a block of the band, and the number of nearest measured ones from which it is filled.
BLOCK, SOURCES = 48, 64
# The delays of the profile for each source.
OVERSAMPLING = 3
# The noise's share of the power at the start of the learning, and at least.
FIRST_NOISE, LEAST_NOISE, ITERATIONS = 0.01, 1e-9, 6
# The stretches of the window that are compared, and the aliased power over that which the emptiest suggests.
STRETCHES, ALIASED = 6, 3.0
# The most complex numbers in one batch of matrices.
CHUNK = 2**21


def _delays(window: Tensor, span: Tensor, count: int) -> Tensor:
    """[trials, count] delays over the `window` [trials, 2], or over as much of it as they resolve on this `span`."""
    first, last = window[:, :1], window[:, 1:]
    share = (count / (1.5 * safe_divisor(span * (last - first)))).clamp_max(1)
    nearest = torch.zeros_like(first).clamp(first, last)
    steps = (torch.arange(count, device=window.device) + 0.5) / count
    return nearest + share * (first + (last - first) * steps - nearest)


def _block(signal: Tensor, measured: Tensor, offsets: Tensor, block: Tensor, window: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean [trials, block, columns] and variance [trials, block, 1 or columns] on these subcarriers."""
    distance = (offsets - offsets[block].mean()).abs().where(measured.any(2), math.inf)
    nearest = distance.argsort(dim=1, stable=True)[:, :SOURCES]
    trials = torch.arange(len(signal), device=signal.device)[:, None]
    sources, valid, given = signal[trials, nearest].to(torch.complex128), measured[trials, nearest], offsets[nearest]
    used = given.where(valid.any(2), offsets[block].mean())
    span = (used.amax(1) - used.amin(1))[:, None]
    delays = _delays(window, span, OVERSAMPLING * nearest.shape[1])
    known, new = (phasor(-2 * math.pi * each[..., None] * delays[:, None]) for each in (given, offsets[block]))
    powers, noise = learned_prior(known, sources, valid, FIRST_NOISE, LEAST_NOISE, ITERATIONS)
    mean, variance = by_column(known, powers, valid / noise[:, None, None], sources).predict(new[:, None])
    # Power in even the emptiest stretch of the window goes on beyond it, and aliases between the measured subcarriers.
    emptiest = torch.stack([each.mean(1) for each in powers.tensor_split(min(STRETCHES, powers.shape[1]), 1)]).amin(0)
    variance = variance + (ALIASED * emptiest * powers.shape[1] * (valid.any(2).sum(1) >= 2 * STRETCHES))[:, None, None]
    # One value tells nothing of the others, which are then only taken to equal it.
    return joined_columns(mean), variance.mT.where(valid.any(2).sum(1)[:, None, None] > 1, powers.sum(1)[:, None, None])


def interpolated(offsets: np.ndarray, signal: Tensor, measured: Tensor, window: Tensor) -> tuple[Tensor, Tensor]:
    """`signal` with its missing values filled in, and the expected energy [trials] of their error.

    Args:
        offsets: [subcarriers], in Hz.
        signal: [trials, subcarriers, columns].
        measured: [trials, subcarriers, 1 or columns]. A column without any value stays zero.
        window: [trials, 2], the earliest and the latest delay in seconds.
    """
    signal, frequencies = signal * measured, torch.tensor(offsets, device=signal.device)
    error, live = signal.real.new_zeros(len(signal)), (signal != 0).any(1, keepdim=True)
    wanted, filled = ~measured & live, torch.zeros_like(signal)
    size = max(1, CHUNK // (min(len(offsets), SOURCES) ** 2 * (measured.shape[2] + OVERSAMPLING)))
    for block in frequencies.argsort().tensor_split(1 if len(offsets) <= SOURCES else -(-len(offsets) // BLOCK)):
        due = where_true(wanted[:, block].any(2).any(1))
        for trials in due.split(size) if len(due) else ():
            mean, variance = _block(signal[trials], measured[trials], frequencies, block, window[trials])
            filled[trials[:, None], block] = mean.to(filled)
            error[trials] += (variance.detach() * wanted[trials[:, None], block]).sum((1, 2)).to(error)
    return torch.where(wanted, filled, signal), error


def _as_columns(observation: Observation, values: Tensor) -> Tensor:
    """[batch, subcarriers, n] to [trials, subcarriers, snapshots × n]."""
    return observation.split(values).transpose(1, 2).flatten(2)


def _as_batch(observation: Observation, columns: Tensor) -> Tensor:
    return columns.unflatten(2, (observation.num_snapshots, -1)).transpose(1, 2).flatten(0, 1)


def measured_subcarriers(observation: Observation) -> Tensor | None:
    """[trials, subcarriers]: those on which any snapshot has a value. None if that is all of them."""
    return None if observation.weights is None else observation.split(observation.weights > 0).any(3).any(1)


def on_all_subcarriers(observation: Observation, values: Tensor) -> tuple[Tensor, Tensor]:
    """`values` [batch, subcarriers, n] interpolated beyond the `measured_subcarriers`; the error's energy [batch]."""
    if (measured := measured_subcarriers(observation)) is None or values.shape[2] == 0:
        return values, values.real.new_zeros(len(values))
    assert observation.window is not None
    columns = _as_columns(observation, values)
    columns, error = interpolated(observation.system.offsets, columns, measured[..., None], observation.window)
    return _as_batch(observation, columns), observation.repeated(error) / observation.num_snapshots


def with_cells_filled(observation: Observation) -> tuple[Observation, Tensor]:
    """`observation` with every live measurement on all of the `measured_subcarriers`, for methods that need that.

    Also returns the energy [batch] of the error of the values that were filled in.
    """
    error = observation.scale.new_zeros(len(observation))
    if (precision := observation.precision) is None or precision.shape[2] == 1:
        return observation, observation.repeated(error)
    assert observation.window is not None
    subcarriers = precision.amax((1, 3), keepdim=True)
    complete = subcarriers * precision.amax(2, keepdim=True)
    if len(trials := where_true((complete != precision).flatten(1).any(1))) == 0:
        return observation, observation.repeated(error)
    part, kept = observation[trials], subcarriers[trials, 0]
    measured = _as_columns(part, (precision[trials] > 0).expand_as(part.y).flatten(0, 1))
    columns, error[trials] = interpolated(
        part.system.offsets, _as_columns(part, part.signal), measured, observation.window[trials]
    )
    y = observation.y.index_copy(0, trials, part.split(_as_batch(part, columns * kept)))
    return replace(observation, y=y, precision=complete), observation.repeated(error) / observation.num_snapshots


def completed(observation: Observation) -> Observation:
    """`observation` with every live measurement on all subcarriers."""
    if observation.weights is None:
        return observation
    observation = with_cells_filled(observation)[0]
    assert observation.precision is not None
    signal = on_all_subcarriers(observation, observation.signal)[0]
    return replace(observation, y=observation.split(signal), precision=observation.precision.amax(2, keepdim=True))
