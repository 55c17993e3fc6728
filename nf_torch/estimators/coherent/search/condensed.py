"""A small stand-in for the pilots, on which many starts for a few close paths can be tried cheaply."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from nf_torch.fitting.delays import delay_cells
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.band import FEWEST_NODES, band_of
from nf_torch.physics.system import NARROWEST_BAND
from nf_torch.tensors import phasor

# The subcarrier sums per cell of delay along the array. Squint then changes a sum's amplitude by under 1%.
SUMS_PER_CELL = 8


def condensed(observation: Observation, support: Support) -> tuple[Observation, Support, Tensor]:
    """Takes the delay off paths that share a cell of it, and sums neighbouring subcarriers.

    Also returns the paths as they appear there, and the delay [trials, 1], in metres, that was taken off.
    """
    assert isinstance(support.gains, CoherentGains)
    system, band, y, delay_m = observation.system, observation.band, observation.signal, support.gains.delay_m
    count = max(FEWEST_NODES, math.ceil(SUMS_PER_CELL * delay_cells(system)))
    groups = np.array_split(system.offsets.argsort(), min(count, system.num_subcarriers))
    means = np.zeros((len(groups), system.num_subcarriers))
    for row, members in zip(means, groups, strict=True):
        row[members] = 1 / len(members)
    offsets = means @ system.offsets
    # The sums span less than the subcarriers, and must still make a valid System.
    if count >= system.num_subcarriers or np.ptp(offsets) < NARROWEST_BAND:
        return observation, support, delay_m.new_zeros(len(y), 1)

    shift = (delay_m - support.cos_angle * system.aperture / 2 * system.beam_squint)[:, :1]
    delay_m = delay_m - shift
    if (period := observation.delay_grid(2).period) is not None:
        delay_m = delay_m - period * ((delay_m - delay_m[:, :1]) / period).round()
    # The noise keeps its variance. A missing value counts as a zero, which only scales the paths.
    weights = (
        y.new_tensor(means)
        * (system.num_subcarriers / (count * observation.live_subcarriers / system.num_subcarriers)).sqrt()[
            :, None, None
        ]
    )
    y = (weights * phasor(band.offsets * shift)[:, None]) @ y
    narrow = replace(system, subcarrier_offsets=tuple(offsets), delay_window=None)
    precision = None if observation.precision is None else observation.precision.amax(2, keepdim=True)
    band = band_of(narrow, shift.dtype, shift.device)
    small = replace(observation, system=narrow, band=band, y=y[:, None], precision=precision, window=None)
    return small, replace(support, gains=replace(support.gains, delay_m=delay_m)), shift
