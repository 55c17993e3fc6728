"""How the pilots change with the paths' parameters, once the gains have adapted.

Gauss-Newton steps, standard errors and the Cramér-Rao bound all follow from this.
The parameters of a path are (u, ρ), and its travel c τ if it has one.
"""

import torch
from torch import Tensor

from nf_torch.estimators.fit import Fit, Support, gram_matrices, solve_gram
from nf_torch.estimators.observation import Observation
from nf_torch.physics.geometry import path_difference_slopes


def atoms_and_slopes(observation: Observation, support: Support, atoms: Tensor | None = None) -> Tensor:
    """[trials, nodes, paths, 1 + parameters, measurements]: each measured atom, then j times its derivatives.

    The j leaves real factors. Measured `atoms` that are at hand spare a selection their sines.
    """
    band, x = observation.band, observation.positions
    measured = atoms is not None and observation.front_end.matrix is None
    if atoms is None or not measured:
        atoms = band.atoms(x, support.cos_angle, support.inverse_distance)
    slopes = path_difference_slopes(x[:, None], support.cos_angle[..., None], support.inverse_distance[..., None])
    by_geometry = band.wavenumbers[:, None, None, None] * torch.stack(slopes, 2)[:, None]
    factors = [torch.ones_like(by_geometry[..., :1, :]), by_geometry]
    if support.travel is not None:
        factors.append(band.node_offsets[:, None, None, None].expand_as(factors[0]))
    vectors = atoms[..., None, :] * torch.cat(factors, 3)
    return vectors if measured else observation.front_end.combine(vectors)


def gram_blocks(
    observation: Observation, support: Support, gain: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """AᴴA, AᴴD and DᴴD for each group of subcarriers, from the `vectors` of `atoms_and_slopes`.

    A holds the atoms; D holds j times the signal's derivatives by the paths × parameters.
    """
    band = observation.band
    gram, weight = gram_matrices(band, vectors, support.signature(band)), support.amplitudes(band, gain)
    cross = gram[:, :, :, 0, :, 1:] * weight[:, :, None, :, None]
    slopes = gram[:, :, :, 1:, :, 1:] * (weight.conj()[..., None] * weight[:, :, None])[:, :, :, None, :, None]
    return gram[:, :, :, 0, :, 0], cross.flatten(3), slopes.flatten(4).flatten(2, 3)


def reduced_curvature(blocks: tuple[Tensor, Tensor, Tensor], ridge: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Re Dᴴ(I - AA⁺)D [trials, parameters, parameters], and A⁺D for each group.

    Twice the first, over the noise variance, is the Fisher information with the gains eliminated.
    """
    atoms, cross, slopes = blocks
    absorbed = solve_gram(atoms, cross, ridge)
    return (slopes.sum(1) - cross.flatten(1, 2).mH @ absorbed.flatten(1, 2)).real, absorbed


def normal_equations(observation: Observation, fit: Fit, ridge: Tensor | None) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton matrix [trials, parameters, parameters] and descent direction [trials, parameters]."""
    vectors = atoms_and_slopes(observation, fit.support, fit.atoms)
    curvature, _ = reduced_curvature(gram_blocks(observation, fit.support, fit.gain, vectors), ridge)
    collapsed = observation.band.collapse(fit.gain, fit.residual)
    descent = (vectors[..., 1:, :] * collapsed.conj()[..., None, :]).sum(-1).sum(1).imag
    return curvature, descent.flatten(1)
