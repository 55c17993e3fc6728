"""The part of a front end that pilots carry: its system and its Φ."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.physics.agreement import check_same_band_and_array
from nf_torch.physics.operators import Combiner, Operator, Selection
from nf_torch.physics.system import System
from nf_torch.tensors import Index, same_values


class MeasurementModel:
    """A checked Φ on a system. `FrontEnd` documents the arguments, and adds the simulation of pilots."""

    _operator: Operator
    # The caller's own [measurements, antennas]. A stored view would miss `combiner.data = ...` and `module.double()`.
    _combiner: Tensor | None

    # Whether Φ changes from snapshot to snapshot. The operator then holds one for each, with the snapshots fastest.
    per_snapshot: bool = False

    def __init__(self, system: System, *, antenna_mask: Any = None, combiner: Any = None) -> None:
        if (antenna_mask is None) == (combiner is None):
            raise InputError("A front end needs either antenna_mask or combiner; give exactly one.")
        self.system, count = system, system.num_antennas
        given = torch.as_tensor(antenna_mask if combiner is None else combiner)
        if system.snapshot_axis and given.ndim == (3 if combiner is None else 4):
            if given.shape[1] not in (1, *system.snapshot_axis):
                raise InputError(
                    f"The front end has {given.shape[1]} snapshots but the system {system.snapshot_axis[0]}; "
                    "give its axes as [trials, snapshots, ...]."
                )
            self.per_snapshot = given.shape[1] > 1
            antenna_mask, combiner = (given.flatten(0, 1), None) if combiner is None else (None, given.flatten(0, 1))
        if combiner is None:
            antennas = _marked_antennas(system, torch.as_tensor(antenna_mask))
            self.operator = Selection(count, antennas, len(antennas) == 1)
        else:
            matrix, antennas = _checked_combiner(system, torch.as_tensor(combiner)), torch.arange(count)[None]
            if isinstance(combiner, Tensor) and combiner.ndim == 2:
                self._operator, self._combiner = Combiner(count, antennas, True, matrix.detach()), combiner
            else:
                self.operator = Combiner(count, antennas, len(matrix) == 1, matrix)
        self.per_snapshot &= self.operator.num_trials > 1
        self.has_two_subarrays = _are_two_runs(self.antennas)

    @property
    def operator(self) -> Operator:
        """Φ, with the present values of the combiner."""
        if self._combiner is None:
            return self._operator
        held = self._operator
        return Combiner(held.num_antennas, held.antennas, held.is_shared, self._combiner[None])

    @operator.setter
    def operator(self, operator: Operator) -> None:
        self._operator, self._combiner = operator, None

    @property
    def antennas(self) -> Tensor:
        """[1 or trials, used], the antennas that contribute."""
        return self.operator.antennas

    @property
    def matrix(self) -> Tensor | None:
        """[1 or trials, measurements, antennas], or None for a selection."""
        return getattr(self.operator, "matrix", None)

    @property
    def is_shared(self) -> bool:
        """Whether one Φ serves all trials. It stays false for a single trial of a batch with one Φ each."""
        return self.operator.is_shared

    @is_shared.setter
    def is_shared(self, value: bool) -> None:
        self._operator = replace(self._operator, is_shared=value)

    @property
    def num_measurements(self) -> int:
        """P."""
        return self.operator.num_measurements

    @property
    def num_trials(self) -> int:
        """How many different Φ this holds: 1 if all trials share one."""
        return self.operator.num_trials // (self.system.snapshot_axis[0] if self.per_snapshot else 1)

    @property
    def pilot_length(self) -> int:
        """T = P / N_RF, rounded up: the pilot symbols that one user's measurements take."""
        return math.ceil(self.num_measurements / self.system.num_rf_chains)

    def __getitem__(self, trials: Index) -> Self:
        if self.num_trials == 1:
            return self
        if self.per_snapshot:
            index = torch.arange(self.operator.num_trials).view(self.num_trials, -1)
            trials = index[trials.cpu() if isinstance(trials, Tensor) else trials].flatten()
        return self.using(self.operator[trials])

    def flat(self, trials: int) -> Self:
        """The front end that takes each snapshot of these many `trials` as a trial, with the snapshots fastest."""
        if not self.system.snapshot_axis:
            return self
        index, count = torch.arange(trials * self.system.snapshot_axis[0]), self.system.snapshot_axis[0]
        other = self.using(self.operator[index % self.operator.num_trials if self.per_snapshot else index // count])
        other.system, other.per_snapshot = self.system.one_snapshot, False
        return other

    def joined(self, others: Sequence["MeasurementModel"], counts: Sequence[int]) -> Self:
        """The front end of a batch in which this one and the `others` serve `counts` trials each, in that order."""
        if self.num_trials == 1 and all(other is self for other in others):
            return self
        front_ends: list[MeasurementModel] = [self, *others]
        first, rest = self.operator, [other.operator for other in others]
        for other, operator in zip(others, rest, strict=True):
            check_same_band_and_array(other.system, self.system)
            if type(operator) is not type(first) or operator.num_measurements != first.num_measurements:
                raise InputError(
                    "These pilots mix antenna masks and combiners, or numbers of measurements; batch them apart."
                )
        # Combiners that are learned apart each need their own gradient, however equal they are.
        learned = any(each.matrix is not None and each.matrix.requires_grad for each in front_ends)
        equal = first.is_shared and not learned and all(same_values(first.contents(), op.contents()) for op in rest)
        whole = copy.copy(self) if equal else self.using(type(first).cat([first, *rest], counts))
        whole.has_two_subarrays = all(each.has_two_subarrays for each in front_ends)
        return whole

    def using(self, operator: Operator) -> Self:
        """This front end with another Φ."""
        other = copy.copy(self)
        other.operator = operator
        return other

    def on(self, system: System) -> Self:
        """The same front end for a `system` with the same array and another band."""
        other = copy.copy(self)
        other.system = system
        return other

    def in_order(self, y: Tensor) -> tuple[Self, Tensor]:
        """This front end on `system.in_order`, and the measurements `y` as it would have taken them."""
        operator, y = self.operator.reordered(torch.tensor(self.system.line_order, device=y.device), y)
        other = self.using(operator).on(self.system.in_order)
        other.has_two_subarrays = self.has_two_subarrays or _are_two_runs(operator.antennas)
        other.has_two_subarrays &= bool(((operator.antennas.diff(dim=1) > 1).sum(1) <= 1).all())
        return other, y

    def with_gains(self, gains: Tensor) -> Self:
        """Φ diag(`gains`): this front end behind antennas that have these complex gains, [antennas]."""
        return self.using(self.operator.with_gains(gains))

    def measure(self, h: Tensor) -> Tensor:
        """Φ h: [trials, ..., antennas] to [trials, ..., measurements]."""
        if self.per_snapshot:
            return self.flat(len(h)).measure(h.flatten(0, 1)).unflatten(0, h.shape[:2])
        return self.operator.measure(h)

    def back_project(self, y: Tensor) -> Tensor:
        """Φᴴ y: [trials, ..., measurements] to [trials, ..., antennas]."""
        if self.per_snapshot:
            return self.flat(len(y)).back_project(y.flatten(0, 1)).unflatten(0, y.shape[:2])
        return self.operator.back_project(y)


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
