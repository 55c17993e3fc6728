"""A few near-field paths from preferred directions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from nf_torch.channels.base import ChannelModel, unit_power_factor
from nf_torch.channels.laws.plane_waves import check_narrowband_line
from nf_torch.channels.paths import Channels, Paths
from nf_torch.errors import InputError, check_count, check_number, check_positive, check_positive_range
from nf_torch.physics.limits import MOST_PATHS
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import phasor, scaled


@dataclass(frozen=True)
class PreferredDirections(ChannelModel):
    """Near-field paths around a few fixed directions, on a uniform line and one subcarrier: the law of SDL-LISTA.

    A path's u = cos θ is Gaussian around one of the directions, and 1 / r is uniform. Its gain is exp(-j k r) / r, as
    in free space. Each channel has mean power 1.

    Args:
        fewest_paths: The number of paths is uniform from this to `most_paths`.
        cos_angles: The directions, which are equally likely.
        cos_angle_spread: The standard deviation of u around a direction.
        distance_range: In metres from antenna 0. Default: the range that the system searches.
    """

    fewest_paths: int = 2
    most_paths: int = 5
    cos_angles: tuple[float, ...] = (-0.6, -0.45, -0.2, 0.3, 0.6)
    cos_angle_spread: float = 0.15
    distance_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_count("scenario.fewest_paths", self.fewest_paths)
        check_count("scenario.most_paths", self.most_paths, self.fewest_paths, limit=MOST_PATHS)
        check_positive("scenario.cos_angle_spread", self.cos_angle_spread, or_zero=True)
        cosines = [check_number("scenario.cos_angles", each) for each in np.array(self.cos_angles, object).ravel()]
        if not cosines or max(map(abs, cosines)) > 1:
            raise InputError(f"scenario.cos_angles is {cosines}; give one or more cosines within [-1, 1].")
        if self.distance_range is not None:
            check_positive_range("scenario.distance_range", self.distance_range)

    @property
    def summary(self) -> str:
        return f"with {self.fewest_paths} to {self.most_paths} paths from preferred directions"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        check_narrowband_line(system, "The law of preferred directions")
        if system.snapshot_axis:
            raise InputError("The law of preferred directions has no ports; give a system without snapshots.")
        numbers = torch.tensor(np.stack([self._draw_paths(system, generator) for generator in generators], 1))
        _, distance, present = numbers
        gain = present / distance * phasor(-2 * torch.pi / system.wavelength * distance)
        cos_angle, distance = numbers[:2].to(device, dtype.to_real())
        paths = Paths(cos_angle, distance, distance / SPEED_OF_LIGHT, gain.to(device, dtype))
        h = paths.channel(system)
        # The paths are not returned, as those that a trial lacks would count in its bound and its errors.
        return Channels(scaled(h, unit_power_factor(h)), None, paths.position)

    def _draw_paths(self, system: System, generator: np.random.Generator) -> np.ndarray:
        """[u, r, 1 if the trial has this path] × `most_paths`."""
        count, (nearest, farthest) = self.most_paths, self.distance_range or system.distance_range
        cos_angle = generator.normal(generator.choice(np.ravel(self.cos_angles), count), self.cos_angle_spread)
        distance = 1 / generator.uniform(1 / farthest, 1 / nearest, count)
        present = np.arange(count) < generator.integers(self.fewest_paths, count, endpoint=True)
        return np.stack([cos_angle.clip(-1, 1), distance, present])
