"""What all built-in estimators do around their own work: check the input, split large batches, screen and whiten."""

import copy
from dataclasses import replace
from typing import Self

import torch
from torch import nn

from nf_torch.errors import InputError
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.agreement import check_same_band_and_array
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import Needs, Part, Screened, Screening
from nf_torch.screening.symbols import per_user
from nf_torch.tensors import uncompiled, without_autocast
from nf_torch.unfolding.per_snapshot import on_each_snapshot

MEBIBYTE = 2**20
DEFAULT_MEMORY_BUDGET_MB = 256
# Working copies of a channel that drawing, estimating or scoring one trial holds at its peak.
COPIES_PER_TRIAL = 16


def batch_size(system: System, dtype: torch.dtype, memory_budget_mb: float) -> int:
    """How many trials fit the budget. Searches cost about 16 subcarriers' worth however few there are."""
    per_trial = (
        COPIES_PER_TRIAL * max(system.num_subcarriers, 16) * system.num_antennas * dtype.itemsize * len(system.times)
    )
    return max(1, int(memory_budget_mb * MEBIBYTE // per_trial))


class Estimator(nn.Module):
    """A module from Pilots to Estimate: batched, differentiable, on the device of its input.

    Attributes:
        memory_budget_mb: The working memory of one pass. Larger batches are split, with the same result.
        screening: What is left out of the pilots, and how the rest is weighed.
        needs: What the screening has to keep in place for this estimator.
    """

    screening = Screening()
    needs = Needs(all_measurements=False)

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system
        self.memory_budget_mb: float = DEFAULT_MEMORY_BUDGET_MB

    @uncompiled
    @without_autocast
    def forward(self, pilots: Pilots) -> Estimate:
        """Estimate the channel of every trial in `pilots`, and of every user if they have `pilot_symbols`."""
        pilots = per_user(self._in_window(pilots)) if isinstance(pilots, Pilots) else pilots
        if isinstance(pilots, Pilots) and pilots.front_end.system.snapshot_axis:
            return self._over_snapshots(pilots)
        if isinstance(pilots, Screened):
            estimator = self._on(pilots.front_end.system)
            estimator.check(pilots)
            return estimator.estimate(pilots)
        self.check(pilots)
        size = batch_size(pilots.front_end.system, pilots.y.dtype, self.memory_budget_mb)
        return self.screening.run(pilots, self._estimate_part, self.needs, size)

    def _in_window(self, pilots: Pilots) -> Pilots:
        """`pilots` with this estimator's `delay_window`, unless their system has its own."""
        system, window = pilots.front_end.system, self.system.delay_window
        if window is None or system.delay_window is not None:
            return pilots
        front_end, symbols = pilots.front_end.on(replace(system, delay_window=window)), pilots.pilot_symbols
        return type(pilots)(pilots.y, front_end, pilots.noise_variance, colour=pilots.colour, pilot_symbols=symbols)

    def _over_snapshots(self, pilots: Pilots) -> Estimate:
        """An estimator that can use the snapshot axis overrides this."""
        return on_each_snapshot(self.forward, pilots)

    def _estimate_part(self, part: Part) -> Estimate:
        return self._on(part.pilots.front_end.system).estimate(part.pilots)

    def _on(self, measured: System) -> Self:
        """This estimator for the subcarriers and the delay window of `measured`: a shallow copy, if they differ.

        The copy lasts for one call. A cache must be a mutable object that both share, not an attribute that it sets.
        """
        system = self.system
        if measured.num_subcarriers != system.num_subcarriers:
            system = replace(system, subcarrier_offsets=measured.subcarrier_offsets)
        if measured.delay_window not in (None, system.delay_window):
            system = replace(system, delay_window=measured.delay_window)
        if system is self.system:
            return self
        other = copy.copy(self)
        other.system = system
        return other

    def check(self, pilots: Pilots) -> None:
        """Raise `InputError` if this estimator cannot run on `pilots`."""
        if not isinstance(pilots, Pilots):
            raise InputError(f"An estimator takes Pilots, not {type(pilots).__name__}; use Pilots(y, front_end).")
        check_same_band_and_array(pilots.front_end.system, self.system)

    def estimate(self, pilots: Pilots) -> Estimate:
        """Estimate one batch that has been checked, fits in memory and has white noise."""
        raise NotImplementedError
