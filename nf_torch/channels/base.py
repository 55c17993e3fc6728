"""The base class of the scenarios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.paths import Channels, Paths
from nf_torch.errors import InputError
from nf_torch.physics.draws import Draws
from nf_torch.physics.system import System
from nf_torch.tensors import energy, scaled, uncompiled


class ChannelModel:
    """A distribution of channels, each at mean power 1. A trial depends on the seed, the stream and its index alone.

    For a scenario of your own, write `paths` if its channels are a few point paths, or else `channel`. The scores, the
    genie and the Cramér-Rao bound then use those paths. Override `model_order` to tell estimators their number.
    """

    distance_range: tuple[float, float] | None = None

    @property
    def model_order(self) -> int | Literal["auto"]:
        """The number of paths that estimators are given."""
        return "auto"

    @property
    def summary(self) -> str:
        """A few words for the report, to follow "drawn"."""
        return f"from {type(self).__name__}"

    def paths(self, system: System, generator: np.random.Generator) -> Paths:
        """One trial's paths, with fields [paths] as tensors or arrays. Use no other random numbers than `generator`'s.

        Every trial needs the same number. Before other arrays than a line, give each its `direction` too.
        """
        raise InputError(f"{type(self).__name__} draws nothing; give it a method paths or channel(system, generator).")

    def channel(self, system: System, generator: np.random.Generator) -> Tensor | np.ndarray | None:
        """In place of `paths`: one trial's channel, [subcarriers, antennas] after any snapshots."""
        return None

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
        name = type(self).__name__
        if type(self).channel is not ChannelModel.channel:
            h = torch.stack([torch.as_tensor(self.channel(system, each)) for each in generators]).to(device, dtype)
            shape = (*system.snapshot_axis, system.num_subcarriers, system.num_antennas)
            if h.shape[1:] != shape:
                raise InputError(f"{name}.channel returned the shape {list(h.shape[1:])}; return {list(shape)}.")
            return Channels(scaled(h, unit_power_factor(h).nan_to_num(0, 0)), None)
        paths = _stacked(name, system, [self.paths(system, each) for each in generators], dtype).to(device)
        h = paths.channel(system)
        factor = unit_power_factor(h).nan_to_num(0, 0)
        paths = replace(paths, gain=scaled(paths.gain, factor))
        return Channels(scaled(h, factor), paths, paths.position, paths.user_velocity(system))


def _stacked(name: str, system: System, trials: Sequence[Paths], dtype: torch.dtype) -> Paths:
    """A batch of a user's paths of single `trials`."""
    if not all(isinstance(each, Paths) for each in trials):
        raise InputError(f"{name}.paths returned no nf.Paths; return nf.Paths(cos_angle, distance, delay, gain).")
    fields = {}
    for field in (key for key, value in vars(trials[0]).items() if value is not None):
        values = [torch.as_tensor(vars(each)[field]) for each in trials]
        if len({each.shape for each in values}) > 1 or values[0].shape[:1] != np.shape(trials[0].gain)[:1]:
            raise InputError(f"{name}.paths gave {field} in different shapes; give [paths], and gains of 0 for fewer.")
        is_complex = field in ("gain", "fading", "polarisation", "port_gain")
        fields[field] = torch.stack(values).to(dtype if is_complex else dtype.to_real())
    if system.antenna_positions is not None:
        if "direction" not in fields:
            raise InputError(f"{name}.paths gave no direction, which this array needs; give unit vectors [paths, 3].")
        fields["reference"] = torch.tensor(system.array.origin).expand(len(trials), -1)
    return Paths(**fields)


def unit_power_factor(h: Tensor) -> Tensor:
    """[trials]: the factor that brings each channel to mean power 1."""
    return (energy(h, h.ndim - 1) / h[0].numel()).rsqrt()
