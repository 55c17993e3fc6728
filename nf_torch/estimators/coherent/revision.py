"""Cyclic refinement of a greedy pursuit, as in RELAX (Li and Stoica, 1996).

The mean error is set by rare trials in which paths look alike on a subarray, and misled each other
while the others were still unknown. At the end, each such path is taken out. If the cost rises by less than the
detection threshold, it stays out; otherwise it is sought again with the others in place, from several starting points.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.finder import LEAST_COHERENCE, PathFinder
from nf_torch.fitting.fit import Fit, best_of, coherence, removal_cost, repeated
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.tensors import where_true

PATHS_REVISED = 3
RIVALS = 3
ROUNDS = 3
# The residual's excess energy, in detection thresholds, above which a trial is not revised.
MOST_EXCESS = 3
# With a known number of paths: the unexplained share that prompts a second search, the extra paths that it may use,
# and the most paths for which that is worth the time.
STUCK_SHARE, SPARE_PATHS, MOST_PATHS_SPARED = 0.01, 3, 5


def revised(observation: Observation, fit: Fit, finder: PathFinder) -> Fit:
    """The `fit` that `finder` found, after cyclic refinement."""
    due = fit.support.counts > 1
    if finder.num_paths == "auto":
        # A trial that reached `max_paths`, or has a diffuse component, does not fit the model, and is not revised.
        is_sparse = fit.excess(observation) < MOST_EXCESS * finder.detection_threshold(observation, fit)
        due &= is_sparse & (fit.support.counts < finder.max_paths)
    best, changed, trials = fit, torch.zeros_like(due), where_true(due)
    rounds_left = torch.full_like(trials, ROUNDS)
    with torch.no_grad():
        while len(trials):
            current = best[trials].trimmed()
            members, better = _round(observation[trials], current, finder)
            if len(members) == 0:
                break
            # A trial that has lost a path starts afresh.
            rounds_left = torch.where(
                better.support.counts < current.support.counts[members], ROUNDS, rounds_left[members] - 1
            )
            trials = trials[members]
            best, changed[trials] = best.put(trials, better), True
            going = (rounds_left > 0) & (better.support.counts > 1)
            trials, rounds_left = trials[going], rounds_left[going]
    if len(trials := where_true(changed)) == 0:
        return fit
    # The search for better paths keeps no gradients. Fitting what it found once more restores them.
    return fit.put(trials, finder.newton.refit(observation[trials], best[trials].trimmed().support)).trimmed()


def with_spare_paths(observation: Observation, fit: Fit, finder: PathFinder) -> Fit:
    """For a known number of paths: search poor fits again with extra paths, and keep those in which they drop out."""
    if finder.num_paths == "auto" or not 1 < finder.num_paths <= MOST_PATHS_SPARED:
        return fit
    if len(trials := where_true(fit.excess(observation) > STUCK_SHARE * fit.path_energy.sum(1))) == 0:
        return fit
    part, free = observation[trials], replace(finder, num_paths="auto", max_paths=finder.num_paths + SPARE_PATHS)
    other = revised(part, free(part), free)
    wins = where_true((other.support.counts == finder.num_paths) & (other.cost < fit.cost[trials]))
    return fit.put(trials[wins], other[wins].trimmed()) if len(wins) else fit


def _priority(observation: Observation, fit: Fit, threshold: Tensor | None) -> Tensor:
    """[trials, paths]: each path's largest coherence with another, or over 1 if it falls short of the `threshold`."""
    priority = coherence(observation, fit, 2).amax(2)
    if threshold is not None:
        share = removal_cost(observation, fit) / threshold[:, None]
        priority = torch.where(share < 1, 2 - share / 2, priority)
    return priority.masked_fill(~fit.support.used, -1)


def _round(observation: Observation, fit: Fit, finder: PathFinder) -> tuple[Tensor, Fit]:
    """The trials that do as well with a path fewer, or in which a path is better placed elsewhere; and their fits."""
    threshold = finder.detection_threshold(observation, fit) if finder.num_paths == "auto" else None
    priority, paths = _priority(observation, fit, threshold).topk(min(PATHS_REVISED, fit.support.slots))
    if len(trials := where_true(priority[:, 0] > LEAST_COHERENCE)) == 0:
        return trials, fit
    # A trial with few paths repeats its first choice in place of an unused slot.
    observation, fit, paths = observation[trials], fit[trials], paths.where(priority >= 0, paths[:, :1])[trials]
    index = repeated(len(trials), paths.shape[1], paths.device)
    slots = torch.arange(fit.support.slots - 1, device=paths.device)
    each = observation[index]
    reduced = finder.newton.refit(each, fit.support[index].only(slots + (slots >= paths.flatten()[:, None])))

    smaller, is_spare = best_of(reduced, len(trials)), torch.zeros_like(trials, dtype=torch.bool)
    if threshold is not None:
        is_spare = smaller.cost - fit.cost < threshold[trials]
        if is_spare.all():
            return trials, smaller

    rivals = finder.search.find(each, reduced.residual, RIVALS).support.map(
        lambda values: values.flatten(0, 1)[:, None]
    )
    index = repeated(len(each), RIVALS, paths.device)
    best = best_of(finder.newton.refit(each[index], Support.cat([reduced.support[index], rivals], 1)), len(trials))
    better = where_true(is_spare | (best.cost < fit.cost - 0.5 * fit.given_or_residual_level(observation)))
    return trials[better], best.put(where_true(is_spare), smaller[is_spare])[better]
