"""What the far-field laws share: plane waves on a uniform line, at the array and at the user."""

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.physics.system import System
from nf_torch.tensors import phasor


def check_line(system: System, law: str) -> None:
    """Raise `InputError` unless the system is a uniform line."""
    if system.antenna_positions is not None:
        raise InputError(f"{law} is defined on a uniform line; give system.num_antennas, and no other array.")


def check_narrowband_line(system: System, law: str) -> None:
    """Raise `InputError` unless the system is a uniform line on one subcarrier, at one time."""
    check_line(system, law)
    if system.num_subcarriers > 1:
        raise InputError(f"{law} has no delays, so it takes one subcarrier; use system=narrowband.")
    if len(set(system.times)) > 1:
        raise InputError(f"{law} has no motion, so its snapshots are ports; use scenario.user_antennas alone.")


def antenna_places(system: System) -> Tensor:
    """[antennas], in half wavelengths from antenna 0."""
    return torch.arange(system.num_antennas, dtype=torch.float64) * (2 * system.spacing / system.wavelength)


def port_places(system: System) -> Tensor:
    """[snapshots], in half wavelengths from port 0."""
    return torch.tensor(system.ports, dtype=torch.float64)


def plane_waves(cos_angle: Tensor, places: Tensor) -> Tensor:
    """exp(jπ u x), [..., places], for u = `cos_angle` [...] and `places` x in half wavelengths."""
    return phasor(torch.pi * cos_angle[..., None] * places)


def with_system_axes(h: Tensor, system: System) -> Tensor:
    """`h` [trials, ports, antennas] as [trials, *snapshots, 1 subcarrier, antennas]."""
    return h[:, :, None] if system.snapshot_axis else h
