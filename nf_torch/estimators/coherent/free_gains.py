"""Where no delays explain how the gains vary over the band, this stage fits a gain per path and subcarrier."""

from collections.abc import Callable

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.base import Search
from nf_torch.fitting.fit import Fit, coherence
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind, tapered_taps
from nf_torch.fitting.statistics import normal_score
from nf_torch.tensors import energy, inverse_energy, power, safe_divisor, where_true

# The normal score of the residual along a path above which free gains are tried. A false alarm costs only time.
ALARM_SCORE = 2.5
# The `coherence` above which two paths share a direction.
SAME_DIRECTION = 0.8
# Independent gains put 15% of their energy in the weaker half of the delays, and clusters next to nothing.
SPREAD_SHARE = 0.04
# Paths with less than this share of the strongest one's energy mostly see the others' side lobes.
STRONG_SHARE = 0.1


def _is_spread(observation: Observation, fit: Fit, noise: Tensor) -> Tensor:
    """[trials]: whether the pilots from some strong path's direction fill all delays."""
    beams = (
        observation.band.correlate(fit.atoms, observation.signal)
        * inverse_energy(energy(fit.central_atoms)).sqrt()[..., None]
    )
    taps = power(tapered_taps(observation, beams.mT, 1)).sort(1).values
    # Noise alone puts about 0.15 of its energy in the weaker half.
    excess = taps[:, : taps.shape[1] // 2].sum(1) - 0.2 * taps.shape[1] * noise[:, None]
    strong = fit.path_energy > STRONG_SHARE * fit.path_energy.amax(1, keepdim=True)
    return (strong & (excess / safe_divisor(taps.sum(1)) > SPREAD_SHARE)).any(1)


def _fills_delays(observation: Observation) -> Tensor:
    """[trials]: the same as `_is_spread` for the pilots as a whole. Also true if the noise is too strong to tell."""
    taps = energy(tapered_taps(observation, observation.signal, 1)).sort(1).values
    count = observation.live_measurements
    noise = (count * noise_behind(observation, observation.signal))[:, None]
    # The weaker half of the delays are those whose noise happens to be low, by up to two standard deviations.
    weaker = taps[:, : taps.shape[1] // 2] - noise * (1 - 2 * count.rsqrt()[:, None])
    return weaker.sum(1) > SPREAD_SHARE * (taps - noise).sum(1)


@torch.no_grad()
def looks_incoherent(observation: Observation, fit: Fit, search: Search) -> Tensor:
    """[trials]: whether free gains might serve better than the coherent `fit`."""
    noise = fit.detection_level(observation)
    suspect, subcarriers = torch.zeros_like(noise, dtype=torch.bool), observation.live_subcarriers
    if len(trials := where_true(fit.support.counts == 0)):
        trials = trials[_fills_delays(observation[trials])]
    if len(trials):
        suspect[trials] = search.sees_direction(observation[trials], noise[trials])
    if fit.support.slots == 0:
        return suspect
    # Enough delays from one direction can mimic any gains.
    repeats = (coherence(observation, fit, 1, with_delays=False) > SAME_DIRECTION).sum(2).amax(1)
    mimicked = 2.5 * (1 + repeats) > (subcarriers / 2).clamp_min(2.5)
    left = energy(observation.band.correlate(fit.atoms, fit.residual)) * inverse_energy(energy(fit.central_atoms))
    incomplete = normal_score(left.amax(1) / (noise * subcarriers), subcarriers) > ALARM_SCORE
    if incomplete.any():
        incomplete &= _is_spread(observation, fit, noise)
    return suspect | mimicked | incomplete


def with_free_gains(
    observation: Observation, fit: Fit, search: Search, fit_freely: Callable[[Observation], Fit]
) -> tuple[Tensor, Fit]:
    """The trials where `fit_freely` has a lower Mallows' Cp = ‖z‖² + 2 σ² unknowns than `fit`, and its fits."""
    if observation.num_subcarriers == 1 or len(trials := where_true(looks_incoherent(observation, fit, search))) == 0:
        return observation.trials[:0], fit
    observation, fit = observation[trials], fit[trials]
    free = fit_freely(observation)
    level = torch.minimum(fit.detection_level(observation), free.detection_level(observation))
    # Delays that were picked to mimic the gains absorb more noise, so their penalty is 3 σ² in place of 2 σ².
    wins = where_true(free.cost + 2 * level * free.unknowns < fit.cost + 3 * level * fit.unknowns)
    return trials[wins], free[wins].trimmed()
