"""What all built-in estimators do around their own work: check the input, split large batches, and screen."""

from dataclasses import replace

import torch
from torch import nn

from nf_torch.errors import InputError
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.physics.agreement import check_same_band_and_array
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import Screened, Screening
from nf_torch.screening.symbols import per_user
from nf_torch.tensors import uncompiled, without_autocast
from nf_torch.unfolding.snapshots import from_single_snapshots

MEBIBYTE = 2**20
DEFAULT_MEMORY_BUDGET_MB = 256
# Working copies of a channel that drawing, estimating or scoring one trial holds at its peak.
COPIES_PER_TRIAL = 16


def batch_size(system: System, dtype: torch.dtype, memory_budget_mb: float, snapshots: int | None = None) -> int:
    """How many trials fit the budget, with all `snapshots` by default. A search costs about 16 subcarriers' worth."""
    values = max(system.num_subcarriers, 16) * system.num_antennas * (snapshots or len(system.times))
    return max(1, int(memory_budget_mb * MEBIBYTE // (COPIES_PER_TRIAL * values * dtype.itemsize)))


class Estimator(nn.Module):
    """A module from Pilots to Estimate: batched, differentiable, on the device of its input.

    A subclass writes `estimate`, or `estimate_snapshot` if it treats each snapshot alone.

    Attributes:
        memory_budget_mb: The working memory of one pass. Larger batches are split, with the same result.
        screening: What is left out of the pilots, and how the rest is weighed.
    """

    screening = Screening()
    takes_masked_pilots = True

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system
        self.memory_budget_mb: float = DEFAULT_MEMORY_BUDGET_MB

    @uncompiled
    @without_autocast
    def forward(self, pilots: Pilots) -> Estimate:
        """Estimate the channel of every trial in `pilots`, and of every user if they have `pilot_symbols`."""
        pilots = self.users_as_trials(pilots)
        return self.screening.run(self.system, pilots, lambda each, _: self.estimate(each), self.trials_at_once(pilots))

    def users_as_trials(self, pilots: Pilots) -> Pilots:
        """The checked `pilots`, with each user as a trial."""
        if isinstance(pilots, Pilots) and pilots.pilot_symbols is not None:
            system = pilots.front_end.system
            if system.delay_window is None and self.system.delay_window is not None:
                system = replace(system, delay_window=self.system.delay_window)
            pilots = per_user(pilots.with_y(pilots.y, pilots.front_end.on(system)))
        self.check(pilots)
        return pilots

    def trials_at_once(self, pilots: Pilots) -> int:
        """How many trials of `pilots` fit the memory budget. Snapshots without pilots take next to none of it."""
        sent = int((pilots.y != 0).any((0, 2, 3)).sum()) if pilots.y.ndim == 4 else None
        return batch_size(pilots.front_end.system, pilots.y.dtype, self.memory_budget_mb, sent)

    def check(self, pilots: Pilots) -> None:
        """Raise `InputError` if this estimator cannot run on `pilots`."""
        if not isinstance(pilots, Pilots):
            raise InputError(f"An estimator takes Pilots, not {type(pilots).__name__}; use Pilots(y, front_end).")
        check_same_band_and_array(pilots.front_end.system, self.system)

    def estimate(self, observation: Observation) -> Estimate:
        """The estimate in the observation's scale, with h as [trials, the grid's snapshots, subcarriers, antennas]."""
        return from_single_snapshots(observation, self.estimate_snapshot(observation.flat))

    def estimate_snapshot(self, observation: Observation) -> Estimate:
        """The same for an observation of one snapshot, with h as [trials, subcarriers, antennas]."""
        raise NotImplementedError


class SecondStage(Estimator):
    """Runs any module `estimator` on each snapshot, and then improves on its estimate."""

    takes_masked_pilots = False

    def __init__(self, estimator: nn.Module) -> None:
        super().__init__(estimator.system)  # type: ignore[arg-type]
        self.estimator = estimator
        if isinstance(estimator, Estimator):
            self.screening = estimator.screening

    @uncompiled
    @without_autocast
    def forward(self, pilots: Pilots) -> Estimate:
        # A built-in estimator takes zero subcarriers as missing. Any other needs them interpolated.
        clean = self.screening.cleaned(self.users_as_trials(pilots), not isinstance(self.estimator, Estimator))
        flat = clean.flat()
        return self.after(
            clean, self.estimator(Screened(flat.y, flat.front_end, flat.noise_variance, leakage=flat.leakage))
        )

    @without_autocast
    def after(self, pilots: Pilots, first: Estimate) -> Estimate:
        """This stage on a `first` estimate of `pilots` that is already at hand."""

        def improved(observation: Observation, trials: torch.Tensor) -> Estimate:
            return from_single_snapshots(observation, self.improve(observation, observation.converted(first, trials)))

        return self.screening.run(self.system, pilots, improved, self.trials_at_once(pilots))

    def improve(self, observation: Observation, first: Estimate) -> Estimate:
        """A better estimate than `first`. Both have each of the observation's snapshots as a trial."""
        raise NotImplementedError
