"""What the coherent estimator tells of its own errors: for each value of h, and in a warning."""

import warnings

import torch
from torch import Tensor

from nf_torch.errors import HeldOutWarning
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy, safe_divisor, scaled

# With less than this share of the antennas measured, even a channel that follows the model can defy prediction.
LEAST_MEASURED = 0.4
# The mean `held_out_share` below which the array does not fit its model, and the measurements that must show it.
MISFIT_SHARE, LEAST_EVIDENCE = 0.12, 64


@torch.no_grad()
def error_variance(observation: Observation, estimate: Estimate) -> Tensor:
    """[trials, 1, antennas], in the scale of h: the error that `predicted_nmse` stands for, shared among the antennas.

    What Φ sees of an antenna is off by less than the noise, and the directions that it does not see have the rest.
    """
    assert estimate.predicted_nmse is not None and estimate.noise_variance is not None
    count, scale = observation.system.num_antennas, observation.scale.double()
    noise = (estimate.noise_variance / safe_divisor(scale).square()).to(observation.scale)
    size = energy(scaled(estimate.h, 1 / safe_divisor(observation.scale)), 2)
    received = (observation.mean_power - noise).clamp_min(noise / observation.num_values**0.5) * observation.num_values
    nmse = estimate.predicted_nmse.nan_to_num(0)
    mean = nmse * (size + nmse * torch.maximum(size, received * observation.energy_factor))
    mean = (mean / (count * observation.num_subcarriers))[:, None]
    seen = observation.coverage.antennas
    share, noise = (
        seen.mean(1, keepdim=True),
        (noise * observation.energy_factor * observation.num_measurements / count),
    )
    measured = mean.lerp(1 / (1 / mean + 1 / noise[:, None]), (2 - 2 * share).clamp(0, 1))
    unseen = (mean - share * measured) / (1 - share).clamp_min(1e-3)
    variance = seen * measured + (1 - seen) * torch.maximum(unseen, measured)
    return (variance.double() * scale.square()[:, None])[:, None]


def warn_of_misfit(pilots: Pilots, estimate: Estimate) -> None:
    """Warn once if no candidate could predict the held-out pilots of a batch, though the front end allows it."""
    system, count = pilots.front_end.system, pilots.front_end.num_measurements
    if estimate.held_out_share is None or count < LEAST_MEASURED * system.num_antennas:
        return
    judged = estimate.held_out_share.isfinite()
    if int(judged.sum()) * count < LEAST_EVIDENCE or 2 * int(judged.sum()) < len(judged):
        return
    if estimate.held_out_share[judged].mean() < MISFIT_SHARE:
        warnings.warn(
            "The array does not fit its model: no paths or beams predict its held-out pilots, so h is close to least "
            "squares and has no positions. Check antenna_positions, or run a calibration with "
            "nf-train experiment=calibration. A channel with waves from all sides looks the same.",
            HeldOutWarning,
            stacklevel=4,
        )
