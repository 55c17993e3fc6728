"""Paths over snapshots: one place and delay, a gain for each port, and a Doppler shift."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.fit import Fit, polarisation_of
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.physics.snapshots import doppler_grid
from nf_torch.tensors import energy, phasor, power, safe_divisor

# Newton's steps from the strongest Doppler shift on the grid.
STEPS = 3


def _strongest_shift(amplitude: Tensor, times: Tensor, ports: Tensor, grid: np.ndarray) -> Tensor:
    """[trials, paths], in Hz: the strongest tone in `amplitude` [trials, paths, snapshots], over all ports."""

    def at(shift: Tensor, order: int) -> Tensor:
        return (
            amplitude * phasor(-2 * torch.pi * shift[..., None] * times) * (-2j * torch.pi * times) ** order
        ) @ ports

    shifts = times.new_tensor(grid)
    tones = phasor(-2 * torch.pi * times[:, None] * shifts)[:, :, None] * ports[:, None]
    shift = shifts[energy((amplitude.detach() @ tones.flatten(1)).unflatten(2, tones.shape[1:])).argmax(2)]
    for _ in range(STEPS):
        value, slope, bend = (at(shift, order) for order in range(3))
        curvature = -((value.conj() * bend).real + power(slope)).sum(2)
        step = (value.conj() * slope).real.sum(2) / safe_divisor(curvature.abs())
        shift = shift + step.clamp(-grid[1], grid[1])
    return shift


def _with_shared_polarisation(observation: Observation, fit: Fit) -> Fit:
    """`fit` with one polarisation for each path and port."""
    if (own := fit.support.polarisation) is None:
        return fit
    flat, labelled = observation.flat, observation.split(own * energy(fit.gain).sqrt()[..., None]).permute(0, 2, 3, 1)
    members = torch.tensor(observation.ports == np.unique(observation.ports)[:, None], device=own.device)
    by_port = polarisation_of(labelled[:, None] * members[:, None, None])
    support = replace(fit.support, polarisation=by_port[:, members.int().argmax(0)].flatten(0, 1))
    atoms = flat.atoms(support)
    return replace(
        fit, support=support, atoms=atoms, gain=support.gains.solve(flat.band, atoms, flat.signal, None, flat.weights)
    )


def with_doppler(observation: Observation, fit: Fit, level: Tensor) -> tuple[Fit, Tensor, Tensor]:
    """`fit` with each path's gains drawn towards a e^(j2π ν t), with one a for each port.

    The gains' deviation from that tone is shrunk, to zero if the disturbance `level` [batch] would explain it.
    Also returns ν [batch, paths] in Hz, and the share [batch] of the gains' noise that is left.
    """
    flat, gains, count = observation.flat, fit.support.gains, observation.num_snapshots
    grid = doppler_grid(observation.times, 8)
    if not isinstance(gains, CoherentGains) or fit.support.slots == 0 or len(grid) == 1:
        return fit, torch.full_like(fit.support.inverse_distance, torch.nan), torch.ones_like(level)
    fit = _with_shared_polarisation(observation, fit)
    amplitude = observation.split(gains.amplitudes(flat.band, fit.gain)[:, 0]).mT.to(torch.complex128)
    times = torch.tensor(observation.times - observation.times.mean(), device=level.device)
    ports = torch.tensor(observation.ports[:, None] == np.unique(observation.ports)).to(amplitude)
    # A Φ that changes sees a path better on some snapshots than on others, so each counts by its precision.
    precision = observation.split(energy(fit.central_atoms) * (flat.live_subcarriers / level)[:, None]).mT.detach()
    variance = 1 / safe_divisor(precision.mean(2))
    weight = precision * variance[..., None]
    shift = _strongest_shift(weight * amplitude, times, ports, grid)
    tone = phasor(2 * torch.pi * shift[..., None] * times)
    steady = ((weight * amplitude * tone.conj()) @ ports / safe_divisor(weight.double() @ ports.real)) @ ports.T * tone

    # James and Stein's shrinkage, two standard deviations beyond the noise of the `free` complex numbers that are left.
    free = max(count - ports.shape[1] - 0.5, 0.5)
    scatter = (weight * power(amplitude - steady)).sum(2)
    kept = (1 - variance * (free + 2 * free**0.5) / safe_divisor(scatter)).clamp_min(0)
    own = kept[..., None] * weight
    smooth = steady + own / safe_divisor(own + 1 - kept[..., None]) * (amplitude - steady)
    smooth = smooth.mT.flatten(0, 1).to(fit.gain)
    gain = smooth[..., None] * gains.signature(flat.band)
    residual = flat.masked(flat.band.subtract(flat.signal, gain, fit.atoms))

    used = fit.support.used[::count]
    share = (ports.shape[1] + 0.5 + free * (kept.detach() * used).sum(1) / used.sum(1).clamp_min(1)) / count
    fit = replace(fit, gain=gain, residual=residual, cost=energy(residual, 2))
    return fit, observation.repeated(shift.to(level)), observation.repeated(share.to(level))
