"""Second thoughts for a greedy pursuit.

The mean error is set by rare trials in which paths look alike on a subarray, and misled each other
while the rest were still unknown. At the end, each such path is taken out. If it is not missed, it stays
out; otherwise it is sought again with the others in place, from several starting points.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent_search import find_paths
from nf_torch.estimators.fit import Fit, Support, gram_matrices, solve_gram
from nf_torch.estimators.lobes import Refit, best_of, overlaps, repeated
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.pursuit import Group
from nf_torch.tensors import power, where_true

# Paths that overlap less than this on each half of the pilots cannot mislead each other.
LEAST_OVERLAP = 0.3
PATHS_REVISED = 3
RIVALS = 3
ROUNDS = 3
STEPS = 8


def latest(groups: Iterable[Group]) -> list[Group]:
    """Each trial in the last of the groups that holds it."""
    kept: list[Group] = []
    for trials, fit in reversed(list(groups)):
        new = where_true(~torch.isin(trials, torch.cat([trials[:0], *(taken for taken, _ in kept)])))
        if len(new):
            kept.append((trials, fit) if len(new) == len(trials) else (trials[new], fit[new]))
    return kept[::-1]


def _suspicion(observation: Observation, fit: Fit, price: Tensor | None) -> Tensor:
    """[trials, paths]: each path's largest overlap with another, or 2 if it is not worth its `price`."""
    band = observation.band
    signature, overlap = fit.support.signature(band), overlaps(observation, fit, 2)
    if price is None:
        return overlap.amax(2)
    gram = gram_matrices(band, fit.atoms[..., None, :], signature)[:, :, :, 0, :, 0]
    inverse = (
        solve_gram(gram, torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)[None, None])
        .diagonal(dim1=-2, dim2=-1)
        .real
    )
    worth = (power(fit.support.amplitudes(band, fit.gain)) / inverse).sum(1)
    return torch.where(worth < price[:, None], 2 - worth / price[:, None] / 2, overlap.amax(2))


def _without(support: Support, paths: Tensor) -> Support:
    """For each of `paths` [trials, count], the support without it: [trials × count, paths - 1]."""
    index = torch.arange(support.num_paths - 1, device=paths.device)
    kept = index + (index >= paths[..., None])
    trials = torch.arange(len(paths), device=paths.device)[:, None, None]
    return support.map(lambda values: values[trials, kept].flatten(0, 1))


@dataclass(frozen=True)
class Reviser:
    """Revises the fits of a pursuit.

    Attributes:
        refit: The pursuit's way from a support to the nearest minimum.
        price: The drop in cost [trials] that a path must bring. None if the number of paths is given.
    """

    observation: Observation
    refit: Refit
    price: Callable[[Observation, Fit], Tensor] | None

    @torch.no_grad()
    def revised(self, groups: list[Group]) -> Iterator[Group]:
        """The trials that changed. A later group replaces an earlier one."""
        waiting = [(trials, fit, ROUNDS) for trials, fit in groups]
        while waiting:
            most = max(fit.support.num_paths for _, fit, _ in waiting)
            due = [entry for entry in waiting if entry[1].support.num_paths == most]
            waiting = [entry for entry in waiting if entry[1].support.num_paths < most]
            rounds = max(rounds for _, _, rounds in due)
            if most > 1:
                for trials, fit in self._round(
                    torch.cat([entry[0] for entry in due]), Fit.cat([entry[1] for entry in due])
                ):
                    yield trials, fit
                    if (left := ROUNDS if fit.support.num_paths < most else rounds - 1) > 0:
                        waiting.append((trials, fit, left))

    def _round(self, trials: Tensor, fit: Fit) -> Iterator[Group]:
        observation = self.observation[trials]
        price = None if self.price is None else self.price(observation, fit)
        suspicion, paths = _suspicion(observation, fit, price).topk(min(PATHS_REVISED, fit.support.num_paths))
        suspects = where_true(suspicion[:, 0] > LEAST_OVERLAP)
        if len(suspects) == 0:
            return
        paths = paths[suspects]
        trials, observation, fit = trials[suspects], observation[suspects], fit[suspects]
        each = observation[repeated(len(trials), paths.shape[1], paths.device)]
        reduced = self.refit(each, _without(fit.support, paths), STEPS)

        spare = torch.zeros_like(trials, dtype=torch.bool)
        if price is not None:
            smaller = best_of(reduced, len(trials))
            spare = smaller.cost - fit.cost < price[suspects]
            if spare.any():
                yield trials[spare], smaller[spare]
            if spare.all():
                return

        rivals = find_paths(each, reduced.residual, fit.support.travel is not None, RIVALS)
        rivals = replace(rivals, evidence=None).map(lambda values: values.reshape(-1, 1))
        index = repeated(len(each), RIVALS, paths.device)
        best = best_of(self.refit(each[index], Support.cat([reduced.support[index], rivals], 1), STEPS), len(trials))
        better = ~spare & (best.cost < fit.cost - 0.5 * fit.noise_level(observation))
        if better.any():
            yield trials[better], best[better]
