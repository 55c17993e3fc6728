"""Coherent DL-OMP: one gain and one delay per path, on any front end."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.errors import check_count, check_flag
from nf_torch.estimators.calibration import Calibration
from nf_torch.estimators.coherent_search import bank_of, column_weights, delays_of, find_paths, most_inverse_distance
from nf_torch.estimators.estimate import Estimate
from nf_torch.estimators.fit import Fit, Support, fit_gains
from nf_torch.estimators.gauss_newton import descend, standard_errors, unexplained
from nf_torch.estimators.grids import angle_grid
from nf_torch.estimators.lobes import better_lobes, overlaps
from nf_torch.estimators.misfit import looks_incoherent
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.patchwork import without_patchwork
from nf_torch.estimators.pursuit import Group, PathCount, noise_peak, to_estimate
from nf_torch.estimators.revision import LEAST_OVERLAP, Reviser, latest
from nf_torch.estimators.soft_paths import SoftPaths
from nf_torch.estimators.unfolding import Unfoldable, scalar
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.steering import carrier_steering
from nf_torch.physics.system import SPEED_OF_LIGHT, System
from nf_torch.tensors import energy, nonzero, where_true

# A new path must explain ln(M P) and this many noise variances. With fewer, false paths raise the mean error.
THRESHOLD_MARGIN = 11.0
# The same for free gains, in standard normal units. Noise peaks higher off the grid than on it.
FREE_GAIN_SCORE = 5.5
# A candidate that explains less than this share of the threshold is not worth fitting.
PROMISE = 0.7
# How often the layers may be run through. A trial leaves as soon as it has converged.
PASSES = 4
# While this share of the paths' energy is still unexplained, paths that stand apart stay where the search put them.
ROUGH_SHARE = 0.05
# A told number of paths that leaves this share unexplained is sought once more, with so many to spare.
STUCK_SHARE = 0.01
SPARE_PATHS = 2
# With more paths than this, restarting costs much and the channel is seldom what the model says.
MOST_PATHS_RESTARTED = 6


class NewtonLayer(nn.Module):
    """One damped Gauss-Newton step on all paths' (u, 1/r, τ): the dictionary update of the exact model.

    Attributes:
        step: The step's length. Classically 1.
        damping: A factor on the damping. Classically 1.
        shrink_threshold: A path with less energy than this many noise variances is dropped, and a
            stronger one is shrunk. The layers' verdicts are averaged. Classically 0.
    """

    def __init__(self) -> None:
        super().__init__()
        self.step, self.damping, self.shrink_threshold = scalar(1), scalar(1), scalar(0)


class CoherentDLOMP(Unfoldable):
    """Fits five real numbers per path: angle, distance, delay and a complex gain.

    It searches from 2/3 of the nearest distance out to the far field. A trial whose gains follow no
    delays gets one gain per path and subcarrier, and NaN for its delays.

    Args:
        mode: "classical", or "unfolded" to make the parameters learnable.
        num_layers: Gauss-Newton layers, which are repeated until the trial has converged.
        revise: Seek paths that overlap again. It removes most of the rare failures.
        calibrated: In the unfolded mode, also hold a gain and a phase for each antenna.
        frozen: The `parameter_groups` that training leaves alone.
        initial: A value for a group in every layer, in place of the classical one.
    """

    kind = "dlomp_coherent"
    parameter_groups = ("step", "damping", "shrink_threshold", "soft_paths", "calibration")
    tries_both_endfires = False  # `find_paths` tries every alias itself.

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        mode: str = "classical",
        num_layers: int = 3,
        revise: bool = True,
        calibrated: bool = False,
        max_paths: int = 12,
        frozen: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(system, num_paths, max_paths, mode)
        self.architecture = {
            "num_layers": check_count("num_layers", num_layers),
            "revise": check_flag("revise", revise),
            "calibrated": check_flag("calibrated", calibrated),
        }
        self.layers = nn.ModuleList(NewtonLayer() for _ in range(num_layers))
        self.soft_paths = SoftPaths() if mode == "unfolded" else None
        self.calibration = Calibration(system.num_antennas) if mode == "unfolded" and calibrated else None
        self._coherent = True
        self.set_up_learning(frozen, initial)

    def start_calibration(self, seen: Tensor) -> None:
        """Give each antenna a factor, and learn only those from now on. `seen` [antennas] marks what the data hold."""
        fresh = self.calibration is None
        self.calibration = self.calibration or Calibration(self.system.num_antennas)
        self.calibration.seen = seen if fresh else seen | self.calibration.seen
        self.architecture["calibrated"] = True
        self.requires_grad_(False)
        self.calibration.requires_grad_(True)

    def estimate(self, pilots: Pilots) -> Estimate:
        if self.calibration is None:
            return super().estimate(pilots)
        gains = self.calibration(pilots)
        estimate = super().estimate(Pilots(pilots.y, pilots.front_end.with_gains(gains), pilots.noise_variance))
        return replace(estimate, h=estimate.h * gains)

    def pursue(self, observation: Observation) -> Estimate:
        observation = replace(observation, front_end=observation.front_end.like(observation.y))
        with torch.no_grad():
            weights = column_weights(observation, bank_of(observation).spectrum)
        observation = replace(observation, column_weights=weights)
        groups = self._revised_groups(observation)
        if self.num_paths != "auto" and self.architecture["revise"]:
            groups = latest([*groups, *self._better_with_spare_paths(observation, groups)])
        if self.system.num_subcarriers > 1:
            groups = latest([*groups, *self._better_with_free_gains(observation, groups)])
        return self.gather(observation, groups)

    def no_paths(self, observation: Observation) -> Support:
        empty = observation.scale.new_zeros(len(observation), 0)
        return Support(empty, empty, empty if self._coherent else None)

    def detect(self, observation: Observation, fit: Fit) -> Support:
        return find_paths(observation, fit.residual, self._coherent)

    def promising(self, observation: Observation, fit: Fit, found: Support) -> Tensor:
        assert found.evidence is not None
        explained = found.evidence[:, 0, 0]
        return explained > PROMISE * self.price(observation, replace(fit, cost=fit.cost - explained))

    def grow(self, observation: Observation, fit: Fit, found: Support) -> Fit:
        support = Support.cat([fit.support, replace(found, evidence=None)], 1)
        rough = support.num_paths != self.num_paths
        grown = self._roughly(observation, support) if rough else self.refit(observation, support)
        if not self.architecture["revise"] or not 1 < support.num_paths <= MOST_PATHS_RESTARTED:
            return grown
        trials, better = better_lobes(observation, grown, self.refit)
        return grown.put(trials, self.refit(observation[trials], better, rough=rough)) if len(trials) else grown

    def refit(self, observation: Observation, support: Support, steps: int | None = None, rough: bool = False) -> Fit:
        return self._descend(observation, fit_gains(observation, support), steps, rough)

    def _descend(self, observation: Observation, fit: Fit, steps: int | None = None, rough: bool = False) -> Fit:
        schedule = [(layer.step, layer.damping) for layer in self.layers] * PASSES
        bounds = (0.0, most_inverse_distance(self.system))
        return descend(observation, fit, schedule[:steps], bounds, rough)  # type: ignore[arg-type]

    def _roughly(self, observation: Observation, support: Support) -> Fit:
        """A fit that is good enough to seek the next path in its residual."""
        fit = fit_gains(observation, support)
        delicate = unexplained(observation, fit) < ROUGH_SHARE * fit.path_energy.sum(1)
        trials = where_true(delicate | (overlaps(observation, fit, 2).amax((1, 2)) > LEAST_OVERLAP))
        if len(trials) == len(observation):
            return self._descend(observation, fit, rough=True)
        return fit.put(trials, self._descend(observation[trials], fit[trials], rough=True)) if len(trials) else fit

    def threshold(self, fit: Fit) -> float:
        if self._coherent:
            return math.log(fit.residual[0].numel()) + THRESHOLD_MARGIN
        return noise_peak(fit.gain.shape[2], FREE_GAIN_SCORE)

    def _converged(self, observation: Observation, fit: Fit) -> Fit:
        """`fit`, finished in the trials that were left rough for a further path, which never came."""
        if self.num_paths != "auto" or len(trials := where_true(unexplained(observation, fit) > 0)) == 0:
            return fit
        return fit.put(trials, self.refit(observation[trials], fit.support[trials]))

    def _revised_groups(self, observation: Observation) -> list[Group]:
        groups = [(trials, self._converged(observation[trials], fit)) for trials, fit in self.groups(observation)]
        if not self.architecture["revise"]:
            return groups
        reviser = Reviser(observation, self.refit, self.price if self.num_paths == "auto" else None)
        # A trial that has used up its paths does not fit the model, and no second thought will change that.
        hopeful = [group for group in groups if self.num_paths != "auto" or group[1].support.num_paths < self.max_paths]
        # The search for better paths keeps no gradients. Fitting what it found once more restores them.
        changed = [
            (trials, self.refit(observation[trials], fit.support)) for trials, fit in latest(reviser.revised(hopeful))
        ]
        return latest(groups + changed)

    def _better_with_spare_paths(self, observation: Observation, groups: list[Group]) -> Iterator[Group]:
        """Paths that mislead each other can often be put right only beside further ones, which then drop out."""
        for trials, fit in groups:
            stuck = where_true(unexplained(observation[trials], fit) > STUCK_SHARE * fit.path_energy.sum(1))
            if len(stuck) == 0 or not 1 < fit.support.num_paths < MOST_PATHS_RESTARTED:
                continue
            roomy = copy.copy(self)
            roomy.num_paths, roomy.max_paths = "auto", fit.support.num_paths + SPARE_PATHS + 1
            for members, other in roomy._revised_groups(observation[trials[stuck]]):
                if other.support.num_paths == fit.support.num_paths:
                    wins = other.cost < fit.cost[stuck[members]]
                    yield trials[stuck[members]][wins], other[wins]

    def _better_with_free_gains(self, observation: Observation, groups: list[Group]) -> Iterator[Group]:
        suspects = [trials[looks_incoherent(observation[trials], fit)] for trials, fit in groups]
        if not len(indices := torch.cat(suspects)):
            return
        cost, unknowns, noise = (torch.zeros_like(observation.scale) for _ in range(3))
        for trials, fit in groups:
            cost[trials], unknowns[trials] = fit.cost.detach(), fit.unknowns
            noise[trials] = fit.cautious_level(observation[trials]).detach()
        free = copy.copy(self)
        free._coherent = False
        for members, fit in free._revised_groups(observation[indices]):
            trials = indices[members]
            level = torch.minimum(noise[trials], fit.cautious_level(observation[trials]))
            # Mallows' estimate of the error: each fitted number hides one noise variance and adds one.
            # Delays that were picked to mimic the gains hide more, so they count half as much again.
            wins = fit.cost + 2 * level * fit.unknowns < cost[trials] + 3 * level * unknowns[trials]
            yield trials[wins], fit[wins]

    def finish(self, observation: Observation, fit: Fit) -> Estimate:
        weakness = fit.noise_level(observation)[:, None, None] / nonzero(fit.path_energy)[..., None]
        if fit.support.travel is None:  # James and Stein's shrinkage, for the many gains of a free path.
            thresholds = weakness.new_tensor([self.system.num_subcarriers - 1])
        else:
            thresholds = torch.stack([layer.shrink_threshold for layer in self.layers]).to(weakness)  # type: ignore[misc]
        shrunk = replace(fit, gain=(1 - thresholds * weakness).clamp_min(0).mean(-1, keepdim=True) * fit.gain)
        estimate = to_estimate(observation, shrunk, standard_errors(observation, fit))
        estimate = replace(estimate, h=without_patchwork(observation, shrunk, estimate.h))
        if fit.support.travel is None or self.system.num_subcarriers == 1:
            estimate = replace(estimate, delay=torch.full_like(fit.support.cos_angle, math.nan))
        elif (period := delays_of(observation, 2).period) is not None:
            assert estimate.delay is not None
            estimate = replace(estimate, delay=estimate.delay.remainder(period / SPEED_OF_LIGHT))
        if self.soft_paths is None or fit.support.travel is None:
            return estimate
        return replace(estimate, h=self.soft_paths(observation, fit, estimate.h, told=self.num_paths != "auto"))

    def angle_spectra(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        cos_angles = angle_grid(8 * self.system.num_antennas).to(pilots.y.real)
        found = [1 / self.view(self.system, 1, depth + 1)(pilots).distance for depth in range(len(self.layers))]
        atoms = (carrier_steering(self.system, cos_angles[None], each) for each in [0 * found[0], *found])
        return cos_angles, torch.stack(
            [energy(pilots.front_end.measure(each).conj() @ pilots.y.mT) for each in atoms], 1
        )
