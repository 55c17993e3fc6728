"""The last stage: from a fit to an estimate, with its standard errors and the error that it expects of itself."""

from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.ambiguity import with_posterior_means
from nf_torch.estimators.coherent.gaps import Gaps
from nf_torch.estimators.coherent.search.combining import CoherentCombining
from nf_torch.estimators.coherent.surroundings import level_beside_path
from nf_torch.estimators.pursuit import to_estimate
from nf_torch.fitting.delays import window_start, wrapped
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.gauss_newton import with_prior
from nf_torch.fitting.information import channel_energy, channel_error, coarse_blocks, reduced_curvature
from nf_torch.fitting.observation import Observation
from nf_torch.physics.operators import Selection
from nf_torch.physics.system import SPEED_OF_LIGHT
from nf_torch.tensors import safe_divisor, where_true

# The number of antennas on which the channel's error is summed, spread by the golden ratio so that no angles alias.
SAMPLED_ANTENNAS = 64
GOLDEN_RATIO = 0.6180339887
# In noise variances: the energy of a path that is just missed, and of a channel that is likely to have one.
MISSED_PATH = 12.0
FAINT_CHANNEL = 70.0
# In noise variances: the energy below which a path is faint, and what stays unfound beside it in a rich channel.
FAINT_PATH, UNFOUND_ENERGY = 100.0, 30.0
# The number of faint paths that do not yet suggest a rich channel.
FEW_PATHS = 3
# The error, in noise variances, of each further path that is picked out of a diffuse rest. The stage cannot see it.
RAY_ERROR = 7.0
# The error, in noise variances, of a real number in a profile. It is above 1/2, as an edge's place is searched for.
PROFILE_NUMBER_ERROR = 0.75


def shrunk(observation: Observation, fit: Fit, thresholds: Tensor) -> Fit:
    """g ← g (1 - t σ² / E)₊ for a path of energy E, averaged over the `thresholds` t [layers].

    For a path with K amplitudes, t is at least James and Stein's K - 1.
    """
    weakness = fit.given_or_residual_level(observation)[:, None, None] / safe_divisor(fit.path_energy)[..., None]
    thresholds = thresholds.to(weakness).clamp_min(fit.support.gains.groups(fit.gain.shape[2]) - 1)
    return replace(fit, gain=(1 - thresholds * weakness).clamp_min(0).mean(-1, keepdim=True) * fit.gain)


def _delays(observation: Observation, fit: Fit) -> Tensor:
    """[trials, paths], in seconds, within the user's window. NaN if there is only one subcarrier."""
    delay_m = fit.support.gains.delay_m_or_nan(fit.support.inverse_distance)
    if observation.system.num_subcarriers == 1:
        return torch.full_like(delay_m, torch.nan)
    delay, period_m = delay_m / SPEED_OF_LIGHT, observation.delay_grid(2).period
    if period_m is None:
        return delay
    period = period_m / SPEED_OF_LIGHT
    return wrapped(delay, window_start(observation.system, delay, period), period)


def _disturbance(observation: Observation, fit: Fit, diffuse: Tensor) -> Tensor:
    """[trials]: the variance of all that disturbs the paths. In `diffuse` trials it is read beside the strongest."""
    level = torch.maximum(fit.given_or_residual_level(observation), fit.residual_level(observation))
    if (
        len(trials := where_true(diffuse)) == 0
        or fit.support.num_paths == 0
        or not isinstance(fit.support.gains, CoherentGains)
    ):
        return level
    strongest = fit.path_energy.argmax(1, keepdim=True)[trials]
    local = level_beside_path(observation[trials], fit[trials], strongest, CoherentCombining())
    return level.index_put((trials,), torch.maximum(level[trials], local))


def _sampled(observation: Observation) -> Observation:
    """The same paths at a sample of all antennas."""
    count = observation.system.num_antennas
    antennas = torch.arange(count, device=observation.y.device)
    if count > SAMPLED_ANTENNAS:
        antennas = ((antennas[:SAMPLED_ANTENNAS] + 0.5) * GOLDEN_RATIO % 1 * count).long()
    operator = Selection(count, antennas[None], True)
    return replace(observation, front_end=observation.front_end.using(operator))


def _errors(observation: Observation, fit: Fit, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each path's block of σ² C⁻¹ / 2, [trials, paths, parameters, parameters]; the paths' error; and their energy."""
    support = fit.support
    if support.num_paths == 0:
        return torch.diag_embed(support.parameters()), torch.zeros_like(fit.cost), torch.zeros_like(fit.cost)
    measured = coarse_blocks(observation, fit)
    curvature, absorbed = reduced_curvature(measured)
    matrix = with_prior(observation, fit, curvature, level)
    unit = matrix.diagonal(dim1=-2, dim2=-1).rsqrt()
    scale = unit[:, None] * unit[..., None]
    covariance = torch.linalg.inv_ex(matrix * scale).inverse * scale / 2
    blocks = covariance.unflatten(2, (support.num_paths, -1)).unflatten(1, (support.num_paths, -1))
    blocks = level[:, None, None, None] * blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1)

    with torch.no_grad():
        sampled = _sampled(observation)
        whole, factor = coarse_blocks(sampled, fit), observation.system.num_antennas / sampled.operator.num_measurements
        total = factor * channel_energy(whole, support.gains.amplitudes(observation.band, fit.gain))
        error = factor * channel_error(measured, whole, absorbed, covariance).abs()
        error = level * (error + observation.energy_factor * support.gains.profile_numbers() * PROFILE_NUMBER_ERROR)
    return blocks, error, total


def _direction_errors(observation: Observation, fit: Fit, covariance: Tensor) -> dict[str, Tensor]:
    """`direction_std`, if the array has positions: the `covariance` of the parameters, carried to the unit vector."""
    if observation.system.antenna_positions is None:
        return {}
    array, direction = observation.system.array, fit.support.direction
    slopes = array.space_slopes(direction)
    variance = ((slopes @ covariance[..., : array.dimensions, : array.dimensions]) * slopes).sum(-1)
    return {"direction_std": (variance.abs() + torch.finfo(variance.dtype).tiny).sqrt().clamp_max(1)}


def faint_paths(snr: Tensor) -> Tensor:
    """[trials]: a soft count of the paths whose `snr` [trials, paths] is below `FAINT_PATH`."""
    return (1 / (1 + (snr / FAINT_PATH).clamp_max(1e3) ** 4)).sum(1)


def _missed_energy(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: the energy of what stayed below every threshold.

    That shows only as a residual a little above the noise, so it counts where chance would hardly explain it. Where
    the paths that were found are barely above the threshold, about one more is likely to lie just below it.
    """
    samples, noise = observation.num_values, fit.given_or_residual_level(observation)
    score = ((fit.cost / noise - samples + fit.unknowns) / samples**0.5).clamp(-3, 8)
    seen = samples**0.5 * score.clamp_min(1) * (4 * (score - 2.7)).sigmoid()
    unseen = MISSED_PATH / (1 + (fit.path_energy.sum(1) / (FAINT_CHANNEL * noise)).clamp_max(1e3) ** 4)
    unseen = unseen + UNFOUND_ENERGY * (faint_paths(fit.path_energy / noise[:, None]) - FEW_PATHS).clamp_min(0)
    return (noise * observation.energy_factor * (seen + unseen)).detach()


def assessed(observation: Observation, fit: Fit, thresholds: Tensor, diffuse: Tensor) -> Estimate:
    """The estimate of `fit`, with its gains `shrunk` by these `thresholds`.

    In the trials marked `diffuse`, `predicted_nmse` leaves out the rest, which a later stage accounts for.
    """
    level, inverse_distance = _disturbance(observation, fit, diffuse), fit.support.inverse_distance
    covariance, error, total = _errors(observation, fit, level)
    gaps = Gaps.of(observation, fit, level, diffuse) if fit.support.num_paths else None
    # The diffuse stage corrects the paths' error outside the gaps, and adds its own error there.
    in_gaps = 0 if gaps is None else error * gaps.mask.to(error).mean(1)
    noise = fit.given_or_residual_level(observation).detach() * observation.energy_factor
    of_rays = RAY_ERROR * max(fit.support.num_paths - 1, 0) * noise
    error = torch.where(diffuse, in_gaps + of_rays, error + _missed_energy(observation, fit))
    error = error if gaps is None else error + gaps.error
    kept = shrunk(observation, fit if gaps is None else gaps.faded(fit), thresholds)
    deviations = covariance.diagonal(dim1=2, dim2=3).abs().sqrt()
    predicted = torch.where(diffuse | (total > 0), error / safe_divisor(total + error), 1)
    distance = fit.support.distance
    by_distance = deviations[..., fit.support.direction.shape[2]] * distance.nan_to_num(posinf=0).square()
    estimate = to_estimate(
        observation,
        kept,
        delay=_delays(observation, fit),
        cos_angle_std=deviations[..., 0],
        distance_std=torch.where(distance.isfinite(), by_distance, torch.inf),
        visibility=fit.support.gains.visibility(inverse_distance, observation.system.num_antennas),
        **_direction_errors(observation, fit, covariance),
    )
    predicted = torch.where(observation.scale > 0, predicted, torch.nan)
    estimate = replace(estimate, predicted_nmse=predicted, diffuse_share=torch.zeros_like(predicted))
    return with_posterior_means(observation, kept, estimate, diffuse)
