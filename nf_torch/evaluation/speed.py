"""The benchmark: time, memory and accuracy side by side, against a yardstick timed in the same run."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nf_torch.channels.points import Scenario
from nf_torch.estimators.baselines.polar_omp import PolarOMP
from nf_torch.evaluation.contender import Contender, clock
from nf_torch.evaluation.runner import Advance, Comparison
from nf_torch.evaluation.scores import score
from nf_torch.files.results import Outcome, Row
from nf_torch.unfolding.base import MEBIBYTE

ROUNDS = 4
# A job's first round goes on to further batches until it has taken this many seconds.
SECONDS = 0.6
# The rows at which a matrix product reaches its full speed.
YARDSTICK_ROWS = 1024

Work = Callable[[], object]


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


class TensorCalls(TorchFunctionMode):
    """The calls of tensor functions and methods inside the block. Each costs Python's overhead, or a kernel launch."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += getattr(function, "__name__", "") not in ("__get__", "__len__")  # These only read a property.
        return function(*args, **(kwargs or {}))


@dataclass
class Job:
    """Work on batches of `size` trials, which `prepare` sets up from a start and a stop without being timed."""

    size: int
    prepare: Callable[[int, int], Work]
    trials: int = 0
    milliseconds: float = math.inf
    """Per trial, in the fastest round: other load on the machine only ever adds time."""

    def time_round(self, available: int, device: torch.device | str) -> None:
        """The first round settles how many trials are timed, so that every round does the same work."""
        most, time_limit = (self.trials, math.inf) if self.trials else (available, SECONDS)
        seconds, done = 0.0, 0
        while seconds < time_limit and done + self.size <= most:
            work = self.prepare(done, done + self.size)
            start = clock(device)
            work()
            seconds, done = seconds + clock(device) - start, done + self.size
        self.trials, self.milliseconds = done, min(self.milliseconds, 1e3 * seconds / done)


def _timings(jobs: list[Job]) -> Row:
    """One estimator's columns, from its timed jobs in order of size."""
    best = min(jobs, key=lambda job: job.milliseconds)
    work = best.prepare(0, best.size)
    with PeakMemory() as memory:
        work()
    work = jobs[-1].prepare(0, jobs[-1].size)
    with TensorCalls() as calls:
        work()
    return {
        "largest_batch": jobs[-1].size,
        "tensor_calls": calls.count,
        "ms_at_batch_1": jobs[0].milliseconds,
        "best_batch": best.size,
        "ms_per_estimate": best.milliseconds,
        "peak_mb": memory.peak / MEBIBYTE,
    }


@dataclass(frozen=True)
class Speed:
    """Runs the comparison for its accuracy, then times each estimator on its own."""

    comparison: Comparison

    @property
    def _largest_batch(self) -> int:
        return min(self.comparison.batch_size, self.comparison.source.num_trials)

    def _yardstick(self, snr_db: float | None) -> tuple[list[Job], float]:
        """The bare product [M × P] · [P × columns] of uniform P-OMP's search, and how many of them a trial needs."""
        source = self.comparison.source
        most = min(max(4, YARDSTICK_ROWS // source.system.num_subcarriers), source.num_trials)
        y = source.pilots(source.trials(0, most), snr_db).y.to(torch.complex64)
        columns = PolarOMP(source.system).num_columns
        width = min(columns, 2**14)  # A wider dictionary is timed in part.
        dictionary = y.new_ones(y.shape[2], width)
        paths = source.origin.num_paths if isinstance(source.origin, Scenario) else 1

        def products(size: int) -> Job:
            signal = y[:size].flatten(0, 1)
            work = partial(torch.mm, signal, dictionary, out=y.new_zeros(len(signal), width))
            return Job(size, lambda start, stop: work)

        return [products(size) for size in {1, min(4, most), most}], paths * columns / width

    def _estimating(self, contender: Contender, snr_db: float | None) -> list[Job]:
        source, most = self.comparison.source, self._largest_batch

        def prepare(start: int, stop: int) -> Work:
            trials = source.trials(start, stop)
            return partial(contender.estimate, source.pilots(trials, snr_db, contender.front_end), trials)

        return [Job(size, prepare) for size in sorted({1, max(1, most // 4), most})]

    def _overhead(self, snr_db: float | None) -> Job:
        """Drawing channels, simulating pilots and scoring an estimate."""
        source, main = self.comparison.source, self.comparison.contenders[0]

        def prepare(start: int, stop: int) -> Work:
            trials = source.trials(start, stop)
            estimate = main.estimate(source.pilots(trials, snr_db, main.front_end), trials)
            return lambda: (source.pilots(source.trials(start, stop), snr_db), score(source.system, estimate, trials))

        return Job(self._largest_batch, prepare)

    @torch.no_grad()
    def measure(self, snr_db: float | None, advance: Advance) -> Outcome:
        outcome, source = self.comparison.measure(snr_db, advance), self.comparison.source
        if not outcome.rows:  # Only the first process gets rows.
            return outcome
        rows = {row["estimator"]: row for row in outcome.rows}
        jobs = {each.name: self._estimating(each, snr_db) for each in self.comparison.contenders if each.name in rows}
        (products, count), overhead = self._yardstick(snr_db), self._overhead(snr_db)
        # Taking turns keeps the ratios true on a machine whose speed drifts.
        for job in [*products, *chain(*jobs.values()), overhead] * ROUNDS:
            job.time_round(source.num_trials, source.device)

        yardstick = count * min(job.milliseconds for job in products)
        for name, timed in jobs.items():
            rows[name] |= _timings(timed)
        outcome.bounds += [
            {"estimator": name, "snr_db": snr_db, "ms_per_estimate": milliseconds}
            for name, milliseconds in (("yardstick", yardstick), ("drawing_and_scoring", overhead.milliseconds))
        ]
        for row in outcome.rows + outcome.bounds:
            if "ms_per_estimate" in row:
                row["times_faster"] = yardstick / row["ms_per_estimate"]
        outcome.notes.append(f"Timed on {source.device} with {torch.get_num_threads()} threads.")
        return outcome
