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
from nf_torch.estimators.baselines.lmmse_snapshots import MOST_MEASUREMENTS, snapshot_wiener
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.series import time_step
from nf_torch.physics.pilots import Pilots, check_signal, unmeasured
from nf_torch.physics.system import System
from nf_torch.screening.missing import first_fill
from nf_torch.tensors import RIDGE, energy, normalised, peak_amplitude, power, safe_divisor, scaled, without_autocast
from nf_torch.unfolding.base import Estimator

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
        over_time: list[Tensor] = []

        def each_snapshot(batches: Iterator[Tensor]) -> Iterator[Tensor]:
            for batch in batches:
                if batch.ndim == 4:
                    rows = normalised(batch.detach())[0].flatten(2).to("cpu", torch.complex128)
                    over_time.extend((rows.conj() @ rows.mT) / safe_divisor(energy(rows, 2))[:, None, None])
                yield from [batch] if batch.ndim == 3 else _even_halves(batch)

        frequency, space = second_moments(each_snapshot(self._batches(channels, seed)))
        if over_time:
            halves = torch.stack([torch.stack(over_time[half::2] or over_time).mean(0) for half in range(2)]) * len(
                system.times
            )
            step = time_step(system.times) or 1.0
            coordinates = torch.tensor(np.stack([(system.times - system.times[0]) / step, system.ports], 1))
            self.snapshot_covariance = torch.view_as_real(shrunk(halves, coordinates).contiguous())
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

    def _over_snapshots(self, pilots: Pilots) -> Estimate:
        grid, given = pilots.front_end.system, pilots.noise_variance
        same = (grid.snapshot_times, grid.snapshot_port) == (self.system.snapshot_times, self.system.snapshot_port)
        if self.snapshot_covariance is None or not same:
            return super()._over_snapshots(pilots)
        assert self.frequency_basis is not None and self.frequency_power is not None
        assert self.antenna_covariance is not None
        self.check(pilots)
        faults = self.screening.faults(pilots.flat())
        bad = (faults.cells | ~pilots.flat().y.isfinite() | unmeasured(pilots.flat().y)[:, None, None]).view_as(
            pilots.y
        )
        pilots, live = pilots.with_y(pilots.y.masked_fill(bad, 0)), ~bad.all(2)
        if (holes := bad & live[:, :, None]).any():
            pilots = pilots.with_y(first_fill(pilots, holes)[0])
        if given is None:
            each = self.estimate(pilots.flat().whitened()).noise_variance
            assert each is not None
            given = (each.view(live.shape[:2]) * live.any(2)).sum(1) / safe_divisor(live.any(2).sum(1))
        if pilots.colour is not None:
            pilots, live = pilots.whitened(), live.any(2, keepdim=True).expand_as(live)
        y, amplitude = normalised(pilots.y)
        noise, operator = (
            (given / safe_divisor(amplitude).double().square()).to(amplitude),
            pilots.flat().front_end.operator,
        )
        over_time, basis, antennas = (
            torch.view_as_complex(each.to(amplitude))
            for each in (self.snapshot_covariance, self.frequency_basis, self.antenna_covariance)
        )
        root, index = (
            basis * self.frequency_power.clamp_min(0).sqrt().to(y),
            torch.arange(live[..., 0].numel()).view(len(y), -1),
        )
        measured, size = np.flatnonzero(live.any(2).any(0).cpu().numpy()), max(MOST_MEASUREMENTS // y.shape[3], 1)
        order, parts = np.lexsort((grid.ports, grid.times)), []
        for wanted in np.array_split(order, min(max(-(-len(measured) // size), 1), len(order))):
            near = (
                np.abs(grid.times[measured] - grid.times[wanted].mean())
                - np.isin(measured, wanted) * np.ptp(grid.times)
                - np.isin(measured, wanted)
            )
            used = measured[near.argsort(kind="stable")[:size]].tolist() or [0]
            covariances = (over_time[used][:, used], over_time[used][:, wanted.tolist()], root, antennas)
            parts.append(
                snapshot_wiener(
                    y[:, used], operator.like(y)[index[:, used].flatten()], live[:, used], noise, covariances
                )
            )
        return Estimate(scaled(torch.cat(parts, 1)[:, order.argsort().tolist()], amplitude), noise_variance=given)

    def estimate(self, pilots: Pilots) -> Estimate:
        if self.frequency_basis is None or self.frequency_power is None or self.antenna_covariance is None:
            raise InputError("LMMSE has no covariance yet; call fit(scenario) or fit(channels) first.")
        y, amplitude = normalised(pilots.y)
        basis, covariance = (
            torch.view_as_complex(each.to(y.real)) for each in (self.frequency_basis, self.antenna_covariance)
        )
        operator = pilots.front_end.operator.like(y)
        # Φ* A; its scale cancels.
        cross, _ = normalised(operator.measure(covariance.expand(operator.num_trials, -1, -1)).mH)
        values, vectors = torch.linalg.eigh(operator.measure(cross))
        level = values.mean(1)
        frequency_power = self.frequency_power.to(values)[:, None]
        prior = frequency_power * (values / level[:, None]).clamp_min(0)[:, None]  # λ μ, with a mean of 1.

        cells = basis.mH @ y @ vectors
        total = power(cells).mean((1, 2))
        if pilots.noise_variance is None:
            noise = torch.minimum(
                _likely_noise(power(cells), prior), _noise_ceiling(Observation.of(self.system, pilots).y)
            )
        else:
            noise = (pilots.noise_variance / safe_divisor(amplitude).double().square()).to(total)
        # The signal power is floored at the standard error of its estimate, total / √(M P).
        signal = torch.maximum(total - noise, total / math.sqrt(y[0].numel()))
        ridge = noise / safe_divisor(signal) + RIDGE[total.dtype]
        h = basis @ (cells * (frequency_power / (prior + ridge[:, None, None]))) @ (vectors.mH @ cross)
        return Estimate(scaled(h, amplitude / level), noise_variance=noise * amplitude.double().square())


def _even_halves(batch: Tensor) -> Iterator[Tensor]:
    """The snapshots of `batch` as trials, in an order that keeps each channel's among the even or among the odd."""
    paired = batch[: len(batch) // 2 * 2]
    yield from [paired.transpose(0, 1).flatten(0, 1)] if len(paired) else ()
    yield from [batch[-1]] if len(batch) % 2 else ()


def _likely_noise(powers: Tensor, prior: Tensor) -> Tensor:
    """σ², [trials], if cells with these `powers` [trials, subcarriers, measurements] have variances σ² (1 + γ `prior`).

    Each SNR γ has its own most likely σ². Their logarithms are averaged with the likelihoods as weights, which gives a
    moderate SNR where the prior is too flat to separate signal from noise.
    """
    log_noise, cost = [], []
    for snr_db in SNRS_DB:
        variance = 1 + 10 ** (snr_db / 10) * prior
        log_noise.append(safe_divisor((powers / variance).mean((1, 2))).log())
        cost.append(log_noise[-1] + variance.log().mean((1, 2)))
    return ((-powers[0].numel() * torch.stack(cost)).softmax(0) * torch.stack(log_noise)).sum(0).exp()


def _noise_ceiling(y: Tensor) -> Tensor:
    """[trials]: the median power of `y`'s windowed 2-D DFT over ln 2. That is σ² for noise, and a signal only adds."""
    rows, columns = (torch.hann_window(n + 2, False, dtype=y.real.dtype, device=y.device)[1:-1] for n in y.shape[1:])
    window = rows[:, None] * columns
    return power(torch.fft.fft2(y * (window / window.norm()))).flatten(1).median(1).values / math.log(2)
