import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, TABLE_II, score, simulate

import nf_torch as nf
from nf_torch.estimators.baselines import polar_grids
from nf_torch.physics.geometry import seen_from

NARROW = replace(SMALL, num_subcarriers=1)


@pytest.mark.parametrize("paths", [1, 3])
def test_the_genie_is_at_its_theoretical_value(paths):
    channels, pilots = simulate(TABLE_II, paths, 100, 10)
    errors = nf.nmse(nf.GenieLS(TABLE_II)(pilots, channels.paths).h, channels.h)
    assert 10 * errors.median().log10() == pytest.approx(10 * math.log10(paths / 1280), abs=0.3)


@pytest.mark.parametrize("sampling", ["uniform", "nonuniform", "far_field"])
@pytest.mark.parametrize("per_trial", [True, False])
def test_every_kind_of_column_is_recovered_through_rescaled_rows(sampling, per_trial):
    estimator = nf.PolarOMP(NARROW, 1, sampling=sampling)
    cos_angle, inverse_distance = (part[[0, 1, len(part) // 2, -2, -1]] for part in estimator.grid())
    h = nf.steering_vector(NARROW, cos_angle, 1 / inverse_distance)
    combiner = nf.Hybrid(NARROW, 32, per_trial).observe(h, 0).front_end.matrix * torch.logspace(-1, 1, 32)[:, None]
    assert nf.nmse_db(estimator(nf.FrontEnd(NARROW, combiner=combiner).observe(h, math.inf)).h, h) < -100


@pytest.mark.parametrize("measurements", [32, 80])
def test_least_squares_is_the_pseudo_inverse(measurements):
    combiner = torch.randn(measurements, 64, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    _, pilots = simulate(front_end=nf.FrontEnd(SMALL, combiner=combiner), dtype=torch.complex128)
    torch.testing.assert_close(nf.LeastSquares(SMALL)(pilots).h, pilots.y @ torch.linalg.pinv(combiner).T)


def test_refinement_takes_a_grid_estimate_to_the_genie():
    channels, pilots = simulate(TABLE_II, 1, 16, 10, front_end=nf.RandomSelection(TABLE_II))
    estimator = nf.PolarOMP(TABLE_II, 1, sampling="nonuniform", angle_oversampling=2)
    assert score(nf.Refined(estimator), channels, pilots) < -30.5 < -22 < score(estimator, channels, pilots)
    with pytest.raises(nf.UnsupportedInput, match="no paths"):
        nf.Refined(nf.LeastSquares(TABLE_II))(pilots)


def test_the_uniform_dictionary_has_the_papers_size():
    assert nf.PolarOMP(TABLE_II).num_columns == len(nf.PolarOMP(TABLE_II).grid()[0]) == 8448


def test_a_dictionary_that_would_not_fit_is_refused():
    with pytest.raises(nf.UnsupportedInput, match=r"needs [\d,]+ MB.*raise that"):
        nf.PolarOMP(SMALL, distance_step=1e-7)(simulate()[1])


def test_the_nonuniform_rings_are_the_peers(shared):
    peer = np.load(shared / "peer_polar_grid.npz")
    system = nf.System(carrier_frequency=28e9 * 299_792_458 / 3e8, distance_range=(2.7321, 351))
    angles = torch.arange(256, dtype=torch.float64) / 128 - 1
    centre = system.aperture / 2
    _, inverse_distance = seen_from(centre, *polar_grids.nonuniform_grid(system, angles, 1.2, centre))
    theirs = peer["distance_from_centre"].ravel()
    ours = 1 / inverse_distance.numpy()
    np.testing.assert_allclose(np.sort(ours[ours < 100]), np.sort(theirs[theirs < 100]), rtol=1e-6)
