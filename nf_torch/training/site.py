"""Learns a site's prior: a mixture by EM, then a spectrum network, each kept as far as validation supports it."""

from functools import partial
from pathlib import Path

from nf_torch.errors import InputError
from nf_torch.estimators.baselines.gmm import MOST_ANTENNAS
from nf_torch.estimators.baselines.mixture_fit import best_mixture, one_gaussian
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.evaluation.sources import Source
from nf_torch.files.checkpoint import load_checkpoint
from nf_torch.training.site_board import SiteBoard
from nf_torch.training.site_data import SiteData, Task, score
from nf_torch.training.site_network import trained_network, trial_work
from nf_torch.training.site_pilots import channels_from_pilots
from nf_torch.training.site_settings import SiteSettings
from nf_torch.unfolding.site.mixture import Mixture
from nf_torch.unfolding.site.prior import SitePrior

# The multiplications of one validation.
VALIDATION_WORK = 6e9
# The check's prior odds for a prior that beats the diffuse stage on the validation trials, and for one that does not.
ODDS_AHEAD, ODDS_BEHIND = 40.0, 1.0


def _prior_score(tasks: list[Task], prior: Mixture | SitePrior) -> float:
    return score(tasks, lambda observation: prior(observation)[0])


def _choose_share(prior: SitePrior, tasks: list[Task], mixture_db: float) -> float:
    """Give the network its best share of the estimate, drop it if that is none, and return the score."""
    scores = {0.0: mixture_db}
    for share in (0.5, 1.0) if prior.network is not None else ():
        prior.network_share.fill_(share)
        scores[share] = _prior_score(tasks, prior)
    share = min(scores, key=lambda each: scores[each])
    prior.network_share.fill_(share)
    if share == 0:
        prior.network = None
    return scores[share]


def _learned_prior(data: SiteData, tasks: list[Task], settings: SiteSettings, board: SiteBoard) -> SitePrior:
    if data.pilots is None:
        h = data.channels(slice(data.held, None))
    else:
        h = channels_from_pilots(data.system, data.pilots[data.held :], data.seed)
    positions = None if data.positions is None else data.positions[data.held :][: len(h)]
    mixture, mixture_db = best_mixture(data.system, h, partial(_prior_score, tasks), positions)
    board.score(f"Mixture of {len(mixture.log_weights)}", "mixture", mixture_db)
    prior = SitePrior(mixture.sizes)
    prior.mixture, prior.network = mixture, trained_network(data, mixture.common, tasks, settings, mixture_db, board)
    prior.scores = {"validation_db": _choose_share(prior, tasks, mixture_db), "steps": settings.steps}
    if prior.network_share == 1 and positions is None:  # The components would only take up room.
        prior.mixture = one_gaussian(data.system, h, smooth=False)
    return prior.requires_grad_(False)


def learn_site(
    source: Source, settings: SiteSettings | None = None, folder: Path | None = None, checkpoint: str | None = None
) -> CoherentDLOMP:
    """The unfolded coherent estimator of `checkpoint`, by default the shipped one, with the prior of this `source`.

    With a `folder`, it prints its scores and writes TensorBoard events there. They are also the prior's `scores`.
    """
    settings, system = settings or SiteSettings(), source.system
    estimator = load_checkpoint(checkpoint or "dlomp_coherent_unfolded", system)
    if not isinstance(estimator, CoherentDLOMP) or estimator.calibration is not None:
        raise InputError("A site's prior goes with the coherent estimator, and needs no calibration; omit checkpoint.")
    if system.num_antennas > MOST_ANTENNAS:
        raise InputError(f"A site's prior holds covariances of at most {MOST_ANTENNAS} antennas; use fewer.")
    data, board = SiteData.of(source, settings.trials, settings.validation_trials), SiteBoard(folder)
    board.say(
        f"Learning from the {'pilots alone' if data.h is None else 'channels'} of {len(data) - data.held} trials."
    )
    tasks = data.validation_tasks(list(settings.validation_snr_db), int(VALIDATION_WORK / trial_work(data)))
    prior = _learned_prior(data, tasks, settings, board)
    prior.scores["classical_db"] = score(tasks, lambda each: estimator.diffuse_stage.rest(each, each.signal).h)
    prior.odds.fill_(ODDS_AHEAD if prior.scores["validation_db"] < prior.scores["classical_db"] else ODDS_BEHIND)
    board.finish(system, prior)
    estimator.site_prior, estimator.trained_range = prior, None
    return estimator
