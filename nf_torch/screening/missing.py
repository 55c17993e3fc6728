"""Estimates from pilots with missing cells, as if each value had a weight of 1, or of 0 where there is none.

That is expectation-maximisation: fill the cells, estimate, refill them with Φ ĥ, and estimate again. A Wiener filter
over the subcarriers makes the first fill, which is close enough for a few rounds to do. Where the estimate has paths, a
refill is those paths, plus the Wiener fill of what they leave in the measured cells.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.fitting.delays import EARLY_SHARE, block_step, comb_step, search_window, tones
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.filling import sum_of_paths, with_more_error
from nf_torch.screening.receivers import is_noisy
from nf_torch.screening.tap_posterior import tap_posterior
from nf_torch.tensors import energy, normalised, power, safe_divisor, where_true

ROUNDS = 3
# The subcarriers in a block of the band, and those around them that it reads.
BLOCK, SOURCES = 48, 64
OVERSAMPLING = 3
# The number of values with the least modulus from which pilots count as quantised, so that their zeros are measured.
QUANTISED = 3
# The most patterns of missing cells that are tested for a comb.
PATTERNS = 8


@torch.no_grad()
def scattered_cells(pilots: Pilots, named: Tensor) -> Tensor:
    """The NaN, infinities and zeros of `pilots` that fill no whole subcarrier or measurement, nor are `named`.

    Zeros stay in pilots that are free of noise or quantised.
    """
    bad = ~pilots.y.isfinite() | named
    y = pilots.y.detach().masked_fill(bad, 0)
    absent = y == 0
    empty_rows = absent.all(2, keepdim=True)
    scattered = absent & ~empty_rows & ~absent.all(1, keepdim=True)
    # A stuck measurement may run through guards of zeros, and a filler through a measurement of zeros.
    rows, columns = (
        (absent | _is_constant(y, 1)).all(2, keepdim=True),
        (absent | _is_constant(y, 2)).all(1, keepdim=True),
    )
    scattered &= bad | ~(rows | columns)
    if len(trials := where_true((scattered & ~bad).any(2).any(1))):
        y = normalised(y[trials])[0]
        powers = power(y).masked_fill(absent[trials], torch.inf).flatten(1)
        quantised = (powers <= (1 + 1e-5) * powers.amin(1, keepdim=True)).sum(1) >= QUANTISED
        gaps = is_noisy(y, pilots[trials], (~empty_rows[trials]).sum((1, 2))) & ~quantised
        scattered[trials] &= bad[trials] | gaps[:, None, None]
    return scattered


def _is_constant(y: Tensor, axis: int) -> Tensor:
    """Whether most values of `y` along `axis`, zeros aside, equal their neighbour. A leak may break such a run."""
    present = y != 0
    return 2 * (present & (y == y.roll(1, axis))).sum(axis, keepdim=True) > present.sum(axis, keepdim=True).clamp_min(2)


def with_missing_cells(pilots: Pilots, missing: Tensor, estimate: Callable[[Pilots], Estimate]) -> Estimate:
    """`estimate` from `pilots`, with or without snapshots, whose `missing` cells count for nothing.

    `missing` broadcasts to `y`. Trials that have none are estimated once. A measurement that has no value on any
    subcarrier, as in a snapshot without pilots, is not filled: `estimate` gets it as it is.
    """
    if pilots.pilot_symbols is not None:
        raise InputError("Cells cannot be filled in pilots with pilot_symbols; call per_user(pilots) first.")
    missing = missing.to(pilots.y.device).expand_as(pilots.y)
    missing = missing & (~missing & pilots.y.isfinite() & (pilots.y != 0)).any(-2, keepdim=True)
    some = missing.flatten(1).any(1)
    if not some.any():
        return estimate(pilots)
    if some.all():
        return _refilled(pilots, missing, estimate)
    whole, holed = where_true(~some), where_true(some)
    return join([estimate(pilots[whole]), _refilled(pilots[holed], missing[holed], estimate)], [whole, holed])


def _refilled(pilots: Pilots, missing: Tensor, estimate: Callable[[Pilots], Estimate]) -> Estimate:
    y, fill_error = first_fill(pilots, missing)
    axes, present = y.ndim - 1, (y.isfinite() & (y != 0)) | missing
    share = 1 - missing.flatten(1).sum(1).double() / present.flatten(1).sum(1)
    # Filled values hold no noise, so the mean over all cells is lower.
    noise = None if pilots.noise_variance is None else pilots.noise_variance * share
    for _ in range(ROUNDS - 1):
        with torch.no_grad():
            current = estimate(Pilots(y, pilots.front_end, noise, colour=pilots.colour))
            known = _known_part(current, pilots)
            if known is None:
                refill = pilots.front_end.measure(current.h)
                fill_error = fill_error - energy((refill - y).masked_fill(~missing, 0).to(torch.complex128), axes)
            else:
                rest, fill_error = first_fill(pilots.with_y((pilots.y - known) * present), missing)
                refill = known + rest
        y = torch.where(missing, refill, pilots.y)
    last = estimate(Pilots(y, pilots.front_end, noise, colour=pilots.colour))

    with torch.no_grad():
        fitted, again = pilots.front_end.measure(last.h).to(torch.complex128), _known_part(last, pilots)
        step = fitted - y if known is None or again is None else (again - known).to(fitted)
        # A round leaves about the missing share of its step to the next. A diffuse rest can take any value, and keeps
        # the error of its fill.
        has_rest = torch.ones_like(share, dtype=torch.bool) if last.diffuse_share is None else last.diffuse_share > 0
        error = energy(step.masked_fill(~missing, 0), axes) * (1 - share)
        error = error + has_rest * fill_error.clamp_min(0)
        error = error * energy(last.h.to(fitted), axes) / safe_divisor(energy(fitted, axes))
    # The estimator saw `share` of the noise, on 1 / `share` times the cells that were measured. With a rest, the
    # second factor is in the fill's error already.
    scaled = {
        name: value / share.to(value).view(-1, *[1] * (value.ndim - 1))
        for name in ("noise_variance", "cos_angle_std", "distance_std", "direction_std")
        if (value := getattr(last, name)) is not None
    }
    return with_more_error(replace(last, **scaled), error, torch.where(has_rest, 1, 1 / share) / share)


def _known_part(estimate: Estimate, pilots: Pilots) -> Tensor | None:
    """Φ times the paths of `estimate`, if it has any and one snapshot. Its rest would only repeat the fill's error."""
    if estimate.gain is None or estimate.gain.shape[1] == 0 or pilots.front_end.system.snapshot_axis:
        return None
    return pilots.front_end.measure(sum_of_paths(estimate, estimate.gain, pilots.front_end.system))


def first_fill(pilots: Pilots, missing: Tensor) -> tuple[Tensor, Tensor]:
    """`y` with its `missing` cells filled under one delay profile for each trial, and their error energy [trials]."""
    system, y = pilots.front_end.system, pilots.y.detach()
    # [trials, subcarriers, columns], where a column is one measurement of one snapshot.
    columns, wanted = (each.movedim(-2, 1).flatten(2) for each in (y.masked_fill(missing | ~y.isfinite(), 0), missing))
    fill, error = torch.zeros_like(columns), y.new_zeros(len(y), dtype=torch.float64)
    order = system.offsets.argsort()
    blocks = np.array_split(np.arange(len(order)), 1 if len(order) <= SOURCES else -(-len(order) // BLOCK))
    for trial in where_true(wanted.any(2).any(1)).tolist():
        used = ((columns[trial] != 0) | wanted[trial]).any(1).cpu().numpy()
        window = _window(system, columns[trial] != 0)
        for block in (order[each] for each in blocks):
            if not wanted[trial, block].any():
                continue
            distance = np.abs(system.offsets - system.offsets[block].mean())
            distance[block] = 0
            near = np.flatnonzero(used)[distance[used].argsort(kind="stable")[:SOURCES]]
            offsets, own = system.offsets[near], np.flatnonzero(np.isin(near, block)).tolist()
            count = min(int(OVERSAMPLING * np.ptp(offsets) * (window[1] - window[0])) + 2, 4 * OVERSAMPLING * SOURCES)
            atoms = tones(offsets, torch.linspace(*window, count, dtype=torch.float64, device=y.device)).T
            mean, variance = tap_posterior(columns[trial, near].to(atoms), atoms)
            fill[trial, near[own]] = mean[own].to(fill)
            error[trial] += (variance * wanted[trial, near])[own].sum()
    fill = fill.view(y.movedim(-2, 1).shape).movedim(1, -2)
    return torch.where(missing, fill, pilots.y), error


def _window(system: System, present: Tensor) -> tuple[float, float]:
    """The delays, in seconds, that columns with these `present` cells [subcarriers, columns] tell apart."""
    if system.delay_window is not None and (window := search_window(system)) is not None:
        return window
    cells = present.cpu().numpy()
    rows, patterns = system.offsets[cells.any(1)], np.unique(cells[:, cells.sum(0) > 1], axis=1).T[:PATTERNS]
    steps = [comb_step(system.offsets[pattern]) or 0 for pattern in patterns]
    step = max(block_step(rows) if len(rows) > 1 else system.occupied_bandwidth, min(steps, default=0))
    return -EARLY_SHARE / step, (1 - EARLY_SHARE) / step
