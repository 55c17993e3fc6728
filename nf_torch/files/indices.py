"""Other ways to name the observed antennas: indices from 0 or from 1, and rows of the identity matrix."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError


def counted_from(indices: np.ndarray, num_antennas: int, given: object) -> int:
    """Whether `indices` [trials, measurements] count from 0 or from 1: as `given`, or as their range shows."""
    if given not in (None, 0, 1):
        raise InputError(f"data.index_base is {given!r}; give 0 or 1.")
    if np.iscomplexobj(indices) or not np.array_equal(indices, indices.round()):
        raise InputError("antenna_indices are not whole numbers; give indices, or an antenna_mask of 0s and 1s.")
    if (np.diff(np.sort(indices.astype(float)), axis=1) == 0).any():
        raise InputError("antenna_indices name an antenna twice in one trial; describe that with a combiner.")
    low, high = float(indices.min()), float(indices.max())
    bases = [base for base in (0, 1) if given in (None, base) and low >= base and high < num_antennas + base]
    if not bases:
        raise InputError(
            f"antenna_indices run from {low:g} to {high:g}, beyond the {num_antennas} antennas; "
            "check data.index_base and system.num_antennas."
        )
    if len(bases) > 1:
        raise InputError("antenna_indices are ambiguous: they could count from 0 or from 1; set data.index_base.")
    return bases[0]


def mask_of(combiner: Tensor) -> Tensor | None:
    """The mask [antennas] that `combiner` [measurements, antennas] amounts to, if it picks antennas in their order."""
    rows, antennas = combiner.nonzero().T
    one_each = torch.equal(rows, torch.arange(len(combiner))) and bool((combiner[rows, antennas] == 1).all())
    return combiner.ne(0).any(0) if one_each and (antennas.diff() > 0).all() else None
