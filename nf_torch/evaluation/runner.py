"""The Monte Carlo comparison: every estimator on the same channels and the same noise."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from nf_torch.errors import InputError, UnsupportedInput
from nf_torch.estimators.base import DEFAULT_MEMORY_BUDGET_MB, Estimator, batch_size
from nf_torch.estimators.estimate import Estimate
from nf_torch.estimators.least_squares import GenieLS
from nf_torch.estimators.refinement import Refined
from nf_torch.evaluation.scores import Scores, score, summarise
from nf_torch.evaluation.sources import Source, Trials
from nf_torch.files.dataset import DataSet
from nf_torch.files.estimates import EstimateWriter
from nf_torch.files.results import Outcome
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import peak_amplitude

Advance = Callable[[int], None]
"""Is told how many more trials are done."""


@dataclass(frozen=True)
class Contender:
    """An estimator in a comparison.

    Attributes:
        front_end: Its own, in place of the run's.
        refine: Whether it is also reported after refinement.
    """

    name: str
    estimator: nn.Module
    front_end: FrontEnd | None = None
    refine: bool = False

    def estimate(self, pilots: Pilots, trials: Trials) -> Estimate:
        """Run the estimator. Only the genie is shown anything of `trials`."""
        if isinstance(self.estimator, GenieLS):
            if trials.paths is None:
                raise UnsupportedInput("The genie needs the true paths, which a data file does not hold.")
            return self.estimator(pilots, trials.paths)
        if isinstance(self.estimator, Estimator):
            return self.estimator(pilots)
        # Code that is not ours gets a copy, so that it cannot change what the next estimator sees.
        estimate = self.estimator(Pilots(pilots.y.clone(), pilots.front_end, pilots.noise_variance))
        shape = (*pilots.y.shape[:2], pilots.front_end.system.num_antennas)
        if not isinstance(estimate, Estimate) or estimate.h.shape != shape or not estimate.h.is_complex():
            raise InputError(f"{self.name} must return nf_torch.Estimate(h), with complex h of shape {list(shape)}.")
        if not peak_amplitude(estimate.h).isfinite().all():
            raise InputError(f"{self.name} returned NaN or infinity; make it return zeros where it has no estimate.")
        return estimate

    def timed(self, pilots: Pilots, trials: Trials) -> Iterator[tuple[str, Estimate, float]]:
        """Its name, estimate and seconds; then the same after refinement."""
        start = clock(pilots)
        estimate = self.estimate(pilots, trials)
        seconds = clock(pilots) - start
        yield self.name, estimate, seconds
        if self.refine:
            start = clock(pilots)
            refined = Refined(self.estimator).refine(pilots, estimate)
            yield f"{self.name}_refined", refined, seconds + clock(pilots) - start


def clock(pilots: Pilots) -> float:
    """Seconds, once the device of `pilots` has caught up."""
    if pilots.y.is_cuda:
        torch.cuda.synchronize(pilots.y.device)
    return time.perf_counter()


@dataclass(frozen=True)
class Comparison:
    """The `contenders` on the trials of `source`. The first is the main one, and the rest are baselines.

    Attributes:
        estimates_dir: Where the estimates of a file's own pilots are written.
    """

    source: Source
    contenders: Sequence[Contender]
    memory_budget_mb: float = DEFAULT_MEMORY_BUDGET_MB
    estimates_dir: Path | None = None
    estimate_formats: Sequence[str] = ("npz",)
    _writers: dict[str, EstimateWriter] = field(default_factory=dict)

    @property
    def batch_size(self) -> int:
        """Trials per batch: whole groups of users, if the budget holds one."""
        size = batch_size(self.source.system, self.source.dtype, self.memory_budget_mb)
        return size - size % self.source.system.num_users or size

    def runnable(self, snr_db: float | None) -> tuple[list[Contender], list[str]]:
        """The contenders that accept this input, and a note on each of the others.

        The trial run also builds their dictionaries, which the times therefore leave out.
        """
        trials = self.source.trials(0, min(2, self.batch_size, self.source.num_trials))
        accepted, notes = [], []
        for contender in self.contenders:
            try:
                with torch.no_grad():
                    list(contender.timed(self.source.pilots(trials, snr_db, contender.front_end), trials))
                accepted.append(contender)
            except UnsupportedInput as error:
                if contender is self.contenders[0]:
                    raise UnsupportedInput(f"{contender.name} cannot run. {error}") from None
                notes.append(f"{contender.name} was skipped. {error}")
        return accepted, notes

    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        """One row for each estimator at this SNR."""
        contenders, notes = self.runnable(snr_db)
        total, size = self.source.num_trials, self.batch_size
        batches: dict[str, list[Scores]] = defaultdict(list)
        for start in range(0, total, size):
            trials = self.source.trials(start, min(start + size, total))
            for name, scores, estimate in self._score(contenders, trials, snr_db):
                batches[name].append(scores)
                self._keep(name, estimate)
            advance(trials.stop - trials.start)
        for name in list(self._writers):
            self._writers.pop(name).write(self.estimate_formats)

        scored = {
            name: {key: np.concatenate([b[key] for b in parts]) for key in parts[0]} for name, parts in batches.items()
        }
        outcome = Outcome(notes=notes)
        for name, scores in scored.items():
            reference = None if name == contenders[0].name else scored[contenders[0].name]
            row = {"estimator": name, "snr_db": snr_db, "trials": total, **summarise(scores, reference)}
            row |= {"ms_per_estimate": 1e3 * float(scores["seconds"].mean()), "pilot_length": int(scores["symbols"][0])}
            outcome.rows.append(row)
        if blocked := outcome.rows[0].get("zero_channels"):
            outcome.notes.append(
                f"{blocked} of {total} channels are all zero; they have no NMSE and are left out of it."
            )
        return outcome

    @torch.no_grad()
    def _score(
        self, contenders: Sequence[Contender], trials: Trials, snr_db: float | None
    ) -> Iterator[tuple[str, Scores, Estimate]]:
        shared, count = self.source.pilots(trials, snr_db), trials.stop - trials.start
        for contender in contenders:
            pilots = shared if contender.front_end is None else self.source.pilots(trials, snr_db, contender.front_end)
            for name, estimate, seconds in contender.timed(pilots, trials):
                scores = score(self.source.system, estimate, trials)
                scores["seconds"] = np.full(count, seconds / count)
                scores["symbols"] = np.full(count, pilots.front_end.pilot_length, float)
                yield name, scores, estimate

    def _keep(self, name: str, estimate: Estimate) -> None:
        data = self.source.origin
        if self.estimates_dir is not None and isinstance(data, DataSet) and data.has_pilots:
            if name not in self._writers:
                self._writers[name] = EstimateWriter(self.estimates_dir, name, data.system, data.conjugate)
            self._writers[name].append(estimate)
