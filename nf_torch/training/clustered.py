"""The set-ups on which the diffuse stage learns: clustered channels behind many arrays, bands and front ends."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.clusters import Clustered
from nf_torch.channels.laws.laplacian import LaplacianClusters
from nf_torch.channels.partly_visible import PartlyVisible
from nf_torch.evaluation.sources import Source
from nf_torch.physics.analog import BeamCodebook, Subarrays, has_lattice
from nf_torch.physics.architectures import FullArray, Hybrid, RandomSelection, TwoSubarrays
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.system import System

Option = TypeVar("Option")
SNR_DB = (-10.0, 32.0)
# As shares of the run's own antennas and bandwidth.
SIZES = (0.25, 0.5, 0.5, 1.0)
BANDWIDTHS = (0.25, 0.25, 0.5, 1.0, 2.0)
SUBCARRIERS = (1, 4, 16, 16, 16, 32, 32, 32)
# A front end, and the share of the antennas that it measures.
FRONT_ENDS: Sequence[tuple[Callable[..., FrontEnd], float]] = (
    *[(RandomSelection, 0.5)] * 6,
    (RandomSelection, 0.25),
    (RandomSelection, 0.75),
    (FullArray, 1.0),
    (FullArray, 1.0),
    (Hybrid, 0.5),
    (TwoSubarrays, 0.5),
)
# On a lattice, this share of the set-ups has one of these analog combiners instead.
ANALOG_SHARE = 0.2
ANALOG: Sequence[tuple[Callable[[System, int], FrontEnd], float]] = (
    (Subarrays, 0.25),
    (partial(Subarrays, tilt_deg=-10.0), 0.25),
    (partial(Subarrays, tilt_deg=6.0), 0.5),
    (partial(Subarrays, size=2), 0.5),
    (partial(Subarrays, tilt_deg=None), 0.25),
    (partial(Subarrays, tilt_deg=None), 0.5),
    (BeamCodebook, 0.25),
    (BeamCodebook, 0.5),
    (partial(BeamCodebook, selection="every"), 0.25),
    (partial(BeamCodebook, selection="every"), 0.5),
    (partial(BeamCodebook, selection="random"), 0.25),
    (partial(BeamCodebook, selection="random"), 0.5),
)
# Rough walls give many narrow clusters, and measured arrays have errors in the antennas' gains.
ROUGH = Clustered(max_clusters=48, delay_spread=(2e-8, 1.5e-7), cluster_spread_deg=(0.1, 3), k_factor_db=(3, 20))
SCENARIOS: Sequence[ChannelModel] = (
    *[Clustered()] * 3,
    Clustered(ray_spread_db=4),
    Clustered(antenna_error=0.15),
    *[ROUGH] * 3,
    PartlyVisible(max_excess_distance=20),
)
# This share of the set-ups has one of these arrays, and a distance range that suits it, in metres.
PANEL_SHARE = 0.22
PANELS = (
    {"shape": "panel", "rows": 8, "columns": 16},
    {"shape": "panel", "rows": 8, "columns": 32},
    {"shape": "panel", "rows": 16, "columns": 16},
    {"shape": "panel", "rows": 4, "columns": 16, "polarisations": 2},
    {"shape": "modular", "rows": 4, "columns": 16, "module_rows": 1, "module_columns": 2, "gap_in_wavelengths": 8},
)
PANEL_RANGE = (0.7, 15.0)
# This share has the small panel of a link simulation, with many subcarriers on a narrow band.
LINK_SHARE = 0.12
LINK_PANELS = (
    {"shape": "panel", "rows": 4, "columns": 4},
    {"shape": "panel", "rows": 4, "columns": 8},
    {"shape": "panel", "rows": 2, "columns": 8, "polarisations": 2},
    {"shape": "panel", "rows": 4, "columns": 8, "polarisations": 2},
)
LINK_SUBCARRIERS, LINK_BANDWIDTHS = (32, 64, 96), (0.05, 0.1, 0.2)
LINK_FRONT_ENDS = (*[(FullArray, 1.0)] * 4, (RandomSelection, 0.5))
# On a line, this share has a few smooth clusters on one subcarrier, which one draw says little about.
SMOOTH_SHARE = 0.1
SMOOTH = tuple(
    LaplacianClusters(count, spread, alternate_signs=False) for count, spread in ((1, 1.5), (1, 3), (2, 1), (4, 2.5))
)
SMOOTH_FRONT_ENDS = ((FullArray, 1.0), (RandomSelection, 0.5), (RandomSelection, 0.25), (Hybrid, 0.25))
# The share of the clustered set-ups that have snapshots, on a link's panel and elsewhere; and their (times, ports).
LINK_SNAPSHOT_SHARE, SNAPSHOT_SHARE = 0.6, 0.16
LINK_GRIDS = ((2, 1), (2, 1), (2, 1), (3, 1), (4, 1))
GRIDS: Sequence[tuple[int, int]] = ((2, 1), (4, 1), (8, 1), (8, 1), (12, 1), (1, 2), (1, 4), (1, 4), (3, 2))
SNAPSHOT_FRONT_ENDS = (*[(RandomSelection, 0.5)] * 3, *[(RandomSelection, 0.25)] * 2, (FullArray, 1.0), (Hybrid, 0.5))
# In seconds, and the range of the wavelengths that the user moves in that time.
INTERVAL, STEP_WAVELENGTHS = 1e-3, (0.003, 2.0)
VALIDATION_SNR_DB = (0.0, 10.0, 20.0)


def _front_end(system: System, kind: Callable[..., FrontEnd], share: float) -> FrontEnd:
    if kind is FullArray:
        return FullArray(system)
    return kind(system, max(4, 2 * round(share * system.num_antennas / 2)))


def random_source(source: Source, generator: np.random.Generator) -> Source:
    """A set-up around that of `source`. A line shrinks with its distances or gives way to a panel; others stay."""

    def choice(options: Sequence[Option]) -> Option:
        return options[int(generator.integers(len(options)))]

    size, bandwidth, subcarriers = choice(SIZES), choice(BANDWIDTHS), choice(SUBCARRIERS)
    (kind, share), scenario = choice(FRONT_ENDS), choice(SCENARIOS)
    system, (nearest, farthest) = source.system, source.system.distance_range
    shape, moving, analog = generator.random(3)
    fields = {"carrier_frequency": system.carrier_frequency, "bandwidth": system.bandwidth}
    grids, snapshot_share = GRIDS, SNAPSHOT_SHARE
    if system.antenna_positions is not None:
        pass
    elif shape < PANEL_SHARE:
        system, subcarriers = (
            System.of({**choice(PANELS), **fields, "distance_range": PANEL_RANGE}),
            min(subcarriers, 16),
        )
    elif shape < PANEL_SHARE + LINK_SHARE:
        system = System.of({**choice(LINK_PANELS), **fields, "distance_range": PANEL_RANGE})
        (kind, share), subcarriers, bandwidth = (
            choice(LINK_FRONT_ENDS),
            choice(LINK_SUBCARRIERS),
            choice(LINK_BANDWIDTHS),
        )
        grids, snapshot_share, analog = LINK_GRIDS, LINK_SNAPSHOT_SHARE, 1
    else:
        antennas = max(8, round(size * system.num_antennas))
        system = replace(system, num_antennas=antennas, distance_range=(size * nearest, size * farthest))
        if shape > 1 - SMOOTH_SHARE:
            (kind, share), scenario, subcarriers = choice(SMOOTH_FRONT_ENDS), choice(SMOOTH), 1
    if isinstance(scenario, Clustered) and moving < snapshot_share:
        times, ports = np.indices(choice(grids)).reshape(2, -1)
        system = replace(
            system, snapshot_times=tuple(INTERVAL * times), snapshot_port=tuple(ports), port_positions=None
        )
        step = np.exp(generator.uniform(*np.log(STEP_WAVELENGTHS)))
        scenario = replace(scenario, speed=float(step) * system.wavelength / INTERVAL)
        if grids is GRIDS:
            (kind, share), subcarriers, analog = choice(SNAPSHOT_FRONT_ENDS), min(subcarriers, 16), 1
    system = replace(system, num_subcarriers=subcarriers, bandwidth=bandwidth * system.bandwidth)
    if analog < ANALOG_SHARE and has_lattice(system):
        kind, share = choice(ANALOG)
    return replace(source, system=system, origin=scenario, front_end=_front_end(system, kind, share))


def validation_sources(source: Source) -> list[Source]:
    """The run's own array on 16 subcarriers, with half and with all of its antennas."""
    system = replace(source.system, num_subcarriers=16, bandwidth=source.system.bandwidth / 4)
    return [
        replace(source, system=system, origin=Clustered(), front_end=_front_end(system, kind, 0.5))
        for kind in (RandomSelection, FullArray)
    ]


def covered(system: System) -> dict[str, list[float]]:
    """Values of a TrainedRange's settings that these set-ups reach."""
    fewest = min(SIZES) * system.num_antennas
    return {
        "num_antennas": [fewest],
        "num_measurements": [fewest * min(share for _, share in (*FRONT_ENDS, *ANALOG)), system.num_antennas],
        "distance_range": [min(SIZES) * system.distance_range[0], PANEL_RANGE[0]],
        "bandwidth": [share * system.bandwidth for share in (min(LINK_BANDWIDTHS), max(BANDWIDTHS))],
    }
