"""Compares a file's pilots with its true channels."""

import torch
from torch import Tensor

from nf_torch.diagnosis.reading import Reading, finite, measured
from nf_torch.diagnosis.slips import combiner
from nf_torch.files.dataset import Options
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy


def _regression(pilots: Pilots, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least-squares α of y = α Φ h + noise, its standard error, and the share of y that it explains.

    Entries of y that are zero are no measurements, and do not count.
    """
    y = pilots.y.to(torch.complex128)
    clean = pilots.front_end.measure(finite(h).to(torch.complex128)) * (y != 0)
    y = y * (clean != 0)
    if pilots.colour is not None:
        y, clean = (pilots.colour.whiten(pilots.front_end, each)[1] for each in (y, clean))
    strength = energy(clean, 3)
    factor = (clean.conj() * y).sum() / strength
    left = energy(y - factor * clean, 3)
    return factor, (left / y.count_nonzero() / strength).sqrt(), 1 - left / energy(y, 3)


def other_combiner(pilots: Pilots, h: Tensor, options: Options) -> str | None:
    """A message if another reading of the combiner makes Φ h of the `pilots`. That shows in any channel."""
    pilots = measured(pilots)
    share = _regression(pilots, h)[2]
    for other in combiner(Reading(pilots), options):
        if (better := _regression(other.stored, h)[2]) > 2 * share + 30 / pilots.y.numel():
            cause, remedy = other.slips[0]
            return (
                f"It seems that {cause}, so the estimates will be wrong. Read that way, h explains {better:.0%} of y, "
                f"not {share:.0%}; {remedy}."
            )
    return None


def other_scale(pilots: Pilots, h: Tensor) -> str | None:
    """A message if the `pilots` are not Φ h plus noise, by a factor."""
    factor, deviation, _ = _regression(measured(pilots), h)
    if not (factor - 1).abs() > (5 * deviation).clamp_min(0.05):
        return None
    return (
        f"y is {factor.abs():.2g} times what the front end makes of h, at a phase of {factor.angle():.1f} rad, "
        "so the scores will be wrong; save both in one scale, with the pilot symbols divided out of y or "
        "given as pilot_symbols."
    )
