"""A few point sources, some of which reach only a part of the array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel, unit_power_factor
from nf_torch.channels.motion import level_directions, ray_factors
from nf_torch.channels.paths import Channels
from nf_torch.channels.polarisation import at_unit_power
from nf_torch.channels.rays import MOST_AZIMUTH, MOST_ELEVATION, Rays, centred_positions, direction_of, user_position
from nf_torch.errors import InputError, check_count, check_positive, check_positive_range, check_probability
from nf_torch.physics.limits import MOST_PATHS
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import pick, power, safe_divisor, scaled


@dataclass(frozen=True)
class PartlyVisible(ChannelModel):
    r"""Point paths with an amplitude profile v along the array, in the symbols of `Paths.channel`:

    .. math::

        h_{m,n} = \sum_l g_l \, v_{l,n} \, \frac{r_l}{r_{l,n}} \, e^{-j 2\pi f_m \tau_l} \, e^{-j k_m (r_{l,n} - r_l)}

    A blocked path reaches one stretch of each of the array's axes. At a distance x inside the stretch's nearer edge,
    v = 1 / (1 + exp(-4 x / w)), so it rises over the width w. Any other path has v = 1. The user is the source of the
    path that delivers the most energy. Estimators are not given the number of paths.

    Args:
        num_paths: L, the number of paths.
        distance_range: From the array's centre, in metres. Default: the range that the system searches.
        blockage_probability: That a path is blocked.
        visible_share: The length of a stretch over that of the array, drawn uniformly. It may start at either end.
        edge_width: w over the length of the array, drawn on a logarithmic scale.
        max_excess_distance: A path's delay is (r + excess) / c, with the excess uniform up to this, in metres.
        speed: Of the user in m/s, in a random level direction. It shows on a system with `snapshot_times`.
    """

    num_paths: int = 3
    distance_range: tuple[float, float] | None = None
    blockage_probability: float = 0.7
    visible_share: tuple[float, float] = (0.25, 0.8)
    edge_width: tuple[float, float] = (0.002, 0.2)
    max_excess_distance: float = 0.0
    speed: float = 0.0

    def __post_init__(self) -> None:
        check_count("scenario.num_paths", self.num_paths, limit=MOST_PATHS)
        check_probability("scenario.blockage_probability", self.blockage_probability)
        check_positive("scenario.max_excess_distance", self.max_excess_distance, or_zero=True)
        check_positive("scenario.speed", self.speed, or_zero=True)
        check_positive_range("scenario.edge_width", self.edge_width)
        if self.distance_range is not None:
            check_positive_range("scenario.distance_range", self.distance_range)
        if check_positive_range("scenario.visible_share", self.visible_share)[1] > 1:
            raise InputError(f"scenario.visible_share is {list(self.visible_share)}; give shares of at most 1.")

    @property
    def summary(self) -> str:
        return f"with L = {self.num_paths}, partly visible"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        positions = centred_positions(system)
        rays = Rays.cat([self._trial(system, positions, generator) for generator in generators])
        strongest = (power(rays.gain[..., 0]) * rays.visibility.square().sum(2)).argmax(1)
        user = user_position(system, pick(rays.direction[:, :, 0] * rays.distance[..., None], strongest))
        h = rays.to(device).channel(system, dtype)
        return Channels(scaled(h, unit_power_factor(h)), None, user.to(device, dtype.to_real()))

    def _trial(self, system: System, positions: Tensor, rng: np.random.Generator) -> Rays:
        """One trial, with each path as a group of one ray."""
        count = self.num_paths
        azimuth, elevation = torch.tensor(rng.uniform(-1, 1, (2, count)))
        direction = direction_of(MOST_AZIMUTH * azimuth, MOST_ELEVATION * elevation * positions[:, 1].any())
        distance = torch.tensor(rng.uniform(*(self.distance_range or system.distance_range), count))
        delay = (distance + torch.tensor(rng.uniform(0, self.max_excess_distance, count))) / SPEED_OF_LIGHT
        gain = torch.view_as_complex(torch.tensor(rng.standard_normal((count, 1, 2))))
        spreading = distance[:, None] / ((distance[:, None] * direction)[:, None] - positions).norm(dim=2)
        visibility = spreading * self._windows(positions, rng)
        rays = Rays(direction[None, :, None], distance[None], delay[None], gain[None], visibility[None])
        if (labels := system.array.polarisations) > 1:
            factors = torch.view_as_complex(torch.tensor(rng.standard_normal((1, count, 1, labels, 2))))
            rays = replace(rays, polarisation=at_unit_power(factors))
        if system.snapshot_axis:
            rays = replace(rays, snapshots=ray_factors(system, self.speed, level_directions(rng, (1, count, 1)), rng))
        return rays

    def _windows(self, positions: Tensor, rng: np.random.Generator) -> Tensor:
        """v, [paths, antennas], with a peak of 1."""
        shape = (self.num_paths, 1, 3)
        extent = positions.amax(0) - positions.amin(0)
        place = (positions - positions.amin(0)) / safe_divisor(extent)
        length = torch.tensor(rng.uniform(*self.visible_share, shape))
        # Half of the stretches reach an end of the array, where they have no edge.
        start = torch.tensor(rng.uniform(-0.5, 1.5, shape))
        low = torch.where(start <= 0, -torch.inf, start.clamp(0, 1) * (1 - length))
        high = torch.where(start >= 1, torch.inf, start.clamp(0, 1) * (1 - length) + length)
        width = torch.tensor(rng.uniform(np.log(self.edge_width[0]), np.log(self.edge_width[1]), shape)).exp()
        level = torch.nn.functional.logsigmoid(4 * torch.minimum(place - low, high - place) / width)
        blocked = torch.tensor(rng.random((self.num_paths, 1)) < self.blockage_probability)
        level = blocked * level[..., extent > 0].sum(2)
        return (level - level.amax(1, keepdim=True)).exp()
