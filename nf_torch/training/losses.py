"""What training minimises. Each group counts in dB, so that no SNR swamps the others."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.estimators.unfolding import Unfoldable
from nf_torch.evaluation.metrics import nmse
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy
from nf_torch.training.examples import Group

FLOOR = 1e-10
# While calibrating, the array's errors are taken to be up to this share of the received power.
ERROR_SHARE = 0.08

Errors = Callable[[Unfoldable, Group], Tensor]
"""Gives a relative squared error for each trial of a group."""


def _present(errors: Tensor) -> Tensor:
    """Without the all-zero trials, whose errors are NaN."""
    errors = errors[~errors.isnan()]
    return errors + FLOOR if len(errors) else errors.new_ones(1)


def channel_errors(estimator: Unfoldable, group: Group) -> Tensor:
    """The NMSE."""
    if group.h is None:
        raise InputError("The data file has no true channels h; add them, or use experiment=calibration.")
    return _present(nmse(estimator.view(group.pilots.front_end.system, group.num_paths)(group.pilots).h, group.h))


def calibration_errors(estimator: Unfoldable, group: Group) -> Tensor:
    """The share of the pilots, or of the true channels if there are any, that a few paths leave unexplained.

    Left to itself, the estimator would spend many paths on the array's errors and hide them. Those
    errors add up over the subcarriers as a path does, so it is told of a noise that high.
    """
    pilots = group.pilots if group.h is None else Pilots(group.h, FullArray(group.pilots.front_end.system))
    with torch.no_grad():
        noise = ERROR_SHARE * energy(pilots.y.to(torch.complex128), 2) / pilots.y.shape[2]
        if pilots.noise_variance is not None:
            noise = torch.maximum(noise, pilots.noise_variance)
        h = estimator.view(pilots.front_end.system, "auto")(Pilots(pilots.y, pilots.front_end, noise)).h
    if (calibration := getattr(estimator, "calibration", None)) is not None:
        # The paths are at a minimum of the residual, so their own change adds nothing to its gradient.
        gains = torch.view_as_complex(calibration.gains)
        h = h * (gains / gains.detach())
    return _present(nmse(pilots.front_end.measure(h), pilots.y))


OBJECTIVES: dict[str, Errors] = {"nmse": channel_errors, "calibration": calibration_errors}


def loss_db(errors: Tensor) -> Tensor:
    """The mean of a group's `errors` plus their median, in dB.

    That is linear in the errors of typical trials and logarithmic in those of failures. A failure sits
    on a wrong peak, where the slope says nothing of the right one, and would drown the rest.
    """
    return 10 * ((errors + errors.detach().median()) / 2).log10().mean()


@torch.no_grad()
def validation_errors(estimator: Unfoldable, groups: Sequence[Group], objective: str = "nmse") -> list[float]:
    """Each group's mean error in dB. Their mean is the score that a checkpoint records."""
    return [10 * float(OBJECTIVES[objective](estimator, group).mean().log10()) for group in groups]
