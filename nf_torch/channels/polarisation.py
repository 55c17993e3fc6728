"""How rays couple a user's antenna to an array's polarisations."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.tensors import energy, phasor


def at_unit_power(factors: Tensor) -> Tensor:
    """`factors` [..., labels], scaled to a mean power of 1 over the polarisations."""
    return factors * (energy(factors) / factors.shape[-1]).rsqrt()[..., None]


def coupling(labels: int, xpr: Tensor, rng: np.random.Generator) -> Tensor:
    """Each ray's factor on each polarisation, [users, clusters, rays, labels], as in TR 38.901's (7.5-22) and (7.5-29).

    It is f(ζ)ᵀ M f(ψ), with f(a) = (cos a, sin a). The array's slants ζ are evenly spaced from 45°, so two are ±45°,
    and each user's slant ψ is uniform. M has random phases, and 1 / √κ off its diagonal for the linear `xpr` κ
    [users, clusters - 1, rays]. Cluster 0 is the direct path, whose M is diag(1, -1).
    """
    users, _, rays = xpr.shape
    leak = torch.where(torch.eye(2, dtype=torch.bool), 1, xpr.rsqrt()[..., None, None])
    scattered = leak * phasor(torch.tensor(rng.uniform(0, 2 * np.pi, leak.shape)))
    direct = scattered.new_tensor([[1, 0], [0, -1]]).expand(users, 1, rays, 2, 2)
    slants = (np.pi / 4 - np.pi * np.arange(labels) / labels, rng.uniform(0, np.pi, (users, 1, 1)))
    array, user = (torch.tensor(np.stack([np.cos(each), np.sin(each)], -1)).to(scattered) for each in slants)
    return (array @ torch.cat([direct, scattered], 1) @ user[..., None])[..., 0]
