"""One way to read a file's first trials, and how well a few paths then predict pilots that they have not seen."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.calibration.start import quick_paths
from nf_torch.diagnosis.prediction import Prediction, Split
from nf_torch.files.layout import in_fft_order
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.response import Calibration
from nf_torch.physics.system import System
from nf_torch.screening.stage import Screening
from nf_torch.tensors import normalised, peak_amplitude, power, where_true

# The number of paths in a quick fit, and the most in a fit that selects its own order.
QUICK_PATHS, MAX_PATHS = 4, 6
# The power over the median above which a subcarrier or measurement is dropped, as it would dominate each fit.
OUTLIER = 10.0


def finite(values: Tensor) -> Tensor:
    """`values` with zeros in place of NaN and infinity."""
    return torch.where(values.isfinite(), values, 0)


def without_fillers(y: Tensor) -> Tensor:
    """Finite `y`, with zeros in the subcarriers and measurements that hold one value throughout."""
    y = finite(y)
    rows, columns = ((y == y.narrow(axis, 0, 1)).all(axis, keepdim=True) & (y.shape[axis] > 2) for axis in (2, 1))
    return y.masked_fill(rows | columns, 0)


def measured(pilots: Pilots) -> Pilots:
    """Finite `pilots`, with zeros wherever the screening leaves out most trials, under either order of subcarriers."""
    y, system = finite(pilots.y), pilots.front_end.system
    for band in (system, in_fft_order(system)):
        faults = Screening().faults(Pilots(y, pilots.front_end.on(band), pilots.noise_variance))
        most = (peak_amplitude(y) > 0).sum() / 2
        y = y * (faults.subcarriers.sum(0) <= most)[:, None] * (faults.measurements.sum(0) <= most)
        y = y * ~faults.lost[:, None, None]
    return Pilots(y, pilots.front_end, pilots.noise_variance, colour=pilots.colour)


def _is_typical(levels: Tensor) -> Tensor:
    """Which `levels` [rows, n] are neither zero nor far above the others of their row."""
    median = torch.where(levels > 0, levels, torch.nan).nanmedian(1, keepdim=True).values
    return (levels > 0) & (levels <= OUTLIER * median)


def usable(pilots: Pilots) -> Pilots:
    """Finite `pilots` without the subcarriers and measurements that are empty or outliers, whitened."""
    y, front_end, system = pilots.y, pilots.front_end, pilots.front_end.system
    levels = power(normalised(y)[0])
    kept = _is_typical(levels.sum((0, 2))[None])[0]
    if not kept.all():
        offsets = tuple(system.offsets[kept.cpu().numpy()])
        y, front_end = y[:, where_true(kept)], front_end.on(replace(system, subcarrier_offsets=offsets))
    # A fade or a beam moves from trial to trial, and a fault stays.
    levels = levels[:, kept].sum(1)
    live = _is_typical(levels.median(0).values[None]) & (levels > 0)
    if not live.all() and live.any(1).all():
        y, front_end = y * live[:, None], front_end.using(front_end.operator.weighted(live.to(y)))
    return Pilots(y, front_end, pilots.noise_variance, colour=pilots.colour).whitened()


def _calibrated(pilots: Pilots, calibration: Calibration) -> Pilots:
    """The pilots of an ideal array, with the gains as part of Φ."""
    first = quick_paths(pilots, QUICK_PATHS, calibration).h if calibration.needs_first_estimate(pilots) else None
    level = calibration.equalised(pilots, first)
    return Pilots(level.y, level.front_end.with_gains(calibration(pilots)), level.noise_variance)


@dataclass(frozen=True)
class Reading:
    """The `stored` pilots, perhaps conjugated, from an array with this `calibration`.

    Attributes:
        slips: For each slip that this reading corrects, its cause and its remedy.
        free_gains: Whether a path has a gain on each subcarrier, and no delay.
    """

    stored: Pilots
    conjugated: bool = False
    slips: tuple[tuple[str, str], ...] = ()
    calibration: Calibration | None = None
    free_gains: bool = False

    @property
    def system(self) -> System:
        return self.stored.front_end.system

    @cached_property
    def pilots(self) -> Pilots:
        """The cleaned, whitened pilots that are fitted."""
        pilots = usable(self.stored)
        if self.conjugated:
            front_end = pilots.front_end.using(pilots.front_end.operator.conj())
            pilots = Pilots(pilots.y.conj_physical(), front_end, pilots.noise_variance)
        return pilots if self.calibration is None else _calibrated(pilots, self.calibration)

    @cached_property
    def split(self) -> Split:
        return Split.of(self.pilots, self.free_gains)

    @cached_property
    def strongest(self) -> Prediction:
        """By one path."""
        return self.split.predicted(1)

    @cached_property
    def needed(self) -> Prediction:
        """By as many paths as stand out, up to `MAX_PATHS`. It is slower, so it only confirms a finding."""
        return self.split.predicted(MAX_PATHS)

    @cached_property
    def without_delays(self) -> "Reading":
        """With free gains, except among the grating lobes of spaced modules, where that search takes seconds a path."""
        return self if self.free_gains or self.system.array.lattice.count > 1 else replace(self, free_gains=True)

    def mended(self, cause: str, remedy: str, stored: Pilots | None = None) -> "Reading":
        """This reading with one more slip corrected, which gives the pilots `stored`."""
        return replace(self, stored=self.stored if stored is None else stored, slips=(*self.slips, (cause, remedy)))
