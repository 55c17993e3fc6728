"""Cross-validation over the measurements of each trial, and the blend of estimates that it supports."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.tensors import constant, energy, power, safe_divisor

FOLDS = 4
# Folds are estimated until they have held out this many measurements, and this many values.
ENOUGH_MEASUREMENTS, ENOUGH_VALUES = 32, 128
# The blend's weights are multiples of 1 / STEPS before they are averaged.
STEPS = 10
# In standard deviations: how well a model must predict held-out pilots to count as supported.
SUPPORT_SCORE = 3.0


@dataclass(frozen=True)
class Folds:
    """The trials of `whole`, each several times, without a quarter of their measurements.

    Attributes:
        kept: What the candidates get: all trials of the first fold, then those of the next.
        held: [folds, measurements], the indices that each fold holds out.
    """

    whole: Observation
    kept: Observation
    held: Tensor

    @classmethod
    def of(cls, whole: Observation, most: int = FOLDS, seed: int = 0) -> "Folds":
        total, trials, device = whole.num_measurements, len(whole), whole.y.device
        size = max(total // FOLDS, 1)
        wanted = max(ENOUGH_MEASUREMENTS, ENOUGH_VALUES / whole.num_subcarriers)
        count = min(math.ceil(wanted / size), most, total)
        # At random, since every fourth antenna would leave aliases.
        order = torch.randperm(total, generator=torch.Generator().manual_seed(seed), device="cpu").to(device)
        held = order[: count * size].view(count, size)
        kept = [order[~torch.isin(order, each)].sort().values for each in held]
        operators = [whole.operator.rows(each) for each in kept]
        operator = operators[0] if count == 1 else type(whole.operator).cat(operators, [len(whole.signal)] * count)
        copies, precision = whole[torch.arange(trials, device=device).repeat(count)], whole.precision
        if precision is not None:
            precision = torch.cat([precision[..., each] if precision.shape[3] > 1 else precision for each in kept])
        part = replace(
            copies,
            front_end=whole.front_end.using(operator),
            y=torch.cat([whole.y[..., each] for each in kept]).detach(),
            precision=precision,
            trials=torch.arange(count * trials, device=device),
        )
        return cls(whole, part, held)

    def _held(self, values: Tensor, held: Tensor) -> Tensor:
        return self.whole.split(values[..., held]).flatten(1, 2).mT

    @property
    def truth(self) -> Tensor:
        """[trials, held, snapshots × subcarriers]: the held-out pilots of all folds."""
        return self._held(self.whole.signal.detach(), self.held.flatten())

    def predicted(self, h: Tensor) -> Tensor:
        """The prediction of `truth` by the channels `h` [trials, snapshots, subcarriers, antennas] of `kept`."""
        whole, parts = self.whole, zip(h.split(len(self.whole)), self.held, strict=True)
        return torch.cat(
            [self._held(whole.masked(whole.operator.measure(each.flatten(0, 1))), held) for each, held in parts], 1
        )

    def mean_power(self, values: Tensor) -> Tensor:
        """[trials, held]: the power of `values`, shaped as `truth`, per value that a live measurement has."""
        share = self.whole.split(self.whole.num_values).mean(1) / self.whole.y.shape[2:].numel()
        return power(values).mean(2) / share[:, None]


@constant
def _blends(candidates: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """[blends, candidates]: weights from 0 to 1 that add up to 1."""
    steps = (each for each in itertools.product(range(STEPS + 1), repeat=candidates - 1) if sum(each) <= STEPS)
    return (torch.tensor([[*each, STEPS - sum(each)] for each in steps], dtype=torch.float64) / STEPS).to(device, dtype)


def variance_along(directions: Tensor, error: Tensor) -> Tensor:
    """[trials]: the variance of `error` [trials, held, subcarriers] along `directions` [trials, count, held, ...].

    Errors may be alike on all subcarriers, so each measurement counts as one sample.
    """
    along = power((directions.conj() * error[:, None]).sum(3)).sum((1, 2))
    return torch.maximum(along / safe_divisor(energy(directions, 3)), power(error).mean((1, 2)))


@torch.no_grad()
def blend_weights(predicted: Tensor, truth: Tensor, odds: Tensor) -> Tensor:
    """[trials, candidates]: the posterior mean of the weights, which add up to 1.

    `predicted` is [trials, candidates, held, subcarriers]. Each candidate alone has the prior `odds` [trials,
    candidates] against all blends together, which are equally likely.
    """
    errors = (predicted - truth[:, None]).flatten(2)
    blends = _blends(predicted.shape[1], errors.dtype.to_real(), errors.device)
    costs = ((blends @ (errors @ errors.mH).real) * blends).sum(2)
    best = (blends[costs.argmin(1)][..., None] * errors).sum(1).view_as(truth)
    variance = safe_divisor(variance_along(predicted[:, :1] - predicted[:, 1:], best))
    prior = (odds @ (blends.T == 1).to(odds) * len(blends)).log1p()
    return (prior - (costs - costs.amin(1, keepdim=True)) / variance[:, None]).softmax(1) @ blends


def is_predictive(predicted: Tensor, truth: Tensor) -> Tensor:
    """[trials]: whether the held-out `truth` follows what was `predicted` without it, beyond chance."""
    size, overlap = energy(predicted, 2), (predicted.conj() * truth).real.sum((1, 2))
    deviation = (size * variance_along(predicted[:, None], truth - predicted) / 2).sqrt()
    return (overlap > SUPPORT_SCORE * deviation) & (overlap > size / 2)
