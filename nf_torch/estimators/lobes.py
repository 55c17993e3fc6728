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

from nf_torch.estimators.condensed import condensed
from nf_torch.estimators.fit import Fit, Support
from nf_torch.estimators.observation import Observation
from nf_torch.physics.geometry import seen_from, triangulate
from nf_torch.tensors import energy, nonzero, pick, where_true

Refit = Callable[[Observation, Support, int], Fit]
"""From a support towards the nearest minimum, in at most so many steps."""

# On a quarter of the pilots, paths up to about three lobes apart overlap by this much.
NEAR = 0.5
# Paths that overlap less than this with the two stay where they are while the starts are screened.
INVOLVED = 0.4
# The two paths start as they are, as two copies of the old one, or with their second angles exchanged.
KEPT, COPIED, EXCHANGED = range(3)
# Each start: its kind, and the lobes that the old and the new path then move by.
STARTS = (
    *((KEPT, old, new) for old, new in product((-1, 0, 1), (-2, -1, 0, 1, 2)) if old or new),
    *((COPIED, old, old + gap) for old, gap in product((-1, 0, 1), (-2, -1, -0.4, 0.4, 1, 2)) if abs(old + gap) <= 2),
    *((EXCHANGED, old, new) for old, new in product((-0.75, -0.25, 0.25, 0.75), repeat=2)),
)
SCREENING_STEPS = 3
FINALISTS = 6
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


def _exchanged(pair: Support, first: Tensor, second: Tensor, most: float) -> Support:
    """Each of two paths with the other's angle at position `second`, and its own at `first`."""
    near, far = (seen_from(x, pair.cos_angle, pair.inverse_distance)[0] for x in (first, second))
    triangulated = triangulate((second - first).clamp_min(1e-6), near, far.flip(1)).clamp(0, most)
    cos_angle, inverse_distance = seen_from(-first, near, triangulated)
    return replace(pair, cos_angle=cos_angle, inverse_distance=inverse_distance)


def _starts(observation: Observation, support: Support) -> Support:
    """[trials × starts, paths], in which the first two paths have moved: the old one and the new one."""
    system, x, pair = observation.system, observation.positions, support.map(lambda values: values[:, :2])
    half = max(x.shape[1] // 2, 1)
    first, second = x[:, :half].mean(1, keepdim=True), x[:, -half:].mean(1, keepdim=True)
    lobe = 2 * math.pi / (system.wavenumber * (second - first).clamp_min(system.spacing))[..., None]
    kind, moves = x.new_tensor(STARTS).split([1, 2], 1)

    def start(kept: Tensor, exchanged: Tensor) -> Tensor:
        copied = torch.where(kind == COPIED, kept[:, None, :1], kept[:, None])
        return torch.where(kind == EXCHANGED, exchanged[:, None], copied)

    copies = pair.map(start, _exchanged(pair, first, second, system.inverse_range[1]))
    cos_angle = (copies.cos_angle + lobe * moves).clamp(-1, 1)
    # The curvature stays, or the phase between the subarrays would not.
    stretch = ((1 - copies.cos_angle.square()) / nonzero(1 - cos_angle.square())).clamp(0.8, 1.25)
    moved = replace(copies, cos_angle=cos_angle, inverse_distance=copies.inverse_distance * stretch)
    others = support[repeated(len(cos_angle), len(STARTS), x.device)]
    return moved.map(lambda two, rest: torch.cat([two.flatten(0, 1), rest[:, 2:]], 1), others)


def _finalists(observation: Observation, fit: Fit, paths: Tensor, refit: Refit) -> Support:
    """The best starts [trials × finalists, paths], after a few steps in which only `paths` [trials, count] move."""
    small, support, shift = condensed(observation, fit, paths)
    count, device = len(paths), paths.device
    screened = refit(small[repeated(count, len(STARTS), device)], _starts(small, support), SCREENING_STEPS)
    best, each = best_of(screened, count, FINALISTS).support, repeated(count, FINALISTS, device)
    if best.travel is not None:
        best = replace(best, travel=best.travel + shift[each])
    return fit.support[each].map(lambda old, new: old.scatter(1, paths[each], new), best)


@torch.no_grad()
def better_lobes(observation: Observation, fit: Fit, refit: Refit) -> tuple[Tensor, Support]:
    """The trials in which other lobes suit the last path and its neighbour better, and their new supports."""
    # With no delay to part them, paths twice as far apart still get their subarrays' peaks exchanged.
    overlap = overlaps(observation, fit, 4 if observation.system.num_subcarriers > 1 else 8)
    closest, partner = overlap[:, -1].max(1)
    trials = where_true(closest > NEAR)
    front_end = observation.front_end
    # Combiners that change with the trial are random and have no lobes; copying them for each start is dear.
    if len(trials) == 0 or (front_end.matrix is not None and not front_end.is_shared):
        return trials[:0], fit.support[:0]
    observation, fit, overlap, partner = observation[trials], fit[trials], overlap[trials], partner[trials]

    # The partner comes first, then the last path, then the others that overlap with either.
    closeness = torch.maximum(overlap[:, -1], pick(overlap, partner)).scatter(1, partner[:, None], 3.0)
    closeness[:, -1] = 2
    order, sizes = closeness.argsort(1, descending=True), (closeness > INVOLVED).sum(1)
    groups = [where_true(sizes == size) for size in sizes.unique()]
    finalists = Support.cat(
        [_finalists(observation[each], fit[each], order[each, : sizes[each[0]]], refit) for each in groups]
    )
    members = torch.cat(groups)
    best = best_of(refit(observation[members.repeat_interleave(FINALISTS)], finalists, FINAL_STEPS), len(trials))
    wins = where_true(best.cost < (fit.cost - 0.5 * fit.noise_level(observation))[members])
    return trials[members[wins]], best.support[wins]
