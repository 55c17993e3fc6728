"""What a site's prior learns from and is judged on: true channels, or pilots alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.estimators.baselines.gmm import unscreened
from nf_torch.estimators.baselines.mixture_fit import unit_channels
from nf_torch.evaluation.sources import Source
from nf_torch.files.dataset import DataFile
from nf_torch.fitting.held_out import Folds
from nf_torch.fitting.observation import Observation
from nf_torch.physics.analog import BeamCodebook, Subarrays, has_lattice
from nf_torch.physics.architectures import FullArray, Hybrid, RandomSelection
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.physics.system import System
from nf_torch.tensors import energy, scaled, where_true
from nf_torch.unfolding.denoisers.angle_delay import in_order

# The most numbers of all channels that are held in memory, and the fewest trials to learn from.
MOST_NUMBERS, FEWEST_TRIALS = 2**25, 10
# The most trials × antennas that are drawn, as a scenario takes time for each antenna, however narrow the band.
MOST_DRAWN, DRAWN_AT_ONCE = 2**21, 256
# The most of all trials that validate, and the fewest and the most trials of one validation task.
VALIDATION_SHARE, FEWEST_JUDGED, JUDGED_AT_ONCE = 0.15, 2, 32
# The share of the training steps behind the run's own front end.
OWN_SHARE = 0.5


@dataclass(frozen=True)
class Task:
    """Pilots to estimate from, and what the estimate is judged on: the channel, or else held-out pilots."""

    observation: Observation
    truth: Tensor
    folds: Folds | None = None

    def errors(self, h: Tensor) -> Tensor:
        """[trials]: the relative squared error of `h` [batch, subcarriers, antennas]."""
        h = self.observation.split(h)
        error = (h if self.folds is None else self.folds.predicted(h)) - self.truth
        return energy(error.flatten(1)) / energy(self.truth.flatten(1))


@torch.no_grad()
def score(tasks: list[Task], estimate: Callable[[Observation], Tensor]) -> float:
    """The mean over the tasks of the mean error in dB."""
    return fmean(10 * float(task.errors(estimate(task.observation)).mean().log10()) for task in tasks)


def _held(trials: int, validation_trials: int) -> int:
    return min(validation_trials, max(int(VALIDATION_SHARE * trials), FEWEST_JUDGED))


def _drawn(source: Source, stream: str, count: int) -> list[Tensor]:
    source = replace(source, stream=stream)
    parts = (source.trials(start, min(start + DRAWN_AT_ONCE, count)).h for start in range(0, count, DRAWN_AT_ONCE))
    return [each for each in parts if each is not None]


def _shuffled(values: Tensor, name: str, seed: int) -> Tensor:
    """The indices of the trials of `values` that hold data, in a random order."""
    present = where_true(~unmeasured(values))
    if len(present) < FEWEST_TRIALS:
        raise InputError(f"{name} has {len(present)} trials with data; give at least {FEWEST_TRIALS}.")
    return present[torch.randperm(len(present), generator=torch.Generator().manual_seed(seed % 2**63))]


@dataclass(frozen=True)
class SiteData:
    """The trials of a site, of which the first `held` validate.

    Attributes:
        h: The true channels, as the system lists the antennas; or None, and `pilots` has the site's own.
        positions: [trials, 2 or 3], if a file has them.
    """

    system: System
    h: Tensor | None
    pilots: Pilots | None
    positions: Tensor | None
    front_end: FrontEnd
    held: int
    seed: int

    @classmethod
    def of(cls, source: Source, trials: int, validation_trials: int) -> "SiteData":
        """Up to `trials` of a file, in a random order; or that many from a scenario's training stream."""
        system, origin, seed = source.system, source.origin, source.seed
        numbers = len(system.times) * system.num_subcarriers * system.num_antennas
        trials, front_end = min(trials, max(MOST_NUMBERS // numbers, 32)), source.front_end or FullArray(system)
        if not isinstance(origin, DataFile):
            trials = min(trials, MOST_DRAWN // system.num_antennas)
            held = _held(trials, validation_trials)
            drawn = torch.cat(_drawn(source, "validation", held) + _drawn(source, "training", trials))
            return cls(system, drawn, None, None, front_end, held, seed)
        count, h, pilots = min(trials, len(origin)), None, None
        if origin.has_channels:
            h = origin.channels(0, count).nan_to_num(0, 0, 0)
            h = h[order := _shuffled(h, origin.path.name, seed)]
        else:
            pilots = origin.pilots(0, count)
            y = pilots.y.nan_to_num(0, 0, 0)
            pilots = pilots.with_y(y)[order := _shuffled(y, origin.path.name, seed)]
        positions = None if origin.position is None else origin.position[order].double()
        return cls(system, h, pilots, positions, front_end, _held(len(order), validation_trials), seed)

    def __len__(self) -> int:
        return len(self.pilots if self.h is None else self.h)  # type: ignore[arg-type]

    def channels(self, trials: slice) -> Tensor:
        """[trials, snapshots, subcarriers, antennas] at unit power, with a line's antennas in order."""
        assert self.h is not None
        h = in_order(self.system, self.h[trials])
        return unit_channels(h.view(len(h), -1, *h.shape[-2:]))

    @cached_property
    def other_front_ends(self) -> list[FrontEnd]:
        """One checkpoint serves all front ends, so training also sees these. All trials of a step share their Φ."""
        system, count = self.system, self.system.num_antennas
        drawn = [(RandomSelection, 2), (RandomSelection, 2), (RandomSelection, 4), (Hybrid, 2)]
        kinds: list[FrontEnd] = [
            kind(system, max(count // part, 1), per_trial=False, in_time=False) for kind, part in drawn
        ]
        analog: list[FrontEnd] = (
            [Subarrays(system), BeamCodebook(system, selection="random", per_trial=False)]
            if has_lattice(system) and count >= 16
            else []
        )
        return [*kinds, FullArray(system), *analog]

    def task(self, trials: Tensor, front_end: FrontEnd, snr_db: float | Tensor, seed: int, stream: str) -> Task:
        """For pilots alone, the front end and the SNR are the file's, and `seed` picks what is held out."""
        if self.pilots is not None:
            folds = Folds.of(unscreened(self.pilots[trials]), most=1, seed=seed)
            return Task(folds.kept, folds.truth, folds)
        assert self.h is not None
        with torch.no_grad():
            observation = unscreened(front_end.observe(self.h[trials], snr_db, seed, stream=stream))
        truth = in_order(self.system, scaled(self.h[trials], 1 / observation.scale))
        return Task(observation, truth.reshape(len(truth), -1, *truth.shape[-2:]))

    def training_task(self, step: int, size: int, snr_db: tuple[float, float]) -> Task:
        generator = np.random.default_rng([self.seed, step])
        trials = torch.tensor(generator.integers(self.held, len(self), size))
        others = self.other_front_ends
        front_end = self.front_end if generator.random() < OWN_SHARE else others[generator.integers(len(others))]
        snrs = torch.tensor(generator.uniform(*snr_db, size))
        return self.task(trials, front_end, snrs, int(generator.integers(2**62)), "training")

    def validation_tasks(self, snrs_db: list[float], most: int) -> list[Task]:
        """Behind the run's front end and behind half of the antennas, with about `most` trials in all."""
        cases = [(front_end, snr) for snr in snrs_db for front_end in (self.front_end, self.other_front_ends[0])]
        cases = cases[: 2 if self.h is None else None]
        count = min(max(most // len(cases), FEWEST_JUDGED), self.held)
        return [
            self.task(trials % self.held, front_end, snr, self.seed + 100 * index + part, "validation")
            for index, (front_end, snr) in enumerate(cases)
            for part, trials in enumerate(
                (index * count + torch.arange(count)).tensor_split(-(-count // JUDGED_AT_ONCE))
            )
        ]
