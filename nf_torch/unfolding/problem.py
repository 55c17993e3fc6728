"""The linear model that an unrolled iteration solves, and its linear estimates."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind
from nf_torch.fitting.series import Series
from nf_torch.physics.operators import Combiner
from nf_torch.physics.system import System
from nf_torch.tensors import energy, power, safe_divisor, scaled

# Built-in denoisers take wider bands in parts, as finding the delay taps costs the cube of the subcarriers.
MOST_SUBCARRIERS = 512


@dataclass(frozen=True)
class Problem:
    """y = Φ x + n, with white noise n and orthogonal rows of Φ. The unknown x is [batch, rows, antennas].

    The batch is the trials and the rows are the subcarriers, unless a denoiser has chosen a domain of its own.

    Attributes:
        observation: Holds Φ and the system.
        signal: y, [batch, rows, measurements].
        row_energy: λ, [batch, 1, measurements], the diagonal of ΦΦᴴ.
        noise: σ², [batch, 1, 1]. If it is [batch, rows, 1], each row also has variances of its own.
    """

    observation: Observation
    signal: Tensor
    row_energy: Tensor
    noise: Tensor

    @classmethod
    def of(cls, observation: Observation, signal: Tensor) -> "Problem":
        """For the pilots of `observation` or a residual of them, [trials, subcarriers, measurements]."""
        noise = noise_behind(observation, signal)
        operator, signal, row_energy = observation.operator.orthogonalised(signal)
        observation = replace(observation, front_end=observation.front_end.using(operator))
        return Problem(observation, signal, row_energy.expand(len(noise), -1)[:, None], noise[:, None, None])

    @property
    def system(self) -> System:
        return self.observation.system

    @cached_property
    def channel_power(self) -> Tensor:
        """mean |y|² / mean λ, [batch, 1, 1]: the power per antenna that the signal suggests, noise included."""
        return safe_divisor(power(self.signal).mean((1, 2), keepdim=True)) / self.row_energy.mean(2, keepdim=True)

    @property
    def concentration(self) -> Tensor:
        """[batch, 1, 1]: N over the number of directions that Φ sees. Message passing runs within those."""
        return self.observation.coverage.concentration[:, None, None]

    @property
    def blindness(self) -> Tensor:
        """[batch], that of `Coverage`."""
        return self.observation.coverage.blindness

    def without_guesses(self, rest: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """A diffuse `rest` and its `error` energy. Where Φ is blind, the posterior mean is zero, and all is error."""
        if not (blindness := self.blindness).any():
            return rest, error
        seen = rest - unseen_part(self.observation.operator, rest)
        rest = seen + scaled(rest - seen, 1 - blindness)
        rest = rest + self.wiener_of_white_residual(self.residual(rest))
        return rest, torch.maximum(error, blindness * (self.observation.sparsity - 1) * energy(seen.detach(), 2))

    def with_leftover(self, rest: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """`rest` and its `error` energy, with what a weak denoiser has left in the signal beyond the noise."""
        residual = self.residual(rest)
        variance = self.unexplained_variance(residual)
        if not variance.any():
            return rest, error
        gains = self.row_energy * variance * self.weights(variance)
        recovered = gains.sum(2, keepdim=True) / self.system.num_antennas
        left = self.total((variance * (1 - recovered)).detach())
        return rest + self.wiener_of_white_residual(residual), torch.maximum(error, left)

    def zeros(self) -> Tensor:
        """x = 0."""
        return self.signal.new_zeros(*self.signal.shape[:2], self.system.num_antennas)

    def measure(self, x: Tensor) -> Tensor:
        """Φ x."""
        return self.observation.operator.measure(x)

    def back_project(self, residual: Tensor) -> Tensor:
        """Φᴴ e."""
        return self.observation.operator.back_project(residual)

    def residual(self, x: Tensor) -> Tensor:
        """e = y - Φ x."""
        return self.signal - self.measure(x)

    def restored(self, x: Tensor) -> Tensor:
        """The channel [trials, subcarriers, antennas] that x stands for."""
        return x

    def total(self, variance: Tensor) -> Tensor:
        """[trials]: the energy in the channel of an error that has this `variance` [batch, 1, 1] in x."""
        return variance.flatten() * self.signal.shape[1] * self.system.num_antennas

    def unexplained_variance(self, residual: Tensor) -> Tensor:
        """v = (‖e‖² - P σ²)₊ / tr ΦᴴΦ, shaped as `noise`: the variance per antenna of what `residual` e holds of x."""
        energies = power(residual).sum(2, keepdim=True)
        energies = energies.mean(1, keepdim=True) if self.noise.shape[1] == 1 else energies
        return (energies - residual.shape[2] * self.noise).clamp_min(0) / self.row_energy.sum(2, keepdim=True)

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


@dataclass(frozen=True)
class SeriesProblem(Problem):
    """A problem whose batch is the snapshots of a `series`. Those of one trial share their variances."""

    series: Series

    @classmethod
    def over(cls, series: Series, signal: Tensor) -> "SeriesProblem":
        """For pilots or a residual [trials × snapshots, subcarriers, measurements]."""
        each = Problem.of(series.flat, signal)
        return cls(each.observation, each.signal, each.row_energy, series.pooled(each.noise), series)

    @cached_property
    def channel_power(self) -> Tensor:
        return safe_divisor(self.series.pooled(power(self.signal).mean((1, 2), keepdim=True))) / self.series.pooled(
            self.row_energy.mean(2, keepdim=True)
        )

    @cached_property
    def snapshot_axes(self) -> Tensor:
        """[trials, snapshots, snapshots]: the eigenvectors of the covariance of Φᴴ y over the snapshots."""
        fields = self.series.split(self.back_project(self.signal).detach()).flatten(2)
        return torch.linalg.eigh(fields @ fields.mH).eigenvectors

    @property
    def concentration(self) -> Tensor:
        return self.series.pooled(super().concentration)

    @property
    def blindness(self) -> Tensor:
        """What one snapshot's Φ misses, another may see."""
        return super().blindness * (not self.series.changing)

    def unexplained_variance(self, residual: Tensor) -> Tensor:
        energies = self.series.pooled(power(residual).sum(2, keepdim=True))
        energies = energies.mean(1, keepdim=True) if self.noise.shape[1] == 1 else energies
        rows = self.series.pooled(self.row_energy.sum(2, keepdim=True))
        return (energies - residual.shape[2] * self.noise).clamp_min(0) / rows
