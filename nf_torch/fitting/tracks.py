"""Sources that move over the snapshots, and packets that each have a timing offset.

A path's source is at p + J s, where s holds a snapshot's time and its port's place. So one model covers a moving user
and a user with an array. Each path has its own J, since a wall mirrors the motion. A packet's timing offset adds to the
delays of all paths. The gains stay free here; `doppler.py` ties them afterwards.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.doppler import coordinates
from nf_torch.fitting.fit import Fit, fit_gains
from nf_torch.fitting.gauss_newton import with_prior
from nf_torch.fitting.information import curvature_of, descent_of
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import length, sin_angle
from nf_torch.tensors import Batch

# The standard deviations of the prior: of a speed in m/s, of metres moved per metre of the user's array, and of a
# timing offset in metres of travel.
SPEED, STRETCH, TIMING = 20.0, 2.0, 100.0
# Timing offsets are fitted for at most this many times.
MOST_PACKETS = 64
FIRST_DAMPING = 1e-4
# `drifts` holds from this many standard deviations, plus this share of the residual above the noise.
DRIFT_SCORE, DRIFT_SHARE = 4.0, 0.2


def packets_of(observation: Observation) -> np.ndarray:
    """[snapshots of the grid, packets]: which timing offset each has. It has no columns if none can be fitted."""
    times = np.unique(observation.times)
    fits = 1 < len(times) <= MOST_PACKETS and observation.num_subcarriers > 1
    return observation.grid.times[:, None] == (times if fits else times[:0])


def unit_vector(direction: Tensor) -> Tensor:
    """A path's `direction` [..., dimensions] with one more component, away from the array, unless it has three."""
    return direction if direction.shape[-1] == 3 else torch.cat([direction, sin_angle(length(direction))], -1)


def _moved(centre: Tensor, motion: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The paths' parameters [..., snapshots, paths, parameters] at `places` [snapshots, axes], and their extra length.

    For the displacement δ = J s and the unit vector û, the source is seen along û + ρ δ.
    """
    dimensions = centre.shape[-1] - 2
    direction, inverse_distance, delay = centre[..., None, :, :].split([dimensions, 1, 1], -1)
    unit, shift = unit_vector(direction), torch.einsum("...pdk,sk->...spd", motion, places)
    ratio = length(unit + inverse_distance * shift)
    extra = (shift * (2 * unit + inverse_distance * shift)).sum(-1, keepdim=True) / (ratio + 1)
    seen = (direction + inverse_distance * shift[..., :dimensions]) / ratio
    return torch.cat([seen, inverse_distance / ratio, delay + extra], -1), extra[..., 0]


@dataclass(frozen=True)
class Tracks(Batch):
    """The parameters of this module's model, in double precision.

    Attributes:
        paths: The paths, whose profiles all snapshots share. Its places are not used.
        centre: [trials, paths, parameters], as `Support.parameters`, at the mean of the snapshots.
        motion: J, [trials, paths, dimensions of space, axes of `coordinates`].
        timing: [trials, packets], in metres.
    """

    paths: Support
    centre: Tensor
    motion: Tensor
    timing: Tensor

    @property
    def vector(self) -> Tensor:
        """[trials, unknowns]: each path's centre and motion, and then the timing."""
        return torch.cat([torch.cat([self.centre, self.motion.flatten(2)], 2).flatten(1), self.timing], 1)

    def at(self, vector: Tensor) -> Self:
        """The tracks with this `vector`."""
        count = self.centre.shape[2]
        by_path, timing = vector.tensor_split([vector.shape[1] - self.timing.shape[1]], 1)
        centre, motion = by_path.unflatten(1, (self.paths.slots, -1)).tensor_split([count], 2)
        direction, inverse_distance, delay = centre.split([count - 2, 1, 1], 2)
        size = length(direction)
        centre = torch.cat(
            [direction / (size if count == 5 else size.clamp_min(1)), inverse_distance.clamp_min(0), delay], 2
        )
        return replace(self, centre=centre, motion=motion.unflatten(2, self.motion.shape[2:]), timing=timing)

    def by_kind(self, centre: Tensor | float, motion: Tensor | float, timing: Tensor | float) -> Tensor:
        """A `vector` that holds these values, which broadcast."""
        parts = {"centre": centre, "motion": motion, "timing": timing}
        return replace(self, **{name: 0 * getattr(self, name) + value for name, value in parts.items()}).vector

    def support(self, observation: Observation, snapshots: np.ndarray) -> Support:
        """The paths at these `snapshots` of the grid, each of which is an entry of the batch."""
        parameters = _moved(self.centre, self.motion, self.centre.new_tensor(coordinates(observation)[0][snapshots]))[0]
        offsets = self.timing @ self.timing.new_tensor(packets_of(observation)[snapshots]).T
        parameters = parameters + F.pad(offsets[..., None, None], (parameters.shape[3] - 1, 0))
        paths = self.paths.map(lambda values: values.repeat_interleave(len(snapshots), 0))
        return paths.with_parameters(parameters.flatten(0, 1).to(paths.inverse_distance))

    def phase(self, observation: Observation, snapshots: np.ndarray) -> Tensor:
        """[trials, snapshots, paths], in rad: what each path's changing length adds to its phase, beyond a tone."""
        places = self.centre.new_tensor(coordinates(observation)[0][snapshots])
        linear = torch.einsum("tpd,tpdk,sk->tsp", unit_vector(self.centre[..., :-2]), self.motion, places)
        return -observation.system.wavenumber * (_moved(self.centre, self.motion, places)[1] - linear)

    def jacobian(self, observation: Observation) -> Tensor:
        """[trials, snapshots, paths × parameters, unknowns]: each snapshot's parameters by the `vector`."""
        places, count = self.centre.new_tensor(coordinates(observation)[0][observation.snapshots]), self.centre.shape[2]
        # Central differences. A path's parameters depend on its own unknowns alone, so all paths are stepped at once.
        own = torch.cat([self.centre, self.motion.flatten(2)], 2)
        steps = 1e-6 * torch.eye(own.shape[2], dtype=own.dtype, device=own.device)[:, None, None]
        ahead, behind = (
            _moved(each[..., :count], each[..., count:].unflatten(-1, self.motion.shape[2:]), places)[0]
            for each in (own + steps, own - steps)
        )
        slopes, same_path = ((ahead - behind) / 2e-6).movedim(0, -1), torch.eye(own.shape[1]).to(own)
        by_paths = (slopes[..., None, :] * same_path[:, None, :, None]).flatten(4).flatten(2, 3)
        is_delay = (torch.arange(by_paths.shape[2], device=own.device) % count == count - 1)[:, None]
        by_timing = is_delay * own.new_tensor(packets_of(observation)[observation.snapshots])[:, None]
        return torch.cat([by_paths, by_timing.expand(len(own), -1, -1, -1)], 3)

    def fit(self, observation: Observation) -> Fit:
        """The gains of each snapshot."""
        return fit_gains(observation.flat, self.support(observation, observation.snapshots))

    def normal_equations(self, observation: Observation, fit: Fit, counted: Tensor) -> tuple[Tensor, Tensor]:
        """Σₛ Gᵀ C G and Σₛ Gᵀ d over the `counted` [1 or trials, snapshots], with the prior, in noise variances.

        C and d are each snapshot's Gauss-Newton matrix and descent, and G is the `jacobian`.
        """
        flat, (places, is_timed) = observation.flat, coordinates(observation)
        level = fit.given_or_residual_level(flat)
        curvature = with_prior(flat, fit, curvature_of(flat, fit), level / observation.num_snapshots)
        weight = (observation.split(1 / level) * counted).double()[..., None, None]
        slopes, descent = self.jacobian(observation), observation.split(descent_of(flat, fit)).double()[..., None]
        rows = slopes.flatten(1, 2).mT
        widths = self.centre.new_tensor([SPEED] * is_timed + [STRETCH] * (places.shape[1] - is_timed))
        prior = self.by_kind(0, widths**-2 / 2, TIMING**-2 / 2)
        matrix = rows @ (weight * observation.split(curvature).double() @ slopes).flatten(1, 2) + torch.diag_embed(
            prior
        )
        return matrix, (rows @ (weight * descent).flatten(1, 2))[..., 0] - prior * self.vector


def restricted_step(
    matrix: Tensor, descent: Tensor, start: Tensor, free: Tensor, damping: Tensor | float = 1e-9
) -> Tensor:
    """The Newton step [trials, unknowns] from `start` that takes all but the `free` unknowns to zero."""
    pinned, diagonal = -start * ~free, matrix.diagonal(dim1=1, dim2=2).abs()
    reduced = matrix * (free[:, None] & free[..., None]) + torch.diag_embed(torch.where(free, damping * diagonal, 1))
    right = torch.where(free, descent - (matrix @ pinned[..., None])[..., 0], pinned)
    return torch.linalg.solve_ex(reduced, right).result.nan_to_num(0, 0, 0)


def descended(
    observation: Observation, tracks: Tracks, counted: Tensor, free: Tensor, steps: int
) -> tuple[Tracks, Fit]:
    """Levenberg-Marquardt steps on the `free` unknowns, over the `counted` snapshots. The others must be zero."""
    fit, damping = tracks.fit(observation), tracks.centre.new_full((len(observation), 1), FIRST_DAMPING)
    for _ in range(steps):
        start = tracks.vector
        moved = tracks.at(
            start + restricted_step(*tracks.normal_equations(observation, fit, counted), start, free, damping)
        )
        moved_fit = moved.fit(observation)
        better = (observation.split(moved_fit.cost - fit.cost) * counted).sum(1) < 0
        trials = better.nonzero()[:, 0]
        entries = observation.entries(trials)
        tracks, fit = tracks.put(trials, moved[trials]), fit.put(entries, moved_fit[entries])
        damping = torch.where(better[:, None], damping / 10, 100 * damping)
    return tracks, fit


@torch.no_grad()
def drifts(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: whether the paths of `fit`, which all snapshots share, would rather move, or come late.

    It is a score test: one Gauss-Newton step in the slopes explains dᵀ C⁻¹ d, with d = Σ s dₛ and C = Σ s² Cₛ.
    The packets' timing offsets are tested alike.
    """
    flat, places = observation.flat, coordinates(observation)[0][observation.snapshots]
    if fit.support.slots == 0 or places.shape[1] == 0:
        return torch.zeros_like(observation.scale, dtype=torch.bool)
    level, places = fit.detection_level(flat), fit.cost.new_tensor(places / places.std(0)).T
    matrix = observation.split(with_prior(flat, fit, curvature_of(flat, fit), level)).double()
    descent, level = observation.split(descent_of(flat, fit)).double(), observation.split(level).mean(1)
    left = observation.split(fit.cost / fit.given_or_residual_level(flat) - flat.num_values).sum(1).clamp_min(0)

    def is_significant(gain: Tensor, unknowns: Tensor) -> Tensor:
        return gain / level > unknowns + DRIFT_SCORE * (1 + unknowns.sqrt()) + DRIFT_SHARE * left

    slopes, count = places.double() @ descent, fit.support.parameters().shape[2]
    step = torch.linalg.solve_ex(
        torch.einsum("ks,tsij->tkij", places.double().square(), matrix), slopes[..., None]
    ).result
    unknowns = fit.support.counts[:: observation.num_snapshots] * count * len(places) / 2
    moves = is_significant((step[..., 0] * slopes).sum((1, 2)), unknowns)
    if not fit.support.gains.parameters():
        return moves
    packets, delays = descent.new_tensor(packets_of(observation)[observation.snapshots]), slice(count - 1, None, count)
    pull, stiffness = descent[..., delays].sum(2) @ packets, matrix[..., delays, delays].sum((2, 3)) @ packets
    return moves | is_significant((pull.square() / stiffness).sum(1), level.new_tensor(packets.shape[1] / 2))
