"""How the pilots change with the paths' parameters, once the gains have adapted.

Gauss-Newton steps, standard errors and the Cramér-Rao bound all follow from this.
The parameters of a path are (u, ρ), and its travel c τ if it has one.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.fit import Fit, Support, gram_matrices, solve_gram
from nf_torch.estimators.observation import Observation
from nf_torch.physics.geometry import path_difference_slopes


def _slopes(observation: Observation, support: Support) -> Tensor:
    """[trials, paths, 2, used antennas]: how the way to each antenna grows with u and with ρ."""
    x = observation.positions[:, None]
    return torch.stack(path_difference_slopes(x, support.cos_angle[..., None], support.inverse_distance[..., None]), 2)


def _atoms_and_slopes(observation: Observation, support: Support) -> Tensor:
    """[trials, nodes, paths, 1 + parameters, measurements]: each measured atom, then j times its derivatives.

    The j leaves real factors.
    """
    band = observation.band
    atoms = band.atoms(observation.positions, support.cos_angle, support.inverse_distance)
    by_geometry = band.wavenumbers[:, None, None, None] * _slopes(observation, support)[:, None]
    factors = [torch.ones_like(by_geometry[..., :1, :]), by_geometry]
    if support.travel is not None:
        factors.append(band.node_offsets[:, None, None, None].expand_as(factors[0]))
    return observation.measure(atoms[..., None, :] * torch.cat(factors, 3))


def gram_blocks(observation: Observation, support: Support, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """AᴴA, AᴴD and DᴴD for each group of subcarriers.

    A holds the atoms; D holds j times the signal's derivatives by the paths × parameters.
    """
    band, vectors = observation.band, _atoms_and_slopes(observation, support)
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


def curvature_of(observation: Observation, fit: Fit, ridge: Tensor | None = None) -> Tensor:
    """The Gauss-Newton matrix [trials, parameters, parameters] of `fit`."""
    return reduced_curvature(gram_blocks(replace(observation, coarse=True), fit.support, fit.gain), ridge)[0]


def descent_of(observation: Observation, fit: Fit) -> Tensor:
    """Minus half the gradient of the cost, [trials, parameters]. A derivative is the atom times a separable factor."""
    band, support, front_end = observation.band, fit.support, observation.front_end
    atoms, collapsed = fit.atoms, band.collapse(fit.gain, fit.residual)
    if front_end.matrix is not None:
        atoms = band.atoms(observation.positions, support.cos_angle, support.inverse_distance)
        collapsed = front_end.back_project(collapsed)
    twist = torch.addcmul(atoms.imag * collapsed.real, atoms.real, collapsed.imag, value=-1)
    by_wavenumber, by_offset = (
        (torch.stack([band.wavenumbers, band.node_offsets]) @ twist.flatten(2)).unflatten(2, twist.shape[2:]).unbind(1)
    )
    parts = [(_slopes(observation, support) * by_wavenumber[:, :, None]).sum(-1)]
    if support.travel is not None:
        parts.append(by_offset.sum(-1, keepdim=True))
    return torch.cat(parts, 2).flatten(1)
