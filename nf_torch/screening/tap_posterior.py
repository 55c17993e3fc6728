"""The Wiener filter for columns that share one delay profile, while each has its own missing subcarriers."""

import torch
from torch import Tensor

from nf_torch.screening.cancellation import FIRST_SHARE, ITERATIONS, LEAST_NOISE
from nf_torch.tensors import energy, safe_divisor


@torch.no_grad()
def tap_posterior(y: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of each cell of `y` [subcarriers, columns], in which 0 is missing.

    `atoms` holds the tones [subcarriers, delays]. Their powers and the noise are learned as in `cancellation`.
    """
    present = y != 0
    if not present.any():
        return y, y.real
    scale = (energy(y, 2) / present.sum()).sqrt()
    patterns, kind, counts = present.T.unique(dim=0, return_inverse=True, return_counts=True)
    seen, identity = patterns[:, None] & patterns[..., None], torch.eye(len(y), device=y.device)
    signal, noise = y / scale, torch.ones_like(scale)
    profile = scale.new_full(atoms.shape[1:], FIRST_SHARE / atoms.shape[1])
    for _ in range(ITERATIONS + 1):
        prior = (atoms * profile) @ atoms.mH
        inverse = torch.linalg.inv_ex(prior * seen + noise * identity).inverse * seen
        white = (inverse[kind] @ signal.T[..., None])[..., 0].T
        total = (counts[:, None, None] * inverse).sum(0)
        profile = profile * energy(atoms.mH @ white) / safe_divisor((atoms.conj() * (total @ atoms)).sum(0).real)
        noise = (noise * energy(white, 2) / total.diagonal().real.sum()).clamp_min(LEAST_NOISE)
    variance = (prior.diagonal() - (prior.conj() * (prior @ inverse)).sum(2)).real.clamp_min(0)
    return scale * (prior @ white), scale**2 * variance[kind].T
