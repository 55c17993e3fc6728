"""DL-OMP's two subarrays, and the distance-parameterised dictionary W(r) that each one sees."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.fitting.grids import angle_grid
from nf_torch.fitting.observation import Observation
from nf_torch.physics.geometry import path_difference, seen_from
from nf_torch.physics.system import System
from nf_torch.tensors import constant, energy, phasor


@dataclass(frozen=True)
class Dictionary:
    """The initial dictionary W° at r_max, from which Proposition 2 gives every update.

    One guard column lies beyond each end of [-1, 1], so that every angle has two neighbours.

    Attributes:
        cos_angles: [columns].
        phase: [columns, size], of the conjugate of W°.
        initial: [columns, size], the conjugate of W°.
        chirp: [size], k x² / 2 in rad m.
        origin: 1 / r_max, in 1/m.
        step: The spacing of `cos_angles`.
        drift: How far in cos θ an update can move a peak.
    """

    cos_angles: Tensor
    phase: Tensor
    initial: Tensor
    chirp: Tensor
    origin: float
    step: float
    drift: float

    def window(self, first: Tensor, width: int) -> Tensor:
        """[trials, width] columns from `first` [trials] on, moved to lie inside the dictionary."""
        width = min(width, len(self.cos_angles))
        start = first.clamp(0, len(self.cos_angles) - width)
        return start[:, None] + torch.arange(width, device=first.device)

    def column_of(self, cos_angle: Tensor) -> Tensor:
        """The column nearest to each `cos_angle`."""
        return ((cos_angle.detach() - self.cos_angles[0]) / self.step).round().long()

    def correlate(
        self, signal: Tensor, columns: Tensor, inverse_distance: Tensor | None, shared_cos_angle: Tensor | None
    ) -> Tensor:
        """Wᴴ z, [trials, width, subcarriers], for `signal` [trials, subcarriers, size].

        W is W° if `inverse_distance` [trials] is None. Otherwise each column is updated with its own
        angle, as in Algorithm 2, or all with `shared_cos_angle` [trials], as in Algorithm 1.
        """
        if inverse_distance is None:
            if columns.shape[1] == len(self.initial):
                return self.initial @ signal.mT
            return self.initial[columns] @ signal.mT
        cos_angle = self.cos_angles[columns] if shared_cos_angle is None else shared_cos_angle[:, None]
        curvature = (1 - cos_angle.square()) * (inverse_distance[:, None] - self.origin)
        return phasor(torch.addcmul(self.phase[columns], curvature[..., None], self.chirp)) @ signal.mT


@constant
def _dictionary(system: System, size: int, angles: int, dtype: torch.dtype, device: torch.device) -> Dictionary:
    cos_angles = angle_grid(angles, guard=1)
    x = torch.arange(size, dtype=torch.float64) * system.spacing
    origin = system.inverse_range[0]
    phase = system.wavenumber * path_difference(x, cos_angles[:, None], x.new_tensor(origin))
    return Dictionary(
        cos_angles=cos_angles.to(device, dtype),
        phase=phase.remainder(2 * math.pi).to(device, dtype),
        initial=phasor(phase).to(device, dtype.to_complex()),
        chirp=(system.wavenumber * x.square() / 2).to(device, dtype),
        origin=origin,
        step=2 / angles,
        # A wrong curvature smears a peak over size · d · Δρ; the middle of the smear is the likeliest.
        drift=0.75 * size * system.spacing * (system.inverse_range[1] - origin),
    )


@dataclass(frozen=True)
class Subarrays:
    """A residual split into z₁ and z₂, each [trials, subcarriers, size], with their geometry.

    Attributes:
        start: [1 or trials], the position of subarray 1's first antenna, in metres.
        baseline: [1 or trials], δ, in metres.
        inverse_range: The bounds of ρ₁, seen from subarray 1.
        level: [trials], the correlation power of a column if the residual were all noise.
    """

    system: System
    first: Tensor
    second: Tensor
    dictionary: Dictionary
    start: Tensor
    baseline: Tensor
    inverse_range: tuple[Tensor, Tensor]
    level: Tensor

    @classmethod
    def of(cls, observation: Observation, residual: Tensor, angles: int) -> "Subarrays":
        system, x = observation.system, observation.positions[..., 0]
        size = residual.shape[2] // 2
        start = x[:, 0]
        nearest, farthest = system.distance_range
        inverse_range = (1 / (farthest + start), 1 / (nearest - start).clamp_min(nearest / 2))
        dictionary = _dictionary(system, size, angles, x.dtype, x.device)
        first, second = residual.split(size, 2)
        baseline, level = x[:, size] - start, energy(residual, 2) / 2
        return cls(system, first, second, dictionary, start, baseline, inverse_range, level)

    def second_angle_range(self, cos_angle: Tensor) -> tuple[Tensor, Tensor]:
        """The cos θ₂ that the distance range allows for cos θ₁, widened by half a bin to hold a column."""
        high, low = (seen_from(self.baseline, cos_angle.detach(), bound)[0] for bound in self.inverse_range)
        return low - self.dictionary.step / 2, high + self.dictionary.step / 2
