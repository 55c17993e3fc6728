"""Coherent DL-OMP: one gain and one delay per path, on any front end."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_count, check_flag
from nf_torch.estimators.coherent.assessment import assessed
from nf_torch.estimators.coherent.averaging import averaged
from nf_torch.estimators.coherent.blind_spots import warn_of_blind_mask
from nf_torch.estimators.coherent.check import checked, is_due, is_plentiful, unchecked, with_share_beyond
from nf_torch.estimators.coherent.finder import PathFinder
from nf_torch.estimators.coherent.free_gains import with_free_gains
from nf_torch.estimators.coherent.newton import Newton, NewtonLayer
from nf_torch.estimators.coherent.over_snapshots import OverSnapshots
from nf_torch.estimators.coherent.reliability import error_variance, warn_of_misfit
from nf_torch.estimators.coherent.revision import revised, with_flat_paths, with_spare_paths
from nf_torch.estimators.coherent.search.base import Search
from nf_torch.estimators.coherent.search.combining import CoherentCombining, Combining, NoncoherentCombining
from nf_torch.estimators.coherent.search.line import LineSearch
from nf_torch.estimators.coherent.search.tiles import TileSearch
from nf_torch.estimators.coherent.sides import with_likelier_sides
from nf_torch.estimators.coherent.soft_paths import SoftPaths
from nf_torch.estimators.pursuit import Group, PathCount, by_count
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.grids import angle_grid
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import alarm_score, holds_channel, structure_score
from nf_torch.fitting.series import Series
from nf_torch.physics.agreement import check_same_band_and_array
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.response import Calibration
from nf_torch.physics.steering import carrier_steering
from nf_torch.physics.system import System
from nf_torch.tensors import energy, faster_without_gradients, power, where_true
from nf_torch.unfolding.diffuse import DiffuseStage, without_rest
from nf_torch.unfolding.grid import on_series
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.unrolled import Unrolled

# The most paths that the check seeks again if every antenna is measured. They only have to support the places.
LIGHT_PATHS = 2


def search_for(observation: Observation, combining: Combining) -> Search:
    """A line has a search of its own, which is faster and reaches users right beside it."""
    return (LineSearch if observation.system.is_line else TileSearch)(observation, combining)


class CoherentDLOMP(Unfoldable):
    r"""A few paths of five real numbers each, their profiles v along the array, and a diffuse rest d:

    .. math::

        h_{m,n} = \sum_l g_l \, v_{l,n} \, e^{-j 2\pi f_m \tau_l} \, e^{-j k_m (r_{l,n} - r_l)} + d_{m,n}

    The symbols are those of `Paths.channel`.
    It searches from 2/3 of the nearest distance out to the far field. A trial whose gains follow no
    delays gets one gain per path and subcarrier, and NaN for its delays.

    Args:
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
        held_out: Test a doubtful estimate on held-out pilots, and blend it with simpler ones. It needs `diffuse`.
        site: The sizes of a site's prior, which a checkpoint gives. That check weighs the prior against the rest.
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
        max_paths: int = 12,
        frozen: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        diffuse: bool | Unrolled = True,
        diffuse_layers: int = 4,
        diffuse_width: int = 24,
        held_out: bool = True,
        site: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(system, num_paths, max_paths, mode)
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
        warn_of_blind_mask(self.system, pilots.front_end.operator)

    def forward(self, pilots: Pilots) -> Estimate:
        estimate = super().forward(pilots)
        warn_of_misfit(pilots, estimate)
        weights = [each for part in self.users_parts().values() for each in part.parameters() if each.requires_grad]
        if weights and torch.is_grad_enabled():  # If no trial has a rest, backward() must still work, and give zeros.
            estimate = replace(estimate, h=estimate.h + sum(each.flatten()[:0].sum().real for each in weights))
        return estimate

    def estimate(self, pilots: Pilots) -> Estimate:
        """The stages after the screening: `paths`, `with_rest`, then the check on held-out pilots."""
        observation = self.prepared(pilots)
        if self.calibration is not None and self.calibration.needs_first_estimate(pilots):
            observation = self.prepared(pilots, self.with_calibration(self.paths(observation)[0], pilots).h)
        paths, diffuse = self.paths(observation)
        estimate = self._checked(observation, self.with_rest(observation, paths, diffuse), diffuse, paths)
        estimate = replace(estimate, error_variance=error_variance(observation, estimate))
        return self.with_calibration(estimate, pilots)

    def _over_snapshots(self, pilots: Pilots) -> Estimate:
        if pilots.y.shape[1] == 1 or (
            self.calibration is not None and self.calibration.needs_first_estimate(pilots.flat())
        ):
            return super()._over_snapshots(pilots)
        estimator = OverSnapshots(
            self.fits, self.diffuse_stage if self.diffuse else None, self.held_out, self.site_prior
        )
        return on_series(estimator, pilots, self.system, self.screening, self.memory_budget_mb, self.calibration)

    @faster_without_gradients
    def fits(self, observation: Observation, quick: bool = False) -> list[Group]:
        """The paths of each trial, grouped by their number. A `quick` search leaves out the revision."""
        return (self._quick(observation) if quick else self)._groups(observation)[1]

    def _quick(self, observation: Observation) -> Self:
        quick = copy.copy(self)
        quick.revise = False
        if self.num_paths != "auto":
            quick.num_paths = min(self.num_paths, observation.num_measurements)
        return quick

    def _groups(self, observation: Observation) -> tuple[Search, list[Group]]:
        search = search_for(observation, CoherentCombining())
        groups = self._found(observation, search)
        return search, with_free_gains(
            observation, groups, search, lambda part: self._found(part, search_for(observation, NoncoherentCombining()))
        )

    def with_rest(self, observation: Observation, estimate: Estimate, trials: Tensor) -> Estimate:
        """`estimate` with the diffuse rest in these `trials`."""
        if len(trials) == 0:
            return estimate
        rest = self.diffuse_stage.behind if self.diffuse else without_rest
        return estimate.put(trials, rest(observation[trials], estimate[trials]))

    def _checked(self, observation: Observation, estimate: Estimate, diffuse: Tensor, paths: Estimate) -> Estimate:
        """Test the estimate on held-out pilots, unless its paths leave white noise or are beyond doubt."""
        estimate = unchecked(estimate, self.site_prior)
        if not (self.held_out and self.diffuse) or observation.num_measurements < 2:
            return estimate
        has_rest = torch.zeros_like(observation.scale, dtype=torch.bool).index_fill(0, diffuse, True)
        due = is_due(observation, estimate, has_rest) if self.site_prior is None else torch.ones_like(has_rest)
        if is_plentiful(observation) and self.site_prior is None:
            estimate = averaged(
                Series.single(observation), estimate, has_rest, observation.scale > 0, self.diffuse_stage
            )
        trials = where_true(due & (observation.scale > 0))
        if len(trials) == 0:
            return estimate
        fitter = copy.copy(self)
        fitter.max_paths = min(self.max_paths, LIGHT_PATHS) if is_plentiful(observation) else self.max_paths
        part = checked(
            Series.single(observation[trials]),
            estimate[trials],
            has_rest[trials],
            fitter._refit,
            self.diffuse_stage,
            self.site_prior,
        )
        return estimate.put(trials, with_share_beyond(part, paths[trials], observation.scale[trials]))

    def _refit(self, series: Series) -> tuple[Tensor, Tensor]:
        """The channel of the paths alone and the whole one, from a search without the revision."""
        observation, quick = series.flat, self._quick(series.flat)
        paths, diffuse = quick.paths(observation)
        return paths.h, quick.with_rest(observation, paths, diffuse).h

    def with_calibration(self, estimate: Estimate, pilots: Pilots) -> Estimate:
        """The channel as the calibrated antennas see it, in the order in which the system lists them."""
        estimate = estimate.as_listed(self.system)
        if self.calibration is None:
            return estimate
        factors = self.calibration.factors(pilots)
        variance = None if estimate.error_variance is None else estimate.error_variance * power(factors.detach())
        return replace(estimate, h=estimate.h * factors, error_variance=variance)

    @faster_without_gradients
    def paths(self, observation: Observation) -> tuple[Estimate, Tensor]:
        """Find, refine, revise and assess the paths. Also returns the trials in which they leave a diffuse rest."""
        search, groups = self._groups(observation)
        estimates, diffuse = zip(*(self._assessed(observation[each], fit, search) for each, fit in groups), strict=True)
        members = [trials for trials, _ in groups]
        return join(estimates, members), torch.cat(members)[torch.cat(diffuse)].sort().values

    def prepared(self, pilots: Pilots, first: Tensor | None = None) -> Observation:
        """The pilots at unit scale, with the array's gains as part of Φ. `first` is as in `Calibration.equalised`."""
        operator = pilots.front_end.operator.like(pilots.y)
        if self.calibration is not None:
            pilots = self.calibration.equalised(pilots, first)
            operator = operator.with_gains(self.calibration(pilots))
        # A variance of 0 is a placeholder more often than the truth, and then the residual tells it anyway.
        noise = pilots.noise_variance if pilots.noise_variance is not None and pilots.noise_variance.any() else None
        return Observation.of(self.system, Pilots(pilots.y, pilots.front_end.using(operator), noise))

    def _found(self, observation: Observation, search: Search) -> list[Group]:
        """Find paths, then revise them."""
        finder = PathFinder(search, Newton(self.layers), self.num_paths, self.max_paths, self.revise)
        groups = finder(observation)
        for stage in (revised, with_flat_paths, with_spare_paths) if self.revise else ():
            groups = stage(observation, groups, finder)
        return with_likelier_sides(observation, by_count(groups), finder.newton)

    def _assessed(self, observation: Observation, fit: Fit, search: Search) -> tuple[Estimate, Tensor]:
        structure = structure_score(observation, fit.residual)
        diffuse = holds_channel(observation, fit.residual, structure, alarm_score(observation, fit))
        thresholds = torch.stack([layer.shrink_threshold for layer in self.layers])  # type: ignore[misc]
        estimate = assessed(observation, fit, thresholds, diffuse)
        if self.soft_paths is not None and self.system.is_line:
            estimate = self.soft_paths(observation, fit, estimate, search, ~diffuse, self.num_paths != "auto")
        return estimate, diffuse

    def angle_spectra(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        beams = min(self.system.num_antennas, round(2 * self.system.aperture / self.system.wavelength) + 1)
        cos_angles = angle_grid(8 * beams).to(pilots.y.real)
        found = [1 / self.view(self.system, 1, depth + 1)(pilots).distance for depth in range(len(self.layers))]
        atoms = (carrier_steering(self.system, cos_angles[None], each) for each in [0 * found[0], *found])
        return cos_angles, torch.stack(
            [energy(pilots.front_end.measure(each).conj() @ pilots.y.mT) for each in atoms], 1
        )
