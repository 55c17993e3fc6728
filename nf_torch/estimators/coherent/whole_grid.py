"""Carries the coherent estimate from the subcarriers and snapshots that have pilots to the whole grid.

A path with a delay and a Doppler shift is evaluated there exactly. What `h` holds beside the paths is interpolated.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.coherent.assessment import FoundPaths
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.gains import ProfiledGains
from nf_torch.fitting.interpolation import on_all_subcarriers
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.system import System
from nf_torch.tensors import phasor, scaled, where_true
from nf_torch.unfolding.snapshots import linear_in_time, predicted_in_time


def _channel(system: System, paths: Estimate, gain: Tensor) -> Tensor:
    """[trials, snapshots, subcarriers, antennas]: the `paths` with this `gain` [trials, paths, snapshots, M]."""
    each = replace(paths, h=gain.new_zeros(len(gain), gain.shape[2], 0, 0), gain=gain).flat()
    direction, polarisation = each.own_direction(system), each.polarisation
    assert direction is not None and each.distance is not None and each.visibility is not None and each.gain is not None
    inverse_distance = 1 / each.distance.masked_fill(each.distance.isnan(), torch.inf)
    gains = ProfiledGains(
        torch.zeros_like(inverse_distance), each.visibility.nan_to_num(), torch.zeros_like(inverse_distance)
    )
    if polarisation is not None:  # `nan_to_num` has no gradient for complex tensors.
        polarisation = polarisation.masked_fill(polarisation.isnan(), 0)
    support = Support(direction.nan_to_num(), inverse_distance, gains, polarisation=polarisation)
    return support.channel(system, each.gain).unflatten(0, (len(gain), -1))


def on_whole_grid(
    observation: Observation, found: FoundPaths, h: Tensor, path_weight: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`h`, the gains of the `found` paths and the error `variance` on the whole grid; and the variance this adds.

    `h` [trials, snapshots, subcarriers, antennas] holds the paths times their `path_weight` [trials]. The added
    variance is [trials, snapshots of the grid].
    """
    grid, paths, gain = observation.grid, found.estimate, found.estimate.gain
    assert gain is not None and paths.doppler is not None
    added = variance.new_zeros(h.shape[:2])
    if observation.weights is not None and h is not paths.h:
        known = scaled(paths.h, path_weight)
        rest, error = on_all_subcarriers(observation, (h - known).flatten(0, 1))
        h, added = known + observation.split(rest), observation.split(error) / h.shape[2:].numel()
    if observation.num_snapshots == len(grid.times):
        return h, gain, variance, added

    times = torch.tensor(grid.times - grid.times[0], device=h.device)
    turn = phasor(2 * torch.pi * paths.doppler.nan_to_num(0).double()[:, None] * times[:, None]).to(gain)[..., None]
    steady = gain.transpose(1, 2) * turn[:, observation.snapshots.tolist()].conj()
    gain = (linear_in_time(observation, steady) * turn).transpose(1, 2)
    if observation.num_snapshots == 2:  # Two cannot separate a path's Doppler shift from the diffuse component's.
        path_weight = path_weight * (h == paths.h).flatten(1).all(1)
    if len(set(zip(observation.ports, observation.times, strict=True))) == len(set(observation.ports)):
        path_weight = 0 * path_weight  # At one time the paths have no Doppler shifts, and age like the rest.
    known = h.new_zeros(())
    if gain.shape[1] and path_weight.any():
        known = _channel(observation.system, paths, scaled(gain, path_weight))
        if len(trials := where_true(found.moves)):
            tracked = known[trials]
            tracked[:, observation.snapshots.tolist()] = paths.h[trials]
            tracked[:, np.setdiff1d(np.arange(len(times)), observation.snapshots).tolist()] = found.unsent[trials]
            follows_track = tracked.isfinite().flatten(1).all(1)
            known = known.index_copy(
                0, trials, scaled(tracked, path_weight[trials]).where(follows_track[:, None, None, None], 0)
            )
        h = h - known[:, observation.snapshots.tolist()]
    rest, ageing = predicted_in_time(observation, h)
    return (
        known + rest,
        gain,
        linear_in_time(observation, variance),
        linear_in_time(observation, added[..., None])[..., 0] + ageing,
    )
