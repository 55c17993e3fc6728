"""Estimates from pilots of which the caller marks some cells as missing."""

from collections.abc import Callable

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.cells import filled
from nf_torch.screening.stage import Masked


def with_missing_cells(pilots: Pilots, missing: Tensor, estimate: Callable[[Pilots], Estimate]) -> Estimate:
    """`estimate` from `pilots`, with or without snapshots, whose `missing` cells count for nothing.

    `missing` broadcasts to `y`. A built-in estimator gives those cells the precision 0. Any other function gets them
    interpolated over the subcarriers, or as zeros where a measurement has no value at all.
    """
    if pilots.pilot_symbols is not None:
        raise InputError("Cells cannot be filled in pilots with pilot_symbols; call per_user(pilots) first.")
    missing = missing.to(pilots.y.device).expand_as(pilots.y)
    if getattr(estimate, "takes_masked_pilots", False):
        y = pilots.y.masked_fill(missing, torch.nan)
        return estimate(
            Masked(y, pilots.front_end, pilots.noise_variance, colour=pilots.colour, leakage=pilots.leakage)
        )
    y = filled(pilots.front_end.system.one_snapshot, pilots.y.flatten(0, -3), missing.flatten(0, -3))
    return estimate(pilots.with_y(y.view_as(pilots.y)))
