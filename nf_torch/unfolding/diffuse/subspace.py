"""Message passing on the principal components of each sector of beams.

A cluster has one delay, but fills several taps, and each of them keeps its noise. Within a sector of directions there
are only a few clusters, so the covariance of a first estimate over the subcarriers has a few eigenvectors that hold
them all. A Wiener gain on those keeps less noise, and parts clusters whose delays the band cannot resolve.
Eigenvectors count as constants in the gradient.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nf_torch.physics.beams import Beams
from nf_torch.physics.operators import Operator
from nf_torch.tensors import power
from nf_torch.unfolding.diffuse.layers import MOST_DIVERGENCE, linear_step
from nf_torch.unfolding.diffuse.sectors import sectors_of
from nf_torch.unfolding.learned import Correction, scalar

# The strongest components over the subcarriers are refined, and any others stay as they are.
COMPONENTS = 14
# A faint cell of the first estimate was shrunk once already, so its power counts this much more.
FAINT_BOOST = 0.6
STEP = 0.8


def principal_axes(signal: Tensor, weights: Tensor | float = 1.0) -> Tensor:
    """The eigenvectors [..., rows, rows] of Σ weights x xᴴ over the columns x of `signal`, the weakest first."""
    signal = signal.detach()
    return torch.linalg.eigh((signal * weights) @ signal.mH).eigenvectors


@dataclass(frozen=True)
class Subspace:
    """The residual's strongest components.

    Attributes:
        signal: [trials, components, measurements].
        row_energy: [trials, measurements], of the orthogonal rows of Φ.
        noise: [trials], σ².
    """

    operator: Operator
    beams: Beams
    signal: Tensor
    row_energy: Tensor
    noise: Tensor


def _features(last: Tensor, given: Tensor, window: Tensor, problem: Subspace) -> list[Tensor]:
    """Each [trials, sectors, components], from the powers [..., cells] of the last estimate and of q along the axes."""
    weights = window / window.sum(-1, keepdim=True)
    mean, square, noisy = ((each * weights).sum(-1) for each in (last, last.square(), given))
    return [
        (mean + 0.01).log().clamp_max(9) / 3,
        ((noisy + 0.1) / (mean + 1)).log().clamp(-2, 2),
        (mean / (mean.sum(-1, keepdim=True) + 1e-3) + 1e-3).log() / 3 + 1,
        ((square + 1e-4) / (mean.square() + 1e-4)).log() - 1,
        mean.new_tensor(2 * problem.signal.shape[2] / problem.operator.num_antennas - 1).clamp_max(1),
    ]


class SubspaceLayer(nn.Module):
    """As `TapLayer`, with the error whitened over the components and a matrix A as the divergence:

        x = Σ over sectors of B⁺ U diag(g) Uᴴ B q,  g = γ / (1 + γ),  γ = p + boost p / (1 + p)
        s ← s + step ((I - A)⁻¹ (x - A q) - s)

    U holds a sector's principal axes in the last estimate, and p is that estimate's local power along them.

    Attributes:
        relaxation: A factor on the classical step. The last layer hands on no s, and has none.
        network: For each component of each sector, it changes γ's terms and how much of the last estimate stays.
    """

    def __init__(self, learned: bool, last: bool) -> None:
        super().__init__()
        self.relaxation = None if last else scalar(1)
        self.network = Correction(inputs=5, outputs=4, width=16) if learned else None

    def forward(self, problem: Subspace, estimate: Tensor, extrinsic: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next x and s, each [trials, components, antennas], and the posterior variance [trials] per antenna."""
        operator, beams = problem.operator, problem.beams
        residual = problem.signal - operator.measure(extrinsic)
        axes = principal_axes(residual)
        noise = problem.noise[:, None].expand(residual.shape[:2])
        weighted, level, _ = linear_step(axes.mH @ residual, problem.row_energy[:, None], noise, estimate.shape[2])
        deviation = level.sqrt()
        whitening, colouring = axes.mH / deviation[..., None], axes * deviation[:, None]
        noisy = whitening @ extrinsic + operator.back_project(weighted / deviation[..., None])

        spectra = beams.analyse(torch.stack([noisy, whitening @ estimate]))
        sectors = sectors_of(spectra.shape[3], spectra.shape[4], level.dtype, level.device)
        cells = spectra.flatten(3).index_select(3, sectors.index.flatten()).unflatten(3, sectors.index.shape)
        cells, window = cells.transpose(2, 3), sectors.window[:, None]
        local = principal_axes(cells[1], window)
        given, last = local.mH @ cells
        own = power(last)
        strength = own @ sectors.smoothing
        boost = FAINT_BOOST * strength / (1 + strength)
        if self.network is None:
            gain = window * (1 - 1 / (1 + strength + boost))
            filtered = given * gain
        else:
            features = _features(own, power(given), window, problem)
            scale, faint, sharp, kept = self.network(features).clamp(-4, 4)[..., None].unbind(-2)
            strength = strength * (1 + sharp.tanh() * (own - strength) / (own + strength + 1e-6)) * scale.exp()
            gain = window * (1 - 1 / (1 + strength + boost * faint.exp()))
            filtered = given * gain
            filtered = filtered + kept.tanh() * (window * last - filtered)

        pieces = (local @ filtered).transpose(1, 2).flatten(2)
        spectrum = torch.zeros_like(spectra[0]).flatten(2).index_add_(2, sectors.index.flatten(), pieces)
        denoised = beams.synthesize(spectrum.view_as(spectra[0]))
        shares = torch.minimum(gain.sum(-1), MOST_DIVERGENCE * window.sum(-1)) / spectrum.shape[2]
        divergence = ((local * shares[:, :, None]) @ local.mH).sum(1)
        variance = (divergence.diagonal(dim1=1, dim2=2).real * level).sum(1).detach()
        if self.relaxation is None:
            return colouring @ denoised, extrinsic, variance
        identity = torch.eye(divergence.shape[1], dtype=divergence.dtype, device=divergence.device)
        fresh = colouring @ (torch.linalg.inv_ex(identity - divergence).inverse @ (denoised - divergence @ noisy))
        return colouring @ denoised, extrinsic + STEP * self.relaxation * (fresh - extrinsic), variance
