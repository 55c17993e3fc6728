"""TR 38.901's clustered delay lines on one subcarrier, from the tables that Sionna ships."""

import importlib.util
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.laws.plane_waves import (
    antenna_places,
    check_narrowband_line,
    plane_waves,
    port_places,
    with_system_axes,
)
from nf_torch.channels.paths import Channels
from nf_torch.channels.rays import direction_of
from nf_torch.channels.tr38901.element import PATTERNS, element_amplitude
from nf_torch.errors import InputError, check_choice
from nf_torch.physics.system import System

PROFILES = ("A", "B", "C")
TABLES = "phy/channel/tr38901/models/v19_2"
# Table 7.5-3: the 20 rays' angles from their cluster's centre, in units of its rms spread.
RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()


@dataclass(frozen=True)
class CDL(ChannelModel):
    """A clustered delay line of TR 38.901, clause 7.7.1, between two upright lines, on one subcarrier.

    The clusters stand still: a trial draws only its rays' phases, and how their angles pair up. The elements
    are vertically polarised, and numbered downwards. The ports are half a wavelength apart. The mean
    power is 1 over all trials, and not in each. It reads the standard's tables from the package `sionna-no-rt`.

    Args:
        profile: "A", "B" or "C", those without a line of sight.
        element_pattern: Of the array's elements: "38.901", the standard's, or "isotropic". The user's are isotropic.
    """

    profile: str = "C"
    element_pattern: str = "38.901"

    distance_range = None

    def __post_init__(self) -> None:
        _table(check_choice("scenario.profile", self.profile, PROFILES))
        check_choice("scenario.element_pattern", self.element_pattern, PATTERNS)

    @property
    def summary(self) -> str:
        return f"from CDL-{self.profile}"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        check_narrowband_line(system, f"CDL-{self.profile}")
        table = _table(self.profile)
        at_array = plane_waves(_ray_cosines(table["zod"], table["cZSD"]), antenna_places(system)).to(dtype)
        at_user = plane_waves(_ray_cosines(table["zoa"], table["cZSA"]), port_places(system)).to(dtype)
        amplitude = self._ray_amplitudes(table)
        clusters, rays = np.indices(amplitude.shape[:2])
        h = torch.empty(len(generators), at_user.shape[1], system.num_antennas, dtype=dtype)
        for trial, generator in enumerate(generators):
            azimuth, arrival = generator.permuted(np.stack([rays, rays]), axis=2)
            gain = amplitude[clusters, rays, azimuth] * np.exp(2j * np.pi * generator.random(rays.shape))
            partners = at_user[torch.tensor(clusters * len(RAY_OFFSETS) + arrival).flatten()]
            h[trial] = (partners.T * torch.tensor(gain).flatten().to(dtype)) @ at_array
        return Channels(with_system_axes(h, system).to(device), None)

    def _ray_amplitudes(self, table: dict[str, Any]) -> np.ndarray:
        """[clusters, zeniths, azimuths]: a ray's amplitude for each pair of its angles at the array."""
        zenith, azimuth = torch.broadcast_tensors(
            _ray_angles(table["zod"], table["cZSD"])[:, :, None], _ray_angles(table["aod"], table["cASD"])[:, None]
        )
        amplitude = 10 ** (np.array(table["powers"])[:, None, None] / 20) * np.ones(zenith.shape)
        if self.element_pattern == "38.901":
            amplitude *= element_amplitude(direction_of(azimuth, torch.pi / 2 - zenith)).numpy()
        return np.asarray(amplitude / np.sqrt(np.square(amplitude).mean(2).sum()))


def _ray_angles(centres_deg: list[float], spread_deg: float) -> torch.Tensor:
    """[clusters, rays], in rad."""
    return torch.tensor(np.array(centres_deg)[:, None] + spread_deg * RAY_OFFSETS).deg2rad()


def _ray_cosines(zenith_deg: list[float], spread_deg: float) -> torch.Tensor:
    """u [clusters × rays] along a line that points down."""
    return -_ray_angles(zenith_deg, spread_deg).cos().flatten()


@cache
def _table(profile: str) -> dict[str, Any]:
    """Tables 7.7.1-1 to 7.7.1-3. Reading the file spares the seconds that importing Sionna takes."""
    package = importlib.util.find_spec("sionna")
    for folder in (package and package.submodule_search_locations) or ():
        if (path := Path(folder, TABLES, f"CDL-{profile}.json")).is_file():
            return dict(json.loads(path.read_text()))
    raise InputError("The CDL scenarios need Sionna's tables; run pip install 'sionna-no-rt>=2.2,<3'.")
