"""Learns the noise's shape from what the channel's delays leave of the pilots.

Noise is white over the subcarriers, and a channel fills only some delays. The residual Z [K, P] of a projection on the
strongest delays therefore holds K samples of the noise. Its covariance C is chosen by likelihood among σ² I, diag(σₚ²),
σ² (Φ Φᴴ + a I) and its diagonal. The choice stands only if Z C⁻¹ Zᴴ ∝ I,
which a diffuse rest or a missed path does not meet.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.fitting.delays import block_delays, delay_posterior, hann, tones
from nf_torch.fitting.statistics import normal_score
from nf_torch.physics.noise import LEAST_NOISE, Colour
from nf_torch.physics.operators import Combiner, Operator
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.chains import is_beam
from nf_torch.tensors import constant, energy, normalised, pick, power, safe_divisor, where_true

# The noise is read on at most BLOCK subcarriers in the middle of the band.
BLOCK, FEWEST_SUBCARRIERS, FEWEST_MEASUREMENTS = 32, 12, 8
# The number of measurements on which `_suspects` finds the quiet delays.
PROBES = 8
# The normal scores at which a trial is examined further, and at which a measurement keeps its own noise level.
SUSPECT_SCORE, OUTLIER_SCORE = 4.2, 6.0
# The least gain in log-likelihood that noise ahead of the combiner must bring: in all, and per sample.
EVIDENCE, WORTHWHILE = 25.0, 0.1
# Values of a, over the mean eigenvalue of Φ Φᴴ.
WHITE_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)
# A beam with this share of the strongest one's energy may point at a path.
PATH_BEAM_SHARE = 0.25
# Noise below this share of the pilots' power may be rounding, which follows the signal.
ROUNDING = 1e-9
# Pilots are white if Z has this share of their power. At CHANNEL_SNR times the given noise variance, that is a channel.
WHITE_RESIDUAL, CHANNEL_SNR = 0.6, 1.5


@dataclass(frozen=True)
class _Weighting:
    """The noise of some `trials`: `variances` [trials, P] along the measurements or `vectors` [trials, P, P]."""

    trials: Tensor
    variances: Tensor
    vectors: Tensor | None = None


@dataclass(frozen=True)
class LearnedNoise:
    """The noise's `colour`, and [trials] whether it is `unequal` among the measurements or entered `ahead` of Φ."""

    colour: Colour
    unequal: Tensor
    ahead: Tensor

    def of(self, trials: Tensor) -> "LearnedNoise":
        """That of these trials."""
        return LearnedNoise(self.colour[trials], self.unequal[trials], self.ahead[trials])


@constant
def _block(system: System, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The block's subcarrier indices, then [delays, block]: coarse windowed taps, fine windowed taps, fine tones."""
    order = system.offsets.argsort()
    order = order[max(len(order) - BLOCK, 0) // 2 :][:BLOCK]
    offsets = system.offsets[order]
    coarse, fine = (tones(offsets, block_delays(offsets, per_cell)) for per_cell in (0.5, 3))
    window = hann(torch.from_numpy(offsets))
    taps = (coarse.conj() * window, fine.conj() * window, fine)
    return torch.tensor(order).to(device), taps[0].to(device, dtype), taps[1].to(device, dtype), taps[2].to(device)


def _sphericity(z: Tensor) -> Tensor:
    """[trials]: P ‖Z Zᴴ / its mean diagonal - I‖² / (K² - 1). It is 1 ± √2 / K for white noise."""
    gram, (count, width) = z @ z.mH, z.shape[1:]
    return (energy(gram, 2) / safe_divisor(energy(z, 2) / count).square() - count) * width / (count**2 - 1)


def _suspects(y: Tensor, operator: Operator, taps: Tensor) -> Tensor:
    """The trials whose quietest delays do not look white. Clean pilots go through this quick test only."""
    count, width = y.shape[1] // 4, y.shape[2]
    probes = taps @ y[..., :: max(1, width // PROBES)]
    z = taps[energy(probes).topk(count, largest=False).indices] @ y
    levels = power(z).sum(1)
    mean = safe_divisor(levels.mean(1))
    odd = (normal_score(levels.amax(1) / mean, count) > SUSPECT_SCORE) | (_sphericity(z) > 2 + width / 32)
    odd |= levels.var(1) / mean.square() > (1.2 + 5 / math.sqrt(width)) / count
    if isinstance(operator, Combiner):
        operator = operator.like(y)
        passed = energy(operator.back_project(z), 2) / safe_divisor(mean * energy(operator.matrix, 2))
        odd |= passed > 1 + 2.5 / math.sqrt(count * width)
    return where_true(odd)


def _outside(y: Tensor, atoms: Tensor) -> Tensor:
    """Z, [trials, K, P]: `y` in an orthonormal basis of the half of its space that the rows of `atoms` reach least."""
    basis = torch.linalg.eigh(atoms.mT @ atoms.conj()).eigenvectors[..., : y.shape[1] // 2]
    return basis.mH @ y.to(basis)


def _residual(y: Tensor, taps: Tensor, fine: Tensor) -> Tensor:
    """Z outside the strong delays of a windowed profile. About -45 dB of the channel is left, more beside a gap."""
    profile = energy(taps @ (y * safe_divisor(energy(y.mT)).rsqrt()[:, None])).double()
    strong = profile.topk(len(fine) * y.shape[1] // (3 * max(y.shape[1], len(fine) // 3)))
    return _outside(y, fine[strong.indices] * strong.values.sqrt()[..., None])


def _deep_residual(y: Tensor, first: Tensor, fine: Tensor) -> Tensor:
    """Z for a high SNR, from a profile without side lobes. What is noisy in the `first` Z counts little."""
    levels = energy(first.mT)
    weights = safe_divisor(levels.maximum(levels.median(1, keepdim=True).values)).rsqrt()
    measured = torch.ones_like(y[..., 0], dtype=torch.bool)
    profile = delay_posterior(normalised(y * weights[:, None])[0].to(fine), fine.T[None], measured, 5).powers
    return _outside(y, fine * profile[..., None])


def _own_levels(levels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """σₚ² [trials, P] from `levels` of `count` samples each, and [trials] whether they differ.

    Outliers keep their level, and the others' logarithms are shrunk to their mean (James-Stein). None is trusted more
    than the lower quartile, since an antenna with little noise may have as little gain.
    """
    logs, median = levels.log(), levels.median(1, keepdim=True).values
    score = normal_score(levels / median, count)
    usual = score.abs() < OUTLIER_SCORE
    number = usual.sum(1, keepdim=True)
    mean = (logs * usual).sum(1, keepdim=True) / number
    spread = ((logs - mean).square() * usual).sum(1, keepdim=True) / number * (count - 0.5)
    broad = spread > 1.5 + 12 / number.sqrt()
    own = torch.where(usual, mean + torch.where(broad, 1 - 1 / spread, 0) * (logs - mean), logs).exp()
    differ = broad[:, 0] | (score > OUTLIER_SCORE + 3 / math.sqrt(count)).any(1)
    return own.maximum(own.quantile(0.25, dim=1, keepdim=True)), differ


def _likelihood_gain(powers: Tensor, variances: Tensor) -> Tensor:
    """The log-likelihood per sample of `variances` [..., P] at their best scale, over that of white noise."""
    return (powers.mean(-1) / (powers / variances).mean(-1)).log() - variances.log().mean(-1)


def _is_white(z: Tensor) -> Tensor:
    return _sphericity(z) < 1.1 + 6 / z.shape[1]


def _proportional(z: Tensor, values: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The likeliest variances `values` [1 or trials, P] + a of the columns of `z`; their gain; whether they fit."""
    values = values.expand(len(z), -1)
    least = 2 * LEAST_NOISE * values.amax(1, keepdim=True)
    white = (values.new_tensor(WHITE_SHARES) * values.mean(1, keepdim=True)).maximum(least)
    candidates = values[:, None] + white[..., None]
    gain, best = _likelihood_gain((power(z).mean(1) + floor)[:, None], candidates).max(1)
    variances = pick(candidates, best)
    clear = gain > max(WORTHWHILE, EVIDENCE / z[0].numel())
    return variances, gain, clear & _is_white(z * variances.rsqrt()[:, None])


@torch.no_grad()
def learn_noise(pilots: Pilots, trials: Tensor, measured: Tensor | None) -> LearnedNoise | None:
    """The noise of these `trials`, from their `measured` subcarriers and measurements. None if it is white in all."""
    (count, subcarriers, width), system, device = pilots.y.shape, pilots.front_end.system, pilots.y.device
    patterns, kinds = torch.ones(1, subcarriers + width, dtype=torch.bool, device=device), torch.zeros_like(trials)
    if measured is not None and len(trials):
        patterns, kinds = torch.cat([measured.any(2), measured.any(1)], 1)[trials].unique(dim=0, return_inverse=True)
    found = []
    for kind, pattern in enumerate(
        patterns if len(trials) else ()
    ):  # Each set of subcarriers has its own quiet delays.
        members, (rows, live) = trials[kinds == kind], map(where_true, pattern.split([subcarriers, width]))
        part = pilots if len(members) == count else pilots[members]
        if not pattern.all():
            band = (
                replace(system, subcarrier_offsets=tuple(system.offsets[rows.tolist()]))
                if len(rows) >= FEWEST_SUBCARRIERS
                else None
            )
            if band is None:
                continue
            front_end = part.front_end.using(part.front_end.operator.rows(live)).on(band)
            part = Pilots(part.y[:, rows][..., live], front_end, part.noise_variance)
        found += [(members[each.trials], live.cpu(), each) for each in _weightings(part)]
    if not found:
        return None

    deviations, values = torch.ones(2, count, width, dtype=torch.float64, device="cpu")
    unequal, ahead = torch.zeros(2, count, dtype=torch.bool, device=device)
    vectors = None
    for members, live, each in found:
        variances, place = each.variances.cpu(), (members.cpu()[:, None], live)
        if each.vectors is None:  # The typical measurement keeps its level, in every snapshot.
            unequal[members], deviations[place] = True, (variances / variances.median(1, keepdim=True).values).sqrt()
        else:
            if vectors is None:
                vectors = torch.diag_embed(torch.ones_like(values)).to(torch.complex128)
            ahead[members], values[place] = True, variances / variances.mean(1, keepdim=True)
            vectors[place[0][..., None], live[:, None], live] = each.vectors.to(vectors)
    return LearnedNoise(Colour(deviations, values, vectors), unequal, ahead)


def _weightings(pilots: Pilots) -> list[_Weighting]:
    """The trials whose noise is not white, in `pilots` of which nothing is missing."""
    if pilots.y.shape[1] < FEWEST_SUBCARRIERS or pilots.y.shape[2] < FEWEST_MEASUREMENTS:
        return []
    block, coarse, taps, fine = _block(pilots.front_end.system, pilots.y.dtype, pilots.y.device)
    (y, scale), operator = normalised(pilots.y.detach().index_select(1, block)), pilots.front_end.operator
    if len(trials := _suspects(y, operator, coarse)) == 0:
        return []
    y, operator = y[trials], operator[trials]
    z = _residual(y, taps, fine)
    if pilots.noise_variance is not None:
        given = (pilots.noise_variance / safe_divisor(scale).double().square())[trials]
        left, whole = (power(each).mean(1).median(1).values for each in (z, y))
        noisy = where_true((left < WHITE_RESIDUAL * whole) | (whole < CHANNEL_SNR * given) | (given == 0))
        if len(noisy) == 0:
            return []
        trials, y, z, operator = trials[noisy], y[noisy], z[noisy], operator[noisy]
    floor = ROUNDING * safe_divisor(power(y).mean((1, 2)).double())[:, None]
    found, doubtful = _chosen(z, y, operator, floor)
    if len(again := where_true(doubtful)):
        z = _deep_residual(y[again], z[again], fine)
        later = _chosen(z, y[again], operator[again], floor[again])[0]
        found += [replace(each, trials=again[each.trials]) for each in later]
    return [replace(each, trials=trials[each.trials]) for each in found]


def _chosen(z: Tensor, y: Tensor, operator: Operator, floor: Tensor) -> tuple[list[_Weighting], Tensor]:
    """The colours that make `z` white, and [trials] where one is likely but fails, as if the channel were left in it.

    `z` is the residual of `y`. `floor` [trials, 1] is added to its levels.
    """
    count, found = z.shape[1], []
    levels = power(z).mean(1) + floor
    own, doubtful = _own_levels(levels, count)
    # Levels that were read off the samples gain about 1 / 2K by chance.
    gain, ahead = _likelihood_gain(levels, own) - 1 / count, torch.zeros_like(doubtful)
    unequal = doubtful & _is_white(z * own.rsqrt()[:, None])
    if isinstance(operator, Combiner):
        # What a beam leaves in `z` may be the path that it points at, and no other beam would show it.
        loudest, energies = levels.argmax(1), energy(y.mT)
        beam = pick(is_beam(operator.like(y).matrix).expand(len(z), -1), loudest)
        unequal &= ~beam | (pick(energies, loudest) < PATH_BEAM_SHARE * energies.amax(1))
        doubtful &= ~beam
        gram = operator.like(z).row_gram()
        assert gram is not None
        by_rows, row_gain, fits = _proportional(z, gram.diagonal(dim1=1, dim2=2).real, floor)
        fits &= ~unequal | (row_gain > gain)
        own, gain, unequal = by_rows.where(fits[:, None], own), row_gain.where(fits, gain), unequal | fits
        values, vectors = torch.linalg.eigh(gram)
        variances, full_gain, ahead = _proportional(z @ vectors.conj(), values.clamp_min(0), floor)
        ahead &= ~unequal | (full_gain > gain)
        unequal &= ~ahead
        doubtful |= full_gain > 4 * WORTHWHILE
        if ahead.any():
            found.append(_Weighting(where_true(ahead), variances[ahead], vectors.expand(len(z), -1, -1)[ahead]))
    if unequal.any():
        found.append(_Weighting(where_true(unequal), own[unequal]))
    return found, doubtful & ~unequal & ~ahead
