"""Wiener gains on the principal components of each sector of beams.

A cluster has one delay, but fills several taps, and each of them keeps its noise. Within a sector of directions there
are only a few clusters, so the covariance of a first estimate over the subcarriers has a few eigenvectors that hold
them all. A Wiener gain on those keeps less noise, and parts clusters whose delays the band cannot resolve.
Over snapshots, each such component is about one cluster. Its rays leave the user in nearly one direction, so a few
eigenvectors over the times and ports hold it too.
Eigenvectors count as constants in the gradient.
"""

import torch
from torch import Tensor

from nf_torch.errors import check_flag
from nf_torch.physics.system import System
from nf_torch.tensors import add_last, power, principal_axes, take_last
from nf_torch.unfolding.denoisers.angle_delay import as_listed, in_order
from nf_torch.unfolding.denoisers.beam_gains import BeamGains, error_level
from nf_torch.unfolding.denoisers.sectors import sectors_of
from nf_torch.unfolding.denoisers.taps import BEAM_OVERSAMPLING
from nf_torch.unfolding.denoising import ArrayDenoiser, Denoise, Denoised
from nf_torch.unfolding.iterations.oamp import MOST_DIVERGENCE
from nf_torch.unfolding.learned import Correction

# The number of components over the subcarriers that are refined. Weaker ones stay as they are.
COMPONENTS = 14
# A faint cell of the first estimate was shrunk once already, so its power is raised by this share.
FAINT_BOOST = 0.6
# Over snapshots: the share of a cell's prior power that comes from all axes of its cluster, and not from its own alone.
SHARED_POWER = 0.8


def side_by_side(values: Tensor) -> Tensor:
    """[trials, snapshots, rows, columns] to [trials, rows, snapshots × columns]."""
    return values.transpose(1, 2).flatten(2)


def strongest_components(estimate: Tensor, signal: Tensor) -> Tensor:
    """[trials, subcarriers, components], of `estimate`. A trace of `signal` settles those that it leaves empty."""
    both = torch.cat([estimate, 0.01 * signal], 2).detach()
    if both.shape[1] <= max(both.shape[2], 4 * COMPONENTS) or both.shape[2] < COMPONENTS:
        return principal_axes(both)[..., -COMPONENTS:]
    # With more subcarriers than columns, the columns' Gram matrix is the smaller one, and has the same eigenvalues.
    return torch.linalg.qr(both @ principal_axes(both.mH)[..., -COMPONENTS:].flip(-1)).Q.flip(-1)


def subspace_network() -> Correction:
    """For each component of each sector, it changes γ's terms and how much of the first estimate stays."""
    return Correction(inputs=5, outputs=4, width=16)


def _features(first: Tensor, given: Tensor, window: Tensor, measured_share: float) -> list[Tensor]:
    """Each [trials, sectors, components], from the powers [..., cells] of the first estimate and of the input."""
    weights = window / window.sum(-1, keepdim=True)
    mean, square, noisy = ((each * weights).sum(-1) for each in (first, first.square(), given))
    return [
        (mean + 0.01).log().clamp_max(9) / 3,
        ((noisy + 0.1) / (mean + 1)).log().clamp(-2, 2),
        (mean / (mean.sum(-1, keepdim=True) + 1e-3) + 1e-3).log() / 3 + 1,
        ((square + 1e-4) / (mean.square() + 1e-4)).log() - 1,
        mean.new_tensor(min(2 * measured_share - 1, 1)),
    ]


def _wiener_filtered(
    given: Tensor, first: Tensor, strength: Tensor, window: Tensor, measured_share: float, network: Correction | None
) -> tuple[Tensor, Tensor]:
    """The clean cells and their gains, under the `window`. `strength` is the local power of the `first` estimate."""
    boost = FAINT_BOOST * strength / (1 + strength)
    if network is None:
        gain = window * (1 - 1 / (1 + strength + boost))
        filtered = given * gain
    else:
        own = power(first)
        features = _features(own, power(given), window, measured_share)
        scale, faint, sharp, kept = network(features).clamp(-4, 4)[..., None].unbind(-2)
        strength = strength * (1 + sharp.tanh() * (own - strength) / (own + strength + 1e-6)) * scale.exp()
        gain = window * (1 - 1 / (1 + strength + boost * faint.exp()))
        filtered = given * gain
        filtered = filtered + kept.tanh() * (window * first - filtered)
    return filtered, gain


def sector_filtered(
    system: System, noisy: Tensor, estimate: Tensor, measured_share: float, network: Correction | None
) -> tuple[Tensor, Tensor]:
    """The clean x, and its divergence [trials, components, components].

    `noisy`, whose error has the variance 1, and the first `estimate` are [trials, snapshots, components, antennas].
    """
    beams, snapshots = system.array.beams(BEAM_OVERSAMPLING), noisy.shape[1]
    spectra = beams.analyse(torch.stack([noisy, estimate]))
    sectors = sectors_of(spectra.shape[4], spectra.shape[5], noisy.dtype.to_real(), noisy.device)
    cells = take_last(spectra.flatten(4), sectors.index.flatten()).unflatten(4, sectors.index.shape)
    cells, window = cells.permute(0, 1, 4, 3, 2, 5).flatten(4), sectors.window[:, None]
    local = principal_axes(cells[1], window.repeat(1, 1, snapshots))
    # From here on, cells are [2, trials, sectors, components, snapshots, beams of the sector].
    cells = (local.mH @ cells).unflatten(4, (snapshots, -1))
    in_time = principal_axes(cells[1], window[:, None]) if snapshots > 1 else None
    given, first = cells if in_time is None else in_time.mH @ cells

    own = power(first)
    strength = own @ sectors.smoothing
    if in_time is not None:
        over_beams, over_axes = strength.mean(3, keepdim=True), (own * window[:, None]).sum(4, keepdim=True)
        strength = strength.lerp(over_beams * over_axes / (over_axes.mean(3, keepdim=True) + 1e-9), SHARED_POWER)
    given, first, strength = (each.flatten(2, 3) for each in (given, first, strength))
    filtered, gain = _wiener_filtered(given, first, strength, window, measured_share, network)
    filtered, gain = filtered.view(own.shape), gain.view(own.shape)

    pieces = local @ (filtered if in_time is None else in_time @ filtered).flatten(3)
    pieces = pieces.unflatten(3, (snapshots, -1)).permute(0, 3, 2, 1, 4).flatten(3)
    spectrum = add_last(spectra.shape[4:].numel(), sectors.index.flatten(), pieces)
    shares = torch.minimum(gain.sum(-1).mean(3), MOST_DIVERGENCE * window.sum(-1)) / spectrum.shape[3]
    return beams.synthesize(spectrum.view_as(spectra[0])), ((local * shares[:, :, None]) @ local.mH).sum(1)


class SectorGains(ArrayDenoiser):
    """`sector_filtered` as the denoiser of `MatrixOAMP`, which hands it the last estimate as its memory."""

    joins_snapshots = True

    def __init__(self, system: System, network: Correction | None) -> None:
        super().__init__(system)
        self.network = network

    def in_layer(self, noisy: Tensor, variance: Tensor, layer: Denoise) -> Denoised:
        assert layer.memory is not None
        observation = layer.problem.observation
        given, first = observation.split(noisy), observation.split(layer.memory)
        clean, divergence = sector_filtered(self.system, given, first, 1 / observation.sparsity, self.network)
        return Denoised(clean.flatten(0, 1), observation.repeated(divergence))


class SubspaceGains(ArrayDenoiser):
    r"""A denoiser that refines the answer of `BeamGains` on the principal components of each sector of beams B:

    .. math::

        x = \sum_\text{sectors} B^+ U \, \text{diag}\left(\frac{\gamma}{1 + \gamma}\right) U^H B q

    U holds a sector's principal axes over the subcarriers, and γ is the local SNR along them, both from that answer.

    Args:
        learned: Correct γ with a small network, which starts at zero.
    """

    def __init__(self, system: System, learned: bool = False) -> None:
        super().__init__(system)
        self.network = subspace_network() if check_flag("learned", learned) else None

    def forward(self, noisy: Tensor, variance: Tensor) -> Tensor:
        system, deviation = self.system.in_order, error_level(noisy, variance).sqrt()
        white = in_order(self.system, noisy) / deviation
        first = BeamGains(system)(white, torch.ones_like(deviation))
        axes = strongest_components(first, white)
        refined, _ = sector_filtered(system, (axes.mH @ white)[:, None], (axes.mH @ first)[:, None], 1, self.network)
        return as_listed(self.system, (first + axes @ (refined[:, 0] - axes.mH @ first)) * deviation)
