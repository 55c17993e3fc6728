"""One estimator in a comparison."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import nn

from nf_torch.channels.paths import Paths
from nf_torch.errors import InputError, UnsupportedInput
from nf_torch.estimators.baselines.least_squares import GenieLS, LeastSquares
from nf_torch.estimators.baselines.refinement import Refined
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.coherent.with_diffuse import WithDiffuse
from nf_torch.evaluation.cross_fitting import CrossFitted
from nf_torch.evaluation.sources import Trials
from nf_torch.files.estimates import StoredEstimates
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.stage import Screened, Screening
from nf_torch.tensors import peak_amplitude
from nf_torch.unfolding.base import Estimator, SecondStage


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
    clean = screening.cleaned(pilots, interpolate=not pilots.front_end.system.snapshot_axis)
    return _checked(name, module(Screened(clean.y.clone(), clean.front_end, clean.noise_variance)), clean)


def _genie_of_moving_sources(pilots: Pilots, paths: Paths) -> Estimate:
    """The genie's fit of each snapshot alone, at the places that the sources have then."""
    system = pilots.front_end.system
    first, *others = paths.per_snapshot(system)
    flat = first.map(lambda *each: torch.stack(each, 1).flatten(0, 1), *others)
    estimate: Estimate = GenieLS(system.one_snapshot)(pilots.flat(), flat)
    return estimate.stacked(len(system.times))


@dataclass(frozen=True)
class Contender:
    """An estimator in a comparison.

    Attributes:
        front_end: Its own, in place of the run's.
        refine: Whether it is also reported after refinement.
        diffuse: If given, it is also reported with this estimator's diffuse stage at its end.
        screening: For an estimator that has none of its own, and for the further stages.
    """

    name: str
    estimator: nn.Module
    front_end: FrontEnd | None = None
    refine: bool = False
    diffuse: CoherentDLOMP | None = None
    screening: Screening = field(default_factory=Screening)

    def estimate(self, pilots: Pilots, trials: Trials) -> Estimate:
        """Run the estimator. Only the genie is shown the truth in `trials`."""
        if isinstance(self.estimator, GenieLS):
            if trials.paths is None:
                raise UnsupportedInput("The genie needs the true point paths, which these channels do not come with.")
            if trials.paths.velocity is not None:
                return _genie_of_moving_sources(pilots, trials.paths)
            return self.estimator(pilots, trials.paths)
        if isinstance(self.estimator, CrossFitted):
            return self.estimator(pilots, trials.start)
        if isinstance(self.estimator, Estimator):
            return self.estimator(pilots)
        if isinstance(self.estimator, StoredEstimates):
            stored = Estimate(self.estimator(trials.start, trials.stop).h.to(pilots.y))
            return _checked(self.name, stored, pilots)
        return screened_estimate(self.name, self.estimator, pilots, self.screening)

    def timed(self, pilots: Pilots, trials: Trials) -> Iterator[tuple[str, Estimate, float]]:
        """Its name, estimate and seconds; then the same after refinement, and after the diffuse stage."""
        start = clock(pilots.y.device)
        name, estimate = self.name, self.estimate(pilots, trials)
        seconds = math.nan if isinstance(self.estimator, StoredEstimates) else clock(pilots.y.device) - start
        yield name, estimate, seconds
        further: dict[str, SecondStage] = {}
        if self.refine:
            further["refined"] = Refined(self.estimator)
        if self.diffuse is not None:
            # `after` runs no estimator, so any will do here.
            further["diffuse"] = WithDiffuse(LeastSquares(pilots.front_end.system), self.diffuse)
        for suffix, stage in further.items():
            stage.screening, start = self.screening, clock(pilots.y.device)
            name, estimate = f"{name}_{suffix}", stage.after(pilots, estimate)
            seconds += clock(pilots.y.device) - start
            yield name, estimate, seconds


def clock(device: torch.device | str) -> float:
    """Seconds, once `device` has caught up."""
    if torch.device(device).type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
