"""LMMSE baselines on Sionna's Kronecker pilots, from covariances over time, frequency and space.

Both are called like Sionna's estimators, with one noise variance for all. What does not depend on `y` is computed once.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nf_torch.interop.sionna_grid import effective, pilot_grid
from nf_torch.tensors import power


@dataclass(frozen=True)
class Covariances:
    """E[h hᴴ] along each axis, in complex128. The mean of each diagonal is the channel's power."""

    time: Tensor
    frequency: Tensor
    space: Tensor


def _eigen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(covariance)
    return values.clamp_min(0), vectors


class _OnKroneckerPilots:
    """Each stream has pilots of one power, on the same subcarriers of some OFDM symbols."""

    def __init__(self, resource_grid: Any, covariances: Covariances) -> None:
        self.resource_grid, self.covariances = resource_grid, covariances
        sent = pilot_grid(resource_grid).cpu()
        self.places = [(each.any(1).nonzero()[:, 0], each.any(0).nonzero()[:, 0]) for each in sent]
        self.pilots = [each[times][:, tones] for each, (times, tones) in zip(sent, self.places, strict=True)]
        self.spatial_power, self.spatial_basis = _eigen(covariances.space)
        self._filters: tuple[tuple[Any, ...], list[tuple[Tensor, ...]]] | None = None

    def __call__(self, y: Tensor, no: Tensor | float) -> tuple[Tensor, Tensor]:
        if self._filters is None or self._filters[0] != (float(no), y.dtype, y.device):
            noises = [float(no) / float(power(each).mean()) for each in self.pilots]
            designs = (self._design(*each, noise) for each, noise in zip(self.places, noises, strict=True))
            spread = power(self.spatial_basis)
            self._filters = (
                (float(no), y.dtype, y.device),
                [
                    (*(each.to(y) for each in filters), torch.einsum("am,mtf->atf", spread, variance).to(y.real))
                    for *filters, variance in designs
                ],
            )
        basis, streams, variances = self.spatial_basis.to(y), [], []
        y = effective(self.resource_grid, y).movedim(2, -1)
        for (times, tones), pilots, (*filters, variance) in zip(
            self.places, self.pilots, self._filters[1], strict=True
        ):
            modes = (y[:, :, times][:, :, :, tones] / pilots.to(y)[..., None]) @ basis.conj()
            modes = self._apply(modes.movedim(-1, 2), *filters)
            streams.append(torch.einsum("am,brmtf->bratf", basis, modes))
            variances.append(variance)
        shape = self.resource_grid.pilot_pattern.mask.shape[:2]
        h = torch.stack(streams, 3).unflatten(3, shape)
        return h, torch.stack(variances, 1).unflatten(1, shape).expand(h.shape)

    def _design(self, times: Tensor, tones: Tensor, noise: float) -> tuple[Tensor, ...]:
        """The filters of `_apply` for one stream, then its error variance [spatial modes, symbols, subcarriers]."""
        raise NotImplementedError

    def _apply(self, modes: Tensor, *filters: Tensor) -> Tensor:
        """From least squares [..., spatial modes, pilot symbols, pilot subcarriers] to the whole grid."""
        raise NotImplementedError


def _unbiased_wiener(covariance: Tensor, seen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Filters [..., all, seen] of unit gain for each `noise` variance [...], and their error variances [..., all]."""
    values, vectors = _eigen(covariance[seen][:, seen])
    cross, total = covariance[:, seen] @ vectors, covariance.diagonal().real
    inverse = 1 / (values + noise[..., None])[..., None, :]
    gain = (power(cross) * inverse).sum(-1) / total
    return (cross * inverse / gain[..., None]) @ vectors.mH, (total * (1 / gain - 1)).clamp_min(0)


class SequentialLMMSE(_OnKroneckerPilots):
    """What Sionna's `LMMSEChannelEstimator` computes in the order "t-f-s": a Wiener filter along each axis in turn."""

    def _design(self, times: Tensor, tones: Tensor, noise: float) -> tuple[Tensor, ...]:
        level = torch.tensor(noise, dtype=torch.float64)
        over_time, variance = _unbiased_wiener(self.covariances.time, times, level)
        over_frequency, variance = _unbiased_wiener(self.covariances.frequency, tones, variance)
        spatial = self.spatial_power[:, None, None]
        gain = spatial / (spatial + variance).clamp_min(torch.finfo(torch.float64).tiny)
        return over_time, over_frequency, gain, gain * variance

    def _apply(self, modes: Tensor, *filters: Tensor) -> Tensor:
        over_time, over_frequency, gain = filters
        return gain * torch.einsum("tfp,...tp->...tf", over_frequency, over_time @ modes)


class JointLMMSE(_OnKroneckerPilots):
    """The exact Wiener filter for the Kronecker product of the three covariances. Sionna has no such estimator."""

    def _design(self, times: Tensor, tones: Tensor, noise: float) -> tuple[Tensor, ...]:
        time, frequency = (
            each / each.diagonal().mean() for each in (self.covariances.time, self.covariances.frequency)
        )
        time_power, time_basis = _eigen(time[times][:, times])
        tone_power, tone_basis = _eigen(frequency[tones][:, tones])
        to_times, to_tones = time[:, times] @ time_basis, frequency[:, tones] @ tone_basis
        spatial = self.spatial_power[:, None, None]
        gain = spatial / (spatial * time_power[:, None] * tone_power + noise)
        prior = time.diagonal().real[:, None] * frequency.diagonal().real
        variance = spatial * (prior - power(to_times) @ gain @ power(to_tones).T)
        return time_basis, tone_basis, gain, to_times, to_tones, variance.clamp_min(0)

    def _apply(self, modes: Tensor, *filters: Tensor) -> Tensor:
        time_basis, tone_basis, gain, to_times, to_tones = filters
        return to_times @ ((gain * (time_basis.mH @ modes @ tone_basis.conj())) @ to_tones.T)
