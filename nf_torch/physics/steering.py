"""Steering vectors, and channels as sums of them."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from nf_torch.physics.band import band_of
from nf_torch.physics.geometry import sin_angle
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import as_tensors, phasor, without_autocast


def antenna_positions(system: System, like: Tensor) -> Tensor:
    """x_n, [antennas], in metres, with the precision and device of `like`."""
    return torch.arange(system.num_antennas, dtype=like.dtype.to_real(), device=like.device) * system.spacing


def _level_direction(system: System, cos_angle: Tensor) -> Tensor:
    """[..., dimensions]: at u [...] from the array's first axis, in the plane of that axis and its normal."""
    return torch.stack([cos_angle, 0 * cos_angle, sin_angle(cos_angle)][: system.array.dimensions], -1)


@without_autocast
def steering_vector(system: System, cos_angle: Tensor | ArrayLike, distance: Tensor | ArrayLike) -> Tensor:
    r"""The paper's steering vector on every subcarrier: [..., subcarriers, antennas].

    With the wavenumber k of subcarrier m, and antenna n of a line at xₙ:

    .. math::

        b_{m,n}(\theta, r) = e^{-j k_m (r_n - r)}, \qquad r_n = \sqrt{r^2 + x_n^2 - 2 r x_n \cos\theta}

    `cos_angle` and `distance` (metres, `inf` for the far field) are [...], seen from the reference antenna. Before
    other arrays than a line, the source is level with that antenna; `Paths.channel` takes any direction.
    """
    cosine, metres = as_tensors(cos_angle=cos_angle, distance=distance)
    difference = path_differences(system, _level_direction(system, cosine), 1 / metres)
    frequencies = system.carrier_frequency + system.offsets * system.beam_squint
    wavenumbers = torch.tensor(2 * math.pi * frequencies / SPEED_OF_LIGHT).to(difference)
    return phasor(-wavenumbers[:, None] * difference[..., None, :])


def carrier_steering(system: System, cos_angle: Tensor, inverse_distance: Tensor) -> Tensor:
    """Dictionary atoms [..., antennas], at the mean subcarrier alone, from u and ρ [...] as in `steering_vector`."""
    return phasor(-system.wavenumber * path_differences(system, _level_direction(system, cos_angle), inverse_distance))


def path_differences(system: System, direction: Tensor, inverse_distance: Tensor) -> Tensor:
    """rₙ - r at every antenna, [..., antennas] in metres, from `direction` [..., dimensions] and ρ [...]."""
    positions = system.array.positions(torch.arange(system.num_antennas, device=direction.device), direction)
    return system.array.path_difference(positions, direction, inverse_distance)


@without_autocast
def sum_of_paths(
    system: System, direction: Tensor, inverse_distance: Tensor, gain: Tensor, polarisation: Tensor | None = None
) -> Tensor:
    """h[m, n] = Σₗ gₗ[m] exp(-j k_m (rₗₙ - rₗ)), [trials, subcarriers, antennas].

    From `direction` [trials, paths, dimensions], ρ [trials, paths], and `gain` [trials, paths, subcarriers],
    which includes each delay. `polarisation` [trials, paths, labels] is a further factor.
    """
    band = band_of(system, direction.dtype, direction.device)
    atoms = band.atoms(path_differences(system, direction, inverse_distance))
    if polarisation is not None:
        labels = system.array.label_of(torch.arange(system.num_antennas, device=gain.device))
        atoms = atoms * polarisation[:, None, :, labels]
    return band.synthesize(gain, atoms)
