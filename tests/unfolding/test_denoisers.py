"""Each denoiser alone, and the divergences against autograd."""

import pytest
import torch
from helpers import ARRAYS, MOVED, SHUFFLE, SMALL

import nf_torch as nf
from nf_torch.fitting.observation import Observation
from nf_torch.unfolding.denoisers.angle_delay import AngleDelay
from nf_torch.unfolding.denoising import Denoise, probed_divergence
from nf_torch.unfolding.problem import Problem

DENOISERS = {
    "beams": nf.SoftThreshold,
    "polar": lambda system: nf.SoftThreshold(system, "polar"),
    "cnn": nf.CNN,
    "beam_gains": lambda system: nf.BeamGains(system, learned=True),
    "subspace_gains": lambda system: nf.SubspaceGains(system, learned=True),
}
LEAST_GAIN_DB = {"beams": 5.7, "polar": 5.7, "cnn": 6, "beam_gains": 8.9, "subspace_gains": 9.4}
each_denoiser = pytest.mark.parametrize("name", DENOISERS)


def noisy_channels(system=SMALL, trials=8, snr_db=0):
    h = nf.Scenario(2).draw(system, trials, 1, dtype=torch.complex128).h
    pilots = nf.FullArray(system).observe(h, snr_db, 1)
    return h, pilots.y, pilots.noise_variance.expand(trials).view(-1, 1, 1)


def exact_divergence(function, noisy):
    """The mean of the real Jacobian's diagonal, for one trial."""
    parts = torch.view_as_real(noisy).flatten().clone().requires_grad_()
    clean = torch.view_as_real(function(torch.view_as_complex(parts.view(*noisy.shape, 2)))).flatten()
    rows = (torch.autograd.grad(each, parts, retain_graph=True)[0] for each in clean)
    return sum(float(row[index]) for index, row in enumerate(rows)) / len(parts)


@each_denoiser
def test_it_removes_noise(name):
    h, noisy, variance = noisy_channels()
    assert nf.nmse_db(DENOISERS[name](SMALL)(noisy, variance), h) < nf.nmse_db(noisy, h) - LEAST_GAIN_DB[name]


@each_denoiser
def test_it_keeps_a_clean_channel(name):
    h, noisy, variance = noisy_channels(snr_db=40)
    assert nf.nmse_db(DENOISERS[name](SMALL)(noisy, variance), h) < -35


@each_denoiser
def test_a_variance_of_zero_leaves_the_input(name):
    h, _, variance = noisy_channels()
    h[0] = 0
    clean = DENOISERS[name](SMALL)(h, 0 * variance)
    assert not clean[0].any() and nf.nmse_db(clean[1:], h[1:]) < -35


@each_denoiser
def test_it_follows_scale_phase_and_the_order_of_antennas(name):
    _, noisy, variance = noisy_channels()
    clean = DENOISERS[name](SMALL)(noisy, variance)
    assert nf.nmse_db(DENOISERS[name](SMALL)(noisy * 1e-6j, variance * 1e-12), clean * 1e-6j) < -100
    assert nf.nmse_db(DENOISERS[name](MOVED)(noisy[..., SHUFFLE], variance), clean[..., SHUFFLE]) < -30


@each_denoiser
def test_the_variance_may_have_any_shape_that_broadcasts(name):
    _, noisy, variance = noisy_channels(trials=1)
    denoiser = DENOISERS[name](SMALL)
    for other in (variance[0, 0, 0], variance.expand_as(noisy)):
        torch.testing.assert_close(denoiser(noisy, other), denoiser(noisy, variance))


@pytest.mark.parametrize("polar", [False, True])
@pytest.mark.parametrize("array", [*ARRAYS, "moved"])
def test_the_frame_inverts_and_keeps_the_variance_of_noise(array, polar):
    system = ARRAYS.get(array, MOVED)
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(16, 4, system.num_antennas, dtype=torch.complex128, generator=generator)
    frame = AngleDelay(system, polar)
    torch.testing.assert_close(frame.synthesize(frame.analyse(noise)), noise)
    assert float(frame.analyse(noise).abs().square().mean() / noise.abs().square().mean()) == pytest.approx(1, abs=0.02)


def test_the_soft_threshold_shortens_a_plane_wave_by_its_threshold():
    wave = AngleDelay(SMALL).synthesize(torch.eye(256, dtype=torch.complex128)[70].view(1, 1, 4, 1, 64))
    for amplitude, left in ((5, 2), (2.9, 0)):
        torch.testing.assert_close(nf.SoftThreshold(SMALL)(amplitude * wave, torch.tensor(4.0)), left * wave)


@pytest.mark.parametrize("exponent", [1.0, 2.5])
@pytest.mark.parametrize("dictionary", ["beams", "polar"])
def test_the_soft_thresholds_divergence_is_autograds(dictionary, exponent):
    system = nf.System(num_antennas=32, num_subcarriers=2, distance_range=(0.1, 1.0))
    _, noisy, variance = noisy_channels(system, trials=1)
    denoiser = nf.SoftThreshold(system, dictionary).requires_grad_(False)
    denoiser.exponent.fill_(exponent)
    observation = Observation.of(system, nf.Pilots(noisy, nf.FullArray(system)))
    denoise = Denoise(denoiser, Problem.of(observation, observation.signal))
    denoise(noisy, variance)
    assert float(denoise.divergence()) == pytest.approx(exact_divergence(lambda q: denoiser(q, variance), noisy))


def test_the_beam_gains_divergence_is_near_autograds():
    _, noisy, variance = noisy_channels(trials=1, snr_db=10)
    observation, denoiser = (
        Observation.of(SMALL, nf.Pilots(noisy, nf.FullArray(SMALL), variance[0, 0])),
        nf.BeamGains(SMALL),
    )
    taps = denoiser.domain(Problem.of(observation, observation.signal))
    denoise = Denoise(denoiser, taps)
    exact = exact_divergence(lambda q: denoise(q, taps.noise), taps.signal)
    # Its formula takes a fixed share for a cell's effect on its own gain, so it is not exact.
    assert float(denoise.divergence().detach().mean()) == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("name", ["beams", "cnn"])
def test_the_probed_divergence_is_near_autograds(name):
    _, noisy, variance = noisy_channels(trials=1, snr_db=10)
    denoiser = DENOISERS[name](SMALL).requires_grad_(False)
    probed = probed_divergence(denoiser, noisy, variance, denoiser(noisy, variance))
    assert float(probed) == pytest.approx(exact_divergence(lambda q: denoiser(q, variance), noisy), rel=0.15)


def test_the_probe_is_exact_for_a_gain_on_each_value():
    _, noisy, variance = noisy_channels()
    gains = torch.linspace(0, 0.6, 64, dtype=torch.float64)
    probed = probed_divergence(lambda q, _: q * gains, noisy, variance, noisy * gains)
    torch.testing.assert_close(probed, torch.full_like(variance, 0.3))
