"""The screening stage: from pilots as they were recorded to groups of trials that an estimator can trust."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count, check_flag
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.physics.noise import Colour
from nf_torch.physics.operators import Selection
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.faults import Faults, find_faults, suspects
from nf_torch.screening.filling import interpolated, on_full_grid
from nf_torch.screening.interference import interfered_subcarriers
from nf_torch.screening.missing import first_fill, scattered_cells, with_missing_cells
from nf_torch.screening.noise import learn_noise
from nf_torch.screening.symbols import per_user
from nf_torch.screening.tally import ScreeningWarning, Tally, summary
from nf_torch.tensors import where_true

# Filled values hold no noise. A measurement with more than this share of them would pass for a quiet one.
MOST_FILLED = 0.25


class Screened(Pilots):
    """Pilots under white noise that have passed the stage. An estimator within another does not screen them again."""


@dataclass(frozen=True)
class Needs:
    """What an estimator cannot do without.

    Attributes:
        all_subcarriers: Those that are left out are interpolated in its pilots.
        all_measurements: Those that are left out stay in place as zeros, with a zero row in Φ.
    """

    all_subcarriers: bool = True
    all_measurements: bool = True


@dataclass(frozen=True)
class Part:
    """Some `trials` of a batch, with their `pilots`. If those lack subcarriers, `kept` indexes the others."""

    trials: Tensor
    pilots: Screened
    kept: np.ndarray | None

    def restored(self, estimate: Estimate, system: System) -> Estimate:
        """The `estimate` from these pilots, on the full grid of `system`."""
        measured = self.pilots.front_end.system
        return estimate if self.kept is None else on_full_grid(estimate, system, measured, self.kept)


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
        self, pilots: Pilots, estimate: Callable[[Part], Estimate], needs: Needs, size: int | None = None
    ) -> Estimate:
        """`estimate` each part of `pilots`, at most `size` trials at once, and warn of what was left out."""
        pilots = per_user(pilots)
        size, estimates = size or len(pilots), []
        tallies: list[Tally] = []
        for start in range(0, len(pilots), size):
            batch = pilots if size >= len(pilots) else pilots[start : start + size]
            estimates.append(self._batch(batch, estimate, needs, tallies))
        if line := summary(tallies):
            warnings.warn(line, ScreeningWarning, stacklevel=2)
        return estimates[0] if len(estimates) == 1 else join(estimates)

    def _batch(
        self, pilots: Pilots, estimate: Callable[[Part], Estimate], needs: Needs, tallies: list[Tally]
    ) -> Estimate:
        """The estimate of one batch, whose counts go to `tallies`. Only trials with missing cells are repeated."""
        counts: dict[int, Tally] = {}

        def once(screening: Screening, trials: Tensor, some: Pilots) -> Estimate:
            parts, counts[int(trials[0])] = screening._parts(some, needs)
            system = pilots.front_end.system
            done = [part.restored(estimate(replace(part, trials=trials[part.trials])), system) for part in parts]
            return done[0] if len(done) == 1 else join(done, [part.trials for part in parts])

        if (missing := self._missing(pilots)) is None:
            result = once(self, torch.arange(len(pilots), device=pilots.y.device), pilots)
        else:
            some, many = missing.any(2).any(1), (missing.float().mean(1) > MOST_FILLED).any(1)
            kinds = ((~some, self), (some & ~many, self), (many, replace(self, weigh=False)))
            groups = [(where_true(marked), screening) for marked, screening in kinds if marked.any()]
            done = [
                with_missing_cells(pilots[trials], missing[trials], partial(once, screening, trials))
                for trials, screening in groups
            ]
            result = join(done, [trials for trials, _ in groups])
            next(iter(counts.values())).filled = int(some.sum())
        tallies.extend(counts.values())
        return result

    def _missing(self, pilots: Pilots) -> Tensor | None:
        """The `scattered_cells` outside the places that are named."""
        if not self.detect or (pilots.y.count_nonzero() == pilots.y.numel() and pilots.y.sum().isfinite()):
            return None
        missing = scattered_cells(pilots, self._named(pilots).cells)
        return missing if missing.any() else None

    def _filled(self, pilots: Pilots) -> tuple[Pilots, int]:
        """`pilots` with a `first_fill` of their missing cells, and the number of trials that have any."""
        if (missing := self._missing(pilots)) is None:
            return pilots, 0
        return pilots.with_y(first_fill(pilots, missing)[0]), int(missing.any(2).any(1).sum())

    def parts(self, pilots: Pilots, needs: Needs) -> tuple[list[Part], Tally]:
        """The trials of `pilots`, grouped by what they leave out and by their kind of noise."""
        pilots, filled = self._filled(per_user(pilots))
        parts, tally = self._parts(pilots, needs)
        return parts, replace(tally, filled=filled)

    def _parts(self, pilots: Pilots, needs: Needs) -> tuple[list[Part], Tally]:
        faults = self._faults(pilots)
        if self.antennas and not isinstance(pilots.front_end.operator, Selection):
            live = ~self._marked("antennas", pilots.front_end.system.num_antennas, pilots.y.device)
            front_end = pilots.front_end.with_gains(live.to(pilots.y))
            pilots = Pilots(pilots.y, front_end, pilots.noise_variance, colour=pilots.colour)
        tally = Tally.of(faults)
        if tally.reduced or tally.lost:
            y = pilots.y.masked_fill(faults.cells, 0)
            pilots = Pilots(y, pilots.front_end, pilots.noise_variance, colour=pilots.colour)
        groups = [torch.arange(len(pilots), device=pilots.y.device)]
        if tally.reduced:
            masks = torch.cat([faults.subcarriers, faults.measurements], 1)
            distinct, kinds = masks.unique(dim=0, return_inverse=True)
            groups = [where_true(kinds == kind) for kind in range(len(distinct))]
        parts = []
        for trials in groups:
            group = pilots if len(groups) == 1 else pilots[trials]
            for part in self._group(group, faults[trials[:1]], needs, tally):
                parts.append(replace(part, trials=trials[part.trials]))
        return parts, tally

    def faults(self, pilots: Pilots) -> Faults:
        """What is named, and what is detected."""
        return self._faults(self._filled(per_user(pilots))[0])

    def _named(self, pilots: Pilots) -> Faults:
        y, operator = pilots.y, pilots.front_end.operator
        subcarriers = self._marked("subcarriers", y.shape[1], y.device).repeat(len(y), 1)
        measurements = self._marked("measurements", y.shape[2], y.device).repeat(len(y), 1)
        if self.antennas and isinstance(operator, Selection):
            measurements |= self._marked("antennas", operator.num_antennas, y.device)[operator.antennas.to(y.device)]
        if subcarriers.all() or measurements.all(1).any():
            raise InputError("The screening names every subcarrier or every measurement; leave some to estimate from.")
        return Faults(subcarriers, measurements, subcarriers.new_zeros(len(y)), torch.zeros_like(measurements))

    def _faults(self, pilots: Pilots) -> Faults:
        y, faults = pilots.y, self._named(pilots)
        if not self.detect:
            if not y.sum().isfinite() and not (y.isfinite() | faults.cells).all():
                raise InputError("y holds NaN or infinity; name those places, or set screening.detect to true.")
            return faults
        trials = suspects(y)
        if len(trials):
            faults = faults.put(trials, find_faults(pilots[trials], faults[trials]))
        if len(trials) or self.subcarriers or self.antennas or self.measurements:
            y = y.masked_fill(faults.cells, 0)
        return replace(
            faults, subcarriers=faults.subcarriers | interfered_subcarriers(y.detach(), pilots.front_end.system)
        )

    def _marked(self, name: str, count: int, device: torch.device) -> Tensor:
        marked, indices = torch.zeros(count, dtype=torch.bool, device=device), list(getattr(self, name))
        if indices and max(indices) >= count:
            raise InputError(f"screening.{name} names {max(indices)}, but there are {count}; count them from 0.")
        return marked.index_fill(0, torch.tensor(indices, device=device), True) if indices else marked

    def _group(self, pilots: Pilots, faults: Faults, needs: Needs, tally: Tally) -> Iterator[Part]:
        """The parts of trials that all have the `faults` of one."""
        system, dead, kept, ignored = pilots.front_end.system, faults.measurements[0], None, None
        if faults.subcarriers.any():
            kept = where_true(~faults.subcarriers[0]).cpu().numpy()
            front_end = pilots.front_end.on(replace(system, subcarrier_offsets=tuple(system.offsets[kept])))
            pilots = Pilots(pilots.y[:, kept.tolist()], front_end, pilots.noise_variance, colour=pilots.colour)
        if dead.any():
            in_place = needs.all_measurements and (pilots.colour is None or pilots.colour.vectors is None)
            pilots, ignored = (_silenced(pilots, dead), dead) if in_place else (_without(pilots, dead), None)

        def part(trials: Tensor, white: Pilots) -> Part:
            if kept is None or not needs.all_subcarriers:
                return Part(trials, Screened(white.y, white.front_end, white.noise_variance), kept)
            y = interpolated(white.y, system, kept)
            return Part(trials, Screened(y, white.front_end.on(system), white.noise_variance), None)

        plain = torch.ones(len(pilots), dtype=torch.bool, device=dead.device)
        for weighting in learn_noise(pilots, ignored) if self.weigh and pilots.colour is None else ():
            tally.ahead += len(weighting.trials) * weighting.ahead
            tally.unequal += len(weighting.trials) * (not weighting.ahead)
            plain[weighting.trials] = False
            yield part(weighting.trials, weighting.applied(pilots))
        if len(trials := where_true(plain)):
            yield part(trials, (pilots if len(trials) == len(pilots) else pilots[trials]).whitened())


def _silenced(pilots: Pilots, dead: Tensor) -> Pilots:
    """`pilots` with zeros in the rows of Φ that `dead` [P] marks."""
    operator = pilots.front_end.operator.like(pilots.y).weighted((~dead)[None].to(pilots.y))
    return Pilots(pilots.y, pilots.front_end.using(operator), pilots.noise_variance, colour=pilots.colour)


def _without(pilots: Pilots, dead: Tensor) -> Pilots:
    """`pilots` without the measurements that `dead` [P] marks."""
    live, variance, colour = where_true(~dead), pilots.noise_variance, None
    front_end = pilots.front_end.using(pilots.front_end.operator.rows(live))
    front_end.has_two_subarrays = False
    if pilots.colour is not None:
        colour, level = Colour.of(pilots.colour.matrix()[:, live.cpu()][..., live.cpu()], len(live))
        variance = None if variance is None else variance * level.to(variance)
    return Pilots(pilots.y[..., live], front_end, variance, colour=colour)
