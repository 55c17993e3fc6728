"""P-SOMP, P-SIGW, hybrid-field OMP and MUSIC, and the far paths that they meet."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, on_array, score, simulate
from omegaconf import OmegaConf

import nf_torch as nf
from nf_torch.evaluation.metrics import path_errors
from nf_torch.files.bundled import bundled
from nf_torch.theory import cramer_rao_bound

WIDE = replace(SMALL, num_subcarriers=16, bandwidth=1e9)


def configured(name, system, num_paths, **changes):
    settings = {**OmegaConf.load(bundled("conf") / "estimator" / f"{name}.yaml"), **changes}
    return getattr(nf, settings.pop("_target_").removeprefix("nf_torch."))(system, num_paths, **settings)


def source(system, cos_angle, distance, delay):
    """Paths of unit gain in one trial, in double precision."""
    cos_angle, distance, delay = torch.tensor([[cos_angle], [distance], [delay]], dtype=torch.float64)
    return nf.Paths(cos_angle, distance, delay, torch.ones_like(delay, dtype=torch.complex128))


def test_psomp_and_psigw_match_the_peers(shared):
    data, peer = nf.load_data(shared / "peer_3_paths.npz"), np.load(shared / "peer_3_paths.npz")
    psomp, pilots = configured("psomp", data.system, 3), data.pilots()
    on_grid = psomp(pilots)
    off_grid = nf.Refined(psomp).refine(pilots, on_grid)  # This is P-SIGW, without a second search.
    assert (on_grid.num_paths == 6).all()
    for estimate, key in ((on_grid, "peer_nmse_p_somp"), (off_grid, "peer_nmse_p_sigw")):
        assert nf.nmse_db(estimate.h, data.channels()) < 10 * np.log10(peer[key].mean()) + 1


def test_psigw_is_refined_psomp_and_counts_paths_off_the_grid():
    _, pilots = simulate(WIDE, 2, front_end=nf.FullArray(WIDE), dtype=torch.complex128, cos_angle_range=(-0.8, 0.8))
    refined = nf.Refined(configured("psomp", WIDE, 2))(pilots)
    assert nf.nmse_db(configured("psigw", WIDE, 2)(pilots).h, refined.h) < -50
    assert configured("psigw", WIDE, "auto")(pilots).num_paths.median() == 2


@pytest.mark.parametrize("front_end", [nf.TwoSubarrays(WIDE, 32), nf.Hybrid(WIDE, 32, True)])
def test_the_shortlist_finds_the_columns_of_the_full_search(front_end):
    _, pilots = simulate(WIDE, 2, front_end=front_end)
    fast, full = (configured("psomp", WIDE, 2, components=each)(pilots) for each in (4, None))
    torch.testing.assert_close(fast.h, full.h)


@pytest.mark.parametrize("num_paths", [2, "auto"])
def test_hf_omp_takes_each_path_from_its_own_dictionary(num_paths):
    estimator = nf.HybridFieldOMP(SMALL, num_paths, atoms_per_path=1, beta=1.2)
    cos_angle, inverse_distance = (part[len(part) // 2] for part in estimator.near.grid())
    paths = source(SMALL, [45 / 64, cos_angle], [math.inf, 1 / inverse_distance], [0, 1e-8])
    h = replace(paths, gain=paths.gain * torch.tensor([2, 1])).channel(SMALL)
    estimate = estimator(nf.FullArray(SMALL).observe(h, 60))
    torch.testing.assert_close(estimate.distance, paths.distance)
    assert nf.nmse_db(estimate.h, h) < -60


def test_hf_omp_splits_its_atoms_by_the_share_and_caps_them():
    _, pilots = simulate(paths=4, near_share=0.25)
    estimate = nf.HybridFieldOMP(SMALL, 4, near_share=0.25)(pilots)
    assert (estimate.num_paths == 16).all() and (estimate.distance.isinf().sum(1) == 12).all()


def test_refinement_keeps_plane_waves_and_moves_the_others():
    paths = source(SMALL, [0.71, -0.2], [math.inf, 2.0], [0, 1e-8])
    h = replace(paths, gain=paths.gain * torch.tensor([2, 1])).channel(SMALL)
    pilots = nf.FullArray(SMALL).observe(h, 60)
    hybrid = nf.Refined(nf.HybridFieldOMP(SMALL, 2, atoms_per_path=1, beta=1.2))(pilots)
    torch.testing.assert_close(hybrid.distance, paths.distance, rtol=0.01, atol=0)
    far = nf.Refined(nf.PolarOMP(SMALL, 2, sampling="far_field"))(pilots)
    assert far.distance.isinf().all() and far.cos_angle[0, 0] == pytest.approx(0.71, abs=1e-3)


def test_far_paths_are_scored_by_angle_alone():
    channels, pilots = simulate(WIDE, 3, near_share=0.3, front_end=nf.FullArray(WIDE))
    far = channels.paths.distance.isinf()
    assert (far.sum(1) == 2).all() and not channels.position.isinf().any()
    errors = path_errors(WIDE, nf.CoherentDLOMP(WIDE, 3)(pilots), channels.paths)
    assert np.isfinite(errors["angle"]).all()
    for name in ("distance", "distance_covered"):
        np.testing.assert_array_equal(np.isfinite(errors[name]), ~far)
    bound = cramer_rao_bound(pilots, channels.paths)
    assert torch.equal(bound.distance_std.isinf(), far) and bound.angle_std.isfinite().all()


@pytest.mark.parametrize("num_paths", [2, "auto"])
@pytest.mark.parametrize("over", ["subcarriers", "snapshots"])
def test_music_finds_places_off_the_grid(over, num_paths):
    paths, system = source(WIDE, [0.513, -0.271], [1.7, 3.1], [0, 4e-9]), replace(WIDE, bandwidth=4e8)
    if over == "snapshots":
        system = replace(SMALL, num_subcarriers=1, snapshot_times=tuple(1e-3 * np.arange(8)))
        paths = replace(paths, doppler=paths.delay.new_tensor([[0, 130]]))
    h = replace(paths, gain=paths.gain * torch.tensor([2, 1])).channel(system)
    estimate = nf.MUSIC(system, num_paths)(nf.TwoSubarrays(system, 48).observe(h, 30))
    torch.testing.assert_close(estimate.cos_angle, paths.cos_angle, rtol=0, atol=1e-3)
    torch.testing.assert_close(estimate.distance, paths.distance, rtol=0.02, atol=0)


def test_music_and_hf_omp_run_on_panels():
    system, channels, pilots = on_array("panel", trials=4)
    assert score(nf.MUSIC(system, 1), channels, pilots) < -25
    system, channels, pilots = on_array("dual", trials=4)
    assert score(nf.HybridFieldOMP(system, 1, atoms_per_path=2), channels, pilots) < -15


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nf.Scenario(2, near_share=50), "share from 0 to 1"),
        (lambda: nf.Scenario(2, near_share=0.5, exact_geometry=True), "no source to move"),
        (lambda: nf.MUSIC(SMALL, 5)(simulate()[1]), "more subcarriers"),
        (lambda: nf.PolarOMP(SMALL, 20, atoms_per_path=2)(simulate()[1]), "lower atoms_per_path"),
    ],
)
def test_bad_settings_name_their_remedy(call, message):
    with pytest.raises(nf.InputError, match=message):
        call()
