"""How the pilots change with the paths' parameters, once the gains have adapted.

Gauss-Newton steps, standard errors and the Cramér-Rao bound all follow from this.
The parameters of a path are those of `Support.parameters`.
"""

import torch
from torch import Tensor

from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.band import Band, band_of
from nf_torch.tensors import solve_gram

Blocks = tuple[Tensor, Tensor, Tensor]


def _slopes(observation: Observation, support: Support) -> Tensor:
    """[trials, paths, dimensions + 1, used antennas]: the derivatives of rₙ - r by the direction and by ρ."""
    return observation.system.array.slopes(observation.positions[:, None], support.direction, support.inverse_distance)


def _atoms_and_slopes(observation: Observation, support: Support, band: Band) -> Tensor:
    """[trials, nodes, paths, 1 + parameters, measurements]: each measured atom, then j times its derivatives.

    With the factor j, each derivative is the atom times a real number.
    """
    by_geometry = band.wavenumbers[:, None, None, None] * _slopes(observation, support)[:, None]
    ones = torch.ones_like(by_geometry[..., :1, :])
    by_gains = [slope[:, None, None, None].expand_as(ones) for slope in support.gains.phase_slopes(band)]
    factors = torch.cat([ones, by_geometry, *by_gains], 3)
    return observation.operator.combine(observation.steering(support, band)[..., None, :] * factors)


def gram_blocks(observation: Observation, support: Support, gain: Tensor, band: Band) -> Blocks:
    """AᴴA, AᴴD and DᴴD for each group of subcarriers, on the nodes of `band`.

    A holds the atoms; D holds j times the signal's derivatives by the paths × parameters.
    """
    vectors = _atoms_and_slopes(observation, support, band)
    gram, weight = support.gains.gram(band, vectors, observation.weights), support.gains.amplitudes(band, gain)
    cross = gram[:, :, :, 0, :, 1:] * weight[:, :, None, :, None]
    slopes = gram[:, :, :, 1:, :, 1:] * (weight.conj()[..., None] * weight[:, :, None])[:, :, :, None, :, None]
    return gram[:, :, :, 0, :, 0], cross.flatten(3), slopes.flatten(4).flatten(2, 3)


def reduced_curvature(blocks: Blocks, ridge: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Re Dᴴ(I - AA⁺)D [trials, parameters, parameters], and A⁺D for each group.

    Twice the first, over the noise variance, is the Fisher information with the gains eliminated.
    """
    atoms, cross, slopes = blocks
    absorbed = solve_gram(atoms, cross, ridge)
    return (slopes.sum(1) - cross.flatten(1, 2).mH @ absorbed.flatten(1, 2)).real, absorbed


def coarse_blocks(observation: Observation, fit: Fit) -> Blocks:
    """The `gram_blocks` of `fit` on the fewest nodes of the band."""
    band = band_of(observation.system, fit.cost.dtype, fit.cost.device, coarse=True)
    return gram_blocks(observation, fit.support, fit.gain, band)


def curvature_of(observation: Observation, fit: Fit, ridge: Tensor | None = None) -> Tensor:
    """The Gauss-Newton matrix Re Dᴴ(I - AA⁺)D, [trials, parameters, parameters] of `fit`."""
    return reduced_curvature(coarse_blocks(observation, fit), ridge)[0]


def descent_of(observation: Observation, fit: Fit) -> Tensor:
    """Re Dᴴz, minus half the gradient of the cost: [trials, parameters].

    A derivative is the atom times a factor that separates into node and antenna, so no D is formed.
    """
    band, support = observation.band, fit.support
    atoms, collapsed = observation.operator.by_antenna(
        fit.atoms, band.collapse(fit.gain, fit.residual), lambda: observation.steering(support)
    )
    twist = torch.addcmul(atoms.imag * collapsed.real, atoms.real, collapsed.imag, value=-1)
    over_nodes = torch.stack([band.wavenumbers, *support.gains.phase_slopes(band)]) @ twist.flatten(2)
    weighted = over_nodes.unflatten(2, twist.shape[2:]).transpose(1, 2)
    by_geometry = (_slopes(observation, support) * weighted[:, :, :1]).sum(-1)
    return torch.cat([by_geometry, weighted[:, :, 1:].sum(-1)], 2).flatten(1)


def channel_error(measured: Blocks, whole: Blocks, absorbed: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """[trials] twice: the rebuilt channel's error, in noise variances, from the gains and from the other parameters.

    They are tr((AᴴA)⁻¹ BᴴB) and tr(`covariance` EᴴE), where E holds the channel's derivatives without what the gains
    absorb. `measured` holds the blocks behind the front end, and `whole` those at the antennas.
    """
    atoms, cross, slopes = whole
    leftover = slopes - cross.mH @ absorbed - absorbed.mH @ cross + absorbed.mH @ atoms @ absorbed
    return _trace(solve_gram(measured[0], atoms)), _trace(covariance @ leftover.sum(1).real)


def channel_energy(whole: Blocks, amplitudes: Tensor) -> Tensor:
    """[trials]: aᴴ BᴴB a, for `amplitudes` a [trials, groups, paths]."""
    return _trace(amplitudes.conj()[..., None, :] @ whole[0] @ amplitudes[..., None])


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).real.flatten(1).sum(1)
