"""Theorem 1: when DL-OMP is sure to recover the angle."""

import math

import torch
from torch import Tensor

from nf_torch.channels.paths import Paths
from nf_torch.estimators.dlomp import DLOMP
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.steering import sum_of_paths
from nf_torch.tensors import energy


def rip_bound(mu: Tensor | float, num_paths: int = 1) -> Tensor:
    r"""Theorem 1: the value that the restricted isometry constant δ must stay below, for L paths.

    .. math::

        \delta_{L+1} < \frac{\mu}{2} + c - \sqrt{\frac{\mu^2}{4} + (c + 1) \mu}, \qquad c = \frac{1}{1 + \sqrt{L}}

    `mu` comes from `interference_ratio`. At 0 or less, the theorem gives no guarantee.
    """
    mu, plain = torch.as_tensor(mu, dtype=torch.float64), 1 / (1 + math.sqrt(num_paths))
    return mu / 2 + plain - (mu**2 / 4 + (plain + 1) * mu).sqrt()


@torch.no_grad()
def interference_ratio(estimator: DLOMP, pilots: Pilots, paths: Paths) -> Tensor:
    r"""μ of Theorem 1, [trials, layers + 1]: at the largest distance that is searched, then after each update.

    .. math::

        \mu = \frac{\|y_1 - W(\hat{r}) s\|^2}{\|s\|^2}

    y₁ holds the first subarray's pilots, W the dictionary with unit-norm columns, and s the true gains at the true
    angles. Each true path takes r̂ from the estimate nearest in angle.
    """
    system, size = estimator.system, pilots.y.shape[2] // 2
    distances = [torch.full_like(paths.distance, system.distance_range[1])]
    for depth in range(1, len(estimator.layers) + 1):
        estimate = estimator.view(system, paths.distance.shape[1], depth)(pilots)
        nearest = (paths.cos_angle[..., None] - estimate.cos_angle[:, None]).abs().argmin(-1)
        distances.append(estimate.distance.gather(1, nearest))
    gain = paths.subcarrier_gain(system)
    models = (
        pilots.front_end.measure(sum_of_paths(system, paths.cos_angle[..., None], 1 / r, gain)) for r in distances
    )
    return torch.stack([energy((pilots.y - model)[..., :size], 2) / (size * energy(gain, 2)) for model in models], 1)
