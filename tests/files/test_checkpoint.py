import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import TABLE_II, simulate

import nf_torch as nf
from nf_torch.files.checkpoint import locate


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def changed(**changes):
    return lambda path: torch.save(torch.load(locate("dlomp_unfolded"), weights_only=True) | changes, path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "not a file"),
        (lambda path: path.write_bytes(locate("dlomp_unfolded").read_bytes()[:3000]), "truncated"),
        (lambda path: torch.save({"state_dict": {}}, path), "not an nf_torch checkpoint"),
        (lambda path: torch.save(Trap(), path), "not an nf_torch checkpoint"),
        (changed(format_version=99), "upgrade"),
        (changed(kind="os.system"), "incomplete"),
        (changed(weights={}), "another shape"),
        (changed(architecture={"depth": 3}), "does not fit"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error(tmp_path, monkeypatch, write, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "bad.ckpt")
    with pytest.raises(nf.InputError, match=message):
        nf.load_checkpoint(tmp_path / "bad.ckpt")
    assert not (tmp_path / "sprung").exists()


def test_other_settings_are_refused_or_warned_of():
    with pytest.raises(nf.InputError, match="trained with num_layers=3"):
        nf.load_checkpoint("dlomp_unfolded", num_layers=5)
    with pytest.warns(nf.InputWarning, match="angle_oversampling=1"):
        nf.load_checkpoint("dlomp_unfolded", angle_oversampling=2)


@pytest.mark.parametrize(
    ("name", "changes", "snr_db", "message"),
    [
        ("dlomp_unfolded", {"antenna_spacing": 0.0075}, 10, "wavelengths 0.5"),
        ("dlomp_coherent_unfolded", {}, -45, "snr_db -25 to 30"),
    ],
)
def test_use_where_the_weights_lose_gets_a_warning(name, changes, snr_db, message):
    system = replace(TABLE_II, **changes)
    pilots = simulate(system, trials=2, snr_db=snr_db)[1]
    with pytest.warns(nf.InputWarning, match=message):
        nf.load_checkpoint(name, system, 1)(nf.Pilots(pilots.y, pilots.front_end, 1.1 * pilots.noise_variance))


@pytest.mark.parametrize("name", ["dlomp_unfolded", "dlomp_coherent_unfolded"])
@pytest.mark.parametrize(
    ("changes", "snr_db"), [({}, -20), ({}, 45), ({"num_antennas": 128}, 10), ({"carrier_frequency": 7e9}, 10)]
)
def test_other_use_gets_none(name, changes, snr_db):
    system = replace(TABLE_II, **changes)
    with warnings.catch_warnings(record=True, action="always") as caught:
        nf.load_checkpoint(name, system, 1)(simulate(system, trials=2, snr_db=snr_db)[1])
    assert not caught
