"""The benchmark: time, memory and accuracy side by side, against a yardstick timed in the same run."""

import statistics
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nf_torch.estimators.base import MEBIBYTE
from nf_torch.estimators.polar_omp import PolarOMP
from nf_torch.evaluation.contender import Contender, clock
from nf_torch.evaluation.runner import Advance, Comparison
from nf_torch.evaluation.scores import score
from nf_torch.files.results import Outcome, Row
from nf_torch.physics.scenario import Scenario

REPEATS = 3
# A measurement goes on to further batches until it has taken this long.
SECONDS = 0.6


class PeakMemory(TorchDispatchMode):
    """The most bytes that tensors made inside the block hold at once, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        given = {each.untyped_storage().data_ptr() for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)}
        for storage in (each.untyped_storage() for each in tree_leaves(result) if isinstance(each, Tensor)):
            if (address := storage.data_ptr()) not in given and address not in self._alive:
                self._alive[address] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, address, None)
        self.peak = max(self.peak, sum(self._alive.values()))
        return result


@dataclass(frozen=True)
class Speed:
    """Runs the comparison for its accuracy, then times each estimator on its own."""

    comparison: Comparison

    def _milliseconds(self, size: int, prepare: Callable[[int, int], Callable[[], object]]) -> float:
        """Per trial, for the work that `prepare` sets up for a batch: the median of several rounds."""
        total, device, rounds = self.comparison.source.num_trials, self.comparison.source.device, []
        for _ in range(REPEATS):
            seconds, done = 0.0, 0
            while seconds < SECONDS and done + size <= total:
                work = prepare(done, done + size)
                start = clock(device)
                work()
                seconds, done = seconds + clock(device) - start, done + size
            rounds.append(1e3 * seconds / done)
        return statistics.median(rounds)

    def _yardstick(self, snr_db: float | None) -> float:
        """The bare products of uniform P-OMP's search: L times [M × P] · [P × columns] per trial, at their fastest."""
        source = self.comparison.source
        y = source.pilots(source.trials(0, min(4, source.num_trials)), snr_db).y.to(torch.complex64)
        columns = PolarOMP(source.system).num_columns
        width = min(columns, 2**14)  # A wider dictionary is timed in part.
        dictionary = y.new_ones(y.shape[2], width)
        paths = source.origin.num_paths if isinstance(source.origin, Scenario) else 1

        def products(size: int) -> float:
            signal = y[:size].flatten(0, 1)
            work = partial(torch.mm, signal, dictionary, out=y.new_zeros(len(signal), width))
            return self._milliseconds(size, lambda start, stop: work)

        return min(products(1), products(len(y))) * paths * columns / width

    def _timings(self, contender: Contender, snr_db: float | None) -> Row:
        source, most = self.comparison.source, min(self.comparison.batch_size, self.comparison.source.num_trials)

        def prepare(start: int, stop: int) -> Callable[[], object]:
            trials = source.trials(start, stop)
            return partial(contender.estimate, source.pilots(trials, snr_db, contender.front_end), trials)

        times = {size: self._milliseconds(size, prepare) for size in sorted({1, max(1, most // 4), most})}
        best = min(times, key=lambda size: times[size])
        work = prepare(0, best)
        with PeakMemory() as memory:
            work()
        return {
            "ms_at_batch_1": times[1],
            "best_batch": best,
            "ms_per_estimate": times[best],
            "peak_mb": memory.peak / MEBIBYTE,
        }

    def _overhead(self, snr_db: float | None) -> float:
        """Drawing channels, simulating pilots and scoring an estimate."""
        source, main = self.comparison.source, self.comparison.contenders[0]

        def prepare(start: int, stop: int) -> Callable[[], object]:
            trials = source.trials(start, stop)
            estimate = main.estimate(source.pilots(trials, snr_db, main.front_end), trials)
            return lambda: (source.pilots(source.trials(start, stop), snr_db), score(source.system, estimate, trials))

        return self._milliseconds(min(self.comparison.batch_size, source.num_trials), prepare)

    @torch.no_grad()
    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        outcome = self.comparison.measure(snr_db, advance)
        contenders = {contender.name: contender for contender in self.comparison.contenders}
        if not outcome.rows:  # Only the first process gets rows.
            return outcome
        yardstick = self._yardstick(snr_db)
        for row in outcome.rows:
            if row["estimator"] in contenders:
                row |= self._timings(contenders[row["estimator"]], snr_db)
        outcome.bounds += [
            {"estimator": name, "snr_db": snr_db, "ms_per_estimate": milliseconds}
            for name, milliseconds in (("yardstick", yardstick), ("drawing_and_scoring", self._overhead(snr_db)))
        ]
        for row in outcome.rows + outcome.bounds:
            if "ms_per_estimate" in row:
                row["times_faster"] = yardstick / row["ms_per_estimate"]
        outcome.notes.append(f"Timed on {self.comparison.source.device} with {torch.get_num_threads()} threads.")
        return outcome
