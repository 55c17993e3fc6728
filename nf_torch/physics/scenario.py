"""Random multipath channels."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count, check_positive, check_range
from nf_torch.physics.draws import Draws
from nf_torch.physics.geometry import to_position
from nf_torch.physics.steering import sum_of_paths
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import Batch, energy, phasor, pick, power, scaled


@dataclass(frozen=True)
class Paths(Batch):
    """True paths, each tensor [trials, paths], seen from antenna 0.

    Attributes:
        cos_angle: u = cos θ, with θ from the array axis.
        distance: r, in metres.
        delay: τ, in seconds.
        gain: g, complex, at the carrier.
    """

    cos_angle: Tensor
    distance: Tensor
    delay: Tensor
    gain: Tensor

    @property
    def position(self) -> Tensor:
        """The source of the strongest path, [trials, 2], in metres along and away from the array."""
        return pick(to_position(self.cos_angle, self.distance), power(self.gain).argmax(1))

    def subcarrier_gain(self, system: System) -> Tensor:
        """g exp(-j2π f_m τ), [trials, paths, subcarriers]."""
        offsets = torch.tensor(system.offsets).to(self.delay)
        return self.gain[..., None] * phasor(-2 * torch.pi * offsets * self.delay[..., None])

    def channel(self, system: System) -> Tensor:
        """h, [trials, subcarriers, antennas]."""
        return sum_of_paths(system, self.cos_angle, 1 / self.distance, self.subcarrier_gain(system))


@dataclass(frozen=True)
class Channels(Batch):
    """Channels `h` [trials, subcarriers, antennas], and the `paths` that they are made of."""

    h: Tensor
    paths: Paths


@dataclass(frozen=True)
class Scenario:
    """A distribution of channels: uniform u and r, Gaussian gains, each channel at mean power 1.

    Args:
        num_paths: L. One path is line of sight.
        distance_range: In metres. Default: the range that the system searches.
        cos_angle_range: Within [-1, 1].
        max_excess_distance: A path's delay is (r + excess) / c, with the excess uniform up to this
            many metres.
    """

    num_paths: int = 1
    distance_range: tuple[float, float] | None = None
    cos_angle_range: tuple[float, float] = (-1.0, 1.0)
    max_excess_distance: float = 0.0

    def __post_init__(self) -> None:
        check_count("scenario.num_paths", self.num_paths)
        check_positive("scenario.max_excess_distance", self.max_excess_distance, or_zero=True)
        if self.distance_range is not None:
            nearest, _ = check_range("scenario.distance_range", self.distance_range)
            check_positive("the lower end of scenario.distance_range", nearest)
        low, high = check_range("scenario.cos_angle_range", self.cos_angle_range)
        if low < -1 or high > 1:
            raise InputError(f"scenario.cos_angle_range is [{low:g}, {high:g}]; give cosines within [-1, 1].")

    def draw(
        self,
        system: System,
        trials: int,
        seed: int = 0,
        *,
        first_trial: int = 0,
        stream: str = "evaluation",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Channels:
        """Draw the trials from `first_trial` on. The streams are evaluation, training and validation."""
        generators = Draws(seed, trials, first_trial, stream).generators("paths")
        numbers = np.stack([self._draw_paths(system, generator) for generator in generators], 1)
        cos_angle, distance, delay, real, imaginary = torch.tensor(numbers).to(device, dtype.to_real())
        gain = torch.complex(real, imaginary)
        h = Paths(cos_angle, distance, delay, gain).channel(system)
        factor = (energy(h, 2) / h[0].numel()).rsqrt()
        return Channels(scaled(h, factor), Paths(cos_angle, distance, delay, scaled(gain, factor)))

    def _draw_paths(self, system: System, generator: np.random.Generator) -> np.ndarray:
        """[u, r, τ, Re g, Im g] × paths."""
        count = self.num_paths
        cos_angle = generator.uniform(*self.cos_angle_range, count)
        distance = generator.uniform(*(self.distance_range or system.distance_range), count)
        delay = (distance + generator.uniform(0, self.max_excess_distance, count)) / SPEED_OF_LIGHT
        return np.stack([cos_angle, distance, delay, *generator.standard_normal((2, count))])
