"""The last stage: it blends candidates for the channel by their errors, and says what error to expect of the result.

Among a cluster's rays, each path brings noise of its own into the estimate, while the diffuse stage alone smears the
rays. The two errors differ, so a weighted mean is better than either. Where the candidates' own error estimates cannot
be trusted, as on an uncalibrated array, cross-validation sets the weights instead.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from nf_torch.estimators.coherent.assessment import FoundPaths
from nf_torch.estimators.coherent.cross_validation import (
    Refit,
    cross_validated,
    needs_validation,
    path_free_channels,
    with_better_rows,
)
from nf_torch.estimators.coherent.finder import CAREFUL_PATHS
from nf_torch.estimators.coherent.whole_grid import on_whole_grid
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import Batch, energy, safe_divisor, scaled, where_true
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.unrolled import Unrolled

# Up to this number of pilot values, a residual that looks white is weak evidence that the paths are right.
FEW_VALUES = 1024
# In noise variances: the energy from which a path is not faint.
CLEAR_SNR = 100.0
# A diffuse component alone prompts no blend if the paths explain over CLEAR_SHARE of the pilots' energy, and the mean
# path holds over CHANCE / P of the residual energy. A path fitted to an uncalibrated array holds less.
CLEAR_SHARE, CHANCE = 0.6, 150.0
# The relative standard error of the difference between two candidates' error estimates.
ERROR_DOUBT = 0.4


@dataclass(frozen=True)
class Candidate(Batch):
    """An estimate of the channel on the snapshots and subcarriers that have pilots.

    Attributes:
        h: [trials, snapshots, subcarriers, antennas].
        error: [trials, snapshots], the energy of its expected error over the whole band.
    """

    h: Tensor
    error: Tensor

    @classmethod
    def of_paths(cls, paths: FoundPaths) -> Self:
        return cls(paths.estimate.h, paths.error)

    def with_rest(self, observation: Observation, stage: Unrolled | None) -> "Candidate":
        """This candidate plus the `stage`'s estimate of the diffuse component in the residual y - Φ h.

        Without a stage, h stays, and the residual's energy above the noise is added to the error.
        """
        residual = observation.signal - observation.masked(observation.operator.measure(self.h.flatten(0, 1)))
        if stage is None:
            excess = energy(residual.detach(), 2) - observation.num_values * observation.repeated(observation.noise)
            return replace(self, error=self.error + observation.split(excess.clamp_min(0) * observation.energy_factor))
        rest = stage.rest(observation, residual).map(observation.split)
        return Candidate(self.h + rest.h, self.error + rest.error)


@dataclass(frozen=True)
class Blend(Batch):
    """A weighted `mean` of candidates, and what cross-validation found. The other fields are [trials, ...].

    Attributes:
        path_weight: The weight of the candidate that holds the paths.
        supported: False if cross-validation ran, and the paths did not predict the held-out pilots.
        held_out_share, site_position: As in `Estimate`.
    """

    mean: Candidate
    path_weight: Tensor
    supported: Tensor
    held_out_share: Tensor
    site_position: Tensor

    @classmethod
    def of(cls, candidate: Candidate, site: SitePrior | None) -> Self:
        """The `candidate` with the paths, alone."""
        ones = torch.ones_like(candidate.error[:, 0])
        axes = 0 if site is None else site.mixture.positions.shape[1]
        return cls(candidate, ones, ones > 0, ones * torch.nan, (ones * torch.nan).double()[:, None].repeat(1, axes))


def _is_in_doubt(observation: Observation, paths: FoundPaths) -> Tensor:
    """[trials]: whether an estimate without the paths might do better."""
    counts, explained = paths.estimate.num_paths, paths.estimate.explained
    assert counts is not None and explained is not None
    few_values = observation.split(observation.num_values).mean(1) <= FEW_VALUES
    faint = (paths.weakest_snr < CLEAR_SNR) & (
        few_values | paths.moves | (counts > CAREFUL_PATHS) | (counts > 1) & (observation.sparsity == 1)
    )
    clear = (explained > CLEAR_SHARE) & (explained > CHANCE * counts / observation.num_measurements * (1 - explained))
    clear &= ~few_values & (observation.split(observation.blindness)[:, 0] == 0)
    return (paths.crowded | faint | (paths.has_rest & (~clear | paths.moves))) & (observation.scale > 0)


def _by_errors(observation: Observation, first: Candidate, second: Candidate) -> tuple[Candidate, Tensor]:
    """The mean (1 - w) `first` + w `second` of least expected error, and w [trials].

    For the error energies a and b and the distance d = ‖first - second‖², it is (1 - w) a + w b - w (1 - w) d.
    It is least at w = 1/2 + (a - b) / 2d. Since a - b is only estimated, w is its mean over the values that are likely.
    """
    apart = _measured_energy(observation, (first.h - second.h).detach())
    a, b = (each.error.detach().mean(1) for each in (first, second))
    # If d exceeds a + b, both errors were estimated too low by that factor.
    excess = (apart / safe_divisor(a + b)).clamp_min(1)
    spread = ERROR_DOUBT * torch.minimum(a, b)[:, None] * torch.linspace(-1.5, 1.5, 7, device=a.device)
    weight = (
        (0.5 + excess[:, None] * ((a - b)[:, None] + spread) / safe_divisor(2 * apart)[:, None]).clamp(0, 1).mean(1)
    )
    # Only half of w (1 - w) d is taken off, as w favours whichever error happens to be estimated too low.
    error = (
        excess[:, None] * first.error.lerp(second.error, weight[:, None]) - (weight * (1 - weight) * apart / 2)[:, None]
    )
    return Candidate(first.h + scaled(second.h - first.h, weight), error.clamp_min(0)), weight


def _by_validation(
    observation: Observation,
    paths: FoundPaths,
    model: Candidate,
    diffuse: Candidate,
    mean: Candidate,
    stage: Unrolled,
    site: SitePrior | None,
    refit: Refit,
) -> Blend:
    """The blend that cross-validation favours. `mean` is that of `model` and `diffuse` by their own errors."""
    verdict = cross_validated(observation, paths, stage, site, refit)
    channels, position = path_free_channels(observation, diffuse.h, site)
    if site is not None:
        channels = with_better_rows(observation, channels, stage, site)
    h = verdict.mean(observation, [model.h, *channels])
    candidate = Candidate(h, verdict.error(observation, mean.error, diffuse.error))
    position = position.where(verdict.is_placed_by_site[:, None], torch.nan)
    return Blend(candidate, verdict.weights[:, 0], verdict.supported, verdict.share, position)


def _measured_energy(observation: Observation, h: Tensor) -> Tensor:
    """[trials]: the mean energy of a snapshot of `h`, scaled up from the measured subcarriers to the whole band."""
    by_subcarrier = energy(h).flatten(0, 1)
    if (weights := observation.subcarrier_weights) is not None:
        by_subcarrier = by_subcarrier * weights * (observation.num_subcarriers / observation.live_subcarriers)[:, None]
    return observation.split(by_subcarrier.sum(1)).mean(1)


def blended(
    observation: Observation, paths: FoundPaths, blend: Blend, stage: Unrolled, site: SitePrior | None, refit: Refit
) -> Blend:
    """`blend`, which holds the paths and their diffuse component, weighed against estimates without paths."""
    due = _is_in_doubt(observation, paths) if site is None else observation.scale > 0
    if len(trials := where_true(due)) == 0:
        return blend
    observation, paths, part = observation[trials], paths[trials], blend[trials]
    assert paths.estimate.num_paths is not None
    model = diffuse = part.mean
    if len(others := where_true((paths.estimate.num_paths > 0) | ~paths.has_rest)):
        nothing = model[others].map(torch.zeros_like)
        diffuse = diffuse.put(others, nothing.with_rest(observation[others], stage))
    mean, weight = _by_errors(observation, model, diffuse)
    part = replace(part, mean=mean, path_weight=1 - weight)

    # On an array that fits no model, rays would not run out, and paths would follow no track.
    is_proven = ((paths.estimate.num_paths > CAREFUL_PATHS) | (paths.moves & ~paths.has_rest)) & (site is None)
    untrusted = paths.crowded | (needs_validation(observation, site) & ~is_proven)
    if observation.num_measurements > 1 and len(tested := where_true(untrusted)):
        candidates = model[tested], diffuse[tested], mean[tested]
        part = part.put(tested, _by_validation(observation[tested], paths[tested], *candidates, stage, site, refit))

    # Add a Wiener estimate of the blend's residual under a white prior, so that Φ h is no worse than the pilots.
    left = Problem.of(observation, observation.signal - observation.operator.measure(part.mean.h.flatten(0, 1)))
    h = part.mean.h + observation.split(left.wiener_of_white_residual(left.signal))
    return blend.put(trials, replace(part, mean=replace(part.mean, h=h)))


@torch.no_grad()
def _by_antenna(observation: Observation, error: Tensor) -> Tensor:
    """[trials, snapshots, 1, antennas]: the variance of each value, for an `error` energy [trials, snapshots].

    The part of an antenna that Φ sees gets e σ² / (e + σ²) for the mean error e, and the unseen part the remainder.
    Where Φ sees over half of the array, the former rises towards e.
    """
    count, seen = observation.system.num_antennas, observation.coverage.antennas
    mean, share = error.flatten()[:, None] / (count * observation.num_subcarriers), seen.mean(1, keepdim=True)
    noise = (observation.repeated(observation.noise) * observation.energy_factor * observation.num_values)[:, None]
    noise = noise / (count * observation.num_subcarriers)
    measured = mean.lerp(mean * noise / safe_divisor(mean + noise), (2 - 2 * share).clamp(0, 1))
    unseen = (mean - share * measured) / (1 - share).clamp_min(1e-3)
    return observation.split(seen * measured + (1 - seen) * torch.maximum(unseen, measured))[:, :, None]


def _unmodelled_energy(observation: Observation) -> tuple[Tensor, Tensor]:
    """[trials] each: the energy that other users leak into a snapshot's channel, and the channel's energy.

    The latter comes from the pilots' power minus σ², which is taken as at least its standard error σ² / √(M P).
    """
    noise, count = observation.repeated(observation.noise), observation.num_values
    received = (observation.mean_power.detach() - noise).clamp_min(noise / count.sqrt())
    leakage = 0 * noise if observation.leakage is None else observation.repeated(observation.leakage)
    leaked, received = (
        observation.split(each * count * observation.energy_factor).mean(1) for each in (leakage, received)
    )
    return leaked, received


def reported(observation: Observation, paths: FoundPaths, blend: Blend) -> Estimate:
    """The estimate on the whole grid, with the error that is expected of it.

    The predicted NMSE is e / (‖ĥ‖² + e) for the error energy e, since a posterior mean is orthogonal to its error.
    Leakage from other users is part of ĥ instead, so it is taken off that sum twice.
    """
    h, estimate = blend.mean.h, paths.estimate
    assert estimate.diffuse_share is not None
    share, values = estimate.diffuse_share, h.shape[2:].numel()
    if h is not estimate.h:
        beyond = _measured_energy(observation, h - estimate.h) / safe_divisor(_measured_energy(observation, h))
        share = beyond.clamp_max(1).maximum(share)
    leaked, received = _unmodelled_energy(observation)
    error = blend.mean.error + leaked[:, None]

    variance = _by_antenna(observation, error.detach())
    h, gain, variance, added = on_whole_grid(observation, paths, h, blend.path_weight, variance)
    size = energy(h.detach(), 2).mean(1)
    error = error.mean(1) + values * added.mean(1)
    missed = (size == 0) * (received - error).clamp_min(0).detach()  # An estimate of zero misses the whole channel.
    predicted = (error + missed) / safe_divisor((size - 2 * leaked).clamp_min(0) + error + missed)
    return replace(
        estimate.with_places_of(blend.supported[:, None]),
        h=h,
        gain=gain,
        noise_variance=observation.noise.double(),
        predicted_nmse=predicted.where(observation.scale > 0, torch.nan),
        error_variance=(variance + (added + missed[:, None] / values)[..., None, None]).double(),
        diffuse_share=share,
        held_out_share=blend.held_out_share,
        site_position=blend.site_position if blend.site_position.shape[1] else None,
    )
