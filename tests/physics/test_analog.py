import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import nf_torch as nf
from nf_torch.training.clustered import ANALOG

LINE, PANEL = nf.System(32, num_subcarriers=1), nf.System.panel(8, 16, num_subcarriers=1)
DUAL = nf.System.modular(4, 4, 1, 2, polarisations=2, num_subcarriers=1)
ODD = [nf.System(2, num_subcarriers=1), nf.System(13, num_subcarriers=1), nf.System.panel(3, 5, num_subcarriers=1)]
RANDOM = [{"tilt_deg": None}, {"selection": "random"}]


def built(system, **settings):
    return (nf.BeamCodebook if "selection" in settings else nf.Subarrays)(system, **settings)


@pytest.mark.parametrize("system", [LINE, PANEL, DUAL, *ODD])
@pytest.mark.parametrize("settings", [{}, {"tilt_deg": -12}, {"selection": "sector"}, {"selection": "every"}, *RANDOM])
def test_rows_are_orthonormal(system, settings):
    for count in (None, 1) if settings == RANDOM[0] else (None, 1, system.num_antennas - 1, system.num_antennas):
        matrix = built(system, num_measurements=count, **settings).matrix[0]
        assert count in (None, len(matrix))
        torch.testing.assert_close(matrix @ matrix.mH, torch.eye(len(matrix), dtype=matrix.dtype))


@pytest.mark.parametrize("system", [LINE, PANEL, DUAL])
def test_default_sizes(system):
    front_ends = nf.Subarrays(system), nf.BeamCodebook(system), nf.BeamCodebook(system, selection="every")
    assert [system.num_antennas / each.num_measurements for each in front_ends] == [4, 4, 2]


def test_a_block_is_vertical_and_has_one_polarisation():
    for row in nf.Subarrays(DUAL).matrix[0].ne(0).numpy():
        assert np.ptp(np.array(DUAL.antenna_positions)[row], axis=0) == pytest.approx([0, 0, 3 * DUAL.spacing])
        assert np.ptp(np.array(DUAL.antenna_polarisation)[row]) == 0


def test_the_tilt_points_at_its_wave():
    wave = nf.steering_vector(LINE, torch.tensor([0.5]), torch.tensor([1e6])).flatten()
    gains = (nf.Subarrays(LINE, tilt_deg=30).matrix[0] @ wave).abs() / wave[0].abs()
    torch.testing.assert_close(gains, torch.full((8,), 2.0))
    upwards = torch.tensor(np.exp(1j * math.pi / PANEL.wavelength * np.array(PANEL.antenna_positions)[:, 2]))
    torch.testing.assert_close((nf.Subarrays(PANEL, tilt_deg=30).matrix[0] @ upwards.cfloat()).abs().min().item(), 2.0)


def test_a_sector_is_a_rectangle_and_every_skips_beams():
    def used(front_end, *shape):
        return torch.fft.fft2(front_end.matrix[0].conj().view(-1, *shape)).abs().amax(0) > 1

    sector = used(nf.BeamCodebook(PANEL), 8, 16).roll((2, 4), (0, 1))
    assert sector[:4, :8].all() and sector.sum() == 32
    assert used(nf.BeamCodebook(LINE, selection="every"), 1, 32).tolist() == [[True, False] * 16]


@pytest.mark.parametrize("system", [DUAL, nf.System.panel(1, 16, num_subcarriers=1)])
@pytest.mark.parametrize("settings", [{"tilt_deg": 10}, {"selection": "sector"}, *RANDOM])
def test_the_listing_of_the_antennas_does_not_matter(system, settings):
    order = np.random.default_rng(0).permutation(system.num_antennas)
    labels = system.antenna_polarisation and np.array(system.antenna_polarisation)[order]
    other = replace(system, antenna_positions=np.array(system.antenna_positions)[order], antenna_polarisation=labels)
    torch.testing.assert_close(built(other, **settings).matrix, built(system, **settings).matrix[..., order])


@pytest.mark.parametrize("settings", RANDOM)
def test_random_weights_follow_the_seed_and_the_trial(settings):
    h, front_end = nf.Scenario().draw(LINE, 3).h, built(LINE, **settings)
    matrix = front_end.observe(h, 10).front_end.matrix
    assert not torch.equal(matrix[0], matrix[1])
    assert torch.equal(front_end.observe(h[1:], 10, first_trial=1).front_end.matrix, matrix[1:])
    assert built(LINE, per_trial=False, **settings).observe(h, 10).front_end.is_shared


def test_bad_settings_and_arrays_without_a_lattice_are_refused():
    for settings in ({"size": 0}, {"tilt_deg": 100}, {"selection": "all"}, {"num_measurements": 33}):
        with pytest.raises(nf.InputError, match=next(iter(settings))):
            built(LINE, **settings)
    for kind in (nf.Subarrays, nf.BeamCodebook):
        with pytest.raises(nf.InputError, match="rows and columns"):
            kind(nf.System.ring(32))


def test_the_variants_for_training_fit_the_smallest_line():
    system = nf.System(8, num_subcarriers=1)
    assert all(build(system, 4).observe(nf.Scenario().draw(system, 2).h, 10).y.shape[2] == 4 for build, _ in ANALOG)
