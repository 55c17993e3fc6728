"""A mixture of zero-mean Gaussians, whose covariances are Kronecker products."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.fitting.series import Series
from nf_torch.physics.system import System
from nf_torch.tensors import RIDGE, power, safe_divisor
from nf_torch.unfolding.problem import SeriesProblem

# Components are scored in groups whose matrices hold about this number of values.
BLOCK = 2**22
# The likeliest components, whose Wiener estimates are averaged.
AVERAGED = 6
# Covariances over more subcarriers than this are not stored, and are read off each trial's pilots.
MOST_SUBCARRIERS = 1024


def _identity(size: int, count: tuple[int, ...] = ()) -> Tensor:
    """As real pairs, because casting a module would drop the imaginary part of a complex buffer."""
    return torch.view_as_real(torch.eye(size, dtype=torch.complex64).expand(*count, -1, -1).contiguous())


@dataclass(frozen=True)
class Rows:
    """Pilots whose snapshots and subcarriers are turned into uncorrelated rows.

    If Φ changes in time, the batch is the snapshots, and otherwise the trials.

    Attributes:
        cells: [batch, rows, measurements].
        strength: [1 or batch, rows], each row's prior power, with a mean of 1.
        over_time, over_band: The unitary turns, [1 or batch, n, n].
    """

    problem: SeriesProblem
    cells: Tensor
    strength: Tensor
    over_time: Tensor
    over_band: Tensor

    @property
    def first(self) -> slice:
        """The snapshots whose Φ and noise are those of the batch."""
        return slice(None, None, self.over_time.shape[1])

    def turned(self, values: Tensor) -> Tensor:
        """[trials × snapshots, subcarriers, n] to [batch, rows, n]."""
        values = values.unflatten(0, (-1, self.over_time.shape[1]))
        return (self.over_time.mH @ (self.over_band.mH[:, None] @ values).flatten(2)).view(
            len(values), -1, values.shape[3]
        )

    def restored(self, values: Tensor) -> Tensor:
        """The inverse of `turned`."""
        shape = (len(values), self.over_time.shape[1], self.over_band.shape[1], values.shape[2])
        return (self.over_band[:, None] @ (self.over_time @ values.reshape(*shape[:2], -1)).view(shape)).flatten(0, 1)


def _axes(covariance: Tensor | None, samples: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, with a mean of 1, and eigenvectors of `covariance`, or else of `samples` [batch, n, count]."""
    if covariance is not None:
        values, vectors = torch.linalg.eigh(covariance[None].to(samples))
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

    def rows(self, series: Series, signal: Tensor | None = None) -> Rows:
        """The pilots of `series` along the eigenvectors of T and F. Other grids than the learned one use their own."""
        problem = SeriesProblem.over(series, series.flat.y if signal is None else signal)
        count = 1 if series.changing else series.num_snapshots
        y, noise = problem.signal.unflatten(0, (-1, count)), problem.noise.flatten()[::count]

        def stored(matrix: Tensor, places: list[int] | None) -> Tensor | None:
            return None if places is None else torch.view_as_complex(matrix.float())[places][:, places]

        moments = np.stack([series.times - series.times[0], series.ports], 1)[:count]
        band = _places(problem.system.offsets[:, None], self.offsets) if len(self.offsets) else None
        in_time = _axes(stored(self.time, _places(moments, self.snapshots)), y.flatten(2), noise)
        in_band = _axes(stored(self.frequency, band), y.transpose(1, 2).flatten(2), noise)
        rows = Rows(problem, y, (in_time[0][..., None] * in_band[0][:, None]).flatten(1), in_time[1], in_band[1])
        return Rows(problem, rows.turned(problem.signal), rows.strength, rows.over_time, rows.over_band)

    def _solved(self, rows: Rows, covariances: Tensor, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `covariances` [1 or batch, count, N, N]: s λ z K⁻¹ [batch, count, rows, P], Φ* A, the log-likelihood."""
        operator = rows.problem.observation.operator[rows.first]
        covariances = covariances.expand(max(operator.num_trials, len(covariances)), -1, -1, -1)
        cross = operator.measure(covariances).mH
        gram, noise = operator.measure(cross), rows.problem.noise[rows.first]
        level, total = gram.diagonal(dim1=2, dim2=3).real.mean(2), power(rows.cells).mean((1, 2))[:, None]
        signal = torch.maximum(total - noise[:, 0], total / rows.cells[0].numel() ** 0.5)
        scale, noise = signal / safe_divisor(level), noise + 10 * RIDGE[total.dtype] * signal[..., None]
        if cells.shape[1] == 1:
            identity = torch.eye(gram.shape[2], dtype=noise.dtype, device=noise.device)
            root = torch.linalg.cholesky_ex(gram * scale[..., None, None] + noise[..., None] * identity).L
            solved = torch.cholesky_solve(cells.mH[:, None].expand(-1, gram.shape[1], -1, -1), root).mH
            fit = -(solved * cells[:, None].conj()).real.sum((2, 3)) - 2 * root.diagonal(dim1=2, dim2=3).real.log().sum(
                2
            )
            return solved * scale[..., None, None], cross, fit
        values, vectors = torch.linalg.eigh(gram.detach())
        prior = scale[..., None, None] * rows.strength[:, None, :, None]
        variance, turned = prior * values.clamp_min(0)[:, :, None] + noise[..., None], cells[:, None] @ vectors
        fit = -(power(turned) / variance + variance.log()).sum((2, 3))
        return (turned * (prior / variance)) @ vectors.mH, cross, fit

    def posterior(self, rows: Rows) -> Tensor:
        """[batch, components]: the probability of each."""
        covariances, count = torch.view_as_complex(self.antennas.to(rows.strength)), len(self.log_weights)
        if count == 1:
            return rows.strength.new_ones(len(rows.cells), 1)
        per_trial = rows.problem.observation.operator.num_trials > 1
        values = max(
            covariances[0].numel() * (len(rows.cells) if per_trial else 1),
            rows.cells.numel(),
            len(rows.cells) * rows.cells.shape[2] ** 2 * (rows.cells.shape[1] == 1),
        )
        with torch.no_grad():
            fits = [
                self._solved(rows, part[None], rows.cells)[2] for part in covariances.split(max(1, BLOCK // values))
            ]
        fit = torch.cat(fits, 1).nan_to_num(-1e30)
        if rows.problem.series.changing:
            fit = rows.problem.series.pooled(fit) * rows.problem.series.num_snapshots
        return (fit + self.log_weights.to(fit)).softmax(1)

    def wiener(self, rows: Rows, components: Tensor, cells: Tensor) -> Tensor:
        """[batch, rows, antennas]: the estimate from `cells` under each trial's entry of `components`."""
        covariances = torch.view_as_complex(self.antennas.to(rows.strength))
        solved, cross, _ = self._solved(
            rows, covariances[None] if len(covariances) == 1 else covariances[components, None], cells
        )
        return (solved @ cross)[:, 0]

    def forward(self, series: Series) -> tuple[Tensor, Tensor]:
        """The channel [trials × snapshots, subcarriers, antennas], and the position [trials × snapshots, axes]."""
        rows = self.rows(series)
        weights, components = self.posterior(rows).topk(min(AVERAGED, len(self.log_weights)))
        weights = weights * (weights > 0.01 * weights[:, :1])
        weights, used = weights / weights.sum(1, keepdim=True), int((weights > 0).sum(1).max())
        parts = (weights[:, k, None, None] * self.wiener(rows, components[:, k], rows.cells) for k in range(used))
        position = (weights.double()[..., None] * self.positions.to(weights.device)[components]).sum(1)
        return rows.restored(sum(parts, start=weights.new_zeros(()))), position.repeat_interleave(
            rows.over_time.shape[1], 0
        )
