"""Simultaneous OMP on a user's own dictionary."""

import torch
from torch import Tensor

from nf_torch.estimators.pursuit import FALSE_ALARM_SCORE, PathCount, PathEstimator
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import completed
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.statistics import noise_peak
from nf_torch.physics.dictionary import checked_dictionary
from nf_torch.physics.system import System
from nf_torch.tensors import energy, inverse_energy, power, solve_gram


class OMP(PathEstimator):
    r"""Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss, 2006) on your own atoms w.

    It adds the atom that best matches the residual z on all subcarriers m, and fits all gains again by least squares:

    .. math::

        \hat{w} = \text{arg} \max_w \sum_m \frac{\left| (\Phi w_m)^H z_m \right|^2}{\|\Phi w_m\|^2}

    Its estimate has `h` and `num_paths`, but no directions or distances.

    Args:
        dictionary: Complex, [antennas, atoms] or [subcarriers, antennas, atoms]. An `nn.Parameter` trains, through the
            atoms that were chosen.
        num_paths: The number of atoms, or "auto" to stop when one explains no more than noise would.
        max_paths: The most that "auto" takes.
    """

    def __init__(self, system: System, dictionary: Tensor, num_paths: PathCount = "auto", max_paths: int = 32) -> None:
        super().__init__(system, num_paths, max_paths)
        self.dictionary = checked_dictionary(dictionary, system)

    def estimate(self, observation: Observation) -> Estimate:
        return super().estimate(completed(observation))

    def _atoms(self, observation: Observation) -> Tensor:
        """[1 or subcarriers, atoms, antennas], with the antennas in the observation's order."""
        atoms, order = self.dictionary.to(observation.y), self.system.line_order
        return atoms.reshape(-1, *atoms.shape[-2:])[:, slice(None) if order is None else order.tolist()].mT

    def estimate_snapshot(self, observation: Observation) -> Estimate:
        atoms, operator, y = self._atoms(observation), observation.operator, observation.signal
        # The subcarriers that share their atoms form a group: [trials, groups, measurements, its subcarriers].
        y = y.unflatten(1, (len(atoms), -1)).mT
        measured = operator.measure(atoms.flatten(0, 1).expand(operator.num_trials, -1, -1)).unflatten(
            1, atoms.shape[:2]
        )
        chosen, used = self._pursued(observation, measured.detach(), y.detach())
        gains = _gains(_columns(measured, chosen, used), y)
        h = (gains.mT @ _columns(atoms[None], chosen, used).mT).flatten(1, 2)
        return Estimate(h, num_paths=used.sum(1))

    @torch.no_grad()
    def _pursued(self, observation: Observation, measured: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The chosen atoms [trials, slots], and which slots are used. `measured` is [1 or trials, groups, atoms, P]."""
        is_auto, rows = self.num_paths == "auto", observation.num_measurements
        most = min(self.max_paths, max(1, rows // 2)) if self.num_paths == "auto" else self.num_paths
        weights, residual, going = inverse_energy(energy(measured)), y, observation.scale > 0
        chosen = torch.zeros(len(y), 0, dtype=torch.long, device=y.device)
        used = chosen > 0
        for count in range(1, min(most, measured.shape[2]) + 1):
            score = (power(torch.einsum("tgap,tgpm->tgam", measured.conj(), residual)).sum(3) * weights).sum(1)
            chosen = torch.cat([chosen, score.scatter(1, chosen, -1).argmax(1, keepdim=True)], 1)
            columns = _columns(measured, chosen, torch.cat([used, going[:, None]], 1))
            before, residual = energy(residual, 3), y - columns @ _gains(columns, y)
            if is_auto:
                after = energy(residual, 3)
                level = observation.noise_or(after / (observation.num_subcarriers * max(rows - count, 1)))
                going = going & (before - after > noise_peak(observation.live_subcarriers, FALSE_ALARM_SCORE) * level)
            used = torch.cat([used, going[:, None]], 1)
            if not going.any():
                break
        return chosen, used


def _columns(atoms: Tensor, chosen: Tensor, used: Tensor) -> Tensor:
    """[trials, groups, n, slots]: the `chosen` of `atoms` [1 or trials, groups, atoms, n], and zeros if not `used`."""
    trials = torch.arange(len(chosen), device=chosen.device)[:, None] % len(atoms)
    return (atoms[trials, :, chosen] * used[..., None, None]).permute(0, 2, 3, 1)


def _gains(columns: Tensor, y: Tensor) -> Tensor:
    return solve_gram(columns.mH @ columns, columns.mH @ y)
