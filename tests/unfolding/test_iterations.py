"""Each iteration alone, around a denoiser whose answer is known."""

import pytest
import torch
from helpers import SMALL, score, simulate
from torch import nn

import nf_torch as nf
from nf_torch.fitting.observation import Observation
from nf_torch.unfolding.iterations.amp import AMP
from nf_torch.unfolding.iterations.ista import ISTA
from nf_torch.unfolding.problem import Problem


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


class Wiener(nn.Module):
    """The posterior mean of a Gaussian channel whose beams have this `spectrum`."""

    def __init__(self, spectrum):
        super().__init__()
        self.spectrum = spectrum

    def forward(self, noisy, variance):
        return torch.fft.ifft(torch.fft.fft(noisy) * self.spectrum / (self.spectrum + variance))

    def divergence(self, noisy, variance):
        return (self.spectrum / (self.spectrum + variance)).mean((1, 2))


def soft(noisy, variance):
    beams = torch.fft.fft(noisy, norm="ortho")
    return torch.fft.ifft(beams.sgn() * (beams.abs() - 1.3 * variance.sqrt()).relu(), norm="ortho")


@pytest.mark.parametrize("front_end", [nf.RandomSelection, nf.Hybrid])
def test_oamp_around_the_wiener_denoiser_reaches_the_lmmse_estimate(front_end):
    system = nf.System(num_antennas=128, num_subcarriers=16)
    spectrum = torch.exp(-torch.arange(128, dtype=torch.float64) / 10)
    spectrum /= spectrum.mean()
    root = torch.fft.ifft(spectrum.sqrt().diag(), norm="ortho")
    h = gaussian(2, 16, 128) @ root
    pilots = front_end(system, 64, per_trial=False).observe(h, 15, seed=1)
    seen = pilots.front_end.measure(root[None])
    gram = seen.mH @ seen + pilots.noise_variance.view(-1, 1, 1) * torch.eye(64)
    exact = pilots.y @ torch.linalg.solve(gram, seen.mH @ root)
    first, last = (nf.nmse_db(nf.Unrolled(system, Wiener(spectrum), n)(pilots).h, exact) for n in (1, 30))
    assert first > -10 and last < -35


@pytest.mark.parametrize("front_end", [nf.RandomSelection, nf.Hybrid])
@pytest.mark.parametrize(("iteration", "layers"), [("ista", 40), ("amp", 15), ("oamp", 25)])
def test_sparse_channels_are_recovered(front_end, iteration, layers):
    beams = torch.zeros(4, 4, 64, dtype=torch.complex128)
    beams[..., [3, 20, 41]] = gaussian(4, 4, 3)
    h = torch.fft.ifft(beams)
    pilots = front_end(SMALL, 32).observe(h, 40, seed=1)
    first, last = (nf.nmse_db(nf.Unrolled(SMALL, soft, n, iteration)(pilots).h, h) for n in (1, layers))
    assert first > -10 and last < -35


class Halving:
    """Stands in for a layer's `Denoise`."""

    def __call__(self, noisy, variance):
        self.variance = variance
        return noisy / 2

    def divergence(self):
        return torch.full_like(self.variance, 0.25)


@pytest.fixture
def problem():
    _, pilots = simulate(trials=2, front_end=nf.RandomSelection(SMALL, 32), dtype=torch.complex128)
    observation = Observation.of(SMALL, pilots)
    return Problem.of(observation, observation.signal)


def test_an_ista_layer_is_its_formula(problem):
    x, denoise = gaussian(2, 4, 64), Halving()
    change = problem.back_project(problem.residual(x))
    torch.testing.assert_close(ISTA()(problem, x, None, denoise)[0], (x + change) / 2)
    torch.testing.assert_close(denoise.variance.flatten(), change.abs().square().mean((1, 2)), rtol=1e-4, atol=0)


def test_an_amp_layer_is_its_formula(problem):
    x, onsager = gaussian(2, 4, 64), gaussian(2, 4, 32, seed=1)
    z = problem.residual(x) + onsager
    new, next_onsager = AMP()(problem, x, onsager, Halving())
    torch.testing.assert_close(new, (x + 2 * problem.back_project(z)) / 2)
    torch.testing.assert_close(next_onsager, 2 * 0.25 * z)


@pytest.mark.parametrize("front_end", [nf.RandomSelection, nf.Hybrid])
def test_the_linear_step_knows_its_error(front_end):
    observation = Observation.of(SMALL, front_end(SMALL, 32).observe(h := gaussian(64, 4, 64), 10, seed=1))
    problem = Problem.of(observation, observation.signal)
    weighted, level, _ = problem.linear_step(problem.signal)
    error = problem.back_project(weighted) - h / observation.scale[:, None, None]
    assert float(error.abs().square().mean() / level.mean()) == pytest.approx(1, abs=0.05)


@torch.no_grad()
def test_a_users_iteration_gets_its_state_and_weights_of_its_own_in_each_layer():
    states = []

    class Landweber(nn.Module):
        def __init__(self):
            super().__init__()
            self.step = nn.Parameter(torch.tensor(1.0))

        def forward(self, problem, x, state, denoise):
            states.append(state)
            return denoise(x + self.step * problem.back_project(problem.residual(x)), problem.noise), len(states)

    channels, pilots = simulate()
    network = nf.Unrolled(SMALL, lambda noisy, variance: noisy, 3, Landweber())
    torch.testing.assert_close(network(pilots).h, nf.LeastSquares(SMALL)(pilots).h)
    assert states == [None, 1, 2] and len(list(network.parameters())) == 3
    assert score(network, channels, pilots) < -2
