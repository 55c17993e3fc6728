"""Which side of a nearly flat array each path comes from.

A source and its mirror image differ only through the antennas' small depths. A search cannot tell them apart, and
where the pilots cannot either, the side that the array faces is the likelier.
"""

from dataclasses import replace

import torch

from nf_torch.estimators.coherent.newton import Newton
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import where_true

# The log-likelihood ratio that puts a source behind the array.
EVIDENCE = 8.0


def on_likelier_side(observation: Observation, fit: Fit, newton: Newton, path: int) -> Fit:
    """`fit` with this `path` mirrored where that is likelier, under a prior of `EVIDENCE` for the front."""
    normal, direction = fit.cost.new_tensor(observation.system.array.facing), fit.support.direction
    depth = (direction @ normal) * (torch.arange(direction.shape[1], device=normal.device) == path)
    mirrored = newton.refit(observation, replace(fit.support, direction=direction - 2 * depth[..., None] * normal))
    forwards = (mirrored.support.direction[:, path] @ normal).sign() - depth[:, path].sign()
    wins = where_true(mirrored.cost < fit.cost + EVIDENCE * forwards / 2 * fit.detection_level(observation))
    return fit.put(wins, mirrored[wins])


def with_likelier_sides(observation: Observation, fit: Fit, newton: Newton) -> Fit:
    """The same for each path in turn, after the search, when no unfound path disturbs the choice."""
    for path in range(fit.support.slots) if observation.system.array.facing is not None else ():
        trials = where_true(fit.support.used[:, path])
        fit = fit.put(trials, on_likelier_side(observation[trials], fit[trials], newton, path))
    return fit
