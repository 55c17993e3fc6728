"""The check on held-out pilots, the trust in paths behind a blind front end, and what the estimate says of itself."""

import warnings

import numpy as np
import pytest
import torch
from helpers import SMALL, clean_arrays, placed, score, simulate

import nf_torch as nf
from nf_torch.errors import InputWarning
from nf_torch.estimators.coherent import ambiguity, blend

LINE = nf.System(num_antennas=64, num_subcarriers=8, bandwidth=20e6, distance_range=(1.0, 10.0))
HALF = nf.RandomSelection(LINE, 32)
PHASES = torch.exp(2j * torch.pi * torch.rand(64, generator=torch.Generator().manual_seed(0)))


def draw(kind, trials=8):
    h = (nf.Clustered() if kind == "clustered" else nf.Scenario(3)).draw(LINE, trials, 1, stream="validation").h
    return h * PHASES if kind == "uncalibrated" else h


def results_of(monkeypatch, owner, name):
    """A list that gathers what this function returns from now on."""
    results, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: results.append(function(*given)) or results[-1])
    return results


@pytest.mark.filterwarnings("ignore:The array does not fit")
@pytest.mark.parametrize("kind", ["ideal", "clustered", "uncalibrated"])
def test_error_variance_tells_how_large_the_error_is_and_where(kind):
    h = draw(kind)
    pilots = HALF.observe(h, 20, 1)
    estimate = nf.CoherentDLOMP(LINE)(pilots)
    variance, error = estimate.error_variance.expand(h.shape), (estimate.h - h).abs().square()
    assert abs(10 * (variance.mean() / error.mean()).log10()) < 3
    seen = torch.zeros(8, 64, dtype=torch.bool).scatter(1, pilots.front_end.antennas, True)[:, None].expand(h.shape)
    assert variance[~seen].mean() > (10 if kind == "uncalibrated" else 1) * variance[seen].mean()


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_error_variance_is_in_the_scale_of_the_channel(scale):
    pilots, estimator = HALF.observe(draw("clustered", 2), 10, 1), nf.CoherentDLOMP(LINE)
    scaled = nf.Pilots(pilots.y * scale, pilots.front_end, pilots.noise_variance * scale**2)
    expected = estimator(pilots).error_variance
    torch.testing.assert_close(estimator(scaled).error_variance / scale**2, expected, rtol=0.02, atol=0)


def test_an_uncalibrated_array_gets_no_positions_and_one_warning():
    with pytest.warns(InputWarning, match="calibration") as caught:
        estimate = nf.CoherentDLOMP(LINE, 3)(HALF.observe(draw("uncalibrated"), 20, 1))
    assert len(caught) == 1 and estimate.held_out_share.nanmean() < 0.1
    assert all(each.isnan().all() for each in (estimate.position, estimate.cos_angle_std, estimate.distance_std))


def test_a_clustered_channel_passes_the_check_in_silence():
    with warnings.catch_warnings(action="error"):
        estimate = nf.CoherentDLOMP(LINE)(HALF.observe(draw("clustered"), 20, 1))
    assert estimate.held_out_share.nanmean() > 0.5 and estimate.position.isfinite().any()


@pytest.mark.filterwarnings("always::nf_torch.errors.InputWarning")
def test_the_command_warns_once_of_an_uncalibrated_array(evaluate, tmp_path):
    arrays = clean_arrays(LINE, 6)
    h = arrays["h"] * PHASES.numpy()
    kept = {name: arrays[name] for name in ("carrier_frequency", "subcarrier_offsets", "distance_range")}
    np.savez(tmp_path / "array.npz", h=h, **kept)
    front_end = ("front_end=random_selection", "front_end.num_measurements=32")
    run = evaluate("estimator=dlomp_coherent", "data.path=array.npz", "baselines=[]", "snr_db=[20]", *front_end)
    assert run.code == 0 and run.err.count("warning:") == 1 and "calibration" in run.err, run.err


@pytest.mark.filterwarnings("ignore:The array does not fit")
def test_a_few_strong_paths_skip_the_check(monkeypatch):
    checks = results_of(monkeypatch, blend, "cross_validated")
    estimate = nf.CoherentDLOMP(LINE)(simulate(LINE, 2, snr_db=30, front_end=HALF)[1])
    assert not checks and estimate.held_out_share.isnan().all() and estimate.position.isfinite().all()
    uncalibrated = HALF.observe(draw("uncalibrated", 2), 20, 1)
    nf.CoherentDLOMP(LINE, held_out=False)(uncalibrated)
    assert not checks
    nf.CoherentDLOMP(LINE)(uncalibrated)
    assert len(checks) == 1


def test_ideal_paths_are_completed_behind_every_second_beam():
    system = nf.System(num_subcarriers=16)
    channels, pilots = simulate(system, 3, 16, 10, front_end=nf.BeamCodebook(system, selection="every"))
    assert score(nf.CoherentDLOMP(system), channels, pilots) < -9


@pytest.mark.parametrize(
    ("front_end", "cos_angle", "distance", "trusted"),
    [
        (nf.BeamCodebook(SMALL), 0.1, 3.0, True),
        (nf.BeamCodebook(SMALL), 0.7, 3.0, False),  # It only leaks into the sector.
        (nf.Subarrays(SMALL), 0.3, 10.0, False),  # Its aliases give the same sums.
    ],
)
def test_a_path_is_trusted_only_if_no_other_place_fits_as_well(monkeypatch, front_end, cos_angle, distance, trusted):
    trusts = results_of(monkeypatch, ambiguity, "path_trust")
    h = placed(SMALL, [cos_angle], [distance], torch.complex64)
    pilots = front_end.observe(h, 30, 1)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        estimate = nf.CoherentDLOMP(SMALL, 1, diffuse=False)(pilots)
    (trust,) = trusts
    assert trust.item() > 0.9 if trusted else 0 <= trust.item() < 0.5
    assert nf.nmse_db(estimate.h, h) < (-25 if trusted else 0.3)


WIDE = nf.System(num_antennas=64, num_subcarriers=24, bandwidth=5e6, distance_range=(1.0, 10.0))


@pytest.mark.filterwarnings("ignore:The array does not fit")
@pytest.mark.parametrize("measurements", [64, 60])
@torch.no_grad()
def test_an_uncalibrated_array_keeps_the_denoising_over_its_subcarriers(measurements):
    h = nf.Scenario(3).draw(WIDE, 4, 1, stream="validation").h * PHASES
    pilots = nf.RandomSelection(WIDE, measurements).observe(h, 0, 1)
    estimate = nf.CoherentDLOMP(WIDE)(pilots)
    error = nf.nmse_db(estimate.h, h)
    assert error < -7  # A Wiener filter for a white channel gives -3 dB.
    assert abs(10 * estimate.predicted_nmse.mean().log10() - error) < 3
    assert estimate.position.isnan().all()


@torch.no_grad()
def test_a_full_array_is_checked_only_if_its_pilots_have_no_directions():
    h = nf.Clustered(los_probability=0).draw(WIDE, 4, 1, stream="validation").h
    estimator, front_end = nf.CoherentDLOMP(WIDE), nf.FullArray(WIDE)
    assert estimator(front_end.observe(h, 20, 1)).held_out_share.isnan().all()
    with pytest.warns(InputWarning, match="calibration"):
        assert estimator(front_end.observe(h * PHASES, 20, 1)).held_out_share.isfinite().all()


@pytest.mark.parametrize("times", [None, (0, 1e-3)], ids=["one snapshot", "two"])
@torch.no_grad()
def test_on_a_full_array_the_mean_beats_the_paths_and_the_stage_alone(times):
    system = nf.System.panel(4, 4, num_subcarriers=96, bandwidth=10e6, distance_range=(10, 100), snapshot_times=times)
    h = nf.Clustered(los_probability=0).draw(system, 8, 1, stream="validation").h
    pilots = nf.FullArray(system).observe(h, -5, 1)
    mean, *others = (
        nf.nmse_db(nf.CoherentDLOMP(system, **options)(pilots).h, h)
        for options in ({}, {"held_out": False}, {"held_out": False, "max_paths": 0})
    )
    assert mean < min(others) - 0.1
