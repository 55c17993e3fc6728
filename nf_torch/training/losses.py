"""What training minimises. Each group counts in dB, so that no SNR swamps the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.estimators.unfolding import Unfoldable
from nf_torch.evaluation.metrics import nmse
from nf_torch.training.examples import Group

FLOOR = 1e-10


def _errors(estimator: Unfoldable, group: Group, depth: int | None = None) -> Tensor:
    """The NMSE of each trial that has one, with the first `depth` layers (default: all)."""
    if group.h is None:
        raise InputError("The data file has no true channels h; add them, because this estimator learns from them.")
    estimate = estimator.view(group.pilots.front_end.system, group.num_paths, depth)(group.pilots)
    errors = nmse(estimate.h, group.h)[group.h.flatten(1).ne(0).any(1)]
    return errors + FLOOR if len(errors) else errors.new_ones(1)


def group_loss(estimator: Unfoldable, group: Group) -> Tensor:
    """The mean of NMSE + its median, in dB.

    That is linear in the NMSE of typical trials and logarithmic in that of failures. A failure sits
    on a wrong peak, where the slope says nothing of the right one, and would drown the rest.
    """
    errors = _errors(estimator, group)
    return 10 * ((errors + errors.detach().median()) / 2).log10().mean()


@torch.no_grad()
def group_error_db(estimator: Unfoldable, group: Group, depth: int | None = None) -> float:
    """The group's mean NMSE in dB."""
    return 10 * float(_errors(estimator, group, depth).mean().log10())


def validation_errors(estimator: Unfoldable, groups: Sequence[Group]) -> list[float]:
    """Each group's error in dB. Their mean is the score that a checkpoint records."""
    return [group_error_db(estimator, group) for group in groups]
