"""One trial's paths, found or true, as the picture needs them: in the array's own axes, along, up and away."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.paths import Paths
from nf_torch.evaluation.metrics import Values, is_withheld, to_values
from nf_torch.fitting.delays import delay_grid
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.steering import sum_of_paths
from nf_torch.physics.system import SPEED_OF_LIGHT, System

FAR = 1e7  # Metres: where a plane wave's source is put.


@dataclass(frozen=True)
class Marks:
    """Paths as the reference antenna sees them. NaN stands for what is not known.

    Attributes:
        unit: [paths, 3], towards each source.
        distance: [paths], in metres; `inf` in the far field.
        delay: [paths], in seconds.
        amplitude: [paths, antennas], over the largest.
        distance_std: [paths], in metres.
        covariance: [paths, 3, 3], of each source's position, in square metres.
        located: False if the estimator withholds the position, so that the paths do not belong on a map.
    """

    unit: Values
    distance: Values
    delay: Values
    amplitude: Values
    distance_std: Values
    covariance: Values
    located: bool = True

    def __len__(self) -> int:
        return len(self.distance)

    def seen_from(self, system: System, point: Values) -> tuple[Values, Values]:
        """The unit vectors [paths, 3] and the delays [paths], in seconds, at a `point` [3] of the array."""
        distance = np.fmin(self.distance, FAR)
        offset = self.unit * distance[:, None] - point
        length = np.linalg.norm(offset, axis=1).clip(1e-12)
        return offset / length[:, None], self.delay + system.beam_squint * (length - distance) / SPEED_OF_LIGHT


def antenna_places(system: System) -> Values:
    """[antennas, 3], in metres."""
    return np.pad(system.array.coordinates, ((0, 0), (0, 3 - system.array.dimensions)))


def _unit(direction: Values) -> Values:
    """[paths, 3] from [paths, dimensions], on the side that the array faces where the array cannot resolve the side."""
    unit = np.pad(direction, ((0, 0), (0, 3 - direction.shape[1])))
    if direction.shape[1] < 3:
        unit[:, 2] = np.sqrt((1 - np.square(direction).sum(1)).clip(0))
    return unit


def _covariance(system: System, estimate: Estimate, unit: Values, distance: Values, distance_std: Values) -> Values:
    """[paths, 3, 3]. Estimates hold no correlations, so direction and distance are taken as independent."""
    radial = unit[:, :, None] * unit[:, None]
    across = np.full_like(radial, math.nan)
    if system.array.dimensions == 1 and estimate.cos_angle_std is not None:
        turn = to_values(estimate.cos_angle_std[0]) / unit[:, 2].clip(1e-2)
        across = (np.diag([1.0, 0, 1]) - radial) * np.square(turn)[:, None, None]
    elif estimate.direction_std is not None:
        sideways = (np.eye(3) - radial) @ system.array.axes
        across = (sideways * np.square(to_values(estimate.direction_std[0]))[:, None]) @ sideways.transpose(0, 2, 1)
    with np.errstate(invalid="ignore"):  # In the far field.
        return radial * np.square(distance_std)[:, None, None] + across * np.square(distance)[:, None, None]


def found_marks(system: System, estimate: Estimate) -> Marks:
    """The paths of an `estimate` of one trial. A path without a delay gets the one that best explains its gains."""
    direction = estimate.own_direction(system)
    if direction is None:
        estimate, direction = Estimate(estimate.h), torch.zeros(1, 0, system.array.dimensions)
    unit = _unit(to_values(direction[0]))
    distance, delay, distance_std = (
        np.full(len(unit), math.nan) if each is None else to_values(each[0])
        for each in (estimate.distance, estimate.delay, estimate.distance_std)
    )
    amplitude = np.ones((len(unit), system.num_antennas))
    if estimate.visibility is not None:
        amplitude = np.nan_to_num(to_values(estimate.visibility[0]), nan=1)
    used = np.isfinite(unit).all(1)
    if estimate.gain is not None and len(unit):
        gain = estimate.gain[0].to(torch.complex128).nan_to_num(0, 0, 0)
        level = to_values(gain.norm(dim=1))
        used, amplitude = used & (level > 0), amplitude * level[:, None] / (level.max() or 1)
        if system.num_subcarriers > 1:
            delay_m = delay_grid(system, 4, torch.float64, gain.device).strongest(gain / (level.max() or 1))
            delay = np.where(np.isnan(delay), to_values(delay_m) / SPEED_OF_LIGHT, delay)
    covariance = _covariance(system, estimate, unit, distance, distance_std)
    marks = Marks(unit[used], distance[used], delay[used], amplitude[used], distance_std[used], covariance[used])
    return replace(marks, located=False) if used.any() and is_withheld(estimate)[0] else marks


def true_marks(system: System, paths: Paths) -> Marks:
    """The `paths` of one trial."""
    delay = paths.delay if paths.fading is None else None
    gain = paths.subcarrier_gain(system)
    return found_marks(
        system, Estimate(gain, paths.cos_angle, paths.distance, gain, delay=delay, direction=paths.direction)
    )


def paths_alone(system: System, estimate: Estimate) -> Tensor | None:
    """The channel [1, subcarriers, antennas] of one trial's paths, if its `h` has a diffuse part beside them."""
    direction, distance, gain = estimate.own_direction(system), estimate.distance, estimate.gain
    if direction is None or distance is None or gain is None or estimate.diffuse_share is None:
        return None
    if not estimate.diffuse_share[0] > 1e-4:
        return None
    h = torch.zeros_like(estimate.h)
    for slot in distance[0].isnan().logical_not().nonzero():
        labels = None if estimate.polarisation is None else estimate.polarisation[:, slot]
        path = sum_of_paths(system, direction[:, slot], 1 / distance[:, slot], gain[:, slot], labels)
        h += path if estimate.visibility is None else path * estimate.visibility[:, slot].nan_to_num(1)
    return h
