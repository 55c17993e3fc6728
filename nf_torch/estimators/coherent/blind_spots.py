"""The warning for a selection of antennas that leaves aliases, or a polarisation unobserved."""

import warnings
from itertools import product

import numpy as np

from nf_torch.errors import InputWarning
from nf_torch.physics.operators import Operator, Selection
from nf_torch.physics.system import System

# The periods, in antennas, for which a mask is tried. Any longer one has a prime factor, and mostly one of these.
PERIODS = (2, 3, 5, 7)


def warn_of_blind_mask(system: System, operator: Operator) -> None:
    """Warn if the antennas of the first trial leave out a polarisation, or repeat so that directions have aliases."""
    if not isinstance(operator, Selection) or operator.num_measurements == system.num_antennas:
        return
    array, seen = system.array, operator.antennas[0].cpu().numpy()
    if array.polarisations > len(np.unique(array.labels[seen])):
        problem = "A polarisation is not observed, so its part of h is unknown"
    elif period := _period(system, seen):
        problem = f"Only one antenna in {period} is observed, in a regular pattern, so a path may be put on an alias"
    else:
        return
    message = f"{problem}, which predicted_nmse does not count; observe antennas at random if you can."
    warnings.warn(message, InputWarning, stacklevel=4)


def _period(system: System, seen: np.ndarray) -> int | None:
    """A p for which some plane wave takes one of p phases on the lattice, and the same on all antennas `seen`."""
    lattice = system.array.lattice
    if not lattice.exact or lattice.count > 1 or len(seen) < 8:
        return None
    cells = lattice.cell[seen] - lattice.cell[seen[0]]
    for period in PERIODS:
        turns = np.array(list(product(range(period), repeat=cells.shape[1])))[1:]
        shift = np.linalg.norm(np.minimum(turns, period - turns) / period * system.wavelength / lattice.steps, axis=1)
        if (((cells @ turns.T) % period == 0).all(0) & (shift < 2)).any():
            return period
    return None
