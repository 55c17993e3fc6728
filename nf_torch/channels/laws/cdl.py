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
from nf_torch.errors import InputError, check_choice
from nf_torch.physics.system import System
from nf_torch.tensors import phasor

PROFILES = ("A", "B", "C")
TABLES = "phy/channel/tr38901/models/v19_2"
# Table 7.5-3: the 20 rays' angles from their cluster's centre, in units of its rms spread.
RAY_OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()


@dataclass(frozen=True)
class CDL(ChannelModel):
    """A clustered delay line of TR 38.901, clause 7.7.1, between two upright lines, on one subcarrier.

    The clusters stand still: a trial draws only its rays' phases, and how they pair between the two ends. The elements
    are isotropic and vertically polarised, and numbered downwards. The ports are half a wavelength apart. The mean
    power is 1 over all trials, and not in each. It reads the standard's tables from the package `sionna-no-rt`.

    Args:
        profile: "A", "B" or "C", those without a line of sight.
    """

    profile: str = "C"

    distance_range = None

    def __post_init__(self) -> None:
        _table(check_choice("scenario.profile", self.profile, PROFILES))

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
        power = np.repeat(10 ** (np.array(table["powers"]) / 10), len(RAY_OFFSETS))
        amplitude, rays = (
            torch.tensor(np.sqrt(power / power.sum())),
            np.arange(len(power)).reshape(-1, len(RAY_OFFSETS)),
        )
        h = torch.empty(len(generators), at_user.shape[1], system.num_antennas, dtype=dtype)
        for trial, generator in enumerate(generators):
            gain = amplitude * phasor(torch.tensor(generator.uniform(-np.pi, np.pi, len(power))))
            partner = torch.tensor(generator.permuted(rays, axis=1).ravel())
            h[trial] = (at_user[partner].T * gain.to(dtype)) @ at_array
        return Channels(with_system_axes(h, system).to(device), None)


def _ray_cosines(zenith_deg: list[float], spread_deg: float) -> torch.Tensor:
    """u [clusters × rays] along a line that points down."""
    return -torch.tensor(np.array(zenith_deg)[:, None] + spread_deg * RAY_OFFSETS).deg2rad().cos().flatten()


@cache
def _table(profile: str) -> dict[str, Any]:
    """Tables 7.7.1-1 to 7.7.1-3. Reading the file spares the seconds that importing Sionna takes."""
    package = importlib.util.find_spec("sionna")
    for folder in (package and package.submodule_search_locations) or ():
        if (path := Path(folder, TABLES, f"CDL-{profile}.json")).is_file():
            return dict(json.loads(path.read_text()))
    raise InputError("The CDL scenarios need Sionna's tables; run pip install 'sionna-no-rt>=2.2,<3'.")
