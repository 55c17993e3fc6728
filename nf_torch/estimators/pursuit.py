"""The greedy loop that every OMP variant shares: detect a path, refit, stop at the noise level."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, TypeVar

import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count
from nf_torch.estimators.base import Estimator
from nf_torch.estimators.estimate import Estimate, join
from nf_torch.estimators.fit import Fit, Support, better_of, fit_gains
from nf_torch.estimators.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.steering import sum_of_paths
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import energy, nonzero, scaled, where_true

PathCount = int | Literal["auto"]
Score = TypeVar("Score", float, Tensor)
Group = tuple[Tensor, Fit]
"""The indices of some trials that have the same number of paths, and their fit."""
# How far above its mean, in standard normal units, noise must rise to pass for a path with free gains.
FALSE_ALARM_SCORE = 4.5


def check_path_count(num_paths: object) -> PathCount:
    """Return `num_paths` if it is a positive whole number or 'auto'."""
    if num_paths == "auto":
        return "auto"
    try:
        return check_count("num_paths", num_paths)
    except InputError:
        raise InputError(f"num_paths is {num_paths!r}; give a whole number of at least 1, or auto.") from None


def noise_peak(terms: int, score: Score) -> Score:
    """The sum of `terms` unit-variance noise powers that lies `score` deviations out (Wilson-Hilferty)."""
    return terms * (1 - 1 / (9 * terms) + score / (3 * math.sqrt(terms))) ** 3


class Pursuit(Estimator):
    """Adds one path at a time. A subclass says how to `detect` the next path in a residual.

    Args:
        num_paths: L, or "auto" to stop when a new path explains no more than noise would.
        max_paths: The most that "auto" returns.
    """

    tries_both_endfires = True

    def __init__(self, system: System, num_paths: PathCount = "auto", max_paths: int = 10) -> None:
        super().__init__(system)
        self.num_paths = check_path_count(num_paths)
        self.max_paths = check_count("max_paths", max_paths)

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        if self.num_paths != "auto" and self.num_paths > pilots.front_end.num_measurements:
            raise InputError(
                f"num_paths is {self.num_paths}, more than the {pilots.front_end.num_measurements} measurements; "
                "lower it, or use auto."
            )

    def estimate(self, pilots: Pilots) -> Estimate:
        return self.pursue(Observation.of(self.system, pilots))

    def pursue(self, observation: Observation) -> Estimate:
        """Find the paths of every trial and rebuild its channel."""
        return self.gather(observation, list(self.groups(observation)))

    def gather(self, observation: Observation, groups: list[Group]) -> Estimate:
        """One estimate from groups that hold every trial once."""
        return join([self.finish(observation[trials], fit) for trials, fit in groups], [trials for trials, _ in groups])

    def groups(self, observation: Observation) -> Iterator[Group]:
        """Algorithm 2's outer loop. Trials leave the batch as they finish, grouped by their path count."""
        trials = torch.arange(len(observation), device=observation.y.device)
        fit = fit_gains(observation, self.no_paths(observation))
        auto, most = self.num_paths == "auto", min(self.max_paths, max(1, observation.y.shape[2] // 3))
        for _ in range(most if self.num_paths == "auto" else self.num_paths):
            found = self.detect(observation, fit)
            keep = (observation.scale > 0) & (self.promising(observation, fit, found) if auto else True)
            if not keep.all():
                going = where_true(keep)
                yield (trials, fit) if len(going) == 0 else (trials[~keep], fit[where_true(~keep)])
                if len(going) == 0:
                    return
                trials, observation, fit, found = trials[going], observation[going], fit[going], found[going]
            grown = self.grow(observation, fit, found)
            if auto and not (keep := fit.cost - grown.cost > self.price(observation, grown)).all():
                going = where_true(keep)
                yield trials[~keep], fit[where_true(~keep)]
                if len(going) == 0:
                    return
                trials, observation, grown = trials[going], observation[going], grown[going]
            fit = grown
        yield trials, fit

    def no_paths(self, observation: Observation) -> Support:
        """The empty support that the loop starts from."""
        empty = observation.scale.new_zeros(len(observation), 0)
        return Support(empty, empty)

    def detect(self, observation: Observation, fit: Fit) -> Support:
        """The strongest path, as [trials, 1], in the residual of `fit`."""
        raise NotImplementedError

    def promising(self, observation: Observation, fit: Fit, found: Support) -> Tensor | bool:
        """[trials]: whether the path just `found` might be worth its price. It spares fitting the others."""
        return True

    def grow(self, observation: Observation, fit: Fit, found: Support) -> Fit:
        """The fit with the path just `found` added."""
        grown = self.refit(observation, Support.cat([fit.support, found], 1))
        near = where_true(found.cos_angle[:, 0].abs() > 1 - 2 / self.system.num_antennas)
        if not (self.tries_both_endfires and len(near)):
            return grown
        # At the carrier the two endfire directions look alike. Only beam squint tells them apart.
        mirrored = replace(found, cos_angle=-found.cos_angle)
        return better_of(grown, near, self.refit(observation[near], Support.cat([fit.support, mirrored], 1)[near]))

    def refit(self, observation: Observation, support: Support) -> Fit:
        """The gains and the residual for a new support."""
        return fit_gains(observation, support)

    def threshold(self, fit: Fit) -> float:
        """The drop in cost, in noise variances, that the newest path of `fit` must bring."""
        return noise_peak(fit.gain.shape[2], FALSE_ALARM_SCORE)

    def price(self, observation: Observation, fit: Fit) -> Tensor:
        """[trials]: the threshold as an energy."""
        return self.threshold(fit) * fit.cautious_level(observation)

    def finish(self, observation: Observation, fit: Fit) -> Estimate:
        """The estimate for a group of finished trials."""
        return to_estimate(observation, fit)


def to_estimate(observation: Observation, fit: Fit, deviations: Tensor | None = None) -> Estimate:
    """Rebuild the channel from `fit`, in the input's scale, with the paths sorted by power.

    `deviations` [trials, paths, 2 or more] are the standard errors of u and ρ.
    """
    support, gain = fit.support, scaled(fit.gain, observation.scale)
    finite = support.inverse_distance > 0
    estimate = Estimate(
        h=sum_of_paths(observation.system, support.cos_angle, support.inverse_distance, gain),
        cos_angle=support.cos_angle,
        distance=torch.where(finite, 1 / nonzero(support.inverse_distance), torch.inf),
        gain=gain,
        num_paths=torch.full_like(fit.cost, support.num_paths, dtype=torch.long),
        noise_variance=fit.noise_level(observation).double() * observation.scale.double().square(),
        explained=1 - fit.cost / (observation.mean_power * observation.y[0].numel()),
        delay=None if support.travel is None else support.travel / SPEED_OF_LIGHT,
    )
    if deviations is not None:
        distance_std = torch.where(finite, deviations[..., 1] / nonzero(support.inverse_distance) ** 2, torch.inf)
        estimate = replace(estimate, cos_angle_std=deviations[..., 0], distance_std=distance_std)
    return estimate.reordered(energy(fit.gain).argsort(dim=1, descending=True, stable=True))
