import math

import pytest
import torch
from helpers import TABLE_II, simulate

import nf_torch as nf
from nf_torch import theory
from nf_torch.fitting.grids import angle_grid


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def test_the_papers_near_field_range():
    with_c_rounded = nf.System(carrier_frequency=28e9 * 299_792_458 / 3e8)
    assert theory.fresnel_distance(with_c_rounded) == pytest.approx(3.4558, abs=5e-5)
    assert theory.fraunhofer_distance(with_c_rounded) == pytest.approx(351.0857, abs=5e-5)
    assert with_c_rounded.aperture == pytest.approx(1.3661, abs=5e-5)


def test_plane_waves_on_the_grid_are_orthogonal_and_oversampled_ones_are_not():
    assert theory.dictionary_coherence(TABLE_II, angle_grid(256), number(math.inf)) < 1e-9
    assert theory.dictionary_coherence(TABLE_II, angle_grid(512), number(math.inf)) == pytest.approx(2 / math.pi, 1e-4)


def test_proposition_1_meets_the_exact_correlation():
    assert theory.epsilon_w(TABLE_II, number(0.0)) < 1e-9
    assert theory.epsilon_d(TABLE_II, number(0.0)) == pytest.approx(1)
    exact = theory.column_correlation(TABLE_II, number(0.0), number(21.0), number(0.0), number(20.0))
    assert 0.9 < exact < 0.95
    assert theory.epsilon_d(TABLE_II, number(1 / (2 * 21 * 20))) == pytest.approx(float(exact), abs=2e-3)


def test_theorem_1():
    for paths in (1, 2, 9):
        assert theory.rip_bound(0, paths) == pytest.approx(1 / (1 + math.sqrt(paths)))
    assert theory.rip_bound(0.25, 1) == pytest.approx(0, abs=1e-12)
    assert (theory.rip_bound(torch.linspace(0, 1, 20), 3).diff() < 0).all()


def test_updates_bring_the_interference_down_to_the_noise():
    channels, pilots = simulate(TABLE_II, 1, 20, 10, distance_range=(5, 10), cos_angle_range=(-0.5, 0.5))
    mu = theory.interference_ratio(nf.DLOMP(TABLE_II), pilots, channels.paths).mean(0)
    assert mu.shape == (4,) and mu[0] > 1 and mu[3] == pytest.approx(0.1, abs=0.005)


def test_table_i():
    ours, theirs = theory.dlomp_cost(256, 128, 3), theory.pomp_cost(256, 128, 3, 8448)
    assert theirs.dictionary_entries == 33 * ours.dictionary_entries == 33 * 256**2
    assert theirs.operations / ours.operations == pytest.approx(33 / 9)
