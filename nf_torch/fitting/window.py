"""The window of delays that holds a user's channel.

On every k-th subcarrier, k delays fit equally well. The paths, the diffuse component and the interpolation over the
subcarriers all take theirs from one window. It is `System.delay_window`, or else one period that the pilots choose.
"""

import math

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.delays import EARLY_SHARE, common_step, delay_grid, hann
from nf_torch.fitting.statistics import noise_peak
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import summed_power

# The most that a channel may start before zero, as a share of the period.
MOST_EARLY = 1 / 4
# The least width of an empty stretch of delays, in resolution cells.
EMPTY_CELLS = 6
# The share of the gaps between measured subcarriers that must be equal for them to form a comb.
COMB_SHARE = 0.75
# The correlation above which one delay, or one user, passes for another.
ALIKE = 0.8
# A peak of the delay profile counts from this share of the highest, and from this normal score above the noise.
LEAST_PEAK, PEAK_SCORE = 0.01, 4.0


def default_window(period: float) -> tuple[float, float]:
    """The earliest and the latest delay of a `period`, if nothing is known of the channel."""
    return -EARLY_SHARE * period, (1 - EARLY_SHARE) * period


def comb_spacing(offsets: np.ndarray) -> float:
    """The step in Hz of the comb that these ascending `offsets` form. Delays that are its inverse apart look alike.

    A tooth may be a few neighbouring subcarriers, as in DMRS of type 2.
    """
    steps = [float(np.median(offsets[each:] - offsets[:-each])) for each in range(1, min(len(offsets), 5))] or [1.0]
    return max([steps[0], *(step for step in steps if abs(np.exp(2j * np.pi * offsets / step).mean()) > ALIKE)])


def wrapped(delays: Tensor, start: Tensor | float, period: Tensor | float) -> Tensor:
    """The aliases of `delays` in the `period` from `start` on."""
    return delays - period * ((delays - start) / period).floor().detach().nan_to_num(0)


def window_start(system: System, delays: Tensor, period: Tensor | float) -> Tensor:
    """[trials, 1]: the start of the `period` that holds a user's `delays` [trials, count]. In seconds; NaN is no delay.

    A given `delay_window` lies in the period's middle. Otherwise the period is cut in the emptiest stretch of delays.
    Each stretch counts by its width, times a prior that the channel which follows it starts near zero. The
    first of the `delays` is the strongest, and is never taken to come a whole period late.
    """
    if system.delay_window is not None:
        first, last = system.delay_window
        return first - (delays.new_zeros(len(delays), 1) + period - (last - first)).clamp_min(0) / 2
    arrivals = torch.nn.functional.pad(delays.detach() / period, (0, 1), value=math.nan)
    strongest, arrivals = wrapped(arrivals[:, :1], -MOST_EARLY, 1), wrapped(arrivals, -MOST_EARLY, 1).sort(1).values
    previous = torch.cat([arrivals.nan_to_num(-math.inf).amax(1, keepdim=True) - 1, arrivals[:, :-1]], 1)
    prior = torch.where(arrivals < 0, 1 + 1.5 * arrivals, 1 - (arrivals / 0.8).square())
    prior = prior * ~((strongest > -EARLY_SHARE) & (arrivals > strongest))
    # Narrower stretches also lie between the peaks of a channel that fills the whole period.
    cell = 1 / (system.occupied_bandwidth * period)
    widths = arrivals - previous - (arrivals.new_ones(()) * EMPTY_CELLS * cell).clamp_max(EARLY_SHARE)
    score, best = (widths * prior).nan_to_num(0).max(1, keepdim=True)
    before, after = previous.gather(1, best), arrivals.gather(1, best)
    # Within that stretch the cut stays as near to its default as the main lobes of the delays on both sides allow.
    margin = ((after - before) / 2).clamp_max(2 * cell)
    return period * (before + margin).clamp_min(-EARLY_SHARE).minimum(after - margin).where(score > 0, -EARLY_SHARE)


def _comb_step(system: System, measured: Tensor) -> Tensor:
    """[trials], in Hz: the gap that most neighbours among the `measured` [trials, ..., subcarriers] have, else NaN."""
    offsets, order = torch.tensor(system.offsets, device=measured.device).sort()
    measured = measured[..., order]
    latest = torch.where(measured, offsets, -math.inf).cummax(-1).values
    gaps = torch.where(measured[..., 1:], offsets[1:] - latest[..., :-1], math.nan).flatten(1)
    gaps = gaps.nan_to_num(math.nan, posinf=math.nan)
    usual = gaps.nanmedian(1, keepdim=True).values
    equal = ((gaps - usual).abs() < 0.02 * usual).sum(1)
    return usual[:, 0].where(equal >= COMB_SHARE * gaps.isfinite().sum(1), math.nan)


def _peak_delays(system: System, y: Tensor, measured: Tensor) -> Tensor:
    """[trials, delays], in seconds: the delay profile's peaks above the noise, strongest first, and then NaN."""
    grid, columns = delay_grid(system, 2, y.real.dtype, y.device), y.movedim(2, 3).flatten(1, 2)
    profile = summed_power(columns * hann(grid.offsets, measured)[:, None], grid.transform, grid.count)
    count = columns.shape[1]
    noise = profile.quantile(0.25, 1, keepdim=True) / noise_peak(count, -0.67)  # The score of the lower quartile.
    least = torch.maximum(noise * noise_peak(count, PEAK_SCORE), LEAST_PEAK * profile.amax(1, keepdim=True))
    peaks = (profile >= profile.roll(1, 1)) & (profile > profile.roll(-1, 1)) & (profile > least)
    delays = (grid.delays_m.double() / SPEED_OF_LIGHT).where(peaks, math.nan)
    return delays.gather(1, (profile * peaks).argsort(1, descending=True))


@torch.no_grad()
def delay_window(system: System, y: Tensor, measured: Tensor | None) -> Tensor | None:
    """[trials, 2]: the earliest and the latest delay, in seconds. None if every delay of the band's grid may occur.

    `y` is [trials, snapshots, subcarriers, measurements], and `measured` broadcasts to it, or is None if all is.
    """
    if system.num_subcarriers == 1:
        return None
    if measured is None or measured.shape[2] == 1:
        if system.delay_window is None and not _has_near_aliases(system):
            return None
        measured = torch.ones(len(y), 1, system.num_subcarriers, 1, dtype=torch.bool, device=y.device)
    grid, cell = delay_grid(system, 2, y.real.dtype, y.device), 1 / float(np.ptp(system.offsets))
    whole, subcarriers = grid.count * grid.step / SPEED_OF_LIGHT, measured.any(3).any(1)
    period = _comb_step(system, measured.mT).reciprocal()[:, None].nan_to_num(whole)
    if system.delay_window is not None:
        first, last = system.delay_window
        width = period.clamp_max(last - first + 2 * cell)  # A path at the window's edge needs its whole main lobe.
        start = window_start(system, period, width)
    else:
        is_aliased = (period < whole / 1.5) & (grid.period is not None)
        start = window_start(system, _peak_delays(system, y, subcarriers), period)
        start, width = start.where(is_aliased, -EARLY_SHARE * whole), period.where(is_aliased, whole)
    # One subcarrier tells nothing of delays, so its channel is taken as flat.
    return torch.cat([start, start + width], 1) * (subcarriers.sum(1, keepdim=True) > 1)


def _has_near_aliases(system: System) -> bool:
    """Whether the band is a comb whose parts are shifted against each other, as by a DC null.

    Its delays then nearly repeat long before they repeat exactly.
    """
    step = common_step(system.offsets)
    return step is not None and bool(np.median(np.diff(np.sort(system.offsets))) > 1.5 * step)
