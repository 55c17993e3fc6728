"""Trains a site's spectrum network, within work that the sizes fix."""

import copy
import math

import torch
from torch import Tensor

from nf_torch.training.losses import loss_db
from nf_torch.training.site_board import SiteBoard
from nf_torch.training.site_data import SiteData, Task, score
from nf_torch.training.site_settings import SiteSettings
from nf_torch.unfolding.site.spectrum import MOST_ROWS, MOST_WORK, SpectrumNetwork, beam_powers

# The multiplications of one training step, and those that take as long as the convolutions of one beam.
STEP_WORK, BEAM_WORK = 2.2e8, 10_000
# The fewest and the most trials of a step.
FEWEST_TRIALS, MOST_TRIALS = 2, 64
# The most values in the matrix of all beams.
MOST_BEAM_VALUES = 2**21
# The network is dropped if it is this many dB behind the mixture after an epoch.
HOPELESS_DB = 1.0
EPOCHS, WARM_UP_STEPS = 5, 20


def _beams(data: SiteData) -> int:
    system = data.system
    return system.array.beams(2).analyse(torch.zeros(1, system.num_antennas, dtype=torch.complex64)).numel()


def trial_work(data: SiteData) -> int:
    """The multiplications that one trial costs the network."""
    system, beams = data.system, _beams(data)
    front_end = data.front_end if data.pilots is None else data.pilots.front_end
    count = max(front_end.num_measurements, system.num_antennas // 2)
    batch = len(system.times) if front_end.per_snapshot else 1
    rows = min(MOST_ROWS, MOST_WORK // (beams * count**2), len(system.times) * system.num_subcarriers // batch)
    return batch * max(rows, 1) * beams * (count**2 + BEAM_WORK)


def _size_and_steps(data: SiteData, steps: int) -> tuple[int, int]:
    """The trials of a step and the number of steps, which falls where the fewest trials exceed a step's work."""
    affordable = STEP_WORK / trial_work(data)
    size = min(max(int(affordable), FEWEST_TRIALS), MOST_TRIALS)
    return size, min(steps, math.ceil(steps * affordable / size))


def _step(network: SpectrumNetwork, optimizer: torch.optim.Optimizer, task: Task) -> None:
    errors = task.errors(network(task.observation))
    # Each simulated trial has its own SNR, so each counts in dB.
    loss = 10 * errors.log10().mean() if task.folds is None else loss_db(errors)
    optimizer.zero_grad()
    loss.backward()
    if torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0).isfinite():
        optimizer.step()


@torch.enable_grad()
def trained_network(
    data: SiteData, common: Tensor, tasks: list[Task], settings: SiteSettings, rival_db: float, board: SiteBoard
) -> SpectrumNetwork | None:
    """The network with the best score on `tasks`, unless it is too large or stays far behind the score `rival_db`.

    It starts at the power that the `common` covariance gives each beam.
    """
    if not settings.steps or _beams(data) * data.system.num_antennas > MOST_BEAM_VALUES:
        return None
    spectrum = beam_powers(data.system, common)
    network = SpectrumNetwork(*spectrum.shape)
    network.log_power.data.copy_((spectrum / spectrum.mean() + 1e-3).log())
    optimizer = torch.optim.Adam(network.parameters(), settings.learning_rate, betas=(0.9, 0.99))
    (size, steps), best = _size_and_steps(data, settings.steps), (math.inf, network)
    for step in range(1, steps + 1):
        rate = min(step / WARM_UP_STEPS, 1, 2 - 2 * (step - 1) / steps)
        optimizer.param_groups[0]["lr"] = settings.learning_rate * rate
        _step(network, optimizer, data.training_task(step, size, (min(settings.snr_db), max(settings.snr_db))))
        if step % math.ceil(steps / EPOCHS) == 0 or step == steps:
            score_db = score(tasks, network)
            board.score(f"Spectrum network, step {step}/{steps}", "network", score_db, step)
            best = min(best, (score_db, copy.deepcopy(network)), key=lambda pair: pair[0])
            if not best[0] < rival_db + HOPELESS_DB:
                return None
    return best[1]
