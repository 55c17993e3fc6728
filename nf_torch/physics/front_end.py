"""The front end Φ as an operator, and the pilots that it observes."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.physics.draws import Draws
from nf_torch.physics.pilots import Pilots, check_signal, separate, superpose
from nf_torch.physics.system import System
from nf_torch.tensors import Index, energy, normalised, scaled, take


class FrontEnd:
    """Φ, which turns N antenna signals into P measurements. Give one of:

    Args:
        antenna_mask: [antennas] or [trials, antennas]. The measurements are the marked antennas in
            ascending order. Two equal runs of them count as two subarrays.
        combiner: [measurements, antennas] or [trials, measurements, antennas], real or complex.

    Attributes:
        antennas: [1 or trials, used], the antennas that contribute.
        matrix: [1 or trials, measurements, antennas], or None for a selection.
        gains: [antennas], a factor on each antenna of a selection; see `with_gains`.
        is_shared: Whether one Φ serves all trials. Unlike `num_trials`, it survives taking one trial out.
    """

    def __init__(self, system: System, *, antenna_mask: Any = None, combiner: Any = None) -> None:
        if (antenna_mask is None) == (combiner is None):
            raise InputError("A front end needs either antenna_mask or combiner; give exactly one.")
        self.system = system
        self.matrix = None if combiner is None else _checked_combiner(system, torch.as_tensor(combiner))
        if self.matrix is None:
            self.antennas = _marked_antennas(system, torch.as_tensor(antenna_mask))
        else:
            self.antennas = torch.arange(system.num_antennas)[None]
        self.gains: Tensor | None = None
        self.is_shared = self.num_trials == 1
        self.has_two_subarrays = _are_two_runs(self.antennas)

    @property
    def num_measurements(self) -> int:
        """P."""
        return self.antennas.shape[1] if self.matrix is None else self.matrix.shape[1]

    @property
    def num_trials(self) -> int:
        """How many different Φ this holds: 1 if all trials share one."""
        return len(self.antennas if self.matrix is None else self.matrix)

    @property
    def pilot_length(self) -> int:
        """T = P / N_RF, rounded up: the pilot symbols that one user's measurements take."""
        return math.ceil(self.num_measurements / self.system.num_rf_chains)

    def __getitem__(self, trials: Index) -> Self:
        if self.num_trials == 1:
            return self
        part = copy.copy(self)
        stored = self.antennas if self.matrix is None else self.matrix
        stored = take(stored, trials.to(stored.device) if isinstance(trials, Tensor) else trials)
        setattr(part, "antennas" if self.matrix is None else "matrix", stored)
        return part

    def on(self, system: System) -> Self:
        """The same front end for a `system` with the same array and another band."""
        other = copy.copy(self)
        other.system = system
        return other

    def like(self, signal: Tensor) -> Self:
        """The same front end with its matrix in the type and on the device of `signal`, to spare later conversions."""
        other = copy.copy(self)
        other.matrix = None if self.matrix is None else self.matrix.to(signal)
        return other

    def with_gains(self, gains: Tensor) -> Self:
        """Φ diag(`gains`): this front end behind antennas that have these complex gains, [antennas]."""
        other = copy.copy(self)
        if self.matrix is None:
            other.gains = gains
        else:
            other.matrix = self.matrix.to(gains) * gains
        return other

    def used(self, like: Tensor) -> Tensor:
        """`antennas`, shaped to gather from or scatter to the last axis of `like`."""
        antennas = self.antennas.to(like.device)
        return antennas.view(len(antennas), *[1] * (like.ndim - 2), -1).expand(*like.shape[:-1], -1)

    def combine(self, field: Tensor) -> Tensor:
        """Measurements [trials, ..., P] from the field at the contributing `antennas`."""
        if self.matrix is not None:
            return _times(field, self.matrix.to(field).mT)
        if self.gains is None:
            return field
        return field * self.gains[self.antennas.to(field.device)].view(len(self.antennas), *[1] * (field.ndim - 2), -1)

    def measure(self, h: Tensor) -> Tensor:
        """Φ h: [trials, ..., antennas] to [trials, ..., measurements]."""
        return self.combine(h.gather(-1, self.used(h)) if self.matrix is None else h)

    def back_project(self, y: Tensor) -> Tensor:
        """Φᴴ y: [trials, ..., measurements] to [trials, ..., antennas]."""
        if self.matrix is None:
            field = y.new_zeros(*y.shape[:-1], self.system.num_antennas).scatter_(-1, self.used(y), y)
            return field if self.gains is None else field * self.gains.conj()
        return _times(y, self.matrix.to(y).conj())

    def for_draws(self, draws: Draws) -> "FrontEnd":
        """The Φ that these trials see. Random front ends draw it here."""
        return self

    def observe(
        self, h: Tensor, snr_db: float | Tensor, seed: int = 0, *, first_trial: int = 0, stream: str = "evaluation"
    ) -> Pilots:
        """Simulate the pilots of channels `h` [trials, subcarriers, antennas].

        `snr_db`, a number or [trials], is each channel's mean power over the noise variance; `inf`
        gives no noise. A trial's noise has the same shape at every SNR.
        """
        check_signal("h", h, self.system.num_subcarriers, self.system.num_antennas, "antennas")
        draws = Draws(seed, len(h), first_trial, stream)
        front_end = self.for_draws(draws)
        # Power control: users arrive at one level, or a strong one's rounding would bury a weak one.
        level, amplitude = normalised(h)
        clean = front_end.measure(level)
        if front_end.num_trials == 1:  # Users that send together also share their Φ.
            clean = separate(superpose(clean.flatten(1), self.system.num_users))[: len(h)].view_as(clean)
        snr = 10 ** (torch.as_tensor(snr_db, dtype=torch.float64, device=h.device) / 10)
        variance = energy(level, 2).detach() / h[0].numel() / snr
        # Separation is unitary and leaves white noise white, so each trial can own its noise.
        noisy = clean + scaled(_unit_noise(draws, clean), (variance / 2).sqrt())
        return Pilots(scaled(noisy, amplitude), front_end, variance * amplitude.double().square())


def _times(signal: Tensor, matrix: Tensor) -> Tensor:
    """`signal` [trials, ..., a] times `matrix` [1 or trials, a, b]."""
    if len(matrix) == 1:
        return signal @ matrix[0]
    return (signal.flatten(1, -2) @ matrix).view(*signal.shape[:-1], matrix.shape[-1])


def _unit_noise(draws: Draws, like: Tensor) -> Tensor:
    """Complex noise whose real and imaginary parts have variance 1, the same in either precision."""
    noise = np.empty((*like.shape, 2), np.float32)
    for trial, generator in zip(noise, draws.generators("noise"), strict=True):
        generator.standard_normal(out=trial, dtype=np.float32)
    return torch.view_as_complex(torch.from_numpy(noise)).to(like)


def _checked_combiner(system: System, combiner: Tensor) -> Tensor:
    if combiner.ndim not in (2, 3) or combiner.shape[-1] != system.num_antennas or combiner.numel() == 0:
        raise InputError(
            f"combiner has shape {list(combiner.shape)}; give [measurements, {system.num_antennas} antennas], "
            "with the trials in front if it changes."
        )
    if not combiner.isfinite().all() or not combiner.flatten(-2).ne(0).any(-1).all():
        raise InputError("combiner holds NaN or infinity, or is all zero; give the weights that were applied.")
    return combiner if combiner.ndim == 3 else combiner[None]


def _marked_antennas(system: System, mask: Tensor) -> Tensor:
    if mask.ndim not in (1, 2) or mask.shape[-1] != system.num_antennas or ((mask != 0) & (mask != 1)).any():
        raise InputError(f"antenna_mask must hold a 0 or 1 for each of {system.num_antennas} antennas.")
    mask = mask.reshape(-1, system.num_antennas) != 0
    counts = mask.sum(1)
    if counts.min() == 0 or counts.min() != counts.max():
        raise InputError("antenna_mask must mark the same number of antennas, at least one, in every trial.")
    if (mask == mask[0]).all():
        mask = mask[:1]
    return mask.nonzero()[:, 1].view(len(mask), -1)


def _are_two_runs(antennas: Tensor) -> bool:
    count = antennas.shape[1]
    if count % 2 or count < 4:
        return False
    jumps = antennas.diff(dim=1) > 1
    return bool((jumps.sum(1) == 1).all() and jumps[:, count // 2 - 1].all())
