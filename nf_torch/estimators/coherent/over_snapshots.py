"""The coherent estimator over times and ports: shared paths, a joint diffuse rest, and the check on held-out pilots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.assessment import UNFOUND_ENERGY, assessed, faint_paths
from nf_torch.estimators.coherent.averaging import averaged
from nf_torch.estimators.coherent.check import checked, is_beyond_doubt, is_doubtful, unchecked
from nf_torch.estimators.coherent.reliability import error_variance
from nf_torch.estimators.coherent.search.base import most_inverse_distance
from nf_torch.estimators.pursuit import Group
from nf_torch.fitting.doppler import shared_fit, with_doppler
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import holds_channel, noise_behind, structure_score
from nf_torch.fitting.series import Series
from nf_torch.fitting.support import Support
from nf_torch.tensors import energy, power, safe_divisor, scaled, where_true
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.unrolled import Unrolled

# Of a path's error on one snapshot, the share that comes from its place and delay. The gain has the rest.
PLACE_SHARE = 0.6


def _leaves_rest(observation: Observation, fit: Fit) -> Tensor:
    return holds_channel(observation, fit.residual, structure_score(observation, fit.residual))


def _anchor(series: Series, signal: Tensor) -> Observation:
    """The pilots to search in `signal`: its principal component over the snapshots, or if Φ changes the strongest."""
    each = series.split(signal)
    strongest = series.index(slice(None)).gather(1, energy(each.detach(), 2).argmax(1, keepdim=True))[:, 0]
    y = signal[strongest]
    if not series.changing:
        rows = each.flatten(2)
        y = (torch.linalg.eigh((rows @ rows.mH).detach()).eigenvectors[..., -1:].mH @ rows).view_as(y)
    anchor = series.flat[strongest]
    return replace(
        anchor, y=y, mean_power=safe_divisor(power(y).mean((1, 2))), trials=torch.arange(len(y), device=y.device)
    )


@dataclass(frozen=True)
class OverSnapshots:
    """A `Solver`. Estimates in its private methods are those of `series.flat`, with each snapshot as a trial.

    Attributes:
        search: Finds the paths of single snapshots, quickly if asked.
        stage: Estimates the rest, if that is wanted.
        held_out: Whether to check the estimate.
        site: A further candidate in that check.
    """

    search: Callable[[Observation, bool], list[Group]]
    stage: Unrolled | None
    held_out: bool
    site: SitePrior | None

    def __call__(self, series: Series) -> Estimate:
        each, _, diffuse = self._estimate(series, quick=False)
        each = unchecked(each, self.site)
        # With every antenna measured there is nothing to invent, so a rest alone is no reason for the check.
        due = diffuse & (series.flat.sparsity > 1) & ~series.split(is_beyond_doubt(series.flat, each)).all(1)
        due |= series.split(is_doubtful(series.flat, each)).any(1)
        due = (due | (self.site is not None)) & (series.scale > 0) & (series.flat.num_measurements > 1)
        if self.held_out and self.stage is not None:
            each = averaged(series, each, diffuse, ~due, self.stage)
            if len(trials := where_true(due)):
                members = series.index(trials).flatten()
                part = checked(series[trials], each[members], diffuse[trials], self._refit, self.stage, self.site)
                each = each.put(members, part)
        assert each.gain is not None and each.noise_variance is not None and each.predicted_nmse is not None
        scale, pooled = series.scale.double(), {}
        for name in ("explained", "predicted_nmse", "diffuse_share"):
            pooled[name] = series.split(getattr(each, name)).nanmean(1)
        return replace(
            each[:: series.num_snapshots],
            h=scaled(series.split(each.h), series.scale),
            gain=scaled(series.split(each.gain).transpose(1, 2), series.scale),
            noise_variance=series.split(each.noise_variance).mean(1) * scale.square(),
            error_variance=series.split(error_variance(series.flat, each)) * scale.square()[:, None, None, None],
            **pooled,
        )

    def _estimate(self, series: Series, quick: bool) -> tuple[Estimate, Tensor, Tensor]:
        """The estimate, the channel of its paths alone, and [trials] whether there is a rest."""
        parts, members, rests = [], [], []
        for trials, fit in self._fits(series, quick):
            estimate, diffuse = _assessed(series[trials], fit)
            parts.append(estimate)
            members.append(series.index(trials).flatten())
            rests.append(trials[diffuse])
        each, trials = join(parts, members), torch.cat(rests).sort().values
        paths, diffuse = each.h, torch.zeros_like(series.scale, dtype=torch.bool).index_fill(0, trials, True)
        if self.stage is not None and len(trials):
            index = series.index(trials).flatten()
            each = each.put(index, _with_rest(series[trials], each[index], self.stage))
        return each, paths, diffuse

    def _fits(self, series: Series, quick: bool) -> Iterator[Group]:
        """The paths of the anchor on all snapshots. If they explain it but not the others, those are searched too."""
        anchor, bound = _anchor(series, series.flat.y), most_inverse_distance(series.flat.system)
        for trials, found in self.search(anchor, quick):
            part = series[trials]
            fit = shared_fit(part, found.support, bound)
            again = part.split(_leaves_rest(part.flat, fit)).any(1) & ~_leaves_rest(anchor[trials], found)
            again &= isinstance(found.support.gains, CoherentGains)
            if len(done := where_true(~again)):
                yield trials[done], fit[part.index(done).flatten()]
            if len(due := where_true(again)) == 0:
                continue
            part, fit, trials = part[due], fit[part.index(due).flatten()], trials[due]
            for members, more in self.search(_anchor(part, fit.residual), True):
                support = fit.support[part.index(members)[:, 0]]
                if isinstance(more.support.gains, CoherentGains):
                    support = Support.cat([support, more.support], 1)
                yield trials[members], shared_fit(part[members], support, bound)

    def _refit(self, series: Series) -> tuple[Tensor, Tensor]:
        whole, paths, _ = self._estimate(series, quick=True)
        return paths, whole.h


def _assessed(series: Series, fit: Fit) -> tuple[Estimate, Tensor]:
    """The estimate of each snapshot, with its paths in one order; and [trials] whether they leave a rest."""
    flat = series.flat
    diffuse = series.split(_leaves_rest(flat, fit)).any(1)
    level = torch.maximum(fit.given_or_residual_level(flat), fit.residual_level(flat))
    fit, doppler, gain_share = with_doppler(series, fit, level)
    each = assessed(flat, fit, level.new_zeros(1), series.repeated(diffuse))
    # Each snapshot has sorted the paths by its own powers.
    own = energy(fit.gain).argsort(dim=1, descending=True, stable=True)
    order = series.pooled(energy(fit.gain)).argsort(dim=1, descending=True, stable=True)
    each = replace(each.reordered(own.argsort(1)), doppler=series.repeated(doppler)).reordered(order)
    assert each.predicted_nmse is not None
    # All snapshots together fix the places. What Φ is blind to stays as unknown as on one.
    share = series.repeated(PLACE_SHARE / series.num_snapshots + (1 - PLACE_SHARE) * gain_share)
    share = share.lerp(torch.ones_like(share), flat.coverage.blindness * (not series.changing))
    unfound = series.repeated(_unfound_share(series, fit, level) * ~diffuse)
    errors = {
        name: value / series.num_snapshots**0.5
        for name in ("cos_angle_std", "distance_std", "direction_std")
        if (value := getattr(each, name)) is not None
    }
    return replace(each, predicted_nmse=(each.predicted_nmse * share + unfound).clamp_max(1), **errors), diffuse


@torch.no_grad()
def _unfound_share(series: Series, fit: Fit, level: Tensor) -> Tensor:
    """[trials]: the channel's share in paths below the threshold. A rich channel has some for each faint one found."""
    snr = series.split(fit.path_energy / safe_divisor(level)[:, None]).sum(1)
    return UNFOUND_ENERGY * faint_paths(snr) / safe_divisor(snr.sum(1))


def _with_rest(series: Series, first: Estimate, stage: Unrolled) -> Estimate:
    assert first.predicted_nmse is not None and first.num_paths is not None
    residual = series.flat.y - series.flat.operator.measure(first.h)
    rest, error = stage.rest_over_series(series, residual)
    noise, array = series.pooled(noise_behind(series.flat, residual)), series.flat.system.array
    # The paths have taken noise out of the residual, which the stage cannot see: one variance for each complex unknown.
    unknowns = first.num_paths * (array.polarisations + (array.dimensions + 2) / (2 * series.num_snapshots))
    error = series.pooled(error) + unknowns * noise.detach() * series.flat.energy_factor
    total = series.pooled(energy(first.h + rest, 2))
    return replace(
        first,
        h=first.h + rest,
        noise_variance=noise.double(),
        predicted_nmse=(first.predicted_nmse.detach() + error / safe_divisor(total.detach() + error)).clamp_max(1),
        diffuse_share=(series.pooled(energy(rest, 2)) / safe_divisor(total)).clamp_max(1),
    )
