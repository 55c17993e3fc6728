"""The transform from subcarriers to delays, for any spacing. A `delay_m` is c τ, in metres.

`delay_grid` covers a whole band. `earliest_period` covers a few subcarriers, in seconds, to predict others from them.
All paths of a user lie in one window: `System.delay_window`, or else the period that `window_start` chooses.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.peaks import highest_peaks, magnitude, vertex
from nf_torch.fitting.posterior import Posterior, learned_prior
from nf_torch.physics.band import band_of
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import constant, phasor, power, safe_divisor, summed_power

# Subcarriers that share no common step leave the delay unbounded. This range, in metres, is then searched.
SHORTEST_REACH = 500.0
MOST_DELAYS = 4096
LOBES_SCORED = 8
# Delays up to this number of resolution cells before zero count as early, and not as the end of the period.
EARLY = 0.5
# The share of a window of delays that lies before zero.
EARLY_SHARE = 1 / 8
# The share of the gaps between subcarriers that must be equal for them to form a comb.
COMB_SHARE = 0.75
# As a share of the mean power. It bounds the condition number of a delay profile's covariance.
LEAST_NOISE = 1e-7


@dataclass(frozen=True)
class DelayGrid:
    """`count` delays, `step` metres apart, from `first` on.

    Attributes:
        offsets: [subcarriers], in rad/m; see Band.
        period: The delay in metres after which all subcarriers repeat, if the grid covers that much.
        slots: [subcarriers], each one's place on the common step. None if they fill it in order.
        tones: [count, subcarriers], in place of an FFT if there is no period.
        allowed: [count], the delays that lie in the window. None if all do.
    """

    offsets: Tensor
    first: float
    step: float
    count: int
    period: float | None = None
    slots: Tensor | None = None
    tones: Tensor | None = None
    allowed: Tensor | None = None

    def windowed(self, values: Tensor) -> Tensor:
        """`values` [..., count] with zeros outside the window."""
        return values if self.allowed is None else values * self.allowed

    def transform(self, signal: Tensor) -> Tensor:
        """[..., subcarriers] to [..., count]: the sum over subcarriers at each delay, up to a phase."""
        if self.tones is not None:
            return signal @ self.tones.mH
        if self.slots is not None:
            signal = signal.new_zeros(*signal.shape[:-1], self.count).index_copy(-1, self.slots, signal)
        return torch.fft.ifft(signal, self.count, norm="forward")

    def profile(self, signal: Tensor) -> Tensor:
        """The power [trials, count] at each delay in `signal` [trials, subcarriers, measurements]."""
        return self.windowed(summed_power(signal.mT, self.transform, self.count))

    def read(self, profile: Tensor, peaks: Tensor) -> Tensor:
        """The `delay_m` [..., peaks] of the `peaks` of a power `profile` [..., count], between grid points."""
        heights = (magnitude(profile.gather(-1, (peaks + shift) % self.count)) for shift in (-1, 0, 1))
        return self.first + self.step * (peaks + vertex(*heights))

    def strongest(self, signal: Tensor) -> Tensor:
        """The delay [...], in metres, that best explains `signal` [..., subcarriers]."""
        profile = self.windowed(power(self.transform(signal)))
        if self.tones is None and self.slots is None:
            return self.read(profile, profile.argmax(-1, keepdim=True))[..., 0]
        # A gap in the band gives lobes whose heights differ by less than the grid's sampling loss.
        peaks = highest_peaks(profile.reshape(-1, self.count), min(LOBES_SCORED, self.count), cyclic=True)
        delays_m = self.read(profile, peaks.unflatten(0, profile.shape[:-1]))
        scores = power(self.tone(delays_m).conj() @ signal[..., None])[..., 0]
        if self.allowed is not None:
            scores = scores * self.allowed[peaks].view_as(scores)
        return delays_m.gather(-1, scores.argmax(-1, keepdim=True))[..., 0]

    def tone(self, delay_m: Tensor) -> Tensor:
        """The unit-norm signature [..., subcarriers] of each `delay_m`."""
        return phasor(-self.offsets * delay_m[..., None]) / math.sqrt(len(self.offsets))


def delay_cells(system: System) -> float:
    """The most resolution cells by which a path's delay changes along the array."""
    return float(np.ptp(system.offsets)) * system.aperture / SPEED_OF_LIGHT * system.beam_squint


def chance_purity(subcarriers: int) -> float:
    """The share of their energy that independent gains can have at their best delay by chance. 1 for very few."""
    return min((math.log(subcarriers) + 3.5) / subcarriers, 1)


def _common_step(offsets: np.ndarray) -> float | None:
    """The frequency step of which all gaps are multiples, if the subcarriers fill an eighth of its lattice."""
    spread = offsets - offsets.min()
    gap = np.diff(np.sort(spread)).min()
    for divisor in range(1, 9):
        length = round(spread.max() / gap * divisor)
        if length > 8 * len(offsets):
            break
        slots = spread / spread.max() * length
        if np.abs(slots - slots.round()).max() < 0.02:
            return float(spread.max() / length)
    return None


def comb_step(offsets: np.ndarray) -> float | None:
    """The gap, in Hz, that most neighbours among the subcarriers at `offsets` have, if there is one."""
    gaps = np.sort(np.diff(np.sort(offsets)))
    if len(gaps) == 0:
        return None
    usual = float(gaps[len(gaps) // 2])
    return usual if np.mean(np.abs(gaps - usual) < 0.02 * usual) >= COMB_SHARE else None


def search_window(system: System) -> tuple[float, float] | None:
    """The delays, in seconds, to which a search is held. None if it may cover its whole grid.

    A comb whose parts are shifted against each other, as by a DC null, nearly repeats long before its lattice does.
    """
    if system.num_subcarriers == 1:
        return None
    if system.delay_window is not None:
        cell = 1 / float(np.ptp(system.offsets))  # A path at the window's edge needs its whole main lobe.
        return system.delay_window[0] - cell, system.delay_window[1] + cell
    step, common = comb_step(system.offsets), _common_step(system.offsets)
    if step is None or common is None or step < 1.5 * common:
        return None
    return -EARLY_SHARE / step, (1 - EARLY_SHARE) / step


def window_start(system: System, delays: Tensor, period: float) -> Tensor:
    """[trials, 1]: the start of the `period` that holds a user's `delays` [trials, count]. In seconds; NaN is no delay.

    A given `delay_window` lies in the period's middle. Otherwise the cut is `EARLY_SHARE` of a period before zero. It
    moves behind the early delays if a wider gap follows them, as they then end a late channel. That gap counts in
    proportion to how early they are, so that a path just before zero stays there.
    """
    nominal = -EARLY_SHARE * period
    if system.delay_window is not None:
        first, last = system.delay_window
        return delays.new_full((len(delays), 1), first - max(period - (last - first), 0) / 2)
    if delays.shape[1] == 0:
        return delays.new_full((len(delays), 1), nominal)
    after = wrapped(delays.detach(), nominal, period).sort(1).values
    before = torch.cat([after.nan_to_num(-math.inf).amax(1, keepdim=True) - period, after[:, :-1]], 1)
    best = ((after - before) * (before / nominal).clamp(0, 1)).nan_to_num(0).argmax(1, keepdim=True)
    before, after = before.gather(1, best), after.gather(1, best)
    margin = ((after - before) / 2).clamp_max(1 / system.occupied_bandwidth)
    return (before + margin).clamp_min(nominal).minimum(after - margin).nan_to_num(nominal)


def wrapped(delays: Tensor, start: Tensor | float, period: float) -> Tensor:
    """The aliases of `delays` in the `period` from `start` on."""
    return delays - period * ((delays - start) / period).floor().detach().nan_to_num(0)


@constant
def delay_grid(system: System, oversampling: int, dtype: torch.dtype, device: torch.device) -> DelayGrid:
    """The grid for `system`, with `oversampling` points per resolution cell."""
    grid, window = _whole_grid(system, oversampling, dtype, device), search_window(system)
    if window is None or grid.period is None:
        return grid
    first, last = (SPEED_OF_LIGHT * each for each in window)
    allowed = (grid.step * np.arange(grid.count) - first) % grid.period < last - first
    return grid if allowed.all() else replace(grid, allowed=torch.tensor(allowed).to(device))


def _whole_grid(system: System, oversampling: int, dtype: torch.dtype, device: torch.device) -> DelayGrid:
    frequencies, offsets = system.offsets, band_of(system, dtype, device).offsets
    if len(frequencies) == 1:
        return DelayGrid(offsets, 0.0, 0.0, 1)
    if (common := _common_step(frequencies)) is not None:
        slots = np.rint((frequencies - frequencies.min()) / common).astype(np.int64)
        count, period = oversampling * (int(slots.max()) + 1), SPEED_OF_LIGHT / common
        in_order = np.array_equal(slots, np.arange(len(slots)))
        return DelayGrid(
            offsets, 0.0, period / count, count, period, None if in_order else torch.tensor(slots).to(device)
        )
    step = SPEED_OF_LIGHT / float(np.ptp(frequencies)) / oversampling
    reach = max(SHORTEST_REACH, 3 * system.distance_range[1])
    if (window := search_window(system)) is not None:
        reach = SPEED_OF_LIGHT * (window[1] - window[0])
    count = min(math.ceil(reach / step) + 2, oversampling * MOST_DELAYS)
    # A receiver that locks to the strongest path sees earlier ones before zero.
    first = -step * int(EARLY_SHARE * count) if window is None else SPEED_OF_LIGHT * window[0]
    delays_m = first + step * torch.arange(count, dtype=dtype, device=device)
    return DelayGrid(offsets, first, step, count, tones=phasor(-offsets * delays_m[:, None]))


def earliest_period(count: int, step: Tensor | float, width: Tensor | float, device: torch.device | str) -> Tensor:
    """[..., count] delays in seconds, from -`EARLY` / `width` over one period 1 / `step`. Both are in Hz, [..., 1]."""
    return torch.arange(count, dtype=torch.float64, device=device) / count / step - EARLY / width


def block_step(offsets: np.ndarray) -> float:
    """In Hz: 1 over the range of delays that two or more subcarriers at `offsets` tell apart."""
    least = max(float(np.diff(np.sort(offsets)).min()), float(np.ptp(offsets)) / (4 * len(offsets)))
    return max(least, comb_step(offsets) or 0)


def block_delays(offsets: np.ndarray, per_cell: float) -> Tensor:
    """The `earliest_period` of subcarriers at `offsets` in Hz, with `per_cell` delays in each resolution cell."""
    span = float(np.ptp(offsets))
    if span == 0:
        return torch.zeros(1, dtype=torch.float64, device="cpu")
    step = block_step(offsets)
    cells = round(span / step) + 1
    return earliest_period(round(per_cell * cells), step, cells * step, "cpu")


def tones(offsets: np.ndarray, delay: Tensor) -> Tensor:
    """exp(-j2π f τ), [..., subcarriers], for `offsets` f in Hz and each `delay` τ [...] in seconds."""
    return phasor(-2 * math.pi * delay[..., None] * delay.new_tensor(offsets))


def hann(offsets: Tensor) -> Tensor:
    """A Hann window of unit norm over subcarriers at `offsets` [subcarriers], in any unit."""
    span = safe_divisor(offsets.max() - offsets.min()) * (1 + 2 / len(offsets))
    window = torch.cos(math.pi * (offsets - (offsets.max() + offsets.min()) / 2) / span).square()
    return window / window.norm()


def delay_posterior(signal: Tensor, atoms: Tensor, measured: Tensor, iterations: int = 3) -> Posterior:
    """The taps of `signal` [trials, subcarriers, columns] under its own power delay profile, which has no side lobes.

    `atoms` holds the tones [1 or trials, subcarriers, delays], and `measured` is [trials, subcarriers]. The profile
    also takes up the noise, so the taps reproduce the measured subcarriers exactly.
    """
    signal = signal * measured[..., None]
    powers, noise = learned_prior(atoms, signal, measured[..., None], LEAST_NOISE, LEAST_NOISE, iterations)
    return Posterior(atoms, powers, measured / noise[:, None], signal)
