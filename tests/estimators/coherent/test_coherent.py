import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, TABLE_II, placed, score, simulate

import nf_torch as nf
from nf_torch.theory import cramer_rao_bound

NARROW = replace(TABLE_II, num_subcarriers=1)
SIXTEEN = replace(TABLE_II, num_subcarriers=16)


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


def gap_to_bound(system, paths, trials, snr_db=10, **options):
    channels, pilots = simulate(system, paths, trials, snr_db, max_excess_distance=40, **options)
    bound = 10 * cramer_rao_bound(pilots, channels.paths).nmse.mean().log10()
    return score(nf.CoherentDLOMP(system), channels, pilots) - bound


@pytest.mark.parametrize(("paths", "limit"), [(1, -42.5), (3, -38)])
def test_table_ii_with_and_without_the_noise_variance(paths, limit):
    channels, pilots = simulate(TABLE_II, paths, 200, 10, max_excess_distance=40)
    for given in (pilots, nf.Pilots(pilots.y, pilots.front_end)):
        estimate = nf.CoherentDLOMP(TABLE_II)(given)
        assert nf.nmse_db(estimate.h, channels.h) < limit
        assert (estimate.num_paths == paths).float().mean() > 0.95
        assert estimate.explained.mean() == pytest.approx(1 / 1.1, abs=0.01)


@pytest.mark.parametrize("snr_db", [-10, 30])
def test_line_of_sight_is_on_the_bound(snr_db):
    assert abs(gap_to_bound(TABLE_II, 1, 150, snr_db)) < 1


UNEVEN = np.random.default_rng(0).uniform(-3e7, 7e7, 20)
COMB = np.random.default_rng(0).permutation(64)[:20] * 1.5e6


@pytest.mark.parametrize(
    ("system", "front_end"),
    [
        (SIXTEEN, nf.RandomSelection),
        (SIXTEEN, nf.Hybrid),
        (SIXTEEN, nf.FullArray),
        (replace(TABLE_II, subcarrier_offsets=UNEVEN), nf.TwoSubarrays),
        (replace(TABLE_II, subcarrier_offsets=COMB), nf.TwoSubarrays),
        (replace(SIXTEEN, bandwidth=2e9), nf.TwoSubarrays),
        (replace(SIXTEEN, antenna_spacing=0.01), nf.TwoSubarrays),
        (replace(SIXTEEN, antenna_spacing=0.003), nf.RandomSelection),
        (NARROW, nf.RandomSelection),
    ],
    ids=["selection", "hybrid", "full", "uneven", "comb", "2 GHz", "sparse array", "dense array", "one subcarrier"],
)
def test_other_front_ends_and_bands_are_near_the_bound(system, front_end):
    assert gap_to_bound(system, 2, 24, 20, front_end=front_end(system)) < 2


@pytest.mark.parametrize(
    ("system", "draw"),
    [
        (replace(SIXTEEN, carrier_frequency=3.5e9), {"distance_range": (5, 11), "cos_angle_range": (-0.9, 0.9)}),
        (replace(SIXTEEN, carrier_frequency=3.5e9), {"distance_range": (5, 8), "cos_angle_range": (0.9, 0.97)}),
        (replace(NARROW, distance_range=(1, 2)), {"cos_angle_range": (0, 0.95)}),
        (replace(SIXTEEN, carrier_frequency=7e9), {"distance_range": (10, 70), "cos_angle_range": (0.99, 1)}),
        (replace(TABLE_II, bandwidth=6e9), {}),
        (replace(SIXTEEN, bandwidth=3e9, antenna_spacing=0.0107), {}),
    ],
    ids=["an 11 m array", "beside its gap", "a user at 1 m", "endfire", "6 GHz", "aliases in a wide band"],
)
def test_one_search_suffices_where_chirps_fail(system, draw):
    channels, pilots = simulate(system, 1, 40, 10, **draw)
    assert nf.nmse(nf.CoherentDLOMP(system, 1)(pilots).h, channels.h).max() < 0.02


@pytest.mark.parametrize("share", [0, 0.5, 2])
def test_a_wrong_noise_variance_does_no_harm(share):
    channels, pilots = simulate(SIXTEEN, 2, 24, 10)
    misled, estimator = nf.Pilots(pilots.y, pilots.front_end, share * pilots.noise_variance), nf.CoherentDLOMP(SIXTEEN)
    assert score(estimator, channels, misled) < score(estimator, channels, pilots) + 0.5
    assert nf.DLOMP(SIXTEEN)(misled).num_paths.float().mean() < 3.5


def test_ten_times_the_array():
    system = nf.System(num_antennas=2560, carrier_frequency=100e9, num_subcarriers=16, distance_range=(20, 300))
    assert gap_to_bound(system, 2, 12) < 3


def test_the_intervals_cover_and_the_delay_is_free():
    channels, pilots = simulate(SIXTEEN, 1, 600, 10, distance_range=(5, 25), max_excess_distance=20)
    estimate = nf.CoherentDLOMP(replace(SIXTEEN, delay_window=(0, 151e-9)), 1)(pilots)
    for name in ("cos_angle", "distance"):
        covered = (getattr(estimate, name) - getattr(channels.paths, name)).abs() < 1.96 * getattr(
            estimate, f"{name}_std"
        )
        assert covered.float().mean() == pytest.approx(0.95, abs=0.025)
    assert ((estimate.delay - channels.paths.delay).abs() < 3e-10).float().mean() > 0.99


@pytest.mark.parametrize("distance", [5.0, 70.0, math.inf])
def test_endfire_and_the_far_field(distance):
    cos_angles = [-1.0, -0.998, 0.0, 0.6, 0.998, 1.0]
    h = placed(TABLE_II, cos_angles, [distance] * 6, torch.complex64)
    estimate = nf.CoherentDLOMP(TABLE_II)(nf.TwoSubarrays(TABLE_II).observe(h, 30))
    assert nf.nmse(estimate.h, h).max() < 1e-5 and (estimate.num_paths == 1).all()
    torch.testing.assert_close(estimate.cos_angle[:, 0], torch.tensor(cos_angles), atol=1e-3, rtol=0)


def test_a_combiner_with_uneven_rows_and_blind_directions():
    beams = torch.fft.fft(torch.eye(64))[:24] * torch.logspace(-1, 1, 24)[:, None]
    h = placed(SMALL, [0.6, 0.4, 0.15], [2.0, 5.0, 3.0])
    pilots = nf.FrontEnd(SMALL, combiner=beams).observe(h, math.inf)
    assert nf.nmse_db(nf.CoherentDLOMP(SMALL, 1)(pilots).h, h) < -60


@pytest.mark.parametrize(("subcarriers", "paths", "snr_db"), [(16, 1, 10), (16, 3, 10), (4, 1, 10), (16, 1, -10)])
def test_independent_gains_are_noticed(subcarriers, paths, snr_db):
    system = replace(TABLE_II, num_subcarriers=subcarriers)
    channels, pilots = simulate(system, paths, 24, snr_db, independent_gains=True)
    estimate = nf.CoherentDLOMP(system)(pilots)
    assert estimate.delay[:, 0].isnan().float().mean() > 0.9
    assert nf.nmse_db(estimate.h, channels.h) < score(nf.Refined(nf.DLOMP(system, paths)), channels, pilots) + 0.3


def test_revision_repairs_paths_that_overlap():
    drawn = simulate(NARROW, 2, 100, 20, cos_angle_range=(0.0, 0.2))
    assert score(nf.CoherentDLOMP(NARROW, 2), *drawn) < score(nf.CoherentDLOMP(NARROW, 2, revise=False), *drawn) - 1


@pytest.mark.parametrize(("name", "limit"), [("peer_1_path", -36.5), ("peer_3_paths", -33), ("peer_ray_traced", -27)])
def test_the_peers_channels(shared, name, limit):
    data = nf.load_data(shared / f"{name}.npz", check_fit=False)
    assert nf.nmse_db(nf.CoherentDLOMP(data.system)(data.pilots()).h, data.channels()) < limit


@pytest.mark.parametrize(("front_end", "limit"), [(nf.RandomSelection, -30), (nf.TwoSubarrays, -21.5)])
def test_the_ray_traced_street(shared, front_end, limit):
    data = nf.load_data(shared / "street_canyon.npz")
    estimate = nf.CoherentDLOMP(data.system)(front_end(data.system).observe(data.channels(), 10))
    assert nf.nmse_db(estimate.h, data.channels()) < limit
    assert (estimate.position - data.position).norm(dim=1).median() < 0.5


def test_untrained_it_is_classical_and_every_parameter_gets_a_gradient():
    channels, pilots = simulate(paths=2, trials=24, snr_db=-5)
    estimator = nf.CoherentDLOMP(SMALL, 2, mode="unfolded")
    with torch.enable_grad():
        h = estimator(pilots).h
        nf.nmse_db(h, channels.h).backward()
    torch.testing.assert_close(h, nf.CoherentDLOMP(SMALL, 2)(pilots).h)
    # Ideal paths do not reach the diffuse stage; test_real_channels.py covers it.
    path_parameters = [*estimator.layers.parameters(), *estimator.soft_paths.parameters()]
    assert all(each.grad.isfinite().all() and each.grad.any() for each in path_parameters)


def gain_of_shipped_weights(paths, snr_db, held_out=True):
    """In dB over the classical mode. Untrained weights give 0."""
    drawn = simulate(NARROW, 1, 150 if held_out else 500, snr_db)
    unfolded = score(nf.load_checkpoint("dlomp_coherent_unfolded", NARROW, paths, held_out=held_out), *drawn)
    return score(nf.CoherentDLOMP(NARROW, paths, held_out=held_out), *drawn) - unfolded


@pytest.mark.parametrize(("paths", "snr_db", "gain"), [(1, -20, 7.6), (1, -10, 1), ("auto", -10, 1)])
def test_the_shipped_weights_help_near_the_noise(paths, snr_db, gain):
    # The check on held-out pilots gives the classical mode most of this gain too.
    assert gain_of_shipped_weights(paths, snr_db, held_out=False) > gain


@pytest.mark.parametrize(("paths", "snr_db"), [("auto", -20), ("auto", 0)])
def test_the_shipped_weights_do_no_harm_where_they_cannot_help(paths, snr_db):
    assert gain_of_shipped_weights(paths, snr_db) > -0.3


def test_two_paths_a_lobe_or_two_apart_at_one_delay():
    channels, pilots = simulate(SIXTEEN, 2, 40, 20, cos_angle_range=(0.3, 0.36), distance_range=(15, 16))
    assert nf.nmse(nf.CoherentDLOMP(SIXTEEN)(pilots).h, channels.h).max() < 1e-2


def test_close_paths_in_the_narrowest_band():
    system = replace(SIXTEEN, bandwidth=12e3)
    assert score(nf.CoherentDLOMP(system), *simulate(system, 2, 8, 20, cos_angle_range=(0.3, 0.36))) < -30


def test_the_subarrays_peaks_of_two_equal_paths_are_paired_on_one_subcarrier():
    phases = torch.linspace(0, 6, 24)[:, None, None]
    first, second = placed(NARROW, [-0.7876, -0.7152], [19.0, 37.0], torch.complex64)
    h = first + torch.exp(1j * phases) * second
    assert nf.nmse(nf.CoherentDLOMP(NARROW, 2)(nf.TwoSubarrays(NARROW).observe(h, 20)).h, h).max() < 0.01


def test_a_reflection_that_reaches_part_of_the_array_does_not_blow_up_in_the_gap():
    h = placed(SIXTEEN, [-0.5, -0.2, 0.1, 0.4], [20.0, 30.0, 40.0, 50.0], torch.complex64) * (torch.arange(256) > 130)
    assert nf.nmse(nf.CoherentDLOMP(SIXTEEN)(nf.TwoSubarrays(SIXTEEN).observe(h, 20)).h, h).mean() < 0.7
