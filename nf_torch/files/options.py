"""The conventions that a data file is read with."""

from dataclasses import dataclass, field

from nf_torch.physics.response import Calibration
from nf_torch.physics.shapes import Listing


@dataclass(frozen=True)
class Options:
    """The keys under `data.` that the file was read with, how its preset numbers a panel, and its `calibration`."""

    conjugate: bool = False
    conjugate_combiner: bool = False
    fft_order: bool = False
    listing: Listing = field(default_factory=Listing)
    combiner_axes: tuple[str, ...] = ()
    calibration: Calibration | None = None
