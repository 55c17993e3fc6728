import numpy as np
import pytest
import torch
from helpers import SMALL, simulate

import nf_torch as nf
from nf_torch.physics.operators import Selection
from nf_torch.theory import cramer_rao_bound

RANDOM = np.random.default_rng(0)
MIXING = torch.tensor(RANDOM.normal(size=(32, 32, 2)) @ (1, 1j)) * torch.logspace(-1, 1, 32)[:, None]
ESTIMATORS = {
    "coherent": lambda pilots, paths: nf.CoherentDLOMP(SMALL, 2)(pilots),
    "refined": lambda pilots, paths: nf.Refined(nf.PolarOMP(SMALL, 2)).refine(pilots, nf.PolarOMP(SMALL, 2)(pilots)),
    "genie": nf.GenieLS(SMALL),
}


@pytest.fixture(scope="module")
def white():
    return simulate(paths=2, trials=4, front_end=nf.Hybrid(SMALL, 32, False), dtype=torch.complex128)


def mixed(pilots, mixing, scale=1.0):
    """The same information behind a further matrix."""
    front_end = nf.FrontEnd(SMALL, combiner=mixing @ pilots.front_end.matrix.to(mixing))
    covariance = scale**2 * pilots.noise_variance[0] * mixing @ mixing.mH
    return nf.Pilots(scale * pilots.y @ mixing.mT, front_end, noise_covariance=covariance)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_mixing_the_measurements_changes_no_estimate(white, name):
    channels, pilots = white
    expected, found = (ESTIMATORS[name](each, channels.paths).h for each in (pilots, mixed(pilots, MIXING, 1e-20)))
    assert nf.nmse_db(found * 1e20, expected) < -60


@pytest.mark.parametrize(
    "mixing",
    [MIXING, torch.cat([MIXING, MIXING[:5], 0 * MIXING[:1]]), torch.stack([MIXING.roll(i, 1) for i in range(4)])],
)
def test_nor_the_bound_with_repeated_rows_or_one_matrix_per_trial(white, mixing):
    channels, pilots = white
    coloured = mixed(pilots, mixing)
    assert coloured.whitened().y.shape == pilots.y.shape
    torch.testing.assert_close(coloured.noise_covariance, pilots.noise_variance[0] * mixing @ mixing.mH)
    torch.testing.assert_close(coloured[2:].whitened().y, coloured.whitened().y[2:])
    expected, found = (cramer_rao_bound(each, channels.paths).nmse for each in (pilots, coloured))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("front_end", [nf.TwoSubarrays(SMALL, 32), nf.RandomSelection(SMALL, 32)])
@pytest.mark.parametrize("per_trial", [False, True])
def test_noisy_antennas_stay_a_selection_and_count_less(front_end, per_trial):
    channels, pilots = simulate(trials=6, snr_db=20, front_end=front_end)
    loud = torch.tensor(RANDOM.permuted(np.tile(np.arange(32) < 4, (6 if per_trial else 1, 1)), axis=1))
    y = pilots.y + 3 * loud[:, None] * torch.tensor(RANDOM.normal(size=(6, 4, 32))).float()
    told = nf.Pilots(y, pilots.front_end, noise_covariance=torch.diag_embed(0.01 + 9.0 * loud))
    assert isinstance(told.whitened().front_end.operator, Selection)
    estimator = nf.CoherentDLOMP(SMALL, 1)
    assert nf.nmse_db(estimator(told).h, channels.h) < -33
    assert nf.nmse_db(estimator(nf.Pilots(y, pilots.front_end)).h, channels.h) > -23
    torch.testing.assert_close(nf.LeastSquares(SMALL)(told).h, pilots.front_end.back_project(y))


def test_a_measurement_without_noise_is_kept_and_trusted():
    channels, pilots = simulate(trials=2, front_end=nf.FullArray(SMALL))
    pilots.y[..., 0] = channels.h[..., 0]
    told = nf.Pilots(pilots.y, pilots.front_end, noise_covariance=np.diag(0.01 * (np.arange(64) > 0)))
    torch.testing.assert_close(nf.GenieLS(SMALL)(told, channels.paths).h[..., 0], channels.h[..., 0], atol=1e-4, rtol=0)


def test_noise_at_the_antennas_has_the_stated_covariance():
    front_end = nf.FrontEnd(SMALL, combiner=MIXING[::8].repeat(1, 2) + 1)
    h = 1e-6 * torch.ones(2000, 4, 64, dtype=torch.complex128)
    pilots = front_end.observe(h, 10, noise_at="antennas")
    torch.testing.assert_close(1e13 * pilots.noise_covariance, front_end.matrix[0] @ front_end.matrix[0].mH)
    whitened = pilots.whitened()
    noise = (whitened.y - whitened.front_end.measure(h)).flatten(0, 1)
    sample = noise.mT @ noise.conj() / len(noise) / whitened.noise_variance[0]
    torch.testing.assert_close(sample, torch.eye(4).to(sample), atol=0.05, rtol=0)
    assert nf.FullArray(SMALL).observe(h[:1], 10, noise_at="antennas").noise_covariance is None


def test_a_shared_front_end_is_whitened_once():
    front_end, h = nf.Hybrid(SMALL, 32, per_trial=False), simulate()[0].h
    first, second = (front_end.observe(h, 0, first_trial=start, noise_at="antennas") for start in (0, 8))
    assert first.whitened().front_end.operator is second[2:].whitened().front_end.operator
    assert front_end.observe(h, 0, seed=1).front_end is not first.front_end


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (np.eye(31), r"give \[32, 32\]"),
        (np.eye(32) * np.nan, "NaN"),
        (np.tri(32), "Hermitian"),
        (1e-30 * (2 * np.ones((32, 32)) - np.eye(32)), "negative"),
        (-np.eye(32), "negative"),
        (np.stack([np.eye(32)] * 3), "4 trials"),
        ("white", "numbers"),
    ],
)
def test_a_bad_covariance_is_refused(white, covariance, message):
    with pytest.raises(nf.InputError, match=message):
        nf.Pilots(white[1].y, white[1].front_end, noise_covariance=covariance)


def test_dlomp_says_that_whitening_would_mix_its_subarrays():
    pilots = simulate()[1]
    with pytest.raises(nf.UnsupportedInput, match="not diagonal"):
        nf.DLOMP(SMALL)(nf.Pilots(pilots.y, pilots.front_end, noise_covariance=MIXING @ MIXING.mH))
