"""The screening stage: from pilots as they were recorded to an `Observation`, with a precision for each value."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count, check_flag
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.fitting.observation import Observation
from nf_torch.physics.operators import Selection
from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.physics.system import System
from nf_torch.screening.cells import filled, scattered_cells
from nf_torch.screening.faults import Faults, find_faults, suspects, without_fades
from nf_torch.screening.interference import interfered_subcarriers
from nf_torch.screening.precision import Precision, measured_values
from nf_torch.screening.symbols import per_user
from nf_torch.screening.tally import ScreeningWarning, Tally, summary
from nf_torch.tensors import where_true


class Screened(Pilots):
    """Pilots under white noise that have passed the stage. An estimator within another does not screen them again."""


class Masked(Pilots):
    """Pilots whose NaN mark missing values, also for a screening that does not `detect`."""


@dataclass(frozen=True)
class Screening:
    """Leaves out what is no measurement, and weighs the rest by its noise. Set it as an estimator's `screening`.

    Args:
        detect: Find subcarriers, measurements and trials that are zero, NaN, a filler, leakage, interference or
            noise alone.
        weigh: Learn the noise of each measurement, and noise ahead of the combiner, unless a covariance is given.
        subcarriers: Indices from 0 that are left out in any case.
        antennas: The same for antennas. Behind a combiner, they are taken to add nothing.
        measurements: The same for the last axis of y.
    """

    detect: bool = True
    weigh: bool = True
    subcarriers: Sequence[int] = ()
    antennas: Sequence[int] = ()
    measurements: Sequence[int] = ()

    def __post_init__(self) -> None:
        plain = vars(self)
        for name in ("detect", "weigh"):
            plain[name] = check_flag(f"screening.{name}", plain[name])
        for name in ("subcarriers", "antennas", "measurements"):
            listed = plain[name].tolist() if isinstance(plain[name], Tensor | np.ndarray) else plain[name]
            listed = listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
            plain[name] = tuple(check_count(f"an index in screening.{name}", index, 0) for index in listed)

    def run(
        self,
        system: System,
        pilots: Pilots,
        estimate: Callable[[Observation, Tensor], Estimate],
        size: int | None = None,
    ) -> Estimate:
        """Estimate `pilots` for an estimator's `system`, at most `size` trials at once, and warn of what was left out.

        `estimate` gets an observation, and the indices of its trials in `pilots`.
        """
        screening, allows_nan = self._for(pilots), isinstance(pilots, Masked)
        pilots, size = per_user(pilots), size or len(pilots) * 2**20
        parts, members, tallies = [], [], []
        for start in range(0, len(pilots), size):
            batch = pilots if size >= len(pilots) else pilots[start : start + size]
            observations, tally = screening.observed(system, batch, allows_nan)
            tallies.append(tally)
            for trials, observation in observations:
                members.append(start + trials)
                parts.append(observation.restored(estimate(observation, start + trials)))
        _warn(tallies)
        return join(parts, members)

    def observed(
        self, system: System, pilots: Pilots, allows_nan: bool = False
    ) -> tuple[list[tuple[Tensor, Observation]], Tally]:
        """`pilots` as one observation with its trials' indices, and what was left out.

        There are several observations only if the trials differ in which of their snapshots have pilots.
        """
        grid, precision = estimated_grid(system, pilots.front_end.system), self._precision(pilots, allows_nan)
        observations = []
        for trials, snapshots in precision.by_snapshots():
            white, measured, learned = precision.whitened(trials, snapshots)
            observation = Observation.of(grid, white, measured, snapshots)
            # A variance that was given for white noise no longer holds where the noise turned out to have a colour.
            observations.append((trials, replace(observation, noise=observation.noise.masked_fill(learned, torch.nan))))
        return observations, precision.tally

    def cleaned(self, pilots: Pilots, interpolate: bool = True) -> Screened:
        """Plain pilots under white noise, for a module that takes no `Observation`. It warns as `run` does.

        A dead measurement is a zero, with a zero row in Φ. Missing subcarriers are zero unless they are interpolated.
        """
        pilots, screening = per_user(pilots), self._for(pilots)
        precision, grid = screening._precision(pilots, False), pilots.front_end.system
        _warn([precision.tally])
        white, measured, _ = precision.whitened(
            torch.arange(len(pilots), device=pilots.y.device), np.arange(len(grid.times))
        )
        y, front_end = white.y, white.front_end.on(grid)
        if measured is not None and (interpolate or not grid.snapshot_axis):
            y = filled(grid.one_snapshot, y, ~measured & (interpolate | measured.any(2, keepdim=True)))
        front_end.per_snapshot = len(grid.times) > 1 and front_end.operator.num_trials > 1
        return Screened(y.view(*pilots.y.shape[:-1], -1), front_end, pilots.noise_variance, leakage=pilots.leakage)

    def tally(self, pilots: Pilots) -> Tally:
        """What would be left out of `pilots`, and weighed."""
        return self._precision(per_user(pilots), False).tally

    def faults(self, pilots: Pilots) -> Faults:
        """What is named, and what is detected, in `pilots` without snapshots."""
        return self._faults(per_user(pilots), False)[0]

    def _for(self, pilots: Pilots) -> "Screening":
        return Screening(detect=False, weigh=False) if isinstance(pilots, Screened) else self

    def _precision(self, pilots: Pilots, allows_nan: bool) -> Precision:
        flat, snapshots = pilots.flat(), len(pilots.front_end.system.times)
        # The entries with one number are the same receivers at different times.
        series = torch.arange(len(flat), device=flat.y.device) // (1 if pilots.front_end.per_snapshot else snapshots)
        if snapshots == 1 or len(sent := where_true(~unmeasured(flat.y))) in (0, len(flat)):
            faults, scattered, y = self._faults(flat, allows_nan or (snapshots > 1 and len(sent) == 0), series)
        else:  # A snapshot without pilots is no fault: it asks for a prediction.
            faults, scattered, y = (
                self._named(flat),
                torch.zeros_like(flat.y, dtype=torch.bool),
                torch.zeros_like(flat.y),
            )
            found, cells, y[sent] = self._faults(flat[sent], allows_nan, series[sent])
            faults = faults.put(sent, found)
            scattered[sent] = False if cells is None else cells
        front_end = flat.front_end
        if self.antennas and not isinstance(front_end.operator, Selection):
            front_end = front_end.with_gains((~self._marked("antennas", front_end.system.num_antennas, y.device)).to(y))
        measured = measured_values(y, faults, scattered, flat.noise_variance)
        return Precision.of(flat.with_y(y, front_end), measured, faults, scattered, pilots.front_end, self.weigh)

    def _faults(
        self, pilots: Pilots, allows_nan: bool, series: Tensor | None = None
    ) -> tuple[Faults, Tensor | None, Tensor]:
        """The faults; any scattered cells that are missing; and `y` with those interpolated and faults zeroed."""
        y, faults, scattered = pilots.y, self._named(pilots), None
        is_finite = bool(y.sum().isfinite())
        if not (self.detect or allows_nan or is_finite or (y.isfinite() | faults.cells).all()):
            raise InputError("y holds NaN or infinity; name those places, or set screening.detect to true.")
        if (self.detect or allows_nan) and not (is_finite and y.count_nonzero() == y.numel()):
            scattered = scattered_cells(pilots, faults.cells) & (self.detect | ~y.isfinite())
            # The tests below compare whole subcarriers and measurements, in which a hole would pass for a fault.
            y = filled(pilots.front_end.system, y, scattered)
        if self.detect and len(trials := suspects(y)):
            faults = faults.put(trials, find_faults(pilots.with_y(y)[trials], faults[trials]))
            faults = faults if series is None else without_fades(faults, y, series)
        if not is_finite or faults.any():
            y = y.masked_fill(faults.cells | ~y.isfinite(), 0)
        if self.detect and (interfered := interfered_subcarriers(y.detach(), pilots.front_end.system)).any():
            faults, y = replace(faults, subcarriers=faults.subcarriers | interfered), y * ~interfered[..., None]
        return faults, scattered, y

    def _named(self, pilots: Pilots) -> Faults:
        y, operator = pilots.y, pilots.front_end.operator
        subcarriers = self._marked("subcarriers", y.shape[1], y.device).repeat(len(y), 1)
        measurements = self._marked("measurements", y.shape[2], y.device).repeat(len(y), 1)
        if self.antennas and isinstance(operator, Selection):
            measurements |= self._marked("antennas", operator.num_antennas, y.device)[operator.antennas.to(y.device)]
        if subcarriers.all() or measurements.all(1).any():
            raise InputError("The screening names every subcarrier or every measurement; leave some to estimate from.")
        return Faults(subcarriers, measurements, subcarriers.new_zeros(len(y)), torch.zeros_like(measurements))

    def _marked(self, name: str, count: int, device: torch.device) -> Tensor:
        marked, indices = torch.zeros(count, dtype=torch.bool, device=device), list(getattr(self, name))
        if indices and max(indices) >= count:
            raise InputError(f"screening.{name} names {max(indices)}, but there are {count}; count them from 0.")
        return marked.index_fill(0, torch.tensor(indices, device=device), True) if indices else marked


def estimated_grid(system: System, measured: System) -> System:
    """An estimator's `system` with the snapshots of the `measured` one, and with any limits on delay and Doppler."""
    taken = {name: getattr(measured, name) for name in ("snapshot_times", "snapshot_port", "port_positions")}
    if measured.port_positions is None and measured.snapshot_port == system.snapshot_port:
        taken["port_positions"] = system.port_positions
    taken["delay_window"] = measured.delay_window or system.delay_window
    taken["max_doppler"] = system.max_doppler if measured.max_doppler is None else measured.max_doppler
    return system if all(getattr(system, name) == value for name, value in taken.items()) else replace(system, **taken)


def _warn(tallies: Sequence[Tally]) -> None:
    if line := summary(tallies):
        warnings.warn(line, ScreeningWarning, stacklevel=3)
