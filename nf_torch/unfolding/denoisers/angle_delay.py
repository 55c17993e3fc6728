"""The transform from a channel to its cells of distance, delay and direction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.fitting.delays import delay_grid
from nf_torch.physics.system import System
from nf_torch.unfolding.denoisers.focus import chirps_of


def in_order(system: System, field: Tensor) -> Tensor:
    """`field` [..., antennas] on `system.in_order`."""
    return field if system.line_order is None else field[..., torch.tensor(system.line_order)]


def as_listed(system: System, field: Tensor) -> Tensor:
    """The inverse of `in_order`."""
    return field if system.line_order is None else field[..., torch.tensor(system.line_order).argsort()]


@dataclass(frozen=True)
class AngleDelay:
    """A tight frame whose atoms have unit norm, so white noise keeps its variance in each cell.

    A spectrum is [trials, rings, delays, rows, beams]. A ring holds the sources of one wavefront curvature, as in
    Cui and Dai's polar dictionary; unless the frame is `polar`, the only ring is the far field.
    """

    system: System
    polar: bool = False
    oversampling: int = 1

    def analyse(self, field: Tensor) -> Tensor:
        """The spectrum of `field` [trials, subcarriers, antennas]."""
        slots, count = self._slots(field)
        grid = field.new_zeros(len(field), count, field.shape[2]).index_copy(1, slots, in_order(self.system, field))
        taps = torch.fft.ifft(grid * len(slots) ** -0.5, dim=1, norm="forward")[:, None]
        return self.system.array.beams(self.oversampling).analyse(taps * self._chirps(field) if self.polar else taps)

    def synthesize(self, spectrum: Tensor) -> Tensor:
        """The field whose spectrum is nearest to `spectrum`."""
        rings, (slots, _) = self.system.array.beams(self.oversampling).synthesize(spectrum), self._slots(spectrum)
        taps = (rings * self._chirps(spectrum).conj()).mean(1) if self.polar else rings[:, 0]
        grid = torch.fft.fft(taps, dim=1, norm="forward").index_select(1, slots)
        return as_listed(self.system, grid * len(slots) ** 0.5)

    def _chirps(self, like: Tensor) -> Tensor:
        return chirps_of(self.system.in_order, like.dtype.to_real(), like.device)[:, None]

    def _slots(self, like: Tensor) -> tuple[Tensor, int]:
        """Each subcarrier's place in the FFT, and its length. Subcarriers on no common step count as evenly spaced."""
        grid = delay_grid(self.system, 1, like.dtype.to_real(), like.device)
        if grid.slots is not None:
            return grid.slots, grid.count
        return grid.offsets.argsort().argsort(), self.system.num_subcarriers
