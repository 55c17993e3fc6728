"""Damped Gauss-Newton on the exact model, over all paths at once, with the gains projected out."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.fit import RIDGE, Fit, Support, fit_gains, noise_ridge
from nf_torch.estimators.information import curvature_of, descent_of
from nf_torch.estimators.observation import Observation
from nf_torch.tensors import energy, where_true

# A trial is finished when a step promises less than this many noise variances.
TOLERANCE = 0.02
FIRST_DAMPING = 1e-4
DAMPING_AFTER_FAILURE = 1e-2


def _parameters(support: Support) -> Tensor:
    """[trials, paths, parameters]."""
    parts = [support.cos_angle, support.inverse_distance, support.travel]
    return torch.stack([part for part in parts if part is not None], -1)


def _with_parameters(support: Support, values: Tensor) -> Support:
    travel = None if support.travel is None else values[..., 2]
    return replace(support, cos_angle=values[..., 0], inverse_distance=values[..., 1], travel=travel)


def with_prior(observation: Observation, fit: Fit, curvature: Tensor, noise: Tensor) -> Tensor:
    """`curvature` plus that of a prior as wide as the search.

    Distance at endfire, delay on one subcarrier and all of a path without gain are not identifiable.
    """
    widths = [1.0, observation.system.inverse_range[1], 1000.0]
    paths = fit.support.num_paths
    precision = noise.new_tensor(widths[: curvature.shape[-1] // paths] * paths) ** -2
    diagonal = curvature.diagonal(dim1=-2, dim2=-1)
    # The curvature is a difference, which rounding can leave just below zero.
    return curvature + torch.diag_embed(noise[:, None] / 2 * precision + (-2 * diagonal).clamp_min(0))


def standard_errors(observation: Observation, fit: Fit) -> Tensor:
    """Of each path's parameters, [trials, paths, parameters], from the curvature of the residual at its minimum."""
    if fit.support.num_paths == 0:
        return _parameters(fit.support)
    noise = torch.maximum(fit.noise_level(observation), fit.residual_level(observation))
    matrix = with_prior(observation, fit, curvature_of(observation, fit), noise)
    unit = matrix.diagonal(dim1=-2, dim2=-1).rsqrt()
    variance = torch.linalg.inv_ex(matrix * unit[:, None] * unit[..., None]).inverse.diagonal(dim1=-2, dim2=-1).abs()
    return ((noise[:, None] / 2 * variance).sqrt() * unit).unflatten(1, (fit.support.num_paths, -1))


def _bounded_step(matrix: Tensor, descent: Tensor, down: Tensor, up: Tensor) -> Tensor:
    """The Newton step within [down, up]. Parameters that hit a bound stay there and the others adapt."""
    unit = matrix.diagonal(dim1=-2, dim2=-1).rsqrt()
    matrix, descent, down, up = matrix * unit[:, None] * unit[..., None], descent * unit, down / unit, up / unit
    step = torch.linalg.solve_ex(matrix, descent).result
    free = (step >= down) & (step <= up)
    if not free.all():
        pinned = torch.where(free, 0, step.clamp(down, up))
        identity = torch.eye(step.shape[1], dtype=step.dtype, device=step.device)
        reduced = torch.where(free[:, None] & free[..., None], matrix, identity)
        remaining = torch.where(free, descent - (matrix @ pinned[..., None])[..., 0], pinned)
        step = torch.linalg.solve_ex(reduced, remaining).result.clamp(down, up)
    return step * unit


def _objective(fit: Fit, ridge: Tensor) -> Tensor:
    """The cost with the ridge's penalty: what the gains minimise, so the steps must too."""
    atom_energy = energy(fit.atoms[:, 0]).mean(1)
    return fit.cost + (ridge + RIDGE[ridge.dtype]) * atom_energy * energy(fit.gain, 2)


def unexplained(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: the energy in the residual beyond what noise could have."""
    samples = observation.y[0].numel()
    return (fit.cost - fit.noise_level(observation) * (samples + 3 * samples**0.5)).clamp_min(0)


def descend(
    observation: Observation,
    fit: Fit,
    schedule: Iterable[tuple[Tensor | float, Tensor | float]],
    inverse_range: tuple[float, float],
    rough: bool = False,
) -> Fit:
    """Move the paths of `fit` to the nearest minimum of the residual.

    Args:
        schedule: For each iteration, the step's length (1 is Newton's) and a factor on the damping.
        inverse_range: The bounds of ρ, in 1/m.
        rough: Stop when a step would gain little beside what is still unexplained, since more paths will follow.
    """
    if fit.support.num_paths == 0:
        return fit
    count = _parameters(fit.support).shape[-1]
    reach = torch.finfo(fit.cost.dtype).max ** 0.25
    low = fit.cost.new_tensor([-1, inverse_range[0], -reach][:count])
    high = fit.cost.new_tensor([1, inverse_range[1], reach][:count])
    trials = torch.arange(len(observation), device=fit.cost.device)
    damping = torch.full_like(fit.cost, FIRST_DAMPING)
    finished: list[tuple[Tensor, Fit]] = []

    for length, damping_factor in schedule:
        noise, ridge = fit.noise_level(observation), noise_ridge(observation, fit)
        curvature, descent = curvature_of(observation, fit, ridge), descent_of(observation, fit)
        matrix = with_prior(observation, fit, curvature, noise)
        matrix = matrix + torch.diag_embed((damping * damping_factor)[:, None] * matrix.diagonal(dim1=-2, dim2=-1))
        start = _parameters(fit.support)
        down, up = (low - start).clamp_max(0).flatten(1), (high - start).clamp_min(0).flatten(1)
        step = _bounded_step(matrix, descent, down, up)
        moving = (step * descent).sum(1).abs() > TOLERANCE * (noise + (unexplained(observation, fit) if rough else 0))
        if not moving.any():
            break
        if not moving.all():
            done, going = where_true(~moving), where_true(moving)
            finished.append((trials[done], fit[done]))
            trials, observation, fit = trials[going], observation[going], fit[going]
            start, step, ridge, damping = start[going], step[going], ridge[going], damping[going]

        target = (start + length * step.view_as(start)).clamp(torch.minimum(low, start), torch.maximum(high, start))
        moved = fit_gains(observation, _with_parameters(fit.support, target), ridge)
        better = _objective(moved, ridge) < _objective(fit, ridge)
        worse = where_true(~better)
        fit = moved.put(worse, fit[worse]) if len(worse) else moved
        damping = torch.where(better, damping / 5, (10 * damping).clamp_min(DAMPING_AFTER_FAILURE))

    indices, fits = zip(*finished, (trials, fit), strict=True)
    return Fit.merge(fits, indices)
