"""Stand-ins for a site's channels from its pilots alone, by stochastic expectation-maximisation."""

from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.baselines.gmm import unscreened
from nf_torch.estimators.baselines.mixture_fit import one_gaussian, unit_channels
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import power, safe_divisor, scaled
from nf_torch.unfolding.site.mixture import BLOCK, Mixture
from nf_torch.unfolding.site.rows import Batch

# The most and the fewest rounds, the multiplications that each may take, and its fewest trials.
MOST_ROUNDS, FEWEST_ROUNDS, ROUND_WORK, FEWEST_TRIALS = 30, 2, 4e9, 8
# The stand-ins are of this many rounds' trials.
LAST_ROUNDS = 8


def _posterior_draws(mixture: Mixture, root: Tensor, observation: Observation, generator: torch.Generator) -> Tensor:
    """Channels [trials, snapshots, subcarriers, antennas] from the posterior of one Gaussian, with A = `root`ᴴ `root`.

    Each is a draw from the prior, plus the Wiener estimate from the given pilots minus its own.
    """
    rows = mixture.rows(observation)
    batch = Batch.of(rows)
    operator, shape = batch.operator, batch.cells.shape
    white, noise = (torch.randn(*shape[:2], n, dtype=root.dtype, generator=generator) for n in (len(root), shape[2]))
    level = power(operator.measure(root.expand(operator.num_trials, -1, -1))).sum(1).mean(1)
    drawn = scaled(
        white * batch.strength.sqrt()[..., None] @ root, (batch.signal.flatten() / safe_divisor(level)).sqrt()
    )
    rest = replace(batch, cells=batch.cells - operator.measure(drawn) - batch.noise.sqrt() * noise)
    return observation.split(rows.restored(drawn + rest.wiener(torch.view_as_complex(mixture.antennas[0]))))


def _draws(system: System, mixture: Mixture, pilots: Pilots, generator: torch.Generator) -> Tensor:
    """`_posterior_draws` at unit power, in parts that bound the memory."""
    values, vectors = torch.linalg.eigh(torch.view_as_complex(mixture.antennas[0]))
    root = (vectors * values.clamp_min(0).sqrt()).mH
    at_once = max(1, BLOCK // (system.num_antennas * max(_filters(system, pilots) * pilots.y.shape[-1], _rows(pilots))))
    parts = (unscreened(pilots[each]) for each in torch.arange(len(pilots)).split(at_once))
    return unit_channels(torch.cat([_posterior_draws(mixture, root, each, generator) for each in parts]))


def _rows(pilots: Pilots) -> int:
    """Snapshots × subcarriers."""
    return pilots.y[0, ..., 0].numel()


def _filters(system: System, pilots: Pilots) -> int:
    """The Wiener filters that each trial needs for itself."""
    if pilots.front_end.per_snapshot:
        return len(system.times)
    return int(pilots.front_end.num_trials > 1 or _rows(pilots) == 1)


@torch.no_grad()
def channels_from_pilots(system: System, pilots: Pilots, seed: int) -> Tensor:
    """`unit_channels` for the first trials of `pilots`: draw them from the posterior, refit the prior, and repeat."""
    antennas, generator = system.num_antennas, torch.Generator().manual_seed(seed % 2**63)
    trial_work = antennas * (4 * _filters(system, pilots) * pilots.y.shape[-1] ** 2 + 4 * _rows(pilots) * antennas)
    size = min(len(pilots), max(int(ROUND_WORK / trial_work), FEWEST_TRIALS))
    affordable = int(2 * MOST_ROUNDS * ROUND_WORK / (size * trial_work + 8 * antennas**3))
    mixture, rounds = Mixture.of(system, 1), min(max(affordable, FEWEST_ROUNDS), MOST_ROUNDS)
    for _ in range(rounds):
        chosen = pilots[torch.randperm(len(pilots), generator=generator)[:size]]
        fresh = one_gaussian(system, _draws(system, mixture, chosen, generator), smooth=False)
        # Too few draws would leave directions empty for good, so the last covariance keeps a share.
        step = min(1.0, size * _rows(pilots) / (8 * antennas))
        for old, new in zip(mixture.buffers(), fresh.buffers(), strict=True):
            old.lerp_(new, step)
    return _draws(system, mixture, pilots[: min(LAST_ROUNDS, rounds) * size], generator)
