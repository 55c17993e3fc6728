"""Fits a `Mixture` to channels: by expectation-maximisation, or around the users' positions."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from nf_torch.channels.rays import centred_positions
from nf_torch.estimators.baselines.covariance import shrunk
from nf_torch.physics.snapshots import time_step
from nf_torch.physics.system import System
from nf_torch.tensors import energy, normalised, power, principal_axes, safe_divisor, scaled
from nf_torch.unfolding.site.mixture import Mixture
from nf_torch.unfolding.site.prior import MOST_NUMBERS

SIZES = (4, 16, 64, 256)
ITERATIONS = 6
# What a larger mixture must gain, in dB.
LEAST_GAIN_DB = 0.03
# A channel enters the components through this number of principal rows.
ROWS = 6
# The weights of the common covariance in a component, as a number of channels.
COMMON_CHANNELS = (0.3, 3.0)
# The white power that the assignment of channels allows for.
FLOOR = 0.02
# For components around the users: the most, and the rank of the neighbour whose distance is a component's radius.
MOST_PLACES, NEIGHBOURS = 1024, (1, 3, 8)
# The most multiplications that one iteration may take; fewer channels are used beyond it.
MOST_WORK = 2e10


def unit_channels(h: Tensor) -> Tensor:
    """`h` [trials, snapshots, subcarriers, antennas] at a mean power of 1 each."""
    h = normalised(h)[0]
    return scaled(h, safe_divisor(energy(h, 3) / h[0].numel()).rsqrt())


def one_gaussian(system: System, h: Tensor, smooth: bool = True) -> Mixture:
    """One component for `unit_channels`. If `smooth`, the covariances are shrunk as `LMMSE` shrinks its own."""
    mixture, step = Mixture.of(system, 1), time_step(system.times) or 1.0
    labels = torch.tensor(system.in_order.array.labels)[:, None] * (1e-3 * system.spacing)
    axes = [
        (mixture.antennas[0], 3, torch.cat([centred_positions(system.in_order), labels.double()], 1)),
        (mixture.frequency, 2, mixture.offsets),
        (mixture.time, 1, mixture.snapshots / torch.tensor([step, 1.0])),
    ]
    for target, axis, coordinates in axes:
        if len(target) > 1:
            halves = [each.movedim(axis, -1).flatten(0, -2) for each in (h[::2], h[1::2])]
            moments = torch.stack([(each.mH @ each).to(torch.complex128) / len(each) for each in halves])
            moments = moments if axis == 3 else moments.conj().resolve_conj()
            covariance = shrunk(moments, coordinates) if smooth else moments.mean(0)
            target.copy_(torch.view_as_real(covariance.contiguous()))
    return mixture


def _principal_rows(h: Tensor) -> Tensor:
    """[trials, rows, antennas], with Hᴴ H about that of each channel over its number of rows."""
    rows = h.flatten(1, 2) * (h.shape[1] * h.shape[2]) ** -0.5
    if rows.shape[1] <= ROWS:
        return rows
    probe = torch.randn(2 * ROWS, rows.shape[1], dtype=rows.dtype, generator=torch.Generator().manual_seed(0))
    basis = torch.linalg.qr(rows @ (probe @ rows).mH).Q
    small = basis.mH @ rows
    return principal_axes(small)[..., -ROWS:].mH @ small


def _moments(rows: Tensor, weights: Tensor) -> Tensor:
    """Σ over trials of `weights` [trials, components] times Hᴴ H, [components, antennas, antennas]."""
    moments = []
    for weight in weights.T:
        members = (weight > 1e-3).nonzero()[:, 0]
        part = scaled(rows[members], weight[members].sqrt()).flatten(0, 1) if len(members) else rows[0] * 0
        moments.append(part.mH @ part)
    return torch.stack(moments)


def _from_weights(common: Mixture, rows: Tensor, weights: Tensor, prior: float, positions: Tensor | None) -> Mixture:
    """The components that `weights` assign, each with `prior` channels' worth of the common covariance."""
    counts = weights.sum(0)
    mixture = Mixture(
        **common.sizes | {"components": len(counts), "position_axes": 0 if positions is None else positions.shape[1]}
    )
    for name in ("frequency", "time", "offsets", "snapshots"):
        getattr(mixture, name).copy_(getattr(common, name))
    moments = _moments(rows, weights) + prior * torch.view_as_complex(common.antennas)
    mixture.antennas.copy_(torch.view_as_real(scaled(moments, 1 / (counts + prior))))
    mixture.log_weights.copy_((counts + 0.1).log())
    if positions is not None:
        known = weights.double() * positions.isfinite().all(1, keepdim=True) + 1e-12
        mixture.positions.copy_(known.T @ positions.nan_to_num(0) / known.sum(0)[:, None])
    return mixture


def _assigned(mixture: Mixture, rows: Tensor) -> Tensor:
    """[trials, components]: the posterior probabilities."""
    fits, identity = [], torch.eye(rows.shape[2])
    for covariance in torch.view_as_complex(mixture.antennas):
        root = torch.linalg.cholesky_ex(covariance + FLOOR * identity).L
        white = torch.linalg.solve_triangular(root, rows.flatten(0, 1).mH, upper=False)
        fits.append(-power(white).sum(0).view(len(rows), -1).sum(1) - 2 * root.diagonal().real.log().sum())
    return (torch.stack(fits, 1) + mixture.log_weights).softmax(1)


def _by_em(common: Mixture, rows: Tensor, size: int, positions: Tensor | None) -> Iterator[Mixture]:
    """It starts from the likeness of all channels to a few of them."""
    seeds = rows[torch.linspace(0, len(rows) - 1, size).long()]
    likeness = power(rows.flatten(0, 1) @ seeds.flatten(0, 1).mH).view(len(rows), rows.shape[1], size, -1).sum((1, 3))
    weights = torch.nn.functional.one_hot(likeness.argmax(1), size).float()
    for _ in range(ITERATIONS):
        weights = _assigned(_from_weights(common, rows, weights, COMMON_CHANNELS[-1], None), rows)
    for prior in COMMON_CHANNELS:
        yield _from_weights(common, rows, weights, prior, positions)


def _around_users(common: Mixture, rows: Tensor, positions: Tensor, most: int) -> Iterator[Mixture]:
    known = positions[positions.isfinite().all(1)]
    centres = known[torch.linspace(0, len(known) - 1, min(len(known), most, MOST_PLACES)).long()]
    distances = torch.cdist(positions, centres).nan_to_num(torch.inf)
    for rank in NEIGHBOURS:
        rank = min(rank * len(known) // len(centres), len(known) - 1)
        radius = safe_divisor(distances.kthvalue(rank + 1, 0).values.median())
        mixture = _from_weights(
            common, rows, (-(distances / radius).square()).exp().float(), COMMON_CHANNELS[0], positions
        )
        mixture.log_weights.zero_()
        yield mixture


@torch.no_grad()
def best_mixture(
    system: System,
    h: Tensor,
    score: Callable[[Mixture], float],
    positions: Tensor | None = None,
    size: int | None = None,
) -> tuple[Mixture, float]:
    """The mixture for `unit_channels` `h` with the least `score`, and that score. A given `size` is not chosen."""
    common, rows = one_gaussian(system, h), _principal_rows(h)
    most = min(MOST_NUMBERS // system.num_antennas**2, len(h))
    start = (
        common if positions is None else _from_weights(common, rows[:, :1] * 0, torch.ones(len(h), 1), 1e9, positions)
    )

    def best_of(mixtures: Iterator[Mixture]) -> tuple[Mixture, float]:
        return min(((each, score(each)) for each in mixtures), key=lambda pair: pair[1])

    def fitted(count: int) -> tuple[Mixture, float]:
        used = max(4 * count, int(MOST_WORK / (count * rows[0].numel() * system.num_antennas)))
        return best_of(_by_em(common, rows[:used], count, None if positions is None else positions[:used]))

    if size is not None:
        return (start, score(start)) if min(size, most) == 1 else fitted(min(size, most))
    best = start, score(start)
    for count in (each for each in SIZES if 4 * each <= len(h) and each <= most):
        if (candidate := fitted(count))[1] > best[1] - LEAST_GAIN_DB:
            break
        best = candidate
    if positions is not None and positions.isfinite().all(1).sum() > NEIGHBOURS[-1]:
        best = min(best, best_of(_around_users(common, rows, positions, most)), key=lambda pair: pair[1])
    return best
