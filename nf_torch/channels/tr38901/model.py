"""The scenario: users, their clusters as spherical rays, and the channels that these add up to."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel, unit_power_factor
from nf_torch.channels.motion import ray_factors
from nf_torch.channels.paths import Channels
from nf_torch.channels.polarisation import coupling
from nf_torch.channels.rays import MOST_AZIMUTH, Rays, centred_positions, direction_of, user_position
from nf_torch.channels.tr38901 import release19
from nf_torch.channels.tr38901.element import PATTERNS, element_amplitude, tilted
from nf_torch.channels.tr38901.environments import ENVIRONMENTS
from nf_torch.channels.tr38901.far_field import Clusters, check_installed, draw_clusters
from nf_torch.errors import InputError, check_choice, check_flag, check_number, check_positive, check_positive_range
from nf_torch.physics.draws import Draws
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import phasor, scaled

CARRIERS = (0.5e9, 100e9)
# The users in one call to Sionna, which takes about as long as for one. Trials are drawn in fixed blocks, so
# changing the number would change every seed's channels.
USERS_PER_DRAW = 32
# Table 7.5-5: the sub-cluster of each ray of the two strongest clusters, and their delays in units of c_DS.
SUBCLUSTER_OF_RAY = (0,) * 8 + (1,) * 4 + (2,) * 4 + (1,) * 2 + (0,) * 2
SUBCLUSTER_DELAYS = (0.0, 1.28, 2.56)


@dataclass(frozen=True)
class TR38901(ChannelModel):
    """The channels of 3GPP TR 38.901, Release 19. It needs the package sionna-no-rt.

    Each ray of cluster n is a spherical wave from the distance sₙ (d₃D + c Δτ + c τₙ), for the user's distance d₃D,
    the excess delay Δτ and the cluster's delay τₙ. docs/channels.md lists what is modelled.

    Args:
        environment: "umi" (street canyon), "uma" or "office".
        los: Whether the users have a line of sight.
        distance_range: Of the user from the array's centre, in metres. Default: the range that the system searches,
            from the least distance that the standard allows.
        near_field: Spherical waves (clause 7.6.13), or else plane ones.
        visibility: Whether clusters may reach only a part of the array (clause 7.6.14.1.3).
        speed: Of the user in m/s, in a random level direction. It shows on a system with `snapshot_times`.
        element_pattern: Of the array's antennas: "isotropic", or "38.901" for Table 7.3-1. The user's are isotropic.
        tilt_deg: The array's mechanical downtilt. Positions are given along the tilted array's own axes.
    """

    environment: str = "umi"
    los: bool = True
    distance_range: tuple[float, float] | None = None
    near_field: bool = True
    visibility: bool = True
    speed: float = 0.0
    element_pattern: str = "isotropic"
    tilt_deg: float = 0.0

    def __post_init__(self) -> None:
        drop = ENVIRONMENTS[check_choice("scenario.environment", self.environment, ENVIRONMENTS)].drop
        for name in ("los", "near_field", "visibility"):
            check_flag(f"scenario.{name}", getattr(self, name))
        check_positive("scenario.speed", self.speed, or_zero=True)
        # YAML reads 38.901 as a number.
        vars(self)["element_pattern"] = check_choice("scenario.element_pattern", str(self.element_pattern), PATTERNS)
        if abs(check_number("scenario.tilt_deg", self.tilt_deg)) > 90:
            raise InputError(f"scenario.tilt_deg is {self.tilt_deg:g}; give a downtilt within ±90 degrees.")
        given = self.distance_range
        if given is not None and check_positive_range("scenario.distance_range", given)[0] < drop:
            raise InputError(
                f"scenario.distance_range starts at {given[0]:g} m, but users in {self.environment} are "
                f"{drop:g} m below the array; start it there or beyond."
            )
        check_installed()

    @property
    def summary(self) -> str:
        sight = "with" if self.los else "without"
        return f"from TR 38.901 {ENVIRONMENTS[self.environment].label} {sight} a line of sight"

    def _draw_trials(self, system: System, draws: Draws, dtype: torch.dtype, device: torch.device) -> Channels:
        rays, users = self.rays(system, draws)
        h = rays.to(device).channel(system, dtype)
        position = user_position(system, users).to(device, dtype.to_real()) if self.los else None
        return Channels(scaled(h, unit_power_factor(h)), None, position)

    def rays(self, system: System, draws: Draws) -> tuple[Rays, Tensor]:
        """The rays of these trials, and their users [trials, 3] in metres from the array's centre.

        The groups are the direct path, the clusters, and the two later sub-clusters of the two strongest.
        """
        if not CARRIERS[0] <= system.carrier_frequency <= CARRIERS[1]:
            raise InputError(
                f"TR 38.901 covers 0.5 to 100 GHz, not {system.carrier_frequency / 1e9:g} GHz; "
                "change system.carrier_frequency, or use scenario=clustered."
            )
        skipped = draws.first % USERS_PER_DRAW
        parts, users = [], []
        for first in range(draws.first - skipped, draws.first + draws.count, USERS_PER_DRAW):
            rng = next(replace(draws, first=first).generators("paths"))
            users.append(self._users(system, rng))
            parts.append(self._rays_of(system, users[-1], rng))
        wanted = slice(skipped, skipped + draws.count)
        rays, roll = Rays.cat(parts)[wanted], _roll(system)
        return replace(rays, direction=rays.direction @ roll), tilted(torch.cat(users)[wanted], self.tilt_deg) @ roll

    def _users(self, system: System, rng: np.random.Generator) -> Tensor:
        """[users, 3]: uniform in distance, and in azimuth over a sector."""
        environment = ENVIRONMENTS[self.environment]
        least, (nearest, farthest) = math.hypot(environment.nearest, environment.drop), system.distance_range
        low, high = self.distance_range or (max(nearest, least), farthest)
        if low >= high:
            raise InputError(
                f"Users in {self.environment} are at least {least:.1f} m away, but system.distance_range ends at "
                f"{farthest:g} m; extend it."
            )
        distance = torch.tensor(rng.uniform(low, high, USERS_PER_DRAW))
        azimuth = torch.tensor(rng.uniform(-MOST_AZIMUTH, MOST_AZIMUTH, USERS_PER_DRAW))
        return distance[:, None] * direction_of(azimuth, -(environment.drop / distance).asin())

    def _rays_of(self, system: System, users: Tensor, rng: np.random.Generator) -> Rays:
        environment, los = ENVIRONMENTS[self.environment], bool(self.los)
        clusters = draw_clusters(self.environment, los, system.carrier_frequency, users, int(rng.integers(2**63)))
        distance = users.norm(dim=1, keepdim=True)
        excess = 10 ** torch.tensor(rng.normal(*environment.excess_delay, distance.shape)) * (not los)

        # The direct path goes in front, as a cluster whose rays coincide.
        k_factor = clusters.k_factor[:, None]
        power = torch.cat([k_factor, clusters.power], 1) / (1 + k_factor)
        direct = (users / distance)[:, None, None].expand_as(clusters.direction[:, :1])
        direction = tilted(torch.cat([direct, clusters.direction], 1), self.tilt_deg)
        delay = distance / SPEED_OF_LIGHT + excess + torch.nn.functional.pad(clusters.delay, (1, 0))
        share = torch.nn.functional.pad(release19.source_shares(environment, clusters.power, rng), (1, 0), value=1)
        phase = torch.tensor(rng.uniform(0, 2 * math.pi, direction.shape[:3]))
        gain = phasor(phase) * (power[..., None] / phase.shape[2]).sqrt()
        gain[:, 0] = 0
        gain[:, 0, 0] = phasor(phase[:, 0, 0]) * power[:, 0].sqrt()
        if self.element_pattern != "isotropic":
            gain = gain * element_amplitude(direction)
        visible = release19.visible_shares(environment, power, rng) if self.visibility else torch.ones_like(power)
        visibility = release19.visibility(centred_positions(system), visible, rng)

        cluster, lag, members = _groups(clusters)
        of_groups = torch.arange(len(users))[:, None], cluster
        delay = delay[of_groups] + lag
        source = share[of_groups] * SPEED_OF_LIGHT * delay if self.near_field else torch.full_like(delay, math.inf)
        labels = system.array.polarisations
        polarisation = coupling(labels, clusters.xpr, rng)[of_groups] if labels > 1 else None
        rays = Rays(direction[of_groups], source, delay, gain[of_groups] * members, visibility[of_groups], polarisation)
        if not system.snapshot_axis:
            return rays
        at_user = torch.cat([-direct, clusters.at_user], 1)[of_groups]
        return replace(rays, snapshots=ray_factors(system, self.speed, at_user, rng))


def _roll(system: System) -> Tensor:
    """[3, 3], which turns rows of (level, up, away) to the array's own axes. A vertical column's first axis is up."""
    along, across = system.array.axes[:2, 2]
    is_level = abs(along) < 1e-9 or math.hypot(along, across) < 0.1  # An array on a ceiling has no up.
    angle = 0.0 if is_level else math.atan2(along, across)
    cos, sin = math.cos(angle), math.sin(angle)
    return torch.tensor([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], dtype=torch.float64)


def _groups(clusters: Clusters) -> tuple[Tensor, Tensor, Tensor]:
    """Split the two strongest clusters in three (clause 7.5, step 11).

    Returns each group's cluster [users, groups], counted from the direct path; its further delay [users, groups]
    in seconds; and which of the cluster's rays it holds, [users, groups, rays].
    """
    users, count = len(clusters.power), 1 + clusters.power.shape[1]
    strongest = 1 + clusters.power.topk(2).indices
    cluster = torch.cat([torch.arange(count).expand(users, -1), strongest, strongest], 1)
    part = torch.tensor([0] * count + [1, 1, 2, 2])
    lag = clusters.cluster_delay_spread[:, None] * clusters.delay.new_tensor(SUBCLUSTER_DELAYS)[part]
    is_split = (cluster[..., None] == strongest[:, None]).any(2, keepdim=True)
    return cluster, lag, ~is_split | (torch.tensor(SUBCLUSTER_OF_RAY) == part[:, None])
