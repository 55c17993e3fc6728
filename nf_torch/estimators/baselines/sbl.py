"""Classical sparse Bayesian learning for several measurement vectors."""

import torch
from torch import Tensor

from nf_torch.errors import check_count
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import on_all_subcarriers
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.sparse_bayes import ITERATIONS, polar_atoms, sparse_bayes
from nf_torch.physics.dictionary import checked_dictionary
from nf_torch.physics.system import System
from nf_torch.tensors import energy, safe_divisor
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.snapshots import predicted_in_time


class SBL(Estimator):
    r"""M-SBL (Wipf and Rao, 2007): all subcarriers and snapshots share the atoms' powers γ, and nothing else.

    With the measured atoms a = Φ w and the pilots y of each subcarrier and snapshot, it repeats

    .. math::

        K = \sum_a \gamma_a \, a a^H + \sigma^2 I, \qquad
        \gamma_a \leftarrow \gamma_a \, \frac{\sum_y |a^H K^{-1} y|^2}{\sum_y a^H K^{-1} a}

    and ends with the posterior mean. An unknown noise variance is learned alike. It works on any array and front end.

    Args:
        dictionary: The atoms w, complex, [antennas, atoms] or [subcarriers, antennas, atoms]. An `nn.Parameter`
            trains, through the last step. Default: a polar grid of directions and distances.
        iterations: Updates of γ.
    """

    def __init__(self, system: System, dictionary: Tensor | None = None, iterations: int = ITERATIONS) -> None:
        super().__init__(system)
        self.iterations = check_count("iterations", iterations, limit=10_000)
        self.dictionary = None if dictionary is None else checked_dictionary(dictionary, system)

    def estimate(self, observation: Observation) -> Estimate:
        if self.dictionary is None:
            atoms = polar_atoms(observation.system, observation.y.dtype, observation.y.device).atoms
        else:
            atoms, order = self.dictionary.to(observation.y), observation.grid.line_order
            atoms = atoms.reshape(-1, *atoms.shape[-2:])[:, slice(None) if order is None else order.tolist()]
            atoms = atoms[observation.system.offsets.argsort().tolist()] if len(atoms) > 1 else atoms
        fit = sparse_bayes(observation, atoms, self.iterations)
        h, filling = on_all_subcarriers(observation, fit.h.flatten(0, 1))
        h, ageing = predicted_in_time(observation, observation.split(h))
        values = h.shape[2:].numel()
        variance = (fit.error + observation.split(filling)).mean(1, keepdim=True) / values + ageing
        error = variance.mean(1) * values
        predicted = (error / safe_divisor(error + energy(h.detach(), 2).mean(1))).where(
            observation.scale > 0, torch.nan
        )
        return Estimate(
            h,
            noise_variance=fit.noise.double(),
            predicted_nmse=predicted,
            error_variance=variance[..., None, None].double(),
        )
