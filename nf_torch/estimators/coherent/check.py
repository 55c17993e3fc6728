"""The last stage: candidates predict measurements that they have not seen, and are blended by how well they do.

On an uncalibrated or sparse array, paths and beams fit the observed antennas and invent the others. No residual shows
that. A held-out measurement does.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.estimators.coherent.checked_errors import held_out_share, nmse_of_blend, nmse_of_full_array, passed_noise
from nf_torch.estimators.coherent.stein import stein_step
from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.held_out import FOLDS, Folds, blend_weights, is_predictive
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.series import Series
from nf_torch.tensors import energy, power, safe_divisor, scaled, where_true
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
# The `_beam_contrast` from which the pilots have directions. Antennas with random phases give 2, and seldom 3.
CLEAR_CONTRAST = 3.5
# The prior odds against all blends of each candidate alone: the estimate if it has a diffuse rest, and if it has none;
# the diffuse stage without paths; and the floor.
ODDS_WITH_REST, ODDS_WITHOUT_REST, ODDS_NO_PATHS, ODDS_FLOOR = 0.7, 1.0, 2.0, 3.0

Refit = Callable[[Series], tuple[Tensor, Tensor]]
"""Estimates other pilots as the checked estimate was made. It gives the channel of the paths alone, and the whole."""


def noise_of(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: the estimate's noise variance, in the scale of `observation.y`."""
    assert estimate.noise_variance is not None
    return (estimate.noise_variance.detach() / safe_divisor(observation.scale).double().square()).to(observation.scale)


def is_plentiful(observation: Observation) -> bool:
    """Whether every antenna is measured, on many subcarriers. Then only places can be invented, and not h."""
    return observation.sparsity == 1 and observation.num_values > FEW_VALUES


def weakest_snr(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: the weakest path's energy in the pilots, in noise variances. 0 without paths."""
    assert estimate.gain is not None
    gains = scaled(estimate.gain.detach(), 1 / safe_divisor(observation.scale))
    strength = energy(gains) * (observation.system.num_antennas / observation.energy_factor)[:, None]
    weakest = F.pad(strength.where(strength > 0, torch.inf), (0, 1), value=torch.inf).amin(1).nan_to_num(0, 0)
    return weakest / safe_divisor(noise_of(observation, estimate))


def is_doubtful(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: whether paths that leave no diffuse rest still need the check, as the pilots are few."""
    assert estimate.num_paths is not None
    crowded = estimate.num_paths * VALUES_PER_PATH > observation.num_values
    if observation.sparsity > 1:
        crowded |= estimate.num_paths * MEASUREMENTS_PER_PATH > observation.num_measurements
    if observation.num_values > FEW_VALUES:
        return crowded
    return crowded | (weakest_snr(observation, estimate) < CLEAR_SNR)


def is_beyond_doubt(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials]: whether the paths explain so much more than chance could that the check would only cost time.

    On an array that follows no model, the best of all places can still take 40 / P of what it leaves.
    """
    assert estimate.explained is not None and estimate.num_paths is not None
    share, chance = estimate.explained.detach(), CHANCE * estimate.num_paths / observation.num_measurements
    clear = (share > CLEAR_SHARE) & (share > chance * (1 - share)) & (observation.coverage.blindness == 0)
    return clear & (observation.num_values > FEW_VALUES)


@torch.no_grad()
def _beam_contrast(observation: Observation) -> Tensor:
    """[trials]: Σ mean p² / Σ (mean p)² over the delay taps, for the power p in each beam."""
    beams, problem = observation.system.array.beams(1), Problem.of(observation, observation.y)
    taps = observation.delay_grid(1).transform(problem.wiener_of_white_residual(problem.signal).mT).mT
    cells = power(beams.analyse(taps)).unflatten(2, (-1, beams.copies)).mean(3).flatten(2)
    return cells.square().mean(2).sum(1) / safe_divisor(cells.mean(2).square().sum(1))


def is_due(observation: Observation, estimate: Estimate, has_rest: Tensor) -> Tensor:
    """[trials]: whether the check could change `estimate`, in which `has_rest` marks the trials with a diffuse rest."""
    open_rest = has_rest & ~is_beyond_doubt(observation, estimate)
    if is_plentiful(observation) and len(trials := where_true(open_rest)):
        open_rest[trials] = _beam_contrast(observation[trials]) < CLEAR_CONTRAST
    return open_rest | is_doubtful(observation, estimate)


def unchecked(estimate: Estimate, site: SitePrior | None) -> Estimate:
    """`estimate` with NaN in the fields that the check sets."""
    nothing = torch.full((len(estimate.h),), torch.nan, dtype=estimate.h.real.dtype, device=estimate.h.device)
    axes = 0 if site is None else site.mixture.positions.shape[1]
    position = nothing.double()[:, None].repeat(1, axes) if axes else None
    return replace(estimate, held_out_share=nothing, site_position=position)


def _without_paths(series: Series, stage: Unrolled, site: SitePrior | None) -> tuple[list[Tensor], Tensor | None]:
    """The stage's channel ĥ, any isotropic one, any of the site's, and the floor; and the site's position.

    The floor invents nothing. It is Φ⁺Φ ĥ, which keeps the stage's denoising over the subcarriers. With only one, it is
    the Wiener filter for a white channel.
    """
    flat = series.flat
    problem = Problem.of(flat, flat.y)
    covariance = isotropic_covariance(flat.system, flat.y.dtype, flat.y.device)
    candidates = [
        stage.rest(problem, assess=False)[0] if series.num_snapshots == 1 else stage.over_series(series, flat.y)[0]
    ]
    candidates += [] if covariance is None or site is not None else [isotropic_wiener(problem, covariance)]
    h, position = (None, None) if site is None else site(series)
    if flat.num_subcarriers == 1:
        floor = problem.wiener_of_white_residual(problem.signal)
    else:
        floor = candidates[0] - unseen_part(flat.operator, candidates[0])
    return [*candidates, *([] if h is None else [h]), floor], position


def _with_better_rows(series: Series, h: Tensor, general: Tensor, stage: Unrolled, site: SitePrior) -> Tensor:
    """The site's `h`, moved towards the stage's `general` one on the measured rows as far as that denoises them better.

    On an uncalibrated array only the site's prior predicts held-out antennas, however poor it is.
    """

    def change_for(other: Series) -> Tensor:
        candidates = _without_paths(other, stage, site)[0]
        return candidates[0] - candidates[-2]

    change = general - h
    return h + scaled(change - unseen_part(series.flat.operator, change), stein_step(series, h, change, change_for))


def checked(
    series: Series, estimate: Estimate, has_rest: Tensor, refit: Refit, stage: Unrolled, site: SitePrior | None
) -> Estimate:
    """The blend of `estimate` with candidates that believe other things, and what the held-out pilots say of it.

    `estimate` is that of `series.flat`, and a trial's snapshots share one blend. `has_rest` [trials] marks the
    estimates with a diffuse rest, and `stage` estimates a channel without paths.
    """
    assert estimate.num_paths is not None
    flat = replace(series.flat, noise=noise_of(series.flat, estimate))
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
        clearness = series.split(weakest_snr(flat, estimate)).amin(1).clamp_max(CLEAR_SNR) / MARGINAL_SNR
        clearness = clearness * (series.split(estimate.num_paths)[:, 0] * VALUES_PER_PATH <= flat.num_values)
        odds[:, 0] = torch.where(has_rest, ODDS_WITH_REST, ODDS_WITHOUT_REST * (1 + clearness**4))
        odds[:, 1], odds[:, -1] = ODDS_NO_PATHS, ODDS_FLOOR
        if site is not None:
            odds[:, -2] = site.odds
        weights = blend_weights(predicted, truth, odds)
        missed = series.repeated(power(truth - (weights[..., None, None] * predicted).sum(1)).mean(2))
        supported, weights = (
            series.repeated(is_predictive(together(folds.predicted(paths)), truth)),
            series.repeated(weights),
        )
    estimate = replace(
        estimate.with_places_of(supported[:, None]),
        held_out_share=held_out_share(flat, series.repeated(truth), missed),
    )
    if is_plentiful(flat) and site is None:
        return replace(estimate, predicted_nmse=nmse_of_full_array(series, estimate, missed))
    assert estimate.diffuse_share is not None and estimate.predicted_nmse is not None
    others, position = _without_paths(series, stage, site)
    if site is not None:
        others[-2] = _with_better_rows(series, others[-2], others[0], stage, site)
    own = scaled(estimate.h, 1 / safe_divisor(flat.scale))
    candidates = zip([own, *others], weights.T, strict=True)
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
    size = series.pooled(energy(h.detach(), 2))
    # As far as the stage without paths is believed, paths that left no rest miss half of what sets the two apart.
    hidden = energy((own - others[0]).detach(), 2) / safe_divisor(2 * size) * weights[:, 1] * series.repeated(~has_rest)
    doubted = replace(estimate, predicted_nmse=(estimate.predicted_nmse + hidden).clamp_max(1))
    return replace(
        estimate,
        h=scaled(h, flat.scale),
        predicted_nmse=nmse_of_blend(flat, doubted, size, passed_noise(series, h), missed, weights),
        diffuse_share=1 - weights[:, 0] * (1 - estimate.diffuse_share),
        **changes,
    )


def with_share_beyond(blend: Estimate, paths: Estimate, scale: Tensor) -> Estimate:
    """`blend` with the `diffuse_share` by which it differs from `paths`. Its weights alone overstate that."""
    assert blend.diffuse_share is not None and paths.diffuse_share is not None
    whole, alone = (scaled(each.h, 1 / safe_divisor(scale)) for each in (blend, paths))
    share = (energy(whole - alone, 2) / safe_divisor(energy(whole, 2))).clamp_max(1).maximum(paths.diffuse_share)
    return replace(blend, diffuse_share=share.where(blend.diffuse_share > 0, 0))
