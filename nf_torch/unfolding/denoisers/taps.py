"""Splits a residual into delay taps, which are then estimated one by one.

A front end sees every subcarrier alike, so what it confuses stays within a tap. An FFT would leak each strong
tap into all the others. The taps here are the minimum-norm ones under the residual's own power delay profile p:

    taps = A z,  A = diag(p) Fᴴ (F diag(p) Fᴴ)⁻¹,  so that z = F taps,

where F holds one tone for each delay. That also holds for subcarriers with any spacing.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.delays import delay_grid
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import POOLS, pooled_power, tap_scores, tapered_taps
from nf_torch.physics.system import System
from nf_torch.tensors import constant, energy, phasor, safe_divisor
from nf_torch.unfolding.denoisers.focus import best_chirps
from nf_torch.unfolding.problem import Problem

OVERSAMPLING = 2
BEAM_OVERSAMPLING = 2
# The profile's floor, as a share of its peak. It bounds the condition number.
LEAST_POWER = 1e-5
# The score, in standard normal units, below which a tap counts as noise and is left at zero.
ACTIVE_SCORE = 3.0
# The load on the diagonal of F diag(p) Fᴴ, as a share of the profile's least value.
RIDGE_SHARE = 1e-3
# From this number of evenly spaced subcarriers on, A is formed by FFTs.
TOEPLITZ_FROM = 96


@dataclass(frozen=True)
class Taps:
    """The taps of each trial that hold more than noise, padded to a common number of slots.

    Attributes:
        signal: [trials, slots, measurements].
        noise: [trials, slots], the noise variance in `signal`.
        tones: [trials, subcarriers, slots], F.
        trial, slot: [active], where each active tap is.
        neighbours: [active, 2], the active taps one delay before and after; `active` for one that is not.
        left_out: [trials], the energy beyond the noise's in all other taps. By chance it can be negative.
    """

    signal: Tensor
    noise: Tensor
    tones: Tensor
    trial: Tensor
    slot: Tensor
    neighbours: Tensor
    left_out: Tensor

    @classmethod
    def of(cls, observation: Observation, residual: Tensor, noise: Tensor) -> "Taps":
        """The taps of `residual` [trials, subcarriers, measurements], whose noise variance is `noise` [trials]."""
        profile = energy(tapered_taps(observation, residual.detach(), OVERSAMPLING))
        tones, analysis = tap_analysis(observation.system, profile)
        count, device = tones.shape[1], noise.device
        signal, variance = analysis @ residual, energy(analysis) * noise[:, None]
        with torch.no_grad():
            runs = pooled_power(observation, signal, POOLS[0]) / safe_divisor(variance)[..., None]
            active = tap_scores(observation, runs) > ACTIVE_SCORE
            left_out = ((energy(signal) - signal.shape[2] * variance) * ~active).sum(1)
        trial, delay = active.nonzero().T
        index = torch.where(active, active.flatten().cumsum(0).view_as(active) - 1, len(trial))
        shifts = torch.tensor([-1, 1], device=device)
        order = active.argsort(dim=1, descending=True, stable=True)[:, : int(active.sum(1).max())]
        return cls(
            signal=signal.gather(1, order[..., None].expand(-1, -1, signal.shape[2])),
            noise=variance.gather(1, order).clamp_min(torch.finfo(noise.dtype).tiny ** 0.5),
            tones=tones.T[order].mT,
            trial=trial,
            slot=(active.cumsum(1) - 1)[trial, delay],
            neighbours=index[trial[:, None], (delay[:, None] + shifts) % count],
            left_out=left_out,
        )

    def active(self, padded: Tensor) -> Tensor:
        """[trials, slots, ...] to [active, ...]."""
        return padded.flatten(0, 1).index_select(0, self.trial * padded.shape[1] + self.slot)

    def mean(self, active: Tensor) -> Tensor:
        """For each active tap, the mean of `active` [active, rows, beams] over its trial's active taps."""
        sums = active.new_zeros(len(self.noise), *active.shape[1:]).index_add_(0, self.trial, active)
        counts = torch.bincount(self.trial, minlength=len(sums)).clamp_min(1)
        return (sums / counts[:, None, None]).index_select(0, self.trial)

    def padded(self, active: Tensor) -> Tensor:
        """[active, ...] to [trials, slots, ...], with zeros in the unused slots."""
        trials, slots = self.noise.shape
        empty = active.new_zeros(trials * slots, *active.shape[1:])
        return empty.index_copy_(0, self.trial * slots + self.slot, active).unflatten(0, (trials, slots))


def _is_long_comb(system: System) -> bool:
    """Whether there are at least `TOEPLITZ_FROM` subcarriers, rising in even steps."""
    gaps = np.diff(system.offsets)
    return system.num_subcarriers >= TOEPLITZ_FROM and bool(np.ptp(gaps) < 1e-7 * gaps.min())


@constant
def _comb_tones(count: int, delays: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """F [count, delays] for `count` evenly spaced subcarriers, with the phase of each tone zero in their middle."""
    cycles = (torch.arange(count, dtype=torch.float64)[:, None] - (count - 1) / 2) * torch.arange(delays) / delays
    return (phasor(-2 * math.pi * cycles) / math.sqrt(count)).to(device, dtype.to_complex())


def _toeplitz_analysis(profile: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """F and Aᵀ [trials, subcarriers, delays] for `count` evenly spaced subcarriers.

    R = F diag(p) Fᴴ is then a Toeplitz matrix, whose inverse follows from its first column x (Trench, 1964):
    R⁻¹[i, j] = R⁻¹[i - 1, j - 1] + (xᵢ xⱼ* - wᵢ wⱼ*) / x₀, with w = (0, x*[count - 1], ..., x*[0]).
    """
    delays, tones = profile.shape[1], _comb_tones(count, profile.shape[1], profile.dtype, profile.device)
    lags = torch.fft.fft(profile.double())[:, :count] / count
    lags[:, 0] += RIDGE_SHARE * profile.amin(1)
    matrix = torch.cat([lags[:, 1:].flip(1).conj(), lags], 1).unfold(1, count, 1).flip(2)
    factor = torch.linalg.cholesky_ex(matrix).L
    unit = torch.eye(count, 1, dtype=lags.dtype, device=lags.device)
    x = torch.linalg.solve_triangular(factor.mH, torch.linalg.solve_triangular(factor, unit, upper=False), upper=True)
    x = F.pad(x, (0, 0, 0, 1)) * x[:, :1].real.rsqrt()
    pair = torch.cat([x, x.flip(1).conj()], 2)
    # Column j of Fᴴ R⁻¹ is its tone times a running sum over the columns up to j.
    exact = _comb_tones(count, delays, torch.float64, profile.device)
    spectra = torch.fft.ifft(pair.mT, delays, norm="forward") * profile[:, None] * (count * exact[0].conj())
    steps = (pair[:, :count].conj() * pair.new_tensor([1, -1])) @ spectra
    return tones, steps.mul_(exact).cumsum_(1).to(tones).mul_(tones.conj())


def tap_analysis(system: System, profile: Tensor) -> tuple[Tensor, Tensor]:
    """F [subcarriers, delays] and A [trials, delays, subcarriers], for the power delay `profile` p [trials, delays]."""
    grid = delay_grid(system, OVERSAMPLING, profile.dtype, profile.device)
    profile = grid.windowed(profile)
    profile = (profile / safe_divisor(profile.amax(1, keepdim=True))).clamp_min(LEAST_POWER)
    if _is_long_comb(system):
        tones, analysis = _toeplitz_analysis(profile, system.num_subcarriers)
        return tones, grid.windowed(analysis).mT
    tones = grid.tone(grid.first + grid.step * torch.arange(grid.count, dtype=profile.dtype, device=profile.device)).T
    exact = tones.to(torch.complex128)
    weighted = exact * profile[:, None]
    # Subcarriers that lie closer than the delays can resolve would make it singular.
    ridge = (
        RIDGE_SHARE * profile.amin(1)[:, None, None] * torch.eye(len(tones), dtype=torch.float64, device=tones.device)
    )
    return tones, grid.windowed(torch.linalg.solve_ex(weighted @ exact.mH + ridge, weighted).result.conj().to(tones)).mT


@dataclass(frozen=True)
class TapProblem(Problem):
    """A problem whose batch is the active taps of all trials, each with one row.

    Attributes:
        whole: The problem over the subcarriers.
        coverage: [active, 2], the share of the antennas that is measured, and twice the share that lies in gaps.
        chirps: [active, antennas], which focus each tap's beams.
    """

    whole: Problem
    taps: Taps
    coverage: Tensor
    chirps: Tensor

    @classmethod
    def split(cls, problem: Problem) -> "TapProblem":
        observation, system, noise = problem.observation, problem.system, problem.noise.flatten()
        taps = Taps.of(observation, problem.signal, noise)
        gaps = observation.gaps().to(noise).mean(1).expand_as(noise)
        coverage = torch.stack([torch.full_like(gaps, 1 / observation.sparsity), 2 * gaps], 1)[taps.trial]
        chirps = problem.signal.new_zeros(0, system.num_antennas)
        if len(taps.trial):
            fields = taps.active(problem.back_project(taps.signal))
            chirps = best_chirps(system, system.array.beams(BEAM_OVERSAMPLING), fields, taps.neighbours)
        signal, noise = taps.active(taps.signal)[:, None], taps.active(taps.noise)[:, None, None]
        return cls(observation, signal, problem.row_energy[taps.trial], noise, problem, taps, coverage, chirps)

    @property
    def concentration(self) -> Tensor:
        return self.whole.concentration[self.taps.trial]

    def measure(self, x: Tensor) -> Tensor:
        return self.taps.active(self.whole.measure(self.taps.padded(x[:, 0])))[:, None]

    def back_project(self, residual: Tensor) -> Tensor:
        return self.taps.active(self.whole.back_project(self.taps.padded(residual[:, 0])))[:, None]

    def over_subcarriers(self, x: Tensor) -> Tensor:
        """F x, [trials, subcarriers, antennas]."""
        return self.taps.tones @ self.taps.padded(x[:, 0])

    def restored(self, x: Tensor) -> Tensor:
        if len(x) == 0:
            return self.whole.zeros()
        return self.over_subcarriers(x + self.wiener_of_white_residual(self.residual(x)))

    def total(self, variance: Tensor) -> Tensor:
        # Neighbouring taps overlap, so their energies add up to about half of the channel's.
        return OVERSAMPLING * self.system.num_antennas * self.taps.padded(variance.flatten()).sum(1)
