"""The bound over times and ports, against the Fisher information from autograd."""

from dataclasses import replace

import pytest
import torch

import nf_torch as nf
from nf_torch.channels.paths import Paths
from nf_torch.theory import cramer_rao_bound

STILL = nf.System(num_antennas=12, num_subcarriers=3, distance_range=(0.2, 0.6))
SYSTEM = replace(STILL, snapshot_times=(1e-3, 1e-3, 2e-3, 2e-3, 4e-3), snapshot_port=(0, 1, 0, 1, 0))


@pytest.mark.parametrize(("front_end", "measured"), [(nf.RandomSelection, 5), (nf.Hybrid, 4)])
def test_the_bound_matches_autograd(front_end, measured):
    drawn = nf.Scenario(2, speed=3).draw(SYSTEM, 1, dtype=torch.complex128)
    pilots, true = front_end(SYSTEM, 6).observe(drawn.h, 10), drawn.paths
    pilots.y[:, measured:] = 0
    gains = (true.gain[..., None] * true.port_gain)[0].T
    start = torch.cat([true.cos_angle, true.distance, 1e9 * true.delay, true.doppler, gains.real, gains.imag])

    def channel(x):
        ports = torch.complex(x[4:6], x[6:]).T[None]
        paths = Paths(x[:1], x[1:2], x[2:3] / 1e9, torch.ones_like(true.gain), doppler=x[3:4], port_gain=ports)
        return paths.channel(SYSTEM)

    def slopes(function):
        return torch.func.jacrev(lambda x: torch.view_as_real(function(x)).flatten())(start).flatten(1)

    seen, whole = slopes(lambda x: pilots.front_end.measure(channel(x))[:, :measured]), slopes(channel)
    covariance = torch.linalg.inv(2 / pilots.noise_variance * seen.T @ seen)
    deviation, bound = covariance.diagonal().sqrt().view(-1, 2), cramer_rao_bound(pilots, true)
    found = torch.cat([bound.cos_angle_std, bound.distance_std, bound.doppler_std])
    torch.testing.assert_close(found, deviation[[0, 1, 3]], rtol=1e-4, atol=0)
    error = (covariance @ whole.T @ whole).trace() / drawn.h.abs().square().sum()
    torch.testing.assert_close(bound.nmse[0], error, rtol=1e-4, atol=0)


def test_one_path_costs_half_a_noise_variance_for_each_real_unknown():
    system = nf.System.panel(3, 4, polarisations=2, num_subcarriers=3, snapshot_port=(0, 1, 2), distance_range=(0.1, 1))
    drawn = nf.Scenario().draw(system, 2, dtype=torch.complex128)
    bound = cramer_rao_bound(nf.FullArray(system).observe(drawn.h, 0), drawn.paths)
    unknowns = 4 + 2 + 2 * 3  # Place and delay, the second polarisation, and the ports' gains.
    assert bound.nmse.tolist() == pytest.approx([unknowns / 2 / drawn.h[0].numel()] * 2, rel=1e-3)
    assert bound.doppler_std is None
