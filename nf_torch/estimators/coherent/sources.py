"""Sources whose gains share nothing from one snapshot to the next. Only the pilots' covariance holds their places.

No single snapshot shows them if it has few values, so the finder fails. Sparse Bayesian learning does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.assessment import FoundPaths
from nf_torch.estimators.coherent.blend import CLEAR_SNR, Blend, Candidate
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.sparse_bayes import SparseFit, polar_atoms, polar_size, sparse_bayes
from nf_torch.fitting.support import Support
from nf_torch.tensors import energy, power, where_true

# Beyond this many values, one snapshot shows the sources. The learning needs a few snapshots, and its work, the atoms
# times the square of the measurements for each covariance, is bounded.
MOST_VALUES, FEWEST_SNAPSHOTS, MOST_WORK = 256, 4, 2e7
# With so few measurements, a source that the paths missed may not show in their residual.
FEW_ROWS = 16
# The `misfit` up to which the gains count as independent.
MOST_MISFIT = 0.9
# Atoms that correlate this much are one source. A source needs this SNR in the pilots of a snapshot, or of several.
SAME_SOURCE, LEAST_SNR = 0.3, 20.0


@dataclass(frozen=True)
class Sources:
    """The `trials` whose covariance a few independent sources explain, and the `fit` of those."""

    trials: Tensor
    fit: SparseFit

    @classmethod
    def of(cls, observation: Observation, paths: FoundPaths) -> "Sources | None":
        """Among the trials whose `paths` are in doubt. None if there are none."""
        due = (
            paths.has_rest
            | paths.crowded
            | (paths.weakest_snr < CLEAR_SNR)
            | observation.noise.isnan()
            | (observation.num_measurements <= FEW_ROWS)
        ) & (observation.scale > 0)
        count, rows = observation.num_snapshots, observation.num_measurements
        if count < FEWEST_SNAPSHOTS or rows == 1 or rows * observation.num_subcarriers > MOST_VALUES or not due.any():
            return None
        _, atoms, subbands = polar_size(observation.system)
        if (
            atoms
            * subbands
            * max(rows**2 * (count if observation.changing.any() else 1), observation.system.num_antennas)
            > MOST_WORK
        ):
            return None
        part = observation[trials := where_true(due)]
        fit = sparse_bayes(part, polar_atoms(observation.system, part.y.dtype, part.y.device).atoms)
        # With a Φ of its own, each snapshot is too short to show a misfit. The blend then judges by the errors alone.
        fits = where_true((fit.misfit < MOST_MISFIT) | part.changing)
        return cls(trials[fits], fit[fits]) if len(fits) else None

    def blended(
        self,
        observation: Observation,
        paths: FoundPaths,
        blend: Blend,
        placed: Callable[[Observation, "Sources"], FoundPaths],
    ) -> tuple[FoundPaths, Blend]:
        """`paths` and `blend`, replaced where the sources' expected error is the lower. `placed` gives their paths."""
        # A blend that leaves more than noise in the pilots is off by at least that, whatever it expects.
        part, rival = observation[self.trials], blend.mean[self.trials]
        left = energy(part.signal - part.masked(part.operator.measure(rival.h.flatten(0, 1))), 2).detach()
        left = part.split((left - part.num_values * part.repeated(self.fit.noise)) * part.energy_factor).mean(1)
        own, other = self.fit.error.mean(1), rival.error.mean(1) + left.clamp_min(0)
        # A better estimate would lie closer to this one than this one's error. If not, it must claim to be far better.
        contradicts = energy((rival.h - self.fit.h).detach(), 2).mean(1) > 0.9 * own
        is_better = own < other * (1 + contradicts)
        if len(wins := where_true(is_better | (paths.crowded[self.trials] & ~part.changing))) == 0:
            return paths, blend
        trials, fit, old = self.trials[wins], self.fit[wins], blend[self.trials[wins]]
        new = Blend.of(Candidate(fit.h, fit.error), None)
        new = replace(new, path_weight=0 * new.path_weight, site_position=old.site_position * torch.nan)
        return paths.put(trials, placed(observation[trials], Sources(trials, fit))), blend.put(trials, new)

    @torch.no_grad()
    def places(self, observation: Observation, most: int, exactly: bool) -> Support:
        """Up to `most` peaks of the learned powers, or `exactly` so many. Their gains are free."""
        grid = polar_atoms(observation.system, observation.y.dtype, observation.y.device)
        atoms = grid.atoms[len(grid.atoms) // 2].T[self.fit.index]
        atoms, powers = atoms * energy(atoms[:1, :1]).rsqrt(), self.fit.powers
        least = LEAST_SNR * self.fit.noise / observation.num_snapshots / observation.num_subcarriers
        least = least * observation.split(observation.energy_factor)[:, 0] / observation.system.num_antennas
        peaks, present = [], []
        for _ in range(most):
            peak = powers.argmax(1, keepdim=True)
            same = power((atoms @ atoms.take_along_dim(peak[..., None], 1).mH)[..., 0]) > SAME_SOURCE
            peaks.append(self.fit.index.gather(1, peak))
            present.append(((powers * same).sum(1) > least) | exactly)
            powers = powers * ~same
        index = torch.cat(peaks, 1)
        return Support(grid.direction[index], grid.inverse_distance[index], FreeGains(), active=torch.stack(present, 1))
