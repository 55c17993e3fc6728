"""Goes on where the finder stops, for channels of many separate rays.

The finder takes care over each path, and leaves the rest to the diffuse stage. Here rays are added several at a time,
for as long as the evidence says that they are points and will run out. A cluster fails that test: its rays have
neighbours in the next beams, and each round explains a smaller share of what is left.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.coherent.finder import CAREFUL_PATHS, FAINT, PathFinder
from nf_torch.estimators.coherent.search.combining import aligned_field, delay_cells
from nf_torch.fitting.fit import Fit, fit_gains, removal_cost
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import holds_channel, noise_behind
from nf_torch.fitting.support import Support
from nf_torch.tensors import Batch, power, safe_divisor, where_true

# The rays of a round. The first is short, as most clusters fail it.
FIRST_ROUND, ROUND = 2, 4
# The most paths in all, and the fewest pilot values for each.
MOST_RAYS, VALUES_PER_RAY = 80, 16
# The least share of the residual above the noise that each ray must explain. Otherwise over MOST_RAYS are left.
LEAST_SHARE = 0.05
# Rays that each explain this share are points, whatever lies beside them. Half will do if it is rising.
SURE_SHARE = 0.25
# Rays that leave only this share of the finder's residual above the noise are kept, however the rounds end.
NEXT_TO_NOTHING = 0.01
# A round may fall to this share of the first one's, or further if the rays' crowding is below CLEAR_POINTS.
FALLING, CLEAR_POINTS = 0.75, 1.15
# With fewer detection thresholds than this above the noise, the shares are too uncertain to judge by.
NEAR_END = 12
# The beams on each side of a ray that are its neighbours, and the most power that they may have over all beams' median.
NEIGHBOURS, MOST_CROWDING = 6, 1.7
# Paths less than this many beamwidths apart are side by side. This share of them may be so by chance.
SIDE_BY_SIDE, CLUSTERED_SHARE = 2.5, 0.25
# The fewest measurements for each of the rays at one delay.
ROWS_PER_RAY = 6
# Rays that only add this many paths are the peaks of a faint cluster more often than not.
FEWEST_RAYS = 5
# Beam squint, in delay cells along the array, from which the diffuse stage cannot follow a cluster.
MOST_SQUINT = 4.0
# Among many rays one more is likely, so it needs only this share of the finder's detection threshold.
THRESHOLD_SHARE = 0.85
# Under such squint, rays are kept if what they leave above the noise is less than this share of their residual.
SMALL_REST = 0.1
# Gauss-Newton steps after each round.
STEPS = 2


@torch.no_grad()
def _crowding(observation: Observation, residual: Tensor, rays: Support) -> Tensor:
    """[trials, rays]: the residual's mean power in each ray's neighbouring beams, at its delay. It is 1 for a point."""
    beams = observation.system.array.beams(1)
    cells = power(
        beams.analyse(rays.carrier_steering(observation.system).conj() * aligned_field(observation, residual, rays))
    )
    row = cells[:, :, : beams.copies].mean(2)
    near = torch.cat([row[..., 1 : NEIGHBOURS + 1], row[..., -NEIGHBOURS:]], 2).mean(2)
    # The median of an exponential variable is ln 2 of its mean.
    return near * 0.69 / safe_divisor(cells.flatten(2).median(2).values)


def _form_clusters(observation: Observation, paths: Support) -> Tensor:
    """[trials]: whether many `paths` lie side by side at one delay, or too many share a delay for the measurements."""
    system, others = (
        observation.system,
        paths.used[:, None] & ~torch.eye(paths.slots, dtype=torch.bool, device=paths.used.device),
    )
    same_delay = (paths.gains.similarity(observation.band) > 0.5) & others
    extents = paths.direction.new_tensor(np.ptp(system.array.coordinates, axis=0)) / system.wavelength
    beams = ((paths.direction[:, None] - paths.direction[:, :, None]) * extents).norm(dim=3)
    with_neighbour = ((same_delay & (beams < SIDE_BY_SIDE)).any(2) & paths.used).sum(1)
    at_one_delay = (same_delay.sum(2) * paths.used).amax(1)
    return (with_neighbour > 2 + CLUSTERED_SHARE * paths.counts) | (
        ROWS_PER_RAY * at_one_delay > observation.num_measurements
    )


def _has_no_rival(observation: Observation) -> bool:
    """The diffuse stage takes a beam as the same on all subcarriers, so under strong beam squint only rays will do."""
    return delay_cells(observation.system) > MOST_SQUINT


def _next_round(observation: Observation, fit: Fit, finder: PathFinder, count: int) -> tuple[Support, Tensor]:
    """`count` more rays by matching pursuit, and what they leave. Those below the detection threshold are unused."""
    residual, rays = fit.residual, []
    for _ in range(count):
        ray = finder.search.find(observation, residual).support
        alone = fit_gains(observation.with_signal(residual), ray)
        threshold = finder.detection_threshold(observation, replace(fit, cost=alone.cost))
        rays.append(
            replace(
                ray,
                polarisation=alone.support.polarisation,
                active=alone.path_energy > THRESHOLD_SHARE * threshold[:, None],
            )
        )
        residual = alone.residual
    return Support.cat(rays, 1), residual


def with_more_rays(observation: Observation, fit: Fit, finder: PathFinder, most: int) -> Fit:
    """`fit`, with up to `most` paths in the trials whose residual turns out to be separate rays."""
    affordable = observation.num_subcarriers * observation.num_measurements // VALUES_PER_RAY
    if most <= CAREFUL_PATHS or affordable < 2 * CAREFUL_PATHS or not isinstance(fit.support.gains, CoherentGains):
        return fit
    most = min(most, affordable)
    with torch.no_grad():
        due = fit.excess(observation) > FEWEST_RAYS * finder.detection_threshold(observation, fit)
        due |= fit.support.counts >= CAREFUL_PATHS
        if not observation.knows_noise:
            due |= observation.noise.isnan() & (
                fit.cost > 1.3 * observation.num_values * noise_behind(observation, fit.residual)
            )
        if len(trials := where_true(due)):
            trials = trials[observation[trials].blindness == 0]
        if len(trials) == 0:
            return fit
        members, grown = _grown(observation[trials], fit[trials].trimmed(), finder, most)
    if len(trials := trials[members]) == 0:
        return fit
    part = observation[trials]
    grown = _pruned(part, finder.newton.refit(part, grown.support), finder)
    # Rays were the peaks of a diffuse component if they leave one, or if they are few and trail off into the noise.
    left = grown.excess(part)
    is_small = (left < NEXT_TO_NOTHING * fit[trials].excess(part)) | (
        (left < SMALL_REST * grown.cost) & _has_no_rival(part)
    )
    # Faint rays count only beside many paths that are clear, or where the diffuse stage cannot replace them.
    clear = FAINT * finder.detection_threshold(part, grown)
    are_many = (grown.path_energy > clear[:, None]).sum(1).maximum(fit.support.counts[trials]) >= CAREFUL_PATHS
    are_clear = are_many | (grown.weakest(3) > clear) | _has_no_rival(part)
    clean = where_true((~holds_channel(part, grown.residual) | (grown.support.counts >= most) | is_small) & are_clear)
    return fit.put(trials[clean], grown[clean]) if len(clean) else fit


@dataclass(frozen=True)
class _Progress(Batch):
    """What the rounds have shown of the trials that are still going.

    Attributes:
        trials: Their indices.
        needed: The number of paths from which the rays are accepted.
        share: That of the residual above the noise which each ray of the first round explained.
        crowding: [trials, rays].
    """

    trials: Tensor
    needed: Tensor
    share: Tensor
    crowding: Tensor


def _grown(observation: Observation, fit: Fit, finder: PathFinder, most: int) -> tuple[Tensor, Fit]:
    """The trials in which the rounds end for lack of rays, or at `most` paths, and their fits."""
    counts, result, accepted = fit.support.counts, fit, torch.zeros_like(fit.cost, dtype=torch.bool)
    needed = counts + torch.where(counts < CAREFUL_PATHS, FEWEST_RAYS, 1)
    state = _Progress(where_true(~accepted), needed, fit.cost * torch.nan, fit.cost[:, None][:, :0])
    has_no_rival, first_cost = _has_no_rival(observation), fit.cost
    # Giving up on rays is costly where the diffuse stage cannot take over, so each may then explain less.
    least_share = LEAST_SHARE / 2 if has_no_rival else LEAST_SHARE
    while len(state.trials):
        size = ROUND if state.crowding.shape[1] else FIRST_ROUND
        rays, residual = _next_round(observation, fit, finder, size)
        crowding = _crowding(observation, residual, replace(rays, active=None))
        rays = replace(rays, active=rays.used & (fit.support.counts[:, None] + rays.used.cumsum(1) <= most))
        grown = fit_gains(observation, Support.cat([fit.support, rays], 1))
        crowding = torch.cat([state.crowding, crowding], 1)
        noise = observation.num_values * noise_behind(observation, grown.residual)
        left = 1 - (fit.cost - grown.cost) / (fit.cost - noise).clamp_min(1e-3 * fit.cost)
        share, is_last = 1 - left.clamp_min(0) ** (1 / size), rays.counts <= size // 4
        first_share = state.share.where(state.share.isfinite(), share)
        crowded = crowding.quantile(0.4, dim=1) if size == ROUND else crowding.amin(1)
        are_points = (crowded < MOST_CROWDING) & ~_form_clusters(observation, grown.support)
        are_points |= has_no_rival | (share > SURE_SHARE) | (share > first_share.clamp_min(SURE_SHARE / 2))
        # As rays run out, each round takes a larger share of what is left. In a cluster it takes a smaller one.
        keeps_up = (share > FALLING * first_share) | (crowded < CLEAR_POINTS) | has_no_rival
        is_near_end = fit.cost - noise < NEAR_END * finder.detection_threshold(observation, grown)
        going = ~is_last & are_points & (((share > least_share) & keeps_up) | is_near_end)
        has_explained = grown.cost - noise < NEXT_TO_NOTHING * (first_cost[state.trials] - noise)
        done = ~going & ((is_last & are_points) | has_explained) & (grown.support.counts >= state.needed)
        if len(kept := where_true(done | going)) == 0:
            break
        observation, state = observation[kept], replace(state, share=first_share, crowding=crowding)[kept]
        fit, done = finder.newton.descend(observation, grown[kept].trimmed(), STEPS, inexact=True), done[kept]
        if done.any():
            result, accepted[state.trials[done]] = result.put(state.trials[done], fit[where_true(done)]), True
            kept = where_true(~done)
            observation, state, fit = observation[kept], state[kept], fit[kept].trimmed()
    return where_true(accepted), result[where_true(accepted)].trimmed()


def _pruned(observation: Observation, fit: Fit, finder: PathFinder) -> Fit:
    """`fit` without the rays that only made up for the errors of others, before those had converged."""
    spare = removal_cost(observation, fit).detach() < 0.5 * finder.detection_threshold(observation, fit)[:, None]
    if not (spare & fit.support.used).any():
        return fit
    kept = replace(fit, support=replace(fit.support, active=fit.support.used & ~spare))
    return finder.newton.refit(observation, kept.trimmed().support)
