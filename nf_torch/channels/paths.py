"""The truth of a drawn channel."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.channels.motion import doppler_turns, snapshot_steps
from nf_torch.physics.geometry import to_position
from nf_torch.physics.steering import sum_of_paths
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import Batch, phasor, pick, power

# A distance over the farthest one searched, above which a path counts as a plane wave.
FAR_FIELD_RATIO = 1000


@dataclass(frozen=True)
class Paths(Batch):
    """True paths, each tensor [trials, paths], seen from the reference antenna.

    Attributes:
        cos_angle: u = cos θ, with θ from the array's first axis.
        distance: r, in metres; `inf` for a plane wave.
        delay: τ, in seconds.
        gain: g, complex, at the carrier.
        fading: [trials, paths, subcarriers], a further factor on each gain. None for physical paths.
        direction: [trials, paths, 3], unit vectors in the coordinates of `antenna_positions`, if the array has any.
        reference: [trials, 3], the reference antenna in those coordinates.
        polarisation: [trials, paths, labels], a further factor on each gain, if the array has several.
        doppler: [trials, paths], ν in Hz, if the system has snapshots: a gain turns as exp(j2π ν t).
        port_gain: [trials, paths, ports], a further factor on each gain, if the user has several antennas.
        velocity: [trials, paths, 3], of each source in m/s, if it follows the exact geometry. It is in the coordinates
            of `antenna_positions`, or else along the line, away from it, and up. The other fields then hold at the
            first snapshot, and the phases follow from the geometry, and not from `doppler`.
        orientation: [trials, paths, 3, 3], with `velocity` and several ports: it turns a step in the user's own frame
            into that of each source.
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
    velocity: Tensor | None = None
    orientation: Tensor | None = None

    def own_direction(self, system: System) -> Tensor:
        """[trials, paths, dimensions], along the axes of the system's array."""
        return self.cos_angle[..., None] if self.direction is None else system.array.along_axes(self.direction)

    def is_far(self, system: System) -> Tensor:
        """[trials, paths]: plane waves, and sources over 1,000 times as far as the system searches."""
        return self.distance > FAR_FIELD_RATIO * system.distance_range[1]

    @property
    def position(self) -> Tensor:
        """The source of the strongest path, as `Estimate.position` gives it. NaN if that is a plane wave."""
        distance = self.distance.masked_fill(self.distance.isinf(), torch.nan)
        if self.direction is not None and self.reference is not None:
            return self.reference + pick(self.direction * distance[..., None], power(self.gain).argmax(1))
        return pick(to_position(self.cos_angle, distance), power(self.gain).argmax(1))

    def user_velocity(self, system: System) -> Tensor | None:
        """[trials, 3] in m/s: the strongest path's `velocity`, if there is one and the system has several times."""
        if self.velocity is None or len(set(system.times)) == 1:
            return None
        return pick(self.velocity, power(self.gain).argmax(1))

    def sources(self) -> Tensor:
        """[trials, paths, 3] in float64: metres from the reference antenna, in the coordinates of `velocity`."""
        if self.direction is None:
            return torch.nn.functional.pad(to_position(self.cos_angle.double(), self.distance.double()), (0, 1))
        return torch.nn.functional.normalize(self.direction.double(), dim=2) * self.distance[..., None]

    def tracks(self, system: System) -> Tensor:
        """[trials, paths, snapshots, 3] in float64: the `sources` at each snapshot."""
        start = self.sources()[:, :, None]
        steps = start.new_tensor(snapshot_steps(system))
        tracks = start.expand(-1, -1, len(steps), -1)
        if self.velocity is not None:
            tracks = tracks + steps[:, :1] * self.velocity[:, :, None]
        return tracks if self.orientation is None else tracks + steps[:, 1:] @ self.orientation.double().mT

    def per_snapshot(self, system: System) -> list["Paths"]:
        """The paths as they are at each snapshot, for `system.one_snapshot`."""
        still = replace(self, doppler=None, port_gain=None, velocity=None, orientation=None)
        paths = [replace(still, gain=self.gain * factor) for factor in self.snapshot_factor(system).unbind(2)]
        if self.velocity is None:
            return paths
        tracks, like = self.tracks(system), self.distance
        distance = tracks.norm(dim=3)
        direction = tracks / distance[..., None]
        cos_angle = direction @ direction.new_tensor(system.array.axes[0])
        delay = self.delay[..., None] + (distance - distance[..., :1]) / SPEED_OF_LIGHT
        return [
            replace(
                each,
                cos_angle=cos_angle[:, :, index].to(like),
                distance=distance[:, :, index].to(like),
                delay=delay[:, :, index].to(like),
                direction=None if self.direction is None else direction[:, :, index].to(like),
            )
            for index, each in enumerate(paths)
        ]

    def subcarrier_gain(self, system: System) -> Tensor:
        """g exp(-j2π f_m τ), [trials, paths, subcarriers]. Any snapshots follow the paths."""
        if self.velocity is not None and system.snapshot_axis:
            return torch.stack([each.subcarrier_gain(system.one_snapshot) for each in self.per_snapshot(system)], 2)
        # In double precision, because a far path's delay is thousands of turns.
        offsets = torch.tensor(system.offsets, device=self.delay.device)
        gain = self.gain[..., None] * phasor(-2 * torch.pi * offsets * self.delay[..., None]).to(self.gain)
        gain = gain if self.fading is None else gain * self.fading
        return gain[:, :, None] * self.snapshot_factor(system)[..., None] if system.snapshot_axis else gain

    def snapshot_factor(self, system: System) -> Tensor:
        """[trials, paths, snapshots]: the port's gain times exp(j2π ν t), or exp(-j2π Δr / λ) if sources move."""
        if self.velocity is None:
            factor = doppler_turns(system, torch.zeros_like(self.delay) if self.doppler is None else self.doppler)
        else:
            distance = self.tracks(system).norm(dim=3)
            factor = phasor(-2 * torch.pi / system.wavelength * (distance - distance[..., :1]))
        return (factor if self.port_gain is None else factor * self.port_gain[..., system.ports]).to(self.gain)

    def channel(self, system: System) -> Tensor:
        r"""The channel [trials, subcarriers, antennas] of these paths:

        .. math::

            h_{m,n} = \sum_l g_l \, e^{-j 2\pi f_m \tau_l} \, e^{-j k_m (r_{l,n} - r_l)}

        Subcarrier m has the offset f from the carrier in Hz, and the wavenumber k in rad/m. Path l has the gain g and
        the delay τ. Its source is rₗₙ metres from antenna n, and rₗ from the reference antenna. Any
        snapshots follow the trials, and multiply g by `snapshot_factor`. With a `velocity`, each snapshot also
        has its own distances and delays.
        """
        if self.velocity is not None and system.snapshot_axis:
            return torch.stack([each.channel(system.one_snapshot) for each in self.per_snapshot(system)], 1)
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
        position: Of each user, as `Estimate.position` gives it, if a path leads there. With snapshots, at the first.
        velocity: [trials, 3] in m/s, as `Estimate.velocity` gives it, if the paths follow the user's motion.
    """

    h: Tensor
    paths: Paths | None
    position: Tensor | None = None
    velocity: Tensor | None = None
