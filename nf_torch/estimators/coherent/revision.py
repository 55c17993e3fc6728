"""Cyclic refinement of a greedy pursuit, as in RELAX (Li and Stoica, 1996).

The mean error is set by rare trials in which paths look alike on a subarray, and misled each other
while the rest were still unknown. At the end, each such path is taken out. If it is not missed, it stays
out; otherwise it is sought again with the others in place, from several starting points.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from nf_torch.estimators.coherent.finder import LEAST_COHERENCE, PathFinder
from nf_torch.estimators.coherent.profiles import penalised_cost
from nf_torch.estimators.pursuit import Group, latest
from nf_torch.fitting.fit import Fit, best_of, coherence, repeated
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.tensors import power, solve_gram, where_true

PATHS_REVISED = 3
RIVALS = 3
ROUNDS = 3
# The residual's excess energy, in detection thresholds, above which a trial is not revised.
MOST_EXCESS = 3
# With a known number of paths, the unexplained share that prompts a second search, and the extra paths it may use.
STUCK_SHARE = 0.01
SPARE_PATHS = 2
# A profile that falls below this amplitude is a shadow. Interfering paths seldom mimic one on this many subcarriers.
SHADOW, MANY_SUBCARRIERS = 0.1, 16
MOST_PATHS_SPARED = 5


def revised(observation: Observation, groups: list[Group], finder: PathFinder) -> list[Group]:
    """The `groups` that `finder` found, after cyclic refinement."""
    due = [(trials, fit) for trials, fit in groups if finder.num_paths != "auto"]
    for trials, fit in groups if finder.num_paths == "auto" else ():
        # A trial that reached `max_paths`, or has a diffuse rest, does not fit the model. No revision will change that.
        part = observation[trials]
        sparse = fit.excess(part) < MOST_EXCESS * finder.detection_threshold(part, fit)
        if fit.support.num_paths < finder.max_paths and sparse.any():
            due.append((trials, fit) if sparse.all() else (trials[sparse], fit[where_true(sparse)]))
    # The search for better paths keeps no gradients. Fitting what it found once more restores them.
    changed = [
        (trials, finder.newton.refit(observation[trials], fit.support))
        for trials, fit in latest(_rounds(observation, due, finder))
    ]
    return latest(groups + changed)


def with_spare_paths(observation: Observation, groups: list[Group], finder: PathFinder) -> list[Group]:
    """For a known number of paths: search poor fits again with extra paths, and keep those in which they drop out."""
    better: list[Group] = []
    for trials, fit in groups:
        stuck = where_true(fit.excess(observation[trials]) > STUCK_SHARE * fit.path_energy.sum(1))
        if finder.num_paths == "auto" or len(stuck) == 0 or not 1 < fit.support.num_paths <= MOST_PATHS_SPARED:
            continue
        part, most = observation[trials[stuck]], fit.support.num_paths + SPARE_PATHS + 1
        auto_finder = PathFinder(finder.search, finder.newton, "auto", most, finder.restarts)
        for members, other in revised(part, auto_finder(part), auto_finder):
            if other.support.num_paths == fit.support.num_paths:
                wins = other.cost < fit.cost[stuck[members]]
                better.append((trials[stuck[members]][wins], other[wins]))
    return latest(groups + better)


def with_flat_paths(observation: Observation, groups: list[Group], finder: PathFinder) -> list[Group]:
    """Close paths interfere, and on two subarrays that looks like one path's profile. The two differ in the gap.

    So where edges left next to nothing and there is a gap, flat paths are sought too, and each counts as one edge.
    """
    best, due = torch.full_like(observation.scale, torch.inf), []
    for trials, fit in groups:
        if (
            isinstance(numbers := fit.support.gains.profile_numbers(), Tensor)
            and fit.support.num_paths <= MOST_PATHS_SPARED
        ):
            part = observation[trials]
            sparse = fit.excess(part) < STUCK_SHARE * fit.support.num_paths * fit.path_energy.sum(1)
            gap = part.has_wide_gap() | finder.search.has_lobes
            suspect = (numbers > 0) & sparse & gap
            if finder.num_paths == "auto" and part.num_subcarriers >= MANY_SUBCARRIERS:
                profiles = fit.support.gains.visibility(fit.path_energy, part.system.num_antennas)
                suspect &= part.operator.at_used(profiles).amin((1, 2)) > SHADOW
            due.append((trials[suspect], fit.support.num_paths))
            best[trials] = penalised_cost(part, fit).detach()
    better: list[Group] = []
    for trials, count in (entry for entry in due if len(entry[0])):
        part, most = observation[trials], min(count + SPARE_PATHS, finder.max_paths)
        flat = PathFinder(finder.search, finder.newton, finder.num_paths, most, finder.restarts, profiles=False)
        # Revising them is slow, and helps only where their number is known.
        for members, fit in flat(part) if finder.num_paths == "auto" else revised(part, flat(part), flat):
            wins = penalised_cost(part[members], fit, fit.support.num_paths - count) < best[trials[members]]
            better.append((trials[members][wins], fit[wins]))
    return latest(groups + better)


def _priority(observation: Observation, fit: Fit, threshold: Tensor | None) -> Tensor:
    """[trials, paths]: each path's largest coherence with another, or over 1 if it falls short of the `threshold`."""
    band, gains, closest = observation.band, fit.support.gains, coherence(observation, fit, 2).amax(2)
    if threshold is None:
        return closest
    gram = gains.gram(band, fit.atoms[..., None, :])[:, :, :, 0, :, 0]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = solve_gram(gram, identity[None, None]).diagonal(dim1=-2, dim2=-1).real
    # Without path l, the cost would rise by |aₗ|² / (AᴴA)⁻¹ₗₗ.
    share = (power(gains.amplitudes(band, fit.gain)) / inverse).sum(1) / threshold[:, None]
    return torch.where(share < 1, 2 - share / 2, closest)


def _without(support: Support, paths: Tensor) -> Support:
    """For each of `paths` [trials, count], the support without it: [trials × count, paths - 1]."""
    index = torch.arange(support.num_paths - 1, device=paths.device)
    kept = index + (index >= paths[..., None])
    trials = torch.arange(len(paths), device=paths.device)[:, None, None]
    return support.map(lambda values: values[trials, kept].flatten(0, 1))


@torch.no_grad()
def _rounds(observation: Observation, groups: list[Group], finder: PathFinder) -> Iterator[Group]:
    """The trials that changed. A later group replaces an earlier one."""
    waiting = [(trials, fit, ROUNDS) for trials, fit in groups]
    while waiting and (most := max(fit.support.num_paths for _, fit, _ in waiting)) > 1:
        indices, fits, rounds = zip(*(entry for entry in waiting if entry[1].support.num_paths == most), strict=True)
        waiting = [entry for entry in waiting if entry[1].support.num_paths < most]
        due = torch.cat(indices)
        for members, fit in _round(observation[due], Fit.cat(fits), finder):
            yield due[members], fit
            if (left := ROUNDS if fit.support.num_paths < most else max(rounds) - 1) > 0:
                waiting.append((due[members], fit, left))


def _round(observation: Observation, fit: Fit, finder: PathFinder) -> Iterator[Group]:
    """The trials that do as well with a path fewer, then those in which a path is better placed elsewhere."""
    threshold = finder.detection_threshold(observation, fit) if finder.num_paths == "auto" else None
    priority, paths = _priority(observation, fit, threshold).topk(min(PATHS_REVISED, fit.support.num_paths))
    trials = where_true(priority[:, 0] > LEAST_COHERENCE)
    if len(trials) == 0:
        return
    observation, fit, paths = observation[trials], fit[trials], paths[trials]
    each = observation[repeated(len(trials), paths.shape[1], paths.device)]
    reduced = finder.newton.refit(each, _without(fit.support, paths))

    spare = torch.zeros_like(trials, dtype=torch.bool)
    if threshold is not None:
        smaller = best_of(reduced, len(trials))
        spare = smaller.cost - fit.cost < threshold[trials]
        if spare.any():
            yield trials[spare], smaller[spare]
        if spare.all():
            return

    rivals = finder.search.find(each, reduced.residual, RIVALS).support
    index = repeated(len(each), RIVALS, paths.device)
    starts = Support.cat([reduced.support[index], rivals.map(lambda values: values.flatten(0, 1)[:, None])], 1)
    best = best_of(finder.newton.refit(each[index], starts), len(trials))
    better = ~spare & (best.cost < fit.cost - 0.5 * fit.given_or_residual_level(observation))
    if better.any():
        yield trials[better], best[better]
