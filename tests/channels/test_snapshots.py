"""Moving users, ports, and the elements of TR 38.901."""

from dataclasses import replace

import pytest
import torch

import nf_torch as nf
from nf_torch.channels.rays import direction_of
from nf_torch.channels.tr38901.element import element_amplitude, tilted

STILL = nf.System(num_antennas=8, num_subcarriers=4)
MOVING = replace(STILL, snapshot_times=(0, 1e-4, 2e-4))
MODELS = [nf.Scenario(3), nf.PartlyVisible(), nf.Clustered(antenna_error=0.1)]


def unit(h):
    return h / h.flatten(1).norm(dim=1)[:, None, None]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("system", [STILL, nf.System.panel(2, 2, polarisations=2, num_subcarriers=4)])
def test_the_first_snapshot_is_the_draw_without_snapshots(model, system):
    h = replace(model, speed=10).draw(replace(system, snapshot_times=MOVING.snapshot_times), 3).h
    assert h.shape == (3, 3, 4, 8)
    torch.testing.assert_close(h.abs().square().mean((1, 2, 3)), torch.ones(3))
    torch.testing.assert_close(unit(h[:, 0]), unit(model.draw(system, 3).h))
    assert not torch.allclose(h[:, 0], h[:, 1], atol=1e-2)


@pytest.mark.parametrize("model", MODELS)
def test_a_standing_user_differs_by_port_alone(model):
    h = model.draw(replace(STILL, snapshot_times=(0, 0, 1, 1), snapshot_port=(0, 1, 0, 1)), 2).h
    torch.testing.assert_close(h[:, :2], h[:, 2:])
    assert not torch.allclose(h[:, 0], h[:, 1], atol=1e-2)


def test_a_path_turns_by_its_doppler_shift():
    drawn = nf.Scenario(speed=10).draw(MOVING, 50)
    turn = (drawn.h[:, 1, 0, 0] / drawn.h[:, 0, 0, 0]).angle()
    torch.testing.assert_close(turn, 2 * torch.pi * 1e-4 * drawn.paths.doppler[:, 0])
    assert 0.95 < drawn.paths.doppler.abs().max() * MOVING.wavelength / 10 <= 1


def test_the_standard_element_and_the_tilt():
    azimuth, elevation = torch.tensor([[0, 32.5, 0, 180], [0, 0, 32.5, 0]]).deg2rad()
    level = 20 * element_amplitude(direction_of(azimuth, elevation)).log10()
    torch.testing.assert_close(level, torch.tensor([0.0, -3, -3, -30]))
    below = direction_of(torch.tensor(0.0), torch.tensor(-12.0).deg2rad())
    torch.testing.assert_close(tilted(below, 12), torch.tensor([0.0, 0, 1]))


def test_tr38901_moves():
    pytest.importorskip("sionna.phy")
    model = nf.TR38901(los=False, speed=10, element_pattern="38.901", tilt_deg=10)
    h = model.draw(MOVING, 2).h
    torch.testing.assert_close(unit(h[:, 0]), unit(model.draw(STILL, 2).h))
    assert not torch.allclose(h[:, 0], h[:, 1], atol=1e-2)
