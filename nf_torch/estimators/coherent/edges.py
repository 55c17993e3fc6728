"""Fits an amplitude along one axis of the array as a sum of soft edges: v(x) = c₀ + Σⱼ cⱼ σ((x - mⱼ) / wⱼ).

σ is the logistic function. One edge is a shadow, two are a stretch, and a wide one is a slope. Edges are added one
at a time by orthogonal least squares on a grid of (m, w), and all then move by Gauss-Newton.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.tensors import constant, safe_divisor

MOST_EDGES = 4
# The drop in cost that an edge must bring, in noise variances. Noise reaches it in about one path in a thousand.
EDGE_PENALTY = 9.0
ITERATIONS = 8
# The expected drop in cost, in noise variances, below which Gauss-Newton stops.
TOLERANCE = 2.0
# The grid's widths, as shares of the array's length.
WIDTHS = (1 / 256, 1 / 96, 1 / 32, 1 / 10)
# A stretch of this share of the array without an observed antenna is bridged by a straight line.
BRIDGED_FROM = 0.1


@dataclass(frozen=True)
class Quadratic:
    """The drop in cost that a profile v brings over v = 0: 2 vᵀ target - vᵀ G v. Tensors are [count, antennas].

    Attributes:
        gram: Applies G to [count, columns, antennas].
        weights: About the diagonal of G; zero at antennas that are not observed.
    """

    target: Tensor
    gram: Callable[[Tensor], Tensor]
    weights: Tensor

    def solve(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The best coefficients [count, columns] of `columns` [count, columns, antennas], and the drop [count]."""
        right = (columns @ self.target[..., None]).double()
        matrix = (self.gram(columns) @ columns.mT).double()
        solution = torch.linalg.solve_ex(matrix + _ridge(matrix), right).result
        drop = solution.mT @ (2 * right - matrix @ solution)
        return solution[..., 0].to(columns), drop[:, 0, 0]

    def times(self, factor: Tensor) -> "Quadratic":
        """The same problem for the v of a profile `factor` v."""
        return Quadratic(
            self.target * factor,
            lambda columns: self.gram(columns * factor[:, None]) * factor[:, None],
            self.weights * factor.square(),
        )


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


def best_edge(x: Tensor, slope: Tensor, weights: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The grid's edge [count, 2] that lowers the cost most beside `columns`, and that drop [count].

    `x` [antennas] runs from 0 to 1, and `slope` [count, antennas] is target - G v for the present profile v.
    """
    grid = _grid(x.dtype, x.device)
    steps, weighted = _steps(x, grid).T, columns * weights[:, None]
    cross, matrix, norms = weighted @ steps, weighted @ columns.mT, weights @ steps.square()
    inverse = torch.linalg.inv_ex(matrix + 100 * _ridge(matrix)).inverse
    fresh = (norms - (cross * (inverse @ cross)).sum(1)).clamp_min(0) + 1e-4 * safe_divisor(
        weights.sum(1, keepdim=True)
    )
    drop, best = ((slope @ steps).square() / fresh).max(1)
    return grid[best], drop


def _moved(x: Tensor, problem: Quadratic, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The edges after one Gauss-Newton step in each m / w and log w, and the expected drop in cost [count]."""
    basis, (centre, width) = _basis(x, edges), edges.unbind(-1)
    bump = basis[:, 1:] * (1 - basis[:, 1:])
    columns = torch.cat([basis, bump, bump * (x - edges[..., :1]) / edges[..., 1:]], 1)
    solution, drop = problem.solve(columns)
    height, shift, stretch = solution[:, 1:].chunk(3, 1)
    shift, stretch = (shift / safe_divisor(height)).clamp(-2, 2), (stretch / safe_divisor(height)).clamp(-0.7, 0.7)
    centre, width = (centre - width * shift).clamp(-0.1, 1.1), (width / stretch.exp()).clamp(0.1 / len(x), 0.5)
    return torch.stack([centre, width], -1), drop - problem.solve(basis)[1]


def _bridged(x: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each antenna, the two x [count, 1, antennas] between which its amplitude is read, and the second one's share.

    An edge could lie anywhere in a long gap, and the mean over those places is a straight line.
    """
    observed = torch.where(seen, x, torch.inf).sort(1).values
    above = torch.searchsorted(observed, x.expand_as(observed).contiguous())
    last = seen.sum(1, keepdim=True) - 1
    left, right = observed.gather(1, (above - 1).clamp_min(0)), observed.gather(1, torch.minimum(above, last))
    long = torch.maximum(right, x) - torch.minimum(left, x) > BRIDGED_FROM
    left, right = torch.where(long, left, x), torch.where(long, right, x)
    return left[:, None], right[:, None], ((x - left) / safe_divisor(right - left)).clamp(0, 1)


def fit_edges(x: Tensor, problem: Quadratic, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The profile [count, antennas] of least penalised cost at the noise `level` [count], its edges, and its drop."""
    edges = x.new_zeros(len(level), 0, 2)
    basis = _basis(x, edges)
    heights, best_drop = problem.solve(basis)
    best, counts = (heights[:, None] @ basis)[:, 0], torch.zeros_like(level)
    left, right, share = _bridged(x, problem.weights > 0)
    for count in range(1, MOST_EDGES + 1):
        slope = problem.target - problem.gram(heights[:, None] @ basis)[:, 0]
        edge, expected_cost_drop = best_edge(x, slope, problem.weights, basis)
        going = (counts == count - 1) & (expected_cost_drop > 0.5 * EDGE_PENALTY * level)
        if not going.any():
            break
        edges = torch.cat([edges, edge[:, None]], 1)
        moving = going
        for _ in range(ITERATIONS):
            moved, expected_cost_drop = _moved(x, problem, edges)
            edges, moving = (
                torch.where(moving[:, None, None], moved, edges),
                moving & (expected_cost_drop > TOLERANCE * level),
            )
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
