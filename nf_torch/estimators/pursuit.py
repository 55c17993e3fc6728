"""The greedy loop that every OMP variant shares: detect a path, refit, stop at the detection threshold."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.fitting.fit import Fit, better_of, fit_gains
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.statistics import noise_peak
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import Needs
from nf_torch.tensors import Batch, energy, faster_without_gradients, scaled, where_true
from nf_torch.unfolding.base import Estimator

PathCount = int | Literal["auto"]
Group = tuple[Tensor, Fit]
"""The indices of some trials that have the same number of paths, and their fit."""
# The detection threshold for a path with free gains, as a normal score of the noise.
FALSE_ALARM_SCORE = 4.5


def check_path_count(num_paths: object) -> PathCount:
    """Return `num_paths` if it is a positive whole number or 'auto'."""
    if num_paths == "auto":
        return "auto"
    try:
        return check_count("num_paths", num_paths)
    except InputError:
        raise InputError(f"num_paths is {num_paths!r}; give a whole number of at least 1, or auto.") from None


def latest(groups: Iterable[Group]) -> list[Group]:
    """Each trial in the last of the groups that holds it."""
    kept: list[Group] = []
    for trials, fit in reversed(list(groups)):
        new = where_true(~torch.isin(trials, torch.cat([trials[:0], *(taken for taken, _ in kept)])))
        if len(new):
            kept.append((trials, fit) if len(new) == len(trials) else (trials[new], fit[new]))
    return kept[::-1]


def by_count(groups: Iterable[Group]) -> list[Group]:
    """One group for each number of paths, from `groups` that share no trial and have gains of one kind."""
    alike: dict[int, list[Group]] = {}
    for trials, fit in groups:
        alike.setdefault(fit.support.num_paths, []).append((trials, fit))
    return [(torch.cat([each[0] for each in same]), Fit.cat([each[1] for each in same])) for same in alike.values()]


@dataclass(frozen=True)
class Detection(Batch):
    """Candidates for the next path.

    Attributes:
        evidence: [trials, candidates], the energy of the residual that each explains alone, if the search measured it.
    """

    support: Support
    evidence: Tensor | None = None

    def where_better(self, other: Self) -> Self:
        """Each candidate from the detection that has more evidence for it."""
        assert self.evidence is not None and other.evidence is not None
        better = other.evidence > self.evidence
        return self.map(
            lambda old, new: torch.where(better.view(*better.shape, *[1] * (old.ndim - 2)), new, old), other
        )

    def best(self, count: int) -> Self:
        """The `count` candidates with the most evidence."""
        assert self.evidence is not None
        order = self.evidence.topk(count).indices
        return replace(self, support=self.support.only(order), evidence=self.evidence.gather(1, order))


class GreedyLoop:
    """Λ ← Λ ∪ detect(z), then z = y - A(Λ) A(Λ)⁺ y, for L paths or until ‖z‖² falls by less than the threshold.

    Attributes:
        num_paths: L, or "auto".
        max_paths: The most that "auto" returns.
    """

    num_paths: PathCount
    max_paths: int

    def groups(self, observation: Observation) -> Iterator[Group]:
        """Algorithm 2's outer loop. Trials leave the batch as they finish, grouped by their path count."""
        trials = torch.arange(len(observation), device=observation.y.device)
        fit = fit_gains(observation, self.no_paths(observation))
        auto, most = self.num_paths == "auto", min(self.max_paths, max(1, observation.num_measurements // 3))
        for _ in range(most if self.num_paths == "auto" else self.num_paths):
            found = self.detect(observation, fit)
            keep = (observation.scale > 0) & (self.worth_fitting(observation, fit, found) if auto else True)
            if not keep.all():
                going = where_true(keep)
                yield (trials, fit) if len(going) == 0 else (trials[~keep], fit[where_true(~keep)])
                if len(going) == 0:
                    return
                trials, observation, fit, found = trials[going], observation[going], fit[going], found[going]
            fit, grown, keep = self.step(observation, fit, found.support)
            if auto and not keep.all():
                going = where_true(keep)
                yield trials[~keep], fit[where_true(~keep)]
                if len(going) == 0:
                    return
                trials, observation, grown = trials[going], observation[going], grown[going]
            fit = grown
        yield trials, fit

    def no_paths(self, observation: Observation) -> Support:
        """The empty support that the loop starts from, by default with free gains."""
        empty = observation.scale.new_zeros(len(observation), 0)
        return Support(empty[..., None].expand(-1, -1, observation.system.array.dimensions), empty, FreeGains())

    def detect(self, observation: Observation, fit: Fit) -> Detection:
        """The strongest path, as [trials, 1], in the residual of `fit`."""
        raise NotImplementedError

    def worth_fitting(self, observation: Observation, fit: Fit, found: Detection) -> Tensor | bool:
        """[trials]: whether the path just `found` might pass the threshold. It spares fitting the others."""
        return True

    def step(self, observation: Observation, fit: Fit, found: Support) -> tuple[Fit, Fit, Tensor]:
        """The best fit without and with the path just `found`, and [trials] whether it passes the threshold."""
        raise NotImplementedError


class PathEstimator(Estimator):
    """An estimator that finds paths.

    Args:
        num_paths: L, or "auto" to stop when a new path explains no more than noise would.
        max_paths: The most that "auto" returns.
    """

    needs = Needs(all_subcarriers=False, all_measurements=False)

    def __init__(self, system: System, num_paths: PathCount = "auto", max_paths: int = 10) -> None:
        super().__init__(system)
        self.num_paths = check_path_count(num_paths)
        self.max_paths = check_count("max_paths", max_paths, 0)

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        if self.num_paths != "auto" and self.num_paths > pilots.front_end.num_measurements:
            raise InputError(
                f"num_paths is {self.num_paths}, more than the {pilots.front_end.num_measurements} measurements; "
                "lower it, or use auto."
            )


class Pursuit(PathEstimator, GreedyLoop):
    """Simultaneous OMP (Tropp, Gilbert and Strauss, 2006): free gains, and paths that stay where `detect` put them."""

    tries_both_endfires = True

    @faster_without_gradients
    def estimate(self, pilots: Pilots) -> Estimate:
        observation = Observation.of(self.system, pilots)
        trials, fits = zip(*self.groups(observation), strict=True)
        estimates = [self.finish(observation[each], fit) for each, fit in zip(trials, fits, strict=True)]
        return join(estimates, trials).as_listed(self.system)

    def step(self, observation: Observation, fit: Fit, found: Support) -> tuple[Fit, Fit, Tensor]:
        grown = self._grown(observation, fit, found)
        threshold = noise_peak(grown.gain.shape[2], FALSE_ALARM_SCORE) * grown.detection_level(observation)
        return fit, grown, fit.cost - grown.cost > threshold

    def _grown(self, observation: Observation, fit: Fit, found: Support) -> Fit:
        known = replace(fit.support, polarisation=None)
        grown = self.refit(observation, Support.cat([known, found], 1))
        near = where_true(found.cos_angle[:, 0].abs() > 1 - 2 / self.system.num_antennas)
        if not (self.tries_both_endfires and len(near)):
            return grown
        # At the carrier the two endfire directions look alike. Only beam squint tells them apart.
        mirrored = replace(found, direction=-found.direction)
        return better_of(grown, near, self.refit(observation[near], Support.cat([known, mirrored], 1)[near]))

    def refit(self, observation: Observation, support: Support) -> Fit:
        """The gains and the residual for a new support."""
        return fit_gains(observation, support)

    def finish(self, observation: Observation, fit: Fit) -> Estimate:
        """The estimate for a group of finished trials."""
        return to_estimate(observation, fit)


def to_estimate(observation: Observation, fit: Fit, **per_path: Tensor) -> Estimate:
    """Rebuild the channel from `fit`, in the input's scale, with the paths and their `per_path` fields by power."""
    support, gain = fit.support, scaled(fit.gain, observation.scale)
    estimate = Estimate(
        h=support.channel(observation.system, gain),
        cos_angle=support.cos_angle,
        distance=support.distance,
        gain=gain,
        num_paths=torch.full_like(fit.cost, support.num_paths, dtype=torch.long),
        noise_variance=fit.given_or_residual_level(observation).double() * observation.scale.double().square(),
        explained=1 - fit.cost / (observation.mean_power * observation.num_values),
        polarisation=support.polarisation,
        **per_path,
    )
    if observation.system.antenna_positions is not None:
        array = observation.system.array
        reference = torch.tensor(array.origin, device=fit.cost.device).expand(len(observation), -1)
        estimate = replace(estimate, direction=array.in_space(support.direction), reference=reference)
    return estimate.reordered(energy(fit.gain).argsort(dim=1, descending=True, stable=True))
