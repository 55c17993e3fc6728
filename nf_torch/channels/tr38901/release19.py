"""What Release 19 of TR 38.901 adds for large arrays: where a cluster's source is, and which antennas see it."""

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from nf_torch.channels.tr38901.environments import Environment
from nf_torch.tensors import safe_divisor

ROLL_OFF = 13


def source_shares(environment: Environment, power: Tensor, rng: np.random.Generator) -> Tensor:
    """sₙ of clause 7.6.13, [users, clusters]: the distance of a cluster's source over the length of its path.

    It is 1 for the k₁ clusters with the most `power` [users, clusters], and otherwise Beta(α, β).
    """
    shares = torch.tensor(rng.beta(*environment.source_share, power.shape))
    return shares.scatter(1, power.topk(environment.specular_clusters).indices, 1.0)


def visible_shares(environment: Environment, power: Tensor, rng: np.random.Generator) -> Tensor:
    """V of clause 7.6.14.1.3, [users, clusters]: the share of the array's area that sees a cluster in full.

    Each user draws a probability from a normal distribution truncated to [0, 1]. With it, a cluster has
    V = A exp(-(P_max - Pₙ) / R) + B + δ, for its `power` [users, clusters] in dB. The others have V = 1.
    """
    mean, deviation = environment.blockage
    quantile = rng.uniform(ndtr(-mean / deviation), ndtr((1 - mean) / deviation), (len(power), 1))
    blocked = torch.tensor(rng.random(power.shape) < mean + deviation * ndtri(quantile))
    height, floor, decay_db = environment.visible_share
    tiny = torch.finfo(power.dtype).eps
    below_db = -10 * (power / power.amax(1, keepdim=True)).clamp_min(tiny).log10()
    scatter = torch.tensor(rng.normal(0, environment.visible_share_variance**0.5, power.shape))
    return torch.where(blocked, (height * (-below_db / decay_db).exp() + floor + scatter).clamp(tiny, 1), 1)


def visibility(positions: Tensor, share: Tensor, rng: np.random.Generator) -> Tensor:
    """The factor on each cluster's amplitude, [users, clusters, antennas], at `positions` [antennas, 3].

    A rectangle in a random corner of the W × H array covers the `share` V [users, clusters] of it. Its width is
    uniform in (V W, W); on a line it is V W. At a distance x from it, power falls as exp(-13 x / D), where D runs
    from its inner corner to the array's far corner.
    """
    place = positions[:, :2] - positions[:, :2].amin(0)
    extent = place.amax(0)
    slack = torch.tensor(rng.random(share.shape)) if extent.all() else (extent[0] == 0).to(share)
    width = share + slack * (1 - share)
    sides = (torch.stack([width, share / width], 2) * extent)[:, :, None]
    from_corner = torch.where(torch.tensor(rng.random((*share.shape, 1, 2)) < 0.5), place, extent - place)
    outside = (from_corner - sides).clamp_min(0).norm(dim=3)
    return (-ROLL_OFF / 2 * outside / safe_divisor((extent - sides).norm(dim=3))).exp()
