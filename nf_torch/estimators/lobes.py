"""Tries other grating lobes for two paths that lie within one subarray beam.

Two subarrays see such a pair as one blurred path. A greedy search puts one of them on a wrong lobe
and patches the misfit with more paths, which fits the pilots but not the antennas in between. So
when a new path lands beside an old one, the two are restarted from many pairs of lobes at once.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from nf_torch.estimators.fit import Fit, Support
from nf_torch.estimators.observation import Observation
from nf_torch.tensors import energy, nonzero, pick, where_true

Refit = Callable[[Observation, Support, int], Fit]
"""From a support towards the nearest minimum, in at most so many steps."""

# On a quarter of the pilots, paths up to about three lobes apart overlap by this much.
NEAR = 0.5
# Each start: the lobes that the old and the new path move by, and whether the new one starts as a copy of the old.
STARTS = (
    *((old, new, False) for old, new in product((-1, 0, 1), (-2, -1, 0, 1, 2)) if old or new),
    *((old, old + gap, True) for old, gap in product((-1, 0, 1), (-2, -1, -0.4, 0.4, 1, 2)) if abs(old + gap) <= 2),
)
SCREENING_STEPS = 3
FINALISTS = 3
FINAL_STEPS = 10


def overlaps(observation: Observation, fit: Fit, pieces: int, with_delays: bool = True) -> Tensor:
    """[trials, paths, paths]: the largest correlation of two paths on one of `pieces` of the pilots; 0 with itself."""
    parts = fit.atoms[:, fit.atoms.shape[1] // 2].detach().chunk(pieces, -1)
    units = [part / nonzero(energy(part)).sqrt()[..., None] for part in parts]
    correlation = torch.stack([(unit @ unit.mH).abs() for unit in units]).amax(0)
    if with_delays and (signature := fit.support.signature(observation.band)) is not None:
        correlation = correlation * (signature @ signature.mH).detach().abs() / signature.shape[2]
    return correlation * (1 - torch.eye(fit.support.num_paths, device=correlation.device))


def repeated(count: int, times: int, device: torch.device) -> Tensor:
    """The indices 0, 0, ..., 1, 1, ...: each of `count` trials once for each of its rivals."""
    return torch.arange(count, device=device).repeat_interleave(times)


def best_of(rivals: Fit, trials: int, count: int = 1) -> Fit:
    """The `count` of least cost among each trial's consecutive `rivals`."""
    costs = rivals.cost.nan_to_num(math.inf).view(trials, -1)
    first = costs.shape[1] * torch.arange(trials, device=costs.device)[:, None]
    return rivals[(first + costs.topk(count, largest=False).indices).flatten()]


def _starts(observation: Observation, support: Support, partner: Tensor) -> Support:
    """[trials × starts, paths], in which the last path and its `partner` [trials] have moved."""
    x, like = observation.positions, support.cos_angle
    half = max(x.shape[1] // 2, 1)
    baseline = (x[:, -half:].mean(1) - x[:, :half].mean(1)).clamp_min(observation.system.spacing)
    lobe = 2 * math.pi / (observation.system.wavenumber * baseline)[:, None, None]
    old, new, copied = like.new_tensor(STARTS).T[:, None, :, None]
    index = torch.arange(support.num_paths, device=like.device)
    is_new, is_old = index == index[-1], (index == partner[:, None])[:, None]

    copies = support.map(lambda v: torch.where(is_new & (copied > 0), pick(v, partner)[:, None, None], v[:, None]))
    cos_angle = (copies.cos_angle + lobe * (old * is_old + new * is_new)).clamp(-1, 1)
    # The curvature stays, or the phase between the subarrays would not.
    stretch = ((1 - copies.cos_angle.square()) / nonzero(1 - cos_angle.square())).clamp(0.8, 1.25)
    moved = replace(copies, cos_angle=cos_angle, inverse_distance=copies.inverse_distance * stretch)
    return moved.map(lambda values: values.flatten(0, 1))


@torch.no_grad()
def better_lobes(observation: Observation, fit: Fit, refit: Refit) -> tuple[Tensor, Support]:
    """The trials in which other lobes suit the last path and its neighbour better, and their new supports."""
    overlap, partner = overlaps(observation, fit, 4)[:, -1].max(1)
    trials = where_true(overlap > NEAR)
    if len(trials) == 0:
        return trials, fit.support[trials]
    observation, fit, count = observation[trials], fit[trials], len(trials)
    each = observation[repeated(count, len(STARTS), trials.device)]
    screened = best_of(
        refit(each, _starts(observation, fit.support, partner[trials]), SCREENING_STEPS), count, FINALISTS
    )
    best = best_of(refit(observation[repeated(count, FINALISTS, trials.device)], screened.support, FINAL_STEPS), count)
    wins = where_true(best.cost < fit.cost - 0.5 * fit.noise_level(observation))
    return trials[wins], best.support[wins]
