"""Pilots in the form that the path-based estimators work on."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.physics.band import Band, band_of
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import Index, energy, is_everything, nonzero, normalised, take


@dataclass(frozen=True)
class Observation:
    """Pilots scaled to a peak of 1 in each trial, so that no threshold depends on the input's scale.

    Attributes:
        y: [trials, subcarriers, measurements].
        scale: [trials], the factor back to the input's scale; 0 for an all-zero trial.
        mean_power: [trials], of `y`.
        noise: [trials], the noise variance in the scale of `y`, if known.
        column_weights: [1 or trials, ...], what a search keeps about a combiner from path to path.
        coarse: Whether `band` is the coarse one.
    """

    system: System
    front_end: FrontEnd
    y: Tensor
    scale: Tensor
    mean_power: Tensor
    noise: Tensor | None
    column_weights: Tensor | None = None
    coarse: bool = False

    @classmethod
    def of(cls, system: System, pilots: Pilots) -> "Observation":
        y, scale = normalised(pilots.y)
        noise = pilots.noise_variance
        if noise is not None:
            noise = (noise / nonzero(scale).double().square()).to(scale.dtype)
        return cls(system, pilots.front_end, y, scale, nonzero(energy(y, 2) / y[0].numel()), noise)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, trials: Index) -> "Observation":
        if is_everything(trials, len(self)):
            return self
        weights = self.column_weights
        return replace(
            self,
            column_weights=weights if weights is None or len(weights) == 1 else take(weights, trials),
            front_end=self.front_end[trials],
            y=take(self.y, trials),
            scale=self.scale[trials],
            mean_power=self.mean_power[trials],
            noise=None if self.noise is None else self.noise[trials],
        )

    @property
    def band(self) -> Band:
        return band_of(self.system, self.scale.dtype, self.y.device, self.coarse)

    @property
    def positions(self) -> Tensor:
        """[1 or trials, used], in metres, of the antennas that the front end uses."""
        return self.front_end.antennas.to(self.scale) * self.system.spacing

    def measure(self, field: Tensor) -> Tensor:
        """Measurements [trials, ..., P] of a field that is given at `positions`."""
        return self.front_end.combine(field)

    def noise_level(self, unexplained: Tensor, fitted: float) -> Tensor:
        """[trials]: the known noise variance, or else that of a residual.

        The residual has the energy `unexplained` after `fitted` complex numbers were fitted.
        """
        level = self.noise if self.noise is not None else unexplained / max(self.y[0].numel() - fitted, 1)
        # Rounded phases leave a residual that no path should be spent on, even without noise.
        rounding = 10 * torch.finfo(level.dtype).eps * max(self.system.wavenumber * self.system.aperture, 100)
        return torch.maximum(level, rounding**2 * self.mean_power)
