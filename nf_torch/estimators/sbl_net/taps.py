"""The network over antennas and subcarriers: from a strip's least-squares channel to its taps in each beam."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor, nn

from nf_torch.estimators.sbl_net.combs import Combs
from nf_torch.estimators.sbl_net.layers import Floor, circular_distance, log_ratio, smoother
from nf_torch.estimators.sbl_net.wideband import TapFit, Wideband
from nf_torch.fitting.posterior import Posterior, SharedAtoms
from nf_torch.tensors import energy, power, principal_axes

# On more pilots than these, a channel spans more dimensions. The taps and dimensions grow with their fourth root.
USUAL_PILOTS = 30


@dataclass(frozen=True)
class Taps:
    """A strip's channel at the times of its pilots, in units of the noise's standard deviation.

    Attributes:
        gains: [batch, times, polarisations × rows, beams, K], of the strongest taps.
        index: [batch, K], those taps' places among the delays of the combs.
        tones: [batch, K, F], what each tap adds to the wanted subcarriers.
        wideband: [batch, times, polarisations × rows, columns, F], the channel beside them.
        level: [batch], the channel's mean power.
        error: [batch], the expected squared error of each value.
    """

    gains: Tensor
    index: Tensor
    tones: Tensor
    wideband: Tensor
    level: Tensor
    error: Tensor


def to_beams(values: Tensor) -> Tensor:
    """From [..., columns, n] to twice as many beams, each with the noise variance of an antenna."""
    columns = values.shape[-2]
    return torch.fft.fft(values, 2 * columns, -2) * columns**-0.5 if columns > 1 else values


def to_columns(beams: Tensor) -> Tensor:
    """The inverse of `to_beams`."""
    if (columns := beams.shape[-2] // 2) == 0:
        return beams
    # On so short an axis, which is not the last, a matrix is faster than an FFT.
    matrix = to_beams(torch.eye(columns, dtype=beams.dtype, device=beams.device)).mH.resolve_conj() / 2
    rows = beams.flatten(0, -3)
    return matrix.expand(rows.shape[0], -1, -1).bmm(rows).unflatten(0, beams.shape[:-2])


def _noise_level(profile: Tensor) -> Tensor:
    """The lower quartile over the delays on the last axis, and at least the thermal noise."""
    return profile.kthvalue(max(1, profile.shape[-1] // 4), -1, keepdim=True).values.clamp_min(1)


def _kronecker(first: Tensor, second: Tensor) -> Tensor:
    return (first[:, :, None, :, None] * second[:, None, :, None]).flatten(3).flatten(1, 2)


def eigenmodes(spectrum: Tensor) -> Tensor:
    """[batch, n, n]: the Kronecker product of the eigenbases of the times, the polarisations and the rows.

    They come from the cells of `spectrum` [batch, times, polarisations, rows, columns, delays] that stand above the
    noise. A user's channel gathers in a few of these modes, and the others can then be suppressed as a whole.
    """
    beams = torch.fft.fft(spectrum, dim=4, norm="ortho")
    level = power(beams).mean((1, 2, 3), keepdim=True)
    weights = (1 - _noise_level(level) / (level + 1e-6)).clamp_min(0.01) ** 1.5
    clear = (beams * weights.sqrt()).flatten(1, 3).flatten(2)
    sizes = spectrum.shape[1:4]
    covariance, bases = (clear @ clear.mH).unflatten(2, sizes).unflatten(1, sizes), []
    for of_one_axis in ("baprcpr->bac", "btartcr->bac", "btpatpc->bac"):
        bases.append(torch.linalg.eigh(torch.einsum(of_one_axis, covariance)).eigenvectors)
    return reduce(_kronecker, bases)


class TapNetwork(nn.Module):
    """Sparse Bayesian learning of each beam's delay profile, with an exact Wiener solve in a small subspace."""

    def __init__(self, taps: int, dimensions: int, width: int) -> None:
        super().__init__()
        self.taps, self.dimensions = taps, dimensions
        self.floor, self.wideband = Floor(width), Wideband(width)

    def forward(self, z: Tensor, combs: Combs, layers: nn.ModuleList) -> Taps:
        """`z` [batch, times, polarisations, rows, columns, M] is the least-squares channel under unit noise."""
        times, columns, count = z.shape[1], z.shape[4], z.shape[5]
        spectrum = combs.times_table(z.detach() * combs.taper, combs.atoms.conj())
        modes = eigenmodes(spectrum)
        z, spectrum = ((modes.mH @ each.flatten(1, 3).flatten(2)).unflatten(2, (columns, -1)) for each in (z, spectrum))

        growth, profile = max(count / USUAL_PILOTS, 1) ** 0.25, power(spectrum).mean(2)
        index, powers = _strongest_taps(profile, combs.each(combs.delays[..., 1], z), round(growth * self.taps))
        atoms = combs.rows(combs.atoms.mT, index).mT
        span = _span(atoms, powers, round(growth * self.dimensions))
        inside = z @ span.conj()[:, None]
        y, spare = to_beams(inside), count - span.shape[2]
        outside = (energy(to_beams((z - inside @ span.mT[:, None]).detach())) + 1) / (spare + 1)

        sizes = (math.log(columns / 8) / 2, math.log((1 + spare) / 16) / 2, (times > 1) + math.log(z.shape[1]) / 2)
        conditions = [outside.new_full((1, 1, 1, 1), each) for each in sizes]
        levels = (each.unflatten(1, (times, -1)) for each in (outside, power(y.detach()).mean(3)))
        noise, wideband = (each.flatten(1, 2)[..., None] for each in self.floor(*levels, spare, conditions))
        # To the strongest taps, the wideband channel is noise too.
        micro, cells = combs.rows(combs.delays, index)[:, None, None].unbind(-1)
        of_delays = [(10 * micro).asinh() / 2, (2 * cells).asinh() / 2, (-cells.square()).exp(), (2 * cells).tanh()]
        fit = _learned(layers, span.mH @ atoms, powers, y, noise + wideband, index, [*conditions, *of_delays])

        left = z - to_columns(fit.gains) @ atoms.mT[:, None]
        residual = to_beams(combs.times_table(left, combs.dual.conj()))
        rest, linear, error = self.wideband(residual, noise, wideband, fit, profile, combs, conditions)
        # Jumps between subbands are best bridged by lines, and a long channel by its tones.
        tones, lines = (combs.each(each, z) for each in (combs.tones, combs.lines))
        synthesis = tones + (lines - tones) * linear[..., None]
        rest = to_columns(rest) * combs.each(1 / combs.frame_gain, z)[:, None, None, None]
        gains, rest = ((modes @ each.flatten(2)).unflatten(2, each.shape[2:]) for each in (fit.gains, rest))
        rest = (rest.flatten(1, 2) @ synthesis).unflatten(1, (times, -1, columns))
        tones = synthesis.gather(1, index[..., None].expand(-1, -1, synthesis.shape[2]))
        return Taps(gains.unflatten(1, (times, -1)), index, tones, rest, fit.energy / count, error)


def _strongest_taps(profile: Tensor, delays: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` strongest delays [batch, K] of a power `profile` [batch, modes, Q], and their first prior powers.

    Where noise would decide, those of the `delays` [batch, Q], in resolution cells, just after zero are preferred.
    """
    snr = profile / _noise_level(profile) - 1
    strength = snr.clamp_min(0).square().sum(1) @ smoother(circular_distance(snr.shape[2], snr), 0.7)
    nearness = 1 / (1 + (delays.maximum(-2 * delays) / 3).square())
    strength = strength + 6 * nearness * strength.kthvalue(max(1, snr.shape[2] // 4), 1, keepdim=True).values
    index = strength.topk(min(count, snr.shape[2])).indices.sort().values
    # Two taps share each resolution cell.
    return index, (snr.clamp_min(0.05) / 2).gather(2, index[:, None].expand(-1, snr.shape[1], -1))


def _span(atoms: Tensor, powers: Tensor, size: int) -> Tensor:
    """[batch, M, D]: the directions in which `atoms` [batch, M, K] with these `powers` hold most energy.

    There are up to `size` of them. A quarter of the M dimensions stays outside, to show the noise.
    """
    weighted, count = atoms * powers.sum(1, keepdim=True).sqrt(), atoms.shape[1]
    return torch.linalg.qr(weighted @ principal_axes(weighted.mH).flip(2)[..., : min(size, count - count // 4)]).Q


def _learned(
    layers: nn.ModuleList,
    atoms: Tensor,
    powers: Tensor,
    y: Tensor,
    floor: Tensor,
    index: Tensor,
    conditions: list[Tensor],
) -> TapFit:
    """Run the `layers` on `y` [batch, modes, beams, D] = `atoms` [batch, D, K] × gains + noise of the variance `floor`.

    Prior powers are in units of that floor. The first `powers` [batch, modes, K] serve all beams.
    """
    y, model, powers = y * floor.rsqrt(), SharedAtoms(atoms), powers[:, :, None]
    distance, boost, used = (index[:, :, None] - index[:, None]).abs().to(powers), 0 * powers, 0 * powers
    conditions = [*conditions, log_ratio(power(y.detach()).mean((2, 3), keepdim=True))]
    for layer in layers:
        posterior = _posterior(model, powers, y)
        sensitivity = posterior.sensitivity.unflatten(1, powers.shape[1:3]).clamp_min(1e-9)
        evidence, used = power(_by_beam(posterior.correlation, y)) / sensitivity, powers * sensitivity
        powers, boost = layer(powers, evidence, sensitivity, distance, conditions)
    correlation = _by_beam(_posterior(model, powers, y).correlation, y)
    gains = correlation * (powers * (1 + boost) * floor.sqrt())
    with torch.no_grad():
        expected, seen = ((each * floor).sum(3).mean((1, 2)) + 1e-9 for each in (used, powers * power(correlation)))
        size = energy(gains.flatten(1, 2) @ atoms.mT).mean(1)
    return TapFit(gains, expected, seen, size)


def _posterior(model: SharedAtoms, powers: Tensor, y: Tensor) -> Posterior:
    """That of `y` [batch, modes, beams, D] under `powers` [batch, modes, beams or 1, K]."""
    data = y.mT if powers.shape[2] == 1 else y.flatten(1, 2)[..., None]
    return model.posterior(powers.flatten(1, 2), data)


def _by_beam(values: Tensor, y: Tensor) -> Tensor:
    """[batch, modes, beams, K] from a posterior's `values` [batch, priors, K, columns]."""
    return values.mT.flatten(1, 2).unflatten(1, y.shape[1:3])
