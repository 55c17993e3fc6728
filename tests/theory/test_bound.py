import math
from dataclasses import replace

import pytest
import torch
from helpers import SMALL, TABLE_II, simulate

import nf_torch as nf
from nf_torch.theory import cramer_rao_bound

WIDE = replace(SMALL, num_antennas=32, num_subcarriers=5, bandwidth=2e9)


@pytest.mark.parametrize("gains", ["coherent", "free"])
@pytest.mark.parametrize("front_end", [nf.TwoSubarrays(WIDE, 16), nf.Hybrid(WIDE, 16), nf.RandomSelection(WIDE, 16)])
def test_against_the_fisher_information_from_autograd(gains, front_end):
    channels, pilots = simulate(WIDE, 2, 2, 10, front_end=front_end, dtype=torch.complex128, max_excess_distance=5)
    paths = channels.paths[1:]
    offsets = torch.tensor(WIDE.offsets)

    def channel(theta):
        if gains == "free":
            gain = torch.view_as_complex(theta[4:].view(2, 5, 2))
        else:
            gain = torch.complex(theta[6:8], theta[8:])[:, None] * torch.exp(
                -2e-9j * torch.pi * offsets * theta[4:6, None]
            )
        return (gain[..., None] * nf.steering_vector(WIDE, theta[:2], theta[2:4])).sum(0)[None]

    if gains == "free":
        rest = [torch.view_as_real(paths.subcarrier_gain(WIDE))]
    else:
        rest = [paths.delay * 1e9, paths.gain.real, paths.gain.imag]
    theta = torch.cat([part.flatten() for part in (paths.cos_angle, paths.distance, *rest)])

    def jacobian(function):
        return torch.func.jacrev(lambda theta: torch.view_as_real(function(theta)).flatten())(theta)

    measured, whole = jacobian(lambda theta: pilots.front_end[1:].measure(channel(theta))), jacobian(channel)
    covariance = torch.linalg.inv(2 / pilots.noise_variance[1] * measured.T @ measured)
    bound = cramer_rao_bound(pilots, channels.paths, gains)[1]
    deviations = torch.cat([bound.cos_angle_std, bound.distance_std])
    torch.testing.assert_close(deviations, covariance.diagonal()[:4].sqrt(), rtol=1e-3, atol=0)
    assert bound.nmse == pytest.approx(float((whole @ covariance @ whole.T).trace()) / (5 * 32), rel=1e-4)


def test_refined_dlomp_reaches_the_free_gain_bound():
    system = replace(TABLE_II, num_subcarriers=4)
    channels, pilots = simulate(system, 1, 500, 15, distance_range=(10, 30), cos_angle_range=(-0.8, 0.8))
    bound, estimate = cramer_rao_bound(pilots, channels.paths, "free"), nf.Refined(nf.DLOMP(system, 1))(pilots)
    assert nf.nmse(estimate.h, channels.h).mean() == pytest.approx(float(bound.nmse.mean()), rel=0.08)
    for name in ("cos_angle", "distance"):
        scores = (getattr(estimate, name) - getattr(channels.paths, name)) / getattr(bound, f"{name}_std")
        assert scores.square().mean().sqrt() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("subcarriers", "gains", "unknowns"), [(4, "coherent", 5), (4, "free", 10), (1, "coherent", 4)]
)
@pytest.mark.parametrize("squint", [True, False])
def test_on_the_full_array_each_real_unknown_costs_half_a_noise_variance(subcarriers, gains, unknowns, squint):
    system = replace(SMALL, num_subcarriers=subcarriers, beam_squint=squint)
    channels, pilots = simulate(system, snr_db=0, front_end=nf.FullArray(system))
    nmse = cramer_rao_bound(pilots, channels.paths, gains).nmse
    torch.testing.assert_close(nmse, torch.full_like(nmse, unknowns / 2 / (64 * subcarriers)), rtol=1e-3, atol=0)


@pytest.mark.parametrize(("cos_angle", "distance"), [(1.0, 5.0), (0.2, math.inf)])
def test_the_channel_bound_survives_an_unknowable_distance(cos_angle, distance):
    channels, pilots = simulate(trials=1)
    paths = replace(channels.paths, cos_angle=torch.tensor([[cos_angle]]), distance=torch.tensor([[distance]]))
    bound = cramer_rao_bound(pilots, paths)
    assert 0 < bound.nmse < 1e-3 and bound.distance_std > 10
