"""The paths that a fit consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.gains import FreeGains, GainModel
from nf_torch.physics.band import band_of
from nf_torch.physics.steering import path_differences
from nf_torch.physics.system import System
from nf_torch.tensors import Batch, phasor

# In 1/m. A smaller 1/r counts as 0, as the gradient of r would overflow.
LEAST_INVERSE_DISTANCE = 1e-8


@dataclass(frozen=True)
class Support(Batch):
    """The paths found so far, the paper's Λ. A path's "place" is its direction and distance from the reference antenna.

    Attributes:
        direction: [trials, paths, dimensions], along the array's own axes.
        inverse_distance: [trials, paths], ρ = 1 / r in 1/m.
        polarisation: [trials, paths, labels], complex and of rms 1, if the array has several. `fit_gains` sets it.
        active: [trials, paths], the slots that hold a path. None if all do.
    """

    direction: Tensor
    inverse_distance: Tensor
    gains: GainModel
    polarisation: Tensor | None = field(default=None, kw_only=True)
    active: Tensor | None = field(default=None, kw_only=True)

    @staticmethod
    def on_line(cos_angle: Tensor, inverse_distance: Tensor) -> "Support":
        """Paths with free gains at u and ρ [trials, paths]."""
        return Support(cos_angle[..., None], inverse_distance, FreeGains())

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """As `Batch.map`. If only some of the supports have unused slots, the others first get their masks."""
        supports = (self, *others)
        if len({each.active is None for each in supports}) > 1:
            supports = tuple(replace(each, active=each.used) for each in supports)
        return Batch.map(supports[0], function, *supports[1:])

    @property
    def slots(self) -> int:
        """The length of the paths' axis."""
        return self.direction.shape[1]

    @property
    def used(self) -> Tensor:
        """[trials, paths]: the slots that hold a path."""
        return torch.ones_like(self.inverse_distance, dtype=torch.bool) if self.active is None else self.active

    @property
    def counts(self) -> Tensor:
        """[trials]: the number of paths."""
        if self.active is None:
            return torch.full(self.direction.shape[:1], self.slots, device=self.direction.device)
        return self.active.sum(1)

    def padded(self, slots: int) -> Self:
        """The same paths in this number of `slots`. The new ones are unused, and hold zeros."""
        marked = replace(self, active=self.used)
        return marked.map(lambda each: F.pad(each, [0, 0] * (each.ndim - 2) + [0, slots - self.slots]))

    @property
    def distance(self) -> Tensor:
        """[trials, paths], in metres; infinite in the far field."""
        far = self.inverse_distance <= LEAST_INVERSE_DISTANCE
        return (1 / self.inverse_distance.masked_fill(far, 1)).masked_fill(far, torch.inf)

    @property
    def cos_angle(self) -> Tensor:
        """u, [trials, paths], from the array's first axis."""
        return self.direction[..., 0]

    def parameters(self) -> Tensor:
        """[trials, paths, parameters]: the direction, ρ, then those of the gain model."""
        return torch.cat([self.direction, torch.stack([self.inverse_distance, *self.gains.parameters()], -1)], -1)

    def with_parameters(self, values: Tensor) -> Self:
        """The same paths at other `parameters`."""
        count = self.direction.shape[2]
        gains = self.gains.with_parameters(values[..., count + 1 :])
        return replace(self, direction=values[..., :count], inverse_distance=values[..., count], gains=gains)

    def only(self, paths: Tensor) -> Self:
        """Each trial's `paths` [trials, count], in that order."""
        trials = torch.arange(len(paths), device=paths.device)[:, None]
        return self.map(lambda values: values[trials, paths])

    def shaped(self, system: System, atoms: Tensor, at: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """`atoms` [trials, nodes, paths, antennas] times each path's profile and polarisation, `at` their antennas."""
        atoms = self.gains.shaped(atoms, at)
        if self.active is not None:
            atoms = atoms * self.active[:, None, :, None]
        if self.polarisation is None:
            return atoms
        factors = self._polarised(system)
        return atoms * (factors if at is None else at(factors))[:, None]

    def _polarised(self, system: System) -> Tensor:
        assert self.polarisation is not None
        antennas = torch.arange(system.num_antennas, device=self.direction.device)
        return self.polarisation[..., system.array.label_of(antennas)]

    def carrier_steering(self, system: System) -> Tensor:
        """[trials, paths, antennas]: the steering vectors at the mean subcarrier, polarised but with no profile."""
        steering = phasor(-system.wavenumber * path_differences(system, self.direction, self.inverse_distance))
        return steering if self.polarisation is None else steering * self._polarised(system)

    def by_label(self, labels: int) -> Self:
        """[trials, paths × labels]: each path once for each polarisation, which alone sees it."""
        each = self.map(lambda values: values.repeat_interleave(labels, 1))
        identity = torch.eye(labels, dtype=self.direction.dtype.to_complex(), device=self.direction.device)
        return replace(each, polarisation=identity.repeat(len(self.direction), self.slots, 1))

    def channel(self, system: System, gain: Tensor) -> Tensor:
        """The sum of these paths, [trials, subcarriers, antennas], with `gain` [trials, paths, subcarriers]."""
        band = band_of(system, self.direction.dtype, self.direction.device)
        atoms = band.atoms(path_differences(system, self.direction, self.inverse_distance))
        return band.synthesize(gain, self.shaped(system, atoms))
