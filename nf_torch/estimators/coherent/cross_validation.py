"""Cross-validation: candidates predict measurements that they have not seen, and are weighed by how well they do.

On an uncalibrated or sparse array, paths and beams fit the observed antennas and invent the others. No residual shows
that. A held-out measurement does. The candidates are, in this order:

1. The paths with their diffuse component.
2. The diffuse stage alone.
3. A site's prior; or without one, a Wiener filter for isotropic scattering, if that differs from the next.
4. The floor, which extrapolates nothing: Φ⁺ Φ times candidate 2. On one subcarrier, a Wiener filter for a white prior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.estimators.coherent.assessment import FoundPaths
from nf_torch.estimators.coherent.stein import stein_step
from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.held_out import FOLDS, Folds, blend_weights, is_predictive
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import power, safe_divisor, scaled
from nf_torch.unfolding.isotropic import isotropic_covariance, isotropic_wiener
from nf_torch.unfolding.problem import Problem
from nf_torch.unfolding.site.prior import SitePrior
from nf_torch.unfolding.unrolled import Unrolled

# The prior odds that candidate 1, 2 or 4 is best alone, against all weighted means together.
ODDS_PATHS, ODDS_DIFFUSE, ODDS_FLOOR = 0.7, 2.0, 3.0
# In noise variances: the energy of a path just above the detection threshold, and of one that is clearly above it.
MARGINAL_SNR, CLEAR_SNR = 30.0, 100.0
# A fold lacks a quarter of the measurements, so a good estimate has only about this share of the fold's error.
FOLD_PESSIMISM = 0.6
# The beams are pooled into about this many sectors, whose contrast is clear from this many standard deviations on.
SECTORS, CLEAR_CONTRAST = 16, 7.0

Refit = Callable[[Observation], tuple[Tensor, Tensor]]
"""Computes candidate 1 on other pilots. It returns the channel of the paths alone, and with the diffuse component."""


@torch.no_grad()
def needs_validation(observation: Observation, site: SitePrior | None) -> Tensor:
    """[trials]: whether only held-out pilots can tell the best candidate.

    That is so for candidate 3, which has no error estimate of its own, and if the pilots do not show that the array
    fits its model. They show it if each delay tap gathers in a few sectors of beams. For the mean power p of each of R
    sectors of n beams, the contrast n Σ var p / Σ (mean p)² over the taps is 1 ± √(2 / R) if the phases are random.
    """
    y, beams = observation.signal, observation.system.array.beams(1)
    if site is not None or isotropic_covariance(observation.system, y.dtype, y.device) is not None:
        return torch.ones_like(observation.scale, dtype=torch.bool)
    taps = observation.operator.pseudo_inverse(observation.delay_grid(1).transform(y.mT).mT)
    cells = power(beams.analyse(taps)).unflatten(2, (-1, beams.copies)).mean(3).flatten(2)
    width = min(max(cells.shape[2] // SECTORS, 2), cells.shape[2])
    sectors = F.avg_pool1d(cells, width)
    variance, level = (
        observation.split(each).sum((1, 2)) for each in (sectors.var(2, correction=0), sectors.mean(2).square())
    )
    return width * variance / safe_divisor(level) < 1 + CLEAR_CONTRAST * (2 / sectors.shape[2]) ** 0.5


def path_free_channels(
    observation: Observation, diffuse: Tensor, site: SitePrior | None
) -> tuple[list[Tensor], Tensor]:
    """Candidates 2 to 4, each [trials, snapshots, subcarriers, antennas]. `diffuse` is candidate 2.

    Also returns the site's position [trials, axes].
    """
    problem, h = Problem.of(observation, observation.signal), diffuse.flatten(0, 1)
    channels, position = [h], observation.scale.new_zeros(len(h), 0, dtype=torch.float64)
    if site is not None:
        own, position = site(observation)
        channels.append(own)
    elif (covariance := isotropic_covariance(observation.system, h.dtype, h.device)) is not None:
        channels.append(isotropic_wiener(problem, covariance))
    if observation.num_subcarriers == 1:  # Candidate 2 then rests on the array's model alone, and the floor must not.
        channels.append(problem.wiener_of_white_residual(problem.signal))
    else:
        channels.append(h - unseen_part(observation.operator, h))
    return [observation.split(each) for each in channels], observation.split(position)[:, 0]


def with_better_rows(
    observation: Observation, channels: list[Tensor], stage: Unrolled, site: SitePrior
) -> list[Tensor]:
    """Candidates 2 to 4, with the site's moved towards the stage's on the measured rows, if that denoises them better.

    On an uncalibrated array only the site's prior predicts held-out antennas, so it wins however poorly it denoises.
    """

    def change_for(other: Observation) -> Tensor:
        return other.split(stage.rest(other, other.signal).h - site(other)[0])

    diffuse, own, floor = channels
    change = diffuse - own
    seen = change - observation.split(unseen_part(observation.operator, change.flatten(0, 1)))
    return [diffuse, own + scaled(seen, stein_step(observation, own, change, change_for)), floor]


@dataclass(frozen=True)
class Verdict:
    """The result of cross-validation. Each field is [trials, ...].

    Attributes:
        weights: [trials, candidates].
        missed: [trials, held], the mean power by which the blend misses the values of each held-out measurement.
        share: The share of their signal that it predicts. NaN if noise or a blind Φ leave that open.
        supported: Whether the paths alone predict them beyond chance.
        at_home: The same for a site's prior, if there is one.
    """

    weights: Tensor
    missed: Tensor
    share: Tensor
    supported: Tensor
    at_home: Tensor | None

    @property
    def is_placed_by_site(self) -> Tensor:
        """Whether the site's prior tells the user's position better than the paths do."""
        return (self.weights[:, -2] > 0.5) & (~self.supported | (self.weights[:, :2].sum(1) < 0.1))

    def mean(self, observation: Observation, channels: Sequence[Tensor]) -> Tensor:
        """The weighted mean of the candidates' `channels`."""
        h = torch.stack([scaled(each, weight) for each, weight in zip(channels, self.weights.T, strict=True)]).sum(0)
        if self.at_home is None or not observation.blindness.any():
            return h
        # Only the site's prior knows what lies where Φ is blind, and no held-out measurement can show that.
        unseen = unseen_part(observation.operator, (channels[-2] - h).flatten(0, 1))
        return h + observation.split(scaled(unseen, observation.blindness * observation.repeated(self.at_home)))

    def error(self, observation: Observation, expected: Tensor, diffuse: Tensor) -> Tensor:
        """[trials, snapshots]: the energy of the blend's error.

        It is t `expected` + (1 - t) e, where `expected` is the error that candidates 1 and 2 predict for their mean,
        e follows from the held-out pilots, and t = w₁ + w₂ / 2 from the weights. It is at least e for a held-out error
        one standard error below its mean. The `diffuse` stage's own error caps that of the measured values.
        """
        noise, count = observation.noise, observation.system.num_antennas
        seen, blindness, mean_power, per_value = (
            observation.split(each).mean(1)
            for each in (
                observation.coverage.antennas.sum(1),
                observation.blindness,
                observation.mean_power.detach(),
                observation.energy_factor * observation.num_values / count,
            )
        )
        signal = (mean_power - noise).clamp_min(0)
        most_measured = diffuse.mean(1) / (per_value * count)

        def energy_for(excess: Tensor) -> Tensor:
            """The error energy if the directions that Φ does not see err by the held-out `excess` over the noise."""
            excess = excess.clamp_min(0)
            unseen = excess * (FOLD_PESSIMISM + (1 - FOLD_PESSIMISM) * (excess / safe_divisor(signal)).clamp_max(1))
            unseen = torch.maximum(unseen, blindness * signal * (1 - self.weights[:, 0] / 2))
            measured = torch.minimum(excess * noise / safe_divisor(excess + noise), most_measured)
            return (per_value * ((count - seen) * unseen + seen * measured))[:, None]

        excess = self.missed.mean(1) - noise
        deviation = (self.missed.var(1, correction=0) / self.missed.shape[1]).sqrt()
        trust = (self.weights[:, 0] + self.weights[:, 1] / 2)[:, None]
        return torch.maximum(
            energy_for(excess + deviation / 2).expand_as(expected).lerp(expected, trust), energy_for(excess - deviation)
        )


@torch.no_grad()
def cross_validated(
    observation: Observation, paths: FoundPaths, stage: Unrolled, site: SitePrior | None, refit: Refit
) -> Verdict:
    """Estimate every candidate again on folds of the measurements, and score it on those that were held out."""
    folds = Folds.of(observation, FOLDS if observation.num_snapshots == 1 else 1)
    kept, truth = folds.kept, folds.truth
    alone, whole = refit(kept)
    others = path_free_channels(kept, kept.split(stage.rest(kept, kept.signal).h), site)[0]
    predicted = torch.stack([folds.predicted(each) for each in (whole, *others)], 1)

    odds = observation.scale.new_zeros(predicted.shape[:2])
    # A cluster would also give faint paths. So favour candidate 1 if its weakest path is strong and only noise is left.
    clearness = paths.weakest_snr.clamp_max(CLEAR_SNR) / MARGINAL_SNR * ~(paths.has_rest | paths.crowded)
    odds[:, 0], odds[:, 1], odds[:, -1] = ODDS_PATHS + clearness**4, ODDS_DIFFUSE, ODDS_FLOOR
    if site is not None:
        odds[:, -2] = site.odds
    weights = blend_weights(predicted, truth, odds)

    missed = folds.mean_power(truth - (weights[..., None, None] * predicted).sum(1))
    total = folds.mean_power(truth).mean(1)
    share = ((total - missed.mean(1)) / safe_divisor(total - observation.noise)).clamp(0, 1)
    is_telling = (total > 3 * observation.noise) & (observation.split(observation.blindness)[:, 0] < 0.5)
    at_home = None if site is None else is_predictive(predicted[:, -2], truth)
    return Verdict(
        weights, missed, share.where(is_telling, torch.nan), is_predictive(folds.predicted(alone), truth), at_home
    )
