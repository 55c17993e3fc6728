"""The stage that gives a path an amplitude profile along the array, if it needs one.

A profile is v[n] = (r / rₙ)^β Π over the array's axes of a sum of soft edges, with β = 0 or 1. It is real, since
the path's place already sets the phases. That leaves the imaginary part of the residual to measure the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.edges import EDGE_PENALTY, Axis, Quadratic, best_edge, fit_edges
from nf_torch.estimators.coherent.search.combining import aligned_field
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.arrays import Array
from nf_torch.physics.operators import Selection
from nf_torch.physics.steering import path_differences
from nf_torch.tensors import Batch, constant, phasor, power, safe_divisor, where_true

# The drop in cost, in noise variances, that fading as 1 / rₙ must bring. It has no free parameter.
SPREADING_PENALTY = 4.0
# The number of beams on which the noise around a path is read.
NOISE_BEAMS = 25


@dataclass(frozen=True)
class Misfit(Batch):
    """The residual along each of some paths, antenna by antenna. Tensors are [count, antennas] or [count].

    Attributes:
        steering: At the mean subcarrier, with the phase of the path's gain.
        spreading: r / rₙ.
        amplitude: The profile so far, in the scale of the residual.
        slope: The real part of the residual along the path.
        weights: The antennas' shares of the path's measured energy, if it were flat.
        level: The variance of the noise and the diffuse power around the path.
    """

    steering: Tensor
    spreading: Tensor
    amplitude: Tensor
    slope: Tensor
    weights: Tensor
    level: Tensor

    @classmethod
    def of(cls, observation: Observation, fit: Fit) -> "Misfit":
        """For every path of every trial, in that order."""
        system, support, operator = observation.system, fit.support, observation.operator
        difference = path_differences(system, support.direction, support.inverse_distance)
        gain = support.gains.amplitudes(observation.band, fit.gain)[:, 0, :, None]
        steering = phasor(gain.angle()) * support.carrier_steering(system)
        along = steering.conj() * aligned_field(observation, fit.residual, support)
        powers = operator.antenna_power(fit.residual)[:, None] * power(steering)
        measured = observation.measured_energy(steering)
        beams = system.array.beams(1).from_broadside(along.imag)[..., :NOISE_BEAMS]
        local = 2 * system.num_antennas * power(beams).mean(-1) / safe_divisor(measured)
        parts = cls(
            steering=steering,
            spreading=1 / (1 + support.inverse_distance[..., None] * difference).clamp_min(0.05),
            amplitude=gain.abs() * fit.gain.shape[2] ** 0.5 * support.gains.visibility(measured, system.num_antennas),
            slope=along.real,
            weights=powers * (measured / safe_divisor(powers.sum(-1)))[..., None],
            level=torch.maximum(local, fit.detection_level(observation)[:, None]),
        )
        return parts.map(lambda values: values.flatten(0, 1))

    def expected_cost_drop(self, axes: Sequence[Axis]) -> Tensor:
        """[count]: the drop in cost that one more edge, or spreading, would bring beyond its penalty."""
        stacked, drops = torch.stack([self.slope, self.weights, self.weights * self.amplitude]), []
        for axis in axes:
            slope, weights, weighted = axis.summed(stacked)
            drops.append(best_edge(axis, slope, weights, (weighted / safe_divisor(weights))[:, None])[1])
        edge = torch.stack(drops).amax(0)
        change = self.amplitude * (self.spreading - 1)
        norm = safe_divisor((self.weights * self.amplitude.square()).sum(1, keepdim=True))
        change = change - self.amplitude * (self.weights * self.amplitude * change).sum(1, keepdim=True) / norm
        spreading = (change * (2 * self.slope - self.weights * change)).sum(1) - SPREADING_PENALTY * self.level
        return torch.maximum(edge - 0.7 * EDGE_PENALTY * self.level, spreading)


@constant
def _axes(array: Array, dtype: torch.dtype, device: torch.device) -> tuple[Axis, ...]:
    """The antennas' places along each axis of the array."""
    x = array.positions(torch.arange(len(array.coordinates)), torch.empty(0, dtype=dtype)).T
    x = x - x.amin(1, keepdim=True)
    return tuple(Axis.of(each, device) for each in x / x.amax(1, keepdim=True))


def _fitted(observation: Observation, trials: Tensor, misfit: Misfit, axes: Sequence[Axis]) -> tuple[Tensor, Tensor]:
    """The profiles [count, antennas] of paths in these `trials`, and the real numbers [count] that each takes."""
    count = len(trials)
    both = torch.arange(count, device=trials.device).repeat(2)
    misfit, operator = misfit[both], observation.operator[trials[both]]
    steering = misfit.steering[:, None]

    measured_share = (observation.live_subcarriers / observation.num_subcarriers)[trials[both], None, None]

    def gram(columns: Tensor) -> Tensor:
        return measured_share * operator.normal(columns, steering)

    target = gram(misfit.amplitude[:, None])[:, 0] + misfit.slope
    problem = Quadratic(target, misfit.weights, None if isinstance(operator, Selection) else gram)
    base = torch.cat([torch.ones_like(misfit.spreading[:count]), misfit.spreading[count:]])
    factors, counts = base.new_ones(len(axes), *base.shape), base.new_zeros(len(axes), len(base))
    # Each axis is fitted again once the others are known.
    for index, axis in [*enumerate(axes)] * min(len(axes), 2):
        factors[index] = 1
        along, counts[index], drop = fit_edges(axis, problem.along(axis, base * factors.prod(0)), misfit.level)
        factors[index] = along[:, axis.place]
    profile, edges = base * factors.prod(0), counts.sum(0)
    flat, spread = (drop - EDGE_PENALTY * edges * misfit.level).split(count)
    best = both[:count] + count * (spread - flat > SPREADING_PENALTY * misfit.level[:count] * (edges[:count] == 0))
    profile = profile[best].clamp_min(0)
    peak = profile.amax(1, keepdim=True)
    return torch.where(peak > 0, profile / safe_divisor(peak), 1), 3 * edges[best]


@torch.no_grad()
def with_profiles(observation: Observation, fit: Fit, least_drop: Tensor | float = 0.0) -> tuple[Tensor, Support]:
    """The trials whose expected drop in cost from profiles exceeds `least_drop` [trials], and their new supports.

    Such a trial's earlier profiles are chosen anew, so a path loses one that it no longer needs.
    """
    support, gains = fit.support, fit.support.gains
    if support.slots == 0 or not isinstance(gains, CoherentGains):
        return observation.trials[:0], support[:0]
    misfit, axes = Misfit.of(observation, fit), _axes(observation.system.array, fit.cost.dtype, fit.cost.device)
    expected_cost_drop = misfit.expected_cost_drop(axes).view(len(observation), -1) * support.used
    trials = where_true((expected_cost_drop.amax(1) > least_drop) & (expected_cost_drop.amax(1) > 0))
    if len(trials) == 0:
        return trials, support[:0]
    gains = gains[trials].with_profiles(observation.system.num_antennas)
    rows, paths = (((expected_cost_drop[trials] > 0) | (gains.profile.amin(2) < 1)) & support.used[trials]).nonzero().T
    profile, numbers = _fitted(observation, trials[rows], misfit[trials[rows] * support.slots + paths], axes)
    slots = (rows, paths)
    gains = replace(
        gains, profile=gains.profile.index_put(slots, profile), numbers=gains.numbers.index_put(slots, numbers)
    )
    return trials, replace(support[trials], gains=gains)


def penalised_cost(observation: Observation, fit: Fit, more_edges: int = 0) -> Tensor:
    """[trials]: ‖z‖² plus the penalty of every edge."""
    edges = fit.support.gains.profile_numbers() / 3 + more_edges
    return fit.cost + EDGE_PENALTY * edges * fit.detection_level(observation)
