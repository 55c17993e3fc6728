"""What the errors on held-out pilots say about the error of a checked estimate."""

import torch
from torch import Tensor

from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import tapered_taps
from nf_torch.fitting.series import Series
from nf_torch.tensors import energy, power, safe_divisor, scaled

# A fold lacks a quarter of the measurements, so a good estimate has only about this share of the fold's error.
FOLD_PESSIMISM = 0.6
# On the measured rows, paths and beams have this share of the error that a plain Wiener filter would have.
SEEN_ERROR_SHARE = 0.25
# Paths are never the whole of a checked channel, so at least this share of what Φ is blind to is missing.
LEAST_BLIND_ERROR = 0.5


def held_out_share(observation: Observation, truth: Tensor, missed: Tensor) -> Tensor:
    """[trials]: the share of the held-out signal that the blend predicted. NaN if noise or a blind Φ prevent that."""
    assert observation.noise is not None
    total = power(truth).mean((1, 2))
    share = (total - missed.mean(1)) / safe_divisor(total - observation.noise)
    return share.clamp(0, 1).where((total > 3 * observation.noise) & (observation.coverage.blindness < 0.5), torch.nan)


@torch.no_grad()
def passed_noise(series: Series, h: Tensor) -> Tensor:
    """[trials × snapshots]: σ² times the mean gain from y to Φ `h`, on y's principal components or delay-Doppler cells.

    That is the error of a Wiener filter over the subcarriers on each measured value, if directions tell nothing.
    """
    observation = series.flat
    assert observation.noise is not None
    left, values, right = torch.linalg.svd(observation.y, full_matrices=False)
    fitted = observation.operator.measure(h)
    by_component = (left.mH @ fitted * right.conj()).sum(2).real / safe_divisor(values)
    taps = (series.split(tapered_taps(observation, each, 1)) for each in (observation.y, fitted))
    given, kept = (torch.fft.fft(each, dim=1).flatten(1, 2) for each in taps)
    by_cell = series.repeated((kept * given.conj()).sum(2).real / safe_divisor(energy(given)))
    return observation.noise * torch.minimum(by_component.clamp(0, 1).mean(1), by_cell.clamp(0, 1).mean(1))


def nmse_of_full_array(series: Series, estimate: Estimate, missed: Tensor) -> Tensor:
    """[trials]: `predicted_nmse`, raised towards `passed_noise` as far as held-out rows were `missed`."""
    observation = series.flat
    assert observation.noise is not None and estimate.predicted_nmse is not None
    signal = safe_divisor((observation.mean_power.detach() - observation.noise).clamp_min(0))
    unpredicted = ((missed.mean(1) - observation.noise) / signal).clamp(0, 1)
    passed = passed_noise(series, scaled(estimate.h, 1 / safe_divisor(observation.scale)))
    return torch.maximum(estimate.predicted_nmse, (unpredicted**2 * passed / signal).clamp_max(1))


def nmse_of_blend(
    observation: Observation, estimate: Estimate, size: Tensor, passed: Tensor, missed: Tensor, weights: Tensor
) -> Tensor:
    """[trials], for a blend with the energy `size` and this `passed_noise`.

    It `missed` [trials, held] this power of each held-out row.
    """
    assert observation.noise is not None and estimate.predicted_nmse is not None
    noise, count, coverage = observation.noise, observation.system.num_antennas, observation.coverage
    seen, signal = coverage.antennas.sum(1), (observation.mean_power.detach() - noise).clamp_min(0)
    row_energy = count / observation.energy_factor / observation.num_measurements

    def nmse(excess: Tensor) -> Tensor:
        """What held-out rows miss beyond the noise, the directions that Φ does not see miss too."""
        excess = excess.clamp_min(0)
        unseen = excess * (FOLD_PESSIMISM + (1 - FOLD_PESSIMISM) * (excess / safe_divisor(signal)).clamp_max(1))
        unseen = torch.maximum(unseen, coverage.blindness * signal * (1 - weights[:, 0]))
        seen_share = SEEN_ERROR_SHARE + (1 - SEEN_ERROR_SHARE) * weights[:, 2:].sum(1)
        measured = excess * noise / (excess + noise) * seen_share
        measured = torch.minimum(measured, passed)
        error = observation.num_subcarriers * ((count - seen) * unseen + seen * measured) / row_energy
        return torch.where(size > 0, error / safe_divisor(size + error), 1)

    excess, deviation = missed.mean(1) - noise, (missed.var(1, correction=0) / missed.shape[1]).sqrt()
    # The model's own figure stands as far as the model does, unless the held-out error is clearly above it.
    weight = weights[:, :2].sum(1) * (1 - weights[:, 1] / 2)
    blended = torch.maximum(
        nmse(excess + deviation / 2).lerp(estimate.predicted_nmse, weight), nmse(excess - deviation)
    )
    return torch.maximum(blended, LEAST_BLIND_ERROR * coverage.blindness * (1 - seen / count))
