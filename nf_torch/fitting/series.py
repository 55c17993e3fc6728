"""Pilots over snapshots, in the form that estimators work on."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.tensors import Index, power, safe_divisor, scaled


@dataclass(frozen=True)
class Series:
    """The measured snapshots of some trials, with one scale for each trial.

    Attributes:
        flat: Each snapshot as a trial at the scale 1, with the snapshots running fastest.
        scale: [trials], the factor back to the input's scale.
        times: [snapshots], in seconds.
        ports: [snapshots], counted from 0.
        changing: Whether Φ changes from snapshot to snapshot.
    """

    flat: Observation
    scale: Tensor
    times: np.ndarray
    ports: np.ndarray
    changing: bool = False

    @classmethod
    def of(cls, each: Observation, times: np.ndarray, ports: np.ndarray, changing: bool = False) -> "Series":
        """From the snapshots of all trials, `each` at its own scale."""
        own = each.scale.view(-1, len(times))
        scale = own.amax(1)
        factor = (own / safe_divisor(scale)[:, None]).flatten()
        y = scaled(each.y, factor)
        noise = None if each.noise is None else each.noise * safe_divisor(factor).square()
        mean_power = safe_divisor(power(y).view(len(scale), -1).mean(1)).repeat_interleave(len(times))
        flat = replace(each, y=y, scale=(each.scale > 0).to(scale), noise=noise, mean_power=mean_power)
        return cls(flat, scale, times, ports, changing)

    @classmethod
    def single(cls, observation: Observation) -> "Series":
        """Trials of one snapshot, which keep their scale in `flat`."""
        return cls(observation, torch.ones_like(observation.scale), np.zeros(1), np.zeros(1, np.int64))

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def num_snapshots(self) -> int:
        """S."""
        return len(self.times)

    def index(self, trials: Index) -> Tensor:
        """[trials, snapshots]: where these trials' snapshots are in `flat`."""
        return torch.arange(len(self.flat), device=self.scale.device).view(len(self), -1)[trials]

    def __getitem__(self, trials: Index) -> "Series":
        return replace(self, flat=self.flat[self.index(trials).flatten()], scale=self.scale[trials])

    def split(self, values: Tensor) -> Tensor:
        """[trials × snapshots, ...] to [trials, snapshots, ...]."""
        return values.unflatten(0, (-1, self.num_snapshots))

    def repeated(self, values: Tensor) -> Tensor:
        """[trials, ...] to [trials × snapshots, ...]."""
        return values.repeat_interleave(self.num_snapshots, 0)

    def pooled(self, values: Tensor) -> Tensor:
        """`values` [trials × snapshots, ...] replaced by their trial's mean."""
        return self.repeated(self.split(values).mean(1))


def time_step(times: np.ndarray) -> float | None:
    """The usual step between distinct `times`, in seconds, whose inverse is the range of Doppler shifts."""
    steps = np.diff(np.unique(times))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else None


def doppler_grid(times: np.ndarray, oversampling: int) -> np.ndarray:
    """Shifts in Hz around zero, in the order of an FFT, with `oversampling` points in each resolution cell."""
    if (step := time_step(times)) is None:
        return np.zeros(1)
    cells = min(round(float(np.ptp(times)) / step) + 1, 4 * len(np.unique(times)))
    return np.fft.fftfreq(oversampling * cells, step)
