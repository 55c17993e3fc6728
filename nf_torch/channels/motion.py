"""What changes from snapshot to snapshot: the user moves, and sends from another of its antennas."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.tensors import phasor


def level_directions(rng: np.random.Generator, shape: tuple[int, ...]) -> Tensor:
    """Horizontal unit vectors [*shape, 3] of uniform azimuth: along the array, up, and away from it."""
    azimuth = torch.tensor(rng.uniform(0, 2 * np.pi, shape))
    return torch.stack([azimuth.sin(), 0 * azimuth, azimuth.cos()], -1)


def snapshot_steps(system: System) -> np.ndarray:
    """[snapshots, 4], counted from the first: the time in seconds, and the port's position in metres."""
    steps = np.column_stack([system.times, system.port_offsets])
    return np.asarray(steps - steps[0])


def mirrors(sources: Tensor, user: Tensor) -> Tensor:
    """[trials, paths, 3, 3]: the reflection I - 2 n nᵀ in the wall that makes each source an image of the user.

    That wall lies halfway between `user` [trials, 3] and the source, `sources` [trials, paths, 3], with the normal n
    from one to the other. The user itself gets I.
    """
    normal = torch.nn.functional.normalize(sources - user[:, None], dim=2)
    return torch.eye(3).to(normal) - 2 * normal[..., None] * normal[..., None, :]


def doppler_turns(system: System, doppler: Tensor) -> Tensor:
    """exp(j2π ν t), [..., snapshots] in double precision, for the Doppler shifts ν [...] in Hz."""
    return phasor(2 * torch.pi * doppler.double()[..., None] * torch.tensor(system.times, device=doppler.device))


def ray_factors(system: System, speed: float, at_user: Tensor, rng: np.random.Generator) -> Tensor:
    """Each ray's factor exp(j2π (v·d) t / λ + jπ p (a·d)) on each snapshot: [users, groups, rays, snapshots].

    The rays leave the users in the directions d, `at_user` [users, groups, rays, 3]. Each user draws the direction of
    its velocity v, of `speed` m/s, and the axis a of its ports p, which lie half a wavelength apart. Both are level.
    """
    along_motion, along_ports = (level_directions(rng, (2, len(at_user), 1, 1)) * at_user).sum(-1)
    ports = phasor(torch.pi * along_ports[..., None] * torch.tensor(system.ports))
    return doppler_turns(system, speed / system.wavelength * along_motion) * ports
