"""Fits an amplitude along one axis of the array as a sum of soft edges: v(x) = c₀ + Σⱼ cⱼ σ((x - mⱼ) / wⱼ).

σ is the logistic function. One edge is a shadow, two are a stretch, and a wide one is a slope. Edges are added one
at a time by orthogonal least squares on a grid of (m, w), and all then move by Gauss-Newton.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.tensors import add_last, constant, safe_divisor

MOST_EDGES = 4
# The drop in cost that an edge must bring, in noise variances. Noise reaches it in about one path in a thousand.
EDGE_PENALTY = 9.0
ITERATIONS = 4
# The expected drop in cost, in noise variances, below which Gauss-Newton stops.
TOLERANCE = 2.0
# The grid's widths, as shares of the array's length.
WIDTHS = (1 / 256, 1 / 96, 1 / 32, 1 / 10)
# A stretch of this share of the array without an observed antenna is bridged by a straight line.
BRIDGED_FROM = 0.1
# Antennas that lie within this share of the array's length along an axis have one place on it.
SAME_PLACE = 1e-5


@dataclass(frozen=True)
class Axis:
    """The distinct places of the antennas along one axis. A panel has far fewer of them than antennas.

    Attributes:
        x: [places], from 0 to 1.
        place: [antennas], each one's index in `x`.
        steps: [places, edges], the steps of the grid's edges.
    """

    x: Tensor
    place: Tensor
    steps: Tensor

    @classmethod
    def of(cls, x: Tensor, device: torch.device | None = None) -> "Axis":
        """For antennas at `x` [antennas], from 0 to 1, and on `device` if given."""
        distinct, place = (x / SAME_PLACE).round().unique(return_inverse=True)
        places = x.new_zeros(len(distinct)).scatter_reduce(0, place, x, "amax")
        steps = _steps(places, _grid(x.dtype, x.device)).T
        return cls(places.to(device), place.to(device), steps.to(device))

    def summed(self, values: Tensor) -> Tensor:
        """[..., antennas] to [..., places]."""
        return add_last(len(self.x), self.place, values)


@dataclass(frozen=True)
class Quadratic:
    """The drop in cost that a profile v brings over v = 0: 2 vᵀ target - vᵀ G v. Tensors are [count, antennas].

    Attributes:
        weights: About the diagonal of G; zero at antennas that are not observed.
        coupled: Applies G to [count, columns, antennas]. None if G is the diagonal matrix of the `weights`.
    """

    target: Tensor
    weights: Tensor
    coupled: Callable[[Tensor], Tensor] | None

    def gram(self, columns: Tensor) -> Tensor:
        """G times `columns` [count, columns, antennas]."""
        return columns * self.weights[:, None] if self.coupled is None else self.coupled(columns)

    def solve(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The best coefficients [count, columns] of `columns` [count, columns, antennas], and the drop [count]."""
        solution, drop = _solved(*self.normal_equations(columns))
        return solution.to(columns), drop

    def normal_equations(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix [count, columns, columns] and the right side [count, columns, 1], in double precision."""
        return self.gram(columns).bmm(columns.mT).double(), columns.bmm(self.target[..., None]).double()

    def along(self, axis: Axis, factor: Tensor) -> "Quadratic":
        """The same problem for the v [count, places] of a profile `factor` v that varies along `axis` alone."""

        def coupled(columns: Tensor) -> Tensor:
            return axis.summed(self.gram(columns[..., axis.place] * factor[:, None]) * factor[:, None])

        target, weights = axis.summed(self.target * factor), axis.summed(self.weights * factor.square())
        return Quadratic(target, weights, None if self.coupled is None else coupled)


def _solved(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The solution [count, columns] of these normal equations, and the drop in cost [count] that it brings."""
    solution = torch.linalg.solve_ex(matrix + _ridge(matrix), right).result
    return solution[..., 0], solution.mT.bmm(right.baddbmm(matrix, solution, beta=2, alpha=-1)).flatten()


def _ridge(matrix: Tensor) -> Tensor:
    """Relative to the constant column, so that an edge that no antenna sees stays at zero."""
    return 1e-6 * safe_divisor(matrix[:, :1, :1]) * torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)


@constant
def _grid(dtype: torch.dtype, device: torch.device) -> Tensor:
    """[edges, 2]: m and w, for an array from 0 to 1."""
    centres = [torch.linspace(0, 1, round(0.5 / width) + 3, dtype=torch.float64)[1:-1] for width in WIDTHS]
    pairs = [torch.stack([each, torch.full_like(each, width)], 1) for each, width in zip(centres, WIDTHS, strict=True)]
    return torch.cat(pairs).to(device, dtype)


def _steps(x: Tensor, edges: Tensor) -> Tensor:
    """σ((x - m) / w), [..., edges, antennas], for `edges` [..., edges, 2]."""
    return ((x - edges[..., :1]) / edges[..., 1:]).sigmoid()


def _basis(x: Tensor, edges: Tensor) -> Tensor:
    """[count, 1 + edges, antennas]: a constant, then the steps."""
    steps = _steps(x, edges)
    return torch.cat([steps.new_ones(len(steps), 1, steps.shape[2]), steps], 1)


def best_edge(axis: Axis, slope: Tensor, weights: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The grid's edge [count, 2] that lowers the cost most beside `columns`, and that drop [count].

    All tensors are over the places of `axis`, and `slope` [count, places] is target - G v for the present profile v.
    """
    grid = _grid(slope.dtype, slope.device)
    steps, weighted = axis.steps, columns * weights[:, None]
    cross, matrix, norms = weighted @ steps, weighted @ columns.mT, weights @ steps.square()
    inverse = torch.linalg.inv_ex(matrix + 100 * _ridge(matrix)).inverse
    floor = 1e-4 * safe_divisor(weights.sum(1, keepdim=True))
    fresh = (norms - (cross * (inverse @ cross)).sum(1)).clamp_min(0) + floor
    drop, best = ((slope @ steps).square() / fresh).max(1)
    return grid[best], drop


def _moved(axis: Axis, problem: Quadratic, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The edges after one Gauss-Newton step in each m / w and log w, and the expected drop in cost [count]."""
    centre, width = edges.unbind(-1)
    argument = (axis.x - centre[..., None]) / width[..., None]
    steps = argument.sigmoid()
    bump, plain = steps.addcmul(steps, steps, value=-1), 1 + edges.shape[1]
    matrix, right = problem.normal_equations(F.pad(torch.cat([steps, bump, bump * argument], 1), (0, 0, 1, 0), value=1))
    solution, drop = _solved(matrix, right)
    height, shift, stretch = solution[:, 1:].to(edges).chunk(3, 1)
    height = safe_divisor(height)
    centre = (centre - width * (shift / height).clamp(-2, 2)).clamp(-0.1, 1.1)
    width = (width / (stretch / height).clamp(-0.7, 0.7).exp()).clamp(0.1 / len(axis.place), 0.5)
    return torch.stack([centre, width], -1), drop - _solved(matrix[:, :plain, :plain], right[:, :plain])[1]


def _bridged(x: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each antenna, the two x [count, 1, antennas] between which its amplitude is read, and the second one's share.

    An edge could lie anywhere in a long gap, and the mean over those places is a straight line.
    """
    seen = seen | ~seen.any(1, keepdim=True)  # A path in a null of Φ is seen nowhere.
    observed = torch.where(seen, x, torch.inf).sort(1).values
    above = torch.searchsorted(observed, x.expand_as(observed).contiguous())
    last = seen.sum(1, keepdim=True) - 1
    left, right = observed.gather(1, (above - 1).clamp_min(0)), observed.gather(1, torch.minimum(above, last))
    long = torch.maximum(right, x) - torch.minimum(left, x) > BRIDGED_FROM
    left, right = torch.where(long, left, x), torch.where(long, right, x)
    return left[:, None], right[:, None], ((x - left) / safe_divisor(right - left)).clamp(0, 1)


def fit_edges(axis: Axis, problem: Quadratic, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The profile [count, places] of least penalised cost at the noise `level` [count], its edges, and its drop."""
    x = axis.x
    edges = x.new_zeros(len(level), 0, 2)
    basis = _basis(x, edges)
    heights, best_drop = problem.solve(basis)
    best, counts = (heights[:, None] @ basis)[:, 0], torch.zeros_like(level)
    left, right, share = _bridged(x, problem.weights > 0)
    for count in range(1, MOST_EDGES + 1):
        slope = problem.target - problem.gram(heights[:, None] @ basis)[:, 0]
        edge, expected_cost_drop = best_edge(axis, slope, problem.weights, basis)
        going = (counts == count - 1) & (expected_cost_drop > 0.5 * EDGE_PENALTY * level)
        if not going.any():
            break
        edges = torch.cat([edges, edge[:, None]], 1)
        moving = going
        for _ in range(ITERATIONS):
            moved, expected_cost_drop = _moved(axis, problem, edges)
            edges = torch.where(moving[:, None, None], moved, edges)
            moving = moving & (expected_cost_drop > TOLERANCE * level)
            if not moving.any():
                break
        basis = _basis(x, edges)
        heights, drop = problem.solve(basis)
        better = going & (drop - best_drop > EDGE_PENALTY * level)
        low, high = ((heights[:, None] @ _basis(at, edges))[:, 0] for at in (left, right))
        profile = low.lerp(high, share)
        best, best_drop = torch.where(better[:, None], profile, best), torch.where(better, drop, best_drop)
        counts = counts + better
    return best, counts, best_drop
