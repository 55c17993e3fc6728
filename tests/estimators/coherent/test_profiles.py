"""The profile stage alone, on one path whose place is known."""

import torch

import nf_torch as nf
from nf_torch.estimators.coherent.edges import EDGE_PENALTY
from nf_torch.estimators.coherent.profiles import penalised_cost, with_profiles
from nf_torch.fitting.fit import fit_gains
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support

SYSTEM = nf.System(num_antennas=128, num_subcarriers=8)
SHADOW = 1 - 0.8 * ((torch.linspace(0, 1, 128) - 0.6) / 0.02).sigmoid()


def flat_fit():
    """Of two trials with the same path: flat in the first, and shadowed in the second."""
    ones = torch.ones(2, 1)
    support = Support(0.3 * ones[..., None], ones / 20, CoherentGains(20 * ones))
    empty = Observation.of(SYSTEM, nf.Pilots(torch.ones(2, 8, 128, dtype=torch.complex64), nf.FullArray(SYSTEM)))
    h = support.channel(SYSTEM, support.gains.signature(empty.band))
    h[1] *= SHADOW
    observation = Observation.of(SYSTEM, nf.FullArray(SYSTEM).observe(h, 50))
    return observation, fit_gains(observation, support)


def test_only_the_shadowed_path_gets_a_profile():
    observation, flat = flat_fit()
    trials, support = with_profiles(observation, flat)
    assert trials.tolist() == [1] and support.gains.numbers.tolist() == [[3]]
    torch.testing.assert_close(support.gains.profile[0, 0], SHADOW, atol=2e-3, rtol=0)
    part = observation[trials]
    fit = fit_gains(part, support)
    torch.testing.assert_close(fit.residual_level(part), part.noise, atol=0, rtol=0.1)
    torch.testing.assert_close(
        penalised_cost(part, fit) - fit.cost, EDGE_PENALTY * fit.detection_level(part), atol=0, rtol=1e-3
    )


def test_no_profile_is_fitted_for_less_than_the_least_drop():
    observation, flat = flat_fit()
    assert with_profiles(observation, flat, 0.8 * flat.cost)[0].tolist() == [1]
    assert with_profiles(observation, flat, 1.01 * flat.cost)[0].tolist() == []
