"""Estimators on the axis of times and ports."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import nf_torch as nf
from nf_torch.theory import cramer_rao_bound
from nf_torch.unfolding.prediction import predicted

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning", "ignore::nf_torch.ScreeningWarning")
BAND = {"carrier_frequency": 7e9, "num_subcarriers": 12, "bandwidth": 10e6, "distance_range": (3, 40)}
TIMES = nf.System(48, snapshot_times=5e-3 * np.arange(6), **BAND)
PORTS = nf.System(48, snapshot_times=np.repeat([0, 5e-3, 1e-2], 2), snapshot_port=[0, 1] * 3, **BAND)
DUAL = nf.System.panel(4, 6, polarisations=2, snapshot_times=5e-3 * np.arange(6), **BAND)
WALKING = nf.Clustered(speed=0.8, los_probability=0)


def drawn(system, scenario=WALKING, trials=4, snr_db=10, front_end=None):
    channels = scenario.draw(system, trials, seed=3)
    return channels, (front_end or nf.RandomSelection(system, 24)).observe(channels.h, snr_db, seed=3)


def alone(estimator, pilots):
    return estimator(pilots.flat()).h.unflatten(0, pilots.y.shape[:2])


@pytest.mark.parametrize("system", [TIMES, PORTS, DUAL], ids=["times", "ports", "dual"])
@torch.no_grad()
def test_ideal_paths_with_doppler_reach_their_bound(system):
    channels, pilots = drawn(system, nf.Scenario(2, speed=3.0, cos_angle_range=(-0.7, 0.7)), trials=32, snr_db=15)
    estimate = nf.CoherentDLOMP(system)(pilots)
    bound = 10 * cramer_rao_bound(pilots, channels.paths).nmse.mean().log10()
    assert nf.nmse_db(estimate.h, channels.h) < bound + 1
    assert -1 < 10 * estimate.predicted_nmse.mean().log10() - bound < 3.5
    assert estimate.gain.shape[2:] == (6, 12)
    assert (estimate.doppler[:, :1] - channels.paths.doppler).abs().amin(1).median() < 0.2
    # The median of |error| over the standard error is 0.67 if that is right.
    missed = (estimate.cos_angle[:, :1] - channels.paths.cos_angle).abs().amin(1)
    assert 0.3 < (missed / estimate.cos_angle_std[:, 0]).median() < 1.5


@pytest.mark.parametrize(("system", "gain_db"), [(TIMES, 4), (PORTS, 2), (DUAL, 3)], ids=["times", "ports", "dual"])
@torch.no_grad()
def test_snapshots_help_a_diffuse_channel(system, gain_db):
    channels, pilots = drawn(system)
    estimator = nf.CoherentDLOMP(system, max_paths=2)
    estimate = estimator(pilots)
    error = nf.nmse_db(estimate.h, channels.h)
    assert error < nf.nmse_db(alone(estimator, pilots), channels.h) - gain_db
    assert (10 * estimate.error_variance.expand_as(estimate.h).mean().log10() - error).abs() < 3.5


@pytest.mark.parametrize(
    "make", [nf.LMMSE, lambda s: nf.Unrolled(s, nf.BeamGains(s)), lambda s: nf.Unrolled(s, nf.CNN(s))]
)
@torch.no_grad()
def test_lmmse_and_unrolled_use_the_axis(make):
    channels, pilots = drawn(TIMES)
    estimator = make(TIMES)
    if isinstance(estimator, nf.LMMSE):
        estimator.fit(WALKING.draw(TIMES, 33, stream="training").h)
    assert nf.nmse_db(estimator(pilots).h, channels.h) < nf.nmse_db(alone(estimator, pilots), channels.h) - 1


def test_a_users_denoiser_gets_the_axis_and_gradients():
    class Mean(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.share = torch.nn.Parameter(torch.tensor(0.9))

        def forward(self, noisy, variance):
            assert noisy.shape == (4, 6, 12, 48) and variance.shape == (4, 6, 1, 1)
            return self.share * noisy.mean(1, keepdim=True).expand_as(noisy) / (1 + variance / 6)

    channels, pilots = drawn(TIMES, replace(WALKING, speed=0))
    error = nf.nmse_db(nf.Unrolled(TIMES, denoiser := Mean())(pilots).h, channels.h)
    error.backward()
    assert error < -8 and denoiser.share.grad != 0


@pytest.mark.parametrize("scenario", [WALKING, nf.Scenario(2, speed=0.8)], ids=["diffuse", "paths"])
@torch.no_grad()
def test_predicting_the_next_snapshot_beats_holding_the_last(scenario):
    channels, pilots = drawn(TIMES, scenario, snr_db=20, front_end=nf.FullArray(TIMES))
    pilots.y[:, -1] = torch.nan
    estimate, truth = nf.CoherentDLOMP(TIMES)(pilots), channels.h[:, -1]
    assert nf.nmse_db(estimate.h[:, -1], truth) < nf.nmse_db(estimate.h[:, -2], truth) - 2.5
    expected = estimate.error_variance[:, -1].mean() / (estimate.h[:, -1] - truth).abs().square().mean()
    assert abs(10 * expected.log10()) < 5


@torch.no_grad()
def test_a_channel_that_ages_fast_is_expected_to_be_predicted_poorly():
    channels, pilots = drawn(TIMES, replace(WALKING, speed=3.0), snr_db=30, front_end=nf.FullArray(TIMES))
    pilots.y[:, -2:] = torch.nan
    estimate = nf.CoherentDLOMP(TIMES)(pilots)
    error, expected = (estimate.h - channels.h).abs().square().mean((0, 2, 3)), estimate.error_variance.mean((0, 2, 3))
    assert error[-1] > 30 * error[0] and abs(10 * (expected[-1] / error[-1]).log10()) < 5


def test_unrolled_beam_gains_use_their_layers_and_weights_on_snapshots():
    channels, pilots = drawn(TIMES)
    with torch.no_grad():
        one, six = (nf.nmse_db(nf.Unrolled(TIMES, nf.BeamGains(TIMES), n)(pilots).h, channels.h) for n in (1, 6))
    assert six < one - 1
    estimator = nf.Unrolled(TIMES, nf.BeamGains(TIMES, learned=True))
    nf.nmse_db(estimator(pilots).h, channels.h).backward()
    for part in (estimator.layers, estimator.denoiser):
        assert any(each.grad is not None and each.grad.any() for each in part.parameters())


def test_snapshots_get_the_guards_and_warnings_of_one():
    pilots, estimator = drawn(TIMES, front_end=nf.FullArray(TIMES))[1], nf.Unrolled(TIMES, nf.BeamGains(TIMES))
    pilots.y[..., 7] = torch.nan  # Antennas 40 and 46 only fade for a moment.
    with pytest.warns(nf.ScreeningWarning, match=r"1 of 48 measurements \(7\)"):
        assert estimator(pilots).h.isfinite().all()
    with pytest.raises(nf.InputError, match="The denoiser returned"):
        nf.Unrolled(TIMES, lambda noisy, variance: noisy[..., :1])(pilots)


@torch.no_grad()
def test_hopping_and_a_dead_antenna_are_filled():
    channels, pilots = drawn(TIMES, nf.Scenario(2, speed=0.8), snr_db=20, front_end=nf.FullArray(TIMES))
    pilots.y[:, ::2, ::2] = pilots.y[:, 1::2, 1::2] = pilots.y[..., 7] = 0
    assert nf.nmse_db(nf.CoherentDLOMP(TIMES)(pilots).h, channels.h) < -30


@torch.no_grad()
def test_white_channels_are_no_worse_than_least_squares():
    h = torch.randn(4, 6, 12, 48, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    pilots = nf.RandomSelection(TIMES, 24).observe(h, 20)
    assert nf.nmse_db(nf.CoherentDLOMP(TIMES)(pilots).h, h) < nf.nmse_db(nf.LeastSquares(TIMES)(pilots).h, h) + 0.3


def test_scale_batch_zero_trials_and_gradients():
    _, pilots = drawn(TIMES, trials=3)
    pilots.y[1] = 0
    estimator, y = nf.CoherentDLOMP(TIMES, max_paths=1), pilots.y.clone().requires_grad_()
    h = estimator(pilots.with_y(y)).h
    h.abs().square().sum().backward()
    assert not h[1].any() and y.grad.isfinite().all() and y.grad[0].any()
    faint = nf.Pilots(pilots.y[2:] * 1e-9, pilots.front_end[2:], pilots.noise_variance[2:] * 1e-18)
    assert nf.nmse_db(estimator(faint).h * 1e9, h[2:].detach()) < -35


def test_one_snapshot_gives_the_answer_without_the_axis():
    system = replace(TIMES, snapshot_times=[0.0])
    _, pilots = drawn(system, trials=2)
    estimator = nf.CoherentDLOMP(system, max_paths=1)
    assert torch.equal(estimator(pilots).h[:, 0], estimator(pilots.flat()).h)


def test_least_squares_interpolates_each_port_in_time():
    h = torch.arange(1.0, 7)[None, :, None, None].expand(1, 6, 12, 48) * torch.randn(12, 48, dtype=torch.complex64)
    sent = torch.tensor([1, 1, 0, 0, 1, 0])[:, None, None]
    estimate = nf.LeastSquares(PORTS)(nf.Pilots(h * sent, nf.FullArray(PORTS)))
    torch.testing.assert_close(estimate.h, h[:, [0, 1, 2, 1, 4, 1]])


def test_a_tone_is_predicted_exactly():
    times, wanted = np.array([0, 1e-3, 2e-3]), np.array([3e-3, 0.5e-3])
    wave = nf.steering_vector(TIMES, torch.tensor([0.3]), torch.tensor([20.0]))

    def at(moments):
        return wave[:, None] * torch.tensor(np.exp(2j * np.pi * 130 * moments)).to(wave)[:, None, None]

    assert nf.nmse_db(predicted(TIMES, at(times), times, wanted)[0], at(wanted)) < -60


@pytest.mark.parametrize("changing", [True, False], ids=["changing", "fixed"])
def test_the_joint_networks_start_at_the_classical_answer_and_get_gradients(changing):
    front_end = nf.RandomSelection(TIMES, 24) if changing else nf.FullArray(TIMES)
    channels, pilots = drawn(TIMES, trials=2, front_end=front_end)
    unfolded = nf.CoherentDLOMP(TIMES, mode="unfolded", max_paths=0, held_out=False)
    estimate, classical = unfolded(pilots), unfolded.classical()(pilots)
    assert nf.nmse_db(estimate.h, classical.h) < -40
    torch.testing.assert_close(estimate.predicted_nmse, classical.predicted_nmse, rtol=0.01, atol=0)
    (nf.nmse(estimate.h, channels.h) + estimate.predicted_nmse).mean().backward()
    for name, network in unfolded.diffuse_stage.joint_networks.named_children():
        gradients = [each.grad for each in network.parameters() if each.grad is not None]
        assert all(each.isfinite().all() for each in gradients)
        assert any(each.any() for each in gradients) == (name != "blend" or not changing), name


@torch.no_grad()
def test_an_antenna_that_is_dead_on_one_snapshot_changes_no_other_trial():
    pilots, estimator = drawn(TIMES, trials=2, front_end=nf.FullArray(TIMES))[1], nf.CoherentDLOMP(TIMES, max_paths=1)
    y = pilots.y.clone()
    y[0, 2, :, 7] = 0
    assert nf.nmse_db(estimator(pilots.with_y(y)).h[1:], estimator(pilots).h[1:]) < -60


@torch.no_grad()
def test_a_told_number_of_paths_holds_over_snapshots():
    pilots = drawn(TIMES, nf.Scenario(3, speed=3.0), trials=8)[1]
    assert (nf.CoherentDLOMP(TIMES, 2)(pilots).num_paths == 2).all()
