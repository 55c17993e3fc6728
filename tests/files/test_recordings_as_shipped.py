"""Files as testbeds and simulators write them. Each remedy that a message names is followed."""

import itertools
import math
import pickle
import re
import warnings

import h5netcdf.legacyapi
import h5py
import numpy as np
import pytest
import scipy.io
import torch

import nf_torch as nf

RANDOM = np.random.default_rng(0)
H = RANDOM.standard_normal((5, 4, 24), np.float32).view(np.complex64)  # 5 trials, 4 subcarriers, 12 antennas.
BAND = {"carrier_frequency": 7e9, "bandwidth": 1e8}
OFFSETS = (np.arange(4) - 2) * 25e6
PANEL = np.array(nf.System.panel(3, 4, **BAND).antenna_positions)
QUICK = ("estimator=ls", "baselines=[]", "bounds=false", "system.carrier_frequency=7e9", "system.bandwidth=1e8")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "many").mkdir()


def load(path, system=None, **options):
    with warnings.catch_warnings(action="error", category=nf.InputWarning):
        return nf.load_data(path, system=BAND | (system or {}), check_fit=False, **options)


def saved(name="a.npz", **arrays):
    np.savez(name, **arrays)
    return name


def refusal(*arguments, **options):
    with pytest.raises(nf.InputError) as caught:
        load(*arguments, **options)
    return str(caught.value)


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_pilots_without_a_front_end_hold_every_antenna():
    np.save("y.npy", H)
    files = [(saved(y=H), {}), (saved("b.npz", y=H, h=H), {}), ("y.npy", {"y": "h"}), ("y.npy", {"y": "y.npy"})]
    for path, keys in files:
        data = load(path, keys=keys)
        close(data.pilots().y, H)
        assert data.pilots().front_end.num_measurements == data.system.num_antennas == 12
        assert data.has_channels == (path == "b.npz")


def test_a_front_end_under_another_name_is_pointed_out():
    path = saved(y=H[..., :6], Phi=RANDOM.standard_normal((6, 12)))
    with pytest.raises(nf.InputWarning, match=r"data.keys.combiner=Phi.*system.num_antennas=6"):
        load(path)
    assert load(path, keys={"combiner": "Phi"}).system.num_antennas == 12
    assert load(path, {"num_antennas": 6}).system.num_antennas == 6
    assert "no combiner or antenna_mask" in refusal(path, {"num_antennas": 12})


def test_a_folder_is_read_in_natural_order_with_positions_from_their_own_files():
    for number, h in zip((1, 2, 9, 10, 100), H, strict=True):
        np.save(f"many/s{number}.npy", h.T)
    users = RANDOM.uniform(1, 5, (5, 3))
    np.save("many/array.npy", PANEL)
    torch.save(users.tolist(), "users.pt")
    keys = {"y": "h", "antenna_positions": "many/array.npy", "user_position": "users.pt"}
    for path in ("many", "many/s*.npy", "**/s[0-9]*"):
        data = pickle.loads(pickle.dumps(load(path, keys=keys, axes={"y": ["antenna", "subcarrier"]})))
        close(data.pilots().y, H)
        close(data.pilots(2, 4).y, H[2:4])
        close(data.position, users)
        close(data.system.antenna_positions, PANEL)


@pytest.mark.parametrize("changes", [False, True])
def test_files_bring_their_own_trials_front_ends_and_noise(changes):
    combiners = RANDOM.standard_normal((2, 6, 12))[[0, int(changes)]]
    for index, h in enumerate((H[:2], H[2:])):
        noise = {"noise_covariance": np.diag(np.arange(1.0, 7)) * (1 + index)}
        saved(f"many/{index}.npz", h=h, y=h @ combiners[index].T, combiner=combiners[index], **noise)
    data = load("many")
    pilots = data.pilots(1, 4)
    close(pilots.y, H[1:4] @ pilots.front_end.matrix.mT.numpy())
    close(pilots.noise_variance, [3.5, 7, 7])
    close(data.channels(), H)
    assert pilots.front_end.is_shared != changes
    assert sum(each.variable._whole is not None for each in data._arrays["h"].pieces.arrays) == 1


def test_a_folder_of_unlike_files_is_refused(monkeypatch):
    assert "names no data files" in refusal("many")
    saved("many/a1.npz", h=H), saved("many/b2.npz", h=H[..., :8]), np.save("many/c.npy", H)
    pattern = re.search("data.path=(.*)'", refusal("many"))[1]
    assert "b2.npz differs from a1.npz in num_antennas" in refusal(pattern)
    monkeypatch.setattr("nf_torch.files.sources.MOST_FILES", 1)
    assert "over 1 files" in refusal(pattern)
    assert len(load("many/a*.npz")) == 5


def test_the_command_runs_on_a_folder_and_notices_a_change(evaluate, tmp_path, monkeypatch):
    monkeypatch.setattr("nf_torch.diagnosis.dataset.DataSet.check_fit", lambda _: None)
    np.save("many/1.npy", H)
    arguments = (*QUICK, "data.path=many/*.npy", "snr_db=[10]", "system.distance_range=[1,inf]")
    run = evaluate(*arguments)
    assert run.results["config"]["front_end"]["num_measurements"] == 6
    assert "Resuming" in evaluate(*arguments, folder=run.folder).out
    np.save("many/2.npy", H)
    assert "data.path" in evaluate(*arguments, folder=run.folder).error
    assert "another output_dir" in evaluate(*arguments, folder=tmp_path / "many").error
    assert "more than the 12 antennas" in evaluate(*arguments, "front_end.num_measurements=128").error


@pytest.mark.parametrize("opener", [h5netcdf.legacyapi.Dataset, scipy.io.netcdf_file])
def test_netcdf_is_unpacked(opener):
    expected = (100 * H).round() / 100
    with opener("a.nc", "w") as file:
        for name, length in zip("tma", H.shape, strict=True):
            file.createDimension(name, length)
        for name, values in (("csi_real", expected.real), ("csi_imag", expected.imag)):
            stored = file.createVariable(name, "i2", tuple("tma"))
            stored[:] = (100 * values).round().astype("i2")
            stored[1, 2, 3] = -999
            stored.scale_factor, stored.missing_value = 0.01, -999
    expected[1, 2, 3] = np.nan
    close(load("a.nc", keys={"h": "csi"}).channels(1, 3), expected[1:3])


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("synthetic", [False, True])
def test_sionnas_paths_taps_and_responses_give_one_channel(batched, synthetic):
    gains = H[:, :2].transpose(0, 2, 1)
    lags = RANDOM.integers(4, size=(5, 1 if synthetic else 12, 2))
    expected = (gains[:, None] * np.exp(-2j * np.pi * OFFSETS[:, None, None] * lags[:, None] / 1e8)).sum(3)
    taps = (gains[..., None] * (lags[..., None] == np.arange(4))).sum(2)
    links = (5, 1, 12, 1, 1) if batched else (5, 1, 1, 12)
    tau = lags.reshape(*((5, 1, 1)[: 2 + batched] if synthetic else links), 2) / 1e8
    a = gains.reshape(*links, 2, 1)
    for path, options in (
        (saved("1.npz", a=a, tau=tau), {"preset": None}),
        ("1.npz", {"keys": {"h": "a"}}),
        (saved("2.npz", gains=a, delays=tau), {"keys": {"h": "gains", "tau": "delays"}}),
        (saved("3.npz", h=taps.reshape(*links, 1, 4)), {"domain": "delay"}),
        (saved("4.npz", h=expected.transpose(0, 2, 1).reshape(*links, 1, 4)), {}),
    ):
        data = load(path, {"num_subcarriers": 4}, **{"preset": "sionna"} | options)
        close(data.channels(1, 4), expected[1:4])
        close(data.system.offsets, OFFSETS)
    pilots = load("3.npz", {"num_antennas": 12}, preset="sionna", domain="delay", keys={"y": "h"}).pilots()
    close(pilots.y, expected)
    assert "leave out data.domain" in refusal("1.npz", domain="delay")


def test_taps_and_beams_are_transformed_back():
    taps = np.fft.ifft(H, axis=1, norm="ortho")
    for domain, values in (("delay", taps), ("angle_delay", np.fft.fft(taps, norm="ortho"))):
        data = load(saved(y=values, h=values, noise_variance=0.5), domain=domain)
        close(data.channels(), H), close(data.pilots().y, H), close(data.pilots().noise_variance, 0.5)
    path = saved(y=taps[..., :6], antenna_mask=np.arange(12) < 6)
    assert "give data.domain=delay" in refusal(path, domain="angle_delay")
    close(load(path, domain="delay").pilots().y, H[..., :6])


def test_deepmimos_list_of_paths_is_named():
    path = saved(h=(H / abs(H)).transpose(0, 2, 1)[:, None] / np.arange(1, 5))
    with pytest.raises(nf.InputWarning, match="list paths"):
        load(path, preset="deepmimo")
    assert "freq_domain=1" in refusal(path, preset="deepmimo", domain="delay")


class Runs:
    def __reduce__(self):
        return open, ("ran", "w")


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
@pytest.mark.parametrize("archive", [False, True])
def test_lists_are_read_in_every_protocol_and_objects_in_none(protocol, archive, tmp_path):
    options = {"pickle_protocol": protocol, "_use_new_zipfile_serialization": archive}
    torch.save({"h": list(torch.tensor(H)), "y": H.tolist(), "antenna_positions": PANEL.tolist()}, "a.pt", **options)
    data = load("a.pt")
    close(data.channels(), H), close(data.pilots().y, H), close(data.system.antenna_positions, PANEL)
    torch.save({"h": torch.tensor(H), "antenna_positions": [[0, 1, 2], [0, 1]]}, "b.pt", **options)
    assert "rows differ in length" in refusal("b.pt")
    torch.save({"h": torch.tensor(H), "other": Runs()}, "c.pt", **options)
    assert "never loaded" in refusal("c.pt") and not (tmp_path / "ran").exists()


def linked(kind):
    with h5py.File("other.h5", "w") as file:
        file["places"] = PANEL
    with h5py.File("a.h5", "w") as file:
        file.update({"run/h": H, "a/places": PANEL, "latest": h5py.SoftLink("/run"), "run/loop": h5py.SoftLink("/")})
        if isinstance(kind, tuple):
            layout = h5py.VirtualLayout(PANEL.shape, float)
            layout[:] = h5py.VirtualSource(*kind, PANEL.shape)
            file.create_virtual_dataset("antenna_positions", layout)
        elif kind == "through":
            file.update({"out": h5py.ExternalLink("other.h5", "/"), "antenna_positions": h5py.SoftLink("out/places")})
        else:
            file["antenna_positions"] = file["a/places"] if kind == "hard" else kind
    return "a.h5"


@pytest.mark.parametrize("kind", ["hard", h5py.SoftLink("a/places"), (".", "a/places")])
def test_links_within_a_file_are_followed(kind):
    close(load(linked(kind)).system.antenna_positions, PANEL)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (h5py.ExternalLink("other.h5", "places"), "another file"),
        ("through", "another file"),
        (("other.h5", "places"), "another file"),
        (("lost.h5", "places"), "another file"),
        ((".", "lost"), "missing"),
        (h5py.SoftLink("/antenna_positions"), "missing"),
    ],
)
def test_links_that_leave_a_file_are_refused(kind, cause):
    assert cause in refusal(linked(kind))


@pytest.mark.parametrize("key", ["combiner", "antenna_mask"])
@pytest.mark.parametrize("trials", [(), (5,)])
def test_a_front_end_for_each_subcarrier_is_refused_as_such(key, trials):
    one = RANDOM.standard_normal((6, 12)) if key == "combiner" else np.arange(12) < 6
    path = saved(y=H[..., :6], h=H, **{key: np.broadcast_to(one, (*trials, 4, *one.shape))})
    assert "changes with the subcarrier" in refusal(path)
    assert not load(path, keys={"y": "none"}).has_pilots
    assert load(saved(y=H[:, :1, :6], **{key: one})).pilots().y.shape == (5, 1, 6)


@pytest.mark.parametrize("order", [*itertools.permutations(range(3)), (1, 2), (2, 1)][1:])
@pytest.mark.parametrize("key", ["h", "y"])
def test_an_error_about_a_shape_lists_the_right_reading(order, key):
    names = [("trial", "subcarrier", "antenna" if key == "h" else "measurement")[axis] for axis in order]
    values = H.transpose(order) if len(order) == 3 else H[0].transpose(np.subtract(order, 1))
    path = saved(**{key: values, "antenna_mask": np.ones(12)})
    known = {} if len(order) == 2 else {"num_subcarriers": 4, "num_antennas": 12}
    if (key, order) != ("y", (1, 2)) or known:
        assert f"'data.axes.{key}=[{','.join(names)}]'" in refusal(path, known)
    data = load(path, known, axes={key: names})
    close((data.channels() if key == "h" else data.pilots().y)[0], H[0])


def test_two_antennas_in_one_place_are_named():
    places = PANEL[[0, 1, 2, 3, 1]]
    with pytest.raises(nf.InputError, match="one place: 1 and 4, counted from 0"):
        nf.System(antenna_positions=places, **BAND)
    assert nf.System(antenna_positions=places, antenna_polarisation=[0, 0, 0, 0, 1], **BAND).num_antennas == 5


def test_tensors_are_numbers_and_a_range_may_be_endless():
    assert nf.System(carrier_frequency=torch.tensor(2.0**33)) == nf.System(carrier_frequency=2.0**33)
    system = load(saved(h=H, distance_range=[0.1, math.inf])).system
    assert system.distance_range == pytest.approx((0.1, 200 * system.aperture**2 / system.wavelength))
    with pytest.raises(nf.InputError, match="finite"):
        nf.System(distance_range=(1, math.nan))


@pytest.mark.parametrize("kind", [nf.TwoSubarrays, nf.RandomSelection, nf.Hybrid, nf.LearnedCombiner])
def test_the_default_number_of_measurements_fits_the_array(kind):
    assert [kind(nf.System(num_antennas=count)).num_measurements for count in (9, 64, 128)] == [4, 32, 128]
    with pytest.raises(nf.InputError, match="more than the 64 antennas"):
        kind(nf.System(num_antennas=64), 128)


def test_deepmimos_list_of_paths_is_not_told_to_set_a_domain(shared):
    band = {"carrier_frequency": 7e9, "bandwidth": 100e6}
    with pytest.warns(nf.InputWarning) as caught:
        nf.load_data(shared / "reports" / "deepmimo_time.npy", preset="deepmimo", system=band)
    assert not any("add data.domain" in str(each.message) for each in caught)
