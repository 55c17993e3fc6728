"""The subspace gains over snapshots: each cluster also gets principal axes over the times and ports.

Within a sector of beams, a principal component over the subcarriers is about one cluster. Its rays arrive from nearly
one direction at the user, so a few eigenvectors over the snapshots hold it, however the times and ports are spaced.
"""

import torch
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.tensors import add_last, power, take_last
from nf_torch.unfolding.denoisers.sectors import sectors_of
from nf_torch.unfolding.denoisers.subspace_gains import principal_axes, wiener_filtered
from nf_torch.unfolding.denoisers.taps import BEAM_OVERSAMPLING
from nf_torch.unfolding.iterations.oamp import MOST_DIVERGENCE
from nf_torch.unfolding.learned import Correction

# The share of a cell's prior power that comes from all of its cluster's axes, and not from its own alone.
SHARED_POWER = 0.8


def cluster_filtered(
    system: System, noisy: Tensor, estimate: Tensor, measured_share: float, network: Correction | None
) -> tuple[Tensor, Tensor]:
    """The clean x, and its divergence [trials, components, components].

    `noisy`, whose error has the variance 1, and the first `estimate` are [trials, snapshots, components, antennas].
    """
    beams, snapshots = system.array.beams(BEAM_OVERSAMPLING), noisy.shape[1]
    spectra = beams.analyse(torch.stack([noisy, estimate]))
    sectors = sectors_of(spectra.shape[4], spectra.shape[5], noisy.dtype.to_real(), noisy.device)
    cells = take_last(spectra.flatten(4), sectors.index.flatten()).unflatten(4, sectors.index.shape)
    cells, window = cells.permute(0, 1, 4, 3, 2, 5), sectors.window[:, None]
    # From here on, cells are [2, trials, sectors, components, snapshots, beams of the sector].
    local = principal_axes(cells[1].flatten(3), window.repeat(1, 1, snapshots))
    cells = (local.mH @ cells.flatten(4)).unflatten(4, (snapshots, -1))
    in_time = principal_axes(cells[1], window[:, None])
    given, first = in_time.mH @ cells
    own = power(first)
    strength = own @ sectors.smoothing
    over_beams, over_axes = strength.mean(3, keepdim=True), (own * window[:, None]).sum(4, keepdim=True)
    strength = strength.lerp(over_beams * over_axes / (over_axes.mean(3, keepdim=True) + 1e-9), SHARED_POWER)
    filtered, gain = wiener_filtered(
        given.flatten(2, 3), first.flatten(2, 3), strength.flatten(2, 3), window, measured_share, network
    )

    pieces = local @ (in_time @ filtered.view_as(given)).flatten(3)
    pieces = pieces.unflatten(3, (snapshots, -1)).permute(0, 3, 2, 1, 4).flatten(3)
    spectrum = add_last(spectra.shape[4:].numel(), sectors.index.flatten(), pieces)
    shares = torch.minimum(gain.view_as(own).mean(3).sum(-1), MOST_DIVERGENCE * window.sum(-1)) / spectrum.shape[3]
    return beams.synthesize(spectrum.view_as(spectra[0])), ((local * shares[:, :, None]) @ local.mH).sum(1)
