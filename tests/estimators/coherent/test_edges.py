"""The fit of soft edges, on profiles whose edges are known."""

import pytest
import torch

from nf_torch.estimators.coherent.edges import EDGE_PENALTY, Axis, Quadratic, fit_edges

X = torch.linspace(0, 1, 128, dtype=torch.float64)
SHADOW = 1 - 0.8 * ((X - 0.37) / 0.02).sigmoid()
STRETCH = ((X - 0.25) / 0.015).sigmoid() - ((X - 0.7) / 0.03).sigmoid()


def fitted(profile, level, seen=X >= 0):
    weights = seen.double()[None]
    problem = Quadratic(weights * profile, weights, None)
    return [each[0] for each in fit_edges(Axis.of(X), problem, X.new_tensor([level]))]


@pytest.mark.parametrize(("profile", "edges"), [(X * 0 + 0.7, 0), (SHADOW, 1), (STRETCH, 2)])
def test_edges_off_the_grid_are_recovered(profile, edges):
    found, count, drop = fitted(profile, 1e-6)
    assert count == edges
    torch.testing.assert_close(found, profile, atol=1e-4, rtol=0)
    torch.testing.assert_close(drop, profile.square().sum(), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("factor", "edges"), [(0.95, 1), (1.05, 0)])
def test_an_edge_must_explain_its_penalty(factor, edges):
    explained = float((SHADOW - SHADOW.mean()).square().sum())
    assert fitted(SHADOW, factor * explained / EDGE_PENALTY)[1] == edges


def test_a_long_gap_is_bridged_by_a_straight_line():
    seen = (X < 0.2) | (X > 0.8)
    found = fitted((X < 0.5) * 0.5 + 0.5, 1e-4, seen)[0]
    left, right = X[X < 0.2][-1], X[X > 0.8][0]
    torch.testing.assert_close(found, 1 - 0.5 * ((X - left) / (right - left)).clamp(0, 1), atol=1e-3, rtol=0)
