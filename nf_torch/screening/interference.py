"""Finds a few subcarriers on which another sender is heard, even if it is weaker than the user.

A channel reaches the array from the same few directions on every subcarrier, however it fades. An interferer adds one
that the other subcarriers lack.
"""

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.delays import delay_cells
from nf_torch.fitting.statistics import noise_peak
from nf_torch.physics.system import System
from nf_torch.tensors import energy, normalised, random_phases, safe_divisor, where_true

FEWEST_SUBCARRIERS, FEWEST_MEASUREMENTS = 16, 8
# The measurements are mixed down to these numbers: for the quick test of all trials, and for the trials that fail it.
QUICK_PROBES, PROBES = 16, 64
# The ridge of the regression on the other subcarriers, over their mean energy.
RIDGE = 0.2
# What is foreign to a subcarrier must have this normal score as noise, and this share of a subcarrier's mean energy.
# The score is high, as the usual level is itself read off a few subcarriers. The quick test takes a lower one.
LEAST_SCORE, QUICK_SCORE, LEAST_SHARE = 9.0, 4.0, 0.05
# It must also have this share of that subcarrier's energy above the mean: faded ones explain little of its squint.
OWN_SHARE = 0.1
# Near the band's edges, a rich channel is foreign too. In this share at each end, this share of all its energy counts.
EDGE, EDGE_SHARE = 1 / 6, 0.12
# The usual foreign energy is read at this quantile, which has this normal score.
USUAL_QUANTILE, USUAL_SCORE = 0.9, 1.28
ROUNDS = 3
# With more `delay_cells`, beam squint turns a path into another direction from one end of the band to the other.
MOST_CELLS = 0.5


def _regression(y: Tensor, trusted: Tensor) -> tuple[Tensor, Tensor]:
    """[trials, subcarriers] each: the energy that the other `trusted` subcarriers do not span, and the leverage."""
    rows = y * trusted[..., None]
    ridge = RIDGE * safe_divisor(energy(rows, 2) / trusted.sum(1).clamp_min(1))[:, None, None]
    identity = torch.eye(y.shape[2], dtype=y.dtype, device=y.device)
    solved = y @ torch.linalg.inv_ex(rows.mH @ rows + ridge * identity).inverse
    leverage = (solved * y.conj()).real.sum(2)
    return energy(ridge * solved) / (1 - leverage * trusted).clamp_min(1e-3).square(), leverage


@torch.no_grad()
def interfered_subcarriers(y: Tensor, system: System) -> Tensor:
    """[trials, subcarriers], at most a quarter of each trial's. `y` is zero where it is left out already."""
    found = torch.zeros(y.shape[:2], dtype=torch.bool, device=y.device)
    if y.shape[1] < FEWEST_SUBCARRIERS or y.shape[2] < FEWEST_MEASUREMENTS or delay_cells(system) > MOST_CELLS:
        return found
    places = (system.offsets - system.offsets.min()) / np.ptp(system.offsets)
    edges = torch.tensor(np.abs(places - 0.5) > 0.5 - EDGE, device=y.device)
    if len(trials := where_true(_foreign(y, edges, QUICK_PROBES, QUICK_SCORE, 1)[0].any(1))):
        loudness = safe_divisor(energy((y := normalised(y[trials])[0]).mT))
        # A few noisy measurements would make the usual level erratic.
        typical = loudness.quantile(0.75, dim=1, keepdim=True)
        y = y * (typical / loudness).clamp_max(1).sqrt()[:, None]
        marked, settled = _foreign(y, edges, PROBES, LEAST_SCORE, ROUNDS)
        found[trials] = marked & settled
    return found


def _foreign(y: Tensor, edges: Tensor, probes: int, score: float, rounds: int) -> tuple[Tensor, Tensor]:
    """[trials, subcarriers] that the others do not span, and [trials, 1] whether the last round kept them all."""
    if y.shape[2] > probes:  # Random phases favour no direction and no beam.
        y = y @ random_phases((y.shape[2], probes), y.dtype, y.device)
    y = normalised(y)[0]
    levels = energy(y)
    live = levels > 0
    ranks = _regression(y, live)[1].argsort(dim=1, descending=True).argsort(dim=1)
    count = live.sum(1, keepdim=True)
    found = (ranks < count // 4) & (count >= FEWEST_SUBCARRIERS)
    margin = noise_peak(y.shape[2], score) / noise_peak(y.shape[2], USUAL_SCORE)
    mean = levels.sum(1, keepdim=True) / count.clamp_min(1)
    least = torch.maximum(OWN_SHARE * (levels - mean), LEAST_SHARE * mean) * score / LEAST_SCORE
    least = torch.where(edges, torch.maximum(EDGE_SHARE * levels, LEAST_SHARE * mean), least)
    # Beam squint makes the band's edges foreign too, but less with each subcarrier that is trusted again.
    for _ in range(rounds):
        trusted = live & ~found
        foreign = _regression(y, trusted)[0]
        usual = foreign.where(trusted, torch.nan).nanquantile(USUAL_QUANTILE, 1, keepdim=True)
        # Noise that sits in a few measurements varies more than their number says.
        spread = usual / foreign.where(trusted, torch.nan).nanmedian(1, keepdim=True).values
        least_ratio = (spread ** (score / 2)).clamp_min(margin)
        before, found = found, found & (foreign > least_ratio * usual) & (foreign > least)
        if not found.any():
            break
    return found, (found == before).all(1, keepdim=True)
