"""What a front end cannot see or cannot tell apart: directions outside its beams, aliases, and a polarisation."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputWarning
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.physics.operators import Combiner, Operator, Selection
from nf_torch.physics.system import System
from nf_torch.tensors import energy, where_true

# A path's visible share is what the front end takes of it, over an average direction. Below this, its gain is faded.
LEAST_VISIBLE_SHARE = 0.1
# The visible SNR (visible share × energy / disturbance) at which such a path's gain is halved.
HALF_GAIN_SNR = 30.0
# The periods, in antennas, for which a mask is tried. Any longer one has a prime factor, and mostly one of these.
PERIODS = (2, 3, 5, 7)


def without_unseen_paths(observation: Observation, fit: Fit, level: Tensor) -> tuple[Fit, Tensor | float]:
    """`fit` with the paths faded that only leak into a combiner's beams; and [trials] the energy that they had.

    A huge gain on such a path can explain anything. `level` [trials] is the variance of what disturbs the paths.
    """
    if not isinstance(observation.operator, Combiner) or fit.support.num_paths == 0:
        return fit, 0.0
    count, atoms = observation.system.num_antennas, fit.central_atoms.detach()
    trials = where_true((energy(atoms) * observation.energy_factor[:, None]).amin(1) < LEAST_VISIBLE_SHARE * count)
    if len(trials) == 0:
        return fit, 0.0
    # Whitening weakens a direction too, but leaves it in the row space.
    seen = energy(observation.operator[trials].pseudo_inverse(atoms[trials])).detach() * observation.sparsity / count
    evidence = seen * fit.path_energy.detach()[trials] / (HALF_GAIN_SNR * level.detach()[trials, None])
    doubt = (2 - 2 * seen / LEAST_VISIBLE_SHARE).clamp(0, 1) / (1 + evidence.square())
    doubt = torch.zeros_like(fit.path_energy).index_copy(0, trials, doubt)
    lost = (doubt * energy(fit.gain.detach())).sum(1) * count
    return replace(fit, gain=fit.gain * (1 - doubt)[..., None]), lost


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
