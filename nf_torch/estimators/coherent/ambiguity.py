"""How far to trust each path where the front end is blind.

The pilots fix Φ⁺ Φ h of a path h. Its unseen part h - Φ⁺ Φ h follows only if the fitted place and gain are right.
Maximum likelihood takes both for certain. The posterior mean scales the unseen part by their probability.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.combining import aligned_field
from nf_torch.fitting.blindness import unseen_part
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import energy, power, safe_divisor, summed_power, where_true

# The `Coverage.blindness` below which every path is trusted.
LEAST_BLINDNESS = 0.05
# The trust that a path needs for its place to be reported.
PLACED = 0.2
# A model's misfit is not white, so this share of its whole energy at a path's delay can favour one place over another.
MISFIT_SHARE = 0.25
# A rival would gain about this share of the path's energy if its own distance were fitted.
RIVAL_SLACK = 0.03
# Beams that correlate more than this with the path are the path itself.
SAME_PLACE = 0.3
# The variance of a gain, as a multiple of what white disturbance would give. It covers the error of the path's place.
GAIN_DOUBT = 4.0


def _turned_energies(observation: Observation, wave: Tensor) -> Tensor:
    """‖Φ (a ⊙ b)‖², [trials, beams], for the wavefront a [trials, 1, antennas] and each beam b."""
    beams = observation.system.array.beams(2)
    norms = observation.operator.column_energy(
        wave,
        lambda rows: summed_power(rows * wave.conj(), beams.analyse, 4 * wave.shape[2]).flatten(1),
        lambda powers: (powers * power(wave[:, 0])).mean(1, keepdim=True),
    )
    return torch.maximum(norms, 1e-6 * norms.amax(1, keepdim=True))


@torch.no_grad()
def path_trust(observation: Observation, fit: Fit, diffuse: Tensor | bool = False) -> Tensor:
    """[trials, paths], from 0 to 1: the factor on the part of each path that Φ does not see.

    The rival places are the path's own wavefront turned to every beam. One with the evidence e and the measured energy
    n has the posterior weight n exp(e / T), which is the best for the NMSE if the channel's scale is unknown. `diffuse`
    [trials] marks a diffuse component.
    """
    system, operator, support = observation.system, observation.operator, fit.support
    beams, steering = system.array.beams(2), support.carrier_steering(system)
    steering = steering * support.gains.visibility(support.inverse_distance, system.num_antennas)
    noise, own = fit.given_or_residual_level(observation)[:, None], fit.path_energy
    measured, share = operator.measure(steering), (observation.live_subcarriers / observation.num_subcarriers)[:, None]
    if isinstance(support.gains, CoherentGains):
        left = aligned_field(observation, fit.residual, support)
        amplitude = (
            support.gains.amplitudes(observation.band, fit.gain).mT
            * observation.num_subcarriers**0.5
            * share[..., None]
        )
    else:
        weights = fit.gain / safe_divisor(energy(fit.gain)).sqrt()[..., None]
        left, amplitude = operator.back_project(weights.conj() @ fit.residual), energy(fit.gain).sqrt()[..., None]
    row_energy = (system.num_antennas / observation.energy_factor / observation.live_measurements)[:, None] / share
    misfit = (energy(left) / (share * row_energy) - observation.live_measurements[:, None] * noise).clamp_min(0)
    temperature = noise + MISFIT_SHARE * misfit

    field = left + operator.back_project(amplitude * measured)
    flat = power(beams.analyse(torch.ones_like(steering[:1, :1]))).flatten(2)
    rivals = flat < SAME_PLACE**2 * flat.max()
    trust = []
    for path in range(support.slots):  # One at a time, as each needs a spectrum of every row of Φ.
        wave = steering[:, path, None]
        norms = _turned_energies(observation, wave)
        evidence = power(beams.analyse(field[:, path, None] * wave.conj())).flatten(1) / safe_divisor(share * norms)
        weights = (evidence / (temperature + RIVAL_SLACK * own)[:, path, None] + norms.log()).softmax(1)
        trust.append((weights * ~rivals[0]).sum(1))

    # The prior on a gain: what a path has outside the pilots is at most what an average direction would have there.
    unseen = energy(unseen_part(operator, steering))
    allowed = observation.suggested_energy[:, None]
    doubt = (GAIN_DOUBT * temperature / safe_divisor(own)).clamp_max(1) * unseen * energy(fit.gain) / allowed
    # The unseen parts of a path and of its aliases cancel if each weighs as much as the share of it that is seen.
    seen = 1 - unseen / safe_divisor(energy(steering))
    # A path that Φ hardly sees may be the fringe of a cluster, the more so if it explains little of the pilots.
    leverage = (1 - seen) / seen.clamp_min(1e-6)
    explained = own / (observation.mean_power * observation.num_values)[:, None]
    fringe = torch.as_tensor(diffuse, device=own.device).view(-1, 1) * (1 - explained).clamp_min(0)
    doubt = doubt + leverage * (fringe + leverage * temperature / safe_divisor(own))
    return ((torch.stack(trust, 1).nan_to_num(0) - seen) / (1 - seen).clamp_min(1e-3)).clamp(0, 1) / (1 + doubt)


def with_posterior_means(
    observation: Observation, fit: Fit, estimate: Estimate, diffuse: Tensor, crowded: Tensor
) -> tuple[Estimate, Tensor]:
    """The `estimate` of `fit`, with each path's unseen part times its `path_trust`, and the added error energy [batch].

    It acts only where the front end is blind or the paths are `crowded` [batch]. `fit` and `estimate` have each
    snapshot as a trial.
    """
    error = torch.zeros_like(fit.cost)
    entries = where_true((observation.coverage.blindness > LEAST_BLINDNESS) | crowded)
    if fit.support.slots == 0 or len(entries) == 0:
        return estimate, error
    part, fit, old = observation.flat[entries], fit[entries], estimate[entries]
    trust = path_trust(part, fit, diffuse[entries])
    dropped = unseen_part(part.operator, fit.support.channel(part.system, fit.gain * (1 - trust)[..., None]))
    h = old.h - dropped
    # A path that is not where it was found comes from an average direction, of which Φ misses the share 1 - P / N.
    error[entries] = ((1 - trust) * fit.path_energy.detach()).sum(1) * part.energy_factor * (1 - 1 / part.sparsity)
    share = (energy(dropped.detach(), 2) / safe_divisor(energy(h.detach(), 2))).clamp_max(1)
    return estimate.put(entries, replace(old.with_places_of(trust > PLACED), h=h, diffuse_share=share)), error
