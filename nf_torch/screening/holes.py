"""Tells a dead antenna from a fade by what its neighbours predict there.

A fade is part of the field, so the waves that fit the neighbours cancel in it too. At a dead antenna they do not. This
needs neither many subcarriers nor a channel that is free of fades.
"""

import math

import torch
from torch import Tensor

from nf_torch.fitting.posterior import Posterior, learned_prior
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import BLOCK, energy, phasor, safe_divisor

# The neighbours that predict an antenna, the weakest antennas tested in a trial, and the rounds of the fit.
NEIGHBOURS, CANDIDATES, ROUNDS = 30, 3, 8
# Every so many of the neighbours stay out of the fit, since a fit to one subcarrier explains noise too.
HELD_OUT = 5
# An adjacent antenna with less than this many times the energy shows a shadow.
SHADOW = 3.0
# The least ratio of the missing energy to the antenna's own.
DEPTH = 8.0
# The least ratio of the missing energy to the prediction's error variance is MARGIN + CHANCE / subcarriers.
MARGIN, CHANCE = 6.0, 10.0
# The fit's noise variance over the neighbours' mean power: at least, and at the start.
FLOOR, FIRST_NOISE = 3e-3, 0.1
MOST_DIRECTIONS = 1024


def holes(y: Tensor, pilots: Pilots, weak: Tensor, known: Tensor) -> Tensor:
    """Those `weak` antennas [trials, P] that lack a signal which their neighbours, but for the `known`, predict."""
    array, found = pilots.front_end.system.array, torch.zeros_like(weak)
    count = min(NEIGHBOURS, y.shape[2] // array.polarisations * 3 // 4)
    if array.dimensions > 2 or count < 3 * HELD_OUT:
        return found
    wavenumbers = _wavenumbers(pilots.front_end.system, count / y.shape[2]).to(y.real)
    antennas = pilots.front_end.antennas.to(y.device).expand(len(y), -1)
    weakest = energy(y.mT).masked_fill(~weak, torch.inf).topk(CANDIDATES, largest=False).indices
    tested = (found.scatter(1, weakest, True) & weak).nonzero()
    subcarriers = (energy(y) > 0).sum(1)
    for some in tested.split(max(1, BLOCK // (count * max(len(wavenumbers), y.shape[1])))):
        trial, antenna = some.T
        places, labels = array.positions(antennas[trial], y.real), array.label_of(antennas[trial])
        own = torch.arange(len(some), device=y.device), antenna
        offsets = places - places[own][:, None]
        distances = offsets.norm(dim=2).masked_fill(known[trial] | (labels != labels[own][:, None]), torch.inf)
        reach, nearest = distances.topk(count + 1, largest=False)  # The antenna itself comes first.
        values = y.mT[trial[:, None], nearest]
        waves = phasor(offsets[own[0][:, None], nearest] @ wavenumbers.T)
        missing, variance = _missing(values, waves)
        margin = MARGIN + CHANCE / subcarriers[trial]
        left, adjacent = energy(values[:, 0]), energy(values[:, 1 : 1 + 2 * array.dimensions]).amin(1)
        lacking = (missing > margin * variance) & (missing > DEPTH * left) & (adjacent > SHADOW * left)
        found[trial, antenna] = lacking & reach[:, -1].isfinite()
    return found


def _wavenumbers(system: System, share: float) -> Tensor:
    """[directions, dimensions], in rad/m: plane waves at half the beamwidth of this `share` of the array."""
    array = system.array
    cells = (share * system.num_antennas) ** (1 / array.dimensions)
    steps = min(
        math.ceil(4 * cells * system.spacing / system.wavelength), int(MOST_DIRECTIONS ** (1 / array.dimensions))
    )
    axis = torch.linspace(-1, 1, steps + 1, device="cpu")
    grid = torch.cartesian_prod(*[axis] * array.dimensions).view(-1, array.dimensions)
    return system.wavenumber * grid[grid.norm(dim=1) < 1 + 2 / steps]


def _missing(values: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
    """[cases] twice: the energy by which the first antenna differs from its prediction, and that expected by chance.

    `values` are [cases, antennas, subcarriers] and `waves` [cases, antennas, directions], 1 at the first antenna. The
    waves' powers and the noise variance are fitted to the other antennas by sparse Bayesian learning.
    """
    own, others, waves = values[:, 0], values[:, 1:], waves[:, 1:]
    held = torch.arange(waves.shape[1], device=waves.device) % HELD_OUT == 2
    # A dead antenna holds the receiver's noise, so the fit's noise is at least its power.
    least_noise = (energy(own) / safe_divisor(energy(others).mean(1))).clamp_min(FLOOR)
    seen = torch.ones_like(others[:, ~held, :1], dtype=torch.bool)
    powers, noise = learned_prior(waves[:, ~held], others[:, ~held], seen, FIRST_NOISE, least_noise, ROUNDS)

    posterior = Posterior(waves, powers, noise.reciprocal()[:, None].expand(waves.shape[:2]), others)
    mean, variance = posterior.predict(torch.ones_like(waves[:, :1]))
    expected = (variance[:, 0] + noise) * (others != 0).any(1).sum(1)
    # In a shadow, the nearest neighbours are mispredicted too.
    errors = energy(posterior.leave_one_out)
    return energy(own - mean[:, 0]), expected.maximum(errors[:, :4].mean(1)).maximum(errors[:, held].mean(1))
