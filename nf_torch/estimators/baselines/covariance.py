"""Learns the covariances of channels over subcarriers and over antennas, also from few of them."""

from collections.abc import Iterable

import torch
from torch import Tensor

from nf_torch.errors import UnsupportedInput
from nf_torch.tensors import energy, normalised, safe_divisor, scaled

# The widths of the lag windows, as shares of the longest lag.
WINDOWS = (1 / 4, 1 / 16, 1 / 64)
# Coordinates are rounded to this share of their smallest step, to find the pairs with equal lags.
LAG_RESOLUTION = 1 / 16
# White noise of this relative power is added in the likelihood, or the smallest eigenvalues would dominate it.
NOISE_FLOOR = 3e-3
# The diagonal loading of the final covariance, relative to its mean eigenvalue.
LEAST_POWER = 1e-4
ITERATIONS = 12


def second_moments(batches: Iterable[Tensor]) -> list[Tensor]:
    """E[H Hᴴ], [2, subcarriers, subcarriers], and E[Hᴴ H], [2, antennas, antennas], with a mean diagonal of 1.

    The two are those of the even and of the odd channels H in `batches` [trials, subcarriers, antennas]. Each
    channel counts alike whatever its power, and one of zeros does not count. With snapshots, a third entry is
    over those, in the order of the second.
    """
    sums: dict[tuple[int, int], Tensor] = {}
    seen = 0
    for batch in batches:
        h = normalised(batch.detach())[0]
        h = scaled(h, safe_divisor(energy(h, h.ndim - 1)).rsqrt())[energy(h, h.ndim - 1) > 0]
        for half in range(2):
            part = h[(half + seen) % 2 :: 2]
            for axis, turned in enumerate((part.mH, part, part.movedim(1, -1))[: part.ndim - 1]):
                rows = turned.flatten(0, -2)
                sums[axis, half] = (rows.mH @ rows).to("cpu", torch.complex128) + sums.get((axis, half), 0)
        seen += len(h)
    if seen < 2:
        raise UnsupportedInput("LMMSE has fewer than 2 channels to learn from that are not all zero; give more.")
    return [torch.stack([_unit_diagonal(sums[axis, half]) for half in range(2)]) for axis in range(len(sums) // 2)]


def _unit_diagonal(covariance: Tensor) -> Tensor:
    return covariance / covariance.diagonal().real.mean()


def _lag_classes(coordinates: Tensor) -> Tensor:
    """[n, n]: the index of each pair's lag, the difference of its `coordinates` [n, dimensions]."""
    key = torch.zeros(len(coordinates), dtype=torch.long)
    for axis in coordinates.T:
        span = axis.max() - axis.min()
        if span > 0:
            gaps = axis.sort().values.diff()
            steps = ((axis - axis.min()) / (LAG_RESOLUTION * gaps[gaps > 1e-4 * span].min())).round().long()
            key = key * (2 * steps.max() + 1) + steps
    return (key[:, None] - key).unique(return_inverse=True)[1]


def candidates(samples: Tensor, coordinates: Tensor) -> Tensor:
    """[halves, candidates, n, n]: ever smoother versions of the sample covariances [halves, n, n].

    They are the sample itself; its stationary version, the sum over equal lags of `coordinates` [n, dimensions]
    divided by n, which on a uniform line is Toeplitz; that under Gaussian lag windows; and the identity. All are
    positive semidefinite for any coordinates. This is the only place that knows the geometry.
    """
    classes, size = _lag_classes(coordinates), len(coordinates)
    sums = samples.new_zeros(len(samples), int(classes.max()) + 1).index_add(1, classes.flatten(), samples.flatten(1))
    stationary = sums[:, classes] / size
    lag = (coordinates[:, None] - coordinates).norm(dim=2)
    windowed = [stationary * (-0.5 * (lag / safe_divisor(width * lag.max())).square()).exp() for width in WINDOWS]
    return torch.stack([samples, stationary, *windowed, torch.eye(size).to(samples).expand_as(samples)], 1)


def shrunk(samples: Tensor, coordinates: Tensor) -> Tensor:
    """The covariance R = Σ wᵢ Tᵢ, [n, n], from the sample covariances S of two halves of the data, [2, n, n].

    The weights w ≥ 0 of the `candidates` Tᵢ maximise the Gaussian likelihood of each half under the other's R,
    -log det R - tr(R⁻¹ S), by the fixed point wᵢ ← wᵢ tr(R⁻¹ S R⁻¹ Tᵢ) / tr(R⁻¹ Tᵢ).
    """
    identity = torch.eye(samples.shape[1]).to(samples)
    options, held_out = candidates(samples, coordinates), samples.flip(0) + NOISE_FLOOR * identity
    flat = torch.view_as_real(options).flatten(2)

    def mixed(weights: Tensor) -> Tensor:
        return torch.view_as_complex((weights @ flat).view(*samples.shape, 2))

    def traces(hermitian: Tensor) -> Tensor:
        return (flat @ torch.view_as_real(hermitian.resolve_conj()).flatten(1)[..., None]).sum((0, 2))

    weights = flat.new_full(flat.shape[1:2], 1 / flat.shape[1])
    for _ in range(ITERATIONS):
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(mixed(weights) + NOISE_FLOOR * identity))
        weights = weights * traces(inverse @ held_out @ inverse) / traces(inverse)
    return _unit_diagonal(mixed(weights).mean(0) + LEAST_POWER * identity)
