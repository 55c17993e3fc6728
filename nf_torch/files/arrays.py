"""Writes named arrays to one file, gathering the large ones on disk a batch at a time."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.atomic import replacing
from nf_torch.files.layout import VERSION_OF_KEY
from nf_torch.physics.system import System

FORMATS = ("npz", "mat", "h5")


class Spool:
    """Arrays [trials, ...] that grow in temporary files under `folder`, so that memory stays flat."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._files: dict[str, Any] = {}
        self._shapes: dict[str, tuple[tuple[int, ...], np.dtype]] = {}

    def append(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Add the next trials of each array."""
        for name, values in arrays.items():
            if name not in self._files:
                self._files[name] = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            self._shapes[name] = (values.shape[1:], values.dtype)
            self._files[name].write(values.tobytes())

    def finish(self) -> dict[str, np.ndarray]:
        """The whole arrays, mapped from disk. The files vanish with them."""
        arrays: dict[str, np.ndarray] = {}
        for name, (shape, dtype) in self._shapes.items():
            with self._files.pop(name) as file:
                file.flush()
                arrays[name] = np.memmap(file, dtype, "r").reshape(-1, *shape)
        return arrays


def system_arrays(system: System) -> dict[str, Any]:
    """The keys by which a data file describes `system`."""
    placed = {key: getattr(system, key) for key in ("antenna_positions", "array_normal", "antenna_polarisation")}
    array: dict[str, Any] = {key: np.array(value) for key, value in placed.items() if value is not None}
    snapshots = {key: getattr(system, key) for key in ("snapshot_times", "snapshot_port", "port_positions")}
    return {
        "carrier_frequency": system.carrier_frequency,
        "subcarrier_offsets": system.offsets,
        **(array or {"antenna_spacing": system.spacing}),
        "beam_squint": system.beam_squint,
        "distance_range": np.array(system.distance_range),
        **{key: np.array(value) for key, value in snapshots.items() if value is not None},
    }


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write `arrays` and the format version, in the format that the ending of `path` names."""
    version = max((VERSION_OF_KEY.get(key, 1) for key in arrays), default=1)
    everything = {**arrays, "nf_torch_format": version}
    if path.suffix == ".mat" and max(np.asarray(values).nbytes for values in everything.values()) >= 2**31:
        raise InputError(
            f"{path.name} would hold an array over 2 GB, which MATLAB's v7 cannot; use h5, or fewer trials."
        )
    with replacing(path, or_beside=True) as scratch, scratch.open("wb+") as file:
        if path.suffix == ".npz":
            np.savez(file, **everything)
        elif path.suffix == ".mat":
            from scipy.io import savemat

            savemat(file, everything, oned_as="column")
        else:
            import h5py

            with h5py.File(file, "w") as root:
                root.update(everything)
