"""Steps 4 to 9 of clause 7.5, by Sionna: large-scale parameters, clusters and their rays."""

import importlib.util
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nf_torch.channels.rays import direction_of
from nf_torch.channels.tr38901.environments import ENVIRONMENTS
from nf_torch.errors import InputError

SPECIFICATION = "19.2"
OLDEST_SIONNA = (2, 2)


@dataclass(frozen=True)
class Clusters:
    """Each user's clusters as the array sees them, in order of delay, in float64.

    Attributes:
        direction: [users, clusters, 20 rays, 3], unit vectors: along the array, up, and away from it.
        delay: [users, clusters], in seconds after the first.
        power: [users, clusters], summing to 1 but for clusters 25 dB below the strongest, which get 0.
        k_factor: [users], linear: the direct path's power over the clusters'. 0 without a line of sight.
        cluster_delay_spread: [users], c_DS in seconds.
        xpr: [users, clusters, 20 rays], linear: the cross-polarisation ratios.
        at_user: [users, clusters, 20 rays, 3], the directions in which the rays leave the user, on the same axes.
    """

    direction: Tensor
    delay: Tensor
    power: Tensor
    k_factor: Tensor
    cluster_delay_spread: Tensor
    xpr: Tensor
    at_user: Tensor


def check_installed() -> None:
    """Raise `InputError` without Sionna's channel models, or with old ones.

    It spares the seconds that importing them takes.
    """
    if importlib.util.find_spec("sionna") is None or importlib.util.find_spec("sionna.phy") is None:
        raise InputError("The TR 38.901 scenarios need Sionna; run pip install 'sionna-no-rt>=2.2,<3'.")
    version = str(getattr(importlib.import_module("sionna"), "__version__", ""))
    if version and tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_SIONNA:
        raise InputError(
            f"The TR 38.901 scenarios need Sionna 2.2 or later, not {version}; run pip install 'sionna-no-rt>=2.2,<3'."
        )


@contextmanager
def seeded_sionna(seed: int) -> Iterator[Any]:
    """Sionna's TR 38.901 module, drawing from `seed`. Afterwards every global generator is as it was."""
    # Importing Sionna reseeds torch, and so would setting its `config.seed`. Only that import touches the GPUs'
    # generators. Saving those starts CUDA, which a forked worker cannot do.
    devices = [] if "sionna.phy" in sys.modules else range(torch.cuda.device_count())
    with torch.random.fork_rng(devices), torch.device("cpu"):
        from sionna.phy import config
        from sionna.phy.channel import tr38901

        generator = config.torch_rng("cpu")
        state = generator.get_state()
        generator.manual_seed(seed)
        try:
            yield tr38901
        finally:
            generator.set_state(state)


def _scenario(tr38901: Any, environment: str, carrier_frequency: float) -> Any:
    """A downlink, so that the angles of departure are the array's. Sionna's own antennas go unused."""
    where = {"precision": "double", "device": "cpu"}
    antenna = tr38901.PanelArray(1, 1, "single", "V", "omni", carrier_frequency, **where)
    kind, variant = {
        "umi": (tr38901.UMiScenario, "low"),
        "uma": (tr38901.UMaScenario, "low"),
        "office": (tr38901.InHScenario, "open"),
    }[environment]
    return kind(carrier_frequency, variant, antenna, antenna, "downlink", spec_version=SPECIFICATION, **where)


def draw_clusters(environment: str, los: bool, carrier_frequency: float, users: Tensor, seed: int) -> Clusters:
    """The clusters of independent `users` [users, 3], given in metres from the array's centre."""
    along, up, away = users.T
    height = torch.full_like(up, ENVIRONMENTS[environment].array_height)
    zeros = users.new_zeros(len(users), 1, 3)
    with seeded_sionna(seed) as tr38901:
        scenario = _scenario(tr38901, environment, carrier_frequency)
        scenario.set_topology(  # The standard's array faces along x, and z is up.
            ut_loc=torch.stack([away, along, height + up], 1)[:, None],
            bs_loc=torch.stack([0 * away, 0 * along, height], 1)[:, None],
            ut_orientations=zeros,
            bs_orientations=zeros,
            ut_velocities=zeros,
            in_state=torch.full((len(users), 1), environment == "office"),
            los=los,
        )
        draw_parameters, draw_rays = tr38901.LSPGenerator(scenario), tr38901.RaysGenerator(scenario)
        draw_parameters.topology_updated_callback()
        draw_rays.topology_updated_callback()
        parameters = draw_parameters()
        rays = draw_rays(parameters)
    count = scenario.num_clusters_los if los else scenario.num_clusters_nlos
    azimuth, zenith, delay, power = (each[:, 0, 0, :count] for each in (rays.aod, rays.zod, rays.delays, rays.powers))
    return Clusters(
        direction=direction_of(azimuth, torch.pi / 2 - zenith),
        delay=delay,
        power=power,
        k_factor=parameters.k_factor.flatten() * los,
        cluster_delay_spread=1e-9 * scenario.get_param("cDS").flatten(),
        xpr=rays.xpr[:, 0, 0, :count],
        at_user=direction_of(rays.aoa[:, 0, 0, :count], torch.pi / 2 - rays.zoa[:, 0, 0, :count]),
    )
