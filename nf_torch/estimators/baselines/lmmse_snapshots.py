"""The Wiener filter over snapshots, for a covariance T ⊗ F ⊗ A over snapshots, subcarriers and antennas."""

import torch
from torch import Tensor

from nf_torch.physics.operators import Operator
from nf_torch.tensors import RIDGE, power, safe_divisor

# Snapshots are filtered in blocks with at most this number of measurements in all, as the cost grows with its cube.
MOST_MEASUREMENTS = 1024


def snapshot_wiener(
    y: Tensor, operator: Operator, live: Tensor, noise: Tensor, covariances: tuple[Tensor, Tensor, Tensor, Tensor]
) -> Tensor:
    """The channel [trials, wanted snapshots, subcarriers, antennas] from `y` [trials, snapshots, subcarriers, P].

    The measurements of all snapshots count as one long row, whose covariance has the blocks T[s, s'] Φₛ* A Φₛ'ᵀ.

    Args:
        operator: Φ of each trial and snapshot, with the snapshots fastest.
        live: [trials, snapshots, P], false where nothing was measured.
        noise: σ², [trials].
        covariances: T [snapshots, snapshots], T [snapshots, wanted], the eigenvectors and eigenvalues of F as one
            matrix U diag(√λ), and A.
    """
    among, towards, root, antennas = covariances
    trials, snapshots, _, count = y.shape
    identity = torch.eye(len(antennas), dtype=y.dtype, device=y.device).expand(operator.num_trials, -1, -1)
    rows = operator.measure(identity).mT.expand(trials * snapshots, -1, -1).unflatten(0, (trials, -1)) * live[..., None]
    cross = rows.conj() @ antennas
    gram = (cross.flatten(1, 2) @ rows.flatten(1, 2).mT) * among.repeat_interleave(count, 0).repeat_interleave(count, 1)
    values, vectors = torch.linalg.eigh(gram.detach())
    frequency_power = power(root).sum(0)
    basis = root / safe_divisor(frequency_power.sqrt())
    cells = basis.mH @ (y * live[:, :, None]).transpose(1, 2).flatten(2) @ vectors
    used = safe_divisor(live.sum((1, 2)))
    total, level = power(cells).sum((1, 2)) / (used * len(root)), safe_divisor(values.sum(1) / used)
    signal = torch.maximum(total - noise, total / (used * len(root)).sqrt())
    ridge = (noise / safe_divisor(signal) + RIDGE[total.dtype]) * level
    gains = frequency_power[:, None] / (frequency_power[:, None] * values.clamp_min(0)[:, None] + ridge[:, None, None])
    weighted = (basis @ (cells * gains) @ vectors.mH).unflatten(2, (snapshots, count)).transpose(1, 2)
    return torch.einsum("tsmn,sw->twmn", weighted @ cross, towards)
