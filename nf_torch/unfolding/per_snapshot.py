"""Runs an estimator that knows no snapshots on each of them."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.physics.system import System
from nf_torch.tensors import energy, normalised, safe_divisor


def between_neighbours(system: System, h: Tensor, measured: Tensor) -> Tensor:
    """`h` [trials, snapshots, ...], interpolated linearly in time where it is not `measured` [trials, snapshots].

    Each port stands alone. Before the first pilots and after the last, the nearest ones are held.
    """
    if measured.all():
        return h
    times, ports = (torch.tensor(each, device=h.device) for each in (system.times - system.times[0], system.ports))
    lag, usable = times[None] - times[:, None], measured[:, None] & (ports[None] == ports[:, None])
    after, later = torch.where(usable & (lag >= 0), lag, torch.inf).min(2)
    before, earlier = torch.where(usable & (lag <= 0), -lag, torch.inf).min(2)
    share = torch.where(after.isinf(), 0, torch.where(before.isinf(), 1, before / safe_divisor(before + after)))
    known, trials = usable.any(2), torch.arange(len(h), device=h.device)[:, None]
    weights = (
        each.to(h.real).view(*measured.shape, *[1] * (h.ndim - 2)) for each in ((1 - share) * known, share * known)
    )
    filled = next(weights) * h[trials, earlier] + next(weights) * h[trials, later]
    return torch.where(measured.view(*measured.shape, *[1] * (h.ndim - 2)), h, filled)


def on_each_snapshot(estimate: Callable[[Pilots], Estimate], pilots: Pilots) -> Estimate:
    """`estimate` of every snapshot alone. The paths are those of each trial's strongest snapshot, without gains."""
    system, flat = pilots.front_end.system, pilots.flat()
    shape, measured = pilots.y.shape[:2], ~unmeasured(flat.y)
    each = estimate(flat.with_y(flat.y.masked_fill(~measured[:, None, None], 0)))
    h, measured = each.h.unflatten(0, shape), measured.view(shape)
    size = normalised(h.detach())[0]
    strongest = energy(size, 2).argmax(1) + shape[1] * torch.arange(shape[0], device=h.device)
    variance = None if each.error_variance is None else each.error_variance.expand_as(each.h).unflatten(0, shape)
    return replace(
        each[strongest],
        h=between_neighbours(system, h, measured),
        gain=None,
        error_variance=None if variance is None else between_neighbours(system, variance, measured),
    )
