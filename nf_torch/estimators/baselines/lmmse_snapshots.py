"""The Wiener filter over snapshots, for a covariance T ⊗ F ⊗ A over snapshots, subcarriers and antennas."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.screening.missing import first_fill
from nf_torch.screening.stage import Screening
from nf_torch.tensors import RIDGE, power, safe_divisor

# Snapshots are filtered in blocks with at most this number of measurements in all, as the cost grows with its cube.
MOST_MEASUREMENTS = 1024


def on_whole_band(pilots: Pilots, screening: Screening) -> tuple[Pilots, Tensor]:
    """`pilots` under white noise with missing subcarriers filled, and [trials, snapshots, P] what was measured."""
    flat = pilots.flat()
    bad = (screening.faults(flat).cells | ~flat.y.isfinite() | unmeasured(flat.y)[:, None, None]).view_as(pilots.y)
    pilots, live = pilots.with_y(pilots.y.masked_fill(bad, 0)), ~bad.all(2)
    if (holes := bad & live[:, :, None]).any():
        pilots = pilots.with_y(first_fill(pilots, holes)[0])
    return (pilots, live) if pilots.colour is None else (pilots.whitened(), live.any(2, keepdim=True).expand_as(live))


@dataclass(frozen=True)
class KroneckerPrior:
    """T, the eigenvectors U and eigenvalues λ of F, and A."""

    over_time: Tensor
    basis: Tensor
    frequency_power: Tensor
    antennas: Tensor

    def wiener(self, pilots: Pilots, live: Tensor, noise: Tensor) -> Tensor:
        """The channel on every snapshot, from the `live` measurements of `pilots`, whose variance is `noise`."""
        system, operator, y = pilots.front_end.system, pilots.flat().front_end.operator.like(pilots.y), pilots.y
        identity = torch.eye(system.num_antennas, dtype=y.dtype, device=y.device).expand(operator.num_trials, -1, -1)
        rows = operator.measure(identity).mT.expand(y.shape[:2].numel(), -1, -1).unflatten(0, y.shape[:2])
        measured, size = np.flatnonzero(live.any(2).any(0).cpu().numpy()), max(MOST_MEASUREMENTS // y.shape[3], 1)
        order, parts = np.lexsort((system.ports, system.times)), []
        for wanted in np.array_split(order, np.clip(-(-len(measured) // size), 1, len(order))):
            # A block's own snapshots first, then the nearest in time.
            distance = np.abs(system.times[measured] - system.times[wanted].mean())
            used = measured[np.lexsort((distance, ~np.isin(measured, wanted)))[:size]].tolist() or [0]
            fields = self._fields(y[:, used], rows[:, used], live[:, used], noise, self.over_time[used][:, used])
            parts.append(torch.einsum("tsmn,sw->twmn", fields, self.over_time[used][:, wanted.tolist()]))
        return torch.cat(parts, 1)[:, order.argsort().tolist()]

    def _fields(self, y: Tensor, rows: Tensor, live: Tensor, noise: Tensor, over_time: Tensor) -> Tensor:
        """The estimate before T spreads it over time, for Φ as `rows` [trials, snapshots, P, antennas].

        The measurements of all snapshots count as one long row, whose covariance has the blocks T[s, s'] Φₛ* A Φₛ'ᵀ.
        """
        rows, count = rows * live[..., None], y.shape[3]
        cross = rows.conj() @ self.antennas
        blocks = over_time.repeat_interleave(count, 0).repeat_interleave(count, 1)
        values, vectors = torch.linalg.eigh((cross.flatten(1, 2) @ rows.flatten(1, 2).mT * blocks).detach())
        cells = self.basis.mH @ (y * live[:, :, None]).transpose(1, 2).flatten(2) @ vectors
        used = safe_divisor(live.sum((1, 2)))
        total = power(cells).sum((1, 2)) / (used * len(self.basis))
        signal = torch.maximum(total - noise, total / (used * len(self.basis)).sqrt())
        ridge = (noise / safe_divisor(signal) + RIDGE[total.dtype]) * safe_divisor(values.sum(1) / used)
        strength = self.frequency_power[:, None]
        gains = strength / (strength * values.clamp_min(0)[:, None] + ridge[:, None, None])
        return (self.basis @ (cells * gains) @ vectors.mH).unflatten(2, live.shape[1:]).transpose(1, 2) @ cross
