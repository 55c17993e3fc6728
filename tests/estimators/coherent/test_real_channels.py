"""Clustered and partly blocked channels: the diffuse stage, profiles, and the predicted error."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import placed, score, simulate

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("ignore:This input is outside")
SYSTEM = nf.System(num_antennas=128, num_subcarriers=16, bandwidth=25e6, distance_range=(3, 40))
HALF = nf.RandomSelection(SYSTEM, 64)


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(params=["classical", "learned"])
def build(request):
    if request.param == "classical":
        return lambda system, **settings: nf.CoherentDLOMP(system, **settings)
    return lambda system, **settings: nf.load_checkpoint("dlomp_coherent_unfolded", system, **settings)


def clustered(system=SYSTEM, front_end=HALF, snr_db=20, trials=12, dtype=torch.complex64, **scenario):
    channels = nf.Clustered(**scenario).draw(system, trials, 5, dtype=dtype)
    return channels, front_end.observe(channels.h, snr_db, 5)


def within_3_db(estimate, h):
    return float(((estimate.predicted_nmse / nf.nmse(estimate.h, h)).log10().abs() < 0.3).float().mean())


@pytest.mark.parametrize(("build", "known"), [("classical", False), ("learned", True)], indirect=["build"])
def test_clusters_are_denoised_with_or_without_the_noise_variance(build, known):
    channels, pilots = clustered(front_end=nf.FullArray(SYSTEM))
    estimate = build(SYSTEM, held_out=False)(pilots if known else nf.Pilots(pilots.y, pilots.front_end))
    assert nf.nmse_db(estimate.h, channels.h) < -26
    assert (estimate.noise_variance / pilots.noise_variance).median() == pytest.approx(1, abs=0.3)
    assert score(build(SYSTEM, diffuse=False), channels, pilots) > -10


@pytest.mark.parametrize("snr_db", [-5, 1, 10, 40])
@pytest.mark.parametrize("subcarriers", [1, 16])
def test_a_white_channel_comes_out_no_worse_than_the_pilots(build, snr_db, subcarriers):
    system = replace(SYSTEM, num_subcarriers=subcarriers)
    h = torch.randn(
        24 if subcarriers == 1 else 6,
        subcarriers,
        128,
        dtype=torch.complex64,
        generator=torch.Generator().manual_seed(0),
    )
    pilots = nf.FullArray(system).observe(h, snr_db)
    assert nf.nmse_db(build(system)(pilots).h, h) < nf.nmse_db(pilots.y, h) + 0.3


def test_a_combiner_does_about_as_well_as_a_selection(build):
    selected, combined = (
        score(build(SYSTEM), *clustered(front_end=each, snr_db=10, trials=6)) for each in (HALF, nf.Hybrid(SYSTEM, 64))
    )
    assert combined < selected + 2 and selected < -8


@pytest.mark.parametrize(
    "band",
    [
        {"num_subcarriers": 1},
        {"subcarrier_offsets": np.random.default_rng(0).uniform(-1e7, 1.5e7, 14)},
        {"num_subcarriers": 600},
    ],
    ids=["one", "uneven", "in parts"],
)
def test_other_bands(build, band):
    system = replace(SYSTEM, **band)
    channels, pilots = clustered(system, nf.FullArray(system), 10, 12 if system.num_subcarriers < 99 else 2)
    assert score(build(system, held_out=system.num_subcarriers == 1), channels, pilots) < (
        -11.5 if system.num_subcarriers == 1 else -16
    )


def test_learned_gains_beat_classical_ones_and_know_their_error():
    channels, pilots = clustered(snr_db=10, trials=32)
    options = {"held_out": False, "max_paths": 12}  # So that neither the blend nor rays replace the diffuse stage.
    learned = nf.load_checkpoint("dlomp_coherent_unfolded", SYSTEM, **options)(pilots)
    gain = nf.nmse(nf.CoherentDLOMP(SYSTEM, **options)(pilots).h, channels.h) / nf.nmse(learned.h, channels.h)
    assert 10 * gain.log10().mean() > 0.4 and within_3_db(learned, channels.h) > 0.8


def test_the_predicted_error_of_ideal_paths_and_of_a_gap(build):
    channels, pilots = simulate(SYSTEM, 3, 100, 10, front_end=HALF)
    estimate = build(SYSTEM)(pilots)
    assert within_3_db(estimate, channels.h) > 0.8
    assert (estimate.diffuse_share > 1e-3).float().mean() < 0.05
    assert (estimate.visibility.nan_to_num(1) < 1).any(2).float().mean() < 0.02
    channels, pilots = clustered(front_end=nf.TwoSubarrays(SYSTEM, 64), snr_db=30, los_probability=0)
    assert within_3_db(build(SYSTEM)(pilots), channels.h) > 0.6


def test_many_strong_ideal_paths_get_no_rest():
    pilots = simulate(SYSTEM, 6, 12, 30, front_end=HALF, max_excess_distance=30)[1]
    assert (nf.CoherentDLOMP(SYSTEM)(pilots).diffuse_share > 0).sum() <= 1


def test_the_rest_is_what_the_paths_leave(build):
    channels, pilots = clustered(trials=6)
    whole, paths = build(SYSTEM)(pilots), build(SYSTEM, diffuse=False)(pilots)
    torch.testing.assert_close(whole.diffuse_share, nf.nmse(paths.h, whole.h).clamp_max(1), atol=0.01, rtol=0)
    unchecked = build(SYSTEM, held_out=False)(pilots)  # The check may raise a prediction.
    assert (paths.predicted_nmse >= unchecked.predicted_nmse).all() and within_3_db(paths, channels.h) > 0.8


@pytest.mark.parametrize("front_end", [HALF, nf.Hybrid(SYSTEM, 64)], ids=["selection", "hybrid"])
def test_a_blocked_path_is_one_path_with_its_profile(build, front_end):
    x = torch.arange(128)
    profiles = torch.stack([((x - 40) / 3).sigmoid(), ((x - 30) / 2).sigmoid() * ((90 - x) / 6).sigmoid()])
    h = placed(SYSTEM, [-0.4, 0.3], [8.0, 20.0], torch.complex64) * profiles[:, None]
    estimate = build(SYSTEM)(front_end.observe(h, 20))
    assert estimate.num_paths.tolist() == [1, 1] and nf.nmse_db(estimate.h, h) < -38
    torch.testing.assert_close(estimate.visibility[:, 0], profiles / profiles.amax(1, keepdim=True), atol=0.03, rtol=0)


def test_a_near_path_fades_along_the_array():
    x = torch.arange(128) * SYSTEM.spacing
    fading = 3 / (9 + x.square() - 2 * 3 * x * 0.7).sqrt()
    h = placed(SYSTEM, [0.7], [3.0], torch.complex64) * fading
    estimate = nf.CoherentDLOMP(SYSTEM)(HALF.observe(h, 20))
    assert estimate.num_paths == 1 and nf.nmse_db(estimate.h, h) < -42


def test_the_stage_keeps_the_rules_of_every_estimator(build):
    _, pilots = clustered(trials=2, dtype=torch.complex128)
    estimator = build(SYSTEM)
    whole = estimator(pilots).h
    turned = nf.Pilots(pilots.y * 1e-9j, pilots.front_end, pilots.noise_variance * 1e-18)
    assert nf.nmse_db(estimator(turned).h, whole * 1e-9j) < -100
    assert nf.nmse_db(torch.cat([estimator(pilots[i : i + 1]).h for i in range(2)]), whole) < -100
    with torch.device("meta"):
        assert nf.nmse_db(estimator(pilots).h, whole) < -100


def test_untrained_it_is_classical_and_learns():
    channels, pilots = clustered(trials=4)
    estimator, y = nf.CoherentDLOMP(SYSTEM, mode="unfolded"), pilots.y.clone().requires_grad_()
    assert nf.nmse_db(estimator(pilots).h, nf.CoherentDLOMP(SYSTEM)(pilots).h) < -70
    optimiser = torch.optim.Adam(estimator.diffuse_stage.parameters(), 1e-3)
    for _ in range(2):  # The network's last layer starts at zero, so its first ones learn from the second step on.
        with torch.enable_grad():
            estimate = estimator(nf.Pilots(y, pilots.front_end, pilots.noise_variance))
            (nf.nmse_db(estimate.h, channels.h) + estimate.predicted_nmse.sum()).backward()
        optimiser.step()
    weights = [each for name, each in estimator.diffuse_stage.named_parameters() if "joint_networks" not in name]
    assert all(each.grad.isfinite().all() and each.grad.any() for each in (y, *weights))


def test_the_stage_follows_any_estimator(evaluate):
    channels, pilots = clustered()
    first = nf.Refined(nf.PolarOMP(SYSTEM, sampling="nonuniform"))
    assert score(nf.WithDiffuse(first), channels, pilots) < score(first, channels, pilots) - 4
    small = ("system.num_antennas=64", "front_end.num_measurements=56", "trials=4", "snr_db=20", "scenario=clustered")
    rows = evaluate("experiment=real_channels", *small, "baselines=[omp_farfield]").rows
    assert rows["omp_farfield_refined_diffuse"]["nmse_db"] < rows["omp_farfield_refined"]["nmse_db"] - 1
    assert rows["dlomp_coherent"]["predicted_nmse_db"] == pytest.approx(rows["dlomp_coherent"]["nmse_db"], abs=4)


# All antennas at 20 dB, then half of them at 0, 10 and 20 dB.
REFERENCE = {
    "umi_los": (-29, -13, -19, -21.5),
    "umi_nlos": (-24, -4, -5.5, -6),
    "street_rough": (-29, -14.5, -19.5, -25),
    "ultrasound": (-23, -10, -14.5, -17),
    "blocked": (-47, -22, -32.5, -42.6),
}


@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_channels(shared, name):
    data = nf.load_data(shared / f"{name}.npz", check_fit=False)
    system, h = data.system, data.channels()
    estimator, half = nf.load_checkpoint("dlomp_coherent_unfolded", system), nf.RandomSelection(system, h.shape[2] // 2)
    cases = ((nf.FullArray(system), 20), (half, 0), (half, 10), (half, 20))
    for (front_end, snr_db), limit in zip(cases, REFERENCE[name], strict=True):
        estimator.held_out = (
            snr_db == 10 and name == "umi_nlos"
        )  # The check triples the time, so one case stands for it.
        assert nf.nmse_db(estimator(front_end.observe(h, snr_db)).h, h) < limit
