"""Folds, the blend's weights, and what a front end is blind to."""

import pytest
import torch
from helpers import SMALL, simulate

import nf_torch as nf
from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.held_out import Folds, blend_weights, is_predictive
from nf_torch.fitting.observation import Observation


def white(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def observed(front_end):
    return Observation.of(SMALL, simulate(trials=3, front_end=front_end)[1])


@pytest.mark.parametrize("front_end", [nf.RandomSelection(SMALL, 32), nf.Hybrid(SMALL, 32), nf.BeamCodebook(SMALL)])
def test_folds_hold_out_what_they_do_not_keep(front_end):
    whole, h = observed(front_end), white(3, 4, 64)
    folds = Folds.of(whole)
    assert len(folds.held.unique()) == folds.held.numel()
    for held, kept in zip(folds.held, folds.kept.y.split(3), strict=True):
        others = [index for index in range(whole.num_measurements) if index not in held]
        assert torch.equal(kept, whole.y[..., others])
    expected = whole.operator.measure(h)[..., folds.held.flatten()].mT
    torch.testing.assert_close(folds.predicted(h[:, None].repeat(len(folds.held), 1, 1, 1)), expected)


@pytest.mark.parametrize("weights", [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0.3, 0.7, 0), (0.2, 0.3, 0.5)])
def test_the_blend_finds_the_weights_that_made_the_truth(weights):
    predicted, weights = white(2, 3, 64, 4), torch.tensor(weights).float().expand(2, 3)
    truth = (weights[..., None, None] * predicted).sum(1) + 0.1 * white(2, 64, 4, seed=1)
    for scale in (1, 1e-4):
        found = blend_weights(scale * predicted, scale * truth, torch.ones(2, 3))
        torch.testing.assert_close(found, weights, atol=0.02, rtol=0)


def test_without_evidence_the_blend_follows_the_odds():
    same = white(1, 1, 16, 4).expand(1, 2, 16, 4)
    found = blend_weights(same, white(1, 16, 4, seed=1), torch.tensor([[3.0, 0.0]]))
    torch.testing.assert_close(found, torch.tensor([[3.5, 0.5]]) / 4)  # Three parts alone, and one of even blends.


def test_a_blend_of_nothing_is_finite():
    nothing = torch.zeros(1, 3, 8, 2, dtype=torch.complex64)
    assert blend_weights(nothing, nothing[:, 0], torch.ones(1, 3)).sum().item() == pytest.approx(1)


def test_only_a_prediction_that_the_truth_follows_counts():
    predicted, other = white(20, 32, 4), white(20, 32, 4, seed=1)
    assert is_predictive(predicted, predicted + other).all()
    assert not is_predictive(predicted, other).any()
    assert not is_predictive(0 * predicted, other).any()


@pytest.mark.parametrize(
    ("front_end", "least", "most"),
    [
        (nf.FullArray(SMALL), 0, 0),
        (nf.RandomSelection(SMALL, 32), 0, 0),
        (nf.Hybrid(SMALL, 32), 0, 0.05),
        (nf.Subarrays(SMALL), 0.8, 1),
        (nf.BeamCodebook(SMALL), 0.8, 1),
        (nf.BeamCodebook(SMALL, selection="every"), 0.8, 1),
    ],
)
def test_fixed_beams_are_blind_and_random_ones_are_not(front_end, least, most):
    observation = observed(front_end)
    coverage, identity = observation.coverage, torch.eye(64, dtype=torch.complex64).expand(3, -1, -1)
    assert ((least <= coverage.blindness) & (coverage.blindness <= most)).all()
    assert ((coverage.concentration >= 1) & (coverage.concentration <= 64 / front_end.num_measurements + 0.01)).all()
    unseen = unseen_part(observation.operator, identity).diagonal(dim1=1, dim2=2).real
    torch.testing.assert_close(coverage.antennas, 1 - unseen, atol=2e-3, rtol=0)


def test_a_repeated_row_covers_nothing_more():
    rows = white(8, 64)
    once, twice = (observed(nf.FrontEnd(SMALL, combiner=each)).coverage for each in (rows, torch.cat([rows, 5 * rows])))
    torch.testing.assert_close(twice.antennas, once.antennas, atol=2e-3, rtol=0)
