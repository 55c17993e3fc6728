"""Data files with a snapshot axis, and with pilots as they were received."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import nf_torch as nf
from nf_torch.evaluation.export import export
from nf_torch.evaluation.sources import Source
from nf_torch.files.arrays import system_arrays, write_arrays

STILL = nf.System(num_antennas=12, num_subcarriers=32, distance_range=(0.5, 3))
SYSTEM = replace(STILL, snapshot_times=(0, 1e-3, 2e-3))
SEQUENCE = np.exp(-1j * np.pi * np.arange(32) ** 2 / 32)
BAND = {"carrier_frequency": 28e9, "bandwidth": 1e7}


def saved(folder, system, **arrays):
    write_arrays(folder / "data.npz", system_arrays(system) | arrays)
    return folder / "data.npz"


@pytest.mark.parametrize("ending", ["npz", "mat", "h5"])
@pytest.mark.parametrize(
    "front_end",
    [
        nf.RandomSelection(SYSTEM, 6),
        nf.Hybrid(SYSTEM, 6),
        nf.Hybrid(SYSTEM, 6, False, False),
        nf.TwoSubarrays(SYSTEM, 6),
    ],
)
def test_an_export_reads_back(tmp_path, ending, front_end):
    source = Source(SYSTEM, nf.Scenario(speed=5), front_end, 2)
    export(source, [(0, 1), (1, 2)], 10, tmp_path / f"data.{ending}")
    data, trials = nf.load_data(tmp_path / f"data.{ending}", check_fit=False), source.trials(0, 2)
    pilots = source.pilots(trials, 10)
    assert data.system.snapshot_times == SYSTEM.snapshot_times
    torch.testing.assert_close(data.pilots(1, 2).y, pilots.y[1:])
    torch.testing.assert_close(data.pilots().front_end.measure(data.channels()), pilots.front_end.measure(trials.h))


def test_named_axes_and_an_empty_snapshot(tmp_path):
    h = nf.Scenario().draw(SYSTEM, 2).h.numpy()
    mask, y = np.zeros((3, 12)), np.stack([h[:, 0, :, :6], h[:, 1, :, 6:], 0 * h[:, 2, :, 6:]], 1)
    mask[0, :6] = mask[1, 6:] = 1
    path = saved(tmp_path, SYSTEM, y=y.T, antenna_mask=mask)
    axes = {"y": "measurement subcarrier snapshot trial", "antenna_mask": "snapshot antenna"}
    pilots = nf.load_data(path, axes=axes, check_fit=False).pilots()
    torch.testing.assert_close(pilots.front_end.measure(torch.tensor(h))[:, :2], pilots.y[:, :2])
    assert np.load(path)["nf_torch_format"] == 3
    with pytest.raises(nf.InputError, match="neither snapshot_times nor snapshot_port"):
        nf.load_data(path, axes=axes, keys={"snapshot_times": "none"})
    with pytest.raises(nf.InputError, match="snapshot 2 of trial 0"):
        nf.load_data(saved(tmp_path, SYSTEM, y=y.T + 1, antenna_mask=mask), axes=axes)


@pytest.mark.parametrize("preset", ["sionna", "deepmimo"])
def test_presets_keep_times_and_ports(tmp_path, preset):
    h = np.random.default_rng(0).normal(size=(5, 3, 2, 4, 8)) + 0j  # Users, times, ports, subcarriers, antennas.
    np.save(
        tmp_path / "h.npy",
        h.transpose(0, 4, 2, 1, 3)[None].swapaxes(1, 2) if preset == "sionna" else h.transpose(0, 2, 4, 3, 1),
    )
    system = BAND | {"num_antennas": 8}
    options = {"path": tmp_path / "h.npy", "preset": preset, "check_fit": False}
    assert len(nf.load_data(system=system, **options)) == 30
    data = nf.load_data(system=system | {"snapshot_times": [0, 1, 2]}, snapshots=True, **options)
    assert data.system.snapshot_times == (0, 0, 1, 1, 2, 2) and data.system.snapshot_port == (0, 1) * 3
    np.testing.assert_array_equal(data.channels(dtype=torch.complex128), h.reshape(5, 6, 4, 8))
    with pytest.warns(nf.InputWarning, match="1 ms apart"):
        nf.load_data(system=system, snapshots=True, **options)


@pytest.mark.parametrize("conjugate", [False, True])
def test_each_user_is_a_trial(tmp_path, conjugate):
    h = nf.Scenario().draw(STILL, 6).h.numpy()
    symbols = SEQUENCE * (np.arange(32) % 2 == np.arange(2)[:, None, None])
    arrays = {"y": (h.reshape(3, 2, 32, 12) * symbols.swapaxes(1, 2)).sum(1), "h": h, "x": symbols.T}
    arrays = {key: value.conj() if conjugate else value for key, value in arrays.items()}
    path = saved(tmp_path, STILL, **arrays, antenna_mask=np.ones(12), noise_variance=[1, 2, 3])
    options = {"keys": {"pilot_symbols": "x"}, "conjugate": conjugate, "check_fit": False}
    data = nf.load_data(path, axes={"pilot_symbols": "subcarrier snapshot user"}, **options)
    pilots = data.pilots(1, 5)
    assert len(data) == 6 and pilots.noise_variance.tolist() == pytest.approx([1, 2, 2, 3])
    torch.testing.assert_close(pilots.y, data.channels(1, 5) * (pilots.y != 0))
    with pytest.raises(nf.InputError, match=r"data\.axes\.pilot_symbols"):
        nf.load_data(path, **options)


@pytest.mark.parametrize("with_truth", [False, True])
def test_received_symbols_without_their_key_are_named(tmp_path, with_truth):
    h = nf.Scenario(2).draw(STILL, 4).h
    y = nf.FullArray(STILL).observe(h, 10).y.numpy() * SEQUENCE[:, None]
    with pytest.warns(nf.InputWarning, match="save them as pilot_symbols"):
        nf.load_data(saved(tmp_path, STILL, y=y, antenna_mask=np.ones(12), **({"h": h.numpy()} if with_truth else {})))
