"""Turns what the screening found into a precision for each value, and into white noise.

The precision of a value is a factor for its measurement, from the noise's colour, times 1 or 0 for whether it was
measured. The first factor goes into Φ and y, so that all that follows sees white noise and a mask.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.noise import Colour
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.faults import Faults
from nf_torch.screening.noise import LearnedNoise, learn_noise
from nf_torch.screening.other_cells import with_other_cells
from nf_torch.screening.tally import Tally
from nf_torch.tensors import is_everything, where_true

# Interpolated values hold no noise. A measurement with more than this share of them would pass for a quiet one.
MOST_FILLED = 0.25


def measured_values(
    y: Tensor, faults: Faults, scattered: Tensor | None, noise_variance: Tensor | None
) -> Tensor | None:
    """Which values of `y` [batch, subcarriers, measurements] count, or None if all do. Those of `faults` are zero.

    A whole subcarrier of zeros never counts, nor does a measurement of zeros that should hold noise.
    """
    if scattered is None and y.count_nonzero() == y.numel():
        return None
    present = y != 0
    noiseless = torch.zeros_like(present[:, :1, :1]) if noise_variance is None else (noise_variance == 0)[:, None, None]
    measured = present.any(2, keepdim=True) & (present.any(1, keepdim=True) | noiseless) & ~faults.measurements[:, None]
    return measured if scattered is None else measured & ~scattered


def _compact(measured: Tensor) -> Tensor | None:
    """`measured` [batch, subcarriers, measurements] with length 1 on each axis along which it is the same."""
    if measured.all():
        return None
    for axis in (1, 2):
        first = measured.narrow(axis, 0, 1)
        measured = first if (measured == first).all() else measured
    return measured


def _without_dead(colour: Colour, live: Tensor) -> tuple[Colour, Tensor]:
    """`colour` with no correlation between the `live` [1 or batch, P] measurements and the others; its new level."""
    live = live.cpu()
    return Colour.of(colour.matrix() * (live[:, None] & live[..., None]) + torch.diag_embed(~live), live.shape[1])


@dataclass(frozen=True)
class Precision:
    """The screening's findings on a batch, which holds each of a trial's `snapshots` as an entry.

    Attributes:
        pilots: With zeros for faults, and interpolated values in scattered cells.
        measured: [batch, subcarriers, measurements], or None if every value counts.
        learned: The noise's colour, if it was not given and is not white.
    """

    pilots: Pilots
    measured: Tensor | None
    learned: LearnedNoise | None
    snapshots: int
    tally: Tally

    @classmethod
    def of(
        cls,
        pilots: Pilots,
        measured: Tensor | None,
        faults: Faults,
        scattered: Tensor | None,
        front_end: MeasurementModel,
        weigh: bool,
    ) -> "Precision":
        """`front_end` is the given one, with its snapshots. With `weigh`, the noise's colour is learned."""
        snapshots, learned = len(front_end.system.times), None
        tally = Tally.of(faults, snapshots, scattered)
        if weigh and pilots.colour is None:
            usable = torch.ones_like(faults.lost) if measured is None else measured.any(2).any(1)
            if scattered is not None:
                usable &= (scattered.float().mean(1) <= MOST_FILLED).all(1)
            source = torch.arange(len(pilots), device=usable.device)
            if not front_end.per_snapshot:  # The same measurements have the same noise, so one snapshot serves all.
                first = source[::snapshots] + usable.view(-1, snapshots).byte().argmax(1)
                source = first.repeat_interleave(snapshots)
                usable &= source == torch.arange(len(pilots), device=usable.device)
            if (learned := learn_noise(pilots, where_true(usable), measured)) is not None:
                learned = learned.of(source)
            if not front_end.per_snapshot:
                learned = with_other_cells(pilots, measured, snapshots, learned)
            if learned is not None:
                tally.unequal, tally.ahead = (
                    int(each.view(-1, snapshots).any(1).sum()) for each in (learned.unequal, learned.ahead)
                )
        return cls(pilots, measured, learned, snapshots, tally)

    def by_snapshots(self) -> Iterator[tuple[Tensor, np.ndarray]]:
        """The trials that have pilots on the same snapshots, and the indices of those."""
        trials = torch.arange(len(self.pilots) // self.snapshots, device=self.pilots.y.device)
        if self.measured is None or self.snapshots == 1:
            yield trials, np.arange(self.snapshots)
            return
        sent = self.measured.any(2).any(1).view(len(trials), -1)
        # A trial without any pilots is estimated as one of zeros.
        patterns, kinds = (sent | ~sent.any(1, keepdim=True)).unique(dim=0, return_inverse=True)
        for kind, pattern in enumerate(patterns.cpu().numpy()):
            yield trials[kinds == kind], np.flatnonzero(pattern)

    def whitened(self, trials: Tensor, snapshots: np.ndarray) -> tuple[Pilots, Tensor | None, Tensor]:
        """These trials' `snapshots` under white noise, their values' mask, and [trials] if a colour was learned."""
        entries = (self.snapshots * trials[:, None] + trials.new_tensor(snapshots)).flatten()
        pilots = self.pilots if is_everything(entries, len(self.pilots)) else self.pilots[entries]
        y, front_end, variance, colour = pilots.y, pilots.front_end, pilots.noise_variance, pilots.colour
        mixed = torch.full_like(entries, colour is not None and colour.vectors is not None, dtype=torch.bool)
        learned = torch.zeros_like(mixed)
        if self.learned is not None:
            own = self.learned.of(entries)
            colour, mixed, learned = own.colour, own.ahead, own.ahead | own.unequal

        measured = None if self.measured is None else self.measured[entries]
        if measured is not None:
            measured = measured | ~measured.any((1, 2), keepdim=True)  # Zeros throughout give an estimate of zero.
            live = measured.any(1)
            # Whitening that mixes the measurements needs all of them, so the interpolated cells have to count.
            measured = measured | (mixed[:, None, None] & measured.any(2, keepdim=True) & live[:, None])
            y, live = y * measured, live[:1] if (live == live[:1]).all() else live
            if not live.all():
                front_end = front_end.using(front_end.operator.like(y).weighted(live.to(y)))
                if pilots.colour is not None and pilots.colour.vectors is not None:
                    colour, level = _without_dead(pilots.colour, live)
                    variance = None if variance is None else variance * level.to(variance)
        if colour is not None:
            front_end, y = colour.whiten(front_end, y)
        if measured is not None:
            measured = _compact(measured if measured.shape == y.shape else measured.any(2, keepdim=True))
        return Pilots(y, front_end, variance, leakage=pilots.leakage), measured, learned.view(len(trials), -1).any(1)
