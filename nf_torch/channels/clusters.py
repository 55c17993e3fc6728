"""Random clusters of rays, over a wide range of environments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from nf_torch.channels.base import ChannelModel, unit_power_factor
from nf_torch.channels.motion import ray_factors
from nf_torch.channels.paths import Channels
from nf_torch.channels.polarisation import coupling
from nf_torch.channels.rays import MOST_AZIMUTH, MOST_ELEVATION, Rays, centred_positions, direction_of
from nf_torch.errors import (
    check_count,
    check_positive,
    check_positive_range,
    check_probability,
    check_range,
)
from nf_torch.physics.limits import MOST_CLUSTERS
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import scaled

# The groups in a cluster, and the rays in a group. The groups differ a little in delay and distance.
GROUPS = 3
RAYS = 6
# The spread of elevations over that of azimuths.
ELEVATION_SHARE = 0.3
# The mean and the standard deviation of a ray's cross-polarisation ratio.
XPR_DB = (8.0, 3.0)
# The range of the rms azimuth of a cluster's rays at the user. The clusters' own azimuths there are uniform.
USER_SPREAD_DEG = (3.0, 35.0)


@dataclass(frozen=True)
class Clustered(ChannelModel):
    """Clusters in angle and delay (Saleh and Valenzuela, 1987), each a spherical wave that may reach part of the array.

    Each trial draws its own environment from the ranges below; spreads are drawn on a logarithmic scale.

    Args:
        distance_range: Of the user from the array's centre, in metres. Default: the range that the system searches.
        max_clusters: The most clusters in a trial; the fewest is 2.
        los_probability: Of a direct path.
        k_factor_db: The direct path's power over that of all clusters.
        delay_spread: The mean excess delay of a cluster, in seconds.
        angle_spread_deg: The rms azimuth of the clusters, from the user's.
        cluster_spread_deg: The rms azimuth of a cluster's rays.
        ray_spread_db: The rms of the rays' powers is drawn up to this. Where it is large, a few rays dominate.
        blockage_probability: That a cluster, or the direct path, fades out beyond some point of the array.
        antenna_error: Each trial's antennas have complex gain errors, whose rms is drawn up to this.
        speed: Of the user in m/s, in a random level direction. It shows on a system with `snapshot_times`.
    """

    distance_range: tuple[float, float] | None = None
    max_clusters: int = 16
    los_probability: float = 0.6
    k_factor_db: tuple[float, float] = (-3.0, 20.0)
    delay_spread: tuple[float, float] = (5e-9, 100e-9)
    angle_spread_deg: tuple[float, float] = (8.0, 50.0)
    cluster_spread_deg: tuple[float, float] = (0.7, 12.0)
    ray_spread_db: float = 12.0
    blockage_probability: float = 0.3
    antenna_error: float = 0.0
    speed: float = 0.0

    def __post_init__(self) -> None:
        check_count("scenario.max_clusters", self.max_clusters, 2, limit=MOST_CLUSTERS)
        check_range("scenario.k_factor_db", self.k_factor_db)
        for name in ("distance_range", "delay_spread", "angle_spread_deg", "cluster_spread_deg"):
            if name != "distance_range" or self.distance_range is not None:
                check_positive_range(f"scenario.{name}", vars(self)[name])
        for name in ("ray_spread_db", "antenna_error", "los_probability", "blockage_probability", "speed"):
            check_positive(f"scenario.{name}", vars(self)[name], or_zero=True)
            if "probability" in name:
                check_probability(f"scenario.{name}", vars(self)[name])

    @property
    def summary(self) -> str:
        return f"with up to {self.max_clusters} clusters"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        positions = centred_positions(system).numpy()
        h = torch.cat([self._trial(system, positions, generator, dtype, device) for generator in generators])
        return Channels(scaled(h, unit_power_factor(h)), None)

    def _trial(
        self, system: System, positions: np.ndarray, rng: np.random.Generator, dtype: torch.dtype, device: torch.device
    ) -> torch.Tensor:
        """[1, *snapshots, subcarriers, antennas]. Cluster 0 is the direct path."""
        count = 1 + int(rng.integers(2, self.max_clusters + 1))
        delay_spread = _log_uniform(rng, self.delay_spread)
        distance = rng.uniform(*(self.distance_range or system.distance_range))
        angle_spread, cluster_spread = (
            math.radians(_log_uniform(rng, each)) for each in (self.angle_spread_deg, self.cluster_spread_deg)
        )
        scattered = np.arange(count) > 0
        excess = rng.exponential(delay_spread, count) * scattered
        power = np.exp(-rng.uniform(0.5, 2) * excess / delay_spread) * 10 ** (rng.normal(0, 0.4, count)) * scattered
        power[0] = power.sum() * 10 ** (rng.uniform(*self.k_factor_db) / 10) * (rng.random() < self.los_probability)

        shape = (count, GROUPS, RAYS)
        user = rng.uniform(-1, 1, 2) * (MOST_AZIMUTH, MOST_ELEVATION)
        centres = angle_spread * rng.normal(size=(count, 1, 1, 2))
        widths = cluster_spread * np.exp(rng.normal(0, 0.3, (count, 1, 1, 1)))
        offsets = widths * (0.8 * rng.laplace(0, 0.5**0.5, (*shape, 2)) + 0.6 * rng.normal(size=(count, GROUPS, 1, 2)))
        angles = user + (centres + offsets) * (1, ELEVATION_SHARE) * scattered[:, None, None, None]
        azimuth, elevation = angles[..., 0], angles[..., 1]
        direction = np.stack(
            [np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation)], -1
        )

        amplitude = 10 ** (rng.normal(0, rng.uniform(0, self.ray_spread_db), shape) / 20)
        gain = amplitude * np.exp(2j * np.pi * rng.random(shape))
        gain[0, 1:] = gain[0, :, 1:] = 0
        gain *= np.sqrt(power / (np.abs(gain) ** 2).sum((1, 2)))[:, None, None]
        group_delay = rng.exponential(rng.uniform(0, 0.15) * delay_spread, shape[:2]) * scattered[:, None]
        delay_m = distance + SPEED_OF_LIGHT * (excess[:, None] + group_delay)
        # The last bounce lies somewhere along the way, and no nearer than the array is long.
        source = np.maximum(delay_m * np.where(scattered, rng.uniform(0.1, 1, count), 1)[:, None], system.aperture)
        visibility = self._visibility(positions, rng, count).repeat(GROUPS, 0)
        parts = (
            direction.reshape(-1, RAYS, 3),
            source.ravel(),
            delay_m.ravel() / SPEED_OF_LIGHT,
            gain.reshape(-1, RAYS),
        )
        rays = Rays(*(torch.tensor(part[None], device=device) for part in (*parts, visibility)))
        if (labels := system.array.polarisations) > 1:
            xpr = torch.tensor(10 ** (rng.normal(*XPR_DB, (1, count - 1, GROUPS * RAYS)) / 10))
            rays = replace(rays, polarisation=coupling(labels, xpr, rng).reshape(1, -1, RAYS, labels).to(device))
        errors = rng.uniform(0, self.antenna_error) * rng.normal(0, 0.5**0.5, (system.num_antennas, 2)) @ (1, 1j)
        if system.snapshot_axis:
            spread = math.radians(_log_uniform(rng, USER_SPREAD_DEG))
            leaving = torch.tensor(rng.uniform(0, 2 * np.pi, (count, 1, 1)) + rng.normal(0, spread, shape))
            at_user = direction_of(leaving, 0 * leaving).view(1, -1, RAYS, 3)
            rays = replace(rays, snapshots=ray_factors(system, self.speed, at_user, rng).to(device))
        h = rays.channel(system, dtype)
        return h * torch.tensor(1 + errors).to(h)

    def _visibility(self, positions: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """[clusters, antennas]. A blocked cluster fades exponentially beyond a point on each of the array's axes."""
        extent = np.ptp(positions, axis=0)
        sides = rng.choice([-1, 1], (count, 1, 3))
        beyond = (
            sides * positions / np.where(extent > 0, extent, np.inf) - rng.uniform(-0.2, 0.5, (count, 1, 3))
        ).clip(0)
        rate = np.exp(rng.uniform(math.log(3), math.log(40), (count, 1)))
        blocked = rng.random((count, 1)) < self.blockage_probability
        return np.exp(-rate * blocked * np.linalg.norm(beyond * (extent > 0), axis=2))


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float]) -> float:
    return math.exp(rng.uniform(math.log(ends[0]), math.log(ends[1])))
