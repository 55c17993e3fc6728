"""The linear baseline: a Wiener filter whose covariance is learned from other channels."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.rays import centred_positions
from nf_torch.errors import InputError, UnsupportedInput, check_count
from nf_torch.estimators.baselines.covariance import second_moments, shrunk
from nf_torch.estimators.baselines.lmmse_snapshots import KroneckerPrior
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import completed
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import check_signal
from nf_torch.physics.snapshots import time_step
from nf_torch.physics.system import System
from nf_torch.tensors import RIDGE, normalised, peak_amplitude, power, safe_divisor, scaled, without_autocast
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.denoisers.angle_delay import in_order

# Learning takes memory with the square, and time with the cube, of the antennas and of the subcarriers.
LARGEST_COVARIANCE = 2048
CHANNELS_PER_BATCH = 32
# The candidate SNRs per measurement, over which `_likely_noise` averages if the noise variance is unknown.
SNRS_DB = tuple(range(-30, 52, 2))


class LMMSE(Estimator):
    r"""The linear estimate with the least mean square error, if channels H have the covariance s F ⊗ A.

    `fit` learns F = E[H Hᴴ] over subcarriers and A = E[Hᴴ H] over antennas. With F = U diag(λ) Uᴴ and
    Φ* A Φᵀ = V diag(μ) Vᴴ, the pilots Y = H Φᵀ + noise have uncorrelated cells Z = Uᴴ Y V, and

    .. math::

        \hat{H} = U (G \odot Z) V^H \Phi^* A, \qquad G_{k,p} = \frac{s \lambda_k}{s \lambda_k \mu_p + \sigma^2}

    Each trial's power s is read from its own pilots, and so is σ² if it is not given. `state_dict` holds F and A once
    they are fitted, and loads into an `LMMSE` of the same system, fitted or not. With snapshots, the covariance has a
    third factor over them, which also fills those that have no pilots.

    Args:
        num_channels: How many channels `fit` draws from a scenario, and the most that a run takes from a file.
    """

    frequency_basis: Tensor | None
    frequency_power: Tensor | None
    antenna_covariance: Tensor | None
    snapshot_covariance: Tensor | None

    def __init__(self, system: System, num_channels: int = 512) -> None:
        super().__init__(system)
        self.num_channels = check_count("estimator.num_channels", num_channels, 2)
        for name in ("frequency_basis", "frequency_power", "antenna_covariance", "snapshot_covariance"):
            self.register_buffer(name, None)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The buffers that `fit` fills: U, λ and A."""
        subcarriers, antennas = self.system.num_subcarriers, self.system.num_antennas
        return {
            "frequency_basis": (subcarriers, subcarriers, 2),
            "frequency_power": (subcarriers,),
            "antenna_covariance": (antennas, antennas, 2),
        } | ({"snapshot_covariance": (*self.system.snapshot_axis * 2, 2)} if self.system.snapshot_axis else {})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        shapes = self._shapes()
        saved = {name: state_dict[prefix + name] for name in shapes if prefix + name in state_dict}
        if saved and {name: getattr(value, "shape", None) for name, value in saved.items()} != shapes:
            error_msgs.append(
                f"This is not a whole LMMSE fit for {self.system.num_subcarriers} subcarriers and "
                f"{self.system.num_antennas} antennas; build the LMMSE with the system that it was fitted on."
            )
            return
        for name, value in saved.items():
            if getattr(self, name) is None:
                setattr(self, name, torch.empty_like(value))
        # No key is missing from an empty state: an unfitted LMMSE saves one, as did any up to release 0.2.
        super()._load_from_state_dict(state_dict, prefix, local_metadata, strict, [], unexpected_keys, error_msgs)

    @torch.no_grad()
    @without_autocast
    def fit(self, channels: ChannelModel | Tensor | Iterable[Tensor], seed: int = 0) -> Self:
        """Learn from a scenario's training stream, or from channels [trials, subcarriers, antennas], whole or in parts.

        They should not include the channels that are estimated afterwards.
        """
        system = self.system
        if max(system.num_antennas, system.num_subcarriers) > LARGEST_COVARIANCE:
            raise UnsupportedInput(
                f"LMMSE learns covariances of at most {LARGEST_COVARIANCE} antennas and subcarriers; use fewer."
            )
        frequency, space, *over_time = second_moments(self._batches(channels, seed))
        if over_time:
            moments = np.stack([(system.times - system.times[0]) / (time_step(system.times) or 1), system.ports], 1)
            self.snapshot_covariance = torch.view_as_real(shrunk(over_time[0], torch.tensor(moments)).contiguous())
        values, vectors = torch.linalg.eigh(shrunk(frequency, torch.tensor(system.offsets)[:, None]))
        # Real pairs, because casting a module would drop the imaginary part of a complex buffer.
        self.frequency_basis, self.frequency_power = torch.view_as_real(vectors.contiguous()), values
        # The polarisation is one more coordinate: large enough to separate lag classes, too small to affect windows.
        labels = torch.tensor(system.array.labels)[:, None] * (1e-3 * system.spacing)
        coordinates = torch.cat([centred_positions(system), labels.double()], 1)
        self.antenna_covariance = torch.view_as_real(shrunk(space, coordinates))
        return self

    def _batches(self, channels: ChannelModel | Tensor | Iterable[Tensor], seed: int) -> Iterator[Tensor]:
        system = self.system
        if isinstance(channels, ChannelModel):
            for first in range(0, self.num_channels, CHANNELS_PER_BATCH):
                count = min(CHANNELS_PER_BATCH, self.num_channels - first)
                yield channels.draw(system, count, seed, first_trial=first, stream="training").h
            return
        for part in [channels] if isinstance(channels, Tensor) else channels:
            check_signal(
                "channels", part, system.num_subcarriers, system.num_antennas, "antennas", system.snapshot_axis
            )
            if not peak_amplitude(part).isfinite().all():
                raise InputError("The channels to learn from hold NaN or infinity; remove those trials.")
            yield from part.split(CHANNELS_PER_BATCH)

    def _prior(self, observation: Observation) -> tuple[Tensor, Tensor, Tensor]:
        """U, λ and A, in the observation's precision and order of antennas."""
        if self.frequency_basis is None or self.frequency_power is None or self.antenna_covariance is None:
            raise InputError("LMMSE has no covariance yet; call fit(scenario) or fit(channels) first.")
        like, grid = observation.scale, observation.grid
        basis, antennas = (
            torch.view_as_complex(each.to(like)) for each in (self.frequency_basis, self.antenna_covariance)
        )
        return basis, self.frequency_power.to(like), in_order(grid, in_order(grid, antennas).mT).mT

    def estimate(self, observation: Observation) -> Estimate:
        grid, own = observation.grid, self.system
        if self.snapshot_covariance is None or (grid.snapshot_times, grid.snapshot_port) != (
            own.snapshot_times,
            own.snapshot_port,
        ):
            return super().estimate(observation)
        observation, noise = completed(observation), observation.noise
        if not observation.knows_noise:
            each = self.estimate_snapshot(observation.flat).noise_variance
            assert each is not None
            noise = observation.split(each).mean(1).to(noise)
        basis, powers, antennas = self._prior(observation)
        over_time = torch.view_as_complex(self.snapshot_covariance.to(noise))
        h = KroneckerPrior(over_time, basis, powers.clamp_min(0), antennas).wiener(observation, noise)
        return Estimate(h, noise_variance=noise.double())

    def estimate_snapshot(self, observation: Observation) -> Estimate:
        observation = completed(observation)
        (basis, frequency_power, covariance), operator = self._prior(observation), observation.operator
        # Φ* A; its scale cancels.
        cross, _ = normalised(operator.measure(covariance.expand(operator.num_trials, -1, -1)).mH)
        values, vectors = torch.linalg.eigh(operator.measure(cross))
        level = values.sum(1) / observation.live_measurements
        prior = frequency_power[:, None] * (values / level[:, None]).clamp_min(0)[:, None]  # λ μ, with a mean of 1.
        cells = basis.mH @ observation.signal @ vectors

        noise, total = observation.noise, observation.mean_power
        if not observation.knows_noise:
            # Dead measurements have the smallest eigenvalues, which are zero.
            live = torch.arange(values.shape[1], 0, -1, device=values.device) <= observation.live_measurements[:, None]
            likely = torch.minimum(_likely_noise(power(cells), prior, live), _noise_ceiling(observation.signal))
            noise = torch.where(noise.isnan(), likely, noise)
        # The signal power is floored at the standard error of its estimate, total / √(M P).
        signal = torch.maximum(total - noise, total / observation.num_values.sqrt())
        ridge = noise / signal + RIDGE[total.dtype]
        h = basis @ (cells * (frequency_power[:, None] / (prior + ridge[:, None, None]))) @ (vectors.mH @ cross)
        return Estimate(scaled(h, 1 / level), noise_variance=noise.double())


def _likely_noise(powers: Tensor, prior: Tensor, live: Tensor) -> Tensor:
    """σ², [trials], if cells with these `powers` [trials, subcarriers, measurements] have variances σ² (1 + γ `prior`).

    Only the `live` measurements [trials, measurements] count. Each SNR γ has its likeliest σ². Their logarithms are
    averaged with the likelihoods as weights, which gives a moderate SNR where the prior is too flat to tell the two.
    """
    log_noise, cost, count = [], [], powers.shape[1] * live.sum(1)
    for snr_db in SNRS_DB:
        variance = 1 + 10 ** (snr_db / 10) * prior
        log_noise.append(safe_divisor((powers / variance * live[:, None]).sum((1, 2)) / count).log())
        cost.append(count * log_noise[-1] + (variance.log() * live[:, None]).sum((1, 2)))
    return ((-torch.stack(cost)).softmax(0) * torch.stack(log_noise)).sum(0).exp()


def _noise_ceiling(y: Tensor) -> Tensor:
    """[trials]: the median power of `y`'s windowed 2-D DFT over ln 2. That is σ² for noise, and a signal only adds."""
    rows, columns = (torch.hann_window(n + 2, False, dtype=y.real.dtype, device=y.device)[1:-1] for n in y.shape[1:])
    window = rows[:, None] * columns
    return power(torch.fft.fft2(y * (window / window.norm()))).flatten(1).median(1).values / math.log(2)
