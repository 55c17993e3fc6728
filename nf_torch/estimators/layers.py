"""One dictionary update of DL-OMP as a layer: steps 4 to 8 of Algorithm 2."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nf_torch.estimators.subarrays import Subarrays
from nf_torch.physics.geometry import seen_from, triangulate
from nf_torch.tensors import energy, nonzero


@dataclass(frozen=True)
class Track:
    """What the layers know of the path in hand. Each tensor is [trials].

    Attributes:
        cos_angles: cos θ₁ and cos θ₂.
        inverse_distances: 1 / r₁ and 1 / r₂.
        peak: The correlation power at the two angles, per antenna and subcarrier.
    """

    cos_angles: tuple[Tensor, Tensor]
    inverse_distances: tuple[Tensor, Tensor]
    peak: Tensor


@dataclass(frozen=True)
class SearchRules:
    """How the layers search; see `DLOMP`."""

    interpolate_peaks: bool
    shared_update: bool
    track_peak: bool


def vertex(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """Where the parabola through three evenly spaced values peaks, in steps from the middle one."""
    bend = 2 * middle - left - right
    peaked = bend > 0
    return torch.where(peaked, (right - left) / (2 * torch.where(peaked, bend, 1)), 0).clamp(-1, 1)


def magnitude(power: Tensor) -> Tensor:
    """√power, with a finite gradient at zero."""
    return power.clamp_min(torch.finfo(power.dtype).eps ** 4).sqrt()


def read_peak(power: Tensor, best: Tensor, grid: Tensor, interpolate: bool) -> Tensor:
    """The place on `grid` [trials, columns] of the peak in `power` at the inner column `best` [trials]."""
    around = best[:, None] + torch.arange(-1, 2, device=best.device)
    left, middle, right = grid.gather(1, around).T
    if not interpolate:
        return middle
    return middle + (right - left) / 2 * vertex(*magnitude(power.gather(1, around)).T)


class DictionaryUpdate(nn.Module):
    """Finds both angles with the current dictionaries, triangulates, and moves the distance.

    Attributes:
        step: The share of the way to the triangulated 1/r that is taken. Classically 1.
        peak_threshold: The step fades out as the second peak sinks to this multiple of the
            residual's mean power. Classically 0.
        peak_softness: Moves the second angle from its peak towards the spectrum's centroid.
            Classically 0.
    """

    def __init__(self) -> None:
        super().__init__()
        self.step = nn.Parameter(torch.ones(()), requires_grad=False)
        self.peak_threshold = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.peak_softness = nn.Parameter(torch.zeros(()), requires_grad=False)

    def forward(self, arrays: Subarrays, track: Track | None, rules: SearchRules) -> Track:
        """The next track. Without one, the search starts from the initial dictionary."""
        dictionary = arrays.dictionary

        # Step 4: the first angle.
        columns = first_columns(arrays, track, rules)
        power = energy(correlate(arrays, 0, columns, track, rules))
        best = power[:, 1:-1].argmax(1) + 1
        first = read_peak(power, best, dictionary.cos_angles[columns], rules.interpolate_peaks).clamp(-1, 1)
        first_peak = power.gather(1, best[:, None])[:, 0]

        # Step 5: the sub-dictionary that the distance range allows.
        low, high = arrays.second_angle_range(first)
        start = dictionary.column_of(low) - 1
        columns = dictionary.window(start, int((dictionary.column_of(high) - start).max()) + 2)
        grid = dictionary.cos_angles[columns]
        allowed = (grid >= low[:, None]) & (grid <= high[:, None]) & (grid.abs() < 1)

        # Step 6: the second angle.
        power = energy(correlate(arrays, 1, columns, track, rules))
        best = torch.where(allowed, power, -1)[:, 1:-1].argmax(1) + 1
        second = read_peak(power, best, grid, rules.interpolate_peaks)
        second_peak = power.gather(1, best[:, None])[:, 0]
        weights = torch.where(allowed, power / nonzero(second_peak)[:, None], 0) ** 4
        centroid = (weights * grid).sum(1) / nonzero(weights.sum(1))
        second = (second + self.peak_softness * (centroid - second)).clamp(-1, 1)

        # Step 7: the distances, in 1/r so that parallel and diverging rays stay in the range.
        triangulated = triangulate(arrays.baseline, first, second).clamp(*arrays.inverse_range)
        previous = dictionary.origin if track is None else track.inverse_distances[0]
        trust = (1 - self.peak_threshold * arrays.level / nonzero(second_peak)).clamp_min(0)
        inverse_distance = (previous + self.step * trust * (triangulated - previous)).clamp(*arrays.inverse_range)

        # Step 8: these distances are the update. `correlate` applies it to the columns that it needs.
        _, second_inverse_distance = seen_from(arrays.baseline, first, inverse_distance)
        peak = (first_peak + second_peak) / (2 * arrays.first[0].numel())
        return Track((first, second), (inverse_distance, second_inverse_distance), peak)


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
