"""The unfolded coherent estimator's soft decisions.

A path near the noise could be at many places, and picking one is often wrong. Averaging over all
of them, each weighted by how well it explains the pilots, is the Bayes estimate. A small network
sets the sharpness of those weights, a prior on curvature, and how far to trust the average.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.estimators.coherent_search import aligned_field, bank_of, column_weights, find_paths
from nf_torch.estimators.fit import Fit, Support
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.unfolding import Correction, log_feature
from nf_torch.physics.geometry import path_difference
from nf_torch.tensors import energy, nonzero, phasor, power, scaled, where_true

# A path with this many noise variances of energy is on the right peak, and is left alone.
CERTAIN = 100.0
PHASE_STEP = 2.0


class SoftPaths(nn.Module):
    """A change to the channel of a coherent fit. Untrained, it is zero."""

    def __init__(self) -> None:
        super().__init__()
        self.network = Correction(inputs=7, outputs=4)

    def forward(self, observation: Observation, fit: Fit, h: Tensor, told: bool) -> Tensor:
        """`h` [trials, subcarriers, antennas], in the input's scale, with its faint paths made soft.

        If the path count was not `told`, a faint channel also gets the path that just missed the threshold.
        """
        noise = fit.noise_level(observation)
        strength = fit.path_energy / noise[:, None]
        trials, paths = (strength < CERTAIN).nonzero().T
        if len(trials):
            path = fit.support.map(lambda values: values[trials, paths, None])
            gain, atoms = fit.gain[trials, paths, None], fit.atoms[trials, :, paths, None]
            residual = fit.residual[trials] + observation.band.synthesize(gain, atoms)
            path = replace(path, evidence=(strength[trials, paths] * noise[trials])[:, None, None])
            h = h.index_add(0, trials, self._change(observation[trials], residual, path, gain, noise[trials], told))
        trials = where_true((strength.sum(1) < 2 * CERTAIN) & (observation.scale > 0))
        if len(trials) and not told:
            part, residual = observation[trials], fit.residual[trials]
            path = find_paths(part, residual, coherent=True)
            h = h.index_add(0, trials, self._change(part, residual, path, None, noise[trials], told))
        return h

    def _change(
        self, observation: Observation, residual: Tensor, path: Support, gain: Tensor | None, noise: Tensor, told: bool
    ) -> Tensor:
        """What to add for one `path` per trial, which `residual` still holds. `gain` is None if it was not kept."""
        system, band, bank = observation.system, observation.band, bank_of(observation, PHASE_STEP)
        weights = column_weights(observation, bank.spectrum)
        if weights is None:
            weights = 1 / energy(observation.front_end.back_project(torch.ones_like(residual[:, 0])))[:, None, None]
        correlation = bank.correlate(aligned_field(observation, residual, path)[:, 0])
        score = power(correlation) * (weights * bank.allowed / noise[:, None, None])

        assert path.evidence is not None
        strength, peak = path.evidence[:, 0, 0] / noise, score.amax((1, 2))
        samples = residual[0].numel()
        excess = (observation.mean_power / noise - 1) * samples
        mix, boost, sharpness, prior = self.network(
            [
                4 * log_feature(strength / 15),
                8 * log_feature(peak / nonzero(strength)),
                2 * log_feature(excess.clamp_min(samples**0.5) / nonzero(strength)),
                (energy(residual, 2) / noise - samples - strength).div(samples**0.5).clamp(-3, 6) / 3,
                noise.new_tensor(min(math.log(residual.shape[1]), 6) / 2 - 1),
                noise.new_tensor(float(told)),
                noise.new_tensor(float(gain is None)),
            ]
        ).unbind(-1)
        nearness = (bank.curvatures / bank.curvatures[-1]).log()[:, None]
        logits = score * sharpness.clamp(-2, 2).exp()[:, None, None] - prior[:, None, None] * nearness
        posterior = logits.masked_fill(bank.allowed == 0, -math.inf).flatten(1).softmax(1).view_as(score)
        soft = bank.synthesize(posterior * weights * correlation) / residual.shape[1] ** 0.5

        signature = path.signature(band)
        assert signature is not None
        difference = path_difference(bank.positions + system.aperture / 2, path.cos_angle, path.inverse_distance)
        hard = 0 if gain is None else path.amplitudes(band, gain)[:, 0] * phasor(-system.wavenumber * difference)
        fade = (1 - strength / CERTAIN).clamp_min(0)[:, None]
        change = fade * (mix[:, None] * (soft - hard) + boost[:, None] * soft)
        squint = phasor((system.wavenumber - band.wavenumbers)[:, None] * difference[:, None])
        return band.synthesize(scaled(signature, observation.scale), (change[:, None] * squint)[:, :, None])
