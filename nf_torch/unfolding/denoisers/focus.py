"""Focuses each tap's beams on the distance of its sources.

A near source smears over many plane-wave beams. Sources at one delay tend to be about equally far, so one chirp per
tap gathers them again: exp(jk κ |p|² / 2) for the antenna at p, and the curvature κ that gives the sparsest spectrum.
"""

import torch
from torch import Tensor

from nf_torch.physics.beams import Beams
from nf_torch.physics.system import System
from nf_torch.tensors import constant, phasor, power, safe_divisor

MOST_CHIRPS = 10
# In rad at the ends of the array, between the first two chirps. Later ones lie farther apart if they must.
PHASE_STEP = 2.5
# The weight of the neighbouring taps in the choice.
NEIGHBOUR_WEIGHT = 0.5


@constant
def chirps_of(system: System, dtype: torch.dtype, device: torch.device) -> Tensor:
    """[chirps, antennas], from the plane wave to the nearest distance."""
    positions = system.array.positions(torch.arange(system.num_antennas), torch.empty(0, dtype=torch.float64))
    square = (positions - positions.mean(0)).square().sum(1)
    most = float(square.max()) * system.wavenumber / 2 * system.inverse_range[1]
    count = min(MOST_CHIRPS, 1 + int(most / PHASE_STEP))
    steps = torch.arange(count, dtype=torch.float64)
    phases = PHASE_STEP * steps + max(0.8 * most - PHASE_STEP * (count - 1), 0) * (steps / max(count - 1, 1)) ** 3
    return phasor(phases[:, None] * square / square.max()).to(device, dtype.to_complex())


@torch.no_grad()
def best_chirps(system: System, beams: Beams, fields: Tensor, neighbours: Tensor) -> Tensor:
    """The chirp [taps, antennas] for each of `fields` [taps, antennas]."""
    chirps = chirps_of(system, fields.dtype.to_real(), fields.device)
    spectra = (power(beams.analyse(fields * chirp)) for chirp in chirps)
    peakedness = torch.stack([(each * each.sqrt()).mean((1, 2)) for each in spectra], 1)
    score = peakedness / safe_divisor(peakedness.mean(1, keepdim=True)) - 1
    score = score + NEIGHBOUR_WEIGHT * torch.nn.functional.pad(score, (0, 0, 0, 1))[neighbours].sum(1)
    return chirps[score.argmax(1)]
