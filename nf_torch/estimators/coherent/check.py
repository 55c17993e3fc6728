"""The last stage: candidates predict measurements that they have not seen, and are blended by how well they do.

On an uncalibrated or sparse array, paths and beams fit the observed antennas and invent the others. No residual shows
that. A held-out measurement does.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.held_out import FOLDS, Folds, blend_weights, is_predictive
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.series import Series
from nf_torch.tensors import energy, power, safe_divisor, scaled
from nf_torch.unfolding.isotropic import isotropic_covariance, isotropic_wiener
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.unrolled import Unrolled

# Up to this number of pilot values, a residual that looks white says little, and faint paths are checked too.
FEW_VALUES = 1024
# In noise variances: the energy from which a path is not faint, and that of one just above the detection threshold.
CLEAR_SNR, MARGINAL_SNR = 100.0, 30.0
# Paths are checked too if each has fewer pilot values or fewer measurements than these.
VALUES_PER_PATH, MEASUREMENTS_PER_PATH = 8, 4
# Paths are beyond doubt if they explain this share of the pilots, and each CHANCE / P of what they leave.
CLEAR_SHARE, CHANCE = 0.6, 150.0
# The prior odds against all blends of each candidate alone: the estimate if it has a diffuse rest, and if it has none;
# the diffuse stage without paths; and the white filter.
ODDS_WITH_REST, ODDS_WITHOUT_REST, ODDS_NO_PATHS, ODDS_WHITE = 0.7, 1.0, 2.0, 3.0
# A fold lacks a quarter of the measurements, so a good estimate has only about this share of the fold's error.
FOLD_PESSIMISM = 0.6
# On the measured rows, paths and beams have this share of the error that a plain Wiener filter would have.
SEEN_ERROR_SHARE = 0.25
# Paths are never the whole of a checked channel, so at least this share of what Φ is blind to is missing.
LEAST_BLIND_ERROR = 0.5

Refit = Callable[[Series], tuple[Tensor, Tensor]]
"""Estimates other pilots as the checked estimate was made. It gives the channel of the paths alone, and the whole."""


def _noise(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: the estimate's noise variance, in the scale of `observation.y`."""
    assert estimate.noise_variance is not None
    return (estimate.noise_variance.detach() / safe_divisor(observation.scale).double().square()).to(observation.scale)


def is_plentiful(observation: Observation) -> bool:
    """Whether every antenna is measured, on many subcarriers. Nothing can be invented, so a light check will do."""
    return observation.sparsity == 1 and observation.num_values > FEW_VALUES


def _weakest_snr(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: the weakest path's energy in the pilots, in noise variances. 0 without paths."""
    assert estimate.gain is not None
    gains = scaled(estimate.gain.detach(), 1 / safe_divisor(observation.scale))
    strength = energy(gains) * (observation.system.num_antennas / observation.energy_factor)[:, None]
    weakest = F.pad(strength.where(strength > 0, torch.inf), (0, 1), value=torch.inf).amin(1).nan_to_num(0, 0)
    return weakest / safe_divisor(_noise(observation, estimate))


def is_doubtful(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: whether paths that leave no diffuse rest still need the check, as the pilots are few."""
    assert estimate.num_paths is not None
    crowded = estimate.num_paths * VALUES_PER_PATH > observation.num_values
    if observation.sparsity > 1:
        crowded |= estimate.num_paths * MEASUREMENTS_PER_PATH > observation.num_measurements
    if observation.num_values > FEW_VALUES:
        return crowded
    return crowded | (_weakest_snr(observation, estimate) < CLEAR_SNR)


def is_beyond_doubt(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: whether the paths explain so much more than chance could that the check would only cost time.

    On an array that follows no model, the best of all places can still take 40 / P of what it leaves.
    """
    assert estimate.explained is not None and estimate.num_paths is not None
    share, chance = estimate.explained.detach(), CHANCE * estimate.num_paths / observation.num_measurements
    clear = (share > CLEAR_SHARE) & (share > chance * (1 - share)) & (observation.coverage.blindness == 0)
    return clear & (observation.num_values > FEW_VALUES)


def unchecked(estimate: Estimate, site: SitePrior | None) -> Estimate:
    """`estimate` with NaN in the fields that the check sets."""
    nothing = torch.full((len(estimate.h),), torch.nan, dtype=estimate.h.real.dtype, device=estimate.h.device)
    axes = 0 if site is None else site.mixture.positions.shape[1]
    position = nothing.double()[:, None].repeat(1, axes) if axes else None
    return replace(estimate, held_out_share=nothing, site_position=position)


def _without_paths(series: Series, stage: Unrolled, site: SitePrior | None) -> tuple[list[Tensor], Tensor | None]:
    """The stage's channel, any isotropic one, any of the site's, and the white one; and the site's position."""
    flat = series.flat
    problem = Problem.of(flat, flat.y)
    covariance = isotropic_covariance(flat.system, flat.y.dtype, flat.y.device)
    candidates = [
        stage.rest(problem, assess=False)[0] if series.num_snapshots == 1 else stage.over_series(series, flat.y)[0]
    ]
    candidates += [] if covariance is None or site is not None else [isotropic_wiener(problem, covariance)]
    h, position = (None, None) if site is None else site(series)
    return [*candidates, *([] if h is None else [h]), problem.wiener_of_white_residual(problem.signal)], position


def checked(
    series: Series, estimate: Estimate, has_rest: Tensor, refit: Refit, stage: Unrolled, site: SitePrior | None
) -> Estimate:
    """The blend of `estimate` with candidates that believe other things, and what the held-out pilots say of it.

    `estimate` is that of `series.flat`, and a trial's snapshots share one blend. `has_rest` [trials] marks the
    estimates with a diffuse rest, and `stage` estimates a channel without paths.
    """
    assert estimate.diffuse_share is not None and estimate.num_paths is not None
    flat = replace(series.flat, noise=_noise(series.flat, estimate))
    series, folds = (
        replace(series, flat=flat),
        Folds.of(flat, 1 if series.num_snapshots > 1 or is_plentiful(flat) else FOLDS),
    )
    kept = replace(series, flat=folds.kept, scale=series.scale.repeat(len(folds.held)))

    def together(values: Tensor) -> Tensor:
        return series.split(values).transpose(1, 2).flatten(2)

    with torch.no_grad():
        paths, whole = refit(kept)
        predicted = torch.stack(
            [together(folds.predicted(each)) for each in (whole, *_without_paths(kept, stage, site)[0])], 1
        )
        odds, truth = flat.scale.new_zeros(predicted.shape[:2]), together(folds.truth)
        # A cluster would leave paths that trail off into the noise, so clear ones speak for themselves.
        clearness = series.split(_weakest_snr(flat, estimate)).amin(1).clamp_max(CLEAR_SNR) / MARGINAL_SNR
        clearness = clearness * (series.split(estimate.num_paths)[:, 0] * VALUES_PER_PATH <= flat.num_values)
        odds[:, 0] = torch.where(has_rest, ODDS_WITH_REST, ODDS_WITHOUT_REST * (1 + clearness**4))
        odds[:, 1], odds[:, -1] = ODDS_NO_PATHS, ODDS_WHITE
        if site is not None:
            odds[:, -2] = site.odds
        weights = blend_weights(predicted, truth, odds)
        missed = series.repeated(power(truth - (weights[..., None, None] * predicted).sum(1)).mean(2))
        supported, weights = (
            series.repeated(is_predictive(together(folds.predicted(paths)), truth)),
            series.repeated(weights),
        )
    others, position = _without_paths(series, stage, site)
    candidates = zip([scaled(estimate.h, 1 / safe_divisor(flat.scale)), *others], weights.T, strict=True)
    h = torch.stack([scaled(candidate, weight) for candidate, weight in candidates]).sum(0)
    changes = {}
    if site is not None:
        at_home = series.repeated(is_predictive(predicted[:, -2], truth))
        if flat.coverage.blindness.any():  # Only the site's prior knows what lies where Φ is blind.
            h = h + scaled(unseen_part(flat.operator, others[-2] - h), flat.coverage.blindness * at_home)
        if position is not None:
            placed = (weights[:, -2] > 0.5) & (~supported | (weights[:, :2].sum(1) < 0.1))
            changes["site_position"] = position.where(placed[:, None], torch.nan)
    # What the blend leaves of the pilots beyond their noise goes back to the measured rows.
    left = Problem.of(flat, flat.y - flat.operator.measure(h))
    h = h + scaled(left.wiener_of_white_residual(left.signal), 1 - weights[:, -2] * (site is not None))
    return replace(
        estimate.with_places_of(supported[:, None]),
        h=scaled(h, flat.scale),
        predicted_nmse=_predicted_nmse(flat, estimate, series.pooled(energy(h.detach(), 2)), missed, weights),
        diffuse_share=1 - weights[:, 0] * (1 - estimate.diffuse_share),
        held_out_share=_held_out_share(flat, series.repeated(truth), missed),
        **changes,
    )


def with_share_beyond(blend: Estimate, paths: Estimate, scale: Tensor) -> Estimate:
    """`blend` with the `diffuse_share` by which it differs from `paths`. Its weights alone overstate that."""
    assert blend.diffuse_share is not None and paths.diffuse_share is not None
    whole, alone = (scaled(each.h, 1 / safe_divisor(scale)) for each in (blend, paths))
    share = (energy(whole - alone, 2) / safe_divisor(energy(whole, 2))).clamp_max(1).maximum(paths.diffuse_share)
    return replace(blend, diffuse_share=share.where(blend.diffuse_share > 0, 0))


def _held_out_share(observation: Observation, truth: Tensor, missed: Tensor) -> Tensor:
    """[trials]: the share of the held-out signal that the blend predicted. NaN if noise or a blind Φ prevent that."""
    assert observation.noise is not None
    total = power(truth).mean((1, 2))
    share = (total - missed.mean(1)) / safe_divisor(total - observation.noise)
    return share.clamp(0, 1).where((total > 3 * observation.noise) & (observation.coverage.blindness < 0.5), torch.nan)


def _predicted_nmse(
    observation: Observation, estimate: Estimate, size: Tensor, missed: Tensor, weights: Tensor
) -> Tensor:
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
        seen_share = SEEN_ERROR_SHARE + (1 - SEEN_ERROR_SHARE) * weights[:, 2:].sum(1)
        measured = excess * noise / (excess + noise) * seen_share
        error = observation.num_subcarriers * ((count - seen) * unseen + seen * measured) / row_energy
        return torch.where(size > 0, error / safe_divisor(size + error), 1)

    excess, deviation = missed.mean(1) - noise, (missed.var(1, correction=0) / missed.shape[1]).sqrt()
    # The model's own figure stands as far as the model does, unless the held-out error is clearly above it.
    weight = weights[:, :2].sum(1) * (1 - weights[:, 1] / 2)
    blended = torch.maximum(
        nmse(excess + deviation / 2).lerp(estimate.predicted_nmse, weight), nmse(excess - deviation)
    )
    return torch.maximum(blended, LEAST_BLIND_ERROR * coverage.blindness * (1 - seen / count))
