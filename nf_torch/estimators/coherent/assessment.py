"""From a fit to the paths that are reported, with their standard errors and the error of their channel."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.coherent.ambiguity import with_posterior_means
from nf_torch.estimators.coherent.finder import CAREFUL_PATHS
from nf_torch.estimators.coherent.gaps import Gaps
from nf_torch.estimators.coherent.search.combining import CoherentCombining
from nf_torch.estimators.coherent.surroundings import level_beside_path
from nf_torch.estimators.pursuit import to_estimate, with_all_gains
from nf_torch.fitting.doppler import with_doppler
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit, is_crowded
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.gauss_newton import with_prior
from nf_torch.fitting.information import channel_error, coarse_blocks, reduced_curvature
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import ALARM_SCORE, alarm_score, holds_channel, noise_behind
from nf_torch.fitting.tracks import drifts, unit_vector
from nf_torch.fitting.window import window_start, wrapped
from nf_torch.physics.operators import Selection
from nf_torch.physics.system import SPEED_OF_LIGHT
from nf_torch.tensors import Batch, energy, safe_divisor, where_true

# The number of antennas on which the channel's error is summed, spread by the golden ratio so that no angles alias.
SAMPLED_ANTENNAS = 64
GOLDEN_RATIO = 0.6180339887
# A path is faint below FAINT_PATH noise variances. Each faint path beyond the first FEW_PATHS adds UNFOUND_ENERGY noise
# variances to the error, as a channel with many paths near the detection threshold has more just below it.
FAINT_PATH, UNFOUND_ENERGY, FEW_PATHS = 100.0, 30.0, 3
# The error, in noise variances, of each further path that is picked out of a diffuse component.
RAY_ERROR = 7.0
# The error, in noise variances, of a real number in a profile. It is above 1/2, as an edge's place is searched for.
PROFILE_NUMBER_ERROR = 0.75


@dataclass(frozen=True)
class FoundPaths(Batch):
    """The paths of each trial.

    Attributes:
        estimate: Over the snapshots that have pilots. Its `h` is the paths' channel.
        error: [trials, snapshots], the energy by which `h` is expected to be off, apart from any diffuse component.
        has_rest: [trials], whether the residual holds more than noise, that is, a diffuse component.
        noise: [trials], the noise variance: as given, or else from what the paths leave.
        crowded: [trials], whether the paths are so many that they would fit any pilots.
        weakest_snr: [trials], the weakest path's energy in all snapshots' pilots over that variance. 0 without paths.
        may_move: [trials], whether the pilots would rather have the paths move.
        moves: [trials], whether their places or delays do change over the snapshots.
        unsent: [trials, snapshots without pilots, subcarriers, antennas], the channel there of paths that move. NaN if
            they follow no track.
    """

    estimate: Estimate
    error: Tensor
    has_rest: Tensor
    noise: Tensor
    crowded: Tensor
    weakest_snr: Tensor
    may_move: Tensor
    moves: Tensor
    unsent: Tensor

    def put(self, trials: Tensor, other: Self) -> Self:
        slots = max(each.estimate.gain.shape[1] for each in (self, other))  # type: ignore[union-attr]
        own, other = (replace(each, estimate=each.estimate.padded(slots)) for each in (self, other))
        return Batch.put(own, trials, other)


@dataclass(frozen=True)
class Motion:
    """What the tracks of moving sources add to a fit.

    Attributes:
        phase: [batch, paths], the `track_phase` of `with_doppler`.
        covariance: [batch, paths, parameters, parameters], that of each path at its trial's first snapshot.
        unknowns: [batch], the complex numbers that were fitted for the motion and the timing.
    """

    phase: Tensor
    covariance: Tensor
    unknowns: Tensor


def velocity_of(observation: Observation, velocity: Tensor) -> Tensor:
    """From [trials, dimensions of space], along the array's own axes and away from it, to `Estimate.velocity`."""
    if observation.system.antenna_positions is None:
        return torch.nn.functional.pad(velocity, (0, 1))
    axes = observation.system.array.axes
    return velocity @ velocity.new_tensor(axes[[0, 2]] if velocity.shape[1] == 2 else axes)


def assessed(
    observation: Observation, fit: Fit, thresholds: Tensor, motion: Motion | None = None
) -> tuple[FoundPaths, Fit]:
    """The paths of `fit`, a fit to `observation.flat`, with their gains `shrunk` by these `thresholds`.

    Also returns the fit with its paths in the order of the result.
    """
    flat, snapshots = observation.flat, observation.num_snapshots
    has_rays = fit.support.counts > CAREFUL_PATHS
    has_rest = holds_channel(
        observation, fit.residual, alarm_score(flat, fit).where(~has_rays, ALARM_SCORE)[::snapshots]
    )
    noise = observation.pooled(fit.given_or_residual_level(flat))
    if not observation.knows_noise and len(trials := where_true(has_rest)):
        entries = observation.entries(trials)
        noise = noise.index_put((entries,), noise_behind(observation[trials], fit.residual[entries]))
    diffuse = observation.repeated(has_rest)

    fit = fit.trimmed(observation.pooled(energy(fit.gain))) if motion is None else fit
    may_move = drifts(observation, fit) if motion is None else torch.zeros_like(has_rest)
    level = observation.pooled(_disturbance(flat, fit, diffuse))
    fit, doppler, gain_share = with_doppler(observation, fit, level, None if motion is None else motion.phase)
    covariance, error = _errors(observation, fit, level, gain_share)
    if motion is not None:
        covariance, error = motion.covariance, error + motion.unknowns * level * flat.energy_factor / snapshots
    gaps = Gaps.of(flat, fit, level, diffuse)
    if diffuse.any():
        # The diffuse stage corrects the paths' error outside the gaps and counts its own. It cannot see the noise that
        # the paths have taken out of the residual.
        in_gaps = 0 if gaps is None else error * gaps.mask.to(error).mean(1)
        unknowns = fit.unknowns if snapshots > 1 else 0
        of_rays = (fit.support.counts - 1).clamp_min(0) * RAY_ERROR / snapshots + unknowns / 2
        error = torch.where(diffuse, in_gaps + of_rays * noise.detach() * flat.energy_factor, error)
    error = error + ~diffuse * _unfound_energy(observation, fit, noise) + (0 if gaps is None else gaps.error)

    kept, interpolation_error = with_all_gains(
        observation, shrunk(flat, fit if gaps is None else gaps.faded(fit), thresholds / snapshots)
    )
    estimate = to_estimate(flat, kept, doppler=doppler, **_parameters(flat, fit, covariance))
    explained = 1 - observation.pooled(fit.cost) / observation.pooled(flat.mean_power * flat.num_values)
    estimate = replace(estimate, diffuse_share=torch.zeros_like(noise), explained=explained)
    if np.ptp(observation.grid.times) > 0:  # Of a source that keeps its place, only the Doppler shift shows a speed.
        unit, shift = unit_vector(fit.support.padded(1 + fit.support.slots).direction[:, 0]), estimate.padded(1).doppler
        assert shift is not None
        estimate = replace(estimate, velocity=velocity_of(flat, -flat.system.wavelength * shift[:, :1] * unit))
    crowded = is_crowded(flat, fit.support, has_rays)
    estimate, blind_error = with_posterior_means(observation, kept, estimate, diffuse, crowded)
    energies = observation.split(fit.path_energy.detach()).sum(1).masked_fill(~fit.support.used[::snapshots], torch.inf)
    weakest = torch.nn.functional.pad(energies, (0, 1), value=torch.inf).amin(1).nan_to_num(0, 0)
    noise, error = noise[::snapshots].detach(), observation.split(error + interpolation_error + blind_error).detach()
    return FoundPaths(
        estimate.stacked(snapshots),
        error,
        has_rest,
        noise,
        observation.split(crowded).all(1),
        weakest / safe_divisor(noise),
        may_move,
        torch.full_like(has_rest, motion is not None),
        estimate.h.new_zeros(()).expand(
            len(observation), len(observation.grid.times) - snapshots, *estimate.h.shape[1:]
        ),
    ), fit


def shrunk(observation: Observation, fit: Fit, thresholds: Tensor) -> Fit:
    """g ← g (1 - t σ² / E)₊ / (1 + σ² H / (E S)) for a path with the energy E in the pilots and H in the channel.

    The first factor is averaged over the `thresholds` t [layers]; for a path with K amplitudes, t is at least James and
    Stein's K - 1. The second is the Wiener gain for a channel of the `suggested_energy` S. It matters near a null of Φ.
    """
    weakness = fit.given_or_residual_level(observation)[:, None, None] / safe_divisor(fit.path_energy)[..., None]
    amplitudes = torch.as_tensor(fit.support.gains.groups(observation.live_subcarriers), device=weakness.device)
    thresholds = thresholds.to(weakness).clamp_min(amplitudes.view(-1, 1, 1) - 1)
    share = energy(fit.gain)[..., None] * observation.system.num_antennas / observation.suggested_energy[:, None, None]
    factor = (1 - thresholds * weakness).clamp_min(0).mean(-1, keepdim=True) / (1 + weakness * share)
    return replace(fit, gain=factor * fit.gain)


def _disturbance(observation: Observation, fit: Fit, diffuse: Tensor) -> Tensor:
    """[trials]: the variance of noise and misfit; in `diffuse` trials, at least that beside the strongest path."""
    level = torch.maximum(fit.given_or_residual_level(observation), fit.residual_level(observation))
    trials = where_true(diffuse & (fit.support.counts > 0))
    if len(trials) == 0 or not isinstance(fit.support.gains, CoherentGains):
        return level
    strongest = fit.path_energy.argmax(1, keepdim=True)[trials]
    local = level_beside_path(observation[trials], fit[trials], strongest, CoherentCombining())
    return level.index_put((trials,), torch.maximum(level[trials], local))


def _sampled(observation: Observation, fit: Fit) -> Observation:
    """`observation` with a Φ that selects up to `SAMPLED_ANTENNAS`, on the subcarriers on which `fit` has gains."""
    count, precision = observation.system.num_antennas, observation.precision
    antennas = torch.arange(count, device=observation.y.device)
    if count > SAMPLED_ANTENNAS:
        antennas = ((antennas[:SAMPLED_ANTENNAS] + 0.5) * GOLDEN_RATIO % 1 * count).long()
    front_end = observation.front_end.using(Selection(count, antennas[None], True))
    has_all = precision is None or isinstance(fit.support.gains, CoherentGains)
    return replace(observation, front_end=front_end, precision=None if has_all else precision.amax(3, keepdim=True))  # type: ignore[union-attr]


def _errors(observation: Observation, fit: Fit, level: Tensor, gain_share: Tensor) -> tuple[Tensor, Tensor]:
    """Each path's covariance [batch, paths, parameters, parameters], and the energy [batch] of the channel's error.

    The covariance is a block of σ² C⁻¹ / 2, for the Gauss-Newton matrix C of all snapshots and the disturbance `level`
    σ². `gain_share` [batch] is the share of each snapshot's gain error that is left after `with_doppler`.
    """
    flat, support = observation.flat, fit.support
    if support.slots == 0:
        return torch.diag_embed(support.parameters()), torch.zeros_like(fit.cost)
    measured = coarse_blocks(flat, fit)
    curvature, absorbed = reduced_curvature(measured)
    matrix = with_prior(flat, fit, observation.num_snapshots * observation.pooled(curvature), level)
    unit = matrix.diagonal(dim1=-2, dim2=-1).rsqrt()
    scale = unit[:, None] * unit[..., None]
    covariance = torch.linalg.inv_ex(matrix * scale).inverse * scale / 2
    blocks = covariance.unflatten(2, (support.slots, -1)).unflatten(1, (support.slots, -1))
    blocks = level[:, None, None, None] * blocks.diagonal(dim1=1, dim2=3).movedim(-1, 1)
    with torch.no_grad():
        sampled = _sampled(flat, fit)
        of_gains, of_places = channel_error(measured, coarse_blocks(sampled, fit), absorbed, covariance)
        error = (gain_share * of_gains + of_places).abs() * flat.system.num_antennas / sampled.operator.num_measurements
        error = error + flat.energy_factor * support.gains.profile_numbers() * PROFILE_NUMBER_ERROR
    return blocks, level.detach() * error


def _parameters(observation: Observation, fit: Fit, covariance: Tensor) -> dict[str, Tensor]:
    """The fields of `Estimate` that each path has beside its place and gain."""
    support, system = fit.support, observation.system
    deviations = (covariance.diagonal(dim1=2, dim2=3).abs() + torch.finfo(covariance.dtype).tiny).sqrt()
    distance = support.distance
    by_distance = deviations[..., support.direction.shape[2]] * distance.nan_to_num(posinf=0).square()
    fields = {
        "delay": _delays(observation, fit),
        "cos_angle_std": deviations[..., 0],
        "distance_std": torch.where(distance.isfinite(), by_distance, torch.inf),
        "visibility": support.gains.visibility(support.inverse_distance, system.num_antennas),
    }
    if system.antenna_positions is not None:
        slopes, count = system.array.space_slopes(support.direction), system.array.dimensions
        variance = ((slopes @ covariance[..., :count, :count]) * slopes).sum(-1)
        fields["direction_std"] = (variance.abs() + torch.finfo(variance.dtype).tiny).sqrt().clamp_max(1)
    return fields


def _delays(observation: Observation, fit: Fit) -> Tensor:
    """[trials, paths], in seconds, within the user's window. NaN if there is only one subcarrier."""
    delay_m = fit.support.gains.delay_m_or_nan(fit.support.inverse_distance)
    if observation.system.num_subcarriers == 1:
        return torch.full_like(delay_m, torch.nan)
    delay = delay_m.masked_fill(~fit.support.used, torch.nan) / SPEED_OF_LIGHT
    period_m = observation.delay_grid(2).period
    if period_m is None:
        return delay
    period = period_m / SPEED_OF_LIGHT
    start = window_start(observation.system, delay, period)
    if (window := observation.window) is not None:  # A narrower window lies in the middle of the period.
        start = torch.where(window.diff() < 0.99 * period, window.mean(1, keepdim=True) - period / 2, start).to(start)
    return wrapped(delay, start, period)


@torch.no_grad()
def _unfound_energy(observation: Observation, fit: Fit, noise: Tensor) -> Tensor:
    """[batch]: the channel's energy in paths that stayed below the detection threshold.

    One term is the residual's energy above the noise, faded in at about 2.7 standard deviations. The other is
    `UNFOUND_ENERGY` for each faint path beyond the first `FEW_PATHS`.
    """
    flat, snapshots = observation.flat, observation.num_snapshots
    snr = observation.pooled(fit.path_energy) / noise[:, None]
    faint = (fit.support.used / (1 + (snr / FAINT_PATH).clamp_max(1e3) ** 4)).sum(1)
    deviation = (flat.num_values / snapshots).sqrt()
    excess = observation.pooled(fit.cost / noise - flat.num_values) + fit.unknowns / snapshots
    score = (excess / deviation).clamp(-3, 8)
    seen = deviation * score.clamp_min(1) * (4 * (score - 2.7)).sigmoid()
    # Among many rays the detection threshold is lower, so the paths that stay unfound hold less energy.
    each = torch.where(fit.support.counts > CAREFUL_PATHS, UNFOUND_ENERGY / 3, UNFOUND_ENERGY)
    return noise * flat.energy_factor * (seen + each.to(noise) * (faint - FEW_PATHS).clamp_min(0))
