"""Random numbers that depend on the seed and the trial's index alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nf_torch.errors import check_choice, check_count

# Their positions enter the seeds: append, never reorder.
STREAMS = ("evaluation", "training", "validation")
PURPOSES = ("paths", "noise", "front_end", "array", "group")

Purpose = Literal["paths", "noise", "front_end", "array", "group"]


@dataclass(frozen=True)
class Draws:
    """The trials `first` to `first + count - 1` of one seed and stream."""

    seed: int
    count: int = 1
    first: int = 0
    stream: str = "evaluation"

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        check_count("trials", self.count)
        check_count("first_trial", self.first, 0)
        check_choice("stream", self.stream, STREAMS)

    def generators(self, purpose: Purpose) -> Iterator[np.random.Generator]:
        """One independent generator for each trial."""
        for trial in range(self.first, self.first + self.count):
            key = (STREAMS.index(self.stream), PURPOSES.index(purpose), trial)
            yield np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key)))
