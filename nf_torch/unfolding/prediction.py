"""Interpolates and predicts a channel at the snapshots that have no pilots."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.posterior import WienerFilter
from nf_torch.physics.snapshots import time_step
from nf_torch.physics.system import System
from nf_torch.tensors import normalised, phasor, power, safe_divisor, scaled
from nf_torch.unfolding.denoisers.angle_delay import AngleDelay

# The neighbouring beams of one tap that share a Doppler spectrum.
GROUP = 4
# The nearest measured snapshots that a filter uses, and the most that it fills at once.
SOURCES, TARGETS = 8, 16
# The filter's ridge, as a share of the correlation that is lost in one step.
RIDGE_SHARE = 0.03
# An estimate changes more smoothly than its channel, so the filter's own error is raised by this factor.
ROUGHNESS = 3.0
# With two snapshots: the ridge's share, and the true error over that of a Gaussian spectrum. That error comes from the
# spectrum's tails, which real Doppler spectra lack.
PAIR_RIDGE_SHARE, PAIR_ERROR_SHARE = 0.003, 0.25
# The ridge at full correlation, and the least correlation that is believed.
LEAST_RIDGE, LEAST_CORRELATION = 1e-7, 0.02


def _around(values: Tensor) -> Tensor:
    """`values` [trials, delays, groups] with a share of their neighbours'."""
    return values + 0.5 * (values.roll(1, 1) + values.roll(-1, 1) + values.roll(1, 2) + values.roll(-1, 2))


@torch.no_grad()
def _filter(cells: Tensor, given: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
    """The Wiener filter [trials, delays, groups, wanted, given] of `cells` [..., given, beams]; its error by time.

    A group's Doppler spectrum is a Gaussian, whose centre and width follow from the correlation over one time step.
    """
    step = time_step(given)
    assert step is not None
    later, earlier = np.nonzero(np.abs((given[:, None] - given) / step - 1) < 0.25)
    cells = cells.to(torch.complex128)
    new, old = cells[..., later.tolist(), :], cells[..., earlier.tolist(), :]
    size = (_around(power(new).sum((3, 4))) * _around(power(old).sum((3, 4)))).sqrt()
    correlation = _around((new * old.conj()).sum((3, 4))) / safe_divisor(size)
    loss = -correlation.abs().clamp(LEAST_CORRELATION, 1).log()[..., None, None]

    def kernel(times: np.ndarray) -> Tensor:
        lag = torch.tensor((times[:, None] - given) / step, device=cells.device)
        return phasor(correlation.angle()[..., None, None] * lag) * (-loss * lag.square()).exp()

    ridge_share, factor = (PAIR_RIDGE_SHARE, PAIR_ERROR_SHARE) if len(given) == 2 else (RIDGE_SHARE, ROUGHNESS)
    precision = (ridge_share * loss[..., 0] + LEAST_RIDGE).reciprocal().expand(-1, -1, -1, len(given))
    cross = kernel(wanted)
    weights = WienerFilter(kernel(given), precision).solve(cross.mH).mH
    missed = (1 - (weights * cross.conj()).real.sum(-1)).clamp_min(0)
    missed = (missed * missed.clamp_min(factor)).clamp_max(1)  # An uncorrelated snapshot is missed in full.
    return weights, (missed * power(cells).mean(3).sum(3)[..., None]).sum((1, 2))


def predicted(system: System, h: Tensor, given: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
    """One port's channel at the `wanted` times, from `h` [trials, given, subcarriers, antennas] at the `given` ones.

    Also returns the variance [trials, wanted] that the channel's own change adds to each value's error.
    """
    if time_step(given) is None:
        return h.mean(1, keepdim=True).expand(-1, len(wanted), -1, -1), h.real.new_zeros(len(h), len(wanted))
    frame, (unit, scale) = AngleDelay(system.one_snapshot), normalised(h)
    spectrum = frame.analyse(unit.flatten(0, 1))
    shape, count = spectrum.shape[1:], spectrum[0, 0, 0].numel()
    cells = F.pad(spectrum[:, 0].flatten(2), (0, -count % GROUP)).unflatten(0, h.shape[:2]).unflatten(3, (-1, GROUP))
    cells, filled, errors = cells.permute(0, 2, 3, 1, 4), [], []
    order = wanted.argsort()
    near = np.searchsorted(np.sort(given), wanted[order]) // (SOURCES // 2) if len(given) > SOURCES else 0 * order
    for members in (part for run in np.unique(near) for part in _chunks(order[near == run])):
        sources = np.abs(given - wanted[members].mean()).argsort(kind="stable")[:SOURCES]
        sources = sources if time_step(given[sources]) else np.arange(len(given))
        known = cells[:, :, :, sources.tolist()]
        weights, error = _filter(known, given[sources], wanted[members])
        filled.append(weights.to(known) @ known)
        errors.append(error)
    back = order.argsort().tolist()
    spectrum = torch.cat(filled, 3)[:, :, :, back].permute(0, 3, 1, 2, 4).flatten(3)[..., :count]
    fields = frame.synthesize(spectrum.reshape(-1, *shape)).unflatten(0, (len(h), -1))
    return scaled(fields, scale), torch.cat(errors, 1)[:, back].to(scale) * scale.square()[:, None] / shape.numel()


def _chunks(indices: np.ndarray) -> list[np.ndarray]:
    return np.array_split(indices, -(-len(indices) // TARGETS))
