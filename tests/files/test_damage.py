"""Seeded damage to files of every kind."""

import h5netcdf.legacyapi
import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import nf_torch as nf

CASES = 120
RANDOM = np.random.default_rng(0)
# Small arrays, so that most of the damage falls on headers.
ARRAYS = {
    "h": RANDOM.standard_normal((2, 1, 10), np.float32).view(np.complex64),
    "y": RANDOM.standard_normal((2, 1, 6), np.float32).view(np.complex64),
    "combiner": np.eye(3, 5) + 2 * np.eye(3, 5, 2),
    "noise_variance": 0.25,
    "beam_squint": 0.0,
}
SPARSE = ARRAYS | {"combiner": scipy.sparse.csc_array(ARRAYS["combiner"])}


def save_h5(path):
    with h5py.File(path, "w") as file:
        file.update(ARRAYS)


def save_linked(path):
    with h5py.File(path, "w") as file:
        file.update({f"stored/{index}": value for index, value in enumerate(ARRAYS.values())})
        file.update({key: h5py.SoftLink(f"/stored/{index}") for index, key in enumerate(ARRAYS)})


def save_netcdf(path, opener):
    with opener(path, "w") as file:
        for name, length in zip("tma", ARRAYS["h"].shape, strict=True):
            file.createDimension(name, length)
        for name, values in (("h_real", ARRAYS["h"].real), ("h_imag", ARRAYS["h"].imag)):
            file.createVariable(name, "f4", tuple("tma"))[:] = values


def save_lists(path, **options):
    torch.save(
        {key: torch.tensor(value) for key, value in ARRAYS.items()} | {"y": ARRAYS["y"].tolist()}, path, **options
    )


WITH_CHECKSUMS = {
    "lists_5.pt": lambda path: save_lists(path, pickle_protocol=5),
    "paths.npz": lambda path: np.savez(path, a=ARRAYS["h"].reshape(2, 1, 1, 5, 1, 1), tau=np.full((2, 1, 1), 1e-8)),
    "plain.npz": lambda path: np.savez(path, **ARRAYS),
    "packed.npz": lambda path: np.savez_compressed(path, **ARRAYS),
    "v7.mat": lambda path: scipy.io.savemat(path, SPARSE, do_compression=True),
    "v7_struct.mat": lambda path: scipy.io.savemat(path, {"run": SPARSE}, do_compression=True),
    "a.pt": lambda path: torch.save({key: torch.tensor(value) for key, value in ARRAYS.items()}, path),
}
# In these, nothing tells a changed number or name from a true one.
WITHOUT_CHECKSUMS = {
    "a.npy": lambda path: np.save(path, ARRAYS["h"]),
    "v5.mat": lambda path: scipy.io.savemat(path, SPARSE),
    "v5_struct.mat": lambda path: scipy.io.savemat(path, {"run": SPARSE}),
    "a.h5": save_h5,
    "links.h5": save_linked,
    "a.nc": lambda path: save_netcdf(path, h5netcdf.legacyapi.Dataset),
    "classic.nc": lambda path: save_netcdf(path, scipy.io.netcdf_file),
    "older_4.pt": lambda path: save_lists(path, pickle_protocol=4, _use_new_zipfile_serialization=False),
    "v73.mat": lambda path: hdf5storage.savemat(str(path), ARRAYS, store_python_metadata=False),
}


def damaged(content, random):
    """A flipped bit, an overwritten run, a lost run or a lost end."""
    start, length, kind = random.integers(len(content)), random.integers(1, 9), random.integers(6)
    before, after = content[:start], content[start + length :]
    if kind < 3:
        return before + bytes([content[start] ^ 1 << random.integers(8)]) + content[start + 1 :]
    return (before + random.bytes(length) + after, before + after, before)[kind - 3]


def everything_in(path):
    band = {"subcarrier_offsets": [1e6]} if "paths" in path.name else {}
    data = nf.load_data(path, system={"carrier_frequency": 28e9, **band}, check_fit=False, max_memory_gb=0.01)
    found = {"system": data.system, "h": data.has_channels and data.channels(0, 2).tolist()}
    if data.has_pilots:
        pilots = data.pilots(0, 2)
        tensors = (pilots.y, pilots.front_end.matrix, pilots.noise_variance)
        found["pilots"] = [None if tensor is None else tensor.tolist() for tensor in tensors]
    return found


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WITH_CHECKSUMS | WITHOUT_CHECKSUMS)
def test_a_damaged_file_is_read_rightly_or_refused_in_one_line(tmp_path, name):
    (WITH_CHECKSUMS | WITHOUT_CHECKSUMS)[name](tmp_path / name)
    content, clean, refusals = (tmp_path / name).read_bytes(), everything_in(tmp_path / name), []
    for seed in range(CASES):
        broken, path = damaged(content, np.random.default_rng(seed)), tmp_path / f"{seed}_{name}"
        path.write_bytes(broken)
        try:
            found = everything_in(path)
        except nf.InputError as error:
            refusals.append(str(error))
            continue
        # A .mat file has no directory, so one that ends between two variables is a whole file.
        if name in WITH_CHECKSUMS and not (name.endswith(".mat") and content.startswith(broken)):
            assert found == clean, seed
    assert len(refusals) > CASES / 5
    assert all(text.isprintable() and ";" in text and len(text) < 600 for text in refusals)


@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_in_a_folder_is_read_rightly_or_named(tmp_path):
    for name in ("1.npz", "2.npz"):
        np.savez(tmp_path / name, **ARRAYS)
    content, refusals = (tmp_path / "2.npz").read_bytes(), []
    for seed in range(CASES // 3):
        (tmp_path / "2.npz").write_bytes(damaged(content, np.random.default_rng(seed)))
        try:
            data = nf.load_data(tmp_path, system={"carrier_frequency": 28e9}, check_fit=False)
            assert np.array_equal(data.pilots(2, 4).y, ARRAYS["y"]) and np.array_equal(data.channels(2, 4), ARRAYS["h"])
        except nf.InputError as error:
            refusals.append(str(error))
    assert refusals and all("2.npz" in text and text.isprintable() for text in refusals)
