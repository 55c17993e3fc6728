"""Coherent DL-OMP: one gain and one delay per path, on any front end."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_count, check_flag
from nf_torch.estimators.coherent.assessment import FoundPaths, assessed
from nf_torch.estimators.coherent.blend import Blend, Candidate, blended, reported
from nf_torch.estimators.coherent.calibrated import equalised, with_response
from nf_torch.estimators.coherent.cautions import warn_of_blind_mask, warn_of_misfit
from nf_torch.estimators.coherent.finder import CAREFUL_PATHS, PathFinder
from nf_torch.estimators.coherent.free_gains import with_free_gains
from nf_torch.estimators.coherent.moving import with_moving_paths
from nf_torch.estimators.coherent.newton import Newton, NewtonLayer
from nf_torch.estimators.coherent.rays import MOST_RAYS, with_more_rays
from nf_torch.estimators.coherent.revision import revised, with_spare_paths
from nf_torch.estimators.coherent.search.base import Search
from nf_torch.estimators.coherent.search.combining import CoherentCombining, Combining, NoncoherentCombining
from nf_torch.estimators.coherent.search.line import LineSearch
from nf_torch.estimators.coherent.search.tiles import TileSearch
from nf_torch.estimators.coherent.sharing import anchor_of, on_all_snapshots
from nf_torch.estimators.coherent.sides import with_likelier_sides
from nf_torch.estimators.coherent.soft_paths import SoftPaths
from nf_torch.estimators.coherent.sources import Sources
from nf_torch.estimators.pursuit import PathCount
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.grids import angle_grid
from nf_torch.fitting.observation import Observation
from nf_torch.physics.agreement import check_same_band_and_array
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.response import Calibration
from nf_torch.physics.steering import carrier_steering
from nf_torch.physics.system import System
from nf_torch.tensors import energy, faster_without_gradients, where_true
from nf_torch.unfolding.diffuse import DiffuseStage
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.unrolled import Unrolled


def search_for(observation: Observation, combining: Combining) -> Search:
    """The search for this array. A linear array has its own, which is faster and reaches users right beside it."""
    return (LineSearch if observation.system.is_line else TileSearch)(observation, combining)


class CoherentDLOMP(Unfoldable):
    r"""A few paths of five real numbers each, their profiles v along the array, and a diffuse component d:

    .. math::

        h_{m,n} = \sum_l g_l \, v_{l,n} \, e^{-j 2\pi f_m \tau_l} \, e^{-j k_m (r_{l,n} - r_l)} + d_{m,n}

    The symbols are those of `Paths.channel`.
    It searches from 2/3 of the nearest distance out to the far field. If no delays explain how a trial's gains vary
    over the band, it gets one gain per path and subcarrier, and NaN for its delays.

    Args:
        max_paths: The most that "auto" returns. Default: as many as the evidence supports, up to 80.
        mode: "classical", or "unfolded" to make the parameters learnable.
        num_layers: Gauss-Newton layers, which are repeated until the trial has converged.
        revise: Seek paths that overlap again. It removes most of the rare failures.
        calibrated: In the unfolded mode, also hold the array's own gains, timing offsets and frequency response.
        frozen: The `parameter_groups` that training leaves alone.
        initial: A value for a group in every layer, in place of the classical one.
        diffuse: Also estimate what the paths leave; without it, `h` is the paths alone. An `Unrolled` estimator takes
            the place of the built-in stage, and stays learnable in either mode.
        diffuse_layers: The built-in stage's layers of beam gains.
        diffuse_width: The channels of their network, in the unfolded mode.
        held_out: Blend a doubtful estimate with simpler ones, if need be by cross-validation. It needs `diffuse`.
        site: The sizes of a site's prior, which a checkpoint gives. The prior is one more candidate in the blend.
    """

    kind = "dlomp_coherent"
    weak_outside = ("snr_db",)
    parameter_groups = (
        "step",
        "damping",
        "shrink_threshold",
        "soft_paths",
        "diffuse_stage",
        "calibration",
    )
    architecture_names = ("num_layers", "revise", "calibrated", "diffuse", "diffuse_layers", "diffuse_width", "site")

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        mode: str = "classical",
        num_layers: int = 3,
        revise: bool = True,
        calibrated: bool = False,
        max_paths: int | None = None,
        frozen: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        diffuse: bool | Unrolled = True,
        diffuse_layers: int = 4,
        diffuse_width: int = 24,
        held_out: bool = True,
        site: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(system, num_paths, MOST_RAYS if max_paths is None else max_paths, mode)
        self.revise, self.calibrated = check_flag("revise", revise), check_flag("calibrated", calibrated)
        self.layers = nn.ModuleList(NewtonLayer() for _ in range(check_count("num_layers", num_layers)))
        self.soft_paths = SoftPaths() if mode == "unfolded" else None
        self.diffuse_layers, self.diffuse_width = diffuse_layers, diffuse_width
        self.held_out = check_flag("held_out", held_out)
        if isinstance(diffuse, Unrolled):
            check_same_band_and_array(diffuse.system, system)
            self.diffuse, self.diffuse_stage = True, diffuse
        elif isinstance(diffuse, nn.Module):
            raise InputError("diffuse is a module, but not an Unrolled; give nf.Unrolled(system, denoiser).")
        else:
            self.diffuse = check_flag("diffuse", diffuse)
            self.diffuse_stage = DiffuseStage(system, mode == "unfolded", diffuse_layers, diffuse_width)
        self.calibration = Calibration(system.num_antennas) if mode == "unfolded" and calibrated else None
        self.site_prior = SitePrior(site).requires_grad_(False) if site is not None and mode == "unfolded" else None
        if self.site_prior is not None and (count := self.site_prior.mixture.sizes["antennas"]) != system.num_antennas:
            raise InputError(
                f"The site's prior is for {count} antennas, not {system.num_antennas}; learn one for this array."
            )
        self.set_up_learning(frozen, initial)

    @property
    def site(self) -> dict[str, Any] | None:
        return None if self.site_prior is None else self.site_prior.sizes

    @property
    def portable(self) -> bool:
        return self.site_prior is None and self.diffuse_stage.portable

    def classical(self) -> Self:
        twin = super().classical()
        twin.held_out = self.held_out
        return twin

    def users_parts(self) -> dict[str, nn.Module]:
        return {} if isinstance(self.diffuse_stage, DiffuseStage) else {"diffuse_stage": self.diffuse_stage}

    def start_calibration(self, seen: Tensor) -> None:
        """Give each antenna a factor, and learn only those from now on. `seen` [antennas] marks what the data hold."""
        fresh = self.calibration is None
        self.calibration = self.calibration or Calibration(self.system.num_antennas)
        self.calibration.seen = seen if fresh else seen | self.calibration.seen
        self.calibrated = True
        self.requires_grad_(False)
        self.calibration.requires_grad_(True)

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        warn_of_blind_mask(self.system, pilots)

    def forward(self, pilots: Pilots) -> Estimate:
        estimate = super().forward(pilots)
        warn_of_misfit(pilots, estimate)
        weights = [each for part in self.users_parts().values() for each in part.parameters() if each.requires_grad]
        # If the diffuse stage ran on no trial, backward() must still work, and give its weights zero gradients.
        if weights and torch.is_grad_enabled():
            estimate = replace(estimate, h=estimate.h + sum(each.flatten()[:0].sum().real for each in weights))
        return estimate

    def estimate(self, observation: Observation) -> Estimate:
        """The stages after the screening: find the paths, estimate the diffuse component, and blend."""
        observation = self.equalised(observation)
        paths = self.paths(observation)
        sources = Sources.of(observation, paths) if self.diffuse and self._most_paths else None
        observation = replace(observation, noise=paths.noise)
        blend = Blend.of(self.with_rest(observation, paths), self.site_prior)
        if self.held_out and self.diffuse:
            blend = blended(observation, paths, blend, self.diffuse_stage, self.site_prior, self._refit)
        if sources is not None:
            paths, blend = sources.blended(observation, paths, blend, self._placed)
        return with_response(observation, reported(observation, paths, blend), self.calibration)

    def equalised(self, observation: Observation) -> Observation:
        """The pilots of an ideal array, if this one is calibrated. Its antennas' gains become part of Φ."""
        return equalised(observation, self.calibration, lambda each: self.paths(each).estimate.h)

    @faster_without_gradients
    def paths(self, observation: Observation) -> FoundPaths:
        """The paths that all snapshots share, or else paths that move."""
        return with_moving_paths(observation, self._shared_paths(observation), self._on_one_snapshot, self._thresholds)

    @faster_without_gradients
    def _shared_paths(self, observation: Observation) -> FoundPaths:
        """Seek the paths on one snapshot, fit them to all, and assess them."""
        anchor = anchor_of(observation, observation.signal)
        fit, search = self._found(anchor, CoherentCombining())
        paths = self._assessed(observation, anchor, fit, search)
        # Where no delays explain the gains, a fit with a gain for each subcarrier takes over.
        trials, free = with_free_gains(anchor, fit, search, lambda part: self._found(part, NoncoherentCombining())[0])
        if len(trials):
            freed = self._assessed(observation[trials], anchor[trials], free, search)
            # Delays that change over the snapshots look like no delays on their principal component.
            paths = paths.put(trials, replace(freed, may_move=torch.ones_like(freed.may_move)))
        return paths

    def with_rest(self, observation: Observation, paths: FoundPaths) -> Candidate:
        """The paths plus the diffuse component of what they leave, in the trials where that is more than noise."""
        candidate = Candidate.of_paths(paths)
        if len(trials := where_true(paths.has_rest)) == 0:
            return candidate
        return candidate.put(
            trials, candidate[trials].with_rest(observation[trials], self.diffuse_stage if self.diffuse else None)
        )

    def _placed(self, observation: Observation, sources: Sources) -> FoundPaths:
        """The paths at the peaks of the `sources`' powers, moved off their grid."""
        most = min(self._most_paths, observation.num_measurements - 1, CAREFUL_PATHS)
        places = sources.places(observation, most, self.num_paths != "auto").map(observation.repeated)
        fit = Newton(self.layers).refit(observation.flat, places, snapshots=observation.num_snapshots)
        return assessed(observation, fit, self._thresholds)[0]

    @property
    def _most_paths(self) -> int:
        return self.max_paths if self.num_paths == "auto" else self.num_paths

    def _found(self, observation: Observation, combining: Combining) -> tuple[Fit, Search]:
        """Find the paths of single snapshots, then revise them. Also returns the search that was built for that."""
        observation = observation.renumbered()
        finder = PathFinder(
            search_for(observation, combining),
            Newton(self.layers),
            self.num_paths,
            min(self.max_paths, CAREFUL_PATHS),
            self.revise,
        )
        fit = finder(observation)
        if self.revise:
            fit = with_spare_paths(observation, revised(observation, fit, finder), finder)
        if self.num_paths == "auto":
            fit = with_more_rays(observation, fit, finder, self.max_paths)
        return with_likelier_sides(observation, fit, finder.newton), finder.search

    def _assessed(self, observation: Observation, anchor: Observation, fit: Fit, search: Search) -> FoundPaths:
        """Fit the `anchor`'s paths to all snapshots, assess them, and apply the unfolded mode's `SoftPaths`."""
        fit = on_all_snapshots(observation, anchor, fit, Newton(self.layers), self._on_one_snapshot, self._most_paths)
        paths, fit = assessed(observation, fit, self._thresholds)
        if self.soft_paths is None or not self.system.is_line or observation.num_snapshots > 1:
            return paths
        soft = self.soft_paths(
            observation, fit, paths.estimate.flat(), search, ~paths.has_rest, self.num_paths != "auto"
        )
        return replace(paths, estimate=soft.stacked(1))

    @property
    def _thresholds(self) -> Tensor:
        return torch.stack([layer.shrink_threshold for layer in self.layers])  # type: ignore[misc]

    def _on_one_snapshot(self, observation: Observation) -> Fit:
        """The paths of single snapshots, by the finder alone."""
        return self._quick(observation)._found(observation, CoherentCombining())[0]

    def _quick(self, observation: Observation) -> Self:
        """This estimator without the revision and the rays, and told no more paths than there are measurements."""
        quick = copy.copy(self)
        quick.revise, quick.max_paths = False, min(self.max_paths, CAREFUL_PATHS)
        if self.num_paths != "auto":
            quick.num_paths = min(self.num_paths, observation.num_measurements)
        return quick

    def _refit(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """For cross-validation: the channel of the paths alone, and with the diffuse component."""
        quick = self._quick(observation)
        paths = quick._shared_paths(observation)
        return paths.estimate.h, quick.with_rest(observation, paths).h

    def angle_spectra(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        beams = min(self.system.num_antennas, round(2 * self.system.aperture / self.system.wavelength) + 1)
        cos_angles = angle_grid(8 * beams).to(pilots.y.real)
        found = [1 / self.view(self.system, 1, depth + 1)(pilots).distance for depth in range(len(self.layers))]
        atoms = (carrier_steering(self.system, cos_angles[None], each) for each in [0 * found[0], *found])
        return cos_angles, torch.stack(
            [energy(pilots.front_end.measure(each).conj() @ pilots.y.mT) for each in atoms], 1
        )
