"""The truth of a drawn channel."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.channels.motion import doppler_turns
from nf_torch.physics.geometry import to_position
from nf_torch.physics.steering import sum_of_paths
from nf_torch.physics.system import System
from nf_torch.tensors import Batch, phasor, pick, power


@dataclass(frozen=True)
class Paths(Batch):
    """True paths, each tensor [trials, paths], seen from the reference antenna.

    Attributes:
        cos_angle: u = cos θ, with θ from the array's first axis.
        distance: r, in metres.
        delay: τ, in seconds.
        gain: g, complex, at the carrier.
        fading: [trials, paths, subcarriers], a further factor on each gain. None for physical paths.
        direction: [trials, paths, 3], unit vectors in the coordinates of `antenna_positions`, if the array has any.
        reference: [trials, 3], the reference antenna in those coordinates.
        polarisation: [trials, paths, labels], a further factor on each gain, if the array has several.
        doppler: [trials, paths], ν in Hz, if the system has snapshots: a gain turns as exp(j2π ν t).
        port_gain: [trials, paths, ports], a further factor on each gain, if the user has several antennas.
    """

    cos_angle: Tensor
    distance: Tensor
    delay: Tensor
    gain: Tensor
    fading: Tensor | None = None
    direction: Tensor | None = None
    reference: Tensor | None = None
    polarisation: Tensor | None = None
    doppler: Tensor | None = None
    port_gain: Tensor | None = None

    def own_direction(self, system: System) -> Tensor:
        """[trials, paths, dimensions], along the axes of the system's array."""
        return self.cos_angle[..., None] if self.direction is None else system.array.along_axes(self.direction)

    @property
    def position(self) -> Tensor:
        """The source of the strongest path, as `Estimate.position` gives it."""
        if self.direction is not None and self.reference is not None:
            return self.reference + pick(self.direction * self.distance[..., None], power(self.gain).argmax(1))
        return pick(to_position(self.cos_angle, self.distance), power(self.gain).argmax(1))

    def subcarrier_gain(self, system: System) -> Tensor:
        """g exp(-j2π f_m τ), [trials, paths, subcarriers]. Any snapshots follow the paths."""
        # In double precision, because a far path's delay is thousands of turns.
        offsets = torch.tensor(system.offsets, device=self.delay.device)
        gain = self.gain[..., None] * phasor(-2 * torch.pi * offsets * self.delay[..., None]).to(self.gain)
        gain = gain if self.fading is None else gain * self.fading
        return gain[:, :, None] * self.snapshot_factor(system)[..., None] if system.snapshot_axis else gain

    def snapshot_factor(self, system: System) -> Tensor:
        """[trials, paths, snapshots]: the port's gain times exp(j2π ν t)."""
        factor = doppler_turns(system, torch.zeros_like(self.delay) if self.doppler is None else self.doppler)
        return (factor if self.port_gain is None else factor * self.port_gain[..., system.ports]).to(self.gain)

    def channel(self, system: System) -> Tensor:
        r"""The channel [trials, subcarriers, antennas] of these paths:

        .. math::

            h_{m,n} = \sum_l g_l \, e^{-j 2\pi f_m \tau_l} \, e^{-j k_m (r_{l,n} - r_l)}

        Subcarrier m has the offset f from the carrier in Hz, and the wavenumber k in rad/m. Path l has the gain g and
        the delay τ. Its source is rₗₙ metres from antenna n, and rₗ from the reference antenna. Any
        snapshots follow the trials, and multiply g by `snapshot_factor`.
        """
        place = (self.own_direction(system), 1 / self.distance)
        gain = self.subcarrier_gain(system)
        if not system.snapshot_axis:
            return sum_of_paths(system, *place, gain, self.polarisation)
        return torch.stack([sum_of_paths(system, *place, each, self.polarisation) for each in gain.unbind(2)], 1)


@dataclass(frozen=True)
class Channels(Batch):
    """Drawn channels.

    Attributes:
        h: [trials, subcarriers, antennas], with any snapshots after the trials.
        paths: The true paths, if the channels consist of a few ideal ones.
        position: Of each user, as `Estimate.position` gives it, if a path leads there.
    """

    h: Tensor
    paths: Paths | None
    position: Tensor | None = None
