"""Takes a calibrated array's response out of the pilots, and puts it back on the estimate."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.response import Calibration
from nf_torch.tensors import power
from nf_torch.unfolding.denoisers.angle_delay import in_order


def _pilots(observation: Observation) -> Pilots:
    return Pilots(observation.signal, observation.front_end)


def response(observation: Observation, calibration: Calibration) -> Tensor:
    """The array's whole response [subcarriers, antennas], in the observation's order."""
    return in_order(observation.grid, calibration.factors(_pilots(observation)))


def equalised(
    observation: Observation, calibration: Calibration | None, first_estimate: Callable[[Observation], Tensor]
) -> Observation:
    """The pilots without the frequency response and the timing offsets, and with the antennas' gains as part of Φ.

    Behind a combiner, timing offsets can only be taken out of a channel, which `first_estimate` gives.
    """
    if calibration is None:
        return observation
    pilots, order = _pilots(observation), observation.grid.line_order
    front_end = observation.front_end.with_gains(in_order(observation.grid, calibration(pilots)))
    unit_noise = Pilots(pilots.y, pilots.front_end, 1.0)

    def level(first: Tensor | None) -> Observation:
        ideal = calibration.equalised(unit_noise, first, order)
        assert ideal.noise_variance is not None
        noise = observation.noise * ideal.noise_variance[0].to(observation.noise)
        return replace(observation.with_signal(observation.masked(ideal.y)), front_end=front_end, noise=noise)

    if not calibration.needs_first_estimate(pilots):
        return level(None)
    return level(first_estimate(level(None)).flatten(0, 1) * response(observation, calibration))


def with_response(observation: Observation, estimate: Estimate, calibration: Calibration | None) -> Estimate:
    """The `estimate` of an ideal array's channel as the calibrated antennas see it."""
    if calibration is None:
        return estimate
    factors, variance = response(observation, calibration), estimate.error_variance
    return replace(
        estimate,
        h=estimate.h * factors,
        error_variance=None if variance is None else variance * power(factors.detach()),
    )
