"""Estimates on disk."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from nf_torch.estimators.estimate import Estimate, join
from nf_torch.files.arrays import Spool, system_arrays, write_arrays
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
        self._channels.append({"h": self._array(estimate.h)})
        self._paths.append(replace(estimate, h=estimate.h.new_empty(len(estimate.h), 0)).map(Tensor.cpu))

    def write(self, endings: Sequence[str]) -> None:
        """Write one file for each of the `endings`, such as "npz"."""
        whole = join(self._paths)
        tensors = {**vars(whole), "position": whole.position}
        arrays = {name: self._array(tensor) for name, tensor in tensors.items() if tensor is not None}
        arrays |= self._channels.finish() | system_arrays(self._system)
        for ending in endings:
            write_arrays(self._stem.with_name(f"{self._stem.name}.{ending}"), arrays)
