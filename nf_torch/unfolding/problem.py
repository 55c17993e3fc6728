"""The linear model that an unrolled iteration solves, and its linear estimates."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.interpolation import with_cells_filled
from nf_torch.fitting.observation import Observation, pooled
from nf_torch.fitting.residuals import noise_behind
from nf_torch.physics.operators import Combiner
from nf_torch.physics.system import System
from nf_torch.tensors import energy, power, safe_divisor, scaled

# The most energy that an estimate may have, over that which the signal suggests.
MOST_ENERGY = 4.0


@dataclass(frozen=True)
class Problem:
    """y = Φ x + n, with white noise n and orthogonal rows of Φ. The unknown x is [batch, rows, antennas].

    The batch is that of the observation and the rows are the subcarriers, unless a denoiser has chosen a domain of its
    own. The snapshots of a trial share all variances.

    Attributes:
        observation: Holds Φ and the system.
        signal: y, [batch, rows, measurements].
        row_energy: λ, [batch, 1 or rows, measurements], the diagonal of ΦΦᴴ.
        noise: σ², [batch, 1, 1]. If it is [batch, rows, 1], each row also has variances of its own.
        live_measurements: [batch, 1, 1], the number of measurements that are not dead.
        live_rows: [batch, rows, 1], 1 for the rows that were measured and 0 for the others. None if all were.
        concentration: [batch, 1, 1], N over the number of directions that Φ sees. Message passing runs within those.
        blindness: [batch], that of the observation.
        fill_error: [batch], the energy of the error of the values in `signal` that had to be interpolated.
    """

    observation: Observation
    signal: Tensor
    row_energy: Tensor
    noise: Tensor
    live_measurements: Tensor
    live_rows: Tensor | None
    concentration: Tensor
    blindness: Tensor
    fill_error: Tensor

    @classmethod
    def of(cls, observation: Observation, signal: Tensor) -> "Problem":
        """For the pilots of `observation` or a residual of them, [batch, subcarriers, measurements]."""
        filled, fill_error = with_cells_filled(observation.with_signal(observation.masked(signal)))
        noise = torch.maximum(noise_behind(filled, filled.signal), observation.pooled(observation.rounding_level))
        operator, signal, row_energy = filled.operator.orthogonalised(filled.signal)
        return Problem(
            observation=replace(filled, front_end=filled.front_end.using(operator), y=filled.split(signal)),
            signal=signal,
            row_energy=row_energy.expand(len(noise), -1)[:, None],
            noise=noise[:, None, None],
            live_measurements=filled.pooled(filled.live_measurements)[:, None, None],
            live_rows=None if filled.subcarrier_weights is None else filled.subcarrier_weights[..., None],
            concentration=observation.pooled(observation.coverage.concentration)[:, None, None],
            blindness=observation.blindness,
            fill_error=fill_error,
        )

    @property
    def system(self) -> System:
        return self.observation.system

    @property
    def snapshots(self) -> int:
        """So many consecutive entries of the batch belong to one trial."""
        return self.observation.num_snapshots

    def mean(self, values: Tensor) -> Tensor:
        """The mean of `values` [batch, 1 or rows, 1] over a trial's snapshots and measured rows, as [batch, 1, 1]."""
        if self.live_rows is None or values.shape[1] == 1:
            return pooled(values.mean(1, keepdim=True), self.snapshots)
        return pooled(values.sum(1, keepdim=True) / self.live_rows.sum(1, keepdim=True).clamp_min(1), self.snapshots)

    @cached_property
    def trace(self) -> Tensor:
        """tr ΦᴴΦ, [batch, 1, 1]."""
        return safe_divisor(self.mean(self.row_energy.sum(2, keepdim=True)))

    @cached_property
    def channel_power(self) -> Tensor:
        """[batch, 1, 1]: the power per antenna that the signal suggests, noise included."""
        return safe_divisor(self.mean(power(self.signal).sum(2, keepdim=True))) / self.trace

    def zeros(self) -> Tensor:
        """x = 0."""
        return self.signal.new_zeros(*self.signal.shape[:2], self.system.num_antennas)

    def masked(self, values: Tensor) -> Tensor:
        """`values` [batch, rows, n] with zeros in the rows that were not measured."""
        return values if self.live_rows is None else values * self.live_rows

    def measure(self, x: Tensor) -> Tensor:
        """Φ x."""
        return self.masked(self.observation.operator.measure(x))

    def back_project(self, residual: Tensor) -> Tensor:
        """Φᴴ e."""
        return self.observation.operator.back_project(residual)

    def residual(self, x: Tensor) -> Tensor:
        """e = y - Φ x."""
        return self.signal - self.measure(x)

    def restored(self, x: Tensor) -> Tensor:
        """The channel [batch, subcarriers, antennas] that x stands for."""
        return x

    def total(self, variance: Tensor) -> Tensor:
        """[batch]: the energy, over the whole band, of an error that has this `variance` [batch, 1, 1] in x."""
        return variance.flatten() * self.signal.shape[1] * self.system.num_antennas

    def unexplained_variance(self, residual: Tensor) -> Tensor:
        """v = (‖e‖² - P σ²)₊ / tr ΦᴴΦ, shaped as `noise`: the variance per antenna of what `residual` e holds of x."""
        energies = power(residual).sum(2, keepdim=True)
        energies = self.mean(energies) if self.noise.shape[1] == 1 else pooled(energies, self.snapshots)
        return (energies - self.live_measurements * self.noise).clamp_min(0) / self.trace

    def weights(self, variance: Tensor) -> Tensor:
        """The diagonal of (v ΦΦᴴ + σ²)⁻¹."""
        return 1 / (self.row_energy * variance + self.noise)

    def weighted(self, residual: Tensor, variance: Tensor) -> Tensor:
        """(v ΦΦᴴ + σ²)⁻¹ e."""
        weights = self.weights(variance)
        weighted, operator = residual * weights, self.observation.operator
        if isinstance(operator, Combiner) and operator.matrix.requires_grad:
            # λ is a constant to autograd. This term is zero, and has the gradient of the inverse by a learned Φ.
            gram = self.measure(self.back_project(weighted.detach()))
            weighted = weighted - (gram - gram.detach()) * (variance * weights)
        return weighted

    def wiener_of_white_residual(self, residual: Tensor) -> Tensor:
        """v Φᴴ (v ΦΦᴴ + σ²)⁻¹ e. Added to the estimate that left e, it keeps that from being worse than the pilots."""
        variance = self.unexplained_variance(residual)
        return self.back_project(self.weighted(residual, variance) * variance)

    def linear_step(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(v ΦΦᴴ + σ²)⁻¹ e / t with t = tr Φᴴ (v ΦΦᴴ + σ²)⁻¹ Φ / N; and τ and v, shaped as `noise`.

        Back-projected and added to the estimate that left e, it gives x plus an error of variance τ = 1 / t - v.
        N counts only the directions that Φ sees; see `concentration`.
        """
        variance, antennas = self.unexplained_variance(residual), self.system.num_antennas / self.concentration
        weights = self.weights(variance)
        trace = (self.row_energy * weights).sum(2, keepdim=True)
        # τ without the subtraction, which fails at high SNR.
        level = (antennas - residual.shape[2] + self.noise * weights.sum(2, keepdim=True)) / trace
        level = torch.maximum(level, 0.5 * self.noise / self.row_energy.amax(2, keepdim=True))
        return self.weighted(residual, variance) * (antennas / trace), level, variance

    def unless_diverged(self, x: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """A channel `x` and its `error` energy, or a Wiener estimate under a white prior if `x` is implausibly large.

        Message passing can diverge on a few measurements at a high SNR, and fill what Φ does not see.
        """
        suggested = self.total(self.channel_power.detach())
        # `channel_power` follows the strongest rows of Φ, and whitening makes the rows very unequal. A channel that
        # lies in the weak rows is no divergence, so `even` gives its power with every row weighed alike.
        even = self.mean((power(self.signal.detach()) / safe_divisor(self.row_energy)).mean(2, keepdim=True))
        limit = MOST_ENERGY * self.total(even).maximum(suggested)
        sound = self.total(self.mean(power(self.masked(x.detach())).mean(2, keepdim=True))) <= limit
        if sound.all():
            return x, error
        return x.where(sound[:, None, None], self.wiener_of_white_residual(self.signal)), error.where(sound, suggested)

    def without_guesses(self, x: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """A diffuse channel `x` and its `error` energy. Where Φ is blind, the mean is zero and all is error."""
        if not self.blindness.any():
            return x, error
        seen = x - unseen_part(self.observation.operator, x)
        guessed = seen + scaled(x - seen, 1 - self.blindness)
        x = guessed + scaled(self.wiener_of_white_residual(self.residual(guessed)), self.blindness > 0)
        variance = self.mean(energy(self.masked(seen.detach()))[..., None]) / self.system.num_antennas
        return x, torch.maximum(error, self.blindness * (self.observation.sparsity - 1) * self.total(variance))

    def with_leftover(self, x: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """`x` and its `error` energy, with what a weak denoiser has left in the signal beyond the noise."""
        residual = self.residual(x)
        variance = self.unexplained_variance(residual)
        recovered = (self.row_energy * variance * self.weights(variance)).sum(
            2, keepdim=True
        ) / self.system.num_antennas
        left = self.total((variance * (1 - recovered)).detach())
        return x + self.wiener_of_white_residual(residual), torch.maximum(error, left)
