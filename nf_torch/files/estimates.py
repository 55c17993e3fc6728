"""Estimates on disk."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.errors import InputError
from nf_torch.files.arrays import Spool, system_arrays, write_arrays
from nf_torch.files.axes import SNAPSHOT, TRIAL, arrange, axis_names, standard_order
from nf_torch.files.containers import list_variables
from nf_torch.files.variables import find
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.physics.system import System


def file_stem(name: str) -> str:
    """A user's `name` as part of a file name."""
    return re.sub(r"[^\w.+-]", "_", name)


class EstimateWriter:
    """Collects one estimator's batches and writes them as estimates_<name>.

    Args:
        conjugate: Return to the convention of a file that was conjugated on reading.
    """

    def __init__(self, folder: Path, name: str, system: System, conjugate: bool) -> None:
        self._stem = folder / f"estimates_{file_stem(name)}"
        self._system, self._conjugate = system, conjugate
        self._channels = Spool(folder)
        self._paths: list[Estimate] = []

    def _array(self, tensor: Tensor) -> np.ndarray:
        return (tensor.conj() if self._conjugate else tensor).numpy(force=True)

    def append(self, estimate: Estimate) -> None:
        """Add the next trials."""
        large = {"h": estimate.h}
        if (variance := getattr(estimate, "error_variance", None)) is not None:
            large["error_variance"] = variance.expand(estimate.h.shape)  # Batches may differ in what they broadcast.
        self._channels.append({name: self._array(tensor) for name, tensor in large.items()})
        emptied = {name: tensor.new_empty(len(tensor), 0) for name, tensor in large.items()}
        self._paths.append(replace(estimate, **emptied).map(Tensor.cpu))

    def write(self, endings: Sequence[str]) -> None:
        """Write one file for each of the `endings`, such as "npz"."""
        whole = join(self._paths)
        tensors = {**vars(whole), "position": whole.position}
        arrays = {name: self._array(tensor) for name, tensor in tensors.items() if tensor is not None}
        arrays |= self._channels.finish() | system_arrays(self._system)
        for ending in endings:
            write_arrays(self._stem.with_name(f"{self._stem.name}.{ending}"), arrays)


class StoredEstimates(nn.Module):
    """Estimates that another program made for the trials of a run.

    Args:
        key: Their name in the file. Default: h, or the file's only array that is large enough.
        axes: Their order of axes. Default: trial, any snapshot, subcarrier, antenna.
        conjugate: Whether the run's data file is conjugated on reading, and so its estimates must be.
    """

    def __init__(
        self,
        name: str,
        system: System,
        trials: int,
        path: str,
        key: str | None = None,
        axes: object = None,
        conjugate: bool = False,
    ) -> None:
        super().__init__()
        self._conjugate = conjugate
        variables = list_variables(Path(path).expanduser())
        size = trials * len(system.times) * system.num_subcarriers * system.num_antennas
        large = [each for each in variables if each.size >= size]
        variable = find(variables, str(key or "h"), f"estimates.{name}.key") or (
            large[0] if len(large) == 1 and not key else None
        )
        if variable is None:
            raise InputError(f"{path} has no {key or 'h'} for {trials} trials; save the estimates under that name.")
        variable.check(max_memory_gb=8)
        known = {"subcarrier": (system.num_subcarriers, "the run"), "antenna": (system.num_antennas, "the run")}
        if system.snapshot_axis:
            known[SNAPSHOT] = (len(system.times), "the run")
        standard = standard_order("h", SNAPSHOT in known)
        try:
            self._array = arrange("h", variable, [standard if axes is None else axis_names("h", axes)], known)
        except InputError as error:
            raise InputError(f"In {path}, {error}".replace("data.axes.h", f"+estimates.{name}.axes")) from None
        if self._array.sizes[TRIAL] < trials:
            raise InputError(f"{path} has {self._array.sizes[TRIAL]} trials but the run has {trials}; lower trials=.")

    def forward(self, start: int, stop: int) -> Estimate:
        """The estimates of these trials."""
        h = torch.from_numpy(np.array(self._array.read(start, stop), np.complex128, order="C"))
        return Estimate(h.conj_physical() if self._conjugate else h)
