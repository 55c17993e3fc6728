"""Tells an RF chain that holds noise alone from a row of the combiner that happens to miss the channel.

A row that is no beam gets a Rayleigh share of each path. It seldom misses them all down to the noise, and still less
often do several rows.
"""

import math

import torch
from torch import Tensor

from nf_torch.physics.operators import Combiner
from nf_torch.screening.subspace import strongest_directions
from nf_torch.tensors import energy, normalised, power, safe_divisor

# The number of principal directions over the subcarriers, and the SNR at which one counts as signal.
SIGNATURES, CLEAR = 4, 10.0
# The log-likelihood ratio of dead chains to chance above which they are left out.
ODDS = math.log(1000)
# Signs of beams: the ratio of the rows' mean energy to their median, and a row's correlation between adjacent antennas.
BEAMS, STEERED = 2.5, 0.6
ROUNDING = 1e-6


def is_beam(matrix: Tensor) -> Tensor:
    """[1 or trials, P]: the rows of `matrix` whose phase advances evenly from one antenna to the next."""
    return (matrix[..., 1:] * matrix[..., :-1].conj()).sum(2).abs() > STEERED * energy(matrix)


def dead_chains(y: Tensor, operator: Combiner, weak: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """[trials, P] twice: the `weak` rows that are dead, and those that seem so but may be chance.

    `known` [trials, P] marks the rows that are left out already.
    """
    matrix = normalised(operator.like(y).matrix)[0]
    weights = power(matrix)
    norms, count = weights.sum(2, keepdim=True), (energy(y) > 0).sum(1)[:, None, None]
    found, whole = power(strongest_directions(y.mT, SIGNATURES)), energy(y.mT)[..., None]
    noise = ((whole - found.sum(2, keepdim=True)).maximum(ROUNDING * whole) / (count - SIGNATURES)).clamp_min(1e-20)
    shares = found / safe_divisor(norms)
    # A row with antennas of its own may lie in a shadow, so it is held to the rows that share them.
    overlap = (weights @ weights.mT * (1 - torch.eye(y.shape[2], device=y.device))) * ~known[:, None]
    nearby = overlap @ shares / safe_divisor(overlap.sum(2, keepdim=True))
    shares = shares.masked_fill((weak | known)[..., None], torch.nan)
    expected = norms * nearby.minimum(shares.nanmedian(1, keepdim=True).values / math.log(2))
    odds = (expected / noise).log() - found / noise + found / expected
    # log P corrects for testing P chains.
    odds = odds.where(expected > CLEAR * noise, 0).sum(2) - math.log(y.shape[2])
    total = shares.sum(2)
    dead = weak & (odds > 0) & ~is_beam(matrix) & (total.nanmean(1) < BEAMS * total.nanmedian(1).values)[:, None]
    certain = (odds * dead).sum(1, keepdim=True) > ODDS
    return dead & certain, dead & ~certain
