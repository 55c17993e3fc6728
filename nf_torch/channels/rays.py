"""Channels that are sums of many rays, in groups that share a delay and the part of the array that they reach."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.physics.band import band_of
from nf_torch.physics.geometry import path_difference_at
from nf_torch.physics.system import System
from nf_torch.tensors import BLOCK, Batch, phasor

# The largest angles of a drawn user, in rad: from broadside, and from the horizon.
MOST_AZIMUTH = torch.pi / 3
MOST_ELEVATION = 0.4


@dataclass(frozen=True)
class Rays(Batch):
    """Spherical waves, seen from the array's centre.

    Attributes:
        direction: [trials, groups, rays, 3], unit vectors towards the sources: along the array, up, and away from it.
        distance: [trials, groups], of the sources, in metres.
        delay: [trials, groups], in seconds.
        gain: [trials, groups, rays], complex, at the carrier.
        visibility: [trials, groups, antennas], a factor on the amplitude.
        polarisation: [trials, groups, rays, labels], a factor on the gain, if the array has several.
        snapshots: [trials, groups, rays, snapshots], a factor on the gain, if the system has that axis.
    """

    direction: Tensor
    distance: Tensor
    delay: Tensor
    gain: Tensor
    visibility: Tensor
    polarisation: Tensor | None = None
    snapshots: Tensor | None = None

    def channel(self, system: System, dtype: torch.dtype) -> Tensor:
        """[trials, *snapshots, subcarriers, antennas]: h[m, n] = Σ v[n] exp(-j2π f_m τ) Σ g exp(-j k_m (rₙ - r))."""
        size = max(1, BLOCK // (self.gain.shape[1] * max(self.gain.shape[2], len(system.times)) * system.num_antennas))
        return torch.cat([self[start : start + size]._sum(system, dtype) for start in range(0, len(self.gain), size)])

    def _sum(self, system: System, dtype: torch.dtype) -> Tensor:
        real, device = dtype.to_real(), self.gain.device
        band, positions = band_of(system, real, device), centred_positions(system).to(device, real)
        inverse_distance = (1 / self.distance).to(real)[..., None, None]
        along = self.direction.to(real) @ positions.T
        difference = path_difference_at(along, positions.square().sum(1), inverse_distance)
        gain = self.gain[:, :, None] if self.polarisation is None else self.gain[:, :, None] * self.polarisation.mT
        if self.snapshots is not None:
            gain = (self.snapshots.mT[:, :, :, None] * gain[:, :, None]).flatten(2, 3)
        fields = torch.stack([gain.to(dtype) @ phasor(-wavenumber * difference) for wavenumber in band.wavenumbers], 1)
        fields = fields.unflatten(3, (len(system.times), -1))  # [trials, nodes, groups, snapshots, labels, antennas]
        antennas = torch.arange(system.num_antennas, device=device)
        fields = (
            fields[..., 0, :] if self.polarisation is None else fields[..., system.array.label_of(antennas), antennas]
        )
        # In double precision, because a far path's delay is thousands of turns.
        signature = phasor(-2 * torch.pi * torch.tensor(system.offsets, device=device) * self.delay.double()[..., None])
        h = band.synthesize(signature.to(dtype), (fields * self.visibility.to(real)[:, None, :, None]).flatten(3))
        return h if self.snapshots is None else h.unflatten(2, (len(system.times), -1)).transpose(1, 2)


def centred_positions(system: System) -> Tensor:
    """[antennas, 3] in metres from the array's centre, float64: along the array, up, and away from it."""
    positions = system.array.positions(torch.arange(system.num_antennas), torch.empty(0, dtype=torch.float64))
    return torch.nn.functional.pad(positions - positions.mean(0), (0, 3 - positions.shape[1]))


def direction_of(azimuth: Tensor, elevation: Tensor) -> Tensor:
    """Unit vectors [..., 3] from angles [...] in rad: the azimuth from broadside, the elevation from the horizon."""
    return torch.stack([azimuth.sin() * elevation.cos(), elevation.sin(), azimuth.cos() * elevation.cos()], -1)


def user_position(system: System, point: Tensor) -> Tensor:
    """A `point` [trials, 3], in metres from the array's centre along its own axes, as `Estimate.position` gives it.

    That is in the coordinates of `antenna_positions`. A line without any gets [trials, 2] from antenna 0: along it,
    and the distance from its axis.
    """
    array = system.array
    offset = point + torch.nn.functional.pad(point.new_tensor(array.coordinates.mean(0)), (0, 3 - array.dimensions))
    if system.antenna_positions is None:
        return torch.stack([offset[:, 0], offset[:, 1:].norm(dim=1)], 1)
    return torch.tensor(array.origin, device=point.device) + offset @ point.new_tensor(array.axes)
