"""MATLAB's sparse matrices, which every version stores by compressed columns."""

import numpy as np


def dense(shape: tuple[int, ...], rows: np.ndarray, starts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[rows, columns], from each entry's row and value [entries], and each column's first entry [columns + 1]."""
    from scipy.sparse import csc_array

    rows, starts = (each.astype(np.int64).ravel() for each in (rows, starts))
    if (np.diff(starts) < 0).any():  # SciPy skips this check if the last start is 0.
        raise ValueError("the indices of a sparse matrix are wrong")
    values = values.ravel()[: starts[-1]].astype(values.dtype.newbyteorder("="))
    matrix = csc_array((values, rows[: starts[-1]], starts), shape)
    matrix.check_format(full_check=True)  # `toarray` trusts the indices.
    return matrix.toarray()
