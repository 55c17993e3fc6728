"""One dictionary update of DL-OMP as a layer: steps 4 to 8 of Algorithm 2."""

import math
from collections.abc import Callable
from dataclasses import dataclass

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


class DictionaryUpdate(nn.Module):
    """Finds both angles with the current dictionaries, triangulates, and moves the distance.

    θⱼ = argmax ‖Wⱼᴴ zⱼ‖², then ρ ← ρ + step (sin(θ₂ - θ₁) / (δ sin θ₂) - ρ), with ρ = 1 / r₁.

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
        dictionary = arrays.dictionary

        # Step 4: the first angle.
        columns = first_columns(arrays, track, rules)
        correlation = correlate(arrays, 0, columns, track, rules)
        score = energy(correlation)
        signature = None if track is None else track.signature
        if track is None and rules.pairing is not None:
            signature = rules.pairing(arrays, correlation, score[:, 1:-1].argmax(1) + 1)
            score = signature.score(score, signature.matching(arrays.first, 0) @ dictionary.initial.T)
        elif signature is not None:
            score = signature.score(score, signature.matching(correlation.mT, 0))
        best = score[:, 1:-1].argmax(1) + 1
        first = read_peak(score, best, dictionary.cos_angles[columns], rules.interpolate_peaks).clamp(-1, 1)
        first_peak = pick(score, best)

        # Step 5: the sub-dictionary that the distance range allows.
        low, high = arrays.second_angle_range(first)
        start = dictionary.column_of(low) - 1
        columns = dictionary.window(start, int((dictionary.column_of(high) - start).max()) + 2)
        grid = dictionary.cos_angles[columns]
        allowed = (grid >= low[:, None]) & (grid <= high[:, None]) & (grid.abs() < 1)

        # Step 6: the second angle.
        correlation = correlate(arrays, 1, columns, track, rules)
        score = energy(correlation)
        score = score if signature is None else signature.score(score, signature.matching(correlation.mT, 1))
        best = torch.where(allowed, score, -1)[:, 1:-1].argmax(1) + 1
        second, second_peak = read_peak(score, best, grid, rules.interpolate_peaks), pick(score, best)
        weights = torch.where(allowed, score / safe_divisor(second_peak)[:, None], 0) ** 4
        centroid = (weights * grid).sum(1) / safe_divisor(weights.sum(1))
        subcarriers, size = arrays.first.shape[1:]
        terms = subcarriers if signature is None else signature.noise_terms
        weakness = arrays.level * terms / subcarriers / safe_divisor(second_peak)
        second = (second + (self.peak_softness * weakness).clamp_max(1) * (centroid - second)).clamp(-1, 1)

        # Step 7: the distances, in 1/r so that parallel and diverging rays stay in the range.
        triangulated = triangulate(arrays.baseline, first, second).clamp(*arrays.inverse_range)
        previous = dictionary.origin if track is None else track.inverse_distances[0]
        trust = (1 - self.peak_threshold * weakness).clamp_min(0)
        inverse_distance = (previous + self.step * trust * (triangulated - previous)).clamp(*arrays.inverse_range)

        # Step 8: these distances are the update. `correlate` applies it to the columns that it needs.
        _, second_inverse_distance = seen_from(arrays.baseline, first, inverse_distance)
        peak_power = (first_peak + second_peak) / (2 * size * terms)
        return Track((first, second), (inverse_distance, second_inverse_distance), peak_power, signature)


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
