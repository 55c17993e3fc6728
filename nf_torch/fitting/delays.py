"""The transform from subcarriers to delays, for any spacing. A `delay_m` is c τ, in metres.

`delay_grid` covers a whole band. `earliest_period` covers a few subcarriers, in seconds, to predict others from them.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.peaks import highest_peaks, magnitude, vertex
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
PROFILE_RIDGE = 1e-7


@dataclass(frozen=True)
class DelayGrid:
    """`count` delays, `step` metres apart, from `first` on.

    Attributes:
        offsets: [subcarriers], in rad/m; see Band.
        period: The delay in metres after which all subcarriers repeat, if the grid covers that much.
        slots: [subcarriers], each one's place on the common step. None if they fill it in order.
        tones: [count, subcarriers], in place of an FFT if there is no period.
    """

    offsets: Tensor
    first: float
    step: float
    count: int
    period: float | None = None
    slots: Tensor | None = None
    tones: Tensor | None = None

    def transform(self, signal: Tensor) -> Tensor:
        """[..., subcarriers] to [..., count]: the sum over subcarriers at each delay, up to a phase."""
        if self.tones is not None:
            return signal @ self.tones.mH
        if self.slots is not None:
            signal = signal.new_zeros(*signal.shape[:-1], self.count).index_copy(-1, self.slots, signal)
        return torch.fft.ifft(signal, self.count, norm="forward")

    def profile(self, signal: Tensor) -> Tensor:
        """The power [trials, count] at each delay in `signal` [trials, subcarriers, measurements]."""
        return summed_power(signal.mT, self.transform, self.count)

    def read(self, profile: Tensor, peaks: Tensor) -> Tensor:
        """The `delay_m` [..., peaks] of the `peaks` of a power `profile` [..., count], between grid points."""
        heights = (magnitude(profile.gather(-1, (peaks + shift) % self.count)) for shift in (-1, 0, 1))
        return self.first + self.step * (peaks + vertex(*heights))

    def strongest(self, signal: Tensor) -> Tensor:
        """The delay [...], in metres, that best explains `signal` [..., subcarriers]."""
        profile = power(self.transform(signal))
        if self.tones is None and self.slots is None:
            return self.read(profile, profile.argmax(-1, keepdim=True))[..., 0]
        # A gap in the band gives lobes whose heights differ by less than the grid's sampling loss.
        peaks = highest_peaks(profile.reshape(-1, self.count), min(LOBES_SCORED, self.count), cyclic=True)
        delays_m = self.read(profile, peaks.unflatten(0, profile.shape[:-1]))
        best = power(self.tone(delays_m).conj() @ signal[..., None])[..., 0].argmax(-1, keepdim=True)
        return delays_m.gather(-1, best)[..., 0]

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


@constant
def delay_grid(system: System, oversampling: int, dtype: torch.dtype, device: torch.device) -> DelayGrid:
    """The grid for `system`, with `oversampling` points per resolution cell."""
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
    count = min(math.ceil(reach / step) + 2, oversampling * MOST_DELAYS)
    first = -step * (count // 8)  # A receiver that locks to the strongest path sees earlier ones before zero.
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
    step = max(float(np.diff(np.sort(offsets)).min()), span / (4 * len(offsets)))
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


def delay_profile(signal: Tensor, known: Tensor, iterations: int = 3) -> tuple[Tensor, Tensor]:
    """The profile p [trials, 1, delays] of `signal` [trials, subcarriers, columns], and R⁻¹ A for R = A diag(p) Aᴴ.

    A is `known`, the tones [subcarriers, delays], which may have the trials in front. The iterative adaptive approach
    has no side lobes, even where subcarriers are missing. Each p sums to 1.
    """
    identity = torch.eye(signal.shape[1], device=signal.device)
    scatter, solved = signal @ signal.mH, known.expand(len(signal), -1, -1)
    for _ in range(iterations):
        profile = (solved.conj() * (scatter @ solved)).sum(1).real / (known.conj() * solved).sum(1).real.square()
        profile = (profile / safe_divisor(profile.sum(1, keepdim=True)))[:, None]
        solved = torch.linalg.solve((known * profile) @ known.mH + PROFILE_RIDGE * identity, known.expand_as(solved))
    return profile, solved
