"""Finds single values that are missing, as where measurements hop across the band."""

import torch
from torch import Tensor

from nf_torch.fitting.interpolation import interpolated
from nf_torch.fitting.window import delay_window
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.receivers import is_noisy
from nf_torch.tensors import normalised, power, scaled, where_true

# The number of values with the least modulus from which pilots count as quantised, so that their zeros are measured.
QUANTISED = 3


@torch.no_grad()
def scattered_cells(pilots: Pilots, named: Tensor) -> Tensor:
    """The NaN, infinities and zeros of `pilots` that fill no whole subcarrier or measurement, nor are `named`.

    Zeros stay in pilots that are free of noise or quantised.
    """
    bad = ~pilots.y.isfinite() | named
    y = pilots.y.detach().masked_fill(bad, 0)
    absent = y == 0
    empty_rows = absent.all(2, keepdim=True)
    scattered = absent & ~empty_rows & ~absent.all(1, keepdim=True)
    # A stuck measurement may run through guards of zeros, and a filler through a measurement of zeros.
    rows, columns = (
        (absent | _is_constant(y, 1)).all(2, keepdim=True),
        (absent | _is_constant(y, 2)).all(1, keepdim=True),
    )
    scattered &= bad | ~(rows | columns)
    if len(trials := where_true((scattered & ~bad).any(2).any(1))):
        y = normalised(y[trials])[0]
        powers = power(y).masked_fill(absent[trials], torch.inf).flatten(1)
        quantised = (powers <= (1 + 1e-5) * powers.amin(1, keepdim=True)).sum(1) >= QUANTISED
        gaps = is_noisy(y, pilots[trials], (~empty_rows[trials]).sum((1, 2))) & ~quantised
        scattered[trials] &= bad[trials] | gaps[:, None, None]
    return scattered


def _is_constant(y: Tensor, axis: int) -> Tensor:
    """Whether most values of `y` along `axis`, zeros aside, equal their neighbour. A leak may break such a run."""
    present = y != 0
    return 2 * (present & (y == y.roll(1, axis))).sum(axis, keepdim=True) > present.sum(axis, keepdim=True).clamp_min(2)


def filled(system: System, y: Tensor, wanted: Tensor) -> Tensor:
    """`y` [trials, subcarriers, measurements] with its `wanted` values interpolated from finite, non-zero ones."""
    wanted = wanted.expand_as(y)
    if system.num_subcarriers == 1 or len(trials := where_true(wanted.any(2).any(1))) == 0:
        return y.masked_fill(wanted, 0)
    measured = (~wanted & y.isfinite() & (y != 0))[trials]
    signal, scale = normalised(y[trials].masked_fill(~measured, 0))
    if (measured == measured.any(2, keepdim=True) & measured.any(1, keepdim=True)).all():
        measured = measured.any(2, keepdim=True)  # One solve then serves all measurements.
    window = delay_window(system, signal.detach()[:, None], measured[:, None])
    assert window is not None
    fill = scaled(interpolated(system.offsets, signal, measured, window)[0], scale)
    return y.index_copy(0, trials, torch.where(wanted[trials], fill, y[trials]))
