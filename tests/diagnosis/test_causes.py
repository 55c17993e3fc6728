"""A cause is named only if its remedy makes the pilots fit, and following the remedy ends the warning."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from slipped_files import LINE, changed, following, hybrid, opened, paths_alone, recorded, saved

import nf_torch as nf

BAND = replace(LINE, num_subcarriers=24)


def is_mended(tmp_path, arrays, h, **options):
    data, said = opened(saved(tmp_path, arrays), **options)
    return not said and nf.nmse_db(paths_alone(data).h, torch.tensor(h)) < -30


@pytest.mark.parametrize("domain", ["delay", "angle_delay"])
def test_the_domain_is_named(tmp_path, domain):
    arrays = recorded(BAND)
    taps = np.fft.ifft(arrays["y"], axis=1, norm="ortho")
    stored = arrays | {"y": taps if domain == "delay" else np.fft.fft(taps, norm="ortho")}
    said = opened(saved(tmp_path, stored))[1]
    assert said.endswith(f"add data.domain={domain}.")
    assert is_mended(tmp_path, stored, arrays["h"], **following(said, {}))


def test_a_carrier_offset_is_named_with_its_rates(tmp_path):
    arrays, slot = hybrid(32), np.arange(32) // 4
    arrays["y"] = arrays["y"] * np.exp(1j * np.array([0.5, -0.9, 2.0, 0.3])[:, None, None] * slot)
    said = opened(saved(tmp_path, arrays))[1]
    rates = np.array(re.search("carrier offset.*w is (.*) rad", said)[1].split(","), float)
    assert is_mended(tmp_path, changed(arrays, y=lambda y: y * np.exp(-1j * rates[:, None, None] * slot)), arrays["h"])


def test_flipped_radios_are_no_panel(tmp_path):
    signs = np.repeat([1, -1, -1, 1], 12)
    arrays = changed(recorded(), y=lambda y: y * signs)
    said = opened(saved(tmp_path, arrays))[1]
    assert "180°" in said and said.endswith("are 12-35.") and "panel" not in said
    assert is_mended(tmp_path, changed(arrays, y=lambda y: y * signs), arrays["h"])


def test_a_copied_radio_is_no_panel(tmp_path):
    arrays = recorded()
    said = opened(saved(tmp_path, changed(arrays, y=lambda y: np.tile(y[..., :24], 2))))[1]
    assert "24-47, counted from 0, are exact copies" in said and "panel" not in said
    assert not opened(saved(tmp_path, arrays | {"y": arrays["y"][..., :24], "antenna_mask": np.arange(48) < 24}))[1]


def test_offsets_in_kilohertz_are_no_lack_of_squint(tmp_path):
    arrays = changed(recorded(), subcarrier_offsets=lambda offsets: offsets / 1e3)
    ends = re.search(r"in kHz.*from (\S+) to (\S+) Hz", opened(saved(tmp_path, arrays))[1]).groups()
    assert is_mended(tmp_path, arrays | {"subcarrier_offsets": np.linspace(*map(float, ends), 15)}, arrays["h"])


def test_negligible_squint_is_not_blamed(tmp_path):
    arrays = recorded(replace(LINE, bandwidth=1e6, beam_squint=False), snr_db=150) | {"noise_variance": 0}
    assert not opened(saved(tmp_path, arrays))[1]


@pytest.mark.parametrize("variance", [0.1, 1e-4])
def test_a_noise_variance_that_contradicts_the_pilots_is_named(tmp_path, variance):
    arrays = recorded() | {"noise_variance": variance}
    said = opened(saved(tmp_path, arrays))[1]
    assert "data.keys.noise_variance=none" in said and ("its square" in said) == (variance == 0.1)
    assert is_mended(tmp_path, arrays, arrays["h"], keys={"noise_variance": "none"})


def test_distances_in_millimetres_are_named(tmp_path):
    paths = nf.Scenario(1, cos_angle_range=(-0.5, 0.5)).draw(near := replace(LINE, distance_range=(0.3, 0.6)), 4, 1)
    arrays = recorded(near) | {"y": nf.FullArray(near).observe(paths.h, 20).y.numpy()}
    arrays |= {"los_cos_angle": paths.paths.cos_angle[:, 0].numpy(), "los_distance": paths.paths.distance[:, 0].numpy()}
    said = opened(saved(tmp_path, changed(arrays, los_distance=lambda metres: 1e3 * metres)))[1]
    assert "los_distance is in millimetres" in said and not opened(saved(tmp_path, arrays))[1]


def test_an_interferer_across_the_band_gets_a_warning(tmp_path):
    symbols = 1j ** np.random.default_rng(0).integers(4, size=(4, 24, 1))
    other = 1.4 * symbols * recorded(BAND, paths=1, seed=7)["h"]
    assert "interferer" in opened(saved(tmp_path, changed(recorded(BAND), y=lambda y: y + other)))[1]


def test_an_uncalibrated_array_with_one_user_gets_no_cause_but_a_list(tmp_path):
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(48))
    said = opened(saved(tmp_path, changed(recorded(), y=lambda y: y[[0, 0, 0, 0]] * phases)))[1]
    assert "do not fit" in said and "calibration" in said and "seem" not in said
