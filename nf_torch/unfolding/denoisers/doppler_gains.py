"""Wiener gains on the cells of delay, Doppler shift and beam, under a spectrum that all snapshots share."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.physics.snapshots import doppler_grid
from nf_torch.tensors import safe_divisor
from nf_torch.unfolding.learned import Correction

# The local SNR below which a cell gets next to no gain, and the width of that knee.
THRESHOLD, SOFTNESS = 1.25, 0.1
# The share of the local SNR that comes from the neighbouring taps.
NEIGHBOUR_SHARE = 0.2
# The SNR at which a tap's own Doppler spectrum counts as much as that of all taps in its direction.
OWN_SHAPE_SNR = 1.0
# A gain depends on its cell's own noise. This is about that cell's share in the prior.
OWN_SHARE = 0.5
# The share of its update that message passing takes.
DAMPING = 0.7


class Tuning(NamedTuple):
    """How a layer departs from its classical rule on each tap. Each is [taps, 1, 1, 1], and 0 in the classical mode.

    Attributes:
        threshold, softness, shape_snr, own_share, prior, damping: The logarithm of a factor on that quantity.
        neighbours: Added to the neighbouring taps' share of the local SNR.
        sharp, wide: The shares of the local SNR from the beam alone, and from a wider run of beams.
        direction: How far the power of all taps in a beam lowers its threshold.
        own_cell: How far the prior follows the cell's own power.
    """

    threshold: Tensor
    softness: Tensor
    shape_snr: Tensor
    own_share: Tensor
    prior: Tensor
    damping: Tensor
    neighbours: Tensor
    sharp: Tensor
    wide: Tensor
    direction: Tensor
    own_cell: Tensor

    @classmethod
    def of(cls, network: Correction | None, snr: Tensor, conditions: Tensor) -> "Tuning":
        """From `snr` [taps, Doppler cells, rows, beams], and the `conditions` [taps, 4]."""
        if network is None:
            return cls(*snr.new_zeros(len(cls._fields), 1, 1, 1, 1))
        by_doppler, by_beam = snr.detach().mean((2, 3)), snr.detach().mean(1).flatten(1)
        mean = by_doppler.mean(1) + 1e-3
        ratios = (mean, by_beam.amax(1) / mean, by_doppler.amax(1) / mean)
        features = [(each + 1e-3).log().clamp_max(9) / 3 for each in ratios]
        outputs = network([*features, *conditions.T, mean.new_tensor(snr.shape[2] > 1)])
        return cls(*outputs.clamp(-3, 3).T[..., None, None, None])


def conditions_of(observation: Observation) -> Tensor:
    """[trials, 3], each within [-1, 1]: the share of the antennas measured, the snapshots, and whether Φ changes."""
    shared = [min(2 / observation.sparsity - 1, 1), min(math.log(observation.num_snapshots), 2.5) - 1.5]
    changing = observation.changing.to(observation.scale)[:, None]
    return torch.cat([changing.new_tensor(shared).expand(len(changing), -1), changing], 1)


def doppler_frame(observation: Observation) -> tuple[Tensor, Tensor]:
    """The analysis [cells, snapshots] over Doppler shifts and directions at the user, with unit rows; its inverse."""
    times, ports = observation.times - observation.times[0], observation.ports
    turns = np.fft.fftfreq(2 * (ports.max() + 1) if ports.any() else 1)
    phases = doppler_grid(times, 2)[:, None, None] * times + turns[:, None] * ports
    analysis = np.exp(-2j * np.pi * phases).reshape(-1, len(times))
    # Snapshots that repeat a time and a port, or nearly so, need cells of their own.
    if len(analysis) < len(times) or np.linalg.svd(analysis, compute_uv=False)[-1] < 0.1 * len(analysis) ** 0.5:
        rank = np.argsort(np.lexsort((times, ports)))
        analysis = np.exp(-2j * np.pi * np.fft.fftfreq(2 * len(times))[:, None] * rank)
    left, _, right = np.linalg.svd(analysis, full_matrices=False)
    tight = left @ right
    norms = np.linalg.norm(tight, axis=1, keepdims=True)
    return observation.y.new_tensor(tight / norms), observation.y.new_tensor((tight * norms).conj().T)


def tuning_network() -> Correction:
    """It reads a tap's mean SNR, its peaks over beams and Doppler shifts, four conditions and the array's kind."""
    return Correction(inputs=8, outputs=len(Tuning._fields))


def _blurred(values: Tensor, shifts: tuple[int, ...], dim: int = -1) -> Tensor:
    """A bell-shaped circular mean along `dim`, over 1 + Σ `shifts` neighbours."""
    for index, shift in enumerate(shifts):
        values = (values + values.roll(shift if index % 2 else -shift, dim)) / 2
    return values


def doppler_prior(snr: Tensor, neighbours: Tensor, trial: Tensor, trials: int, tuning: Tuning) -> Tensor:
    """The prior SNR of each cell, from `snr` [taps, Doppler cells, rows, beams].

    A cell's prior is a level, read over all Doppler shifts, times a shape over them, read over nearby beams and taps.
    `neighbours` and `trial` are those of `Taps`.
    """

    def with_neighbours(values: Tensor, share: Tensor | float) -> Tensor:
        beside = torch.cat([values, torch.ones_like(values[:1])])
        before, after = (beside.index_select(0, each) for each in neighbours.T)
        return values.lerp(before.lerp(after, 0.5), share)

    def over_taps(values: Tensor) -> Tensor:
        return values.new_zeros(trials, *values.shape[1:]).index_add_(0, trial, values).index_select(0, trial)

    snr_rows = snr if snr.shape[2] == 1 else _blurred(snr, (1, 1), 2)
    near, broad = _blurred(snr_rows.mean(1, keepdim=True), (1, 1)), _blurred(snr_rows, (2, 3, 2, 1))
    local = near + tuning.sharp / 2 * (snr.mean(1, keepdim=True) - near)
    local = local + tuning.wide / 2 * (broad.mean(1, keepdim=True) - near)
    direction = (over_taps(near.log1p()) / over_taps(torch.ones_like(near[..., :1, :1]))).clamp_max(2) - 0.7
    threshold = THRESHOLD * (tuning.threshold / 2 - tuning.direction * direction).exp()
    softness = SOFTNESS * tuning.softness.exp()
    local = with_neighbours(local, NEIGHBOUR_SHARE + tuning.neighbours / 4)
    level = softness * F.softplus((local - threshold) / softness)

    wide = (with_neighbours(broad, 0.5) - 1).clamp_min(0)
    shared, shape_snr = over_taps(wide * (level / (1 + level))), OWN_SHAPE_SNR * tuning.shape_snr.exp()
    shape = torch.addcmul(wide, shared, shape_snr / (shared.mean(1, keepdim=True) + 1e-12))
    prior = shape * (level * tuning.prior.exp() / (wide.mean(1, keepdim=True) + shape_snr))
    return prior * (1 + tuning.own_cell.tanh() * (2 * snr / safe_divisor(snr + prior + 1) - 1))


def doppler_gains(snr: Tensor, prior: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor, Tensor]:
    """The Wiener gain of each cell; and the divergence and the damping, each [taps, 1, 1]."""
    noise_share = 1 / (1 + prior)
    gain = prior * noise_share
    divergence = gain + OWN_SHARE * tuning.own_share.exp() * gain * snr * noise_share.square()
    damping = (math.log(DAMPING / (1 - DAMPING)) + tuning.damping[..., 0]).sigmoid()
    return gain, divergence.mean((1, 2, 3))[:, None, None], damping
