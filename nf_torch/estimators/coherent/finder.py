"""The stage that finds paths: OMP with a Newton refinement after each detection (Mamandipoor et al., 2016)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.newton import Newton
from nf_torch.estimators.coherent.profiles import penalised_cost, with_profiles
from nf_torch.estimators.coherent.search.base import Search
from nf_torch.estimators.coherent.sides import on_likelier_side
from nf_torch.estimators.coherent.surroundings import among_rays, diffuse_level, passes_cfar
from nf_torch.estimators.pursuit import Detection, GreedyLoop, PathCount
from nf_torch.fitting.fit import Fit, coherence, fit_gains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.tensors import where_true

# A candidate that explains less than this share of the detection threshold is not worth fitting.
SCREENING_SHARE = 0.7
# Gauss-Newton is put off for well separated paths while the residual above the noise has this share of their energy.
DEFERRED_SHARE = 0.05
# Paths with less `coherence` than this on each half of the pilots cannot mislead each other.
LEAST_COHERENCE = 0.3
# Profiles are tried in place of a new path if its gains have this correlation with an old path's, and one edge is
# expected to bring this share of the new path's drop in cost.
SAME_DELAY = 0.5
PROFILE_SHARE = 0.25
# The penalty on the new path's cost in that comparison, in units of `diffuse_level`.
PATH_PENALTY = 30.0
# A path is faint below FAINT detection thresholds. Three of them lower the threshold by FAINT_RELIEF noise variances.
FAINT = 8.0
FAINT_RELIEF = 5.0
PROFILE_STEPS = 3
# The most paths that the finder seeks unless it is told a number. `rays.py` goes on from there.
CAREFUL_PATHS = 12


@dataclass
class PathFinder(GreedyLoop):
    """The greedy loop with a continuous search, in which every path moves whenever one is added.

    Attributes:
        restarts: Whether two close paths are restarted from other pairs of grating lobes.
        profiles: Whether paths may have profiles.
    """

    search: Search
    newton: Newton
    num_paths: PathCount
    max_paths: int
    restarts: bool
    profiles: bool = True

    def __call__(self, observation: Observation) -> Fit:
        """Run the greedy loop, let Gauss-Newton converge, and fit the paths' profiles a last time."""
        fit = self.pursue(observation)
        # Interim fits stop short of convergence while more paths are expected. Finish those to which none was added.
        if self.num_paths == "auto" and len(
            trials := where_true((fit.excess(observation) > 0) & (fit.support.counts > 0))
        ):
            fit = fit.put(trials, self.newton.descend(observation[trials], fit[trials].trimmed()))
        trials, profiled = self.profiled(observation, fit)
        return fit.put(trials, profiled) if len(trials) else fit

    def no_paths(self, observation: Observation) -> Support:
        empty = super().no_paths(observation)
        return replace(empty, gains=self.search.combining.no_gains(empty.inverse_distance))

    def detect(self, observation: Observation, fit: Fit) -> Detection:
        return self.search.find(observation, fit.residual)

    def detection_threshold(self, observation: Observation, fit: Fit) -> Tensor:
        level, threshold = fit.detection_level(observation), self.search.combining.threshold(observation)
        threshold, relief = threshold + self.search.margin, FAINT_RELIEF + self.search.margin
        if fit.support.slots < 3:
            return threshold * level
        # Among several paths near the threshold, one more is likely, and a false one adds little to the error.
        faint = fit.weakest(3) < FAINT * threshold * level
        return (threshold - relief * faint) * level

    def worth_fitting(self, observation: Observation, fit: Fit, found: Detection) -> Tensor:
        assert found.evidence is not None
        explained = found.evidence[:, 0]
        threshold = self.detection_threshold(observation, replace(fit, cost=fit.cost - explained))
        # From the third path on, the threshold may yet be lowered for faint paths.
        return explained > (SCREENING_SHARE - 0.1 * (fit.support.slots > 1)) * threshold

    def step(self, observation: Observation, fit: Fit, found: Support) -> tuple[Fit, Fit, Tensor]:
        grown = self._added(observation, fit, found)
        if self.num_paths != "auto" or not (rays := among_rays(observation, grown, fit.cost - grown.cost)).any():
            return self._judged(observation, fit, grown)
        if len(trials := where_true(~rays)) == 0:
            return fit, grown, ~rays
        without, with_path, keep = self._judged(observation[trials], fit[trials], grown[trials])
        return fit.put(trials, without), grown.put(trials, with_path), (~rays).index_put((trials,), keep)

    def _judged(self, observation: Observation, fit: Fit, grown: Fit) -> tuple[Fit, Fit, Tensor]:
        """The result of `step`. It tries profiles in place of the new path, then `passes_cfar`, then restarts."""
        trials, profiled = self._profiles_instead(observation, fit, grown)
        if len(trials):
            part = observation[trials]
            regrown = self._added(part, profiled, self.detect(part, profiled).support)
            fit, grown = fit.put(trials, profiled), grown.put(trials, regrown)
        distinct = clear = torch.ones_like(fit.cost, dtype=torch.bool)
        if self.num_paths == "auto":
            grown, distinct, clear = self._cfar_with_profiles(observation, grown, fit.cost - grown.cost)
        # Restart only if the new path is `clear` of the diffuse power. Unfound neighbours would favour wrong lobes.
        if self.restarts and grown.support.slots > 1 and len(due := where_true(clear)):
            part, inexact = observation[due], grown.support.slots != self.num_paths
            trials, better = self.search.restarts(part, grown if clear.all() else grown[due], self.newton.refit)
            if len(trials):
                grown = grown.put(due[trials], self.newton.refit(part[trials], better, inexact=inexact))
        return fit, grown, distinct & (fit.cost - grown.cost > self.detection_threshold(observation, grown))

    def profiled(
        self, observation: Observation, fit: Fit, least_drop: Tensor | float = 0.0, rounds: int = 4
    ) -> tuple[Tensor, Fit]:
        """The trials that profiles improve, and their fits. Profiles and places are fitted in turn."""
        trials, improved = torch.zeros_like(fit.cost, dtype=torch.bool), fit
        due = torch.arange(len(observation), device=trials.device)
        for _ in range(rounds if self.profiles else 0):
            members, support = with_profiles(observation, fit, least_drop)
            if len(members) == 0:
                break
            due, observation, old = due[members], observation[members], fit[members]
            fit = self.newton.refit(observation, support, PROFILE_STEPS)
            wins = where_true(penalised_cost(observation, fit) < penalised_cost(observation, old))
            if len(wins) == 0:
                break
            trials[due[wins]], improved = True, improved.put(due[wins], fit[wins])
            # Run another round only where this one has halved the residual's energy above the noise.
            again = wins[(fit.excess(observation) < 0.5 * old.excess(observation))[wins]]
            if len(again) == 0:
                break
            due, observation, fit, least_drop = due[again], observation[again], fit[again], 0.0
        return where_true(trials), improved[where_true(trials)]

    def _added(self, observation: Observation, fit: Fit, found: Support) -> Fit:
        support = Support.cat([fit.support, found], 1)
        count = support.slots
        if observation.system.array.facing is not None:  # A path on the wrong side would cause spurious ones.
            return on_likelier_side(observation, self.newton.refit(observation, support), self.newton, count - 1)
        last = count == self.num_paths
        return self.newton.refit(observation, support) if last else self._interim_fit(observation, support)

    def _cfar_with_profiles(self, observation: Observation, grown: Fit, drop: Tensor) -> tuple[Fit, Tensor, Tensor]:
        """`passes_cfar`, with a second try where missing profiles may have passed for diffuse power."""
        distinct, clear = passes_cfar(observation, grown, drop, self.search.combining)
        if len(trials := where_true(~distinct & (drop > self.detection_threshold(observation, grown)))):
            members, profiled = self.profiled(
                observation[trials], grown[trials], PROFILE_SHARE * drop[trials], rounds=1
            )
            if len(trials := trials[members]):
                grown, drop = grown.put(trials, profiled), profiled.path_energy[:, -1]
                distinct[trials] = passes_cfar(observation[trials], profiled, drop, self.search.combining)[0]
        return grown, distinct, clear

    def _profiles_instead(self, observation: Observation, fit: Fit, grown: Fit) -> tuple[Tensor, Fit]:
        """The trials in which profiles on the old paths explain more than the new path, which then only mimics them."""
        if fit.support.slots == 0:
            return observation.trials[:0], fit
        similarity = grown.support.gains.similarity(observation.band)
        if not isinstance(similarity, Tensor):
            return observation.trials[:0], fit
        trials = where_true(similarity[:, -1, :-1].amax(1) > SAME_DELAY)
        if len(trials) == 0:
            return trials, fit
        part = observation[trials]
        members, profiled = self.profiled(part, fit[trials], PROFILE_SHARE * (fit.cost - grown.cost)[trials])
        if len(members) == 0:
            return members, fit
        part, trials = part[members], trials[members]
        rival = grown[trials]
        # The new path counts as one edge, and also takes its share of the diffuse power around it.
        allowance = PATH_PENALTY * diffuse_level(part, rival, self.search.combining)
        wins = where_true(penalised_cost(part, profiled) < penalised_cost(part, rival, 1) + allowance)
        return trials[wins], profiled[wins]

    def _interim_fit(self, observation: Observation, support: Support) -> Fit:
        """A fit that is good enough to seek the next path in its residual."""
        fit = fit_gains(observation, support)
        nearly_done = fit.excess(observation) < DEFERRED_SHARE * fit.path_energy.sum(1)
        trials = where_true(nearly_done | (coherence(observation, fit, 2).amax((1, 2)) > LEAST_COHERENCE))
        if len(trials) == len(observation):
            return self.newton.descend(observation, fit, inexact=True)
        if len(trials) == 0:
            return fit
        return fit.put(trials, self.newton.descend(observation[trials], fit[trials], inexact=True))
