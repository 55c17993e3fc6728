"""What every estimator returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.physics.geometry import to_position
from nf_torch.physics.system import System
from nf_torch.tensors import Batch, scaled

PER_PATH = (
    "direction",
    "direction_std",
    "polarisation",
    "cos_angle",
    "distance",
    "gain",
    "delay",
    "cos_angle_std",
    "distance_std",
    "visibility",
    "doppler",
)
PER_ANTENNA = ("h", "visibility", "error_variance")


@dataclass(frozen=True)
class Estimate(Batch):
    """Estimated channels, in the scale of the pilots. Only `h` is required.

    Paths are seen from the reference antenna and sorted by power, strongest first. In a trial with fewer paths
    than the batch's most, the unused slots hold a gain of 0 and NaN elsewhere.

    Attributes:
        h: [trials, subcarriers, antennas]. Any snapshot axis follows the trials here, and the paths in `gain`.
        cos_angle: [trials, paths], u = cos θ.
        distance: [trials, paths], in metres; `inf` in the far field.
        gain: [trials, paths, subcarriers], complex. It includes the phase of the path's delay.
        num_paths: [trials].
        noise_variance: [trials], as given or as estimated.
        explained: [trials], the share of the pilots' energy that the paths explain.
        delay: [trials, paths], in seconds. NaN where gains were fitted per subcarrier.
        cos_angle_std: [trials, paths], the standard error of `cos_angle`.
        distance_std: [trials, paths], the standard error of `distance`, in metres.
        predicted_nmse: [trials], linear, from the pilots alone.
        diffuse_share: [trials], the share of the energy of `h` that is not in the returned paths.
        visibility: [trials, paths, antennas], each path's amplitude along the array, with a peak of 1.
        direction: [trials, paths, 3], unit vectors in the coordinates of `antenna_positions`, if the array has any.
        direction_std: [trials, paths, 3], the standard error of each component.
        reference: [trials, 3], the reference antenna in those coordinates, in double precision, as maps need.
        polarisation: [trials, paths, labels], complex and of rms 1: the factor on `gain` for each polarisation.
        error_variance: The expected squared error of each value of `h`. It broadcasts to `h`, in double precision.
        held_out_share: [trials], the share of the signal in held-out pilots that the estimate predicted. NaN where that
            was not tested. If the paths did not predict them, the standard errors and `position` are NaN.
        doppler: [trials, paths], in Hz: a gain turns as exp(j2π `doppler` t). NaN unless there are several times.
        site_position: As `position`, from a site's prior that learned positions. NaN unless it wins the blend.
        velocity: [trials, 3], that of the strongest path's source in m/s, in the coordinates of `position`. Along a
            line without `antenna_positions` the last is 0. None unless the pilots are at several times.
    """

    h: Tensor
    cos_angle: Tensor | None = None
    distance: Tensor | None = None
    gain: Tensor | None = None
    num_paths: Tensor | None = None
    noise_variance: Tensor | None = None
    explained: Tensor | None = None
    delay: Tensor | None = None
    cos_angle_std: Tensor | None = None
    distance_std: Tensor | None = None
    predicted_nmse: Tensor | None = None
    diffuse_share: Tensor | None = None
    visibility: Tensor | None = None
    direction: Tensor | None = None
    direction_std: Tensor | None = None
    reference: Tensor | None = None
    polarisation: Tensor | None = None
    error_variance: Tensor | None = None
    held_out_share: Tensor | None = None
    doppler: Tensor | None = None
    site_position: Tensor | None = None
    velocity: Tensor | None = None

    @property
    def position(self) -> Tensor | None:
        """The user, taken as the strongest path's source, in metres; or `site_position`, where there is one.

        With snapshots, it is the position at the first that has pilots.
        It is [trials, 3] in the coordinates of `antenna_positions`, or else [trials, 2], along and away from the line.
        """
        if self.cos_angle is None or self.distance is None:
            return None
        padded = self.padded(1)
        assert padded.cos_angle is not None and padded.distance is not None
        if padded.direction is not None and self.reference is not None:
            direction = padded.direction[:, 0]
            position = self.reference + torch.where(direction == 0, 0, padded.distance[:, :1] * direction)
        else:
            position = to_position(padded.cos_angle[:, 0], padded.distance[:, 0])
        unsupported = None if padded.cos_angle_std is None else padded.cos_angle_std[:, :1].isnan()
        position = position if unsupported is None else position.masked_fill(unsupported, math.nan)
        if self.site_position is None:
            return position
        return position.where(self.site_position.isnan(), self.site_position.to(position))

    def own_direction(self, system: System) -> Tensor | None:
        """[trials, paths, dimensions], along the axes of the system's array; None if the estimate has no directions."""
        if system.array.dimensions == 1:
            return None if self.cos_angle is None else self.cos_angle[..., None]
        return None if self.direction is None else system.array.along_axes(self.direction)

    def times(self, factor: Tensor) -> "Estimate":
        """The estimate of pilots that are larger by a real `factor` [trials]."""
        squared, variance = factor.double().square(), self.error_variance
        return replace(
            self,
            h=scaled(self.h, factor),
            gain=None if self.gain is None else scaled(self.gain, factor),
            noise_variance=None if self.noise_variance is None else self.noise_variance * squared,
            error_variance=None if variance is None else variance * squared.view(-1, *[1] * (variance.ndim - 1)),
        )

    def flat(self) -> "Estimate":
        """An estimate over snapshots with each as a trial, as in `Pilots.flat`. A trial's snapshots share its paths."""
        h, gain, variance = self.h, self.gain, self.error_variance
        shared = replace(self, h=h[:, 0, :0], gain=None, error_variance=None)
        return replace(
            shared if h.shape[1] == 1 else shared.map(lambda values: values.repeat_interleave(h.shape[1], 0)),
            h=h.flatten(0, 1),
            gain=None if gain is None or gain.ndim < 4 else gain.transpose(1, 2).flatten(0, 1),
            error_variance=None if variance is None else variance.expand(*h.shape[:2], -1, -1).flatten(0, 1),
        )

    def stacked(self, snapshots: int) -> "Estimate":
        """The inverse of `flat`. What a trial has only once comes from its first snapshot."""
        gain = None if self.gain is None else self.gain.unflatten(0, (-1, snapshots)).transpose(1, 2)
        variance = None if self.error_variance is None else self.error_variance.unflatten(0, (-1, snapshots))
        first = self if snapshots == 1 else self[::snapshots]
        return replace(first, h=self.h.unflatten(0, (-1, snapshots)), gain=gain, error_variance=variance)

    def put(self, trials: Tensor, other: "Estimate") -> "Estimate":
        """As `Batch.put`. The estimate with fewer slots is padded first."""
        slots = max(0 if each.cos_angle is None else each.cos_angle.shape[1] for each in (self, other))
        return Batch.put(self.padded(slots), trials, other.padded(slots))

    def with_places_of(self, supported: Tensor) -> "Estimate":
        """The same estimate with NaN standard errors for all but the `supported` paths, [trials, 1 or paths]."""
        names = ("cos_angle_std", "distance_std", "direction_std")
        present = {name: value for name in names if (value := getattr(self, name)) is not None}
        marks = {name: supported[(..., *[None] * (value.ndim - 2))] for name, value in present.items()}
        return replace(self, **{name: value.where(marks[name], math.nan) for name, value in present.items()})

    def on_antennas(self, order: np.ndarray | None) -> "Estimate":
        """The same estimate with its antennas in this `order`, if there is one."""
        if order is None:
            return self
        index = torch.tensor(order, device=self.h.device)
        present = {name: value for name in PER_ANTENNA if (value := getattr(self, name)) is not None}
        return replace(
            self, **{name: value.expand(*value.shape[:-1], len(index))[..., index] for name, value in present.items()}
        )

    def as_listed(self, system: System) -> "Estimate":
        """From `system.in_order` back to the order in which `system` lists its antennas."""
        return self.on_antennas(None if system.line_order is None else system.line_order.argsort())

    def padded(self, slots: int) -> "Estimate":
        """The same estimate with at least `slots` path slots."""
        changes = {}
        for name in PER_PATH:
            value = getattr(self, name)
            if value is not None and value.shape[1] < slots:
                widths = [0, 0] * (value.ndim - 2) + [0, slots - value.shape[1]]
                changes[name] = F.pad(value, widths, value=0 if name == "gain" else math.nan)
        return replace(self, **changes)


def join(parts: Sequence[Estimate], trials: Sequence[Tensor] | None = None) -> Estimate:
    """One estimate from those of several groups of trials, whose indices `trials` gives."""
    slots = max(0 if part.cos_angle is None else part.cos_angle.shape[1] for part in parts)
    padded = [part.padded(slots) for part in parts]
    return Estimate.cat(padded) if trials is None else Estimate.merge(padded, trials)
