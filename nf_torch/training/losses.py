"""What training minimises. Each group counts in dB, so that no SNR swamps the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.coherent.calibrated import response
from nf_torch.estimators.sbl_net import SBLNet
from nf_torch.evaluation.metrics import nmse
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.stage import Screening
from nf_torch.tensors import energy, power
from nf_torch.training import hooks
from nf_torch.training.examples import Group

FLOOR = 1e-10
VARIANCE_WEIGHT, MOST_RATIO = 0.5, 5.0
# While calibrating, the array's errors are taken to be up to this share of the received power.
ERROR_SHARE = 0.08
# The most paths ahead of the diffuse stage, drawn for each group. The blend also runs it behind none.
TRAINING_PATHS = (0, 1, 1, 2, 2, 5)


def _present(errors: Tensor) -> Tensor:
    """Without the all-zero trials, whose errors are NaN."""
    errors = errors[~errors.isnan()]
    return errors + FLOOR if len(errors) else errors.new_ones(1)


def channel_errors(estimator: nn.Module, group: Group, screening: Screening) -> Tensor:
    """The NMSE of each trial."""
    if group.h is None:
        raise InputError("The data file has no true channels h; add them, or use experiment=calibration.")
    return _present(nmse(hooks.estimate(estimator, group.pilots, group.num_paths, screening).h, group.h))


def _after_quick_search(estimator: CoherentDLOMP, group: Group) -> Estimate:
    """The estimate if the paths come from a quick classical search, which keeps no gradients."""
    most = TRAINING_PATHS[int(torch.randint(len(TRAINING_PATHS), ()))]
    search = CoherentDLOMP(group.pilots.front_end.system, group.num_paths, revise=False, max_paths=most, held_out=False)
    search.calibration, search.diffuse_stage = estimator.calibration, estimator.diffuse_stage
    search.screening = estimator.screening
    return search(group.pilots)


def users_loss(
    loss: Callable[[Estimate, Tensor], Tensor], estimator: nn.Module, group: Group, screening: Screening
) -> Tensor:
    """The mean of what a user's `loss` makes of the estimate and the true channels."""
    group = group.current()
    if group.h is None:
        raise InputError("training.loss needs the true channels h; add them to the data file.")
    value = loss(hooks.estimate(estimator, group.pilots, group.num_paths, screening), group.h)
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise InputError("training.loss returned no real tensor; return one number, or one for each trial.")
    return value.mean()


def _with_variance(estimate: Estimate, h: Tensor) -> Tensor:
    """`loss_db`, plus r - ln r for the ratio r of each snapshot's squared error to its `error_variance`.

    That is least if the variance is the mean of the squared error, and not its median.
    """
    assert estimate.error_variance is not None
    error, variance = power(estimate.h.detach() - h).mean((-2, -1)), estimate.error_variance.mean((-2, -1))
    ratio = (error / variance)[(variance > 0) & (error > 0)]
    # Beyond MOST_RATIO the penalty grows logarithmically, or one failure would swamp its step.
    deviance = ratio.clamp_max(MOST_RATIO) * (1 + (ratio / MOST_RATIO).clamp_min(1).log()) - ratio.log()
    return loss_db(_present(nmse(estimate.h, h))) + VARIANCE_WEIGHT * deviance.sum() / max(len(deviance), 1)


def training_loss(estimator: nn.Module, group: Group, objective: str, screening: Screening) -> Tensor:
    """One group's `loss_db`. For the coherent estimator, also the dB by which `predicted_nmse` is off."""
    group = group.current()
    if isinstance(estimator, SBLNet) and group.h is not None:
        return _with_variance(hooks.estimate(estimator, group.pilots, group.num_paths, screening), group.h)
    if objective != "nmse" or type(estimator) is not CoherentDLOMP or group.h is None:
        return loss_db(OBJECTIVES[objective](estimator, group, screening))
    # Real channels teach the diffuse stage, and ideal ones the layers before it.
    if estimator.diffuse and not group.ideal:
        estimate = _after_quick_search(estimator, group)
    else:
        estimate = hooks.estimate(estimator, group.pilots, group.num_paths, screening)
    assert estimate.predicted_nmse is not None
    errors = nmse(estimate.h, group.h)
    present = ~errors.isnan() & (estimate.predicted_nmse > 0)
    miss = (estimate.predicted_nmse[present] / (errors.detach()[present] + FLOOR)).log10().abs()
    # The prediction must not pull on a learned front end.
    return loss_db(_present(errors)) + (group.observe is None) * 10 * miss.sum() / max(len(miss), 1)


@torch.no_grad()
def _clear_paths(estimator: CoherentDLOMP, observation: Observation) -> Estimate:
    """The clear paths, as an ideal array would see them.

    Left to itself, the estimator would spend many paths on the array's errors and hide them. Those
    errors add up over the subcarriers as a path does, so it is told of a noise that high.
    """
    noise = ERROR_SHARE * energy(observation.y, 2).mean(1) / observation.split(observation.live_measurements).mean(1)
    search = estimator.view(observation.grid, "auto")
    return search.paths(search.equalised(replace(observation, noise=noise.fmax(observation.noise)))).estimate


def few_paths(estimator: CoherentDLOMP, pilots: Pilots) -> Estimate:
    """The clear paths in screened `pilots`."""
    observation = Observation.of(pilots.front_end.system, pilots)
    return observation.restored(_clear_paths(estimator, observation))


def calibration_errors(estimator: nn.Module, group: Group, screening: Screening) -> Tensor:
    """The share of the screened pilots, or of any true channels, that a few clear paths leave unexplained."""
    assert isinstance(estimator, CoherentDLOMP)
    errors = []
    for _, observation in estimator.screening.observed(group.to_explain.front_end.system, group.to_explain)[0]:
        h = _clear_paths(estimator, observation).h.flatten(0, 1)
        if estimator.calibration is not None:
            # The paths are at a minimum of the residual, so their own change adds nothing to its gradient.
            h = h * response(observation, estimator.calibration)
        errors.append(nmse(observation.masked(observation.operator.measure(h)), observation.signal))
    return _present(torch.cat(errors))


OBJECTIVES = {"nmse": channel_errors, "calibration": calibration_errors}


def loss_db(errors: Tensor) -> Tensor:
    """The mean of a group's `errors` plus their median, in dB.

    That is linear in the errors of typical trials and logarithmic in those of failures. A failure sits
    on a wrong peak, where the slope says nothing of the right one, and would drown the rest.
    """
    return 10 * ((errors + errors.detach().median()) / 2).log10().mean()


@torch.no_grad()
def validation_errors(
    estimator: nn.Module, groups: Sequence[Group], objective: str = "nmse", screening: Screening | None = None
) -> list[float]:
    """Each group's mean error in dB. Their mean is the score that a checkpoint records."""
    errors = (OBJECTIVES[objective](estimator, group.current(), screening or Screening()) for group in groups)
    return [10 * float(each.mean().log10()) for each in errors]
