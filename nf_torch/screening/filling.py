"""Carries pilots and estimates from the subcarriers that were kept to the full grid."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.delays import EARLY, block_delays, delay_grid, delay_profile, tones
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.gains import FreeGains, ProfiledGains
from nf_torch.fitting.support import Support
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import normalised

# The subcarriers in a block of the band, and the number of nearest kept ones from which it is filled.
BLOCK, SOURCES = 64, 96


@torch.no_grad()
def _wiener(signal: Tensor, given: np.ndarray, wanted: np.ndarray) -> Tensor:
    """R(wanted, given) R(given, given)⁻¹, [trials, wanted, given], where R(f, f') = Σ p(τ) exp(-j2π (f - f') τ).

    The delay profile p is that of `signal` [trials, given, columns].
    """
    grid = block_delays(given, 4).to(signal.device)
    known, new = tones(given, grid).T, tones(wanted, grid).T
    profile, solved = delay_profile(normalised(signal)[0].to(known), known)
    return (new * profile) @ solved.mH


def interpolated(signal: Tensor, system: System, kept: np.ndarray) -> Tensor:
    """`signal` [trials, kept, columns] on all of the `system`'s subcarriers. `kept` holds indices."""
    offsets = system.offsets
    full = signal.new_zeros(len(signal), len(offsets), signal.shape[2])
    full[:, kept.tolist()] = signal
    for block in np.array_split(offsets.argsort(), -(-len(offsets) // BLOCK)):
        if len(missing := np.setdiff1d(block, kept)) and signal.shape[2]:
            nearest = np.abs(offsets[kept] - offsets[block].mean()).argsort()[:SOURCES]
            sources = signal[:, nearest.tolist()]
            weights = _wiener(sources.detach(), offsets[kept][nearest], offsets[missing])
            full[:, missing.tolist()] = weights.to(signal) @ sources
    return full


def _earliest(delay: Tensor, measured: System) -> Tensor:
    """Of the delays that the `measured` subcarriers cannot tell apart, the first from just before zero."""
    period = delay_grid(measured, 1, delay.dtype, delay.device).period
    if period is None:
        return delay
    early = EARLY / measured.occupied_bandwidth
    return (delay + early).remainder(period / SPEED_OF_LIGHT) - early


def paths_channel(estimate: Estimate, gain: Tensor, system: System) -> Tensor:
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

    A path with a delay is evaluated there. Free gains, and whatever `h` holds beside the paths, are `interpolated`.
    """
    if estimate.error_variance is not None and estimate.error_variance.ndim == 3:
        estimate = replace(estimate, error_variance=estimate.error_variance.mean(1, keepdim=True))
    if estimate.gain is None:
        return replace(estimate, h=interpolated(estimate.h, system, kept))
    if estimate.gain.shape[1] == 0:
        gain = estimate.gain.new_zeros(len(estimate.h), 0, system.num_subcarriers)
        return replace(estimate, h=interpolated(estimate.h, system, kept), gain=gain)
    index, known = kept.tolist(), estimate.gain
    exact = known.new_zeros(*known.shape[:2], system.num_subcarriers)
    if estimate.delay is not None:
        tone = tones(system.offsets, _earliest(estimate.delay.nan_to_num().double(), measured)).to(known)
        exact = (known * tone[..., index].conj()).mean(2, keepdim=True) * tone * estimate.delay.isfinite()[..., None]
    gain = exact + interpolated((known - exact[..., index]).mT, system, kept).mT
    paths = paths_channel(estimate, gain, system)
    return replace(estimate, h=paths + interpolated(estimate.h - paths[:, index], system, kept), gain=gain)
