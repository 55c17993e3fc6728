"""The transform from subcarriers to delays, for any spacing. A `delay_m` is c τ, in metres.

`delay_grid` covers a whole band. `earliest_period` covers a few subcarriers, in seconds, to predict others from them.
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
# The share of a range of delays that lies before zero. A receiver that locks to the strongest path sees earlier ones.
EARLY_SHARE = 1 / 8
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
        allowed: [trials, count], the delays that lie in each trial's window. None if all do.
    """

    offsets: Tensor
    first: float
    step: float
    count: int
    period: float | None = None
    slots: Tensor | None = None
    tones: Tensor | None = None
    allowed: Tensor | None = None

    @property
    def delays_m(self) -> Tensor:
        """[count]."""
        return self.first + self.step * torch.arange(self.count, dtype=self.offsets.dtype, device=self.offsets.device)

    def within(self, window: Tensor) -> "DelayGrid":
        """The same grid, held to each trial's `window` [trials, 2] in seconds."""
        first, last = (SPEED_OF_LIGHT * window).split(1, 1)
        # Half a step makes room for rounding, and leaves a delay in the narrowest window.
        after = self.delays_m - first + self.step / 2
        after = after if self.period is None else after % self.period
        return replace(self, allowed=(after >= 0) & (after < (last - first).clamp_min(self.step)))

    def windowed(self, values: Tensor) -> Tensor:
        """`values` [trials, ..., count] with zeros outside the window."""
        return values if self.allowed is None else values * self.allowed.view(-1, *[1] * (values.ndim - 2), self.count)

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
        """The delay [trials, ...], in metres, that best explains `signal` [trials, ..., subcarriers]."""
        profile = self.windowed(power(self.transform(signal)))
        if self.tones is None and self.slots is None and self.allowed is None:
            return self.read(profile, profile.argmax(-1, keepdim=True))[..., 0]
        # A gap in the band gives lobes whose heights differ by less than the grid's sampling loss.
        peaks = highest_peaks(profile.reshape(-1, self.count), min(LOBES_SCORED, self.count), cyclic=True)
        delays_m = self.read(profile, peaks.unflatten(0, profile.shape[:-1]))
        scores = power(self.tone(delays_m).conj() @ signal[..., None])[..., 0]
        scores = scores * (profile.gather(-1, peaks.view_as(scores)) > 0)
        return delays_m.gather(-1, scores.argmax(-1, keepdim=True))[..., 0]

    def tone(self, delay_m: Tensor) -> Tensor:
        """The unit-norm signature [..., subcarriers] of each `delay_m`."""
        return phasor(-self.offsets * delay_m[..., None]) / math.sqrt(len(self.offsets))


def delay_cells(system: System) -> float:
    """The most resolution cells by which a path's delay changes along the array."""
    return float(np.ptp(system.offsets)) * system.aperture / SPEED_OF_LIGHT * system.beam_squint


def chance_purity(subcarriers: Tensor) -> Tensor:
    """The share of their energy that independent gains can have at their best delay by chance. 1 for very few."""
    return ((subcarriers.log() + 3.5) / subcarriers).clamp_max(1)


def common_step(offsets: np.ndarray) -> float | None:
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


@constant
def delay_grid(system: System, oversampling: int, dtype: torch.dtype, device: torch.device) -> DelayGrid:
    """The grid for `system`, with `oversampling` points per resolution cell."""
    frequencies, offsets = system.offsets, band_of(system, dtype, device).offsets
    if len(frequencies) == 1:
        return DelayGrid(offsets, 0.0, 0.0, 1)
    if (common := common_step(frequencies)) is not None:
        slots = np.rint((frequencies - frequencies.min()) / common).astype(np.int64)
        count, period = oversampling * (int(slots.max()) + 1), SPEED_OF_LIGHT / common
        in_order = np.array_equal(slots, np.arange(len(slots)))
        return DelayGrid(
            offsets, 0.0, period / count, count, period, None if in_order else torch.tensor(slots).to(device)
        )
    step = SPEED_OF_LIGHT / float(np.ptp(frequencies)) / oversampling
    reach, first = max(SHORTEST_REACH, 3 * system.distance_range[1]), None
    if system.delay_window is not None:
        first, last = (
            SPEED_OF_LIGHT * each + side * oversampling * step
            for each, side in zip(system.delay_window, (-1, 1), strict=True)
        )
        reach = last - first
    count = min(math.ceil(reach / step) + 2, oversampling * MOST_DELAYS)
    first = -step * int(EARLY_SHARE * count) if first is None else first
    delays_m = first + step * torch.arange(count, dtype=dtype, device=device)
    return DelayGrid(offsets, first, step, count, tones=phasor(-offsets * delays_m[:, None]))


def earliest_period(count: int, step: Tensor | float, width: Tensor | float, device: torch.device | str) -> Tensor:
    """[..., count] delays in seconds, from -`EARLY` / `width` over one period 1 / `step`. Both are in Hz, [..., 1]."""
    return torch.arange(count, dtype=torch.float64, device=device) / count / step - EARLY / width


def block_delays(offsets: np.ndarray, per_cell: float) -> Tensor:
    """The `earliest_period` of subcarriers at `offsets` in Hz, with `per_cell` delays in each resolution cell."""
    span = float(np.ptp(offsets))
    if span == 0:
        return torch.zeros(1, dtype=torch.float64, device="cpu")
    step = max(float(np.median(np.diff(np.sort(offsets)))), span / (4 * len(offsets)))
    cells = round(span / step) + 1
    return earliest_period(round(per_cell * cells), step, cells * step, "cpu")


def tones(offsets: np.ndarray, delay: Tensor) -> Tensor:
    """exp(-j2π f τ), [..., subcarriers], for `offsets` f in Hz and each `delay` τ [...] in seconds."""
    return phasor(-2 * math.pi * delay[..., None] * delay.new_tensor(offsets))


def hann(offsets: Tensor, measured: Tensor | None = None) -> Tensor:
    """A Hann window of unit norm over subcarriers at `offsets` in any unit, or over those `measured` [trials, ...]."""
    measured = torch.ones_like(offsets, dtype=torch.bool) if measured is None else measured
    low = offsets.where(measured, offsets.max()).amin(-1, keepdim=True)
    high = offsets.where(measured, offsets.min()).amax(-1, keepdim=True)
    span = safe_divisor(high - low) * (1 + 2 / measured.sum(-1, keepdim=True).clamp_min(1))
    window = torch.cos(math.pi * (offsets - (high + low) / 2) / span).square() * measured
    return window / safe_divisor(window.norm(dim=-1, keepdim=True))


def delay_posterior(signal: Tensor, atoms: Tensor, measured: Tensor, iterations: int = 3) -> Posterior:
    """The taps of `signal` [trials, subcarriers, columns] under its own power delay profile, which has no side lobes.

    `atoms` holds the tones [1 or trials, subcarriers, delays], and `measured` is [trials, subcarriers]. The profile
    also takes up the noise, so the taps reproduce the measured subcarriers exactly.
    """
    signal = signal * measured[..., None]
    powers, noise = learned_prior(atoms, signal, measured[..., None], LEAST_NOISE, LEAST_NOISE, iterations)
    return Posterior(atoms, powers, measured / noise[:, None], signal)
