"""The Cramér-Rao bound on each path's direction and distance, and on the channel."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.paths import Paths
from nf_torch.errors import InputError, check_choice
from nf_torch.fitting.gains import CoherentGains, FreeGains
from nf_torch.fitting.information import Blocks, channel_energy, channel_error, gram_blocks, reduced_curvature
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.arrays import Array
from nf_torch.physics.band import band_of
from nf_torch.physics.geometry import length, sin_angle
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import Batch, safe_divisor
from nf_torch.theory.moving import Motion, by_path
from nf_torch.theory.snapshots import over_snapshots


@dataclass(frozen=True)
class Bound(Batch):
    """The least errors that an unbiased estimator can have, in float64.

    Attributes:
        nmse: [trials], linear, over the whole array.
        cos_angle_std: [trials, paths].
        angle_std: [trials, paths], in radians: the rms angle between the estimated and the true direction.
        distance_std: [trials, paths], in metres. Infinite for a plane wave, whose 1 / r still counts as unknown.
        direction_std: [trials, paths, 3], of each component of `Estimate.direction`, if the array has positions.
        principal_angle_std: [trials, paths, 2], in radians, along the axes of the error's ellipse. None on a line.
        doppler_std: [trials, paths], in Hz, if the snapshots have several times.
        velocity_std: [trials, paths, 3], in m/s, along the axes of the error's ellipsoid, largest first; if the paths
            also have a `velocity`. The last is 0 for a source that stays in one plane with a line.
    """

    nmse: Tensor
    cos_angle_std: Tensor
    angle_std: Tensor
    distance_std: Tensor
    direction_std: Tensor | None = None
    principal_angle_std: Tensor | None = None
    doppler_std: Tensor | None = None
    velocity_std: Tensor | None = None


def _support(system: System, paths: Paths, coherent: bool) -> Support:
    model = CoherentGains(paths.delay * SPEED_OF_LIGHT) if coherent else FreeGains()
    return Support(system.array.confined(paths.own_direction(system)), 1 / paths.distance, model)


def _blocks(front_end: MeasurementModel, support: Support, gain: Tensor) -> Blocks:
    zero_pilots = gain.new_zeros(1, 1, 1).expand(len(gain), gain.shape[2], front_end.num_measurements)
    observation = Observation.of(front_end.system, Pilots(zero_pilots, front_end))
    return gram_blocks(observation, support, gain, observation.band)


def _merged_polarisations(blocks: Blocks, polarisation: Tensor, basis: Tensor, amplitude: Tensor) -> Blocks:
    """The blocks of whole paths, from the `blocks` A and D of each path and label.

    The atoms are A p. The labels share the other parameters, which add up their derivatives. p itself has the
    derivatives a A q and j a A q, for the q at right angles to it: a change along p is one of the amplitude a.

    Args:
        polarisation: p, [trials, paths, labels].
        basis: [trials, paths, parameters, free], a basis of the changes that a path's parameters allow.
        amplitude: a, [trials, groups, paths].
    """
    atoms, cross, slopes = blocks
    across = torch.linalg.eigh(polarisation[..., None] * polarisation[..., None, :].conj()).eigenvectors[..., :-1]
    p = by_path(polarisation[..., None])[:, None]
    q = by_path(amplitude[..., None, None] * torch.cat([across, 1j * across], -1)[:, None])
    shared = by_path(basis.repeat(1, 1, polarisation.shape[2], 1)).to(cross)[:, None]
    cross, slopes = cross @ shared, shared.mH @ slopes @ shared
    both = torch.cat([cross, atoms @ q], 3)
    return p.mH @ atoms @ p, p.mH @ both, torch.cat([torch.cat([slopes, cross.mH @ q], 3), q.mH @ both], 2)


def _tangent_basis(array: Array, support: Support) -> Tensor:
    """[trials, paths, parameters, free]: a basis of parameter changes. A 3-D unit vector has only two tangents."""
    count = support.parameters().shape[2]
    basis = torch.eye(count).to(support.direction).repeat(*support.direction.shape[:2], 1, 1)
    if array.dimensions < 3:
        return basis
    basis[..., :3, :3] = torch.linalg.eigh(array.tangents(support.direction)).eigenvectors
    return basis[..., 1:]


def _in_space(array: Array, direction: Tensor, covariance: Tensor) -> Tensor:
    """The unit vector's covariance [..., 3, 3], from the `covariance` of its part `direction` along the array."""
    axes = direction.new_tensor(array.axes)
    slopes = axes[: array.dimensions].T
    if array.dimensions < 3:
        slopes = slopes - axes[2, :, None] * (direction / sin_angle(length(direction)))[..., None, :]
    return slopes @ covariance @ slopes.mT


def _inverse(information: Tensor, size: Tensor) -> Tensor:
    """The inverse, with a ridge above the rounding level of terms of this `size` [trials, parameters].

    A parameter that the pilots do not identify gets a huge variance, and adds nothing to the channel's error.
    """
    unit = safe_divisor(size).rsqrt()
    scale = unit[:, None] * unit[..., None]
    identity = torch.eye(size.shape[1], dtype=size.dtype, device=size.device)
    return torch.linalg.inv(information * scale + 1e-11 * identity) * scale


def cramer_rao_bound(pilots: Pilots, paths: Paths, gains: str = "coherent") -> Bound:
    r"""The bound for the true `paths`, seen through the front end and the noise variance of `pilots`.

    The covariance of the parameters is at least J⁻¹, with the Fisher information

    .. math::

        J = \frac{2}{\sigma^2} \, \text{Re} \left[ D^H (I - A A^+) D \right]

    A holds each path's pilots at unit gain, D the pilots' derivatives by the parameters, and σ² is the noise variance.
    Over snapshots, a path keeps its place and delay, and has one unknown Doppler shift and gains for each port. A
    snapshot whose `y` is all zero or NaN was not measured, and its channel counts as a prediction.

    Paths with a `velocity` follow the exact geometry instead. Each has one gain for all snapshots, and its source is at
    p + v t + R q for the time t and the port's position q. Its velocity v and the matrix R are unknown, and are not
    tied to those of other paths. Directions and distances are those at the first snapshot.

    Args:
        gains: "coherent" for one gain and one delay per path, or "free" for a gain on each subcarrier. With
            several polarisations, each path also has an unknown factor on each, the same across the band.
    """
    coherent = check_choice("gains", gains, ("coherent", "free")) == "coherent"
    if pilots.noise_variance is None or len(paths.distance) != len(pilots):
        raise InputError("The bound needs each trial's paths and noise variance; give Pilots with noise_variance.")
    if paths.velocity is not None and paths.port_gain is not None:
        raise InputError(
            "The bound takes the ports' phases of moving sources from their geometry; leave out port_gain."
        )
    if coherent and paths.fading is not None:
        raise InputError('These paths fade on each subcarrier, so no delay fits them; use gains="free".')
    system, array = pilots.front_end.system, pilots.front_end.system.array
    if (array.dimensions > 1 and paths.direction is None) or (array.polarisations > 1 and paths.polarisation is None):
        raise InputError("These paths lack a direction or a polarisation; draw them for the pilots' own system.")
    paths = paths.map(lambda tensor: tensor.to(torch.complex128 if tensor.is_complex() else torch.float64))
    motion = Motion.of(system, paths) if paths.velocity is not None and system.snapshot_axis else None
    gain, support = paths.subcarrier_gain(system.one_snapshot), _support(system, paths, coherent)
    polarisation = torch.ones_like(paths.gain[..., None]) if paths.polarisation is None else paths.polarisation
    model, band, basis = support.gains, band_of(system, torch.float64, gain.device), _tangent_basis(array, support)

    def blocks_of(front_end: MeasurementModel, support: Support, gain: Tensor) -> tuple[Blocks, Tensor]:
        each = support.by_label(array.polarisations), (gain[:, :, None] * polarisation[..., None]).flatten(1, 2)
        amplitude, basis = support.gains.amplitudes(band, gain), _tangent_basis(array, support)
        return _merged_polarisations(_blocks(front_end, *each), polarisation, basis, amplitude), amplitude

    front_end, full = pilots.whitened().flat().front_end, FullArray(system.one_snapshot)
    if system.snapshot_axis:
        moments = paths.per_snapshot(system)
        supports = [_support(system, each, coherent) for each in moments]
        rows = torch.arange(len(gain) * len(moments), device=gain.device).view(len(gain), -1)
        empty = unmeasured(pilots.y.flatten(0, 1)).view_as(rows)
        counted = ~empty | empty.all(1, keepdim=True)

        def at_antennas(index: int, front_end: MeasurementModel = full) -> tuple[Blocks, Tensor]:
            return blocks_of(front_end, supports[index], moments[index].subcarrier_gain(system.one_snapshot))

        def behind_front_end(index: int) -> tuple[Blocks, Tensor]:
            (atoms, cross, slopes), amplitude = at_antennas(index, front_end[rows[:, index]])
            weight = counted[:, index, None, None, None]
            return (weight * atoms, weight * cross, weight * slopes), amplitude

        if motion is None:
            turns, factor = replace(paths, port_gain=None).snapshot_factor(system), paths.snapshot_factor(system)
            measured, whole = (over_snapshots(system, turns, each) for each in (behind_front_end, at_antennas))
            by_port = (factor / turns)[..., np.unique(system.ports, return_index=True)[1]]
            amplitude = torch.cat([model.amplitudes(band, gain * each[..., None]) for each in by_port.unbind(2)], 1)
        else:
            bases = [_tangent_basis(array, each) for each in supports]
            measured, whole = (motion.blocks(coherent, bases, each) for each in (behind_front_end, at_antennas))
            amplitude, basis = model.amplitudes(band, gain), bases[0]
    else:
        (measured, amplitude), (whole, _) = blocks_of(front_end, support, gain), blocks_of(full, support, gain)

    curvature, absorbed = reduced_curvature(measured)
    covariance = _inverse(curvature, measured[2].sum(1).diagonal(dim1=-2, dim2=-1).real) / 2
    error = torch.add(*channel_error(measured, whole, absorbed, covariance))

    noise, dimensions, shape = pilots.noise_variance, array.dimensions, (support.slots, basis.shape[3])
    free = covariance[:, : math.prod(shape), : math.prod(shape)].unflatten(2, shape).unflatten(1, shape)
    own = noise[:, None, None, None] * basis @ free.diagonal(dim1=1, dim2=3).movedim(-1, 1) @ basis.mT
    deviation = own.diagonal(dim1=-2, dim2=-1).sqrt()
    direction_covariance = _in_space(array, support.direction, own[..., :dimensions, :dimensions])
    components = direction_covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0)
    doppler_std = velocity_std = None
    if np.ptp(system.times) > 0 and motion is None:
        doppler_std = (noise[:, None] * covariance.diagonal(dim1=1, dim2=2)[:, -support.slots :]).sqrt()
    elif np.ptp(system.times) > 0 and motion is not None:
        of_velocity = noise[:, None, None, None] * motion.velocity_covariance(covariance)
        doppler_std = of_velocity[..., 0, 0].sqrt() / system.wavelength
        velocity_std = torch.linalg.eigvalsh(of_velocity).flip(2).clamp_min(0).sqrt()
    return Bound(
        nmse=noise * error / channel_energy(whole, amplitude),
        cos_angle_std=deviation[..., 0],
        angle_std=components.sum(-1).sqrt(),
        distance_std=deviation[..., dimensions] * paths.distance**2,
        direction_std=None if system.antenna_positions is None else components.sqrt(),
        principal_angle_std=None
        if dimensions == 1
        else torch.linalg.eigvalsh(direction_covariance)[..., 1:].clamp_min(0).sqrt(),
        doppler_std=doppler_std,
        velocity_std=velocity_std,
    )
