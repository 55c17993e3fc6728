"""The base class of the scenarios."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.paths import Channels
from nf_torch.errors import InputError
from nf_torch.physics.draws import Draws
from nf_torch.physics.system import System
from nf_torch.tensors import energy, uncompiled


class ChannelModel:
    """A distribution of channels, each at mean power 1. A trial depends on the seed, the stream and its index alone."""

    distance_range: tuple[float, float] | None

    @property
    def model_order(self) -> int | Literal["auto"]:
        """The number of paths that estimators are given."""
        return "auto"

    @property
    def summary(self) -> str:
        """A few words for the report, to follow "drawn"."""
        raise NotImplementedError

    @uncompiled
    def draw(
        self,
        system: System,
        trials: int,
        seed: int = 0,
        *,
        first_trial: int = 0,
        stream: str = "evaluation",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Channels:
        """Draw channels, whose `h` is [trials, subcarriers, antennas], with any snapshots after the trials.

        Args:
            first_trial: The index of the first one. A trial depends on `seed`, `stream` and its index alone.
            stream: "evaluation", "training" or "validation". They share no random numbers.
        """
        drawn = self._draw_trials(system, Draws(seed, trials, first_trial, stream), dtype, torch.device(device))
        if system.snapshot_axis and drawn.h.ndim == 3:
            raise InputError(
                f"{type(self).__name__} draws no snapshots, but the system has them; make it return h as "
                "[trials, snapshots, subcarriers, antennas], or use system.one_snapshot."
            )
        return drawn

    def _draw_trials(self, system: System, draws: Draws, dtype: torch.dtype, device: torch.device) -> Channels:
        """A model that draws several trials from one generator overrides this in place of `_draw`."""
        return self._draw(system, list(draws.generators("paths")), dtype, device)

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        """One trial from each generator."""
        raise NotImplementedError


def unit_power_factor(h: Tensor) -> Tensor:
    """[trials]: the factor that brings each channel to mean power 1."""
    return (energy(h, h.ndim - 1) / h[0].numel()).rsqrt()
