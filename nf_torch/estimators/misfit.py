"""Notices channels whose gains follow no delays."""

import torch
from torch import Tensor

from nf_torch.estimators.chirps import segment_spectrum, segments
from nf_torch.estimators.fit import Fit
from nf_torch.estimators.lobes import overlaps
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.pursuit import noise_peak
from nf_torch.tensors import energy, inverse_energy, where_true

# In standard normal units. A false alarm costs only time: the better fit is kept.
ALARM_SCORE = 3.0
SAME_DIRECTION = 0.8


def _has_direction(observation: Observation, fit: Fit, noise: Tensor) -> Tensor:
    """[trials]: whether the residual, summed over subcarriers, peaks at some angle more than noise would."""
    system, front_end = observation.system, observation.front_end
    if front_end.matrix is None:
        norms = energy(segments(system, front_end.back_project(torch.ones_like(fit.residual[:, 0]))))[..., None]
    else:
        norms = segment_spectrum(system, front_end.matrix.to(fit.residual).conj())
    count, seen = norms.shape[1], where_true(norms.amax((0, 2)) > 0)
    spectrum, norms = segment_spectrum(system, front_end.back_project(fit.residual), seen), norms[:, seen]
    peaks = (spectrum * inverse_energy(norms)).amax(-1)
    shares = norms.mean(-1) / norms.mean(-1).sum(-1, keepdim=True)
    # The largest of a segment's n cells lies about √(2 ln n) - 0.5 deviations out, give or take 0.45.
    cells = noise.new_tensor(2 * system.num_antennas / count)
    score = (2 * cells.log()).sqrt() - 0.5 + 0.45 * ALARM_SCORE * shares.square().sum(-1).sqrt()
    return (peaks * shares).sum(-1) > noise * noise_peak(fit.residual.shape[1], score)


@torch.no_grad()
def looks_incoherent(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: whether free gains might serve better than the coherent `fit`."""
    noise, paths = fit.cautious_level(observation), fit.support.num_paths
    alarm = _has_direction(observation, fit, noise)
    if paths:
        weight = inverse_energy(energy(fit.atoms[:, fit.atoms.shape[1] // 2]))
        left_on_paths = energy(observation.band.correlate(fit.atoms, fit.residual)) * weight
        alarm |= left_on_paths.amax(1) > noise * noise_peak(fit.gain.shape[2], ALARM_SCORE)
        # Enough delays from one direction can mimic any gains.
        repeats = (overlaps(observation, fit, 1, with_delays=False) > SAME_DIRECTION).sum(2).amax(1)
        alarm |= 2.5 * (1 + repeats) > max(fit.gain.shape[2] / 2, 2.5)
    return alarm
