"""Pilots in the one form that all built-in estimators work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.blindness import Coverage
from nf_torch.fitting.delays import DelayGrid, delay_grid
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.support import Support
from nf_torch.fitting.window import delay_window
from nf_torch.physics.band import Band, band_of
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.operators import Operator
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import Index, energy, is_everything, normalised, safe_divisor, take

# The share of the antennas that must lie in `gaps` for the array to count as spaced subarrays.
WIDE_GAP = 0.1

Value = TypeVar("Value")


def _cached_with_gradient(compute: Callable[["Observation"], Value]) -> "cached_property[Value]":
    """A cached property that keeps its gradient by y, even if a search without gradients is the first to ask for it."""

    @wraps(compute)
    def with_gradient(observation: "Observation") -> Value:
        with torch.set_grad_enabled(observation.y.requires_grad):
            return compute(observation)

    return cached_property(with_gradient)


@dataclass(frozen=True)
class Observation:
    """y = Φ h + white noise, scaled to a peak of 1 in each trial so that no threshold depends on the input's scale.

    Φ and the fits of paths treat each snapshot as an entry of their batch, with the snapshots running fastest. That
    axis is written "batch". `split`, `repeated` and `pooled` convert between it and the trials.

    Attributes:
        grid: The system that is estimated for, with all of its snapshots, and its antennas as the user lists them.
        snapshots: The indices of those of its snapshots that have pilots.
        system: One snapshot of it, with a line's antennas in order; see `System.in_order`.
        front_end: Φ, shared or one for each of the batch. A noisy measurement has a weak row, and a dead one zeros.
        y: [trials, snapshots, subcarriers, measurements].
        precision: Each value's 1 / noise variance, in units of 1 / `noise`: 1, or 0 where nothing was measured. Its
            last two axes have length 1 where it does not vary along them. It is None if all was measured.
        noise: [trials], the noise variance σ², or NaN if it is unknown.
        scale: [trials], the factor back to the input's scale; 0 for an all-zero trial.
        window: [trials, 2], the earliest and the latest delay in seconds. None if the band alone bounds them.
        leakage: [trials], the power in each value that belongs to other users, but looks like this user's channel.
        trials: [trials], each one's index in the batch that a search was built for.
        same_antennas: Whether the front end, as it was given, serves all trials.
    """

    grid: System
    snapshots: np.ndarray
    system: System
    band: Band
    front_end: MeasurementModel
    y: Tensor
    precision: Tensor | None
    noise: Tensor
    scale: Tensor
    window: Tensor | None
    leakage: Tensor | None
    trials: Tensor
    same_antennas: bool

    @classmethod
    def of(
        cls, grid: System, pilots: Pilots, measured: Tensor | None = None, snapshots: np.ndarray | None = None
    ) -> "Observation":
        """From finite `pilots` under white noise, in which each of the `snapshots` (default: all) is a trial.

        `measured` [batch, subcarriers or 1, measurements or 1] marks the values that count. The others are zero.
        """
        pilots, system = pilots.flat(), grid.one_snapshot
        snapshots = np.arange(len(grid.times)) if snapshots is None else snapshots
        front_end, y = pilots.front_end.on(system), pilots.y
        front_end = front_end.using(front_end.operator.like(y))
        if system.line_order is not None:
            if measured is not None and measured.shape[2] > 1:
                measured = front_end.in_order(measured)[1]
            system, (front_end, y) = system.in_order, front_end.in_order(y)
        y, scale = normalised(y.unflatten(0, (-1, len(snapshots))))
        measured = None if measured is None else measured.unflatten(0, y.shape[:2])

        def rescaled(variance: Tensor) -> Tensor:
            return (variance.view(len(y), -1).mean(1) / safe_divisor(scale).double().square()).to(scale)

        return cls(
            grid=grid,
            snapshots=snapshots,
            system=system,
            band=band_of(system, scale.dtype, y.device),
            front_end=front_end,
            y=y,
            precision=None if measured is None else measured.to(scale),
            noise=torch.full_like(scale, torch.nan)
            if pilots.noise_variance is None
            else rescaled(pilots.noise_variance),
            scale=scale,
            window=delay_window(system, y.detach(), measured),
            leakage=None if pilots.leakage is None else rescaled(pilots.leakage),
            trials=torch.arange(len(y), device=y.device),
            same_antennas=front_end.is_shared,
        )

    def restored(self, estimate: Estimate) -> Estimate:
        """An `estimate` from this observation as the user gets it: in the scale and the axes of the pilots."""
        estimate = estimate.times(self.scale).as_listed(self.grid)
        return estimate if self.grid.snapshot_axis else replace(estimate.flat(), doppler=None)

    def converted(self, estimate: Estimate, trials: Tensor) -> Estimate:
        """The part of a user's `estimate` that belongs to this observation's `trials`, in its scale and antenna order.

        The result has each of the batch as a trial.
        """
        each = estimate.flat() if estimate.h.ndim == 4 else estimate
        each = each[(len(self.grid.times) * trials[:, None] + trials.new_tensor(self.snapshots)).flatten()]
        return each.times(self.repeated(1 / safe_divisor(self.scale))).on_antennas(self.grid.line_order)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, trials: Index) -> "Observation":
        if is_everything(trials, len(self)):
            return self
        entries = trials
        if self.num_snapshots > 1:
            entries = self.entries(torch.arange(len(self), device=self.y.device)[trials])
        own: dict[str, Any] = {
            name: take(value, trials) for name in _PER_TRIAL if (value := vars(self)[name]) is not None
        }
        other = replace(self, front_end=self.front_end[entries], **own)
        # The searches take subsets hundreds of times, so cached properties are sliced instead of computed again.
        vars(other).update({name: take(vars(self)[name], entries) for name in _HANDED_ON if name in vars(self)})
        return other

    def renumbered(self) -> "Observation":
        """The same trials as a batch of their own, for which a search can be built."""
        return replace(self, trials=torch.arange(len(self), device=self.y.device))

    def entries(self, trials: Tensor) -> Tensor:
        """Where the snapshots of the `trials` with these indices are in the batch."""
        return (self.num_snapshots * trials[:, None] + torch.arange(self.num_snapshots, device=trials.device)).flatten()

    def split(self, values: Tensor) -> Tensor:
        """[batch, ...] to [trials, snapshots, ...]."""
        return values.unflatten(0, (-1, self.num_snapshots))

    def repeated(self, values: Tensor) -> Tensor:
        """[trials, ...] to [batch, ...]."""
        return values if self.num_snapshots == 1 else values.repeat_interleave(self.num_snapshots, 0)

    def pooled(self, values: Tensor) -> Tensor:
        """`values` [batch, ...] replaced by their trial's mean."""
        return pooled(values, self.num_snapshots)

    @property
    def flat(self) -> "Observation":
        """Each snapshot as a trial of its own."""
        return self if self.num_snapshots == 1 else self._flat

    @_cached_with_gradient
    def _flat(self) -> "Observation":
        shared = ("noise", "scale", "window", "leakage")
        repeated: dict[str, Any] = {
            name: self.repeated(value) for name in shared if (value := vars(self)[name]) is not None
        }
        return replace(
            self,
            grid=self.grid.one_snapshot,
            snapshots=np.zeros(1, np.int64),
            y=self.signal[:, None],
            precision=None if self.precision is None else self.precision.flatten(0, 1)[:, None],
            trials=torch.arange(len(self.signal), device=self.y.device),
            **repeated,
        )

    def with_signal(self, signal: Tensor) -> "Observation":
        """The same set-up with other values `signal` [batch, subcarriers, measurements]."""
        return replace(self, y=self.split(signal))

    def on(self, subcarriers: Tensor) -> "Observation":
        """The same on these `subcarriers` alone, by their indices."""
        if is_everything(subcarriers, self.num_subcarriers):
            return self
        system = replace(self.system, subcarrier_offsets=tuple(self.system.offsets[subcarriers.tolist()]))
        band, precision = band_of(system, self.scale.dtype, self.y.device), self.precision
        if precision is not None and precision.shape[2] > 1:
            precision = precision[:, :, subcarriers]
        front_end, y = self.front_end.on(system), self.y[:, :, subcarriers]
        return replace(self, system=system, band=band, front_end=front_end, y=y, precision=precision)

    def during(self, snapshots: np.ndarray) -> "Observation":
        """The same on these `snapshots` alone, by their indices in `y`."""
        if len(snapshots) == self.num_snapshots and (np.diff(snapshots) > 0).all():
            return self
        index = snapshots.tolist()
        entries = self.split(torch.arange(len(self.signal), device=self.y.device))[:, index].flatten()
        precision = None if self.precision is None else self.precision[:, index]
        front_end, y = self.front_end[entries], self.y[:, index]
        return replace(self, snapshots=self.snapshots[snapshots], front_end=front_end, y=y, precision=precision)

    def own(self, values: Tensor) -> Tensor:
        """These trials' part of `values` [1 or trials, ...], which a search holds for its whole batch."""
        return values if len(values) == 1 else values[self.trials]

    @_cached_with_gradient
    def signal(self) -> Tensor:
        """`y` as [batch, subcarriers, measurements]."""
        return self.y.flatten(0, 1)

    @property
    def num_snapshots(self) -> int:
        """S."""
        return self.y.shape[1]

    @property
    def num_subcarriers(self) -> int:
        """M."""
        return self.y.shape[2]

    @property
    def num_measurements(self) -> int:
        """P."""
        return self.y.shape[3]

    @property
    def times(self) -> np.ndarray:
        """[snapshots], in seconds."""
        return self.grid.times[self.snapshots]

    @property
    def ports(self) -> np.ndarray:
        """[snapshots], counted from 0."""
        return self.grid.ports[self.snapshots]

    @cached_property
    def weights(self) -> Tensor | None:
        """The precision as [batch, subcarriers, 1 or measurements]. None if the rows of Φ alone account for it."""
        return None if self.precision is None or self.precision.shape[2] == 1 else self.precision.flatten(0, 1)

    def masked(self, values: Tensor) -> Tensor:
        """Φ h as `values` [batch, subcarriers, measurements], with zeros where nothing was measured."""
        return values if self.weights is None else values * self.weights

    @cached_property
    def subcarrier_weights(self) -> Tensor | None:
        """[batch, subcarriers]: the share of the live measurements that each has. None if that is always 1."""
        if self.weights is None or self.weights.shape[2] == 1:
            return None if self.weights is None else self.weights[..., 0]
        return self.weights.sum(2) / self.live_measurements[:, None]

    @cached_property
    def live_measurements(self) -> Tensor:
        """[batch]: P without the dead measurements, and at least 1."""
        if self.precision is None or self.precision.shape[3] == 1:
            return self.scale.new_full((len(self.signal),), self.num_measurements)
        return self.precision.amax(2).sum(2).flatten().clamp_min(1)

    @cached_property
    def live_subcarriers(self) -> Tensor:
        """[batch]: the number of values of each live measurement, and at least 1."""
        if self.subcarrier_weights is None:
            return self.scale.new_full((len(self.signal),), self.num_subcarriers)
        return self.subcarrier_weights.sum(1).clamp_min(1)

    @cached_property
    def num_values(self) -> Tensor:
        """[batch]: the complex numbers that were measured, M P if none is missing."""
        return self.live_subcarriers * self.live_measurements

    @_cached_with_gradient
    def mean_power(self) -> Tensor:
        """[batch], of the measured values."""
        return safe_divisor(energy(self.signal, 2) / self.num_values)

    @cached_property
    def rounding_level(self) -> Tensor:
        """[batch]: the variance of the phases' rounding error. As a floor on σ², it keeps paths from fitting that."""
        rounding = 10 * torch.finfo(self.scale.dtype).eps * max(self.system.wavenumber * self.system.aperture, 100)
        return rounding**2 * self.mean_power.detach()

    @cached_property
    def knows_noise(self) -> bool:
        """Whether every trial has its noise variance, which spares estimating it."""
        return not self.noise.isnan().any()

    def noise_or(self, level: Tensor) -> Tensor:
        """[batch]: the given noise variance, or else `level`; at least the `rounding_level`."""
        given = self.repeated(self.noise)
        return torch.maximum(torch.where(given.isnan(), level, given), self.rounding_level)

    @property
    def operator(self) -> Operator:
        """Φ."""
        return self.front_end.operator

    @cached_property
    def changing(self) -> Tensor:
        """[trials]: whether Φ changes from snapshot to snapshot."""
        changing = torch.zeros_like(self.scale, dtype=torch.bool)
        for part in self.operator.contents() if self.num_snapshots > 1 else ():
            if isinstance(part, Tensor) and len(part) > 1:
                changing |= (self.split(part) != self.split(part)[:, :1]).flatten(1).any(1)
        return changing

    @cached_property
    def positions(self) -> Tensor:
        """[1 or batch, used, dimensions], in metres, of the antennas that the front end uses."""
        return self.system.array.positions(self.operator.antennas, self.scale)

    def delay_grid(self, oversampling: int) -> DelayGrid:
        """The band's delays within the `window`, with `oversampling` points per resolution cell."""
        grid = delay_grid(self.system, oversampling, self.scale.dtype, self.y.device)
        return grid if self.window is None else grid.within(self.repeated(self.window))

    def steering(self, support: Support, band: Band | None = None) -> Tensor:
        """The paths' steering vectors at `positions`, as `Support.shaped`: [batch, nodes of the band, paths, used]."""
        difference = self.system.array.path_difference(
            self.positions[:, None], support.direction, support.inverse_distance
        )
        return support.shaped(self.system, (band or self.band).atoms(difference), self.operator.at_used)

    def atoms(self, support: Support) -> Tensor:
        """Φ times the paths' steering vectors, [batch, nodes, paths, measurements]."""
        return self.operator.combine(self.steering(support))

    def measured_energy(self, steering: Tensor) -> Tensor:
        """[batch, count]: ‖Φ a‖² over the measured values, as a mean over all subcarriers, for `steering` vectors a."""
        return energy(self.operator.measure(steering)) * (self.live_subcarriers / self.num_subcarriers)[:, None]

    @property
    def sparsity(self) -> float:
        """N / P, at least 1."""
        return max(self.system.num_antennas / self.num_measurements, 1)

    @cached_property
    def energy_factor(self) -> Tensor:
        """[batch]: from an energy in the pilots to that in the channel. It is N / tr ΦᴴΦ on a complete band."""
        seen = safe_divisor(self.operator.antenna_power(self.y).detach().sum(1)) * self.live_subcarriers
        return self.system.num_antennas * self.num_subcarriers / seen

    @property
    def suggested_energy(self) -> Tensor:
        """[batch]: ‖y‖² times `energy_factor`, the channel's energy, noise included, if Φ favours no part of it."""
        return self.mean_power.detach() * self.num_values * self.energy_factor

    @cached_property
    def coverage(self) -> Coverage:
        """What Φ sees, for each of the batch."""
        return Coverage.of(self.system, self.operator, self.signal)

    @property
    def blindness(self) -> Tensor:
        """[batch]: that of `coverage`, or 0 if Φ changes, as one snapshot may then see what another misses."""
        return self.coverage.blindness * self.repeated(~self.changing)

    def gaps(self) -> Tensor:
        """[1 or batch, antennas]: the antennas that lie too far from all observed ones to be interpolated."""
        return self.system.array.unobserved(self.operator.antenna_power(self.y) > 0, round(4 * self.sparsity) + 1)

    def has_wide_gap(self) -> Tensor:
        """[1 or batch]: whether the `gaps` make spaced subarrays of the array."""
        return self.gaps().float().mean(1) > WIDE_GAP


_PER_TRIAL = ("y", "precision", "noise", "scale", "window", "leakage", "trials")
_HANDED_ON = ("num_values", "mean_power", "rounding_level")


def pooled(values: Tensor, snapshots: int) -> Tensor:
    """`values` [trials × `snapshots`, ...] replaced by their trial's mean."""
    return values if snapshots == 1 else values.unflatten(0, (-1, snapshots)).mean(1).repeat_interleave(snapshots, 0)
