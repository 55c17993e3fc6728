import pytest
import torch
from helpers import SMALL, simulate

import nf_torch as nf
from nf_torch.fitting.fit import fit_gains
from nf_torch.fitting.gains import CoherentGains, FreeGains
from nf_torch.fitting.information import descent_of
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support


@pytest.mark.parametrize("front_end", [nf.TwoSubarrays(SMALL, 32), nf.Hybrid(SMALL, 32)])
def test_gains_agree_with_lapack(front_end):
    channels, pilots = simulate(paths=3, front_end=front_end, dtype=torch.complex128)
    observation = Observation.of(SMALL, pilots)
    fit = fit_gains(observation, Support.on_line(channels.paths.cos_angle, 1 / channels.paths.distance))
    atoms = pilots.front_end.measure(nf.steering_vector(SMALL, channels.paths.cos_angle, channels.paths.distance))
    expected = torch.linalg.lstsq(atoms.permute(0, 2, 3, 1), observation.signal[..., None], driver="gelsd").solution
    torch.testing.assert_close(fit.gain, expected[..., 0].mT)


@pytest.mark.parametrize("front_end", [nf.RandomSelection(SMALL, 32), nf.Hybrid(SMALL, 32)])
@pytest.mark.parametrize("gains", [lambda delay_m: FreeGains(), CoherentGains], ids=["free", "coherent"])
def test_the_descent_is_minus_half_the_gradient(front_end, gains):
    channels, pilots = simulate(paths=2, front_end=front_end, dtype=torch.complex128)
    paths, observation = channels.paths, Observation.of(SMALL, pilots)
    support = Support(paths.cos_angle[..., None] + 1e-3, 1 / paths.distance, gains(paths.distance + 0.1))
    values = support.parameters().requires_grad_()
    fit = fit_gains(observation, support.with_parameters(values))
    (gradient,) = torch.autograd.grad(fit.cost.sum(), values)
    torch.testing.assert_close(descent_of(observation, fit), -gradient.flatten(1) / 2, rtol=1e-5, atol=1e-6)
