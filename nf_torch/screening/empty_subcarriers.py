"""Finds the subcarriers that hold only the receiver's noise, as guards, DC and the gaps of a comb do in a capture.

A fade also reaches the noise floor, but the channel's delays lead there. These subcarriers lie an abrupt step below
all others, and the delays of the others predict a signal on them.
"""

import math

import torch
from torch import Tensor

from nf_torch.fitting.delays import delay_posterior, earliest_period
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.chains import is_beam
from nf_torch.screening.subspace import strongest_directions
from nf_torch.tensors import energy, phasor, pick, power, safe_divisor, where_true

# The fewest occupied subcarriers; the most that the prediction reads; and the most empty ones that it predicts.
FEWEST_OCCUPIED, SOURCES, TARGETS = 4, 32, 8
DIRECTIONS = 4
# The ratio to the median energy above which a measurement is loud.
LOUD = 4.0
# The least ratios of energy across the step: as received, between neighbours, and along the signal's directions.
RAW_STEP, STEP = 1.6, 3.0
# One source in this number is held out, to measure the prediction's error.
HOLD_OUT_PERIOD = 5
# The least ratios of the predicted energy to that error, and to the energy that was received.
OVER_ERROR, OVER_RECEIVED = 8.0, 10.0
# The least ratio of the predicted energy to the occupied subcarriers' mean. It rules out the flank of a fade or filter.
LEAST_SIGNAL_SHARE = 0.1


def noise_only_subcarriers(y: Tensor, pilots: Pilots) -> Tensor:
    """A mask [trials, subcarriers]. `y` is that of `pilots`, with zeros for whatever is left out already."""
    offsets = torch.tensor(pilots.front_end.system.offsets, device=y.device)
    y, order = _capped(y, pilots), offsets.argsort()
    energies = energy(y)[:, order]
    found = torch.zeros_like(energies, dtype=torch.bool)
    if min(y.shape[1:]) < 2 * DIRECTIONS:
        return found
    low, high = energies[:, 1:].minimum(energies[:, :-1]), energies[:, 1:].maximum(energies[:, :-1])
    if len(trials := where_true((high > RAW_STEP * low).any(1))) == 0:
        return found
    y = y[trials[:, None], order]
    z = strongest_directions(y, DIRECTIONS)
    # Directions that hold only noise should count little.
    z = z * (energy(z.mT) / safe_divisor(energy(z, 2))[:, None]).sqrt()[:, None]
    empty = _below_step(energy(z), energies[trials], y)
    if len(some := where_true(empty.any(1))):
        occupied = ~empty[some] & (energies[trials[some]] > 0)
        missing = _is_predicted(z[some], offsets[order], occupied, empty[some])
        found[trials[some, None], order] = empty[some] & missing[:, None]
    return found


def _capped(y: Tensor, pilots: Pilots) -> Tensor:
    """`y` with loud measurements scaled down, as their noise would hide the step. Beams are exempt."""
    energies, matrix = energy(y.mT), pilots.front_end.matrix
    median = energies.median(1, keepdim=True).values
    loud = (energies > LOUD * median) & (median > 0)
    if matrix is not None and loud.any():
        loud &= ~is_beam(matrix.to(y))
    return y * (median / energies).where(loud, 1)[:, None] if loud.any() else y


def _below_step(signal: Tensor, energies: Tensor, y: Tensor) -> Tensor:
    """[trials, subcarriers]: those under the widest gap in `signal`, if they share one floor in `y`."""
    absent, width = energies == 0, y.shape[2]

    def least(values: Tensor) -> Tensor:
        return values.masked_fill(absent, torch.inf).amin(1, keepdim=True)

    # Adding a constant keeps the ratios between noise-only subcarriers near 1.
    levels = (signal + 2 * least(energies) / width).masked_fill(absent, torch.nan)
    ascending, order = levels.sort(1)
    steps = (ascending[:, 1:] / ascending[:, :-1])[:, : 1 - FEWEST_OCCUPIED] * ascending[:, FEWEST_OCCUPIED:].isfinite()
    if not (steps > STEP).any():
        return torch.zeros_like(absent)
    # One noisy measurement makes the floor's energies uneven, but not its medians.
    medians, spread = power(y).median(2).values, 2 + 32 / width
    on_floor = (energies < spread * least(energies)) | (medians < spread * least(medians))
    on_floor = on_floor.gather(1, order).cummin(1).values[:, :-FEWEST_OCCUPIED]
    step, last = (steps.nan_to_num(0) * on_floor).max(1, keepdim=True)
    return (levels <= ascending.gather(1, last)) & (step > STEP)


def _is_predicted(z: Tensor, offsets: Tensor, occupied: Tensor, empty: Tensor) -> Tensor:
    """[trials]: whether the `occupied` subcarriers of `z` predict a signal that one of the `empty` ones lacks."""
    energies = energy(z)
    # The prediction is best where most signal is near.
    near = torch.nn.functional.avg_pool1d((energies * occupied)[:, None], 5, 1, 2)[:, 0]
    distance = (offsets - offsets[near.masked_fill(~empty, -1).argmax(1), None]).abs()

    def nearest(marked: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        index = distance.masked_fill(~marked, torch.inf).sort(stable=True).indices[:, :count]
        return offsets[index], z.gather(1, index[..., None].expand(-1, -1, z.shape[2])), marked.gather(1, index)

    given, sources, valid = nearest(occupied, SOURCES)
    wanted, received, is_empty = nearest(empty, TARGETS)
    count, steps = 4 * given.shape[1], given.masked_fill(~valid, torch.nan).sort(1).values.diff(dim=1)
    span = steps.nansum(1, keepdim=True)
    step = steps.nan_to_num(torch.inf).amin(1, keepdim=True).maximum(2 * span / count)
    delay = earliest_period(count, step, span, z.device)
    known, new = (phasor(-2 * math.pi * each[..., None] * delay[:, None]) for each in (given, wanted))

    def predicted(used: Tensor, tones: Tensor) -> Tensor:
        return tones @ delay_posterior(sources.to(known), known, used).mean

    held = valid & (torch.arange(valid.shape[1], device=z.device) % HOLD_OUT_PERIOD == 2)
    error = (energy(predicted(valid & ~held, known) - sources) * held).sum(1) / held.sum(1)
    expected = energy(predicted(valid, new)) * is_empty
    best = expected.argmax(1)
    # Independent gains pass by chance if few are held back and few are empty.
    margin = OVER_ERROR ** (FEWEST_OCCUPIED / (held.sum(1) + empty.sum(1) - 1)).clamp_min(1)
    least = (margin * error).maximum(LEAST_SIGNAL_SHARE * (energies * occupied).sum(1) / occupied.sum(1))
    return pick(expected, best) > least.maximum(OVER_RECEIVED * pick(energy(received), best))
