"""Each slip is named, and the keys in its warning give the estimate of the file without the slip."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import LargestTensor, clean_arrays
from slipped_files import BAND, LINE, changed, following, hybrid, opened, paths_alone, recorded, saved

import nf_torch as nf
from nf_torch.diagnosis.misfit import warn_of_misfit
from nf_torch.files.checkpoint import describe, write_checkpoint
from nf_torch.files.dataset import Options
from nf_torch.files.presets import PRESETS
from nf_torch.physics.response import Calibration
from nf_torch.unfolding.trained_range import TrainedRange

SIONNA = nf.System.of(
    {"shape": "panel", "rows": 4, "columns": 6, "polarisations": 2, **BAND}, PRESETS["sionna"].listing
)


def hermitian(matrix):
    return matrix.conj().swapaxes(-1, -2)


def shifted(values):
    return np.fft.ifftshift(values, 1)


SLIPS = {
    "data are conjugated": lambda: changed(hybrid(), y=np.conj, combiner=np.conj),
    "combiner is conjugated": lambda: changed(hybrid(), combiner=np.conj),
    "combiner is W": lambda: changed(hybrid(48), combiner=hermitian),
    "combiner is transposed": lambda: changed(hybrid(48), combiner=lambda matrix: matrix.swapaxes(-1, -2)),
    "FFT order": lambda: changed(recorded(), y=shifted, h=shifted),
    "no beam squint": lambda: recorded(replace(LINE, bandwidth=1.5e9, beam_squint=False)),
    "have beam squint": lambda: recorded(replace(LINE, bandwidth=1.5e9)) | {"beam_squint": False},
    "panel of 6 × 10": lambda: recorded(nf.System.panel(6, 10, **BAND)),
    "panel of 8 × 12": lambda: recorded(panel := nf.System.panel(8, 12, **BAND), nf.Hybrid(panel, 48)),
    "24 places with two": lambda: recorded(nf.System.panel(1, 24, polarisations=2, **BAND)),
    "FFT order.*panel|panel.*FFT order": lambda: changed(
        recorded(nf.System.panel(6, 10, **BAND)), y=shifted, h=shifted
    ),
}


@pytest.mark.parametrize("cause", SLIPS)
def test_a_slip_is_named_and_its_keys_mend_it(tmp_path, cause):
    arrays = SLIPS[cause]()
    path, h = saved(tmp_path, arrays), torch.tensor(arrays["h"])
    wrong, advice = opened(path)
    assert re.search(cause, advice) and "positions cannot be trusted" in advice
    right, rest = opened(path, **following(advice, {}))
    assert not rest
    assert nf.nmse_db(paths_alone(right).h, h) < min(-35, nf.nmse_db(paths_alone(wrong).h, h) - 3)


def test_a_panel_is_named_as_the_preset_numbers_it(tmp_path):
    arrays = recorded(SIONNA)
    arrays = {key: arrays[key] for key in ("h", "carrier_frequency", "subcarrier_offsets", "distance_range")}
    path = saved(tmp_path, changed(arrays, h=lambda h: h.swapaxes(1, 2)[:, :, None, None, None]), truth=True)
    assert "system.rows=4 system.columns=6 system.polarisations=2" in opened(path, preset="sionna")[1]
    assert "one polarisation follows the other" in opened(saved(tmp_path, arrays, truth=True))[1]


@pytest.mark.parametrize("truth", [False, True])
def test_the_error_for_a_hermitian_combiner_leads_to_the_right_answer(tmp_path, truth):
    arrays = changed(hybrid(), combiner=hermitian)
    path = saved(tmp_path, arrays, truth)
    with pytest.raises(nf.InputError, match="y = Wᴴ h") as error:
        nf.load_data(path)
    options = following(str(error.value).split("If y is in order")[-1], {})
    data, rest = opened(path, **options)
    assert not rest and nf.nmse_db(paths_alone(data).h, torch.tensor(arrays["h"])) < -35
    assert "add data.conjugate_combiner=true." in opened(path, axes=options["axes"])[1]


@pytest.mark.parametrize("front_end", [nf.FullArray(LINE), nf.RandomSelection(LINE, 40)], ids=["full", "selection"])
def test_an_uncalibrated_array_is_pointed_to_calibration(tmp_path, front_end):
    assert "experiment=calibration" in opened(saved(tmp_path, recorded(front_end=front_end, phase_error=3)))[1]


def test_timing_offsets_are_pointed_to_calibration(tmp_path):
    assert re.search("uncalibrated.*timing offset", opened(saved(tmp_path, recorded(timing_error=1.2e-9)))[1])


def test_a_file_is_judged_through_the_calibration_that_is_given(tmp_path, evaluate):
    path, gains = saved(tmp_path, recorded(phase_error=3)), nf.Scenario(phase_error=3).antenna_gains(LINE).cfloat()
    estimator = nf.CoherentDLOMP(LINE, mode="unfolded", calibrated=True)
    estimator.calibration = Calibration.of(LINE, gains)
    write_checkpoint(describe(estimator, LINE, {}, TrainedRange({}), {}), tmp_path / "array.ckpt")
    keys = ("estimator=dlomp_coherent_unfolded", "checkpoint=array.ckpt", "baselines=[]")
    run = evaluate(f"data.path={path}", "trials=1", *keys)
    assert run.code == 0 and "trusted" not in run.out + run.err
    pilots = nf.load_data(path, check_fit=False).pilots()
    with pytest.warns(nf.InputWarning, match="calibration misses"):
        warn_of_misfit(lambda *_: pilots, 4, Options(calibration=Calibration.of(LINE, gains.conj())))


def test_conjugation_is_named_where_spare_paths_would_hide_it(tmp_path):
    far = nf.System(num_antennas=64, num_subcarriers=16, carrier_frequency=28e9, distance_range=(6, 30))
    assert "add data.conjugate=true." in opened(saved(tmp_path, changed(recorded(far), y=np.conj)))[1]


def test_one_polarisation_after_the_other_is_no_panel(tmp_path):
    arrays = recorded(nf.System.panel(1, 24, polarisations=2, **BAND))
    said = opened(saved(tmp_path, changed(arrays, y=lambda y: np.concatenate([y[..., ::2], y[..., 1::2]], 2))))[1]
    assert re.search("24 places with two.*one polarisation follows the other", said)


def test_descending_subcarriers_are_no_lack_of_squint(tmp_path):
    arrays = changed(recorded(), y=lambda y: y[:, ::-1])
    said = opened(saved(tmp_path, arrays))[1]
    assert "descending order" in said and "squint" not in said
    assert not opened(saved(tmp_path, changed(arrays, subcarrier_offsets=np.flip)))[1]


def test_phases_of_rf_chains_are_named_and_a_wrong_remedy_brings_no_silence(tmp_path):
    phases = np.exp(2j * np.pi * np.random.default_rng(1).random(24))
    path = saved(tmp_path, changed(hybrid(), y=lambda y: y * phases))
    assert "RF chains" in opened(path)[1]
    assert re.search("cannot be trusted|mean little", opened(path, conjugate_combiner=True)[1])


def test_many_paths_behind_few_rf_chains_are_no_panel(tmp_path):
    system = nf.System(num_antennas=16, num_subcarriers=30, bandwidth=20e6, distance_range=(5, 20))
    arrays = recorded(system, nf.Hybrid(system, 8, per_trial=False), paths=5, trials=3, seed=2)
    assert "cannot be trusted" not in opened(saved(tmp_path, arrays))[1]


@pytest.mark.parametrize(
    ("scenario", "snr_db"), [(nf.Scenario(3), -10), (nf.Scenario(2, independent_gains=True), 20), (nf.Clustered(), 30)]
)
def test_honest_data_are_not_blamed(tmp_path, scenario, snr_db):
    h = scenario.draw(LINE, 4, 3).h
    arrays = recorded() | {"y": nf.FullArray(LINE).observe(h, snr_db).y.numpy(), "noise_variance": 10 ** (-snr_db / 10)}
    assert "cannot be trusted" not in opened(saved(tmp_path, arrays))[1]


def test_one_rich_channel_in_every_trial_is_no_uncalibrated_array(tmp_path):
    field = np.exp(2j * np.pi * np.random.default_rng(0).random(48))
    said = opened(saved(tmp_path, changed(recorded(), y=lambda y: np.broadcast_to(field, y.shape))))[1]
    assert "cannot be trusted" not in said


@pytest.mark.parametrize("filler", [np.nan, 100])
def test_what_is_no_measurement_neither_hides_a_slip_nor_fakes_one(recwarn, filler):
    y = torch.tensor(recorded()["y"])
    y[:, [0, 7]], y[..., [3, 30]], y[1] = filler, filler, torch.nan
    warn_of_misfit(lambda *_: nf.Pilots(y, nf.FullArray(LINE)), 4, Options())
    assert not [str(each.message) for each in recwarn]
    with pytest.warns(nf.InputWarning, match=r"add data\.fft_order=true\."):
        warn_of_misfit(lambda *_: nf.Pilots(torch.fft.ifftshift(y, 1), nf.FullArray(LINE)), 4, Options())


@pytest.mark.parametrize("truth", [False, True])
@pytest.mark.parametrize("unlit", [np.r_[1:32:2], np.r_[:4, 16, 29:32]], ids=["comb", "guards"])
def test_subcarriers_of_noise_alone_neither_hide_a_slip_nor_fake_one(tmp_path, unlit, truth):
    arrays = recorded(replace(LINE, num_subcarriers=32))
    arrays["y"][:, unlit] -= arrays["h"][:, unlit]
    del arrays["noise_variance"]
    assert not opened(saved(tmp_path, arrays, truth))[1]
    assert "add data.fft_order=true." in opened(saved(tmp_path, changed(arrays, y=shifted, h=shifted), truth))[1]


@pytest.mark.filterwarnings("ignore:.*ambiguous")
def test_other_programs_files(shared):
    for name in ("umi_nlos", "ultrasound"):
        assert "cannot be trusted" not in opened(shared / f"{name}.npz")[1], name
    assert "experiment=calibration" in opened(shared / "recordings/cpo_antenna.npz")[1]
    cases = {
        "comb_W": ({"axes": {"combiner": ["antenna", "measurement"]}}, -37),
        "fft_bandwidth": ({"system": {"bandwidth": 50e6}}, -40),
        "planar": ({}, -38),
        "dual_pol": ({}, -36),
    }
    for name, (options, level) in cases.items():
        path = shared / f"recordings/{name}.npz"
        data, rest = opened(path, **following(opened(path, **options)[1], options))
        assert not rest and nf.nmse_db(paths_alone(data).h, data.channels()) < level, name


def test_no_hypothesis_asks_for_a_large_tensor_on_a_long_array(tmp_path):
    system = nf.System(num_antennas=2560, carrier_frequency=100e9, num_subcarriers=16, distance_range=(20, 300))
    np.savez(tmp_path / "long.npz", **clean_arrays(system, 6, 2, snr_db=10))
    with LargestTensor() as largest:
        nf.load_data(tmp_path / "long.npz")
    assert 0 < largest.megabytes < 128
