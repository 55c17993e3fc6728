"""Gaussian channels whose power over angle is a few Laplacian clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.laws.plane_waves import (
    antenna_places,
    check_narrowband_line,
    plane_waves,
    port_places,
    with_system_axes,
)
from nf_torch.channels.paths import Channels
from nf_torch.errors import check_count, check_flag, check_positive
from nf_torch.physics.limits import MOST_PATHS
from nf_torch.physics.system import System

# The grid of plane waves has this many directions for each beam width of the line, and at least the second number.
OVERSAMPLING = 4
FEWEST_DIRECTIONS = 64


@dataclass(frozen=True)
class LaplacianClusters(ChannelModel):
    """Far-field clusters on a uniform line and one subcarrier: the law of most published learned estimators.

    Each trial draws its clusters' centres uniformly within ±90° of broadside, and their shares of the power uniformly,
    scaled to sum to 1. Given these, the channel is Gaussian. With ports, the user draws clusters of its own, and the
    covariance is the Kronecker product of both ends'. The mean power is 1 over all trials, and not in each.

    Args:
        num_clusters: At each end.
        spread_deg: The standard deviation of a cluster's Laplacian power over angle, at the array.
        user_spread_deg: The same at the user, whose ports lie on a line, half a wavelength apart.
        alternate_signs: Negate every second antenna and port, as the published channels have it. That shifts u = cos θ
            by 1, so the power that piles up at endfire lies at broadside.
    """

    num_clusters: int = 3
    spread_deg: float = 2.0
    user_spread_deg: float = 35.0
    alternate_signs: bool = True

    distance_range = None

    def __post_init__(self) -> None:
        check_count("scenario.num_clusters", self.num_clusters, limit=MOST_PATHS)
        check_positive("scenario.spread_deg", self.spread_deg)
        check_positive("scenario.user_spread_deg", self.user_spread_deg)
        check_flag("scenario.alternate_signs", self.alternate_signs)

    @property
    def summary(self) -> str:
        return f"from {self.num_clusters} Laplacian cluster{'s' * (self.num_clusters > 1)}"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        check_narrowband_line(system, "The law of Laplacian clusters")
        power, waves = self._spectrum(antenna_places(system), self.spread_deg, generators)
        ports = port_places(system)
        white = (_complex_normal(generator, (len(ports), len(waves))) for generator in generators)
        h = torch.stack([each.to(dtype) for each in white]) * power.sqrt()[:, None].to(dtype.to_real())
        h = h @ waves.to(dtype)
        if len(ports) > 1:
            power, waves = self._spectrum(ports, self.user_spread_deg, generators)
            h = _square_root((waves.T * power[:, None]) @ waves.conj()).to(dtype) @ h
        return Channels(with_system_axes(h, system).to(device), None)

    def _spectrum(
        self, places: Tensor, spread_deg: float, generators: Sequence[np.random.Generator]
    ) -> tuple[Tensor, Tensor]:
        """Each trial's power [trials, directions] in even cells of u = cos θ, and their waves [directions, places]."""
        count = max(FEWEST_DIRECTIONS, math.ceil(OVERSAMPLING * float(places.max() - places.min() + 1)))
        edges = torch.linspace(-1, 1, count + 1, dtype=torch.float64)
        uniform = torch.tensor(np.stack([each.random((2, self.num_clusters, 1)) for each in generators]))
        centres, shares = torch.pi * (uniform[:, 0] - 0.5), uniform[:, 1]
        angles, scale = edges.asin(), math.radians(spread_deg) / math.sqrt(2)
        power = edges.new_zeros(len(generators), count)
        for centre, share in zip(centres.unbind(1), shares.unbind(1), strict=True):
            # A line sees the angles behind it, beyond either end, as their mirror images.
            for image in (centre, torch.pi - centre, -torch.pi - centre):
                power += share * _laplace_cdf((angles - image) / scale).diff()
        waves = plane_waves((edges[1:] + edges[:-1]) / 2, places)
        if self.alternate_signs:
            waves[:, 1::2] *= -1
        return power / power.sum(1, keepdim=True), waves


def _laplace_cdf(x: Tensor) -> Tensor:
    """The distribution function of the unit Laplacian, less 1/2."""
    return (0.5 - 0.5 * (-x.abs()).exp()).copysign(x)


def _complex_normal(generator: np.random.Generator, shape: tuple[int, int]) -> Tensor:
    """Of variance 1, and the same in either precision."""
    return torch.view_as_complex(torch.from_numpy(generator.standard_normal((*shape, 2), np.float32) * 0.5**0.5))


def _square_root(covariance: Tensor) -> Tensor:
    """The Hermitian root of covariances [..., ports, ports], which may be singular."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mH
