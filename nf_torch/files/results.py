"""The results of a run, as results.json and as CSV."""

import csv
import json
import math
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nf_torch.errors import InputError
from nf_torch.files.atomic import replacing
from nf_torch.version import VERSION

RESULTS_FORMAT_VERSION = 1
Row = dict[str, Any]


def versions() -> dict[str, str]:
    """What a result was computed with."""
    libraries = {"torch": str(torch.__version__), "numpy": np.__version__}
    return {"nf_torch": VERSION, "python": platform.python_version(), **libraries}


# Defaults that a later release lifted: the key, its old value and its new one.
LIFTED = [("max_paths", 12, None)]


def differs(earlier: Any, now: Any) -> bool:
    """Whether a config has changed since it was stored. Keys that a later release added, at any depth, do not count."""
    if isinstance(earlier, dict) and isinstance(now, dict) and earlier:
        kept = {key: value for key, value in earlier.items() if (key, value, now.get(key)) not in LIFTED}
        return any(key not in now or differs(value, now[key]) for key, value in kept.items())
    return bool(earlier != now)


@dataclass
class Outcome:
    """What some points of a run measured.

    Attributes:
        rows: One for each estimator and point.
        bounds: The same for limits that are computed and not estimated.
        samples: Single trials, for the plots that show them.
        notes: What a reader of the rows should know, such as a skipped baseline.
    """

    rows: list[Row] = field(default_factory=list)
    bounds: list[Row] = field(default_factory=list)
    samples: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def extend(self, other: "Outcome", labels: Row) -> None:
        """Add the rows of `other`, each with these `labels`."""
        for name in ("rows", "bounds", "samples"):
            getattr(self, name).extend({**row, **labels} for row in getattr(other, name))
        self.notes += [note for note in dict.fromkeys(other.notes) if note not in self.notes]


@dataclass
class Results(Outcome):
    """A run's outcome so far, with all that is needed to resume or redraw it.

    Attributes:
        inputs: Fingerprints of the files that the run read.
        finished: The points that are done, each as [sweep value, SNR].
        earlier_estimators: Those of the command's earlier studies, which keep their colours and markers in this one.
    """

    config: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    finished: list[list[Any]] = field(default_factory=list)
    complete: bool = False
    versions: dict[str, str] = field(default_factory=versions)
    earlier_estimators: list[str] = field(default_factory=list)

    def save(self, folder: Path) -> None:
        """Write results.json and results.csv."""
        content = {"format_version": RESULTS_FORMAT_VERSION, **vars(self)}
        with replacing(folder / "results.json") as scratch:
            scratch.write_text(json.dumps(_plain(content), indent=1, allow_nan=False), encoding="utf-8")
        write_csv(folder / "results.csv", self.rows)

    @classmethod
    def load(cls, folder: Path) -> "Results":
        """Read the results.json in `folder`."""
        path = folder / "results.json"
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["format_version"] <= RESULTS_FORMAT_VERSION:
                content.setdefault("earlier_estimators", [])  # Files of 0.3.0 and before lack it.
                return cls(**{part.name: content[part.name] for part in fields(cls)})
        except FileNotFoundError:
            raise InputError(f"{path} is not there; give the folder of an earlier run.") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged or was not written by nf_torch; use another folder.") from None
        raise InputError(f"{path} was written by a newer nf_torch; upgrade to read it.")


def grouped(rows: list[Row], key: Callable[[Row], Any] = lambda row: row["estimator"]) -> dict[Any, list[Row]]:
    """The rows with each value of `key`, in order of first appearance."""
    return {value: [row for row in rows if key(row) == value] for value in dict.fromkeys(map(key, rows))}


def _plain(value: Any) -> Any:
    """`value` with null for the NaN and infinity that JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return _plain(value)


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write `rows`, with a column for every key that any of them has."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with replacing(path, or_beside=True) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
