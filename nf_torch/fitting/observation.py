"""Pilots in the form that the path-based estimators work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.fitting.blindness import Coverage
from nf_torch.fitting.delays import DelayGrid, delay_grid
from nf_torch.fitting.support import Support
from nf_torch.physics.band import Band, band_of
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.operators import Operator
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import Index, energy, is_everything, normalised, safe_divisor, take

# The share of the antennas that must lie in `gaps` for the array to count as spaced subarrays.
WIDE_GAP = 0.1


@dataclass(frozen=True)
class Observation:
    """Pilots scaled to a peak of 1 in each trial, so that no threshold depends on the input's scale.

    Attributes:
        y: [trials, subcarriers, measurements].
        scale: [trials], the factor back to the input's scale; 0 for an all-zero trial.
        mean_power: [trials], of `y`.
        noise: [trials], the noise variance in the scale of `y`, if known.
        trials: [trials], each one's index in the batch that `of` was given.
    """

    system: System
    band: Band
    front_end: MeasurementModel
    y: Tensor
    scale: Tensor
    mean_power: Tensor
    noise: Tensor | None
    trials: Tensor

    @classmethod
    def of(cls, system: System, pilots: Pilots) -> "Observation":
        """`pilots` for the `system` of an estimator. A line's antennas are put in order; see `System.in_order`."""
        system, front_end, y = system.one_snapshot, pilots.front_end, pilots.y
        if system.line_order is not None:
            system, (front_end, y) = system.in_order, front_end.on(system).in_order(y)
        y, scale = normalised(y)
        noise = pilots.noise_variance
        if noise is not None:
            noise = (noise / safe_divisor(scale).double().square()).to(scale.dtype)
        band, mean_power = band_of(system, scale.dtype, y.device), safe_divisor(energy(y, 2) / y[0].numel())
        return cls(system, band, front_end, y, scale, mean_power, noise, torch.arange(len(y), device=y.device))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, trials: Index) -> "Observation":
        if is_everything(trials, len(self)):
            return self
        return replace(
            self,
            front_end=self.front_end[trials],
            y=take(self.y, trials),
            scale=self.scale[trials],
            mean_power=self.mean_power[trials],
            noise=None if self.noise is None else self.noise[trials],
            trials=self.trials[trials],
        )

    def own(self, values: Tensor) -> Tensor:
        """These trials' part of `values` [1 or trials, ...], which belong to the whole batch."""
        return values if len(values) == 1 else values[self.trials]

    def on(self, subcarriers: Tensor) -> "Observation":
        """The same on these `subcarriers` alone, by their indices."""
        if is_everything(subcarriers, self.num_subcarriers):
            return self
        system = replace(self.system, subcarrier_offsets=tuple(self.system.offsets[subcarriers.tolist()]))
        band = band_of(system, self.scale.dtype, self.y.device)
        return replace(self, system=system, band=band, front_end=self.front_end.on(system), y=self.y[:, subcarriers])

    @property
    def num_subcarriers(self) -> int:
        """M."""
        return self.y.shape[1]

    @property
    def num_measurements(self) -> int:
        """P."""
        return self.y.shape[2]

    @property
    def num_values(self) -> int:
        """M P, the complex numbers in one trial's pilots."""
        return self.num_subcarriers * self.num_measurements

    @property
    def operator(self) -> Operator:
        """Φ."""
        return self.front_end.operator

    @cached_property
    def positions(self) -> Tensor:
        """[1 or trials, used, dimensions], in metres, of the antennas that the front end uses."""
        return self.system.array.positions(self.operator.antennas, self.scale)

    def delay_grid(self, oversampling: int) -> DelayGrid:
        """The band's delays, with `oversampling` points per resolution cell."""
        return delay_grid(self.system, oversampling, self.scale.dtype, self.y.device)

    def steering(self, support: Support) -> Tensor:
        """The paths' steering vectors at `positions`, as `Support.shaped`: [trials, nodes, paths, used]."""
        place = (self.positions[:, None], support.direction, support.inverse_distance)
        return support.shaped(
            self.system, self.band.atoms(self.system.array.path_difference(*place)), self.operator.at_used
        )

    def atoms(self, support: Support) -> Tensor:
        """Φ times the paths' steering vectors, [trials, nodes, paths, measurements]."""
        return self.operator.combine(self.steering(support))

    @property
    def sparsity(self) -> float:
        """N / P, at least 1."""
        return max(self.system.num_antennas / self.num_measurements, 1)

    @property
    def energy_factor(self) -> Tensor:
        """N / tr ΦᴴΦ, [1 or trials]: from an energy in the pilots to that in the channel."""
        return self.system.num_antennas / self.operator.antenna_power(self.y).detach().sum(1)

    @cached_property
    def coverage(self) -> Coverage:
        """What Φ sees."""
        return Coverage.of(self.system, self.operator, self.y)

    def gaps(self) -> Tensor:
        """[1 or trials, antennas]: the antennas that lie too far from all observed ones to be interpolated."""
        return self.system.array.unobserved(self.operator.antenna_power(self.y) > 0, round(4 * self.sparsity) + 1)

    def has_wide_gap(self) -> Tensor:
        """[1 or trials]: whether the `gaps` make spaced subarrays of the array."""
        return self.gaps().float().mean(1) > WIDE_GAP

    @cached_property
    def rounding_level(self) -> Tensor:
        """[trials]: the variance that rounded phases leave. No path should be spent on it, even without noise."""
        rounding = 10 * torch.finfo(self.scale.dtype).eps * max(self.system.wavenumber * self.system.aperture, 100)
        return rounding**2 * self.mean_power.detach()
