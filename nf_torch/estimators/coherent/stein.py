"""Stein's unbiased risk estimate, which compares two estimators on the measured rows. Held-out rows cannot."""

from collections.abc import Callable

import torch
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.tensors import energy, random_phases, safe_divisor, scaled

# The probe's amplitude over the noise's. It is large, so that an estimator's jumps average out.
PROBE_SHARE = 0.3


@torch.no_grad()
def stein_step(
    observation: Observation, h: Tensor, change: Tensor, change_for: Callable[[Observation], Tensor]
) -> Tensor:
    """[trials], from 0 to 1: the t for which Φ (h + t d) errs least, less one standard deviation.

    t = (Re dᴴΦᴴ (y - Φ h) - σ² div Φ d) / ‖Φ d‖² for the `change` d, which `change_for` gives for other pilots.
    All channels are [trials, snapshots, subcarriers, antennas].
    """

    def measured(channel: Tensor) -> Tensor:
        return observation.split(observation.masked(observation.operator.measure(channel.flatten(0, 1))))

    y, noise = observation.y, observation.noise
    step = safe_divisor(PROBE_SHARE * noise.sqrt())
    probe = observation.split(observation.masked(random_phases(y.shape[1:], y.dtype, y.device).repeat(len(y), 1, 1)))
    seen = measured(change)
    moved = change_for(observation.with_signal((y + scaled(probe, step)).flatten(0, 1)))
    slope = scaled(measured(moved) - seen, noise / step)
    gain = (seen.conj() * (y - measured(h)) - probe.conj() * slope).real.sum((1, 2, 3))
    deviation = ((noise * energy(seen, 3) + energy(slope, 3)) / 2).sqrt()
    return ((gain - deviation) / safe_divisor(energy(seen, 3))).clamp(0, 1)
