"""Pilots as uncorrelated rows, and their Wiener filter for a covariance over the antennas."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.fitting.posterior import WienerFilter
from nf_torch.physics.operators import Operator
from nf_torch.tensors import RIDGE, Index, power, safe_divisor, where_true
from nf_torch.unfolding.problem import Problem

Pair = tuple[Tensor, Tensor]
"""A channel [batch, subcarriers, antennas] and a position [batch, axes], with no axes if none was learned."""


@dataclass(frozen=True)
class Rows:
    """Pilots whose snapshots and subcarriers are turned into uncorrelated rows.

    If Φ changes in time, the batch is the snapshots, and otherwise the trials.

    Attributes:
        cells: [batch, rows, measurements].
        strength: [1 or batch, rows], each row's prior power, with a mean of 1.
        over_time, over_band: The unitary turns, [1 or batch, n, n].
    """

    problem: Problem
    cells: Tensor
    strength: Tensor
    over_time: Tensor
    over_band: Tensor

    @property
    def first(self) -> slice:
        """The snapshots whose Φ and noise are those of the batch."""
        return slice(None, None, self.over_time.shape[1])

    def turned(self, values: Tensor) -> Tensor:
        """[trials × snapshots, subcarriers, n] to [batch, rows, n]."""
        values = values.unflatten(0, (-1, self.over_time.shape[1]))
        return (self.over_time.mH @ (self.over_band.mH[:, None] @ values).flatten(2)).view(
            len(values), -1, values.shape[3]
        )

    def restored(self, values: Tensor) -> Tensor:
        """The inverse of `turned`."""
        shape = (len(values), self.over_time.shape[1], self.over_band.shape[1], values.shape[2])
        return (self.over_band[:, None] @ (self.over_time @ values.reshape(*shape[:2], -1)).view(shape)).flatten(0, 1)


@dataclass(frozen=True)
class Batch:
    """What a Wiener filter needs of `Rows`.

    Attributes:
        cells, strength: As in `Rows`, the latter for each of the batch.
        noise, signal: The powers of one measurement, [batch, 1, 1].
    """

    operator: Operator
    cells: Tensor
    strength: Tensor
    noise: Tensor
    signal: Tensor

    @classmethod
    def of(cls, rows: Rows) -> "Batch":
        noise, total = rows.problem.noise[rows.first], power(rows.cells).mean((1, 2), keepdim=True)
        live = rows.problem.observation.num_values[rows.first, None, None] / rows.problem.signal[0].numel()
        signal = torch.maximum(total - live * noise, total / rows.cells[0].numel() ** 0.5)
        operator, strength = rows.problem.observation.operator[rows.first], rows.strength.expand(len(total), -1)
        return cls(operator, rows.cells, strength, noise + 10 * RIDGE[total.dtype] * signal, signal)

    def __getitem__(self, index: Index) -> "Batch":
        values = (each[index] for each in (self.cells, self.strength, self.noise, self.signal))
        return Batch(self.operator[index], *values)

    def solved(self, covariances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `covariances` [count, N, N]: s λ z K⁻¹ [batch, count, rows, P], Φ* A, and the log-likelihood."""
        cross = self.operator.measure(covariances.expand(self.operator.num_trials, -1, -1, -1)).mH
        gram, cells, noise = self.operator.measure(cross), self.cells[:, None], self.noise[..., None]
        scale = (self.signal[:, 0] / safe_divisor(gram.diagonal(dim1=2, dim2=3).real.mean(2)))[..., None, None]
        if cells.shape[2] == 1:
            wiener = WienerFilter(gram * scale, noise[..., 0].reciprocal().expand(-1, -1, gram.shape[2]))
            solved = wiener.solve(cells.mH).mH
            return solved * scale, cross, -(solved * cells.conj()).real.sum((2, 3)) - wiener.log_determinant
        # The rows' covariances differ only in scale, so one eigendecomposition solves them all.
        values, vectors = torch.linalg.eigh(gram.detach())
        prior = scale * self.strength[:, None, :, None]
        variance, turned = prior * values.clamp_min(0)[:, :, None] + noise, cells @ vectors
        fit = -(power(turned) / variance + variance.log()).sum((2, 3))
        return (turned * (prior / variance)) @ vectors.mH, cross, fit

    def wiener(self, covariance: Tensor) -> Tensor:
        """[batch, rows, antennas]: the estimate under one `covariance` over the antennas."""
        solved, cross, _ = self.solved(covariance[None])
        return solved[:, 0] @ cross[:, 0]


def joint_snapshots(observation: Observation) -> int:
    """How many snapshots are turned into rows together: all if Φ stays the same in every trial, else each alone."""
    return 1 if observation.changing.any() else observation.num_snapshots


def by_front_end(observation: Observation, estimate: Callable[[Observation], Pair]) -> Pair:
    """`estimate`, run apart for the trials whose Φ changes, so that they do not affect the others."""
    changing = observation.changing
    if changing.all() or not changing.any():
        return estimate(observation)
    parts = [where_true(changing), where_true(~changing)]
    back = observation.entries(torch.cat(parts).argsort())
    first, second = (
        torch.cat(each)[back] for each in zip(*(estimate(observation[each]) for each in parts), strict=True)
    )
    return first, second
