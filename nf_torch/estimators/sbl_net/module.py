"""The estimator: it reads the combs of a pilot pattern, runs the network on them, and joins the results."""

import copy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from nf_torch.errors import UnsupportedInput, check_count
from nf_torch.estimators.sbl_net.combs import Combs
from nf_torch.estimators.sbl_net.layers import PriorUpdate
from nf_torch.estimators.sbl_net.over_time import OverTime
from nf_torch.estimators.sbl_net.panel import REMEDY, OnePlace, Panel, checked_panel
from nf_torch.estimators.sbl_net.pattern import Pattern
from nf_torch.estimators.sbl_net.taps import TapNetwork
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.interpolation import on_all_subcarriers, with_cells_filled
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.residuals import noise_behind
from nf_torch.physics.operators import Selection
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import estimated_grid
from nf_torch.tensors import Memo, energy, in_chunks, normalised, power, safe_divisor, uncompiled, without_autocast
from nf_torch.unfolding.base import Estimator

# The highest SNR that the network is told. Beyond it, the Wiener solves would lose their digits in single precision.
HIGHEST_SNR = 1e6


class SBLNet(Estimator):
    r"""Sparse Bayesian learning, unrolled to a fixed depth, for a compact line or panel with every antenna measured.

    Each beam b of each eigenmode has its own power delay profile γ over the tones A. A layer updates it by

    .. math::

        K_b = A \, \mathrm{diag}(\gamma_b) A^H + \sigma_b^2 I, \qquad
        e_{b,k} = \frac{|a_k^H K_b^{-1} y_b|^2}{a_k^H K_b^{-1} a_k}, \qquad
        \gamma_{b,k} \leftarrow \gamma_{b,k} \, f(e)

    and the estimate is the posterior mean. Untrained, f is a mean of e over neighbouring beams; training adds a small
    network to it. No shape or branch depends on the received values. The weights serve any array and pilot pattern.

    Args:
        num_layers: Updates of the prior powers.
        taps: The strongest delays, two in each resolution cell, that get a prior power in each beam.
        dimensions: The size of each beam's solve: the directions of most energy that those taps span.
        width: Of the networks' hidden layers.
    """

    kind = "sbl_net"
    portable = True

    def __init__(
        self, system: System, num_layers: int = 2, taps: int = 36, dimensions: int = 16, width: int = 16
    ) -> None:
        super().__init__(system)
        sizes = {"num_layers": num_layers, "taps": taps, "dimensions": dimensions, "width": width}
        self.architecture = {name: check_count(name, size, limit=256) for name, size in sizes.items()}
        self.layers = nn.ModuleList(PriorUpdate(width) for _ in range(num_layers))
        self.tap_network, self.over_time = TapNetwork(taps, dimensions, width), OverTime(width)
        self._pattern: Memo[Pattern] = Memo()

    @property
    def num_layers(self) -> int:
        return len(self.layers)

    def view(self, system: System, num_paths: object = None, depth: int | None = None) -> Self:
        """The same parameters at work on another system, with only the first `depth` layers if given."""
        other = copy.copy(self)
        other._modules, other.system = {**self._modules, "layers": self.layers[:depth]}, system
        return other

    def classical(self) -> Self:
        """A new estimator of the same sizes, with nothing learned."""
        twin = type(self)(self.system, **self.architecture).requires_grad_(False)
        twin.screening, twin.memory_budget_mb = self.screening, self.memory_budget_mb
        return twin

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        system, operator = pilots.front_end.system, pilots.front_end.operator
        is_full = isinstance(operator, Selection) and operator.num_measurements == system.num_antennas
        if not is_full and not isinstance(pilots.front_end, OnePlace):
            raise UnsupportedInput(f"sbl_net needs every antenna measured; use front_end=full, or {REMEDY}.")
        checked_panel(system)
        if system.ports.any():
            raise UnsupportedInput(
                f"sbl_net takes no snapshot_port; make each port a user of pilot_symbols, or {REMEDY}."
            )

    @uncompiled
    @without_autocast
    def forward(self, pilots: Pilots) -> Estimate:
        """Pilots with symbols and a noise variance go straight to the network. All others are screened first."""
        if not self._is_slot(pilots):
            return super().forward(pilots)
        self.check(pilots)
        assert pilots.pilot_symbols is not None and pilots.noise_variance is not None
        system = estimated_grid(self.system, pilots.front_end.system)
        y = pilots.front_end.operator.like(pilots.y).pseudo_inverse(pilots.y.flatten(1, -2))
        y = y.unflatten(1, (len(system.times), -1))[..., : pilots.y.shape[-1]]
        size = max(1, self.trials_at_once(pilots) // len(pilots.pilot_symbols))
        estimate = self._estimate(system, y, pilots.noise_variance, pilots.pilot_symbols, size)
        return estimate if system.snapshot_axis else estimate.flat()

    def _is_slot(self, pilots: Any) -> bool:
        named = (*self.screening.subcarriers, *self.screening.antennas, *self.screening.measurements)
        if not isinstance(pilots, Pilots) or pilots.pilot_symbols is None or pilots.noise_variance is None or named:
            return False
        return pilots.front_end.is_shared and not pilots.front_end.per_snapshot and bool(pilots.y.sum().isfinite())

    def estimate(self, observation: Observation) -> Estimate:
        """For screened pilots. Missing values are interpolated first, and all values then count as noisier."""
        operator, grid, sent = observation.operator, observation.grid.in_order, observation.snapshots.tolist()
        filled, cell_error = with_cells_filled(observation)
        signal, band_error = on_all_subcarriers(filled, filled.signal)
        antennas = observation.split(operator.pseudo_inverse(signal))
        y = signal.new_zeros(len(observation), len(grid.times), *signal.shape[1:])
        symbols = y.new_zeros(1, *y.shape[1:3])
        y[:, sent], symbols[:, sent] = antennas, 1

        def by_trial(values: Tensor) -> Tensor:
            return observation.split(values.detach()).mean(1)

        gain, noise = (
            operator.antenna_power(signal).expand(len(signal), -1),
            noise_behind(observation, observation.signal),
        )
        noise_gain = (
            ((gain > 0) / safe_divisor(gain)).mean(1) * observation.num_subcarriers / observation.live_subcarriers
        )
        estimate = self._estimate(grid, y, by_trial(noise * noise_gain), symbols, len(y))
        assert estimate.error_variance is not None
        # The network counts the noise in interpolated values, but neither their other errors nor a dead antenna.
        of_filling = ((cell_error + band_error) / signal.shape[1:].numel() - 2 * noise * noise_gain).clamp_min(0)
        of_dead = (gain == 0) * power(antennas).mean((2, 3)).flatten()[:, None]
        variance = estimate.error_variance + by_trial(of_dead + of_filling[:, None])[:, None, None]
        return _with_prediction(replace(estimate, error_variance=variance, noise_variance=by_trial(noise).double()))

    def _estimate(self, system: System, y: Tensor, noise: Tensor, symbols: Tensor, size: int) -> Estimate:
        """From `y` [trials, snapshots, subcarriers, antennas], `size` trials at a time. Each user becomes a trial."""
        panel, pattern = checked_panel(system, y.shape[3]), self.pattern(system, symbols)

        def run(y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            return self.on_grid(y.movedim(3, 1), noise, pattern, panel, system.largest_doppler)

        h, variance = (each.flatten(0, 1) for each in in_chunks(run, size, y, noise))
        noise = noise.double().repeat_interleave(len(symbols))
        return _with_prediction(Estimate(h.movedim(1, 3), noise_variance=noise, error_variance=variance[..., None]))

    def pattern(self, system: System, symbols: Tensor) -> Pattern:
        """That of `symbols` [users, snapshots, subcarriers]. The last one is kept, and serves `torch.export`."""
        if torch.compiler.is_exporting() and self._pattern.result is not None:
            return self._pattern.result
        return self._pattern.get([system, symbols.detach()], lambda: Pattern.of(system, symbols))

    def on_grid(
        self, y: Tensor, noise: Tensor, pattern: Pattern, panel: Panel, max_doppler: float
    ) -> tuple[Tensor, Tensor]:
        """The whole network, as one batch and without a look at any value.

        Args:
            y: [trials, antennas, snapshots, subcarriers], as received.
            noise: [trials], its noise variance.
            max_doppler: In Hz.

        Returns:
            The channel [trials, users, antennas, snapshots, subcarriers], and its error variance in double precision,
            [trials, users, snapshots, subcarriers or 1].
        """
        y, scale = normalised(y)
        square = scale.double().square()
        noise = (noise / safe_divisor(square)).clamp_max(1e12).to(scale)
        cells, solve_error = pattern.cells(y, noise)
        channels, variances = [], []
        for combs in pattern.combs:
            z = (
                (cells[..., combs.cells] * combs.factors)[:, panel.antennas.tolist()]
                .permute(0, 2, 3, 1, 4)
                .flatten(0, 1)
            )
            level = power(z.detach()).mean((1, 2, 3))
            own_noise = safe_divisor((noise[:, None] * combs.noise_gain).flatten().maximum(level / HIGHEST_SNR))
            unit = own_noise.sqrt() * scale.repeat_interleave(combs.users.shape[0])
            h, variance = self._strips(z * own_noise.rsqrt()[:, None, None, None], unit, combs, panel, max_doppler)
            variance = (variance * own_noise[:, None]).unflatten(0, (-1, combs.users.shape[0]))
            variance = (variance + solve_error[:, combs.users, None])[..., None] * square[:, None, None, None]
            channels.append(h.unflatten(0, (-1, combs.users.shape[0])))
            variances.append(variance if pattern.sources is None else variance.expand(-1, -1, -1, h.shape[3]))
        return pattern.by_user(channels), pattern.by_user(variances)

    def _strips(self, z: Tensor, unit: Tensor, combs: Combs, panel: Panel, max_doppler: float) -> tuple[Tensor, Tensor]:
        """From `z` [batch, times, antennas of the panel, M] under unit noise to the channel [batch, antennas, T, F],
        times `unit` [batch], and to its error variance [batch, T] without that factor.
        """
        taps = self.tap_network(z.unflatten(2, panel.shape), combs, self.layers)
        gains, weights, variance = self.over_time(taps, combs, max_doppler)
        listed = panel.antennas.argsort().tolist()
        gains, wideband = (each.flatten(2, 3).transpose(1, 2)[:, listed] for each in (gains, taps.wideband))
        rest = (weights * unit[:, None, None])[:, None] @ torch.view_as_real(wideband).flatten(3)  # All real.
        rest = torch.view_as_complex(rest.unflatten(3, (-1, 2))).flatten(1, 2)
        h = rest.baddbmm_(gains.flatten(1, 2), taps.tones * unit[:, None, None])
        return h.unflatten(1, gains.shape[1:3]), variance


def _with_prediction(estimate: Estimate) -> Estimate:
    """`estimate` with the NMSE e / (‖ĥ‖² + e) that its error variance stands for."""
    assert estimate.error_variance is not None
    h, scale = normalised(estimate.h.detach())
    error = estimate.error_variance.mean((1, 2, 3))
    size = energy(h, 3).double() * scale.double().square() / h[0].numel()
    return replace(estimate, predicted_nmse=(error / safe_divisor(size + error)).where(error > 0, torch.nan).to(scale))
