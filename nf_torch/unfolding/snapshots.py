"""Carries an estimate from the snapshots that have pilots to all snapshots of the grid."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputWarning
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import on_all_subcarriers
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import energy, power
from nf_torch.unfolding.prediction import predicted


def linear_in_time(observation: Observation, values: Tensor) -> Tensor:
    """`values` [trials, snapshots, ...] on all snapshots of the grid, interpolated linearly for each port.

    Before the first pilots and after the last, the nearest ones are held. A port without pilots gets zeros.
    """
    grid = observation.grid
    if observation.num_snapshots == len(grid.times):
        return values
    weights = np.zeros((len(grid.times), observation.num_snapshots))
    for port in np.unique(observation.ports):
        given, wanted = np.flatnonzero(observation.ports == port), np.flatnonzero(grid.ports == port)
        given = given[observation.times[given].argsort(kind="stable")]
        for index, unit in zip(given, np.eye(len(given)), strict=True):
            weights[wanted, index] = np.interp(grid.times[wanted], observation.times[given], unit)
    weights[observation.snapshots] = np.eye(observation.num_snapshots)
    return (values.new_tensor(weights) @ values.flatten(2)).unflatten(2, values.shape[2:])


def from_single_snapshots(observation: Observation, each: Estimate) -> Estimate:
    """One estimate for each trial from those of `each` snapshot. It has the strongest one's paths, without gains."""
    whole = each.stacked(observation.num_snapshots)
    if len(observation.grid.times) == 1:
        return whole
    first = observation.num_snapshots * torch.arange(len(observation), device=each.h.device)
    variance = None if whole.error_variance is None else linear_in_time(observation, whole.error_variance)
    strongest = each[first + energy(whole.h.detach(), 2).argmax(1)]
    return replace(strongest, h=linear_in_time(observation, whole.h), gain=None, error_variance=variance)


def predicted_in_time(observation: Observation, h: Tensor) -> tuple[Tensor, Tensor]:
    """`h` [trials, snapshots, subcarriers, antennas] on all snapshots of the grid, by a Wiener filter for each port.

    Also returns the variance [trials, snapshots of the grid] that the channel's change adds to each value's error.
    """
    grid, device = observation.grid, h.device
    ageing = h.real.new_zeros(len(h), len(grid.times))
    if observation.num_snapshots == len(grid.times):
        return h, ageing
    whole = h.new_zeros(*ageing.shape, *h.shape[2:]).index_copy(
        1, torch.tensor(observation.snapshots, device=device), h
    )
    for port in np.unique(grid.ports):
        given = np.flatnonzero(observation.ports == port)
        wanted = np.setdiff1d(np.flatnonzero(grid.ports == port), observation.snapshots).tolist()
        if wanted and len(given):
            times = observation.times[given], grid.times[wanted]
            whole[:, wanted], ageing[:, wanted] = predicted(observation.system, h[:, given.tolist()], *times)
        elif wanted:
            ageing[:, wanted] = power(h.detach()).mean((1, 2, 3))[:, None]
            message = "A port has no pilots, so its part of h is zero; send pilots from every port."
            warnings.warn(message, InputWarning, stacklevel=2)
    return whole, ageing


def on_whole_grid(observation: Observation, h: Tensor) -> Tensor:
    """From `h` [batch, subcarriers, antennas], where there are pilots, to all snapshots and subcarriers of the grid."""
    return predicted_in_time(observation, observation.split(on_all_subcarriers(observation, h)[0]))[0]
