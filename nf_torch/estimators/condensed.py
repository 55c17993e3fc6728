"""A small stand-in for the pilots, on which many starts for a few close paths can be tried cheaply."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.delays import delay_cells, delay_grid
from nf_torch.estimators.fit import Fit, Support
from nf_torch.estimators.observation import Observation
from nf_torch.physics.band import FEWEST_NODES
from nf_torch.physics.system import NARROWEST_BAND
from nf_torch.tensors import energy, nonzero, phasor

# With so many sums for each cell of delay along the array, squint changes a sum's amplitude by under 1%.
SUMS_PER_CELL = 8


def condensed(observation: Observation, fit: Fit, paths: Tensor) -> tuple[Observation, Support, Tensor]:
    """The pilots without all but these `paths` [trials, count] of `fit`, which lie within a cell of delay.

    That delay is taken off, and neighbouring subcarriers are then summed. Also returns the paths as
    they appear there, and the travel [trials, 1] that they have lost.
    """
    system, band = observation.system, observation.band
    trials = torch.arange(len(paths), device=paths.device)[:, None]
    support = fit.support.only(paths)
    y = fit.residual + band.synthesize(fit.gain[trials, paths], fit.atoms[trials, :, paths].movedim(2, 1))
    count = max(FEWEST_NODES, math.ceil(SUMS_PER_CELL * delay_cells(system)))
    groups = np.array_split(system.offsets.argsort(), min(count, system.num_subcarriers))
    means = np.zeros((len(groups), system.num_subcarriers))
    for row, members in zip(means, groups, strict=True):
        row[members] = 1 / len(members)
    offsets = means @ system.offsets
    # The sums span less than the subcarriers, and must still make a valid System.
    if support.travel is None or count >= system.num_subcarriers or np.ptp(offsets) < NARROWEST_BAND:
        return replace(observation, y=y), support, fit.cost.new_zeros(len(paths), 1)

    shift = (support.travel - support.cos_angle * system.aperture / 2 * system.beam_squint)[:, :1]
    travel = support.travel - shift
    if (period := delay_grid(system, 2, shift.dtype, shift.device).period) is not None:
        travel = travel - period * ((travel - travel[:, :1]) / period).round()
    weights = y.new_tensor(means * (system.num_subcarriers / count) ** 0.5)  # The noise keeps its variance.
    y = (weights * phasor(band.offsets * shift)[:, None]) @ y
    narrow = replace(system, subcarrier_offsets=tuple(offsets))
    small = replace(observation, system=narrow, y=y, mean_power=nonzero(energy(y, 2) / y[0].numel()))
    return small, replace(support, travel=travel), shift
