"""The loop over a run's points. It saves each as it finishes, so that a killed run can resume."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from nf_torch.errors import InputError
from nf_torch.evaluation.runner import Advance
from nf_torch.files.results import Outcome, Results, Row, differs

# Settings that change how a run is carried out or shown, and none of its figures.
COSMETIC = ("output_dir", "overwrite", "title", "plots", "plot_style", "pictures", "device", "memory_budget_mb")


class Task(Protocol):
    """Anything that can be measured at an SNR."""

    def measure(self, snr_db: float | None, advance: Advance) -> Outcome: ...


@dataclass(frozen=True)
class Step:
    """One value of the swept key.

    Attributes:
        labels: The swept key and its value, then any further columns for its rows; empty without a sweep.
        build: Makes the task when its turn has come, so that dictionaries do not pile up.
    """

    labels: Row
    snrs: Sequence[float | None]
    trials: int
    build: Callable[[], Task]

    def point(self, snr_db: float | None) -> list[Any]:
        return [next(iter(self.labels.values()), None), snr_db]


def start_or_resume(folder: Path, fresh: Results, overwrite: bool) -> Results:
    """What `folder` holds of this very run, or else `fresh`. Another run's results are lost only with `overwrite`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir {folder} is a file; give a folder.")
    if overwrite or not (folder / "results.json").exists():
        return fresh
    earlier = Results.load(folder)
    changed = [
        key for key, value in earlier.config.items() if key not in COSMETIC and differs(value, fresh.config.get(key))
    ]
    changed += [key for key, value in fresh.inputs.items() if earlier.inputs.get(key) != value]
    if changed:
        raise InputError(
            f"{folder} holds a run with another {changed[0]}; choose a new output_dir, or add overwrite=true."
        )
    earlier.config = fresh.config
    return earlier


def run_steps(steps: Sequence[Step], results: Results, advance: Advance, finished: Callable[[Outcome], None]) -> None:
    """Measure the points that `results` lacks. `finished` is called after each has been added to it."""
    for step in steps:
        pending = [snr_db for snr_db in step.snrs if step.point(snr_db) not in results.finished]
        advance(step.trials * (len(step.snrs) - len(pending)))
        if pending:
            task = step.build()
            for snr_db in pending:
                outcome = Outcome()
                outcome.extend(task.measure(snr_db, advance), step.labels)
                results.extend(outcome, {})
                results.finished.append(step.point(snr_db))
                finished(outcome)
    results.complete = True
