"""Tries other grating lobes for two paths that lie within one subarray beam.

Two subarrays see such a pair as one blurred path. A greedy search puts one of them on a wrong lobe
and covers the misfit with more paths, which fits the pilots but not the antennas in between. So
when a new path lands beside an old one, the two are restarted from many pairs of lobes at once.
"""

import math
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.base import Refit
from nf_torch.estimators.coherent.search.combining import Combining
from nf_torch.fitting.fit import Fit, best_of, coherence, repeated
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import seen_from, triangulate
from nf_torch.tensors import pick, safe_divisor, where_true

# The `coherence` on a quarter of the pilots that prompts a restart. Paths up to about three lobes apart reach it.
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


def _exchanged(pair: Support, first: Tensor, second: Tensor, most: float) -> Support:
    """Each of two paths with the other's angle at position `second`, and its own at `first`."""
    near, far = (seen_from(x, pair.cos_angle, pair.inverse_distance)[0] for x in (first, second))
    triangulated = triangulate((second - first).clamp_min(1e-6), near, far.flip(1)).clamp(0, most)
    cos_angle, inverse_distance = seen_from(-first, near, triangulated)
    return replace(pair, direction=cos_angle[..., None], inverse_distance=inverse_distance)


def _starts(observation: Observation, support: Support) -> Support:
    """[trials × starts, paths], in which the first two paths have moved: the old one and the new one."""
    system, x = observation.system, observation.positions[..., 0]
    pair = support.map(lambda values: values[:, :2])
    half = max(x.shape[1] // 2, 1)
    first, second = x[:, :half].mean(1, keepdim=True), x[:, -half:].mean(1, keepdim=True)
    lobe = 2 * math.pi / (system.wavenumber * (second - first).clamp_min(system.spacing))[..., None]
    kind, moves = x.new_tensor(STARTS).split([1, 2], 1)

    def start(kept: Tensor, exchanged: Tensor) -> Tensor:
        kinds = kind.view(-1, *[1] * (kept.ndim - 1))
        copied = torch.where(kinds == COPIED, kept[:, None, :1], kept[:, None])
        return torch.where(kinds == EXCHANGED, exchanged[:, None], copied)

    copies = pair.map(start, _exchanged(pair, first, second, system.inverse_range[1]))
    cos_angle = (copies.cos_angle + lobe * moves).clamp(-1, 1)
    # The curvature stays, or the phase between the subarrays would not.
    stretch = ((1 - copies.cos_angle.square()) / safe_divisor(1 - cos_angle.square())).clamp(0.8, 1.25)
    moved = replace(copies, direction=cos_angle[..., None], inverse_distance=copies.inverse_distance * stretch)
    others = support[repeated(len(cos_angle), len(STARTS), x.device)]
    return moved.map(lambda two, rest: torch.cat([two.flatten(0, 1), rest[:, 2:]], 1), others)


def _finalists(observation: Observation, fit: Fit, paths: Tensor, refit: Refit, combining: Combining) -> Support:
    """The best starts [trials × finalists, paths], after a few steps in which only `paths` [trials, count] move."""
    count, device = len(paths), paths.device
    trials = torch.arange(count, device=device)[:, None]
    y = fit.residual + observation.band.synthesize(fit.gain[trials, paths], fit.atoms[trials, :, paths].movedim(2, 1))
    small, support, restored = combining.condensed(
        observation.with_signal(observation.masked(y)), fit.support.only(paths)
    )
    screened = refit(small[repeated(count, len(STARTS), device)], _starts(small, support), SCREENING_STEPS)
    best, each = best_of(screened, count, FINALISTS).support, repeated(count, FINALISTS, device)
    slots = (torch.arange(len(each), device=device)[:, None], paths[each])
    return fit.support[each].map(lambda old, new: old.index_put(slots, new), restored(best, each))


@torch.no_grad()
def better_lobes(observation: Observation, fit: Fit, refit: Refit, combining: Combining) -> tuple[Tensor, Support]:
    """The trials in which other lobes suit the last path and its neighbour better, and their new supports."""
    # With no delay to part them, paths twice as far apart still get their subarrays' peaks exchanged.
    overlap = coherence(observation, fit, 4 if observation.system.num_subcarriers > 1 else 8)
    closest, partner = overlap[:, -1].max(1)
    trials = where_true(closest > NEAR)
    if len(trials):  # Without a gap there are no grating lobes.
        trials = trials[observation.has_wide_gap().expand(len(observation))[trials]]
    if len(trials) == 0:
        return trials[:0], fit.support[:0]
    observation, fit, overlap, partner = observation[trials], fit[trials], overlap[trials], partner[trials]

    # The partner comes first, then the last path, then the others that overlap with either.
    closeness = torch.maximum(overlap[:, -1], pick(overlap, partner)).scatter(1, partner[:, None], 3.0)
    closeness[:, -1] = 2
    order, sizes = closeness.argsort(1, descending=True), (closeness > INVOLVED).sum(1)
    groups = [where_true(sizes == size) for size in sizes.unique()]
    finalists = Support.cat(
        [_finalists(observation[each], fit[each], order[each, : sizes[each[0]]], refit, combining) for each in groups]
    )
    members = torch.cat(groups)
    best = best_of(refit(observation[members.repeat_interleave(FINALISTS)], finalists, None), len(trials))
    wins = where_true(best.cost < (fit.cost - 0.5 * fit.given_or_residual_level(observation))[members])
    return trials[members[wins]], best.support[wins]
