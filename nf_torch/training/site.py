"""Learns a site's prior: a mixture by EM, then a spectrum network, each kept as far as validation supports it."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor

from nf_torch.errors import InputError, check_count, check_number, check_positive, check_range
from nf_torch.estimators.baselines.gmm import MOST_ANTENNAS, series_of
from nf_torch.estimators.baselines.mixture_fit import best_mixture, one_gaussian, unit_channels
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.evaluation.sources import Source
from nf_torch.files.checkpoint import load_checkpoint
from nf_torch.fitting.series import Series
from nf_torch.tensors import power, scaled
from nf_torch.training.losses import loss_db
from nf_torch.training.site_board import SiteBoard
from nf_torch.training.site_data import SiteData, Task
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.site.mixture import Mixture
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.site.spectrum import MOST_ROWS, MOST_WORK, SpectrumNetwork, beam_matrix

# From pilots alone: the rounds of stochastic EM, and the multiplications that each may take.
EM_ROUNDS, EM_WORK = 30, 4e9
# The multiplications in the Gram matrices of one training step, and of one validation.
STEP_WORK, VALIDATION_WORK = 1.4e8, 4e9
# The network's beams may hold this number of values, and it is dropped if this many dB behind after its first epoch.
MOST_BEAM_VALUES, HOPELESS_DB = 2**22, 1.0
EPOCHS = 5
# The check's prior odds for a prior that beats the diffuse stage on the validation trials, and for one that does not.
ODDS_AHEAD, ODDS_BEHIND = 40.0, 1.0


@dataclass(frozen=True)
class SiteSettings:
    """The `site` section of the config; conf/train.yaml describes each key."""

    trials: int = 16000
    validation_trials: int = 128
    steps: int = 600
    learning_rate: float = 0.01
    snr_db: Sequence[float] = (-5, 25)
    validation_snr_db: Sequence[float] = (0, 10, 20)

    def __post_init__(self) -> None:
        check_count("site.trials", self.trials, 10)
        check_count("site.validation_trials", self.validation_trials, 2)
        check_count("site.steps", self.steps, 0)
        check_positive("site.learning_rate", self.learning_rate)
        check_range("site.snr_db", self.snr_db)
        if not isinstance(self.validation_snr_db, Sequence) or not self.validation_snr_db:
            raise InputError("site.validation_snr_db is not a list; give one, such as [0,10,20].")
        for snr in self.validation_snr_db:
            check_number("site.validation_snr_db", snr)


@torch.no_grad()
def _score(tasks: list[Task], estimate: Callable[[Series], Tensor]) -> float:
    """The mean over the tasks of the mean error in dB."""
    return fmean(10 * float(task.errors(estimate(task.series)).mean().log10()) for task in tasks)


def _posterior_draws(mixture: Mixture, series: Series, generator: torch.Generator) -> Tensor:
    """Channels [trials, snapshots, subcarriers, antennas] drawn from the posterior of one Gaussian.

    Each is a draw from the prior, plus the Wiener estimate from the given pilots minus its own.
    """
    rows = mixture.rows(series)
    operator, noise = rows.problem.observation.operator[rows.first], rows.problem.noise[rows.first]
    values, vectors = torch.linalg.eigh(torch.view_as_complex(mixture.antennas[0]))
    white = torch.randn(*rows.cells.shape[:2], len(values), dtype=rows.cells.dtype, generator=generator)
    root = (vectors * values.clamp_min(0).sqrt()).mH
    level = power(operator.measure(root.expand(operator.num_trials, -1, -1))).sum(1).mean(1)
    total = power(rows.cells).mean((1, 2))
    signal = torch.maximum(total - noise.flatten(), total / rows.cells[0].numel() ** 0.5)
    drawn = scaled(white * rows.strength.sqrt()[..., None] @ root, (signal / level).sqrt())
    pilots = operator.measure(drawn) + noise.sqrt() * torch.randn(
        rows.cells.shape, dtype=drawn.dtype, generator=generator
    )
    return series.split(rows.restored(drawn + mixture.wiener(rows, torch.zeros(0), rows.cells - pilots)))


@torch.no_grad()
def _channels_from_pilots(data: SiteData) -> Tensor:
    """Stand-ins for the training channels, by stochastic EM: draw them from the posterior, refit, and repeat."""
    assert data.pilots is not None
    pilots, system, generator = data.pilots[data.held :], data.system, torch.Generator().manual_seed(data.seed % 2**63)
    per_trial = pilots.y.shape[-1] * system.num_antennas * (4 * system.num_antennas + pilots.y[0, ..., 0].numel())
    size = min(len(pilots), max(int(EM_WORK / per_trial), 16))
    mixture, at_once = Mixture.of(system, 1), max(1, 2**22 // (system.num_antennas**2 * len(system.times)))

    def draws(trials: Tensor) -> Tensor:
        parts = (
            _posterior_draws(mixture, series_of(system, pilots[each]), generator) for each in trials.split(at_once)
        )
        return unit_channels(torch.cat(list(parts)))

    for _ in range(EM_ROUNDS):
        fresh = one_gaussian(system, draws(torch.randperm(len(pilots), generator=generator)[:size]), smooth=False)
        # Too few draws would leave directions empty for good, so the last covariance keeps a share.
        step = min(1.0, size * pilots.y[0, ..., 0].numel() / (8 * system.num_antennas))
        for old, new in zip(mixture.buffers(), fresh.buffers(), strict=True):
            old.lerp_(new, step)
    return draws(torch.arange(min(len(pilots), 8 * size)))


def _work(data: SiteData) -> tuple[int, int]:
    """The number of beams, and the multiplications of the network's Gram matrices for one trial."""
    system = data.system
    beams = system.array.beams(2).analyse(torch.zeros(1, system.num_antennas, dtype=torch.complex64)).numel()
    count = (data.front_end if data.pilots is None else data.pilots.front_end).num_measurements
    one = beams * max(count, system.num_antennas // 2, 64) ** 2
    return beams, one * max(1, min(MOST_ROWS, MOST_WORK // one, len(system.times) * system.num_subcarriers))


def _trained_network(
    data: SiteData, common: Tensor, tasks: list[Task], settings: SiteSettings, rival: float, board: SiteBoard
) -> SpectrumNetwork | None:
    """The network with the best validation score, which starts at the power that the `common` covariance gives."""
    waves = beam_matrix(data.system.in_order.one_snapshot, torch.complex64, torch.device("cpu"))
    network = SpectrumNetwork(*waves.shape[:2])
    spectrum = ((waves.conj() @ common.mT) * waves).real.sum(2).clamp_min(0)
    network.log_power.data.copy_((spectrum / spectrum.mean() + 1e-3).log())
    optimizer = torch.optim.Adam(network.parameters(), settings.learning_rate, betas=(0.9, 0.99))
    size, best = min(max(int(STEP_WORK / _work(data)[1]), 2), 64), (math.inf, network)
    for step in range(1, settings.steps + 1):
        optimizer.param_groups[0]["lr"] = settings.learning_rate * min(
            step / 20, 1, 2 - 2 * (step - 1) / settings.steps
        )
        task = data.training_task(step, size, (min(settings.snr_db), max(settings.snr_db)))
        errors = task.errors(network(task.series))
        # Each trial has its own SNR, so each counts in dB.
        loss = 10 * errors.log10().mean() if task.folds is None else loss_db(errors)
        optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0).isfinite():
            optimizer.step()
        if step % math.ceil(settings.steps / EPOCHS) == 0 or step == settings.steps:
            score = _score(tasks, network)
            board.score(f"Spectrum network, step {step}/{settings.steps}", "network", score, step)
            best = min(best, (score, copy.deepcopy(network)), key=lambda pair: pair[0])
            if not best[0] < rival + HOPELESS_DB:
                return None
    return best[1]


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
    beams, work = _work(data)
    board.say(
        f"Learning from the {'pilots alone' if data.h is None else 'channels'} of {len(data) - data.held} trials."
    )
    tasks = data.validation_tasks(list(settings.validation_snr_db), 32)
    tasks = tasks[:: max(1, min(len(tasks) // 6, round(6 * data.held * work / VALIDATION_WORK / 6)))]

    h = _channels_from_pilots(data) if data.h is None else data.channels(slice(data.held, None))
    positions = None if data.positions is None else data.positions[data.held :][: len(h)]
    mixture, score = best_mixture(system, h, lambda each: _score(tasks, lambda series: each(series)[0]), positions)
    board.score(f"Mixture of {len(mixture.log_weights)}", "mixture", score)
    prior = SitePrior(mixture.sizes)
    prior.mixture = mixture
    if settings.steps and beams * system.num_antennas <= MOST_BEAM_VALUES:
        weights = mixture.log_weights.softmax(0)[:, None, None]
        common = (weights * torch.view_as_complex(mixture.antennas)).sum(0)
        prior.network = _trained_network(data, common, tasks, settings, score, board)
    scores = {0.0: score}
    for share in (0.5, 1.0) if prior.network is not None else ():
        prior.network_share.fill_(share)
        scores[share] = _score(tasks, lambda series: prior(series)[0])
    share = min(scores, key=lambda each: scores[each])
    prior.network, _ = prior.network if share else None, prior.network_share.fill_(share)
    if share == 1 and positions is None:  # The mixture would only take up room.
        prior.mixture = one_gaussian(system, h, smooth=False)

    stage = estimator.diffuse_stage

    def general(series: Series) -> Tensor:
        if series.num_snapshots > 1:
            return stage.over_series(series, series.flat.y)[0]
        return stage.rest(Problem.of(series.flat, series.flat.y), assess=False)[0]

    prior.scores = {"validation_db": scores[share], "classical_db": _score(tasks, general), "steps": settings.steps}
    prior.odds.fill_(ODDS_AHEAD if scores[share] < prior.scores["classical_db"] else ODDS_BEHIND)
    board.finish(system, prior)
    estimator.site_prior, estimator.trained_range = prior.requires_grad_(False), None
    return estimator
