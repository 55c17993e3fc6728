"""Errors of single trials, and their statistics."""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nf_torch.channels.paths import FAR_FIELD_RATIO, Paths
from nf_torch.errors import InputError
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.geometry import to_position
from nf_torch.physics.system import System
from nf_torch.tensors import as_tensors, energy, normalised, safe_divisor, scaled

Values = NDArray[np.float64]
FLOOR = 1e-30  # An exact estimate scores -300 dB, which JSON can hold.
BOOTSTRAP_SAMPLES = 1000


def to_values(tensor: Tensor) -> Values:
    """A float64 copy in NumPy."""
    return tensor.detach().cpu().double().numpy().copy()


def _channels(estimate: Tensor | np.ndarray, truth: Tensor | np.ndarray) -> list[Tensor]:
    return [each.to(each.dtype.to_complex()) for each in as_tensors(estimate=estimate, truth=truth)]


def nmse(estimate: Tensor | np.ndarray, truth: Tensor | np.ndarray) -> Tensor:
    r"""The normalised mean square error, [trials] and linear, from channels [trials, subcarriers, antennas].

    .. math::

        \text{NMSE} = \frac{\sum_{m,n} |\hat{h}_{m,n} - h_{m,n}|^2}{\sum_{m,n} |h_{m,n}|^2}

    It is NaN for an all-zero channel, which has no relative error. Places where the truth is NaN do not count.
    Snapshots are summed over as subcarriers are.
    """
    estimate, truth = _channels(estimate, truth)
    if estimate.shape != truth.shape or truth.ndim not in (3, 4):
        raise InputError(
            f"The estimate has shape {list(estimate.shape)} and the truth {list(truth.shape)}; "
            "give both as [trials, subcarriers, antennas]."
        )
    estimate, truth = estimate.flatten(1, -2), truth.flatten(1, -2)
    if not truth.sum().isfinite():
        unknown = ~truth.isfinite()
        estimate, truth = estimate.masked_fill(unknown, 0), truth.masked_fill(unknown, 0)
    level, amplitude = normalised(truth)
    ratio = energy(scaled(estimate, 1 / safe_divisor(amplitude)) - level, 2) / safe_divisor(energy(level, 2))
    return torch.where(amplitude > 0, ratio, torch.nan)


def nmse_db(estimate: Tensor | np.ndarray, truth: Tensor | np.ndarray) -> Tensor:
    """10 log₁₀ of the mean of `nmse` over the trials, as a scalar. All-zero channels are left out."""
    estimate, truth = _channels(estimate, truth)
    return 10 * nmse(estimate, truth)[(truth.ne(0) & truth.isfinite()).flatten(1).any(1)].mean().log10()


def decibels(value: float) -> float:
    """10 log10 of a ratio."""
    return 10 * math.log10(max(value, FLOOR))


def _resampled_means(values: Values) -> Values:
    """Means over bootstrap samples of the trials, the last axis of `values`."""
    generator = np.random.default_rng(0)
    count = values.shape[-1]
    return np.stack([values[..., generator.integers(count, size=count)].mean(-1) for _ in range(BOOTSTRAP_SAMPLES)], -1)


def interval_db(values: Values, reference: Values | None = None) -> tuple[float, float]:
    """A 95% bootstrap interval, in dB, of the mean of `values` or of its ratio to a paired `reference`.

    Rare failures skew the mean, so an interval from the standard error would reach below zero.
    """
    if reference is None:
        means = _resampled_means(values)
    else:
        means = np.divide(*np.maximum(_resampled_means(np.stack([values, reference])), FLOOR))
    low, high = np.quantile(means, [0.025, 0.975])
    return decibels(low), decibels(high)


def _unit_vectors(system: System, paths: Estimate | Paths) -> Values:
    """[trials, paths, 2 or 3]. A line cannot resolve rotation about its axis, so there they are (cos θ, sin θ)."""
    if system.array.dimensions > 1:
        assert paths.direction is not None
        return to_values(paths.direction)
    assert paths.cos_angle is not None
    cos_angle = to_values(paths.cos_angle).clip(-1, 1)
    return np.stack([cos_angle, np.sqrt(1 - cos_angle**2)], -1)


def path_errors(system: System, estimate: Estimate, paths: Paths) -> dict[str, Values]:
    """The "angle" (degrees) and "distance" (m) errors of "matched" paths, each [trials, true paths].

    The angle is that between the unit vectors. Estimated and true paths are paired one to one for the least total
    error in what the array measures: cos θ on a line, and the direction along its axes otherwise. A true path
    left without a partner is NaN. Distances beyond the searched range count as its far end. Where the estimate has
    standard errors, "..._covered" says whether its 95% interval holds the truth; for a direction, in what share of
    its three components. It is NaN in a trial that `is_withheld`. A true path that `is_far` is scored by its angle
    alone, and has NaN for its distance.
    """
    from scipy.optimize import linear_sum_assignment  # Slow to import, and `import nf_torch` does not need it.

    estimate = estimate.padded(1)
    direction = estimate.own_direction(system)
    assert direction is not None and estimate.distance is not None
    found, found_distance, true, true_distance = (
        to_values(tensor) for tensor in (direction, estimate.distance, paths.own_direction(system), paths.distance)
    )
    true_distance[paths.is_far(system).numpy(force=True)] = np.nan
    partners = np.full(true_distance.shape, -1)
    for trial, gaps in enumerate(np.linalg.norm(true[:, :, None] - found[:, None], axis=3)):
        rows, columns = linear_sum_assignment(np.nan_to_num(gaps, nan=10))
        partners[trial, rows] = columns

    def paired(values: Values) -> Values:
        """[trials, true paths, components], from [trials, paths] or [trials, paths, components]."""
        chosen = np.take_along_axis(np.atleast_3d(values), partners[..., None], 1)
        return np.where(partners[..., None] < 0, np.nan, chosen)

    chord = paired(_unit_vectors(system, estimate)) - _unit_vectors(system, paths)
    angle = 2 * np.arcsin(np.minimum(np.linalg.norm(chord, axis=2) / 2, 1))
    farthest = np.fmax(system.distance_range[1], np.fmax.reduce(true_distance, 1, keepdims=True))
    distance = np.minimum(paired(found_distance)[..., 0], farthest) - true_distance
    errors = {"angle": np.degrees(angle), "distance": np.abs(distance), "matched": 1.0 - np.isnan(angle)}
    by_angle = (chord, estimate.direction_std) if found.shape[2] > 1 else (chord[..., :1], estimate.cos_angle_std)
    by_distance = (paired(found_distance) - true_distance[..., None], estimate.distance_std)
    withheld = is_withheld(estimate).numpy(force=True)
    for name, (miss, deviation) in (("angle", by_angle), ("distance", by_distance)):
        if deviation is not None:
            covered = (np.abs(miss) <= 1.96 * paired(deviation.numpy(force=True))).mean(2)
            errors[f"{name}_covered"] = np.where(np.isnan(errors[name]) | withheld[:, None], np.nan, covered)
    return errors


def is_withheld(estimate: Estimate) -> Tensor:
    """[trials] for which the estimator reports no position: the strongest path's `cos_angle_std` is NaN."""
    deviation = estimate.padded(1).cos_angle_std
    return estimate.h.new_zeros(len(estimate.h), dtype=torch.bool) if deviation is None else deviation[:, 0].isnan()


def from_array(system: System, position: Tensor) -> Tensor:
    """A `position`, as `Estimate.position` gives it, in metres from the reference antenna: along the array, away, up.

    A line cannot resolve rotation about its axis, so it gets [trials, 2]: along it, and the distance from its axis.
    """
    if position.shape[1] == 2:
        return position
    array, position = system.array, position.double()
    along, up, away = position.new_tensor(array.axes) @ (position - position.new_tensor(array.origin)).T
    return torch.stack([along, up.hypot(away)] if array.dimensions == 1 else [along, away, up], 1)


def velocity_from_array(system: System, velocity: Tensor, position: Tensor | None) -> Tensor:
    """The rate of change of `from_array`, in m/s, for a user at `position` with this `velocity` [trials, 3].

    On a line, a user without a position is taken to be on the side that the line faces.
    """
    array, velocity = system.array, velocity.double()
    axes = velocity.new_tensor(array.axes)
    along, up, away = axes @ velocity.T
    if array.dimensions > 1:
        return torch.stack([along, away, up], 1)
    if position is not None and position.shape[1] == 3:
        turn = torch.atan2(*axes[1:] @ (position.to(axes) - axes.new_tensor(array.origin)).T).nan_to_num(0)
        away = away * turn.cos() + up * turn.sin()
    return torch.stack([along, away], 1)


def position_within_range(system: System, estimate: Estimate) -> Tensor:
    """The user's position `from_array`, with a far-field estimate placed at the end of the searched range.

    It is NaN in a trial that has no path or `is_withheld`. Any `site_position` takes its place.
    """
    if estimate.site_position is not None:
        learned = from_array(system, estimate.site_position)
        return (
            position_within_range(system, replace(estimate, site_position=None))
            .to(learned)
            .where(learned.isnan(), learned)
        )
    padded = estimate.padded(1)
    assert padded.cos_angle is not None and padded.distance is not None
    distance, farthest = padded.distance[:, 0], system.distance_range[1]
    distance = torch.where(distance > FAR_FIELD_RATIO * farthest, farthest, distance)
    distance = distance.masked_fill(is_withheld(estimate), torch.nan)
    if system.array.dimensions == 1:
        return to_position(padded.cos_angle[:, 0], distance)
    assert padded.direction is not None
    offset = (distance[:, None] * padded.direction[:, 0]).double()
    return from_array(system, offset + offset.new_tensor(system.array.origin))
