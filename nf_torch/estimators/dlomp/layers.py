"""One dictionary update of DL-OMP as a layer: steps 4 to 8 of Algorithm 2."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from nf_torch.estimators.dlomp.pairing import Signature
from nf_torch.estimators.dlomp.subarrays import Subarrays
from nf_torch.fitting.peaks import read_peak
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import seen_from, triangulate
from nf_torch.tensors import energy, pick, safe_divisor
from nf_torch.unfolding.learned import scalar


@dataclass(frozen=True)
class Track:
    """The layers' current estimate of one path. Each tensor is [trials].

    Attributes:
        cos_angles: cos θ₁ and cos θ₂.
        inverse_distances: 1 / r₁ and 1 / r₂.
        peak_power: The power at the two peaks, scaled so that noise alone would give about its variance.
    """

    cos_angles: tuple[Tensor, Tensor]
    inverse_distances: tuple[Tensor, Tensor]
    peak_power: Tensor
    signature: Signature | None


@dataclass(frozen=True)
class TrackedSupport(Support):
    """A support that also holds `peak_power` [trials, paths, layers], as each layer's `Track` had it."""

    peak_power: Tensor


@dataclass(frozen=True)
class SearchRules:
    """How the layers search; see `DLOMP`. `pairing` makes a path's signature; the classical mode has none."""

    interpolate_peaks: bool
    shared_update: bool
    track_peak: bool
    pairing: Callable[[Subarrays, Tensor, Tensor], Signature] | None


@dataclass(frozen=True)
class Step:
    """What a layer works on: the residual pilots of the two `arrays`, the last layer's `track`, and the `rules`."""

    arrays: Subarrays
    track: Track | None
    rules: SearchRules


@dataclass(frozen=True)
class Peak:
    """One subarray's angle.

    Attributes:
        cos_angle, power: [trials], the peak's place and height.
        weakness: [trials], the residual's mean power over the peak's.
        spectrum, cos_angles: [trials, columns], the power at each angle that was searched, and those angles.
    """

    cos_angle: Tensor
    power: Tensor
    weakness: Tensor
    spectrum: Tensor
    cos_angles: Tensor
    signature: Signature | None


class DictionaryUpdate(nn.Module):
    """Finds both angles with the current dictionaries, triangulates, and moves the distance.

    θⱼ = argmax ‖Wⱼᴴ zⱼ‖², then ρ ← ρ + step (sin(θ₂ - θ₁) / (δ sin θ₂) - ρ), with ρ = 1 / r₁.

    For a layer of your own, override `first_angle`, `second_angle` or `inverse_distance`, and give the class to
    `DLOMP` as `layer`. The first two return a dataclass with `cos_angle`, `power` and `weakness` [trials], and
    `spectrum` over `cos_angles` [trials, columns]; change it with `dataclasses.replace`.

    Attributes:
        step: The share of the way to the triangulated 1/r that is taken. Classically 1.
        peak_threshold: The step fades out as the second peak sinks to this multiple of the
            residual's mean power. Classically 0.
        peak_softness: Moves the second angle from its peak towards the spectrum's centroid, the
            more the weaker the peak. Classically 0.
        shrink_threshold: This layer's peak power, in noise variances, below which the path is
            dropped. Above it, the path is shrunk. The layers' verdicts are averaged. Classically 0.
    """

    def __init__(self) -> None:
        super().__init__()
        self.step = scalar(1)
        self.peak_threshold = scalar(0)
        self.peak_softness = scalar(0)
        self.shrink_threshold = scalar(0)

    def forward(self, arrays: Subarrays, track: Track | None, rules: SearchRules) -> Track:
        """The next track. Without one, the search starts from the initial dictionary."""
        step = Step(arrays, track, rules)
        first = self.first_angle(step)
        second = self.second_angle(step, first)
        inverse_distance = self.inverse_distance(step, first, second).clamp(*arrays.inverse_range)

        # Step 8: these distances are the update. `correlate` applies it to the columns that it needs.
        _, second_inverse_distance = seen_from(arrays.baseline, first.cos_angle, inverse_distance)
        peak_power = (first.power + second.power) / (2 * arrays.first.shape[2] * _noise_terms(arrays, first.signature))
        angles = (first.cos_angle, second.cos_angle)
        return Track(angles, (inverse_distance, second_inverse_distance), peak_power, first.signature)

    def first_angle(self, step: Step) -> Peak:
        """Step 4: cos θ₁, from the peak of ‖W₁ᴴ z₁‖²."""
        arrays, track, rules = step.arrays, step.track, step.rules
        columns = first_columns(arrays, track, rules)
        correlation = correlate(arrays, 0, columns, track, rules)
        score = energy(correlation)
        signature = None if track is None else track.signature
        if track is None and rules.pairing is not None:
            signature = rules.pairing(arrays, correlation, score[:, 1:-1].argmax(1) + 1)
            score = signature.score(score, signature.matching(arrays.first, 0) @ arrays.dictionary.initial.T)
        elif signature is not None:
            score = signature.score(score, signature.matching(correlation.mT, 0))
        best, grid = score[:, 1:-1].argmax(1) + 1, arrays.dictionary.cos_angles[columns]
        return _peak(
            arrays,
            read_peak(score, best, grid, rules.interpolate_peaks).clamp(-1, 1),
            pick(score, best),
            score,
            grid,
            signature,
        )

    def second_angle(self, step: Step, first: Peak) -> Peak:
        """Steps 5 and 6: cos θ₂, from the peak of ‖W₂ᴴ z₂‖² among the angles that the range of distances allows."""
        arrays, dictionary, signature = step.arrays, step.arrays.dictionary, first.signature
        low, high = arrays.second_angle_range(first.cos_angle)
        start = dictionary.column_of(low) - 1
        columns = dictionary.window(start, int((dictionary.column_of(high) - start).max()) + 2)
        grid = dictionary.cos_angles[columns]
        allowed = (grid >= low[:, None]) & (grid <= high[:, None]) & (grid.abs() < 1)

        correlation = correlate(arrays, 1, columns, step.track, step.rules)
        score = energy(correlation)
        score = score if signature is None else signature.score(score, signature.matching(correlation.mT, 1))
        best = torch.where(allowed, score, -1)[:, 1:-1].argmax(1) + 1
        cos_angle = read_peak(score, best, grid, step.rules.interpolate_peaks)
        peak = _peak(arrays, cos_angle, pick(score, best), torch.where(allowed, score, 0), grid, signature)
        weights = (peak.spectrum / safe_divisor(peak.power)[:, None]) ** 4
        centroid = (weights * grid).sum(1) / safe_divisor(weights.sum(1))
        softened = cos_angle + (self.peak_softness * peak.weakness).clamp_max(1) * (centroid - cos_angle)
        return replace(peak, cos_angle=softened.clamp(-1, 1))

    def inverse_distance(self, step: Step, first: Peak, second: Peak) -> Tensor:
        """Step 7: the new ρ = 1 / r₁, [trials] in 1/m. In 1/r, parallel and diverging rays stay in the range."""
        arrays = step.arrays
        triangulated = triangulate(arrays.baseline, first.cos_angle, second.cos_angle).clamp(*arrays.inverse_range)
        previous = arrays.dictionary.origin if step.track is None else step.track.inverse_distances[0]
        trust = (1 - self.peak_threshold * second.weakness).clamp_min(0)
        return previous + self.step * trust * (triangulated - previous)


def _noise_terms(arrays: Subarrays, signature: Signature | None) -> Tensor | int:
    """How many subcarriers' worth of noise a peak's power holds."""
    return arrays.first.shape[1] if signature is None else signature.noise_terms


def _peak(
    arrays: Subarrays, cos_angle: Tensor, power: Tensor, spectrum: Tensor, grid: Tensor, signature: Signature | None
) -> Peak:
    weakness = arrays.level * _noise_terms(arrays, signature) / arrays.first.shape[1] / safe_divisor(power)
    return Peak(cos_angle, power, weakness, spectrum, grid, signature)


def first_columns(arrays: Subarrays, track: Track | None, rules: SearchRules) -> Tensor:
    """The columns [trials, width] in which to look for the first angle."""
    dictionary = arrays.dictionary
    if track is None or not rules.track_peak:
        return torch.arange(len(dictionary.cos_angles), device=arrays.first.device).expand(len(arrays.first), -1)
    reach = math.ceil(dictionary.drift / dictionary.step) + 2
    return dictionary.window(dictionary.column_of(track.cos_angles[0]) - reach, 2 * reach + 1)


def correlate(arrays: Subarrays, which: int, columns: Tensor, track: Track | None, rules: SearchRules) -> Tensor:
    """Wⱼᴴ zⱼ for subarray `which` (0 or 1), with the dictionary that `track` implies."""
    signal = (arrays.first, arrays.second)[which]
    if track is None:
        return arrays.dictionary.correlate(signal, columns, None, None)
    shared = track.cos_angles[which] if rules.shared_update else None
    return arrays.dictionary.correlate(signal, columns, track.inverse_distances[which], shared)
