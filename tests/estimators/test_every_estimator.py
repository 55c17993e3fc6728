"""What must hold for every estimator, learned or not."""

import math
from copy import deepcopy
from dataclasses import replace
from functools import cache

import pytest
import torch
from helpers import SMALL, simulate

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")


SNAPSHOTS = replace(SMALL, num_antennas=32, snapshot_times=(0, 1e-3, 2e-3))


@cache
def fitted(kind, system, **options):
    return kind(system, num_channels=16, **options).fit(nf.Scenario(2))


BUILDERS = {
    "dlomp": lambda system, paths: nf.DLOMP(system, paths),
    "dlomp_literal": lambda system, paths: nf.DLOMP(
        system, paths, interpolate_peaks=False, joint_gains=False, track_peak=False
    ),
    "dlomp_unfolded": lambda system, paths: nf.load_checkpoint("dlomp_unfolded", system, paths),
    "dlomp_coherent": lambda system, paths: nf.CoherentDLOMP(system, paths),
    "dlomp_coherent_unfolded": lambda system, paths: nf.load_checkpoint("dlomp_coherent_unfolded", system, paths),
    "dlomp_refined": lambda system, paths: nf.Refined(nf.DLOMP(system, paths)),
    "pomp_uniform": lambda system, paths: nf.PolarOMP(system, paths),
    "pomp_nonuniform": lambda system, paths: nf.PolarOMP(system, paths, sampling="nonuniform"),
    "omp_farfield": lambda system, paths: nf.PolarOMP(system, paths, sampling="far_field"),
    "psomp_refined": lambda system, paths: nf.PolarOMP(
        system, paths, sampling="nonuniform", atoms_per_path=2, iterations=2, far_ring=True, components=2
    ),
    "hf_omp": lambda system, paths: nf.HybridFieldOMP(system, paths, atoms_per_path=2),
    "music": lambda system, paths: nf.MUSIC(system, paths, iterations=3),
    "ls": lambda system, paths: nf.LeastSquares(system),
    "lmmse": lambda system, paths: deepcopy(fitted(nf.LMMSE, system)),
    "gmm": lambda system, paths: deepcopy(fitted(nf.GMM, system, num_components=2)),
    "omp": lambda system, paths: nf.OMP(system, torch.fft.fft(torch.eye(system.num_antennas)), paths),
    "sbl": lambda system, paths: nf.SBL(system, iterations=4),
    "unrolled": lambda system, paths: nf.Unrolled(system, nf.BeamGains(system)),
}
# Each estimator's name, with the number of paths that it is told, and its system.
SET_UPS = [
    *((name, "auto", SMALL) for name in BUILDERS),
    *((name, 2, SMALL) for name in BUILDERS if "omp" in name),
    *((name, "auto", SNAPSHOTS) for name in ("dlomp", "dlomp_coherent_unfolded", "ls", "lmmse", "gmm", "unrolled")),
    ("music", 2, SNAPSHOTS),
    *(("sbl_net", "auto", system) for system in (SMALL, SNAPSHOTS)),
]


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


@pytest.fixture(params=SET_UPS, ids=lambda each: f"{each[0]}-{each[1]}{'-snapshots' * (each[2] is SNAPSHOTS)}")
def estimator(request):
    name, paths, system = request.param
    return nf.load_checkpoint(name, system) if name == "sbl_net" else BUILDERS[name](system, paths)


def simulate_for(estimator, **options):
    front_end = nf.FullArray(estimator.system) if isinstance(estimator, nf.SBLNet) else None
    return simulate(estimator.system, paths=2, front_end=front_end, **options)


@pytest.fixture
def drawn(estimator):
    return simulate_for(estimator, trials=4, snr_db=10, dtype=torch.complex128)


def times(pilots, factor):
    return nf.Pilots(pilots.y * factor, pilots.front_end, pilots.noise_variance * abs(factor) ** 2)


def test_a_phase_on_the_pilots_reappears_on_the_estimate(estimator, drawn):
    _, pilots = drawn
    torch.testing.assert_close(estimator(times(pilots, 1j)).h, 1j * estimator(pilots).h)


@pytest.mark.parametrize(("scale", "noise_known"), [(1e-12, True), (1e-12, False), (1e6, True)])
def test_the_scale_of_the_input_does_not_matter(estimator, scale, noise_known):
    channels, pilots = simulate_for(estimator, snr_db=10)
    small = times(pilots, scale)
    if not noise_known:
        pilots, small = (nf.Pilots(each.y, each.front_end) for each in (pilots, small))
    expected = nf.nmse_db(estimator(pilots).h, channels.h).item()
    assert nf.nmse_db(estimator(small).h, channels.h * scale).item() == pytest.approx(expected, abs=0.05)


def test_a_zero_trial_gives_zero_and_leaves_its_batch_alone(estimator, drawn):
    _, pilots = drawn
    y = pilots.y.clone()
    y[2] = 0
    expected = estimator(pilots).h.clone()
    expected[2] = 0
    torch.testing.assert_close(estimator(nf.Pilots(y, pilots.front_end, pilots.noise_variance)).h, expected)
    assert not estimator(nf.Pilots(y * 0, pilots.front_end)).h.any()


def test_a_trial_gives_the_same_answer_in_any_batch(estimator, drawn):
    _, pilots = drawn
    whole = estimator(pilots).h
    torch.testing.assert_close(torch.cat([estimator(pilots[i : i + 1]).h for i in range(len(pilots))]), whole)
    estimator.memory_budget_mb = 1
    torch.testing.assert_close(estimator(pilots).h, whole)


@pytest.mark.parametrize("noise", [None, 0.0])
@pytest.mark.parametrize("antennas", [4, 16])
def test_tiny_arrays_without_noise_keep_gradients_finite(build, antennas, noise):
    system = replace(SMALL, num_antennas=antennas, num_subcarriers=2)
    channels, pilots = simulate(system, snr_db=math.inf, front_end=nf.TwoSubarrays(system, 4))
    y = pilots.y.clone().requires_grad_()
    loss = nf.nmse(build(system, 2)(nf.Pilots(y, pilots.front_end, noise)).h, channels.h).mean()
    loss.backward()
    assert loss.isfinite() and y.grad.isfinite().all() and y.grad.any()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_estimate_has_the_precision_of_the_pilots(estimator, dtype):
    channels, pilots = simulate_for(estimator, trials=2, dtype=dtype)
    estimate = estimator(pilots)
    assert estimate.h.dtype == dtype and estimate.h.shape == channels.h.shape


def test_pilots_of_another_system_are_refused(build):
    with pytest.raises(nf.InputError, match="num_antennas=64"):
        build(replace(SMALL, num_antennas=32), 1)(simulate(trials=1)[1])


def test_autocast_changes_nothing(build):
    estimator = build(SMALL, 2)
    expected = estimator(simulate(paths=2, trials=2)[1]).h
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(estimator(simulate(paths=2, trials=2)[1]).h, expected)
        assert torch.is_autocast_enabled("cpu")
