"""The network over antennas and subcarriers: from a strip's least-squares channel to its taps in each beam."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor, nn

from nf_torch.estimators.sbl_net.combs import Combs
from nf_torch.estimators.sbl_net.layers import Floor, Network, circular_distance, log_ratio, smoother
from nf_torch.fitting.posterior import Posterior, SharedAtoms
from nf_torch.tensors import energy, power, principal_axes


@dataclass(frozen=True)
class Taps:
    """A strip's channel at the times of its pilots, in units of the noise's standard deviation.

    Attributes:
        gains: [batch, times, polarisations × rows, beams, K], of the strongest taps.
        index: [batch, K], those taps' places among the delays of the combs.
        wideband: [batch, times, polarisations × rows, columns, F], the channel beside them.
        error: [batch], the expected squared error of each value.
    """

    gains: Tensor
    index: Tensor
    wideband: Tensor
    error: Tensor


def to_beams(values: Tensor) -> Tensor:
    """From [..., columns, n] to twice as many beams, each with the noise variance of an antenna."""
    columns = values.shape[-2]
    return torch.fft.fft(values, 2 * columns, -2) * columns**-0.5 if columns > 1 else values


def to_columns(beams: Tensor) -> Tensor:
    """The inverse of `to_beams`."""
    columns = beams.shape[-2] // 2
    return torch.fft.ifft(beams, dim=-2)[..., :columns, :] * columns**0.5 if columns else beams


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
        self.floor, self.summary = Floor(width), Network((13,), 5, width)

    def _strongest_taps(self, spectrum: Tensor, delays: Tensor) -> tuple[Tensor, Tensor]:
        """The K strongest delays [batch, K] in `spectrum` [batch, modes, columns, Q], and their first prior powers.

        Where noise would decide, the `delays` [batch, Q], in resolution cells, just after zero are preferred.
        """
        profile = power(spectrum).mean(2)
        snr = profile / _noise_level(profile) - 1
        count = snr.shape[2]
        strength = snr.clamp_min(0).square().sum(1) @ smoother(circular_distance(count, snr), 0.7)
        nearness = 1 / (1 + (delays.maximum(-2 * delays) / 3).square())
        strength = strength + 6 * nearness * strength.median(1, keepdim=True).values
        index = strength.topk(min(self.taps, count)).indices.sort().values
        # Two taps share each resolution cell.
        return index, (snr.clamp_min(0.05) / 2).gather(2, index[:, None].expand(-1, snr.shape[1], -1))

    def _span(self, atoms: Tensor, powers: Tensor) -> Tensor:
        """[batch, M, D]: the D directions in which `atoms` [batch, M, K] with these `powers` hold most energy."""
        count = atoms.shape[1]
        weighted = atoms * powers.sum(1, keepdim=True).sqrt()
        size = min(self.dimensions, count - count // 4, atoms.shape[2])
        return torch.linalg.qr(weighted @ principal_axes(weighted.mH).flip(2)[..., :size]).Q

    def forward(self, z: Tensor, combs: Combs, layers: nn.ModuleList) -> Taps:
        """`z` [batch, times, polarisations, rows, columns, M] is the least-squares channel, under noise of variance 1."""
        times, columns, count = z.shape[1], z.shape[4], z.shape[5]
        spectrum = combs.times_table(z.detach() * combs.taper, combs.atoms.conj())
        modes = eigenmodes(spectrum)
        z, spectrum = ((modes.mH @ each.flatten(1, 3).flatten(2)).unflatten(2, (columns, -1)) for each in (z, spectrum))
        index, powers = self._strongest_taps(spectrum, combs.each(combs.delays[..., 1], z))
        atoms = combs.rows(combs.atoms.mT, index).mT
        span = self._span(atoms, powers)

        beams = to_beams(z)
        y = (beams.flatten(1, 2) @ span.conj()).unflatten(1, beams.shape[1:3])
        spare = count - span.shape[2]
        left = (z.flatten(1, 2) - (z.flatten(1, 2) @ span.conj()) @ span.mT).view_as(z).detach()
        outside, inside = (energy(to_beams(left)) + 1) / (spare + 1), energy(y.detach()) / span.shape[2]
        sizes = (math.log(columns / 8) / 2, math.log((1 + spare) / 16) / 2, float(times > 1) + math.log(z.shape[1]) / 2)
        conditions = [outside.new_full((1, 1, 1, 1), each) for each in sizes]
        by_time = (each.unflatten(1, (times, -1)) for each in (outside, inside))
        noise, wideband = (each.flatten(1, 2)[..., None] for each in self.floor(*by_time, spare, conditions))

        # To the strongest taps, the wideband channel is noise too. Prior powers are in units of that floor.
        floor = noise + wideband
        y, model = y * floor.rsqrt(), SharedAtoms(span.mH @ atoms)
        tap_distance, powers = (index[:, :, None] - index[:, None]).abs().to(powers), powers[:, :, None]
        micro, cells = combs.rows(combs.delays, index)[:, None, None].unbind(-1)
        features = [(10 * micro).asinh() / 2, (2 * cells).asinh() / 2, (-cells.square()).exp(), (2 * cells).tanh()]
        features.append(log_ratio(power(y.detach()).mean((2, 3), keepdim=True)))
        boost = used = torch.zeros_like(powers)
        for layer in layers:
            posterior = _posterior(model, powers, y)
            sensitivity = posterior.sensitivity.unflatten(1, powers.shape[1:3]).clamp_min(1e-9)
            evidence, used = power(_by_beam(posterior.correlation, y)) / sensitivity, powers * sensitivity
            powers, boost = layer(powers, evidence, sensitivity, tap_distance, [*conditions, *features])
        correlation = _by_beam(_posterior(model, powers, y).correlation, y)
        gains = correlation * (powers * (1 + boost) * floor.sqrt())

        # A Wiener gain on each delay of what the taps leave, under the profile that all beams show.
        residual = beams - (gains.flatten(1, 2) @ atoms.mT).view_as(beams)
        residual = combs.times_table(residual, combs.atoms.conj())
        weight = (wideband / floor).detach() + 1e-6
        profile = (power(residual.detach()) * (weight / floor.detach())).sum((1, 2)) / weight.sum((1, 2))
        profile = profile @ smoother(circular_distance(profile.shape[1], profile), 1.0)
        shape = (profile - (weight * noise / floor).sum((1, 2)).detach() / weight.sum((1, 2))).clamp_min(0) + 1e-3
        shape = shape / shape.mean(1, keepdim=True)

        def mean(values: Tensor) -> Tensor:
            return values.detach().mean((1, 2, 3)) + 1e-9

        of_taps = mean(used.sum(3, keepdim=True) * floor) / count
        fitted = mean((powers * power(correlation)).sum(3, keepdim=True) * floor) / count
        of_wideband, total = mean(wideband * noise / floor), mean(power(gains)) * gains.shape[3] / count
        ratios = (fitted / of_taps, 10 * of_taps, of_wideband / of_taps, mean(noise), mean(wideband), total / 30)
        ratios += (of_taps * count * z.shape[1] * columns / 100, shape.square().mean(1), profile.amax(1))
        ratios += (fitted / mean(floor) * count / span.shape[2],)
        sharpness, linear, *factors = self.summary([*map(log_ratio, ratios), *(each[0, 0, 0] for each in conditions)])
        prior = wideband * (shape.lerp(torch.ones_like(shape), (-1 - sharpness).sigmoid()[:, None]))[:, None, None]
        residual = to_columns(residual * (prior / (prior + noise)))
        residual = (modes @ residual.flatten(2)).view_as(residual)
        residual = residual * combs.each(1 / combs.frame_gain, z)[:, None, None, None]
        # Jumps between subbands are best bridged by lines, and a long channel by its tones.
        tones, lines = (combs.each(each, z) for each in (combs.tones, combs.lines))
        synthesis = tones + (lines - tones) * (2 * linear).sigmoid()[:, None, None]
        rest = (residual.flatten(1, 2) @ synthesis).unflatten(1, (times, -1, columns))

        terms = (of_taps, of_wideband + 0.2 * mean(wideband), 1e-6 * total)
        error = sum(term * (2 * factor).clamp(-8, 8).exp() for term, factor in zip(terms, factors, strict=True))
        gains = (modes @ gains.flatten(2)).view_as(gains).unflatten(1, (times, -1))
        return Taps(gains, index, rest, error)


def _posterior(model: SharedAtoms, powers: Tensor, y: Tensor) -> Posterior:
    """That of `y` [batch, modes, beams, D] under `powers` [batch, modes, beams or 1, K]."""
    data = y.mT if powers.shape[2] == 1 else y.flatten(1, 2)[..., None]
    return model.posterior(powers.flatten(1, 2), data)


def _by_beam(values: Tensor, y: Tensor) -> Tensor:
    """[batch, modes, beams, K] from a posterior's `values` [batch, priors, K, columns]."""
    return values.mT.flatten(1, 2).unflatten(1, y.shape[1:3])
