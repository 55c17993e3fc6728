"""The last stage: candidates predict measurements that they have not seen, and are blended by how well they do.

On an uncalibrated or sparse array, paths and beams fit the observed antennas and invent the others. No residual shows
that. A held-out measurement does.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.held_out import Folds, blend_weights, is_predictive
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import FAINT_PATH
from nf_torch.tensors import energy, power, safe_divisor, scaled
from nf_torch.unfolding.isotropic import isotropic_covariance, isotropic_wiener
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.unrolled import Unrolled

# Up to this number of pilot values, a residual that looks white says little, and faint paths are checked too.
FEW_VALUES = 1024
# The same if there are fewer pilot values than this for each path.
VALUES_PER_PATH = 8
# The prior odds against all blends of each candidate alone: the estimate if it has a diffuse rest, and if it has none;
# the diffuse stage without paths; and the white filter.
ODDS_WITH_REST, ODDS_WITHOUT_REST, ODDS_NO_PATHS, ODDS_WHITE = 0.7, 1.0, 2.0, 3.0
# A fold lacks a quarter of the measurements, so a good estimate has only about this share of the fold's error.
FOLD_PESSIMISM = 0.6
# The share of the white filter's error that a structured estimate has on the measured rows.
SEEN_ERROR_SHARE = 0.25
# Paths are never the whole of a checked channel, so at least this share of what Φ is blind to is missing.
LEAST_BLIND_ERROR = 0.5

Refit = Callable[[Observation], tuple[Tensor, Tensor]]
"""Estimates other pilots as the checked estimate was made. It gives the channel of the paths alone, and the whole."""


def _noise(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: the estimate's noise variance, in the scale of `observation.y`."""
    assert estimate.noise_variance is not None
    return (estimate.noise_variance.detach() / safe_divisor(observation.scale).double().square()).to(observation.scale)


def is_doubtful(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: whether paths that leave no diffuse rest still need the check, as the pilots are few."""
    assert estimate.gain is not None and estimate.num_paths is not None
    if observation.num_values > FEW_VALUES:
        return torch.zeros_like(observation.scale, dtype=torch.bool)
    gains = scaled(estimate.gain.detach(), 1 / safe_divisor(observation.scale))
    strength = energy(gains) * (observation.system.num_antennas / observation.energy_factor)[:, None]
    faint = ((strength > 0) & (strength < FAINT_PATH * _noise(observation, estimate)[:, None])).any(1)
    return faint | (estimate.num_paths == 0) | (estimate.num_paths * VALUES_PER_PATH > observation.num_values)


def _without_paths(observation: Observation, stage: Unrolled) -> list[Tensor]:
    """The candidates at the scale of `observation.y`: the stage's, any isotropic one, and the white one."""
    problem = Problem.of(observation, observation.y)
    covariance = isotropic_covariance(observation.system, observation.y.dtype, observation.y.device)
    isotropic = [] if covariance is None else [isotropic_wiener(problem, covariance)]
    return [stage.rest(problem, assess=False)[0], *isotropic, problem.wiener_of_white_residual(problem.signal)]


def checked(observation: Observation, estimate: Estimate, has_rest: Tensor, refit: Refit, stage: Unrolled) -> Estimate:
    """The blend of `estimate` with candidates that believe less, and what the held-out pilots say of it.

    `has_rest` [trials] marks the estimates with a diffuse rest, and `stage` estimates a channel without paths.
    """
    assert estimate.diffuse_share is not None
    observation = replace(observation, noise=_noise(observation, estimate))
    folds = Folds.of(observation)
    with torch.no_grad():
        paths, whole = refit(folds.kept)
        predicted = torch.stack([folds.predicted(each) for each in (whole, *_without_paths(folds.kept, stage))], 1)
        odds = observation.scale.new_zeros(predicted.shape[:2])
        odds[:, 0] = torch.where(has_rest, ODDS_WITH_REST, ODDS_WITHOUT_REST)
        odds[:, 1], odds[:, -1] = ODDS_NO_PATHS, ODDS_WHITE
        weights = blend_weights(predicted, truth := folds.truth, odds)
        missed = power(truth - (weights[..., None, None] * predicted).sum(1)).mean(2)
        supported = is_predictive(folds.predicted(paths), truth)
    first = scaled(estimate.h, 1 / safe_divisor(observation.scale))
    candidates = zip([first, *_without_paths(observation, stage)], weights.T, strict=True)
    h = torch.stack([scaled(candidate, weight) for candidate, weight in candidates]).sum(0)
    # What the blend leaves of the pilots beyond their noise goes back to the measured rows.
    left = Problem.of(observation, observation.y - observation.operator.measure(h))
    h = h + left.wiener_of_white_residual(left.signal)

    changes = {
        "h": scaled(h, observation.scale),
        "predicted_nmse": blend_nmse(observation, estimate, energy(h.detach(), 2), missed, weights),
        "diffuse_share": 1 - weights[:, 0] * (1 - estimate.diffuse_share),
        "held_out_share": held_out_share(observation, truth, missed),
    }
    return replace(estimate.with_places_of(supported[:, None]), **changes)


def held_out_share(observation: Observation, truth: Tensor, missed: Tensor) -> Tensor:
    """[trials]: the share of the held-out signal that the blend predicted. NaN if noise or a blind Φ prevent that."""
    assert observation.noise is not None
    total = power(truth).mean((1, 2))
    share = (total - missed.mean(1)) / safe_divisor(total - observation.noise)
    return share.clamp(0, 1).where((total > 3 * observation.noise) & (observation.coverage.blindness < 0.5), torch.nan)


def blend_nmse(observation: Observation, estimate: Estimate, size: Tensor, missed: Tensor, weights: Tensor) -> Tensor:
    """[trials], for a blend with the energy `size`, which `missed` [trials, held] this power of each held-out row."""
    assert observation.noise is not None and estimate.predicted_nmse is not None
    noise, count, coverage = observation.noise, observation.system.num_antennas, observation.coverage
    seen, signal = coverage.antennas.sum(1), (observation.mean_power.detach() - noise).clamp_min(0)
    row_energy = count / observation.energy_factor / observation.num_measurements

    def nmse(excess: Tensor) -> Tensor:
        """What held-out rows miss beyond the noise, the directions that Φ does not see miss too."""
        excess = excess.clamp_min(0)
        unseen = excess * (FOLD_PESSIMISM + (1 - FOLD_PESSIMISM) * (excess / safe_divisor(signal)).clamp_max(1))
        unseen = torch.maximum(unseen, coverage.blindness * signal * (1 - weights[:, 0]))
        measured = excess * noise / (excess + noise) * (SEEN_ERROR_SHARE + (1 - SEEN_ERROR_SHARE) * weights[:, -1])
        error = observation.num_subcarriers * ((count - seen) * unseen + seen * measured) / row_energy
        return torch.where(size > 0, error / safe_divisor(size + error), 1)

    excess, deviation = missed.mean(1) - noise, (missed.var(1, correction=0) / missed.shape[1]).sqrt()
    # The model's own figure stands as far as the model does, unless the held-out error is clearly above it.
    weight = weights[:, :2].sum(1) * (1 - weights[:, 1] / 2)
    blended = torch.maximum(
        nmse(excess + deviation / 2).lerp(estimate.predicted_nmse, weight), nmse(excess - deviation)
    )
    return torch.maximum(blended, LEAST_BLIND_ERROR * coverage.blindness * (1 - seen / count))
