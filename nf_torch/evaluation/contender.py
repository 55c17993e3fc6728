"""One estimator in a comparison."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import nn

from nf_torch.errors import InputError, UnsupportedInput
from nf_torch.estimators.baselines.least_squares import GenieLS
from nf_torch.estimators.baselines.refinement import Refined
from nf_torch.estimators.coherent.with_diffuse import with_rest
from nf_torch.evaluation.cross_fitting import CrossFitted
from nf_torch.evaluation.snapshots import flat_estimate
from nf_torch.evaluation.sources import Trials
from nf_torch.files.estimates import StoredEstimates
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.stage import Needs, Part, Screened, Screening
from nf_torch.screening.tally import ScreeningWarning, Tally, summary
from nf_torch.tensors import peak_amplitude
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.per_snapshot import on_each_snapshot
from nf_torch.unfolding.unrolled import Unrolled


def _checked(name: str, estimate: Estimate, pilots: Pilots) -> Estimate:
    shape = (*pilots.y.shape[:-1], pilots.front_end.system.num_antennas)
    if not isinstance(estimate, Estimate) or estimate.h.shape != shape or not estimate.h.is_complex():
        raise InputError(f"{name} must return nf_torch.Estimate(h), with complex h of shape {list(shape)}.")
    if not peak_amplitude(estimate.h).isfinite().all():
        raise InputError(f"{name} returned NaN or infinity; make it return zeros where it has no estimate.")
    return estimate


def screened_estimate(name: str, module: nn.Module, pilots: Pilots, screening: Screening) -> Estimate:
    """Run a user's `module` behind the screening. It gets a copy, so it cannot change what the next estimator sees.

    Pilots with snapshots keep that axis. They are whitened, and hold zeros where the screening leaves values out.
    """
    if pilots.front_end.system.snapshot_axis:
        flat = pilots.flat()
        faults = screening.faults(flat)
        if line := summary([Tally.of(faults)]):
            warnings.warn(line, ScreeningWarning, stacklevel=2)
        y = flat.y.masked_fill(faults.cells | ~flat.y.isfinite(), 0).view_as(pilots.y)
        return _checked(name, module(pilots.with_y(y).whitened()), pilots)

    def run(part: Part) -> Estimate:
        clean = part.pilots
        return _checked(name, module(Screened(clean.y.clone(), clean.front_end, clean.noise_variance)), clean)

    return screening.run(pilots, run, Needs())


@dataclass(frozen=True)
class Contender:
    """An estimator in a comparison.

    Attributes:
        front_end: Its own, in place of the run's.
        refine: Whether it is also reported after refinement.
        diffuse: If given, it is also reported with this stage at its end.
        screening: For an estimator that has none of its own, and for the further stages.
    """

    name: str
    estimator: nn.Module
    front_end: FrontEnd | None = None
    refine: bool = False
    diffuse: Unrolled | None = None
    screening: Screening = field(default_factory=Screening)

    def estimate(self, pilots: Pilots, trials: Trials) -> Estimate:
        """Run the estimator. Only the genie is shown the truth in `trials`."""
        if isinstance(self.estimator, GenieLS):
            if trials.paths is None:
                raise UnsupportedInput("The genie needs the true point paths, which these channels do not come with.")
            return self.estimator(pilots, trials.paths)
        if isinstance(self.estimator, CrossFitted):
            return self.estimator(pilots, trials.start)
        if isinstance(self.estimator, Estimator):
            return self.estimator(pilots)
        if isinstance(self.estimator, StoredEstimates):
            stored = Estimate(self.estimator(trials.start, trials.stop).h.to(pilots.y))
            return _checked(self.name, stored, pilots)
        return screened_estimate(self.name, self.estimator, pilots, self.screening)

    def _followed(self, stage: Callable[[Pilots, Estimate], Estimate], pilots: Pilots, first: Estimate) -> Estimate:
        if pilots.front_end.system.snapshot_axis:
            return on_each_snapshot(lambda flat: self._followed(stage, flat, flat_estimate(first)), pilots)
        needs = Needs(all_measurements=False)
        return self.screening.run(pilots, lambda part: stage(part.pilots, first[part.trials]), needs)

    def timed(self, pilots: Pilots, trials: Trials) -> Iterator[tuple[str, Estimate, float]]:
        """Its name, estimate and seconds; then the same after refinement, and after the diffuse stage."""
        start = clock(pilots.y.device)
        name, estimate = self.name, self.estimate(pilots, trials)
        seconds = math.nan if isinstance(self.estimator, StoredEstimates) else clock(pilots.y.device) - start
        yield name, estimate, seconds
        further: dict[str, Callable[[Pilots, Estimate], Estimate]] = {}
        if self.refine:
            further["refined"] = Refined(self.estimator).refine
        if self.diffuse is not None:
            further["diffuse"] = partial(with_rest, self.diffuse)
        for suffix, stage in further.items():
            start = clock(pilots.y.device)
            name, estimate = f"{name}_{suffix}", self._followed(stage, pilots, estimate)
            seconds += clock(pilots.y.device) - start
            yield name, estimate, seconds


def clock(device: torch.device | str) -> float:
    """Seconds, once `device` has caught up."""
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
