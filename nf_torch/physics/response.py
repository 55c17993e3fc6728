"""A learned gain, phase and timing offset for each antenna, and a frequency response common to all."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.errors import as_ranges
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import phasor, power


class Calibration(nn.Module):
    """The array's true response is the ideal one times gₙ c(f) exp(-j2π (f - f₀) τₙ), with f₀ the middle of the band.

    Attributes:
        gains: [antennas, 2], g as real and imaginary parts, which survive `.double()` as a complex tensor would not.
        seen: [antennas], whether the training data held the antenna. The others keep the factor 1.
        timing: [antennas], τ as the phase in rad that it makes at the edge of the band.
        response: [knots, 2], log c as real and imaginary parts. It is linear between the knots and constant beyond.
        offsets: [knots], ascending, in Hz from the carrier.
    """

    seen: Tensor
    offsets: Tensor

    def __init__(self, num_antennas: int) -> None:
        super().__init__()
        self.gains = nn.Parameter(torch.tensor([1.0, 0.0]).repeat(num_antennas, 1))
        self.register_buffer("seen", torch.ones(num_antennas, dtype=torch.bool))
        self.timing = nn.Parameter(torch.zeros(num_antennas))
        self.response = nn.Parameter(torch.zeros(1, 2))
        self.register_buffer("offsets", torch.zeros(1))

    @classmethod
    def of(cls, system: System, gains: Tensor, timing: Tensor | None = None) -> "Calibration":
        """Fixed `gains` and `timing` [antennas], on the band of `system`."""
        calibration = cls(system.num_antennas).to(gains.device, gains.real.dtype).requires_grad_(False)
        calibration.cover(system)
        calibration.gains.copy_(torch.view_as_real(gains.resolve_conj()))
        if timing is not None:
            calibration.timing.copy_(timing)
        return calibration

    def blind_spots(self) -> str | None:
        """A sentence on the antennas that could not be calibrated, if there are any."""
        unseen = (~self.seen).nonzero()[:, 0].tolist()
        if not unseen:
            return None
        return (
            f"The calibration data never saw {len(unseen)} of {len(self.seen)} antennas ({as_ranges(unseen)}, counted "
            "from 0), so they stay uncalibrated; train on pilots that cover every antenna."
        )

    def cover(self, system: System) -> None:
        """Hold the response at the subcarriers of `system`, unless something was learned on others."""
        if not self.is_dispersive:
            self.offsets = torch.tensor(np.sort(system.offsets)).to(self.offsets)
            self.response.data = self.response.new_zeros(system.num_subcarriers, 2)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        # The response keeps the subcarriers that it was learned on, whatever band it now serves.
        if (offsets := state_dict.get(f"{prefix}offsets")) is not None and offsets.shape != self.offsets.shape:
            self.offsets = self.offsets.new_zeros(offsets.numel())
            self.response.data = self.response.new_zeros(offsets.numel(), 2)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    @property
    def is_dispersive(self) -> bool:
        """Whether the factors change with frequency."""
        return bool(self.timing.any() or self.response.any())

    def forward(self, pilots: Pilots) -> Tensor:
        """g [antennas], complex, in the precision and on the device of `pilots`."""
        return torch.view_as_complex(self.gains).to(pilots.y)

    def across(self, offsets: np.ndarray) -> np.ndarray:
        """`offsets` in Hz from the carrier, as (f - f₀) over half of the knots' span."""
        knots = self.offsets.numpy(force=True)
        return np.asarray((offsets - knots.mean()) / (np.ptp(knots) / 2 or np.inf))

    def _dispersion(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """c [subcarriers, 1], and the timing offsets' factors [subcarriers, antennas]."""
        offsets, knots, like = pilots.front_end.system.offsets, self.offsets.numpy(force=True), pilots.y.real
        place = np.interp(offsets, knots, np.arange(len(knots)))
        below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
        response = self.response.to(like)
        logarithm = torch.lerp(response[below], response[above], like.new_tensor(place - below)[:, None])
        across = like.new_tensor(self.across(offsets))
        return torch.view_as_complex(logarithm).exp()[:, None], phasor(-across[:, None] * self.timing.to(like))

    def factors(self, pilots: Pilots) -> Tensor:
        """The whole response [subcarriers, antennas]."""
        common, turns = self._dispersion(pilots)
        return self(pilots) * common * turns

    def equalised(self, pilots: Pilots, first: Tensor | None = None, order: np.ndarray | None = None) -> Pilots:
        """The pilots of an array that has the gains g alone.

        With D for the timing offsets' factors, Φ (D̄ - 1) x is added to y / c; x is the field at the antennas. For a
        selection x = Φ⁺ y / c is exact. A combiner hides a part of x, which a `first` estimate of the channel supplies.
        The pilots list the antennas in this `order`, if one is given.
        """
        if not self.is_dispersive:
            return pilots
        (common, turns), operator = self._dispersion(pilots), pilots.front_end.operator
        y, turns = pilots.y / common, turns if order is None else turns[:, order.tolist()]
        field = torch.zeros_like(turns).expand(len(y), -1, -1) if first is None else first / common
        field = field + operator.pseudo_inverse(y - operator.measure(field))
        noise = pilots.noise_variance
        noise = None if noise is None else noise * power(common.detach()).reciprocal().mean()
        return Pilots(y + operator.measure((turns.conj() - 1) * field), pilots.front_end, noise)

    def needs_first_estimate(self, pilots: Pilots) -> bool:
        """Whether `equalised` needs a `first` estimate: behind a combiner, with timing offsets."""
        return pilots.front_end.matrix is not None and bool(self.timing.any())
