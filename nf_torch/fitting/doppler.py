"""Paths over snapshots: one place and delay, a gain for each port, and a Doppler shift."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.fit import Fit, fit_gains, noise_ridge, polarisation_of
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.gauss_newton import with_prior
from nf_torch.fitting.information import curvature_of, descent_of
from nf_torch.fitting.series import Series, doppler_grid
from nf_torch.fitting.support import Support
from nf_torch.tensors import energy, phasor, power, safe_divisor, where_true

STEPS = 3
DAMPING = 1e-3


def shared_fit(series: Series, support: Support, most_inverse_distance: float) -> Fit:
    """Gauss-Newton on the places of `support` [trials, paths], which all snapshots share, each with gains of its own.

    The fit is that of `series.flat`. The snapshots' gradients and curvatures add up.
    """
    flat, dimensions = series.flat, support.direction.shape[2]
    fit = fit_gains(flat, support.map(series.repeated))
    for _ in range(STEPS if support.num_paths else 0):
        ridge = noise_ridge(flat, fit)
        matrix = with_prior(flat, fit, curvature_of(flat, fit, ridge), fit.given_or_residual_level(flat))
        matrix, descent = series.pooled(matrix), series.pooled(descent_of(flat, fit))
        unit = matrix.diagonal(dim1=1, dim2=2).rsqrt()
        identity = torch.eye(unit.shape[1], dtype=unit.dtype, device=unit.device)
        step = torch.linalg.solve_ex(
            matrix * unit[:, None] * unit[..., None] + DAMPING * identity, descent * unit
        ).result
        start = fit.support.parameters()
        moved = fit.support.with_parameters(start + (step * unit).view_as(start).nan_to_num(0))
        direction = flat.system.array.confined(moved.direction.clamp(-1, 1))[..., :dimensions]
        moved = replace(
            moved, direction=direction, inverse_distance=moved.inverse_distance.clamp(0, most_inverse_distance)
        )
        other = fit_gains(flat, moved, ridge)
        better = where_true(series.pooled(other.cost) < series.pooled(fit.cost))
        fit = fit.put(better, other[better])
    return fit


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


def _with_shared_polarisation(series: Series, fit: Fit) -> Fit:
    """`fit` with one polarisation for each path and port."""
    if (own := fit.support.polarisation) is None:
        return fit
    labelled = series.split(own * energy(fit.gain).sqrt()[..., None]).permute(0, 2, 3, 1)
    members = torch.tensor(series.ports == np.unique(series.ports)[:, None], device=own.device)
    by_port = polarisation_of(labelled[:, None] * members[:, None, None])
    support = replace(fit.support, polarisation=by_port[:, members.int().argmax(0)].flatten(0, 1))
    atoms = series.flat.atoms(support)
    return replace(
        fit, support=support, atoms=atoms, gain=support.gains.solve(series.flat.band, atoms, series.flat.y, None)
    )


def with_doppler(series: Series, fit: Fit, level: Tensor) -> tuple[Fit, Tensor, Tensor]:
    """`fit` with each path's gains drawn towards a e^(j2π ν t), with one a for each port.

    What the gains have beside that tone is kept as far as it exceeds the variance that the disturbance `level`
    [trials × snapshots] gives them. Also returns ν [trials, paths] in Hz, and the share [trials] of the gains' noise
    that is left.
    """
    flat, gains, count = series.flat, fit.support.gains, series.num_snapshots
    nothing = torch.full_like(series.split(fit.support.inverse_distance)[:, 0], torch.nan)
    grid = doppler_grid(series.times, 8)
    if not isinstance(gains, CoherentGains) or fit.support.num_paths == 0 or len(grid) == 1:
        return fit, nothing, torch.ones_like(series.scale)
    fit = _with_shared_polarisation(series, fit)
    amplitude = series.split(gains.amplitudes(flat.band, fit.gain)[:, 0]).mT.to(torch.complex128)
    times = torch.tensor(series.times - series.times.mean(), device=level.device)
    ports = torch.tensor(series.ports[:, None] == np.unique(series.ports)).to(amplitude)
    shift = _strongest_shift(amplitude, times, ports, grid)
    tone = phasor(2 * torch.pi * shift[..., None] * times)
    steady = ((amplitude * tone.conj()) @ (ports / ports.sum(0)) @ ports.T) * tone
    variance = (
        series.split(level[:, None] / safe_divisor(energy(fit.central_atoms))).mean(1).detach() / flat.num_subcarriers
    )
    free = max(count - ports.shape[1] - 0.5, 0.5)
    kept = (1 - variance * (free + 2 * free**0.5) / safe_divisor(energy(amplitude - steady))).clamp_min(0)
    smooth = (steady + kept[..., None] * (amplitude - steady)).mT.flatten(0, 1).to(fit.gain)
    gain = smooth[..., None] * gains.signature(flat.band)
    residual = flat.band.subtract(flat.y, gain, fit.atoms)
    share = ((ports.shape[1] + 0.5 + kept.detach().mean(1) * free) / count).to(level)
    return replace(fit, gain=gain, residual=residual, cost=energy(residual, 2)), shift.to(level), share
