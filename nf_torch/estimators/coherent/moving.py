"""Follows paths whose places or delays change over the snapshots.

Where one snapshot alone is explained far better than by the shared paths, three models compete: the shared paths,
`Tracks`, and each snapshot with paths of its own. So estimating the snapshots together does not lose to the last.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.coherent.assessment import FoundPaths, Motion, assessed, velocity_of
from nf_torch.fitting.doppler import coordinates
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.tracks import Tracks, descended, packets_of, restricted_step, unit_vector
from nf_torch.physics.snapshots import time_step
from nf_torch.tensors import energy, phasor, pick, power, safe_divisor, where_true
from nf_torch.unfolding.snapshots import linear_in_time

# In noise variances: the energy of a path that one snapshot would usually show.
VISIBLE = 20.0
# The cost, in noise variances, of a complex number that is fitted.
PENALTY = 3.0
# The most that a rival may leave above the noise, as a share of the shared paths' diffuse component.
MOST_LEFT = 0.3
# Gauss-Newton steps on each window of snapshots, and on the chosen model.
WINDOW_STEPS, LAST_STEPS = 2, 3
# The beamwidths by which a path is expected to move from one time to the next.
USUAL_BEAMS = 3.0

Find = Callable[[Observation], Fit]
"""Seeks the paths of single snapshots."""


def _residual_energy(observation: Observation, paths: FoundPaths) -> Tensor:
    """[trials, snapshots]."""
    explained = observation.masked(observation.operator.measure(paths.estimate.h.detach().flatten(0, 1)))
    return observation.split(energy(observation.signal.detach() - explained, 2))


@torch.no_grad()
def _suspects(observation: Observation, shared: FoundPaths, find: Find) -> Tensor:
    """The trials whose worst snapshot's own paths leave far less than the `shared` ones, or do with fewer."""
    gain, counts = shared.estimate.gain, shared.estimate.num_paths
    assert gain is not None and counts is not None
    if len(trials := where_true(shared.has_rest | shared.may_move | (counts > 1))) == 0:
        return trials
    part, noise = observation[trials], shared.noise[trials]
    left, worst = _residual_energy(part, shared[trials]).max(1)
    one = part.flat[part.num_snapshots * torch.arange(len(trials), device=trials.device) + worst]
    own = find(one)
    own_excess = (own.cost - (one.num_values + 2.5 * one.num_values.sqrt()) * noise).clamp_min(0)
    leaves_more = left - own.cost > 1.5 * own_excess + (VISIBLE + PENALTY * own.unknowns) * noise
    in_pilots = energy(gain[trials]).mean(2) * one.system.num_antennas / one.energy_factor[:, None]
    has_more = ((in_pilots > VISIBLE * noise[:, None]).sum(1) > own.support.counts + 1) & (own_excess == 0)
    return trials[leaves_more | has_more | shared.may_move[trials]]


def _timing(observation: Observation, first: int) -> Tensor:
    """[trials, packets], in metres: how much later than snapshot `first` each packet's delay profile is."""
    packets, grid = packets_of(observation)[observation.snapshots], observation.delay_grid(4)
    if packets.shape[1] == 0:
        return observation.scale.new_zeros(len(observation), 0)
    spectra = torch.fft.fft(observation.split(power(grid.transform(observation.signal.mT)).sum(1)))
    match = torch.fft.ifft(spectra * spectra[:, first, None].conj()).real
    lag = (match.new_tensor(packets).T @ match).argmax(2)
    return grid.step * ((lag + grid.count // 2) % grid.count - grid.count // 2).to(match)


def _start(observation: Observation, alone: Fit, first: int) -> Tracks:
    """Tracks through the paths of the snapshot `first`. They head for the likeliest paths of the next time."""
    (places, is_timed), count, system = coordinates(observation), observation.num_snapshots, observation.system
    places, fit, timing = places[observation.snapshots], alone[first::count], _timing(observation, first).double()
    centre = fit.support.parameters().double()
    centre[..., -2].clamp_(min=system.inverse_range[0])  # At infinity, no motion would change the direction.
    motion = centre.new_zeros(*unit_vector(centre[..., :-2]).shape, places.shape[1])
    lags = np.where(observation.times == observation.times[first], np.inf, observation.times - observation.times[first])
    if is_timed:
        index = int(np.lexsort((observation.ports != observation.ports[first], np.abs(lags)))[0])
        other, packets = alone[index::count], timing.new_tensor(packets_of(observation)[observation.snapshots[index]])
        turn = unit_vector(other.support.direction)[:, None] - unit_vector(fit.support.direction)[:, :, None]
        assert isinstance(other.support.gains, CoherentGains)
        earlier = replace(
            other.support.gains, delay_m=other.support.gains.delay_m - (timing @ packets).to(turn)[:, None]
        )
        alike = (fit.support.gains.signature(observation.band) @ earlier.signature(observation.band).mH).abs()  # type: ignore[attr-defined]
        beams = (
            turn[..., : system.array.dimensions].square().sum(3)
            * (system.aperture / system.wavelength / USUAL_BEAMS) ** 2
        )
        strengths = (safe_divisor(other.path_energy)[:, None] / safe_divisor(fit.path_energy)[..., None]).log().square()
        misfit = beams + strengths + 4 * (1 - alike / observation.num_subcarriers)
        misfit, match = misfit.masked_fill(~other.support.used[:, None], torch.inf).min(2)
        turn = turn.take_along_dim(match[..., None, None], 2)[:, :, 0] * (misfit < 4)[..., None]
        motion[..., 0] = turn / centre[..., -2:-1] / lags[index]
    # So far the centre is the place at the first snapshot. Going back by that snapshot's coordinates gives the mean's.
    tracks = Tracks(fit.support, centre, -motion, 0 * timing)
    back = tracks.support(observation, observation.snapshots[[first]]).parameters().double()
    return Tracks(fit.support, back, motion, timing)


def _followed(observation: Observation, alone: Fit) -> tuple[Tracks, Fit, Tensor]:
    """Tracks that are fitted on a growing window of snapshots; their fit; and which unknowns the pilots call for."""
    (places, is_timed), count = coordinates(observation), observation.num_snapshots
    places = places[observation.snapshots]
    steps = [time_step(observation.times)] * is_timed + [3 * observation.system.wavelength] * (
        places.shape[1] - is_timed
    )
    first = int(np.abs(places / steps).sum(1).argmin())
    rank = alone.cost.new_tensor(np.abs((places - places[first]) / steps).sum(1).argsort(kind="stable").argsort())[None]
    tracks = _start(observation, alone, first)
    free, size = tracks.by_kind(1, 1, 1) > 0, 3
    while size < 2 * count:
        tracks, fit = descended(observation, tracks, rank < size, free, WINDOW_STEPS)
        if tracks.timing.shape[1] and size < count:  # The prior has drawn the packets beyond the window to zero.
            packets = tracks.timing.new_tensor(packets_of(observation)[observation.snapshots])
            seen = ((rank < size).double() @ packets) > 0
            tracks = replace(tracks, timing=tracks.timing.where(seen, _timing(observation, first).double()))
        size = 2 * size - 1

    # Motion and timing each stay only if they lower the cost by more than their unknowns would by chance.
    everything = rank >= 0
    tracks, fit = descended(observation, tracks, everything, free, WINDOW_STEPS)
    (matrix, descent), start = tracks.normal_equations(observation, fit, everything), tracks.vector
    used = tracks.paths.used[..., None, None]
    options = torch.stack([tracks.by_kind(1, moves * used, late) > 0 for moves, late in product((0, 1), repeat=2)], 1)
    changes = torch.stack([restricted_step(matrix, descent, start, each) for each in options.unbind(1)], 1)
    costs = (changes * (changes @ matrix - 2 * descent[:, None])).sum(2) + PENALTY / 2 * options.sum(2)
    best = costs.argmin(1)
    free = pick(options, best)
    return *descended(observation, tracks.at(start + pick(changes, best)), everything, free, LAST_STEPS), free


def _assessed(observation: Observation, alone: Fit, thresholds: Tensor) -> FoundPaths:
    """The paths of the tracks."""
    sent = observation.snapshots
    with torch.no_grad():
        tracks, fit, free = _followed(observation, alone)
        matrix = tracks.normal_equations(observation, fit, torch.ones_like(observation.split(fit.cost)))[0]
        matrix = matrix * (free[:, None] & free[..., None]) + torch.diag_embed(~free)
        slopes = (tracks.jacobian(observation)[:, 0] * free[:, None]).unflatten(1, tracks.centre.shape[1:])
        covariance = slopes @ torch.linalg.inv_ex(matrix).inverse[:, None] @ slopes.mT / 2
        # `assessed` sorts the paths by their power, so all that it is given must be in that order.
        key = observation.split(energy(fit.gain)).mean(1).masked_fill(~tracks.paths.used, -1)
        order = key.argsort(dim=1, descending=True, stable=True)[:, : int(tracks.paths.counts.max())]
        rows = torch.arange(len(order), device=order.device)[:, None]
        extra = (free & (tracks.by_kind(0, 1, 1) > 0)).sum(1).to(fit.cost) / 2
        tracks = Tracks(tracks.paths.only(order), tracks.centre[rows, order], tracks.motion[rows, order], tracks.timing)
    phase, covariance = tracks.phase(observation, sent).flatten(0, 1), observation.repeated(covariance[rows, order])
    motion = Motion(phase.to(extra), covariance.to(extra), observation.repeated(extra))
    paths, fit = assessed(observation, tracks.fit(observation), thresholds, motion)
    assert paths.estimate.doppler is not None
    doppler, estimate = paths.estimate.doppler, paths.estimate
    if coordinates(observation)[1]:
        # The Doppler shift gives the radial speed far more finely than the track does, but only up to its aliases.
        unit, velocity = unit_vector(tracks.centre[:, 0, :-2]), tracks.motion[:, 0, :, 0]
        step, wavelength = time_step(observation.times), observation.system.wavelength
        assert step is not None
        change = (-wavelength * doppler[:, 0] - (unit * velocity).sum(1) + wavelength / step / 2) % (wavelength / step)
        change = (change - wavelength / step / 2) * ~tracks.timing.any(1)
        estimate = replace(estimate, velocity=velocity_of(observation, (velocity + change[:, None] * unit).to(doppler)))
    unsent = _without_pilots(observation, tracks, fit, doppler)
    return replace(paths, estimate=estimate, unsent=unsent)


def _without_pilots(observation: Observation, tracks: Tracks, fit: Fit, doppler: Tensor) -> Tensor:
    """[trials, snapshots without pilots, subcarriers, antennas]: the tracks' channel there."""
    grid, band, sent = observation.grid, observation.band, observation.snapshots
    everything = np.arange(len(grid.times))
    if len(unsent := np.setdiff1d(everything, sent)) == 0:
        return fit.gain.new_zeros(len(observation), 0, grid.num_subcarriers, grid.num_antennas)
    times = tracks.centre.new_tensor(grid.times - grid.times[0])[:, None]
    turn = phasor(tracks.phase(observation, everything) + 2 * torch.pi * doppler.nan_to_num(0)[:, None] * times).to(
        fit.gain
    )
    steady = observation.split(fit.support.gains.amplitudes(band, fit.gain)[:, 0]) * turn[:, sent.tolist()].conj()
    amplitude = (linear_in_time(observation, steady) * turn)[:, unsent.tolist()].flatten(0, 1)
    first = fit.support[:: observation.num_snapshots]
    support = replace(tracks, paths=first).support(observation, unsent)
    assert isinstance(support.gains, CoherentGains)
    return support.channel(observation.system, amplitude[..., None] * support.gains.signature(band)).unflatten(
        0, (len(observation), -1)
    )


def _each_alone(observation: Observation, alone: Fit, thresholds: Tensor, like: FoundPaths) -> FoundPaths:
    """The paths of each snapshot by itself. A trial reports those of its first."""
    each, count = assessed(observation.flat, alone, thresholds)[0], observation.num_snapshots
    estimate = each.estimate.flat().stacked(count)
    velocity = None if like.estimate.velocity is None else like.estimate.velocity * torch.nan
    return FoundPaths(
        replace(estimate, velocity=velocity),
        observation.split(each.error[:, 0]),
        observation.split(each.has_rest).float().mean(1) > 0.3,
        observation.split(each.noise).mean(1),
        observation.split(each.crowded).all(1),
        observation.split(each.weakest_snr).mean(1),
        like.may_move,
        torch.ones_like(like.moves),
        torch.full_like(like.unsent, torch.nan),
    )


def with_moving_paths(observation: Observation, shared: FoundPaths, find: Find, thresholds: Tensor) -> FoundPaths:
    """The `shared` paths, replaced in the trials that another model explains better for its number of unknowns."""
    count = observation.num_snapshots
    if count == 1 or len(trials := _suspects(observation, shared, find)) == 0:
        return shared
    part, best = observation[trials], shared[trials]
    alone = find(part.flat)
    if alone.support.slots == 0:
        return shared
    rivals = [_each_alone(part, alone, thresholds, best)]
    if coordinates(part)[0].shape[1] and part.split(alone.support.counts).amin(1).any():
        rivals.append(_assessed(part, alone, thresholds))
    floor, factor = part.split(part.num_values).sum(1) * best.noise, part.split(part.energy_factor)

    def risk(paths: FoundPaths) -> tuple[Tensor, Tensor]:
        """Mallows' Cp above the noise, and its first term. The expected error stands for σ² times the unknowns."""
        left, absorbed = _residual_energy(part, paths).sum(1) - floor, (paths.error / factor).sum(1)
        return left + PENALTY * absorbed, left + absorbed

    least, left = risk(best)
    # The diffuse stage follows what the shared paths leave of a cluster, so a rival with a rest must do far better.
    most_left = MOST_LEFT * left.where(best.has_rest & ~best.may_move, torch.inf)
    for paths in rivals:
        own, left = risk(paths)
        wins = where_true((own < least) & ((left < most_left) | ~paths.has_rest))
        best, least = best.put(wins, paths[wins]), least.index_copy(0, wins, own[wins])
    return shared.put(trials, best)
