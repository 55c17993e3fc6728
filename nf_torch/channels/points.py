"""Random channels of a few point sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel, unit_power_factor
from nf_torch.channels.motion import level_directions, mirrors
from nf_torch.channels.paths import Channels, Paths
from nf_torch.channels.polarisation import at_unit_power
from nf_torch.errors import InputError, check_count, check_flag, check_positive, check_positive_range, check_range
from nf_torch.physics.draws import Draws
from nf_torch.physics.geometry import sin_angle
from nf_torch.physics.limits import MOST_PATHS
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import phasor, pick, power, scaled

# The most periods that the common frequency response has across the band.
RIPPLES = 3


def near_count(name: str, share: float, paths: int) -> int:
    """How many of the `paths` are near, for the `share` that the setting `name` gives. A half rounds up."""
    if check_positive(name, share, or_zero=True) > 1:
        raise InputError(f"{name} is {share:g}; give a share from 0 to 1.")
    return int(share * paths + 0.5)


@dataclass(frozen=True)
class Scenario(ChannelModel):
    """A distribution of channels: uniform u = cos θ and distance r, Gaussian gains, each channel at mean power 1.

    `Paths.channel` gives the equation.

    Args:
        num_paths: L, the number of paths. One path is line of sight.
        distance_range: In metres. Default: the range that the system searches.
        cos_angle_range: Within [-1, 1].
        max_excess_distance: A path's delay is (r + excess) / c, with the excess uniform up to this, in metres.
        independent_gains: Fade each path independently on each subcarrier, so that no delay fits it.
        gain_error: The rms error of each antenna's amplitude, relative to 1.
        phase_error: The rms error of each antenna's phase, in rad.
        array_seed: Picks the array's errors. They are the same in every trial, stream and seed.
        elevation_range_deg: Unless the array is a line, a path is turned about the array's first axis by an
            angle that is uniform in this range, from the side that the array faces.
        timing_error: The rms timing offset of each antenna's receiver, in seconds.
        response_error: The rms ripple of the frequency response that all antennas share: in nepers, and in rad.
        speed: Of the user in m/s, in a random level direction. It shows on a system with `snapshot_times`.
        exact_geometry: Over snapshots, move each path's source with the time and the port, and take its direction,
            delay and phase from there. The strongest path's source is the user, whose array faces a random level
            direction, and the others are its mirror images. Otherwise places stay, and only phases move.
        near_share: The share of the paths, rounded to a whole number, that are spherical waves. The others are plane
            waves: their `Paths.distance` is `inf`, and they keep the delay of the distance that was drawn.
    """

    num_paths: int = 1
    distance_range: tuple[float, float] | None = None
    cos_angle_range: tuple[float, float] = (-1.0, 1.0)
    max_excess_distance: float = 0.0
    independent_gains: bool = False
    gain_error: float = 0.0
    phase_error: float = 0.0
    array_seed: int = 0
    elevation_range_deg: tuple[float, float] = (-60.0, 60.0)
    timing_error: float = 0.0
    response_error: float = 0.0
    speed: float = 0.0
    exact_geometry: bool = False
    near_share: float = 1.0

    def __post_init__(self) -> None:
        check_count("scenario.num_paths", self.num_paths, limit=MOST_PATHS)
        check_count("scenario.array_seed", self.array_seed, 0)
        for name in ("max_excess_distance", "gain_error", "phase_error", "timing_error", "response_error", "speed"):
            check_positive(f"scenario.{name}", getattr(self, name), or_zero=True)
        check_range("scenario.elevation_range_deg", self.elevation_range_deg)
        check_flag("scenario.independent_gains", self.independent_gains)
        check_flag("scenario.exact_geometry", self.exact_geometry)
        if self._near_paths < self.num_paths and self.exact_geometry:
            raise InputError("A plane wave has no source to move; set scenario.near_share=1 or exact_geometry=false.")
        if self.distance_range is not None:
            check_positive_range("scenario.distance_range", self.distance_range)
        low, high = check_range("scenario.cos_angle_range", self.cos_angle_range)
        if low < -1 or high > 1:
            raise InputError(f"scenario.cos_angle_range is [{low:g}, {high:g}]; give cosines within [-1, 1].")

    @property
    def _near_paths(self) -> int:
        return near_count("scenario.near_share", self.near_share, self.num_paths)

    @property
    def model_order(self) -> int:
        return self.num_paths

    @property
    def summary(self) -> str:
        far = self.num_paths - self._near_paths
        return f"with L = {self.num_paths}" + (f" ({far} far)" if far else "")

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        numbers = np.stack([self._draw_paths(system, generator) for generator in generators], 1)
        cos_angle, distance, delay, real, imaginary = torch.tensor(numbers).to(device, dtype.to_real())
        paths = Paths(cos_angle, distance, delay, torch.complex(real, imaginary))
        if self.independent_gains:
            shape = (self.num_paths, system.num_subcarriers, 2)
            fading = torch.tensor(np.stack([generator.normal(0, 0.5**0.5, shape) for generator in generators]))
            paths = replace(paths, fading=torch.view_as_complex(fading).to(device, dtype))
        if system.antenna_positions is not None:
            paths = self._in_space(system, paths, generators)
        if system.snapshot_axis:
            paths = (self._moving if self.exact_geometry else self._over_snapshots)(system, paths, generators)
        h = paths.channel(system)
        if self.gain_error or self.phase_error:
            h = h * self.antenna_gains(system).to(h)
        if self.timing_error or self.response_error:
            h = h * self._dispersion(system).to(h)
        factor = unit_power_factor(h)
        position, velocity = paths.position, paths.user_velocity(system)
        return Channels(scaled(h, factor), replace(paths, gain=scaled(paths.gain, factor)), position, velocity)

    def _in_space(self, system: System, paths: Paths, generators: Sequence[np.random.Generator]) -> Paths:
        """`paths` with their directions in three dimensions, and a Gaussian factor for each polarisation."""
        array, like = system.array, paths.cos_angle
        degrees = np.stack([generator.uniform(*self.elevation_range_deg, self.num_paths) for generator in generators])
        turn, sine = like.new_tensor(np.radians(degrees)) * (array.dimensions > 1), sin_angle(like)
        direction = torch.stack([like, sine * turn.sin(), sine * turn.cos()], -1) @ like.new_tensor(array.axes)
        reference = torch.tensor(array.origin, device=like.device).expand(len(like), -1)
        paths = replace(paths, direction=direction, reference=reference)
        if array.polarisations == 1:
            return paths
        shape = (self.num_paths, array.polarisations, 2)
        factors = torch.view_as_complex(like.new_tensor(np.stack([each.standard_normal(shape) for each in generators])))
        return replace(paths, polarisation=at_unit_power(factors))

    def _over_snapshots(self, system: System, paths: Paths, generators: Sequence[np.random.Generator]) -> Paths:
        """`paths` with the Doppler shifts of uniform azimuths at the user, and a Gaussian factor for each port."""
        like, ports = paths.cos_angle, int(system.ports.max()) + 1
        azimuth = like.new_tensor(np.stack([each.uniform(0, 2 * np.pi, self.num_paths) for each in generators]))
        paths = replace(paths, doppler=self.speed / system.wavelength * azimuth.cos())
        if ports == 1:
            return paths
        factors = like.new_tensor(np.stack([each.standard_normal((self.num_paths, ports, 2)) for each in generators]))
        return replace(paths, port_gain=at_unit_power(torch.view_as_complex(factors)))

    def _moving(self, system: System, paths: Paths, generators: Sequence[np.random.Generator]) -> Paths:
        """`paths` whose sources move as the user and its mirror images do."""
        sources, like = paths.sources(), paths.distance
        axes = sources.new_tensor(system.array.axes)
        level = torch.stack([level_directions(each, (2,)) for each in generators]).to(axes) @ axes
        heading, forward = level.unbind(1)
        up = axes[1].expand_as(forward)
        frame = torch.stack([forward, torch.linalg.cross(up, forward), up], 2)
        mirror = mirrors(sources, pick(sources, power(paths.gain).argmax(1)))
        velocity = self.speed * (mirror @ heading[:, None, :, None])[..., 0]
        doppler = -(velocity * sources).sum(2) / like / system.wavelength
        orientation = (mirror @ frame[:, None]).to(like) if system.ports.any() else None
        return replace(paths, doppler=doppler.to(like), velocity=velocity.to(like), orientation=orientation)

    def antenna_gains(self, system: System) -> Tensor:
        """Each antenna's true complex gain, [antennas]. Drawn channels include it."""
        generator = next(Draws(self.array_seed).generators("array"))
        amplitude, phase = torch.tensor(generator.standard_normal((system.num_antennas, 2))).T
        return (1 + self.gain_error * amplitude) * phasor(self.phase_error * phase)

    def _dispersion(self, system: System) -> Tensor:
        """c(f) exp(-j2π f τₙ), [subcarriers, antennas]. log c is a Fourier series over the band, of Gaussian terms."""
        generator = next(Draws(self.array_seed).generators("array"))
        generator.standard_normal((system.num_antennas, 2))  # Skips the draws of `antenna_gains`.
        timing = self.timing_error * generator.standard_normal(system.num_antennas)
        angles = 2 * np.pi * np.outer(system.offsets / (system.occupied_bandwidth or 1), np.arange(1, RIPPLES + 1))
        terms = generator.standard_normal((2 * RIPPLES, 2)) @ [1, 1j] * self.response_error / RIPPLES**0.5
        ripple = np.hstack([np.cos(angles), np.sin(angles)]) @ terms
        return torch.tensor(np.exp(ripple[:, None] - 2j * np.pi * np.outer(system.offsets, timing)))

    def _draw_paths(self, system: System, generator: np.random.Generator) -> np.ndarray:
        """[u, r, τ, Re g, Im g] × paths."""
        count = self.num_paths
        cos_angle = generator.uniform(*self.cos_angle_range, count)
        distance = generator.uniform(*(self.distance_range or system.distance_range), count)
        delay = (distance + generator.uniform(0, self.max_excess_distance, count)) / SPEED_OF_LIGHT
        distance[self._near_paths :] = np.inf
        return np.stack([cos_angle, distance, delay, *generator.standard_normal((2, count))])
