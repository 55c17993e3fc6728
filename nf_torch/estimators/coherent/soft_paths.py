"""The unfolded coherent estimator's soft decisions.

A path near the noise could be at many places, and picking one is often wrong. Averaging over all
of them, each weighted by how well it explains the pilots, is the Bayes estimate:
h = Σ_w softmax(|wᴴ z|² / (σ² ‖w‖²)) w wᴴ z / ‖w‖². A small network sets
the sharpness of those weights, a prior on curvature, and how far to trust the average.
"""

import math
from dataclasses import replace

from torch import Tensor, nn

from nf_torch.estimators.coherent.search.base import Search
from nf_torch.estimators.coherent.search.combining import aligned_field
from nf_torch.estimators.coherent.search.line import bank_of, column_weights
from nf_torch.estimators.pursuit import Detection
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.physics.geometry import path_difference
from nf_torch.tensors import energy, phasor, power, safe_divisor, where_true
from nf_torch.unfolding.learned import Correction, log_feature

# The energy, in noise variances, above which a path is surely on the right peak, and is left alone.
CERTAIN = 100.0
PHASE_STEP = 2.0
MOST_UNEVEN = 10.0


class SoftPaths(nn.Module):
    """A change to the channel of a coherent fit. Untrained, it is zero."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Correction(inputs=7, outputs=4)

    def forward(
        self,
        observation: Observation,
        fit: Fit,
        estimate: Estimate,
        search: Search,
        ideal: Tensor,
        known_num_paths: bool,
    ) -> Estimate:
        """The `estimate` of `fit` with each faint path moved towards that average, in the `ideal` trials.

        Those have no diffuse component. Without `known_num_paths`, a faint channel also gets the path that just missed
        the threshold.
        """
        if not isinstance(fit.support.gains, CoherentGains):
            return estimate
        noise, h = fit.given_or_residual_level(observation), estimate.h
        strength = fit.path_energy / noise[:, None]
        flat = fit.support.gains.visibility(strength, h.shape[2]).amin(2) == 1
        trials, paths = ((strength < CERTAIN) & flat & ideal[:, None] & fit.support.used).nonzero().T
        if len(trials):
            path = fit.support.map(lambda values: values[trials, paths, None])
            gain, atoms = fit.gain[trials, paths, None], fit.atoms[trials, :, paths, None]
            residual = fit.residual[trials] + observation[trials].masked(observation.band.synthesize(gain, atoms))
            found = Detection(path, (strength[trials, paths] * noise[trials])[:, None])
            h = h.index_add(
                0, trials, self._change(observation[trials], residual, found, gain, noise[trials], known_num_paths)
            )
        trials = where_true((strength.sum(1) < 2 * CERTAIN) & (observation.scale > 0) & ideal)
        if len(trials) and not known_num_paths:
            part, residual = observation[trials], fit.residual[trials]
            h = h.index_add(
                0,
                trials,
                self._change(part, residual, search.find(part, residual), None, noise[trials], known_num_paths),
            )
        if h is estimate.h:
            return estimate
        change, whole = energy(h - estimate.h, 2), energy(h, 2)
        return replace(estimate, h=h, diffuse_share=(change / safe_divisor(whole)).clamp_max(1))

    def _change(
        self,
        observation: Observation,
        residual: Tensor,
        found: Detection,
        gain: Tensor | None,
        noise: Tensor,
        known_num_paths: bool,
    ) -> Tensor:
        """What to add for the path `found`, which `residual` still holds. `gain` is None if it was not kept."""
        system, band, bank = observation.system, observation.band, bank_of(observation, PHASE_STEP)
        measured_share = observation.live_subcarriers / observation.num_subcarriers
        path, weights = found.support, column_weights(observation, bank.spectrum) / measured_share[:, None, None]
        correlation = bank.correlate(aligned_field(observation, residual, path)[:, 0])
        score = power(correlation) * (weights * bank.allowed / noise[:, None, None])

        assert found.evidence is not None and isinstance(path.gains, CoherentGains)
        strength, peak = found.evidence[:, 0] / noise, score.amax((1, 2))
        samples = observation.num_values
        excess = (observation.mean_power / noise - 1) * samples
        mix, boost, sharpness, prior = self.network(
            [
                4 * log_feature(strength / 15),
                8 * log_feature(peak / safe_divisor(strength)),
                2 * log_feature(excess.clamp_min(samples.sqrt()) / safe_divisor(strength)),
                (energy(residual, 2) / noise - samples - strength).div(samples.sqrt()).clamp(-3, 6) / 3,
                observation.live_subcarriers.log().clamp_max(6) / 2 - 1,
                noise.new_tensor(float(known_num_paths)),
                noise.new_tensor(float(gain is None)),
            ]
        ).unbind(-1)
        nearness = (bank.curvatures / bank.curvatures[-1]).log()[:, None]
        logits = score * sharpness.clamp(-2, 2).exp()[:, None, None] - prior[:, None, None] * nearness
        posterior = logits.masked_fill(bank.allowed == 0, -math.inf).flatten(1).softmax(1).view_as(score)
        soft = bank.synthesize(posterior * weights * correlation) / observation.num_subcarriers**0.5

        signature = path.gains.signature(band)
        difference = path_difference(bank.positions + system.aperture / 2, path.cos_angle, path.inverse_distance)
        hard = 0 if gain is None else path.gains.amplitudes(band, gain)[:, 0] * phasor(-system.wavenumber * difference)
        # The average divides by ‖Φ w‖², so it blows up behind a front end that hardly sees some directions.
        even = weights.amax((1, 2)) * system.num_antennas < MOST_UNEVEN * observation.energy_factor
        fade = ((1 - strength / CERTAIN).clamp_min(0) * even)[:, None]
        change = fade * (mix[:, None] * (soft - hard) + boost[:, None] * soft)
        squint = phasor((system.wavenumber - band.wavenumbers)[:, None] * difference[:, None])
        return band.synthesize(signature, (change[:, None] * squint)[:, :, None])
