"""Damped Gauss-Newton on the exact model, over all paths at once, by variable projection.

The gains are linear, so they are projected out and only the other parameters are stepped (Golub and Pereyra, 1973).
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.fit import Fit, fit_gains, noise_ridge
from nf_torch.fitting.information import curvature_of, descent_of
from nf_torch.fitting.observation import Observation, pooled
from nf_torch.fitting.support import Support
from nf_torch.tensors import RIDGE, energy, where_true

# The expected drop in cost, in noise variances, below which a trial has converged.
TOLERANCE = 0.02
FIRST_DAMPING = 1e-4
DAMPING_AFTER_FAILURE = 1e-2


def _per_parameter(support: Support, direction: float, inverse_distance: float, of_gains: float) -> list[float]:
    """One value for each of a path's parameters."""
    return [*[direction] * support.direction.shape[2], inverse_distance, *[of_gains] * len(support.gains.parameters())]


def with_prior(observation: Observation, fit: Fit, curvature: Tensor, noise: Tensor) -> Tensor:
    """`curvature` plus the precision of a Gaussian prior as wide as the search, which keeps it invertible.

    The pilots do not identify the distance at endfire, the delay on one subcarrier, or any parameter at zero gain.
    """
    widths = _per_parameter(fit.support, 1.0, observation.system.inverse_range[1], 1000.0)
    precision = noise.new_tensor(widths * fit.support.slots) ** -2
    if (dimensions := fit.support.direction.shape[2]) == 3:
        # A unit vector cannot move along itself, so the radial direction gets the curvature of the others.
        paths = fit.support.slots
        radial = F.pad(fit.support.direction.detach(), (0, len(widths) - dimensions))
        stiffness = curvature.diagonal(dim1=-2, dim2=-1).unflatten(1, (paths, -1))[..., :dimensions].sum(2).abs()
        blocks = (stiffness[..., None, None] * radial[..., None] * radial[..., None, :]).movedim(1, -1)
        curvature = curvature + torch.diag_embed(blocks).permute(0, 3, 1, 4, 2).reshape(curvature.shape)
    diagonal = curvature.diagonal(dim1=-2, dim2=-1)
    # The curvature is a difference, which rounding can leave just below zero.
    return curvature + torch.diag_embed(noise[:, None] / 2 * precision + (-2 * diagonal).clamp_min(0))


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
    atom_energy = energy(fit.atoms[:, 0], 2) / fit.support.counts.clamp_min(1)
    gain_energy = energy(fit.gain, 2) if fit.weights is None else (energy(fit.gain.mT) * fit.weights).sum(1)
    return fit.cost + (ridge + RIDGE[ridge.dtype]) * atom_energy * gain_energy


def descend(
    observation: Observation,
    fit: Fit,
    schedule: Iterable[tuple[Tensor | float, Tensor | float]],
    inverse_range: tuple[float, float],
    slack: float = 0.0,
    reuse: float = 0.0,
    snapshots: int = 1,
    plane_waves: bool = False,
) -> Fit:
    """Move the paths of `fit` to the nearest minimum of the residual: θ ← θ + length (C + λ diag C)⁻¹ Re Dᴴz.

    C is `curvature_of` the fit. A step that raises the cost is taken back, and λ grows (Levenberg-Marquardt).

    Args:
        schedule: For each iteration, the step's length (1 is Newton's) and a factor on the damping.
        inverse_range: The bounds of ρ, in 1/m.
        slack: This share of what is still unexplained counts as noise in deciding when a trial has converged.
        reuse: C is kept after a step that explains less than this share of the weakest path's energy.
        snapshots: Each run of this many trials shares its paths' places and delays. Each trial has its own gains.
        plane_waves: Whether a path with ρ = 0 keeps it.
    """
    if fit.support.slots == 0:
        return fit
    reach = torch.finfo(fit.cost.dtype).max ** 0.25
    low = fit.cost.new_tensor(_per_parameter(fit.support, -1, inverse_range[0], -reach))
    high = fit.cost.new_tensor(_per_parameter(fit.support, 1, inverse_range[1], reach))
    trials = torch.arange(len(observation), device=fit.cost.device)
    damping = torch.full_like(fit.cost, FIRST_DAMPING)
    finished: list[tuple[Tensor, Fit]] = []
    curvature, stale = None, torch.ones_like(trials, dtype=torch.bool)

    for length, damping_factor in schedule:
        noise, ridge = fit.given_or_residual_level(observation), noise_ridge(observation, fit)
        if curvature is None or stale.all():
            curvature = curvature_of(observation, fit, ridge)
        elif len(due := where_true(stale)):
            curvature = curvature.index_copy(0, due, curvature_of(observation[due], fit[due], ridge[due]))
        descent = pooled(descent_of(observation, fit), snapshots)
        matrix = pooled(with_prior(observation, fit, curvature, noise), snapshots)
        matrix = matrix + torch.diag_embed((damping * damping_factor)[:, None] * matrix.diagonal(dim1=-2, dim2=-1))
        start = fit.support.parameters()
        down, up = (low - start).clamp_max(0).flatten(1), (high - start).clamp_min(0).flatten(1)
        if plane_waves:
            is_distance = start.new_tensor(_per_parameter(fit.support, 0, 1, 0)) > 0
            up = up.masked_fill((is_distance & (start == 0)).flatten(1), 0)
        step = _bounded_step(matrix, descent, down, up)
        expected_cost_drop = (step * descent).sum(1).abs()
        disturbance = pooled(noise + slack * fit.excess(observation) if slack else noise, snapshots)
        moving = snapshots * expected_cost_drop > TOLERANCE * disturbance
        if not moving.any():
            break
        if not moving.all():
            done, going = where_true(~moving), where_true(moving)
            finished.append((trials[done], fit[done]))
            trials, observation, fit = trials[going], observation[going], fit[going]
            start, step, ridge, damping = start[going], step[going], ridge[going], damping[going]
            curvature, expected_cost_drop = curvature[going], expected_cost_drop[going]

        target = (start + length * step.view_as(start)).clamp(torch.minimum(low, start), torch.maximum(high, start))
        support = fit.support.with_parameters(target)
        support = replace(support, direction=observation.system.array.confined(support.direction))
        moved = fit_gains(observation, support, ridge)
        better = pooled(_objective(moved, ridge), snapshots) < pooled(_objective(fit, ridge), snapshots)
        worse = where_true(~better)
        stale = better & (expected_cost_drop > reuse * fit.weakest()) if reuse else torch.ones_like(better)
        fit = moved.put(worse, fit[worse]) if len(worse) else moved
        damping = torch.where(better, damping / 5, (10 * damping).clamp_min(DAMPING_AFTER_FAILURE))

    indices, fits = zip(*finished, (trials, fit), strict=True)
    return Fit.merge(fits, indices)
