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


def jakes_ageing(lag: Tensor, max_doppler: float) -> Tensor:
    """E|h(t + `lag`) - h(t)|² / E|h|² = 2 - 2 J₀(2π f `lag`), under Jakes' spectrum up to the shift f in Hz."""
    return 2 - 2 * torch.special.bessel_j0(2 * torch.pi * max_doppler * lag.double()).to(lag)


def gaussian_doppler_filter(loss: Tensor, given: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The Wiener filter [..., wanted, given] for the correlation exp(-`loss` lag²), and the share of power it misses.

    `loss` is [...], and the times `given` and `wanted` [..., count] are in units of the usual step between the former.
    """
    loss, given = loss.double()[..., None, None], given.double()

    def kernel(times: Tensor) -> Tensor:
        return (-loss * (times.double()[..., None] - given[..., None, :]).square()).exp()

    ridge = (PAIR_RIDGE_SHARE if given.shape[-1] == 2 else RIDGE_SHARE) * loss[..., 0].clamp_max(4) + LEAST_RIDGE
    cross = kernel(wanted)
    weights = WienerFilter(kernel(given), torch.ones_like(given) / ridge).solve(cross.mT).mT
    return weights, (1 - (weights * cross).sum(-1)).clamp_min(0)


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
    loss = -correlation.abs().clamp(LEAST_CORRELATION, 1).log()
    sources, targets = (torch.tensor((each - given[0]) / step, device=cells.device) for each in (given, wanted))
    weights, missed = gaussian_doppler_filter(loss, sources, targets)
    weights = weights * phasor(correlation.angle()[..., None, None] * (targets[:, None] - sources))
    factor = PAIR_ERROR_SHARE if len(given) == 2 else ROUGHNESS
    missed = (missed * missed.clamp_min(factor)).clamp_max(1)  # An uncorrelated snapshot is missed in full.
    return weights, (missed * power(cells).mean(3).sum(3)[..., None]).sum((1, 2))


def predicted(system: System, h: Tensor, given: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
    """One port's channel at the `wanted` times, from `h` [trials, given, subcarriers, antennas] at the `given` ones.

    Also returns the variance [trials, wanted] that the channel's own change adds to each value's error.
    """
    if time_step(given) is None:
        held = h.mean(1, keepdim=True)
        ageing = jakes_ageing(h.real.new_tensor(wanted - given[0]), system.largest_doppler)
        return held.expand(-1, len(wanted), -1, -1), power(held.detach()).mean((2, 3)) * ageing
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
