"""Counts what the screening did, and says it in one line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from nf_torch.errors import InputError, InputWarning, as_ranges
from nf_torch.screening.faults import Faults

MOST_RANGES = 8
# The fewest trials in which a measurement must be doubtful to be reported. It must also be so in half of them.
FEWEST_DOUBTS = 3


class ScreeningWarning(InputWarning):
    """Some pilots were left out, or weighed by a noise that is not white."""


def _listed(noun: str, counts: np.ndarray) -> list[str]:
    ranges = as_ranges(np.flatnonzero(counts).tolist()).split(", ")
    text = ", ".join(ranges[:MOST_RANGES] + ["..."] * (len(ranges) > MOST_RANGES))
    return [f"{np.count_nonzero(counts)} of {len(counts)} {noun} ({text})"] if counts.any() else []


@dataclass
class Tally:
    """Counts of trials.

    Attributes:
        subcarriers: [subcarriers], the trials that left each out.
        measurements: [measurements], likewise.
        doubtful: [measurements], the trials that kept each although it may hold noise alone.
        reduced: Those that left any out.
        lost: Those of which nothing was left.
        zero: Those of a file that hold only zeros, which a run counts.
        filled: Those in which scattered values were missing.
        unequal: Those whose measurements differ in their noise.
        ahead: Those whose noise entered ahead of the combiner, or holds interference.
    """

    trials: int
    subcarriers: np.ndarray
    measurements: np.ndarray
    doubtful: np.ndarray
    reduced: int = 0
    lost: int = 0
    zero: int = 0
    filled: int = 0
    unequal: int = 0
    ahead: int = 0

    @classmethod
    def of(cls, faults: Faults, snapshots: int = 1, scattered: Tensor | None = None) -> "Tally":
        """The counts of these `faults` and `scattered` missing cells, before any weighing.

        Each `snapshots` consecutive entries are one trial, which has the faults of any of them.
        """
        lost = faults.lost.view(-1, snapshots).all(1)
        faults = faults.map(lambda mask: mask.unflatten(0, (-1, snapshots)).any(1))
        masks = (faults.subcarriers, faults.measurements, faults.doubtful)
        subcarriers, measurements, doubtful = (mask.sum(0).cpu().numpy() for mask in masks)
        reduced = int((faults.subcarriers.any(1) | faults.measurements.any(1)).sum())
        filled = 0 if scattered is None else int(scattered.reshape(len(lost), -1).any(1).sum())
        return cls(len(lost), subcarriers, measurements, doubtful, reduced, int(lost.sum()), filled=filled)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def line(self) -> str | None:
        """What was left out and weighed, if anything."""
        places = " and ".join(_listed("subcarriers", self.subcarriers) + _listed("measurements", self.measurements))
        counts = np.concatenate([self.subcarriers, self.measurements])
        # Trials with faults of their own may list every place between them.
        differ = (counts[counts > 0] < self.reduced).any()
        each = f" {counts.sum() / self.reduced:.3g} of them at a time on average," if differ else ""
        clauses = {
            f"left out {places}, counted from 0,{each}": self.reduced,
            "found NaN, infinity or a filler, and too little to estimate from,": self.lost,
            "found only zeros": self.zero,
            "left out scattered NaN or zeros": self.filled,
            "weighed measurements by their unequal noise": self.unequal,
            "whitened another cell's interference or noise that entered ahead of the combiner": self.ahead,
        }
        said = [f"{clause} in {count} of {self.trials} trials" for clause, count in clauses.items() if count]
        often = self.doubtful + self.measurements >= max(FEWEST_DOUBTS, (self.trials - self.lost) / 2)
        for listed in _listed("measurements", self.doubtful * often):
            said.append(f"kept {listed} that seem to hold noise alone: if so, name them in screening.measurements")
        return f"Screening {'; '.join(said)}." if said else None


def summary(tallies: Sequence[Tally]) -> str | None:
    """The line on all these batches. It is an error if none of their trials was measured."""
    total = sum(tallies[1:], tallies[0])
    if total.lost == total.trials:
        raise InputError("No trial of y is left: each is one filler, NaN or infinity; check how it was saved.")
    return total.line()
