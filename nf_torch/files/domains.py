"""Data over delay taps or beams, brought to subcarriers and antennas."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError, InputWarning
from nf_torch.physics.system import System

DOMAINS = ("frequency", "delay", "angle_delay")
PATHS_WITHOUT_DELAYS = (
    "DeepMIMO's time domain holds a gain for each path and no delays, so it has no frequency response; "
    "generate the channels with freq_domain=1."
)


@dataclass(frozen=True)
class Domain:
    """What the last two axes of `y` and `h` run over.

    Attributes:
        name: One of `DOMAINS`. Taps are the unitary inverse DFT of the subcarriers as listed, and beams the unitary
            DFT of the antennas.
        baseband: The taps are instead samples of an impulse response about the carrier, as Sionna's are.
    """

    name: str = "frequency"
    baseband: bool = False

    def check(self, system: System, every_antenna: bool, coloured: bool) -> None:
        """Refuse data that the transforms do not describe."""
        if self.name == "angle_delay" and (coloured or not every_antenna or not system.is_line):
            raise InputError(
                "data.domain=angle_delay needs every antenna of a uniform line, and white noise; "
                "transform the beams back yourself, and give data.domain=delay."
            )
        if self.name != "frequency" and self.baseband:
            _bins(system)

    def noise_gain(self, system: System) -> int:
        """The noise variance on a subcarrier over that on a tap."""
        return system.num_subcarriers if self.name != "frequency" and self.baseband else 1

    def to_frequency(self, values: Tensor, system: System) -> Tensor:
        """[..., subcarriers, antennas] from [..., taps, antennas or beams]."""
        if self.name == "frequency":
            return values
        if self.name == "angle_delay":
            values = torch.fft.ifft(values, dim=-1, norm="ortho")
        if self.baseband:
            return torch.fft.fft(values, dim=-2)[..., _bins(system), :].contiguous()
        return torch.fft.fft(values, dim=-2, norm="ortho").contiguous()


def _bins(system: System) -> Tensor:
    """[subcarriers]: the bin of the taps' DFT that each one is."""
    count = system.num_subcarriers
    bins = system.offsets * count / (system.occupied_bandwidth or 1)
    if np.abs(bins - bins.round()).max() > 1e-3:
        raise InputError(
            "Sionna's taps give evenly spaced subcarriers with one at the carrier, which subcarrier_offsets are not; "
            "give only system.bandwidth=, the taps' sampling rate."
        )
    return torch.tensor(bins.round().astype(np.int64) % count)


def warn_of_listed_paths(h: Tensor) -> None:
    """Warn if each "subcarrier" of `h` [..., subcarriers, antennas] is one plane wave, and of another strength."""
    size = h.abs().flatten(0, -3).double()
    peaks = size.amax(2, keepdim=True)
    flat = bool((peaks - size <= 1e-4 * peaks).all())
    # One path has the same strength on most subcarriers that are used.
    typical = peaks.masked_fill(peaks == 0, torch.nan).nanmedian(1).values
    if flat and (peaks.amax(1) > 2 * typical).any():
        message = f"The last axis seems to list paths, not subcarriers. {PATHS_WITHOUT_DELAYS}"
        warnings.warn(message, InputWarning, stacklevel=2)
