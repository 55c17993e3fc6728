"""A mixture of zero-mean Gaussians, whose covariances are Kronecker products."""

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.fitting.observation import Observation
from nf_torch.physics.system import System
from nf_torch.tensors import safe_divisor, where_true
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.site.rows import Batch, Rows, joint_snapshots

# Components are scored in groups whose matrices hold about this number of values.
BLOCK = 2**22
# The likeliest components, whose Wiener estimates are averaged.
AVERAGED = 6
# Covariances over more subcarriers than this are not stored, and are read off each trial's pilots.
MOST_SUBCARRIERS = 1024


def _identity(size: int, count: tuple[int, ...] = ()) -> Tensor:
    """As real pairs, because casting a module would drop the imaginary part of a complex buffer."""
    return torch.view_as_real(torch.eye(size, dtype=torch.complex64).expand(*count, -1, -1).contiguous())


def _axes(covariance: Tensor | None, samples: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, with a mean of 1, and eigenvectors of `covariance`, or else of `samples` [batch, n, count]."""
    if covariance is not None:
        values, vectors = torch.linalg.eigh(covariance.to(samples).view(-1, *covariance.shape[-2:]))
    else:
        values, vectors = torch.linalg.eigh((samples @ samples.mH).detach() / samples.shape[2])
        values = torch.maximum(values - noise[:, None], 0.05 * noise[:, None])
    values = values.clamp_min(0)
    return values / safe_divisor(values.mean(1, keepdim=True)), vectors


def _places(wanted: np.ndarray, stored: Tensor) -> list[int] | None:
    """Where each row of `wanted` is among the `stored` rows, if all are."""
    known = stored.cpu().double().numpy()
    tolerance = 1e-4 * np.ptp(known, axis=0) + 1e-12
    close = (np.abs(wanted[:, None] - known) <= tolerance).all(2)
    return close.argmax(1).tolist() if close.any(1).all() else None


class Mixture(nn.Module):
    r"""Channels H have the covariance s T ⊗ F ⊗ Aₖ over snapshots, subcarriers and antennas, with the probability πₖ.

    Each trial's power s is read from its own pilots. The estimate is the mean of the components' Wiener estimates,
    weighted by their posterior probabilities.

    Attributes:
        antennas: Aₖ = E[Hᴴ H], [components, antennas, antennas, 2], with a line's antennas in order.
        positions: [components, 2 or 3], the mean position of each one's users, if those were known.
    """

    antennas: Tensor
    frequency: Tensor
    time: Tensor
    log_weights: Tensor
    positions: Tensor
    offsets: Tensor
    snapshots: Tensor

    def __init__(
        self, antennas: int, subcarriers: int, snapshots: int, components: int, position_axes: int = 0
    ) -> None:
        super().__init__()
        subcarriers = subcarriers * (subcarriers <= MOST_SUBCARRIERS)
        self.sizes = {"antennas": antennas, "subcarriers": subcarriers, "snapshots": snapshots}
        self.sizes |= {"components": components, "position_axes": position_axes}
        self.register_buffer("antennas", _identity(antennas, (components,)))
        self.register_buffer("frequency", _identity(subcarriers))
        self.register_buffer("time", _identity(snapshots))
        self.register_buffer("log_weights", torch.zeros(components))
        self.register_buffer("positions", torch.zeros(components, position_axes, dtype=torch.float64))
        self.register_buffer("offsets", torch.zeros(subcarriers, 1, dtype=torch.float64))
        self.register_buffer("snapshots", torch.zeros(snapshots, 2, dtype=torch.float64))

    @classmethod
    def of(cls, system: System, components: int, position_axes: int = 0) -> "Mixture":
        """White components on `system`."""
        mixture = cls(system.num_antennas, system.num_subcarriers, len(system.times), components, position_axes)
        mixture.offsets.copy_(torch.tensor(system.offsets[: len(mixture.offsets), None]))
        mixture.snapshots.copy_(torch.tensor(np.stack([system.times - system.times[0], system.ports], 1)))
        return mixture

    def rows(self, observation: Observation) -> Rows:
        """The pilots of `observation` along the eigenvectors of T and F. A grid that was not learned uses its own."""
        problem = Problem.of(observation, observation.signal)
        count = joint_snapshots(observation)
        y, noise = problem.signal.unflatten(0, (-1, count)), problem.noise.flatten()[::count]

        def stored(matrix: Tensor, places: list[int] | None) -> Tensor | None:
            return None if places is None else torch.view_as_complex(matrix.float())[places][:, places]

        moments = np.stack([observation.times - observation.times[0], observation.ports], 1)[:count]
        band = _places(problem.system.offsets[:, None], self.offsets) if len(self.offsets) else None
        in_time = _axes(stored(self.time, _places(moments, self.snapshots)), y.flatten(2), noise)
        frequency = stored(self.frequency, band)
        if frequency is not None and problem.live_rows is not None:
            frequency = frequency * (problem.live_rows * problem.live_rows.mT)[::count]
        in_band = _axes(frequency, y.transpose(1, 2).flatten(2), noise)
        rows = Rows(problem, y, (in_time[0][..., None] * in_band[0][:, None]).flatten(1), in_time[1], in_band[1])
        return Rows(problem, rows.turned(problem.signal), rows.strength, rows.over_time, rows.over_band)

    @property
    def common(self) -> Tensor:
        """[antennas, antennas]: the covariance over all components."""
        return (self.log_weights.softmax(0)[:, None, None] * torch.view_as_complex(self.antennas)).sum(0)

    @torch.no_grad()
    def _posterior(self, observation: Observation, batch: Batch, covariances: Tensor) -> Tensor:
        """[batch, components]: the probability of each."""
        if len(covariances) == 1:
            return batch.signal.new_ones(len(batch.cells), 1)
        count, rows, measurements = batch.cells.shape
        grams = count * measurements**2 if rows == 1 else 0
        values = max(covariances[0].numel() * batch.operator.num_trials, batch.cells.numel(), grams)
        fits = [batch.solved(part)[2] for part in covariances.split(max(1, BLOCK // values))]
        fit = torch.cat(fits, 1).nan_to_num(-1e30)
        if joint_snapshots(observation) == 1:
            fit = observation.pooled(fit) * observation.num_snapshots
        return (fit + self.log_weights.to(fit)).softmax(1)

    def forward(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The channel [batch, subcarriers, antennas], and the position [batch, axes]."""
        rows = self.rows(observation)
        batch, covariances = Batch.of(rows), torch.view_as_complex(self.antennas.to(rows.strength))
        weights, components = self._posterior(observation, batch, covariances).topk(min(AVERAGED, len(covariances)))
        weights = weights * (weights > 0.01 * weights[:, :1])
        weights = weights / weights.sum(1, keepdim=True)
        h = rows.cells.new_zeros(*rows.cells.shape[:2], covariances.shape[1])
        for component in components[weights > 0].unique().tolist():
            weight = (weights * (components == component)).sum(1)
            members = where_true(weight > 0)
            h.index_add_(0, members, weight[members, None, None] * batch[members].wiener(covariances[component]))
        position = (weights.double()[..., None] * self.positions.to(weights.device)[components]).sum(1)
        return rows.restored(h), position.repeat_interleave(rows.over_time.shape[1], 0)
