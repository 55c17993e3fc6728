"""Recordings that are spoilt as testbeds spoil them give what the sound part allows, and say so."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ARRAYS, clean_arrays, simulate

import nf_torch as nf

SYSTEM = nf.System(num_antennas=64, num_subcarriers=32, bandwidth=20e6, distance_range=(1.0, 10.0))
NULLS, DEAD = [0, 1, 2, 16, 30, 31], [5, 22, 23, 47]
CHANNELS, CLEAN = simulate(SYSTEM, 2, 4, 15, front_end=nf.FullArray(SYSTEM))
H = CHANNELS.h


def noise(*shape):
    """Of the variance that CLEAN has."""
    unit = torch.randn(*shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(5))
    return unit * CLEAN.noise_variance.sqrt().float()[:, None, None]


def spoilt(subcarriers=slice(None), measurements=slice(None), value=0, pilots=CLEAN):
    y = pilots.y.clone()
    y[:, subcarriers, measurements] = value
    return nf.Pilots(y, pilots.front_end)


def run(estimator, pilots, says, *more):
    with pytest.warns(nf.ScreeningWarning, match=says) as caught:
        estimate = estimator(pilots, *more)
    assert len(caught) == 1
    return estimate


def tally(pilots, screening=None):
    return (screening or nf.Screening()).tally(pilots)


def decibels(estimate):
    return float(nf.nmse_db(estimate.h, H))


@pytest.fixture(scope="module")
def clean_db():
    return decibels(nf.CoherentDLOMP(SYSTEM)(nf.Pilots(CLEAN.y, CLEAN.front_end)))


NOISY = spoilt(measurements=DEAD, value=H[..., DEAD] + 18 * noise(4, 32, 4))
SCATTERED = torch.rand(4, 32, 64, generator=torch.Generator().manual_seed(1)) < 0.028
CASES = {
    "null_zero": (spoilt(NULLS), r"6 of 32 subcarriers \(0-2, 16, 30-31\)", 3.5),
    "null_nan": (spoilt(NULLS, value=math.nan), "6 of 32 subcarriers", 3.5),
    "filler": (spoilt(NULLS, value=1 + 1j), "6 of 32 subcarriers", 3.5),
    "comb_zero": (spoilt(slice(1, None, 2)), "16 of 32 subcarriers", 4.5),
    "dc_spike": (spoilt(16, value=CLEAN.y[:, 16] + 8 * H.abs().max()), r"1 of 32 subcarriers \(16\)", 1),
    "one_nan_sample": (spoilt(3, 7, math.nan), "scattered NaN or zeros in 4 of 4", 0.2),
    "dead_zero": (spoilt(measurements=DEAD), r"4 of 64 measurements \(5, 22-23, 47\)", 1),
    "dead_nan": (spoilt(measurements=DEAD, value=math.nan), "4 of 64 measurements", 1),
    "dead_noise": (spoilt(measurements=DEAD, value=noise(4, 32, 4)), "4 of 64 measurements", 1),
    "stuck": (spoilt(measurements=DEAD, value=1), "4 of 64 measurements", 1),
    "null_noise": (spoilt(NULLS, value=noise(4, 6, 64)), r"6 of 32 subcarriers \(0-2, 16, 30-31\)", 3.5),
    "comb_noise": (spoilt(slice(1, None, 2), value=noise(4, 16, 64)), "16 of 32 subcarriers", 4.5),
    "edge_noise": (spoilt(measurements=[0, 1, 20, 41], value=noise(4, 32, 4)), r"\(0-1, 20, 41\)", 1.5),
    "scattered_nan": (nf.Pilots(CLEAN.y.masked_fill(SCATTERED, math.nan), CLEAN.front_end), "scattered NaN", 0.5),
    "noisy_ant": (NOISY, "unequal noise in 4 of 4", 1),
    "noisy_and_nulls": (spoilt(NULLS, pilots=NOISY), "6 of 32 subcarriers.*unequal noise in 4 of 4", 4),
}


@pytest.mark.parametrize("case", CASES)
def test_a_fault_is_named_and_costs_only_its_samples(case, clean_db):
    pilots, says, loss = CASES[case]
    estimate = run(nf.CoherentDLOMP(SYSTEM), pilots, says)
    assert decibels(estimate) < clean_db + loss and estimate.gain.shape[2] == 32


@pytest.mark.parametrize("kind", ["rows_unequal", "coloured"])
def test_noise_ahead_of_the_combiner_is_whitened_as_if_it_were_given(kind):
    rows = nf.Hybrid(SYSTEM, 24).matrix[0]
    rows = rows * torch.logspace(0, 2, 24)[:, None] if kind == "rows_unequal" else rows + 1.5 * rows[0]
    with_covariance = nf.FrontEnd(SYSTEM, combiner=rows).observe(H, 15, noise_at="antennas")
    estimator = nf.CoherentDLOMP(SYSTEM, 2)
    learned = run(estimator, nf.Pilots(with_covariance.y, with_covariance.front_end), "ahead of the combiner in 4 of 4")
    assert decibels(learned) < decibels(estimator(with_covariance)) + 0.7


def left_out(pilots):
    """The subcarriers and the measurements that every trial leaves out, if none leaves out more."""
    counts = tally(pilots)
    assert set(counts.subcarriers) | set(counts.measurements) <= {0, len(pilots)}
    return np.flatnonzero(counts.subcarriers).tolist(), np.flatnonzero(counts.measurements).tolist()


@pytest.mark.parametrize("guards", [0, 1, noise(4, 6, 64)], ids=["zero", "filler", "noise"])
def test_a_stuck_antenna_and_a_leak_hide_no_guards(guards):
    pilots = spoilt(measurements=9, value=0.5, pilots=spoilt(NULLS, value=guards))
    assert left_out(pilots) == (NULLS, [9])
    pilots.y[:, 8] += 50 * noise(4, 1, 64)[:, 0]
    assert left_out(pilots) == (sorted([*NULLS, 8]), [9])


def test_noisy_antennas_hide_no_guards_of_noise():
    y = spoilt(NULLS, value=noise(4, 6, 64)).y
    for antennas, level in (([7], 6), (DEAD, 30)):
        y[..., antennas] += level * noise(4, 32, len(antennas))
        assert left_out(nf.Pilots(y, CLEAN.front_end)) == (NULLS, [])


def test_the_pilots_of_a_sparse_comb_among_noise_are_no_leaks():
    gaps = [index for index in range(32) if index % 4]
    assert left_out(spoilt(gaps, value=noise(4, 24, 64))) == (gaps, [])


@pytest.mark.parametrize("period", [5.3, 9, 40])
def test_a_fade_to_the_noise_on_one_subcarrier_stays(period):
    fade = 1 - torch.exp(2j * torch.pi * (torch.arange(32) - 16) / period)
    assert tally(nf.Pilots(H * fade[:, None] + noise(4, 32, 64) / 10, CLEAN.front_end)).line() is None


def test_noise_is_weighed_at_a_high_snr_and_beside_guards():
    y = H + noise(4, 32, 64) / 100
    y[..., DEAD] = 6 * noise(4, 32, 4)
    pilots = nf.Pilots(y, CLEAN.front_end)
    assert tally(pilots).unequal == tally(spoilt(NULLS, pilots=pilots)).unequal == 4


def test_chains_that_hold_noise_alone_are_left_out_or_doubted():
    front_end = nf.Hybrid(SYSTEM, 24, per_trial=False)

    def broken(h, chains, snr_db):
        pilots = front_end.observe(h, snr_db)
        pilots.y[..., chains] -= pilots.front_end.measure(h)[..., chains]
        return nf.Pilots(pilots.y, pilots.front_end)

    assert left_out(broken(H, [3, 4, 9], 25)) == ([], [3, 4, 9])
    assert "kept 1 of 24 measurements (3)" in tally(broken(nf.Scenario(1).draw(SYSTEM, 4).h, [3], 15)).line()


def test_beams_and_subarrays_in_a_shadow_are_no_dead_chains():
    h = nf.PartlyVisible(1).draw(SYSTEM, 16).h
    for rows in (torch.fft.fft(torch.eye(64)), torch.block_diag(*noise(4, 8, 8).view(8, 4, 8))):
        assert tally(nf.FrontEnd(SYSTEM, combiner=rows / rows[0].norm()).observe(h, 25)).line() is None


def test_a_beam_that_holds_a_path_is_not_noisy():
    h = nf.Scenario(1, independent_gains=True).draw(SYSTEM, 8).h
    pilots = nf.FrontEnd(SYSTEM, combiner=torch.fft.fft(torch.eye(64), norm="ortho")).observe(h, 0)
    assert tally(pilots).line() is None


def test_a_trial_of_one_filler_is_lost_but_a_noiseless_plane_wave_is_not():
    y = CLEAN.y.clone()
    y[1] = 1
    assert tally(nf.Pilots(y, CLEAN.front_end)).lost == 1 and tally(nf.Pilots(y, CLEAN.front_end, 0)).lost == 0


@pytest.mark.parametrize("key", ["combiner", "antenna_mask", "antenna_indices", "noise_variance", "noise_covariance"])
def test_what_describes_a_lost_trial_may_be_nan_too(key, tmp_path):
    described = {"combiner": np.eye(64) + 0.1j, "antenna_mask": np.ones(64), "antenna_indices": np.arange(64.0)}
    described |= {"noise_variance": np.array(0.03), "noise_covariance": 0.03 * np.eye(64)}
    arrays = {"antenna_mask": np.ones(64)} if key.startswith("noise") else {}
    arrays |= {"y": CLEAN.y.numpy().copy(), key: np.stack([described[key]] * 4)}
    arrays["y"][1] = arrays[key][1] = np.nan

    def read():
        np.savez(tmp_path / "lost.npz", carrier_frequency=28e9, subcarrier_offsets=SYSTEM.offsets, **arrays)
        with warnings.catch_warnings(action="ignore"):
            return nf.load_data(tmp_path / "lost.npz", system={"num_antennas": 64}, check_fit=False).pilots()

    assert tally(read()).lost == 1
    arrays[key][2] = np.nan
    with pytest.raises(nf.InputError, match=key):
        read()


BUILDERS = {
    "dlomp": lambda: nf.DLOMP(SYSTEM, 2),
    "refined": lambda: nf.Refined(nf.DLOMP(SYSTEM, 2)),
    "with_diffuse": lambda: nf.WithDiffuse(nf.PolarOMP(SYSTEM, 2)),
    "lmmse": lambda: nf.LMMSE(SYSTEM, 16).fit(nf.Scenario(2)),
    "genie": lambda: nf.GenieLS(SYSTEM),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_other_estimators_run_on_two_subarrays_with_nulls_and_dead_antennas(name):
    pilots, estimator = nf.TwoSubarrays(SYSTEM, 48).observe(H, 15), BUILDERS[name]()
    more = [CHANNELS.paths] * (name == "genie")
    broken = spoilt(NULLS, value=math.nan, pilots=spoilt(measurements=[5, 30], pilots=pilots))
    estimate = run(estimator, broken, "6 of 32 subcarriers.*2 of 48 measurements", *more)
    assert decibels(estimate) < decibels(estimator(pilots, *more)) + 3


def test_a_polarised_panel_with_its_own_antennas_in_each_trial():
    system = replace(ARRAYS["dual"], num_subcarriers=16)
    channels, pilots = simulate(system, 1, 2, 20, front_end=nf.RandomSelection(system, 48))
    broken = spoilt([0, 8], pilots=spoilt(measurements=[3], value=math.nan, pilots=pilots))
    assert nf.nmse_db(run(nf.CoherentDLOMP(system, 1), broken, "2 of 16").h, channels.h) < -35


def test_a_trial_depends_on_neither_its_batch_nor_its_scale_and_gradients_flow():
    y = torch.stack([CASES[case][0].y[i] for i, case in enumerate(("null_nan", "dead_nan", "noisy_ant", "dc_spike"))])
    y, estimator = y.to(torch.complex128).requires_grad_(), nf.CoherentDLOMP(SYSTEM, 2)
    whole = run(estimator, nf.Pilots(y, CLEAN.front_end), "3 of 4 trials").h
    alone = [run(estimator, nf.Pilots(1e-9j * each[None], CLEAN.front_end), "1 of 1").h for each in y.detach()]
    torch.testing.assert_close(torch.cat(alone) / 1e-9j, whole.detach(), atol=1e-5, rtol=0)
    nf.nmse(whole, H).sum().backward()
    assert y.grad.isfinite().all() and y.grad.flatten(1).any(1).all() and not y.grad[0, NULLS].any()


def test_a_nan_trial_gives_zero_and_all_nan_is_refused():
    y, estimator = CLEAN.y.clone(), nf.LeastSquares(SYSTEM)
    y[1], estimator.memory_budget_mb = math.nan, 0.1
    estimate = run(estimator, nf.Pilots(y, CLEAN.front_end), "NaN.* 1 of 4 trials")
    torch.testing.assert_close(estimate.h, y.nan_to_num())
    with pytest.raises(nf.InputError, match="NaN"):
        estimator(nf.Pilots(y * math.nan, CLEAN.front_end))


def test_places_can_be_named_and_the_screening_switched_off():
    named = nf.Screening(detect=False, weigh=False, subcarriers=NULLS, antennas=[63], measurements=np.array([0]))
    pilots = spoilt(NULLS, value=math.nan, pilots=nf.TwoSubarrays(SYSTEM, 32).observe(H, 15))
    assert "(0-2, 16, 30-31) and 2 of 32 measurements (0, 31)" in tally(pilots, named).line()
    off = nf.Screening(detect=False, weigh=False)
    assert tally(CASES["noisy_and_nulls"][0], off).line() is None
    for screening, says in (
        (off, "NaN"),
        (nf.Screening(antennas=[64]), "64"),
        (nf.Screening(True, True, range(32)), "every"),
    ):
        with pytest.raises(nf.InputError, match=says):
            tally(pilots, screening)


@pytest.mark.parametrize("snr_db", [-10, 15, 40, math.inf])
@pytest.mark.parametrize("model", [nf.Scenario(3, independent_gains=True), nf.PartlyVisible(1), nf.Clustered()])
def test_clean_channels_pass_untouched(model, snr_db):
    h = model.draw(SYSTEM, 8).h
    for front_end in (nf.FullArray(SYSTEM), nf.Hybrid(SYSTEM, 32)):
        assert tally(nf.Pilots((pilots := front_end.observe(h, snr_db)).y, pilots.front_end)).line() is None


@pytest.mark.parametrize("subcarriers", [8, 16])
def test_a_strong_subcarrier_among_faded_ones_is_no_leak(subcarriers):
    _, pilots = simulate(nf.System(num_subcarriers=subcarriers), 1, 200, 10, independent_gains=True)
    assert tally(pilots).reduced == 0


def test_a_run_on_a_file_with_nan_has_one_note_and_scores_what_was_measured(evaluate, tmp_path):
    arrays = clean_arrays(SYSTEM, trials=4, snr_db=20)
    arrays["y"][:, NULLS], arrays["y"][0], arrays["h"][:, NULLS[:3]], arrays["h"][:, NULLS[3:]] = 0, np.nan, np.nan, 0
    np.savez(tmp_path / "nulls.npz", **arrays)
    options = ("estimator=dlomp_coherent", "baselines=[omp_farfield]", "refine=true", "memory_budget_mb=0.1")
    done = evaluate(f"data.path={tmp_path / 'nulls.npz'}", *options, "screening.antennas=[2]")
    row, (note,) = done.rows["dlomp_coherent"], [note for note in done.results["notes"] if "Screening" in note]
    assert row["zero_channels"] == 1 and row["nmse_db"] < -38 and "Screening" not in done.err
    assert "6 of 32 subcarriers" in note and "measurements (2)" in note and "in 1 of 4 trials" in note


def test_a_run_counts_trials_of_zeros_or_a_filler_and_does_not_score_them(evaluate, tmp_path):
    arrays = clean_arrays(SYSTEM, trials=4, snr_db=20)
    arrays["y"][1], arrays["y"][2] = 0, 1
    np.savez(tmp_path / "lost.npz", **arrays)
    done = evaluate(f"data.path={tmp_path / 'lost.npz'}", "estimator=ls", "baselines=[]")
    assert done.rows["ls"]["zero_channels"] == 2
    assert "from, in 1 of 4 trials; found only zeros in 1 of 4" in " ".join(done.results["notes"])


def test_a_leak_in_a_file_of_channels_is_not_scored(evaluate, tmp_path):
    arrays = clean_arrays(SYSTEM, trials=2)
    arrays["h"][:, 16] += 8 * np.abs(arrays["h"]).max()
    np.savez(tmp_path / "leak.npz", **arrays)
    options = ("data.keys.y=none", "front_end=full", "snr_db=20", "estimator=ls", "baselines=[]")
    done = evaluate(f"data.path={tmp_path / 'leak.npz'}", *options)
    assert done.rows["ls"]["nmse_db"] < -12 and "scores pass over" in " ".join(done.results["notes"])


RIGHT = {"null_zero": -40, "null_nan": -40, "comb_zero": -37.6, "dc_spike": -40, "dead_zero": -40.7}
RIGHT |= {"dead_nan": -40.7, "noisy_ant": -40.7, "one_nan_packet": -40.6, "rows_unequal": -37.7, "coloured": -37.3}


@pytest.mark.parametrize("name", RIGHT)
def test_the_reference_recordings(shared, name):
    with warnings.catch_warnings(action="ignore"):
        data = nf.load_data(shared / "recordings" / f"{name}.npz", check_fit=False)
    estimate, h = run(nf.CoherentDLOMP(data.system), data.pilots(), "Screening"), data.channels()
    unmeasured = (h == 0) | data.pilots().y.isnan().flatten(1).all(1)[:, None, None]
    assert nf.nmse_db(estimate.h, h.masked_fill(unmeasured, math.nan)) < RIGHT[name] + 0.4


@pytest.mark.parametrize("num_paths", [2, "auto"])
def test_gradients_pass_a_missing_subcarrier_with_two_polarisations(num_paths):
    system = nf.System.panel(4, 4, polarisations=2, num_subcarriers=16, bandwidth=20e6, distance_range=(1.0, 10.0))
    channels, pilots = simulate(system, 2, 3, 15, front_end=nf.FullArray(system))
    y = pilots.y.clone()
    y[0] += y[1]  # More paths in one trial leave unused slots of NaN in the others.
    y[:, 5] = 0
    estimator = nf.CoherentDLOMP(system, num_paths, mode="unfolded")
    estimate = run(estimator, nf.Pilots(y.requires_grad_(), pilots.front_end), "1 of 16 subcarriers")
    (estimate.h - channels.h)[:, 5].abs().square().sum().backward()
    for gradient in (y.grad, estimator.layers[0].step.grad):
        assert gradient.isfinite().all() and gradient.any()
