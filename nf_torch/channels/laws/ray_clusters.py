"""Near-field clusters of separable rays, over a wide band."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.laws.plane_waves import check_line
from nf_torch.channels.paths import Channels
from nf_torch.channels.rays import Rays, direction_of
from nf_torch.errors import InputError, check_count, check_positive, check_positive_range
from nf_torch.physics.limits import MOST_PATHS
from nf_torch.physics.system import SPEED_OF_LIGHT, System

# A ray lies within this many standard deviations of its cluster's centre.
CLIP = 2


@dataclass(frozen=True)
class RayClusters(ChannelModel):
    """Clusters of spherical waves on a uniform line: the terahertz law of Gao et al.'s AMP-SBL unfolding.

    A cluster's centre is uniform in angle within ±90° of broadside, and in distance. Its rays' angles and distances
    are Laplacian around that, and clipped at two standard deviations. Each ray has a Gaussian gain and the delay
    distance / c. The mean power is 1 over all trials, and not in each.

    Args:
        num_clusters: In each trial.
        rays_per_cluster: All have the same mean power.
        spread_deg: The standard deviation of a ray's angle, before clipping.
        distance_spread: The same for its distance, in metres.
        distance_range: Of the clusters' centres, in metres from the array's centre.
    """

    num_clusters: int = 3
    rays_per_cluster: int = 10
    spread_deg: float = 4.0
    distance_spread: float = 1.0
    distance_range: tuple[float, float] = (5.0, 30.0)

    def __post_init__(self) -> None:
        check_count("scenario.num_clusters", self.num_clusters, limit=MOST_PATHS)
        check_count("scenario.rays_per_cluster", self.rays_per_cluster, limit=MOST_PATHS)
        check_positive("scenario.spread_deg", self.spread_deg, or_zero=True)
        check_positive("scenario.distance_spread", self.distance_spread, or_zero=True)
        check_positive_range("scenario.distance_range", self.distance_range)
        if CLIP * self.distance_spread >= self.distance_range[0]:
            raise InputError(
                f"scenario.distance_spread is {self.distance_spread:g} m, so rays would reach the array; "
                f"keep it below {self.distance_range[0] / CLIP:g} m, or raise scenario.distance_range."
            )

    @property
    def summary(self) -> str:
        return f"from {self.num_clusters} cluster{'s' * (self.num_clusters > 1)} of {self.rays_per_cluster} rays"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        check_line(system, "The law of ray clusters")
        if system.snapshot_axis:
            raise InputError("The law of ray clusters has no motion and no ports; give a system without snapshots.")
        numbers = np.stack([self._draw_rays(generator) for generator in generators], 1)
        angle, distance, real, imaginary = torch.tensor(numbers, device=device)
        direction = direction_of(angle, torch.zeros_like(angle))[:, :, None]
        gain = torch.complex(real, imaginary)[..., None] / (2 * angle.shape[1]) ** 0.5
        visibility = distance.new_ones(()).expand(*distance.shape, system.num_antennas)
        # Each ray has its own delay, so each is a group.
        rays = Rays(direction, distance, distance / SPEED_OF_LIGHT, gain, visibility)
        return Channels(rays.channel(system, dtype), None)

    def _draw_rays(self, generator: np.random.Generator) -> np.ndarray:
        """[angle from broadside in rad, distance, Re g, Im g] × rays."""
        shape = (2, self.num_clusters, self.rays_per_cluster)
        offsets = generator.laplace(0, 0.5**0.5, shape).clip(-CLIP, CLIP)
        angle = generator.uniform(-90, 90, (self.num_clusters, 1)) + self.spread_deg * offsets[0]
        distance = generator.uniform(*self.distance_range, (self.num_clusters, 1)) + self.distance_spread * offsets[1]
        return np.stack([np.radians(angle), distance, *generator.standard_normal(shape)]).reshape(4, -1)
