"""The coherent estimators on arrays that are not a line."""

import numpy as np
import pytest
import torch
from helpers import score, simulate

import nf_torch as nf
from nf_torch.theory import cramer_rao_bound

pytestmark = pytest.mark.filterwarnings("ignore:This input is outside")
BAND = {"num_subcarriers": 8, "distance_range": (1, 10)}
RANDOM = np.random.default_rng(0)
PANEL = nf.System.panel(12, 20, **BAND)
TURN = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
KEPT = RANDOM.permutation(240)[:200]
ARRAYS = {
    "panel": PANEL,
    "two polarisations": nf.System.panel(8, 16, polarisations=2, **BAND),
    "turned, shuffled, with holes": nf.System(
        antenna_positions=np.array(PANEL.antenna_positions)[KEPT] @ TURN + 3, **BAND
    ),
    "modular": nf.System.modular(8, 8, gap_in_wavelengths=20, **BAND),
    "ring": nf.System.ring(96, **BAND),
    "irregular": nf.System(antenna_positions=RANDOM.uniform(0, 0.1, (160, 3)) * (0, 1, 1), **BAND),
    "cloud": nf.System(antenna_positions=RANDOM.uniform(0, 0.04, (128, 3)), **BAND),
    "sparse, in a wide band": nf.System.panel(12, 12, spacing_in_wavelengths=1, bandwidth=2e9, **BAND),
}


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


def half(system):
    return nf.RandomSelection(system, system.num_antennas // 2)


@pytest.mark.parametrize("name", ARRAYS)
def test_three_paths_are_near_the_bound(name):
    channels, pilots = simulate(ARRAYS[name], 3, 32, 10, front_end=half(ARRAYS[name]))
    bound = 10 * cramer_rao_bound(pilots, channels.paths).nmse.mean().log10()
    assert score(nf.CoherentDLOMP(ARRAYS[name]), channels, pilots) < bound + 1


@pytest.mark.parametrize("front_end", [nf.Hybrid, nf.TwoSubarrays])
def test_other_front_ends_on_a_panel(front_end):
    channels, pilots = simulate(PANEL, 2, 16, 20, front_end=front_end(PANEL, 120))
    bound = 10 * cramer_rao_bound(pilots, channels.paths).nmse.mean().log10()
    assert score(nf.CoherentDLOMP(PANEL), channels, pilots) < bound + 2


def test_the_intervals_cover_on_a_panel():
    channels, pilots = simulate(
        PANEL, 1, 500, 20, front_end=half(PANEL), distance_range=(1, 3), cos_angle_range=(-0.8, 0.8)
    )
    estimate = nf.CoherentDLOMP(PANEL, 1)(pilots)
    for name in ("direction", "distance"):
        error, deviation = getattr(estimate, name) - getattr(channels.paths, name), getattr(estimate, f"{name}_std")
        assert (error.abs() < 1.96 * deviation).float().mean() == pytest.approx(0.95, abs=0.025)
    assert (estimate.position - channels.position).norm(dim=1).median() < 0.05


@pytest.mark.parametrize("name", ["panel", "two polarisations", "modular", "ring", "irregular"])
def test_clusters_on_any_array(name):
    system = ARRAYS[name]
    channels = nf.Clustered().draw(system, 4, 1)
    pilots = nf.FullArray(system).observe(channels.h, 10)
    assert score(nf.load_checkpoint("dlomp_coherent_unfolded", system, held_out=name == "ring"), channels, pilots) < -15


def test_a_shadow_on_a_corner_of_a_panel():
    _, y, z = torch.tensor(PANEL.antenna_positions).T
    profile = (((y - 0.04) / 0.004).sigmoid() * ((0.04 - z) / 0.004).sigmoid()).float()
    h = nf.Scenario(1).draw(PANEL, 4).h * profile
    estimate = nf.CoherentDLOMP(PANEL)(half(PANEL).observe(h, 20))
    assert (estimate.num_paths == 1).all() and nf.nmse_db(estimate.h, h) < -35


def test_independent_gains_on_two_polarisations():
    system = ARRAYS["two polarisations"]
    channels, pilots = simulate(system, 2, 8, 10, front_end=half(system), independent_gains=True)
    estimate = nf.CoherentDLOMP(system)(pilots)
    assert estimate.delay.isnan().all() and nf.nmse_db(estimate.h, channels.h) < -25


@pytest.mark.parametrize("name", ["two polarisations", "modular", "cloud"])
def test_the_rules_of_every_estimator_hold(name):
    system = ARRAYS[name]
    channels, pilots = simulate(system, 2, 3, 10, front_end=half(system), dtype=torch.complex128)
    estimator, y = nf.CoherentDLOMP(system), (pilots.y * torch.tensor([1, 0, 1])[:, None, None]).requires_grad_()
    whole = estimator(pilots).h
    assert nf.nmse_db(estimator(nf.Pilots(pilots.y * 1e-9j, pilots.front_end, 1e-19)[2:]).h, whole[2:] * 1e-9j) < -100
    with torch.device("meta"):
        assert nf.nmse_db(estimator(pilots).h, whole) < -100
    with torch.enable_grad():
        h = estimator(nf.Pilots(y, pilots.front_end)).h
        nf.nmse_db(h, channels.h).backward()
    assert not h[1].any() and y.grad.isfinite().all() and y.grad.any()


def test_a_search_that_would_not_fit_is_refused():
    system = nf.System.modular(4, 4, gap_in_wavelengths=3000, num_subcarriers=1)
    with pytest.raises(nf.UnsupportedInput, match=r"MB.*system\.distance_range"):
        nf.CoherentDLOMP(system)(nf.FullArray(system).observe(torch.ones(1, 1, 64, dtype=torch.complex64), 10))


@pytest.mark.parametrize(
    ("name", "limit"), [("thz_subarrays_10db", -24), ("street_panel", -32.5), ("umi_los_panel", -20)]
)
def test_the_reference_arrays(shared, name, limit):
    data = nf.load_data(shared / f"{name}.npz", check_fit=False)
    h = data.channels(0, 24)
    pilots = data.pilots(0, 24) if data.has_pilots else half(data.system).observe(h, 10)
    estimate = nf.load_checkpoint("dlomp_coherent_unfolded", data.system, held_out=False)(pilots)
    assert nf.nmse_db(estimate.h, h) < limit
    assert data.position is None or (estimate.position - data.position).norm(dim=1).median() < 0.1
