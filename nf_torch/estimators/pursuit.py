"""The greedy loop that every OMP variant shares: detect a path, refit, stop at the detection threshold."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit, better_of, fit_gains
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.interpolation import on_all_subcarriers, with_cells_filled
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.statistics import noise_peak
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import Batch, energy, faster_without_gradients, where_true
from nf_torch.unfolding.base import Estimator

PathCount = int | Literal["auto"]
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

    def pursue(self, observation: Observation) -> Fit:
        """Algorithm 2's outer loop. A trial leaves it once it has finished, and keeps unused slots in the result."""
        trials = torch.arange(len(observation), device=observation.y.device)
        fit = fit_gains(observation, self.no_paths(observation))
        finished: list[tuple[Tensor, Fit]] = []

        def continuing(keep: Tensor) -> Tensor:
            if not keep.all():
                finished.append((trials[~keep], fit[where_true(~keep)]))
            return where_true(keep)

        auto, most = self.num_paths == "auto", min(self.max_paths, max(1, observation.num_measurements // 3))
        for _ in range(most if self.num_paths == "auto" else self.num_paths):
            found = self.detect(observation, fit)
            has_pilots = (fit.cost > 0) | (fit.support.slots > 0)
            going = continuing(has_pilots & self.worth_fitting(observation, fit, found) if auto else has_pilots)
            if len(going) < len(trials):
                trials, observation, fit, found = trials[going], observation[going], fit[going], found[going]
            if len(trials) == 0:
                break
            fit, grown, keep = self.step(observation, fit, found.support)
            going, fit = continuing(keep) if auto else going, grown
            if len(going) < len(trials):
                trials, observation, fit = trials[going], observation[going], fit[going]
            if len(trials) == 0:
                break
        indices, fits = zip(*finished, *[(trials, fit)] * bool(len(trials)), strict=True)
        return Fit.merge(fits, indices)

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
    def estimate_snapshot(self, observation: Observation) -> Estimate:
        observation = with_cells_filled(observation)[0]  # Zeros on only some antennas would give the search side lobes.
        return estimate_of(observation, self.finish(observation, self.pursue(observation)))

    def step(self, observation: Observation, fit: Fit, found: Support) -> tuple[Fit, Fit, Tensor]:
        grown = self._grown(observation, fit, found)
        threshold = noise_peak(observation.live_subcarriers, FALSE_ALARM_SCORE) * grown.detection_level(observation)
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

    def finish(self, observation: Observation, fit: Fit) -> Fit:
        """The gains to report, once all paths are found."""
        return fit


def with_all_gains(observation: Observation, fit: Fit) -> tuple[Fit, Tensor]:
    """`fit` with free gains interpolated where no subcarrier was measured, and the energy [batch] of the error in h."""
    if observation.weights is None or not isinstance(fit.support.gains, FreeGains) or fit.support.slots == 0:
        return fit, torch.zeros_like(fit.cost)
    gain, error = on_all_subcarriers(observation.flat, fit.gain.mT)
    return replace(fit, gain=gain.mT), observation.system.num_antennas * error


def estimate_of(observation: Observation, fit: Fit) -> Estimate:
    """The estimate of a finished `fit`, with the strongest path first."""
    fit = with_all_gains(observation, fit)[0]
    return to_estimate(observation, fit.trimmed(energy(fit.gain)))


def to_estimate(observation: Observation, fit: Fit, **per_path: Tensor) -> Estimate:
    """Rebuild the channel from `fit`. Its paths' fields, and the further ones `per_path`, are NaN in unused slots."""
    support, array, reference = fit.support, observation.system.array, None
    per_path |= {"cos_angle": support.cos_angle, "distance": support.distance}
    if support.polarisation is not None:
        per_path["polarisation"] = support.polarisation
    if observation.system.antenna_positions is not None:
        per_path["direction"] = array.in_space(support.direction)
        reference = torch.tensor(array.origin, device=fit.cost.device).expand(len(observation), -1)
    if (used := support.active) is not None:
        per_path = {
            name: each.where(used[(..., *[None] * (each.ndim - 2))], torch.nan) for name, each in per_path.items()
        }
    return Estimate(
        h=support.channel(observation.system, fit.gain),
        gain=fit.gain,
        num_paths=support.counts,
        noise_variance=fit.given_or_residual_level(observation).double(),
        explained=1 - fit.cost / (observation.mean_power * observation.num_values),
        reference=reference,
        **per_path,
    )
