"""Carries pilots and estimates from the subcarriers that were kept to the full grid."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.delays import EARLY_SHARE, block_step, delay_grid, delay_posterior, tones, window_start, wrapped
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.gains import FreeGains, ProfiledGains
from nf_torch.fitting.support import Support
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import energy, normalised, power, safe_divisor

# The subcarriers in a block of the band, and the number of nearest kept ones from which it is filled.
BLOCK, SOURCES = 64, 96
OVERSAMPLING = 4
# A peak of a delay profile counts from this share of the highest, and from this multiple of the lower quartile.
LEAST_PEAK, OVER_FLOOR = 0.01, 4.0


def _profile_peaks(signal: Tensor, offsets: np.ndarray) -> Tensor:
    """[trials, delays], in seconds: the peaks of the delay profile of `signal` [trials, offsets, columns], else NaN."""
    middle = np.abs(offsets - np.median(offsets)).argsort()[:SOURCES]
    grid = _period(offsets[middle], signal.new_full((1, 1), -EARLY_SHARE, dtype=torch.float64))
    known = tones(offsets[middle], grid[0]).T
    profile = delay_posterior(
        s := normalised(signal[:, middle.tolist()])[0].to(known), known[None], s[..., 0].isfinite()
    ).powers
    floor = OVER_FLOOR * profile.quantile(0.25, 1, keepdim=True)
    peaks = (profile >= profile.roll(1, 1)) & (profile > profile.roll(-1, 1))
    return grid.where(peaks & (profile > floor.maximum(LEAST_PEAK * profile.amax(1, keepdim=True))), torch.nan)


@torch.no_grad()
def _start(signal: Tensor, system: System, kept: np.ndarray, delays: Tensor | None = None) -> Tensor:
    """[trials, 1], in seconds: the `window_start` of `signal` [trials, kept, columns] and of its paths' `delays`."""
    offsets = system.offsets[kept]
    found = signal.new_zeros(len(signal), 0, dtype=torch.float64)
    if len(kept) == 1:
        return found.new_zeros(len(signal), 1)
    step = block_step(offsets)
    # The window matters only if the full grid tells apart what the kept subcarriers cannot.
    slots = (system.offsets - offsets[0]) / step
    if system.delay_window is None and signal.shape[2] and np.abs(slots - slots.round()).max() > 0.02:
        found = _profile_peaks(signal, offsets)
    return window_start(system, found if delays is None else torch.cat([found, delays.double()], 1), 1 / step)


def _period(offsets: np.ndarray, start: Tensor) -> Tensor:
    """[trials, delays], in seconds: one period of `offsets` from `start` [trials, 1] on, which is in periods."""
    if len(offsets) == 1:
        return torch.zeros_like(start)
    step = block_step(offsets)
    count = OVERSAMPLING * (round(np.ptp(offsets) / step) + 1)
    return (start + torch.arange(count, device=start.device).double() / count) / step


@torch.no_grad()
def _wiener(
    signal: Tensor, system: System, given: np.ndarray, wanted: np.ndarray, start: Tensor
) -> tuple[Tensor, Tensor]:
    """R(wanted, given) R(given, given)⁻¹, [trials, wanted, given], where R(f, f') = Σ p(τ) exp(-j2π (f - f') τ).

    The delay profile p is that of `signal` [trials, given, columns], over the period from `start` [trials, 1] on. Also
    returns the filter's error over the signal's power, [trials, wanted].
    """
    step = block_step(given) if len(given) > 1 else 0
    grid = _period(given, start * step if system.delay_window else (start * step).clamp_min(-0.5))
    known, new = tones(given, grid).mT, tones(wanted, grid).mT
    posterior = delay_posterior(normalised(signal)[0].to(known), known, signal[..., 0].isfinite())
    total = safe_divisor(posterior.powers.sum(1))[:, None, None]
    profile, solved = posterior.powers[:, None] / total, posterior.solve(known) * total
    inside = profile
    if system.delay_window is not None and step:  # Delays outside the window hold noise.
        first, last = system.delay_window
        inside = profile * ((grid - (first + last) / 2).abs() < (last - first) / 2 + 1 / np.ptp(given))[:, None]
    weights = (new * inside) @ solved.mH
    return weights, (power(new * (inside > 0) - weights @ known) * profile).sum(2)


def _filled(signal: Tensor, system: System, kept: np.ndarray, start: Tensor) -> tuple[Tensor, Tensor]:
    """`signal` on all subcarriers, and the error energy [trials] that the filter expects there, in double precision."""
    offsets = system.offsets
    full, error = signal.new_zeros(len(signal), len(offsets), signal.shape[2]), start.new_zeros(len(signal))
    full[:, kept.tolist()] = signal
    for block in np.array_split(offsets.argsort(), -(-len(offsets) // BLOCK)):
        if len(missing := np.setdiff1d(block, kept)) and signal.shape[2]:
            nearest = np.abs(offsets[kept] - offsets[block].mean()).argsort()[:SOURCES]
            sources = signal[:, nearest.tolist()]
            weights, share = _wiener(sources.detach(), system, offsets[kept][nearest], offsets[missing], start)
            full[:, missing.tolist()] = weights.to(signal) @ sources
            error += share.sum(1) * energy(sources.detach().to(weights), 2) / len(nearest)
    return full, error


def interpolated(signal: Tensor, system: System, kept: np.ndarray) -> Tensor:
    """`signal` [trials, kept, columns] on all of the `system`'s subcarriers. `kept` holds indices."""
    return _filled(signal, system, kept, _start(signal, system, kept))[0]


def with_more_error(estimate: Estimate, error: Tensor, factor: Tensor | float = 1.0) -> Estimate:
    """`estimate` with its expected error times `factor` [trials], plus the energy `error` [trials] in h."""
    h, predicted, variance = estimate.h.detach(), estimate.predicted_nmse, estimate.error_variance
    if predicted is not None:
        share = error / safe_divisor(energy(h.to(torch.complex128), h.ndim - 1) + error)
        predicted = (factor * predicted + share).to(predicted).minimum(predicted.clamp_min(1))
    if variance is not None:
        shape = (-1, *[1] * (h.ndim - 1))
        variance = torch.as_tensor(factor).to(error).view(shape) * variance + error.view(shape) / h[0].numel()
    return replace(estimate, predicted_nmse=predicted, error_variance=variance)


def sum_of_paths(estimate: Estimate, gain: Tensor, system: System) -> Tensor:
    """The sum of the paths of `estimate` with this `gain`, [trials, subcarriers, antennas]."""
    direction = estimate.own_direction(system)
    assert direction is not None and estimate.distance is not None
    inverse_distance = 1 / estimate.distance.masked_fill(estimate.distance.isnan(), torch.inf)
    visibility, polarisation, zeros = estimate.visibility, estimate.polarisation, torch.zeros_like(inverse_distance)
    gains = FreeGains() if visibility is None else ProfiledGains(zeros, visibility.nan_to_num(), zeros)
    if polarisation is not None:  # `nan_to_num` has no gradient for complex tensors.
        polarisation = polarisation.masked_fill(polarisation.isnan(), 0)
    return Support(direction.nan_to_num(), inverse_distance, gains, polarisation=polarisation).channel(system, gain)


def on_full_grid(estimate: Estimate, system: System, measured: System, kept: np.ndarray) -> Estimate:
    """`estimate`, which was made on the `measured` system of the `kept` subcarriers, on all those of `system`.

    A path with a delay is evaluated there. Free gains, and whatever `h` holds beside the paths, are interpolated. One
    window of delays holds them all.
    """
    if estimate.error_variance is not None and estimate.error_variance.ndim == 3:
        estimate = replace(estimate, error_variance=estimate.error_variance.mean(1, keepdim=True))
    index, known, delay = kept.tolist(), estimate.gain, estimate.delay
    start = _start(estimate.h, system, kept, delay)
    if known is None or known.shape[1] == 0:
        h, error = _filled(estimate.h, system, kept, start)
        gain = None if known is None else known.new_zeros(len(h), 0, system.num_subcarriers)
        return with_more_error(replace(estimate, h=h, gain=gain), error)
    exact = known.new_zeros(*known.shape[:2], system.num_subcarriers)
    if delay is not None:
        period_m = delay_grid(measured, 1, delay.dtype, delay.device).period
        # Where the search was held to a window, its delays are in it already.
        if period_m is not None and period_m * block_step(measured.offsets) < 1.5 * SPEED_OF_LIGHT:
            delay = wrapped(delay, start.to(delay), period_m / SPEED_OF_LIGHT)
        tone = tones(system.offsets, delay.nan_to_num().double()).to(known)
        exact = (known * tone[..., index].conj()).mean(2, keepdim=True) * tone * delay.isfinite()[..., None]
    gain, free_error, free = exact, known.real.new_zeros(len(known)), known - exact[..., index]
    # Gains that follow their delays leave only rounding errors, which are not worth a filter.
    if (free.abs() > torch.finfo(free.dtype).eps ** 0.5 * known.abs()).any():
        free, free_error = _filled(free.mT, system, kept, start)
        gain = exact + free.mT
    paths = sum_of_paths(estimate, gain, system)
    rest, error = _filled(estimate.h - paths[:, index], system, kept, start)
    estimate = replace(estimate, h=paths + rest, gain=gain, delay=delay)
    return with_more_error(estimate, error + system.num_antennas * free_error)
