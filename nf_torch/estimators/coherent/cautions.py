"""The coherent estimator's warnings: of a selection of antennas that is blind, and of an array that fits no model."""

import warnings
from itertools import product

import numpy as np

from nf_torch.errors import HeldOutWarning, InputWarning
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.operators import Selection
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System

# The periods, in antennas, that a mask is tested for. They also catch any period that is a multiple of one of them.
PERIODS = (2, 3, 5, 7)
# With less than this share of the antennas measured, even a channel that follows the model can defy prediction.
LEAST_MEASURED = 0.4
# The mean `held_out_share` below which the array does not fit its model, and the measurements that must show it.
MISFIT_SHARE, LEAST_EVIDENCE = 0.12, 64


def warn_of_blind_mask(system: System, pilots: Pilots) -> None:
    """Warn if the antennas of the first trial leave out a polarisation, or repeat so that directions have aliases."""
    operator = pilots.front_end.operator
    if not isinstance(operator, Selection) or operator.num_measurements == system.num_antennas:
        return
    snapshots = len(pilots.front_end.system.times) if pilots.front_end.per_snapshot else 1
    array, seen = system.array, operator.antennas[:snapshots].unique().cpu().numpy()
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


def warn_of_misfit(pilots: Pilots, estimate: Estimate) -> None:
    """Warn once if no candidate could predict the held-out pilots of a batch, though the front end allows it."""
    system, count = pilots.front_end.system, pilots.front_end.num_measurements
    if estimate.held_out_share is None or count < LEAST_MEASURED * system.num_antennas:
        return
    judged = estimate.held_out_share.isfinite()
    if int(judged.sum()) * count < LEAST_EVIDENCE or 2 * int(judged.sum()) < len(judged):
        return
    if estimate.held_out_share[judged].mean() < MISFIT_SHARE:
        warnings.warn(
            "The array does not fit its model: no paths or beams predict its held-out pilots, so h is close to least "
            "squares and has no positions. Check antenna_positions, or run a calibration with "
            "nf-train experiment=calibration. A channel with waves from all sides looks the same.",
            HeldOutWarning,
            stacklevel=4,
        )
