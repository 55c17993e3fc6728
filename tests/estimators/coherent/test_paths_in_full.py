"""Many rays, independent sources, sources that move, and packets with their own timing."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import normal

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning", "ignore::nf_torch.ScreeningWarning")
TIMES = 5e-3 * np.arange(8)
LINE = nf.System(128, num_subcarriers=8, distance_range=(2, 20), snapshot_times=TIMES)
PORTS = nf.System(64, num_subcarriers=1, distance_range=(1, 21), snapshot_port=np.arange(32))


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def half(system):
    return nf.RandomSelection(system, system.num_antennas // 2)


def moving(speed, distances=(3, 8), paths=3):
    return nf.Scenario(paths, distance_range=distances, speed=speed, exact_geometry=True)


def estimated(pilots, h, **options):
    """The estimate and its NMSE in dB, which it must predict within 3 dB."""
    estimate = nf.CoherentDLOMP(pilots.front_end.system, **options)(pilots)
    error = float(nf.nmse_db(estimate.h, h))
    assert 10 * float(estimate.predicted_nmse.mean().log10()) == pytest.approx(error, abs=3)
    return estimate, error


def each_alone(pilots, h):
    return float(nf.nmse_db(nf.CoherentDLOMP(pilots.front_end.system.one_snapshot)(pilots.flat()).h, h.flatten(0, 1)))


def test_many_rays_are_all_found_unless_max_paths_is_set():
    system = nf.System(128, num_subcarriers=32)
    h = nf.Scenario(20).draw(system, 3, 0).h
    pilots = half(system).observe(h, 20)
    estimate, error = estimated(pilots, h)
    assert error < -33 and ((estimate.num_paths - 20).abs() <= 2).all()
    for most in (12, 16):
        assert nf.CoherentDLOMP(system, max_paths=most)(pilots).num_paths.max() <= most


def test_a_cluster_is_not_taken_for_rays():
    system = nf.System(num_subcarriers=32)
    pilots = half(system).observe(nf.Clustered().draw(system, 6, 0).h, 10)
    assert nf.CoherentDLOMP(system)(pilots).num_paths.max() <= 12


@pytest.mark.parametrize(("snr_db", "known", "most_db"), [(10, True, -10), (10, False, -8), (35, True, -24)])
def test_independent_sources_are_found_from_the_covariance(snr_db, known, most_db):
    h = nf.IndependentSources().draw(PORTS, 6, 0).h
    pilots = nf.Hybrid(PORTS, 8).observe(h, snr_db)
    pilots = pilots if known else nf.Pilots(pilots.y, pilots.front_end)
    error, textbook = (float(nf.nmse_db(each(PORTS)(pilots).h, h)) for each in (nf.CoherentDLOMP, nf.SBL))
    assert textbook < most_db and error < textbook + 1


def test_message_passing_that_diverges_is_caught():
    system = replace(PORTS, snapshot_port=np.arange(64))
    h = nf.IndependentSources().draw(system, 3, 1, stream="validation").h
    pilots = nf.Hybrid(system, 8).observe(h, 35, 1, stream="validation")
    estimator = nf.load_checkpoint("dlomp_coherent_unfolded", system)
    assert nf.nmse_db(nf.WithDiffuse(nf.PolarOMP(system, 1), estimator)(pilots).h, h) < 6


@pytest.mark.parametrize(
    ("system", "scenario"),
    [
        (LINE, moving(1.5)),
        (LINE, moving(20.0)),
        (
            nf.System.panel(12, 12, num_subcarriers=8, distance_range=(0.5, 5), snapshot_times=TIMES),
            moving(4.0, (0.7, 2), 2),
        ),
    ],
    ids=["walker", "vehicle", "panel"],
)
def test_a_moving_user_is_followed(system, scenario):
    channels = scenario.draw(system, 4, 0)
    pilots = half(system).observe(channels.h, 10)
    estimate, error = estimated(pilots, channels.h)
    assert error < each_alone(pilots, channels.h) - 4
    assert (estimate.velocity - channels.velocity).norm(dim=1).median() < 0.5


def test_a_moving_user_is_predicted_along_its_track():
    h = moving(5.0).draw(LINE, 4, 0).h
    pilots = half(LINE).observe(h, 20)
    pilots.y[:, [3, 7]] = 0
    assert nf.nmse_db(nf.CoherentDLOMP(LINE)(pilots).h[:, [3, 7]], h[:, [3, 7]]) < -30


def test_a_users_array_in_the_near_field():
    system = nf.System(128, num_subcarriers=4, distance_range=(1, 8), snapshot_port=np.arange(16))
    h = moving(0.0, (1.5, 3), 2).draw(system, 3, 0).h
    estimate, error = estimated(half(system).observe(h, 10), h)
    assert error < -33 and estimate.velocity is None


def test_snapshots_that_share_nothing_are_as_good_as_each_alone():
    h = nf.Scenario(2).draw(LINE.one_snapshot, 16, 0).h.unflatten(0, (2, 8))
    pilots = half(LINE).observe(h, 10)
    assert estimated(pilots, h)[1] < each_alone(pilots, h) + 0.5


@pytest.mark.parametrize("spread", [0, 5e-9, 5e-7])
def test_each_packet_has_its_own_timing_and_phase(spread):
    system = nf.System(64, carrier_frequency=7e9, num_subcarriers=32, bandwidth=20e6, snapshot_times=TIMES)
    late = torch.exp(1j * spread * normal(4, 8, 1, 1).real * torch.tensor(system.offsets).float()[:, None])
    h = nf.Scenario(3).draw(system, 4, 0).h * late * normal(4, 8, 1, 1, seed=1).sgn()
    assert estimated(nf.FullArray(system).observe(h, 15), h)[1] < -44


def test_gradients_pass_through_tracks():
    h = moving(5.0, paths=1).draw(LINE, 1, 0).h
    pilots = half(LINE).observe(h, 20)
    with torch.enable_grad():
        y = pilots.y.requires_grad_()
        (gradient,) = torch.autograd.grad(nf.nmse_db(nf.CoherentDLOMP(LINE)(pilots.with_y(y)).h, h), y)
    assert gradient.isfinite().all() and gradient.any()


@pytest.mark.parametrize("shape", [(16, 40), (3, 16, 40)], ids=["shared", "for each subcarrier"])
def test_sbl_on_a_users_dictionary_finds_its_atoms_and_trains_it(shape):
    system, atoms = nf.System(16, subcarrier_offsets=(1e6, -1e6, 0)), torch.nn.Parameter(normal(*shape))
    h = (atoms.detach()[..., [3, 17]] @ normal(8, 3, 2, 1, seed=1))[..., 0]
    estimator, pilots = nf.SBL(system, atoms), nf.Hybrid(system, 10).observe(h, 30)
    with torch.enable_grad():
        error = nf.nmse_db(estimator(pilots).h, h)
        error.backward()
    assert error < -27 and atoms.grad.any() and list(estimator.parameters()) == [atoms]
    with pytest.raises(nf.InputError, match="16 antennas"):
        nf.SBL(system, normal(15, 40))


def test_sbl_on_a_panel_with_a_front_end_that_changes():
    system = nf.System.panel(4, 4, polarisations=2, num_subcarriers=2, snapshot_port=np.arange(6))
    h = nf.Scenario(2).draw(system, 4, 0).h
    masks = normal(4, 6, 32).real.argsort(2) < 12
    assert nf.nmse_db(nf.SBL(system)(nf.FrontEnd(system, antenna_mask=masks).observe(h, 20)).h, h) < -12


@pytest.mark.parametrize(
    ("name", "trials", "most_db"),
    [
        ("benchmarks/thz_clusters_10db", 2, -21),
        ("benchmarks/sources_10db", 8, -11.5),
        ("snapshots/near_vehicle", 7, -35),
        ("snapshots/both_ends", 2, -35),
        ("faults/packets_timing", 1, -44.5),
    ],
)
def test_the_reference_files(shared, name, trials, most_db):
    data = nf.load_data(shared / f"{name}.npz", check_fit=False)
    assert estimated(data.pilots(0, trials), data.channels(0, trials))[1] < most_db


@pytest.mark.filterwarnings("error::nf_torch.InputWarning")
def test_many_rays_are_not_taken_for_noise(shared):
    nf.load_data(shared / "benchmarks/thz_clusters_20db.npz")
