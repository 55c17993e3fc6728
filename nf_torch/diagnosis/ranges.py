"""Detects users outside the distances that estimators search."""

import torch
from torch import Tensor

from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import solve_gram

# A path's least energy, in units of one pilot's mean energy, for it not to be a noise peak.
MIN_PATH_ENERGY = 40
# The least curvature mismatch that is reported, in rad at the ends of the array.
NOTICEABLE_PHASE = 0.5
# About three standard errors of that phase, for a path with one noise variance of energy.
NOISE_PHASE = 10


def _curvature_phase(system: System, strongest: Estimate) -> Tensor:
    """[trials]: the phase, in rad, that 1/m of curvature adds to the strongest path and no other direction mimics.

    It is scaled to be the phase at the ends of a line, where a parabola's rms about its best straight line is 2 / √45.
    """
    array, direction = system.array, strongest.own_direction(system)
    assert direction is not None
    direction = direction[:, 0].double()
    positions = array.positions(torch.arange(system.num_antennas), direction)
    slopes = array.slopes(positions - positions.mean(0), direction, torch.zeros_like(direction[:, 0]))
    turns, bend = (slopes - slopes.mean(2, keepdim=True))[:, None].split([array.dimensions, 1], 2)
    rest = bend - solve_gram(turns @ turns.mT, turns @ bend.mT).mT @ turns
    return system.wavenumber * rest.square().mean((1, 2, 3)).sqrt() * 45**0.5 / 2


def out_of_range(pilots: Pilots, strongest: Estimate) -> str | None:
    """A message if most trials' strongest path is clear, and its wavefront is unlike any in the range."""
    assert strongest.cos_angle is not None and strongest.distance is not None and strongest.explained is not None
    system, inverse_distance = pilots.front_end.system, 1 / strongest.distance[:, 0]
    clear = strongest.explained * pilots.y[0].numel() > MIN_PATH_ENERGY
    snr = pilots.y[0].numel() * strongest.explained / (1 - strongest.explained).clamp_min(1e-6)
    tolerance = NOTICEABLE_PHASE + NOISE_PHASE * snr.rsqrt()
    phase = _curvature_phase(system, strongest)
    farthest, nearest = system.inverse_range
    for side, beyond in (("nearer", inverse_distance - nearest), ("farther", farthest - inverse_distance)):
        if 2 * (clear & (beyond * phase > tolerance)).sum() >= len(pilots):
            return (
                f"The users seem {side} than the {'{:g} to {:g}'.format(*system.distance_range)} m that estimators "
                "search; widen 'system.distance_range=[low,high]', and check the carrier frequency."
                # A conjugated wavefront curves the wrong way, and the nearest that a path can come to that is flat.
                + " Data that use exp(+jkr) look so too; then set data.conjugate=true."
                * (side == "farther")
            )
    return None
