"""The greedy loop that every OMP variant shares: detect a path, refit, stop at the noise level."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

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


def noise_peak(terms: int, score: float) -> float:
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
        groups = [(trials, self.finish(part, fit)) for trials, part, fit in self.groups(observation)]
        return join([estimate for _, estimate in groups], [trials for trials, _ in groups])

    def groups(self, observation: Observation) -> Iterator[tuple[Tensor, Observation, Fit]]:
        """Algorithm 2's outer loop. Trials leave the batch as they finish, grouped by their path count."""
        trials = torch.arange(len(observation), device=observation.y.device)
        fit = fit_gains(observation, self.no_paths(observation))
        most = min(self.max_paths, max(1, observation.y.shape[2] // 3))
        for _ in range(most if self.num_paths == "auto" else self.num_paths):
            grown = self.grow(observation, fit)
            keep = observation.scale > 0
            if self.num_paths == "auto":
                keep = keep & (fit.cost - grown.cost > self.threshold(grown) * grown.noise_level(observation))
            if not keep.all():
                done, going = where_true(~keep), where_true(keep)
                yield trials[done], observation[done], fit[done]
                if len(going) == 0:
                    return
                trials, observation, grown = trials[going], observation[going], grown[going]
            fit = grown
        yield trials, observation, fit

    def no_paths(self, observation: Observation) -> Support:
        """The empty support that the loop starts from."""
        empty = observation.scale.new_zeros(len(observation), 0)
        return Support(empty, empty)

    def detect(self, observation: Observation, fit: Fit) -> Support:
        """The strongest path, as [trials, 1], in the residual of `fit`."""
        raise NotImplementedError

    def grow(self, observation: Observation, fit: Fit) -> Fit:
        """The fit with one more path."""
        found = self.detect(observation, fit)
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

    def finish(self, observation: Observation, fit: Fit) -> Estimate:
        """The estimate for a group of finished trials."""
        return to_estimate(observation, fit)


def to_estimate(observation: Observation, fit: Fit) -> Estimate:
    """Rebuild the channel from `fit`, in the input's scale, with the paths sorted by power."""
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
    return estimate.reordered(energy(fit.gain).argsort(dim=1, descending=True, stable=True))
