"""Splits a residual into delay taps, which are then estimated one by one.

A front end sees every subcarrier alike, so what it confuses stays within a tap. An FFT would leak each strong
tap into all the others. The taps here are the minimum-norm ones under the residual's own power delay profile p:

    taps = A z,  A = diag(p) Fᴴ (F diag(p) Fᴴ)⁻¹,  so that z = F taps,

where F holds one tone for each delay. That also holds for subcarriers with any spacing.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.fitting.interpolation import measured_subcarriers
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.posterior import WienerFilter
from nf_torch.fitting.residuals import POOLS, pooled_power, tap_scores, tapered_taps
from nf_torch.tensors import energy, principal_axes, safe_divisor
from nf_torch.unfolding.denoisers.focus import best_chirps
from nf_torch.unfolding.denoisers.toeplitz import is_long_comb, toeplitz_analysis
from nf_torch.unfolding.problem import Problem

OVERSAMPLING = 2
BEAM_OVERSAMPLING = 2
# The profile's floor, as a share of its peak. It bounds the condition number.
LEAST_POWER = 1e-5
# The score, in standard normal units, below which a tap counts as noise and is left at zero.
ACTIVE_SCORE = 3.0
# The load on the diagonal of F diag(p) Fᴴ, as a share of the profile's least value.
RIDGE_SHARE = 1e-3


@dataclass(frozen=True)
class Taps:
    """The taps of each trial that hold more than noise, padded to a common number of slots.

    Attributes:
        signal: [trials, slots, snapshots, measurements].
        noise: [trials, slots], the noise variance in `signal`.
        tones: [trials, subcarriers, slots], F.
        trial, slot: [active], where each active tap is.
        neighbours: [active, 2], the active taps one delay before and after; `active` for one that is not.
        left_out: [trials], a snapshot's energy beyond the noise's in all other taps. By chance it can be negative.
    """

    signal: Tensor
    noise: Tensor
    tones: Tensor
    trial: Tensor
    slot: Tensor
    neighbours: Tensor
    left_out: Tensor

    @classmethod
    def of(cls, problem: Problem) -> "Taps":
        """The taps of the problem's signal. A trial's snapshots share their delays."""
        observation, residual = problem.observation, problem.signal
        noise, live = (each.flatten()[:: problem.snapshots] for each in (problem.noise, problem.live_measurements))
        profile = observation.split(energy(tapered_taps(observation, residual.detach(), OVERSAMPLING))).mean(1)
        tones, analysis = tap_analysis(observation, profile)
        count, device = tones.shape[1], noise.device
        signal, variance = analysis[:, None] @ observation.split(residual), energy(analysis) * noise[:, None]

        with torch.no_grad():
            runs = observation.split(pooled_power(observation, signal.flatten(0, 1), POOLS[0])).mean(1)
            active = tap_scores(observation, runs / safe_divisor(variance)[..., None]) > ACTIVE_SCORE
            left_out = ((energy(signal).mean(1) - live[:, None] * variance) * ~active).sum(1)
        trial, delay = active.nonzero().T
        index = torch.where(active, active.flatten().cumsum(0).view_as(active) - 1, len(trial))
        shifts = torch.tensor([-1, 1], device=device)
        order = active.argsort(dim=1, descending=True, stable=True)[:, : int(active.sum(1).max())]
        return cls(
            signal=signal.transpose(1, 2)[torch.arange(len(order), device=device)[:, None], order],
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


def tap_analysis(observation: Observation, profile: Tensor) -> tuple[Tensor, Tensor]:
    """F [subcarriers, delays] and A [trials, delays, subcarriers], for the power delay `profile` p [trials, delays].

    A reads only the measured subcarriers, and gives only the delays in the observation's window.
    """
    grid, measured = observation.delay_grid(OVERSAMPLING), measured_subcarriers(observation)
    inside = grid.windowed(observation.repeated(torch.ones_like(profile)))[:: observation.num_snapshots]
    profile = (
        (profile * inside / safe_divisor((profile * inside).amax(1, keepdim=True))).clamp_min(LEAST_POWER).double()
    )
    ridge = RIDGE_SHARE * profile.amin(1)  # Subcarriers closer than the delays can resolve would make it singular.
    if measured is None and is_long_comb(observation.system):
        tones, analysis = toeplitz_analysis(profile.to(observation.scale), observation.num_subcarriers, ridge)
        return tones, analysis.mT if grid.allowed is None else analysis.mT * inside[..., None]
    tones = grid.tone(grid.delays_m).T
    rows, precision = tones.to(torch.complex128), ridge.reciprocal()[:, None]
    if measured is None:
        solved = WienerFilter((rows * profile[:, None]) @ rows.mH, precision.expand(-1, len(rows))).solve(rows)
    else:  # The solve is only as large as the most subcarriers that a trial has.
        kept = measured.argsort(dim=1, descending=True, stable=True)[:, : int(measured.sum(1).max())]
        rows = rows[kept]
        solved = WienerFilter((rows * profile[:, None]) @ rows.mH, precision * measured.gather(1, kept)).solve(rows)
        solved = solved.new_zeros(len(kept), *tones.shape).scatter(1, kept[..., None].expand_as(solved), solved)
    return tones, (solved.mH * (profile * inside)[..., None]).to(tones)


@dataclass(frozen=True)
class TapProblem(Problem):
    """A problem whose batch is the active taps of all trials, and whose rows are the snapshots.

    Attributes:
        whole: The problem over the subcarriers.
        coverage: [active, 2], the share of the antennas that is measured, and twice the share that lies in gaps.
        chirps: [active, 1, antennas], which focus each tap's beams.
    """

    whole: Problem
    taps: Taps
    coverage: Tensor
    chirps: Tensor

    @classmethod
    def split(cls, problem: Problem) -> "TapProblem":
        observation, system, taps = problem.observation, problem.system, Taps.of(problem)

        def by_tap(values: Tensor) -> Tensor:
            return observation.split(values)[taps.trial]

        gaps = by_tap(observation.gaps().to(problem.noise).mean(1).expand(len(problem.noise)))[:, 0]
        unfocused = cls(
            observation=observation,
            signal=taps.active(taps.signal),
            row_energy=by_tap(problem.row_energy[:, 0]),
            noise=taps.active(taps.noise)[:, None, None],
            live_measurements=by_tap(problem.live_measurements)[:, 0],
            live_rows=None,
            concentration=by_tap(problem.concentration)[:, 0],
            blindness=problem.blindness,
            fill_error=problem.fill_error,
            whole=problem,
            taps=taps,
            coverage=torch.stack([torch.full_like(gaps, 1 / observation.sparsity), 2 * gaps], 1),
            chirps=problem.signal.new_zeros(0, 1, system.num_antennas),
        )
        if len(taps.trial) == 0:
            return unfocused
        fields = unfocused.back_project(unfocused.signal).detach()
        if observation.num_snapshots > 1:  # Their principal component has the highest SNR.
            fields = principal_axes(fields)[..., -1:].mH @ fields
        chirps = best_chirps(system, system.array.beams(BEAM_OVERSAMPLING), fields[:, 0], taps.neighbours)
        return replace(unfocused, chirps=chirps[:, None])

    @property
    def snapshots(self) -> int:
        return 1

    def _in_batch(self, x: Tensor) -> Tensor:
        """[active, snapshots, n] to [batch, slots, n]."""
        return self.taps.padded(x).transpose(1, 2).flatten(0, 1)

    def _by_tap(self, values: Tensor) -> Tensor:
        return self.taps.active(self.observation.split(values).transpose(1, 2))

    def measure(self, x: Tensor) -> Tensor:
        return self._by_tap(self.observation.operator.measure(self._in_batch(x)))

    def back_project(self, residual: Tensor) -> Tensor:
        return self._by_tap(self.whole.back_project(self._in_batch(residual)))

    def over_subcarriers(self, x: Tensor) -> Tensor:
        """F x on the measured subcarriers, [batch, subcarriers, antennas]."""
        return self.whole.masked(self.observation.repeated(self.taps.tones) @ self._in_batch(x))

    def restored(self, x: Tensor) -> Tensor:
        if len(x) == 0:
            return self.whole.zeros()
        return self.over_subcarriers(x + self.wiener_of_white_residual(self.residual(x)))

    def total(self, variance: Tensor) -> Tensor:
        # Neighbouring taps overlap, so their energies add up to about half of the channel's.
        by_trial = self.taps.padded(variance.flatten()).sum(1)
        return self.observation.repeated(OVERSAMPLING * self.system.num_antennas * by_trial)

    @property
    def left_out(self) -> Tensor:
        """[batch]: the channel's energy in the taps that were taken for noise."""
        by_snapshot = self.observation.repeated(self.taps.left_out) / self.whole.trace.flatten()
        return OVERSAMPLING * self.system.num_antennas * by_snapshot
