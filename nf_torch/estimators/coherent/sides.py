"""Which side of a nearly flat array each path comes from.

A source and its mirror image differ only through the antennas' small depths. A search cannot tell them apart, and
where the pilots cannot either, the side that the array faces is the likelier.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch

from nf_torch.estimators.coherent.newton import Newton
from nf_torch.estimators.pursuit import Group
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import where_true

# The log-likelihood ratio that puts a source behind the array.
EVIDENCE = 8.0


def on_likelier_side(observation: Observation, fit: Fit, newton: Newton, paths: Iterable[int]) -> Fit:
    """`fit` with each of these `paths` mirrored where that suits the pilots, or brings it to the front at no cost."""
    if (facing := observation.system.array.facing) is None:
        return fit
    normal = fit.cost.new_tensor(facing)
    for path in paths:
        direction = fit.support.direction
        depth = (direction @ normal) * (torch.arange(direction.shape[1], device=normal.device) == path)
        mirrored = newton.refit(observation, replace(fit.support, direction=direction - 2 * depth[..., None] * normal))
        forwards = (mirrored.support.direction[:, path] @ normal).sign() - depth[:, path].sign()
        wins = where_true(mirrored.cost < fit.cost + EVIDENCE * forwards / 2 * fit.detection_level(observation))
        fit = fit.put(wins, mirrored[wins])
    return fit


def with_likelier_sides(observation: Observation, groups: list[Group], newton: Newton) -> list[Group]:
    """The same for all paths, now that none that is still to be found disturbs the choice."""
    if observation.system.array.facing is None:
        return groups
    return [
        (trials, on_likelier_side(observation[trials], fit, newton, range(fit.support.num_paths)))
        for trials, fit in groups
    ]
