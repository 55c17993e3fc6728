"""The Monte Carlo comparison: every estimator on the same channels and the same noise."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from nf_torch.diagnosis.dataset import DataSet
from nf_torch.errors import UnsupportedInput
from nf_torch.evaluation import complexity
from nf_torch.evaluation.bounds import Bounds
from nf_torch.evaluation.contender import Contender
from nf_torch.evaluation.export import export
from nf_torch.evaluation.extras import cost_columns, position_samples, sum_rate
from nf_torch.evaluation.metrics import to_values
from nf_torch.evaluation.processes import Processes
from nf_torch.evaluation.scores import Scores, score, summarise, unscored
from nf_torch.evaluation.sources import Source, Trials
from nf_torch.files.estimates import EstimateWriter, StoredEstimates
from nf_torch.files.results import Outcome, Row
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.faults import is_empty
from nf_torch.screening.tally import ScreeningWarning, Tally, summary
from nf_torch.unfolding.base import DEFAULT_MEMORY_BUDGET_MB, batch_size

Advance = Callable[[int], None]
"""Called with the number of trials that have just finished."""


@dataclass(frozen=True)
class Comparison:
    """The `contenders` on the trials of `source`. The first is the main one, and the rest are baselines.

    Attributes:
        folder: Where the estimates of a file's own pilots are written.
        export_format: If given, the trials themselves are written there too.
        bounds: Whether to add the Cramér-Rao bounds.
        extras: Further measurements; see `extras.EXTRAS`.
    """

    source: Source
    contenders: Sequence[Contender]
    memory_budget_mb: float = DEFAULT_MEMORY_BUDGET_MB
    folder: Path | None = None
    estimate_formats: Sequence[str] = ("npz",)
    export_format: str | None = None
    bounds: bool = False
    extras: Sequence[str] = ()
    processes: Processes = field(default_factory=Processes)
    _writers: dict[str, EstimateWriter] = field(default_factory=dict)

    @property
    def batch_size(self) -> int:
        """Trials per batch: whole groups of users, if the budget holds one or the sum rate needs it."""
        size = batch_size(self.source.system, self.source.dtype, self.memory_budget_mb)
        users = self.source.system.num_users
        return size - size % users or (users if "sum_rate" in self.extras else size)

    @property
    def batches(self) -> list[tuple[int, int]]:
        """The first trial of each batch, and the one after its last."""
        total, size = self.source.num_trials, self.batch_size
        return [(start, min(start + size, total)) for start in range(0, total, size)]

    @cached_property
    def _bounds(self) -> Bounds:
        return Bounds(self.source, self.batch_size)

    def runnable(self, snr_db: float | None) -> tuple[list[Contender], list[str]]:
        """The contenders that accept this input, and a note on each of the others.

        The trial run also builds their dictionaries, which the times therefore leave out.
        """
        trials = self.source.trials(0, min(2, self.batch_size, self.source.num_trials))
        accepted, notes = [], []
        for contender in self.contenders:
            try:
                with torch.no_grad():
                    list(contender.timed(self._pilots(trials, snr_db, contender)[0], trials))
                accepted.append(contender)
            except UnsupportedInput as error:
                if contender is self.contenders[0]:
                    raise UnsupportedInput(f"{contender.name} cannot run. {error}") from None
                notes.append(f"{contender.name} was skipped. {error}")
        return accepted, notes

    @torch.no_grad()
    def _estimate(self, contender: Contender, trials: Trials, snr_db: float | None) -> Estimate:
        return contender.estimate(self._pilots(trials, snr_db, contender)[0], trials)

    def main_estimate(self, trials: Trials, snr_db: float | None) -> Estimate:
        """The main estimator's estimate of these trials. Screening warnings are left to the note of `measure`."""
        with warnings.catch_warnings(action="ignore", category=ScreeningWarning):
            return self._estimate(self.contenders[0], trials, snr_db)

    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        """One row for each estimator at this SNR. Only the first process gets them."""
        with warnings.catch_warnings(action="ignore", category=ScreeningWarning):  # One note takes their place.
            return self._measure(snr_db, advance)

    def _measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        contenders, notes = self.runnable(snr_db)
        batches: dict[str, list[Scores]] = defaultdict(list)
        tallies: list[Tally] = []
        # Processes take turns at whole batches, so each trial is computed just as one process would.
        spans, count = self.batches, self.processes.count
        for turn in (spans[first : first + count] for first in range(0, len(spans), count)):
            mine = turn[self.processes.rank :][:1]
            done = [self._batch(contenders, self.source.trials(*span), snr_db) for span in mine]
            gathered = list(chain.from_iterable(self.processes.gather(done)))
            tallies += [tally for tally, _ in gathered]
            for name, scores, estimate in chain.from_iterable(results for _, results in gathered):
                batches[name].append(scores)
                if estimate is not None:
                    self._writer(name).append(estimate)
            advance(turn[-1][1] - turn[0][0])
        if not self.processes.is_first:
            return Outcome()
        if line := summary(tallies):
            line += " Each snapshot counts as a trial here." * len(self.source.system.snapshot_axis)
            notes.append(line)
        if self.export_format is not None and self.folder is not None:
            stem = "exported" if self.source.front_end is None else f"data_{snr_db:g}dB"
            export(self.source, self.batches, snr_db, self.folder / f"{stem}.{self.export_format}")
        for name in list(self._writers):
            self._writers.pop(name).write(self.estimate_formats)
        scored = {
            name: {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            for name, parts in batches.items()
        }
        outcome = self._summarise(scored, snr_db)
        outcome.notes += notes
        return outcome

    def _summarise(self, scored: dict[str, Scores], snr_db: float | None) -> Outcome:
        total, main = self.source.num_trials, scored[self.contenders[0].name]
        outcome = Outcome(bounds=self._bounds.rows(snr_db) if self.bounds else [])
        contenders = {contender.name: contender for contender in self.contenders}
        for name, scores in scored.items():
            row = {
                "estimator": name,
                "snr_db": snr_db,
                "trials": total,
                **summarise(scores, None if scores is main else main),
            }
            seconds = float(scores["seconds"].mean())
            row |= {
                "ms_per_estimate": None if math.isnan(seconds) else 1e3 * seconds,
                "pilot_length": int(scores["symbols"][0]),
            }
            if "cost" in self.extras and name in contenders:
                row |= cost_columns(contenders[name].estimator, self.source.pilots(self.source.trials(0, 1), snr_db))
            if "complexity" in self.extras and name in contenders:
                row |= self._complexity(contenders[name], snr_db)
            if "positions" in self.extras:
                outcome.samples += [sample | {"snr_db": snr_db} for sample in position_samples(name, scores)]
            outcome.rows.append(row)
        if "complexity" in self.extras:
            outcome.notes.append(complexity.NOTE)
        if len(rates := main.get("perfect_sum_rate", ())):
            outcome.bounds.append({"estimator": "true_channel", "snr_db": snr_db, "sum_rate": float(np.mean(rates))})
        if share := (first := outcome.rows[0]).get("unscored_share"):
            outcome.notes.append(
                f"The scores pass over what the screening left out of the file's h, which is {100 * share:.3g}% of its "
                f"energy. With that, the NMSE of {first['estimator']} is {first['whole_nmse_db']:.1f} dB, not "
                f"{first['nmse_db']:.1f} dB."
            )
        if blocked := outcome.rows[0].get("zero_channels"):
            outcome.notes.append(
                f"{blocked} of {total} channels are all zero or unmeasured; they have no NMSE and are left out of it."
            )
        return outcome

    def _complexity(self, contender: Contender, snr_db: float | None) -> Row:
        """Its parameters, and its operations on the first trials. A file of estimates has neither."""
        if isinstance(contender.estimator, StoredEstimates):
            return {}
        count = min(complexity.COUNTED_TRIALS, self.batch_size, self.source.num_trials)
        # After a run on one trial, what serves all trials is built and kept, and what depends on the batch is not.
        self._estimate(contender, self.source.trials(0, 1), snr_db)
        trials = self.source.trials(0, count)
        work = partial(contender.estimate, self._pilots(trials, snr_db, contender)[0], trials)
        operations = complexity.count_operations(work, count)
        return {"parameters": complexity.count_parameters(contender.estimator), **operations}

    def _pilots(self, trials: Trials, snr_db: float | None, contender: Contender) -> tuple[Pilots, Tensor]:
        """The contender's pilots, and [trials] where they are lost. Those are zeros, so a batch of them can run."""
        pilots, lost = self._without_lost(self.source.pilots(trials, snr_db, contender.front_end))
        return pilots, lost.all(1)

    def _without_lost(self, pilots: Pilots) -> tuple[Pilots, Tensor]:
        """`pilots` with zeros where they are lost, and those places [trials, snapshots or 1]."""
        screening, y, flat = self.contenders[0].screening, pilots.y, pilots.flat()
        lost = torch.zeros(len(flat), dtype=torch.bool, device=y.device)
        # Only a file's own pilots can be zeros or a filler while the channel is not.
        if self.source.front_end is None and screening.detect:
            lost = is_empty(flat)
        if not y.sum().isfinite():
            lost |= screening.faults(flat).lost
        if lost.any():
            pilots = pilots.with_y(flat.y.masked_fill(lost[:, None, None], 0).view_as(y))
        return pilots, lost.view(len(pilots), -1)

    @torch.no_grad()
    def _batch(
        self, contenders: Sequence[Contender], trials: Trials, snr_db: float | None
    ) -> tuple[Tally, list[tuple[str, Scores, Estimate | None]]]:
        """The screening's tally for these trials, which goes into the run's note, and each estimator's scores."""
        pilots = self.source.pilots(trials, snr_db)
        flat = pilots.flat()
        tally = contenders[0].screening.tally(flat)
        (usable, lost), scored = self._without_lost(pilots), trials
        tally.zero = int(lost.sum()) - tally.lost if self.source.front_end is None else 0
        if tally.reduced and self.source.is_own_truth:
            scored = trials.without(contenders[0].screening.faults(flat), flat)
        return tally, list(self._score(contenders, trials, scored, snr_db, (usable, lost.all(1))))

    def _score(
        self,
        contenders: Sequence[Contender],
        trials: Trials,
        scored: Trials,
        snr_db: float | None,
        shared: tuple[Pilots, Tensor],
    ) -> Iterator[tuple[str, Scores, Estimate | None]]:
        """`scored` is `trials` without the screened-out truth. `shared` is `_pilots` of the run's front end."""
        count = trials.stop - trials.start
        for contender in contenders:
            pilots, lost = shared if contender.front_end is None else self._pilots(trials, snr_db, contender)
            for name, estimate, seconds in contender.timed(pilots, trials):
                scores = score(self.source.system, estimate, scored)
                if self.source.is_own_truth:
                    scores |= unscored(estimate, trials, scored)
                for values in scores.values() if lost.any() else ():
                    values[lost.cpu().numpy()] = np.nan
                scores["seconds"] = np.full(count, seconds / count)
                scores["symbols"] = np.full(count, pilots.front_end.pilot_length, float)
                if "sum_rate" in self.extras and scored.h is not None and snr_db is not None:
                    users, h = self.source.system.num_users, scored.h.nan_to_num(0, 0, 0)
                    scores["sum_rate"] = to_values(sum_rate(estimate.h, h, users, snr_db))
                    if name == contenders[0].name:
                        scores["perfect_sum_rate"] = to_values(sum_rate(h, h, users, snr_db))
                yield name, scores, estimate.map(Tensor.cpu) if self._saves_estimates(contender) else None

    def _saves_estimates(self, contender: Contender) -> bool:
        computed = not isinstance(contender.estimator, StoredEstimates)
        return computed and self.folder is not None and self.source.front_end is None

    def _writer(self, name: str) -> EstimateWriter:
        data = self.source.origin
        assert self.folder is not None and isinstance(data, DataSet)
        if name not in self._writers:
            self._writers[name] = EstimateWriter(self.folder, name, data.system, data.conjugate)
        return self._writers[name]
