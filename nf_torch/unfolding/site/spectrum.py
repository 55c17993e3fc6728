"""Unrolled sparse Bayesian learning: a network sets the prior power of each beam, and a Wiener filter does the rest."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nf_torch.fitting.observation import Observation
from nf_torch.fitting.posterior import Posterior
from nf_torch.physics.system import System
from nf_torch.tensors import RIDGE, constant, power, principal_axes, safe_divisor
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.site.rows import Rows, joint_snapshots

LAYERS, WIDTH, KERNEL, DILATIONS = 2, 16, 5, (1, 2, 4, 8)
FEATURES, EMBEDDING = 9, 2
# The most rows that get a spectrum of their own, and the most multiplications that their Gram matrices may take.
MOST_ROWS, MOST_WORK = 16, 2**26
# The classical step on a beam's log power, as a factor on the log of its evidence.
STEP = 0.6


@constant
def beam_matrix(system: System, dtype: torch.dtype, device: torch.device) -> Tensor:
    """[rows, beams, antennas]: the plane waves of twice oversampled beams, with a mean power of 1 per antenna."""
    spectrum = system.array.beams(2).analyse(torch.eye(system.num_antennas, dtype=torch.complex128))
    return (spectrum.conj().movedim(0, -1) * system.num_antennas**0.5).to(device, dtype).contiguous()


def beam_powers(system: System, covariance: Tensor) -> Tensor:
    """[rows, beams]: the power that a `covariance` E[Hᴴ H] over the antennas, a line's in order, gives each beam."""
    waves = beam_matrix(system.in_order.one_snapshot, covariance.dtype, covariance.device)
    return ((waves.conj() @ covariance.mT) * waves).real.sum(2).clamp_min(0)


def _around(values: Tensor, dim: int) -> Tensor:
    return (values.roll(1, dim) + values.roll(-1, dim)) / 2


def _wrapped(values: Tensor, reach: int) -> Tensor:
    """`values` continued circularly by `reach` at both ends of the last axis."""
    if reach > (length := values.shape[-1]):
        return values[..., torch.arange(-reach, length + reach, device=values.device) % length]
    return torch.cat([values[..., -reach:], values, values[..., :reach]], -1)


@dataclass(frozen=True)
class _Beams:
    """The beams as Φ measures them, and the rows of the pilots that they are to explain.

    Attributes:
        measured: Φ b, [1 or batch, 1, beams, measurements].
        cells: y, [batch, own rows, measurements].
        noise: σ², [batch, own rows, 1].
    """

    measured: Tensor
    cells: Tensor
    noise: Tensor

    @torch.no_grad()
    def posterior(self, prior: Tensor) -> Posterior:
        """For the beams' powers `prior` [batch, own rows, beams]."""
        precision = self.noise.reciprocal().expand_as(self.cells)
        return Posterior(self.measured.mT, prior.detach(), precision, self.cells[..., None])

    @torch.no_grad()
    def evidence(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """e and q, each shaped as `prior`."""
        posterior = self.posterior(prior)
        sensitivity = posterior.sensitivity.clamp_min(torch.finfo(prior.dtype).tiny ** 0.5)
        return power(posterior.correlation[..., 0]) / sensitivity, sensitivity

    def gains(self, prior: Tensor, cells: Tensor) -> Tensor:
        """γ bᴴ Φᴴ K⁻¹ y, [batch, rows, beams], for `cells` with a `prior` for each row, or one for all."""
        posterior = self.posterior(prior)

        def solved(values: Tensor) -> Tensor:
            return posterior.solve(values.unflatten(1, (prior.shape[1], -1)).mT).mT.flatten(1, 2)

        measured, weights = self.measured[:, 0], solved(cells)
        if prior.requires_grad:  # This term is zero, and has the gradient of K⁻¹ at the cost of one more solve.
            applied = (weights.detach() @ measured.mH * prior) @ measured
            weights = weights - solved(applied - applied.detach())
        return weights @ measured.mH * prior


class SpectrumNetwork(nn.Module):
    r"""For each row y of the pilots, with K = Φ B diag(γ) Bᴴ Φᴴ + σ², a layer reads the evidence for each beam b,

        e = |bᴴ Φᴴ K⁻¹ y|² / q,   q = bᴴ Φᴴ K⁻¹ Φ b,

    and a circular convolutional network that also knows the beam's direction corrects log γ. The estimate is
    B diag(γ) Bᴴ Φᴴ K⁻¹ y.

    Attributes:
        log_power: [rows, beams], the first log γ: the site's power over directions.
    """

    def __init__(self, rows: int, beams: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)

        def weights(inputs: int) -> Tensor:
            return torch.randn(WIDTH, inputs, 1, KERNEL, generator=generator) / math.sqrt(inputs * KERNEL)

        self.log_power, self.embedding = (
            nn.Parameter(torch.zeros(rows, beams)),
            nn.Parameter(torch.zeros(EMBEDDING, rows, beams)),
        )
        inputs = (FEATURES + EMBEDDING, *[WIDTH] * (len(DILATIONS) - 1))
        self.kernels = nn.ParameterList(torch.stack([weights(count) for _ in range(LAYERS)]) for count in inputs)
        self.biases = nn.Parameter(torch.zeros(LAYERS, len(DILATIONS), WIDTH))
        self.writing = nn.Parameter(torch.zeros(LAYERS, WIDTH + FEATURES))

    def _correction(self, features: Tensor, layer: int) -> Tensor:
        """From [batch, own rows, rows, beams, features] to the same without the last axis."""
        embedding = self.embedding.to(features).movedim(0, -1).expand(*features.shape[:-1], -1)
        hidden = torch.cat([features, embedding], -1).flatten(0, 2)[:, None].permute(0, 3, 1, 2)
        for index, (kernel, dilation) in enumerate(zip(self.kernels, DILATIONS, strict=True)):
            wrapped, bias = _wrapped(hidden, dilation * (KERNEL // 2)), self.biases[layer, index].to(hidden)
            new = F.silu(F.conv2d(wrapped, kernel[layer].to(hidden), bias, dilation=(1, dilation)))
            hidden = hidden + new if index else new
        hidden = hidden[:, :, 0].mT.reshape(*features.shape[:-1], -1)
        return torch.cat([hidden, features], -1) @ self.writing[layer].to(features)

    def _powers(self, beams: _Beams, signal: Tensor, measured_share: float) -> Tensor:
        """γ after the last layer, [batch, own rows, beams], for rows with the power `signal` [batch, own rows, 1]."""
        first, shape = self.log_power.to(signal).flatten(), self.log_power.shape
        unit = signal / safe_divisor((first.exp() * power(beams.measured).mean(3)).sum(2, keepdim=True))
        log_power = first.expand(*signal.shape[:2], -1)
        for layer in range(LAYERS):
            with torch.no_grad():
                prior = unit * log_power.exp()
                evidence, precision = beams.evidence(prior)
                evidence, snr, logs = (each.unflatten(2, shape) for each in (evidence, precision * prior, log_power))
                features = _features(evidence, snr, logs, signal / beams.noise, measured_share)
            step = STEP * (0.02 + (evidence + 2 * _around(evidence, 3)) / 3).log() + self._correction(features, layer)
            log_power = (log_power + step.flatten(2)).clamp(-20, 12)
        return unit * log_power.exp()

    def forward(self, observation: Observation) -> Tensor:
        """The channel [batch, subcarriers, antennas]."""
        rows, own = _rows(observation, self.log_power.numel())
        problem, cells = rows.problem, rows.cells
        waves = beam_matrix(problem.system, cells.dtype, cells.device).flatten(0, 1)
        operator, noise = problem.observation.operator[rows.first], problem.noise[rows.first]
        excess = power(cells).mean(2, keepdim=True) - noise
        signal = torch.maximum(excess[:, :own], 0.5 * noise / cells.shape[2] ** 0.5)
        measured = operator.measure(waves.expand(operator.num_trials, -1, -1))[:, None]
        beams = _Beams(measured, cells[:, :own], noise + 30 * RIDGE[noise.dtype] * signal)
        prior = self._powers(beams, signal, 1 / problem.observation.sparsity)
        gains = beams.gains(prior, beams.cells)
        if own < cells.shape[1]:  # Weaker rows share the spectrum of the last that has its own, at their own power.
            share, snr = (excess[:, own:] / signal[:, -1:]).clamp(0, 1), (signal / beams.noise)[:, -1:]
            rest = _Beams(measured, beams.cells[:, -1:], beams.noise[:, -1:]).gains(prior[:, -1:], cells[:, own:])
            gains = torch.cat([gains, rest * (share * (1 + snr) / (1 + share * snr))], 1)
        return rows.restored(gains @ waves)


def _features(evidence: Tensor, snr: Tensor, log_power: Tensor, row_snr: Tensor, measured_share: float) -> Tensor:
    """[batch, own rows, rows, beams, FEATURES]. `snr` is each beam's γ q, and `row_snr` [batch, own rows, 1]."""
    weights = (row_snr / (1 + row_snr))[..., None]
    pooled = (evidence * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    row_snr = row_snr.log().clamp(-4, 9)[..., None] / 3
    logs = [(each + 0.1).log() / 2 for each in (evidence, pooled, _around(evidence, 2))]
    others = [
        (snr + 1e-3).log() / 3 + 1,
        log_power / 3,
        row_snr,
        _around(row_snr, 1),
        evidence.new_tensor(2 * measured_share - 1),
    ]
    return torch.stack(torch.broadcast_tensors(*logs, (_around(evidence, 1) + 0.1).log() / 2, *others), -1)


def _rows(observation: Observation, beams: int) -> tuple[Rows, int]:
    """The rows, and how many get their own spectrum: a few Fourier cells, or else the first principal components."""
    problem, count = Problem.of(observation, observation.signal), joint_snapshots(observation)
    y = problem.signal.unflatten(0, (-1, count))
    own = max(1, min(MOST_ROWS, MOST_WORK // (beams * y.shape[3] ** 2)))
    if y.shape[1] * y.shape[2] <= own:
        turns = [torch.fft.fft(torch.eye(n, dtype=y.dtype, device=y.device), norm="ortho")[None] for n in y.shape[1:3]]
    else:
        samples = (y.flatten(2), y.transpose(1, 2).flatten(2))
        turns = [principal_axes(each).flip(2) for each in samples]
    rows = Rows(problem, y, problem.noise, *turns)
    cells = rows.turned(problem.signal)
    return Rows(problem, cells, problem.noise, *turns), min(own, cells.shape[1])
