"""The Wiener filter over snapshots, for a covariance T ⊗ F ⊗ A over snapshots, subcarriers and antennas."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.tensors import RIDGE, power, safe_divisor

# Snapshots are filtered in blocks with at most this number of measurements in all, as the cost grows with its cube.
MOST_MEASUREMENTS = 1024


@dataclass(frozen=True)
class KroneckerPrior:
    """T, the eigenvectors U and eigenvalues λ of F, and A."""

    over_time: Tensor
    basis: Tensor
    frequency_power: Tensor
    antennas: Tensor

    def wiener(self, observation: Observation, noise: Tensor) -> Tensor:
        """The channel on every snapshot of the grid, from an `observation` with all subcarriers and this `noise`."""
        grid, operator, y = observation.grid, observation.operator, observation.y
        identity = torch.eye(grid.num_antennas, dtype=y.dtype, device=y.device).expand(operator.num_trials, -1, -1)
        rows = observation.split(operator.measure(identity).mT.expand(len(observation.signal), -1, -1))
        live, size = (rows != 0).any(3), max(MOST_MEASUREMENTS // y.shape[3], 1)
        order, parts = np.lexsort((grid.ports, grid.times)), []
        for wanted in np.array_split(order, np.clip(-(-observation.num_snapshots // size), 1, len(order))):
            # A block's own snapshots first, then the nearest in time.
            distance = np.abs(observation.times - grid.times[wanted].mean())
            used = np.lexsort((distance, ~np.isin(observation.snapshots, wanted)))[:size].tolist()
            over_time = self.over_time[observation.snapshots[used].tolist()]
            fields = self._fields(
                y[:, used], rows[:, used], live[:, used], noise, over_time[:, observation.snapshots[used].tolist()]
            )
            parts.append(torch.einsum("tsmn,sw->twmn", fields, over_time[:, wanted.tolist()]))
        return torch.cat(parts, 1)[:, order.argsort().tolist()]

    def _fields(self, y: Tensor, rows: Tensor, live: Tensor, noise: Tensor, over_time: Tensor) -> Tensor:
        """The estimate before T spreads it over time, for Φ as `rows` [trials, snapshots, P, antennas].

        The measurements of all snapshots count as one long row, whose covariance has the blocks T[s, s'] Φₛ* A Φₛ'ᵀ.
        """
        count = y.shape[3]
        cross = rows.conj() @ self.antennas
        blocks = over_time.repeat_interleave(count, 0).repeat_interleave(count, 1)
        values, vectors = torch.linalg.eigh((cross.flatten(1, 2) @ rows.flatten(1, 2).mT * blocks).detach())
        cells = self.basis.mH @ y.transpose(1, 2).flatten(2) @ vectors
        used = safe_divisor(live.sum((1, 2)))
        total = power(cells).sum((1, 2)) / (used * len(self.basis))
        signal = torch.maximum(total - noise, total / (used * len(self.basis)).sqrt())
        ridge = (noise / safe_divisor(signal) + RIDGE[total.dtype]) * safe_divisor(values.sum(1) / used)
        strength = self.frequency_power[:, None]
        gains = strength / (strength * values.clamp_min(0)[:, None] + ridge[:, None, None])
        return (self.basis @ (cells * gains) @ vectors.mH).unflatten(2, live.shape[1:]).transpose(1, 2) @ cross
