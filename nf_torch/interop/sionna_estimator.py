"""Our estimators in the place of Sionna's."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, InputWarning
from nf_torch.estimators.sbl_net import SBLNet
from nf_torch.estimators.sbl_net.panel import checked_panel, panel_of
from nf_torch.files.checkpoint import load_checkpoint
from nf_torch.interop.sionna_grid import effective, pilot_grid, system_of
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.tally import ScreeningWarning
from nf_torch.tensors import Memo, energy, uncompiled, without_autocast

# The power, over the noise's, of the stand-in for a channel that is estimated as exactly zero.
SILENT_POWER = 1e-8
# `sbl_net` is the default up to this many antennas in a row, and places in all. Beyond, it is no more accurate.
MOST_COLUMNS, MOST_PLACES = 64, 128
COHERENT = "dlomp_coherent_unfolded"


def shipped_name(system: System) -> str:
    """The default estimator for this receiver: `sbl_net` if its array is compact, else the coherent one."""
    panel = panel_of(system)
    is_compact = panel is not None and panel.shape[2] <= MOST_COLUMNS and math.prod(panel.shape[1:]) <= MOST_PLACES
    return SBLNet.kind if is_compact else COHERENT


def shipped_estimator(system: System) -> nn.Module:
    """The default estimator with its shipped weights, which are frozen."""
    return load_checkpoint(shipped_name(system), system).requires_grad_(False).eval()


class SionnaEstimator(nn.Module):
    """A channel estimator for Sionna's OFDM receivers: `(y, no)` gives `(h_hat, err_var)`. It needs no covariances.

    Each receiver and stream is estimated from its own slot. The result has the precision and the device of `y`.
    As in Sionna, streams that reuse the same pilots each get the sum of their channels, and `err_var` is that sum's.

    Args:
        resource_grid: Sionna's `ResourceGrid`, with any pilot pattern. The pilots are read at each call.
        array: The receiver's `PanelArray`, `AntennaArray`, `Antenna` or `HandheldUTArray`.
        carrier_frequency: In Hz.
        estimator: Builds the estimator from a `System`, such as `nf.CoherentDLOMP`. Its estimates must have an
            `error_variance`. Default: the shipped `sbl_net` for one panel of up to 128 places, 64 a side, which
            `torch.export` can trace, and otherwise the shipped `dlomp_coherent_unfolded`.
        delay_window: The earliest and the latest delay of a path, in seconds. Default: chosen from the pilots.
        beam_squint: Whether the channel has it. Sionna's own models do not.
        max_doppler: The largest Doppler shift, in Hz. With pilots at only one time, `err_var` counts the ageing that it
            would bring. Default: that of a user at 30 m/s.
    """

    def __init__(
        self,
        resource_grid: Any,
        array: Any,
        carrier_frequency: float,
        *,
        estimator: Callable[[System], nn.Module] = shipped_estimator,
        delay_window: tuple[float, float] | None = None,
        beam_squint: bool = False,
        max_doppler: float | None = None,
    ) -> None:
        super().__init__()
        fields = {"delay_window": delay_window, "beam_squint": beam_squint, "max_doppler": max_doppler}
        self.system = system_of(resource_grid, array, carrier_frequency, **fields)
        if not pilot_grid(resource_grid).any():
            raise InputError("The resource grid has no pilots; give it a pilot_pattern, such as 'kronecker'.")
        if isinstance(estimator, nn.Module):
            raise InputError("estimator is a module; give a function that builds it from a System, or its class.")
        self.resource_grid, self.num_antennas = resource_grid, len(array.ant_pos)
        self.front_end, self.estimator = FullArray(self.system), estimator(self.system)
        self._streams: Memo[tuple[Tensor, Tensor]] = Memo()
        if isinstance(self.estimator, SBLNet):
            self._panel = checked_panel(self.system, self.num_antennas)
            self.estimator.pattern(self.system, self._distinct_pilots(resource_grid.pilot_pattern.pilots)[0])

    @uncompiled
    @without_autocast
    def forward(self, y: Any, no: Any) -> tuple[Tensor, Tensor]:
        """Estimate the channel on every OFDM symbol and effective subcarrier.

        Args:
            y: [batch, receivers, antennas, OFDM symbols, FFT size], complex.
            no: The noise variance: [batch, receivers, antennas], or only the first of these axes, or a number.

        Returns:
            `h_hat` [batch, receivers, antennas, transmitters, streams, OFDM symbols, effective subcarriers], and
            `err_var`, the expected squared error of each of its values.
        """
        y = torch.as_tensor(y)
        self._check(y)
        noise, (symbols, source) = _per_antenna(no, y), self._distinct_pilots(y)
        received, noise = effective(self.resource_grid, y).flatten(0, 1), noise.flatten(0, 1)
        if isinstance(self.estimator, SBLNet):
            h, variance = self._by_network(self.estimator, received, noise, symbols)
        else:
            h, variance = self._estimate(self._pilots(received, noise, symbols))
        h, variance = (each.transpose(1, 2).index_select(2, source.clamp_min(0)) for each in (h, variance))
        sends = (source >= 0)[:, None, None]
        # Sionna's equalisers divide by each stream's gain, and give NaN for a channel of zeros.
        silent = (energy(h.detach())[..., None] == 0).all(1, keepdim=True) | ~sends
        floor = (SILENT_POWER * noise).to(variance).clamp_min(torch.finfo(variance.dtype).tiny ** 0.5)
        floor = floor[..., None, None, None] * silent
        parts = torch.view_as_real(h).flatten(4)
        h = torch.view_as_complex(torch.addcmul((floor / 2).sqrt(), parts, sends.to(parts)).unflatten(4, (-1, 2)))
        shape = (*y.shape[:3], *self.resource_grid.pilot_pattern.mask.shape)
        return h.view(shape), torch.maximum(variance * sends, floor).expand(h.shape).contiguous().view(shape)

    def _distinct_pilots(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """`_distinct` of the grid's pilots, as the complex tensor `like`. `torch.export` gets the last call's."""
        if torch.compiler.is_exporting() and self._streams.result is not None:
            return self._streams.result
        symbols = pilot_grid(self.resource_grid).to(like)
        return self._streams.get([symbols], lambda: _distinct(symbols))

    def _by_network(self, network: SBLNet, y: Tensor, noise: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
        """The channel [trials, streams, antennas, symbols, subcarriers], and its error variance, which broadcasts."""
        if next(network.parameters()).device != y.device:
            network.to(y.device)
        pattern = network.pattern(self.system, symbols)
        h, variance = network.on_grid(y, noise.mean(1), pattern, self._panel, self.system.largest_doppler)
        return h, variance[:, :, None].to(y.real)

    def _check(self, y: Tensor) -> None:
        sizes = (self.num_antennas, self.resource_grid.num_ofdm_symbols, self.resource_grid.fft_size)
        if y.shape[2:] != sizes or not y.is_complex():
            axes = "{} antennas, {} OFDM symbols, {} subcarriers".format(*sizes)
            raise InputError(
                f"y is {y.dtype} of shape {list(y.shape)}; give complex values [batch, receivers, {axes}], "
                "and the array of the receiver."
            )

    def _pilots(self, y: Tensor, noise: Tensor, symbols: Tensor) -> Pilots:
        """From `y` [trials, antennas, symbols, subcarriers], with zeros in place of the data."""
        received = y.movedim(1, 3)
        if self.num_antennas < self.system.num_antennas:
            received, noise = _in_two_places(received, noise)
        received = received.masked_fill(~symbols.any(0)[..., None], 0)
        if (noise == noise[:, :1]).all():
            return Pilots(received, self.front_end, noise[:, 0], pilot_symbols=symbols)
        # Whitening needs noise on every antenna.
        noise = torch.maximum(noise, 1e-6 * noise.amax(1, keepdim=True).where(noise.any(1, keepdim=True), noise.max()))
        covariance = torch.diag_embed(noise).to(torch.complex128)
        return Pilots(received, self.front_end, noise_covariance=covariance, pilot_symbols=symbols)

    def _estimate(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """The channel and its error variance, both [trials, streams, antennas, symbols, subcarriers]."""
        # The warnings are about recordings and their settings. In a simulation, `err_var` tells of a poor fit.
        with warnings.catch_warnings():
            for category in (InputWarning, ScreeningWarning):
                warnings.simplefilter("ignore", category)
            estimate = self.estimator.to(pilots.y.device)(pilots)
        if estimate.error_variance is None:
            name = type(self.estimator).__name__
            raise InputError(f"{name} gives no error_variance, which Sionna needs; use one that does, or the default.")
        variance = estimate.error_variance.to(estimate.h.real.dtype).expand(estimate.h.shape)
        h, variance = (
            each.unflatten(3, (-1, self.num_antennas)).mean(3).movedim(3, 1) for each in (estimate.h, variance)
        )
        return h.unflatten(0, (len(pilots), -1)), variance.unflatten(0, (len(pilots), -1))


def _in_two_places(y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Two copies of the antennas of `y` [trials, ..., antennas], and their noise variances [trials, 2 × antennas].

    The copies are y + d and y - d, for a fixed draw d with the noise's variance. Their noise is then independent, and
    their mean is still y.
    """
    draw = torch.randn(y.shape[1:], dtype=y.dtype, generator=torch.Generator().manual_seed(0)).to(y.device)
    dither = draw * noise.sqrt().to(y.real)[:, None, None] * (y != 0)
    return torch.cat([y + dither, y - dither], -1), 2 * noise.repeat(1, 2)


def _distinct(symbols: Tensor) -> tuple[Tensor, Tensor]:
    """The different pilots among `symbols` [streams, ...], and which of them each stream sends, or -1 for none."""
    first = [next(index for index, other in enumerate(symbols) if torch.equal(each, other)) for each in symbols]
    kept = [index for index in dict.fromkeys(first) if symbols[index].any()]
    source = [kept.index(index) if index in kept else -1 for index in first]
    return symbols[kept], torch.tensor(source, device=symbols.device)


def _per_antenna(no: Any, y: Tensor) -> Tensor:
    """[batch, receivers, antennas], in double precision. As in Sionna, the axes that `no` lacks are the last ones."""
    noise = torch.as_tensor(no, dtype=torch.float64, device=y.device).detach()
    sizes = (*noise.shape, 1, 1, 1)[:3]
    if math.prod(sizes) != noise.numel() or any(size not in (1, y.shape[axis]) for axis, size in enumerate(sizes)):
        raise InputError(f"no has shape {list(noise.shape)}; give a number, or the first axes of {list(y.shape[:3])}.")
    if not torch.compiler.is_exporting() and not (noise.isfinite() & (noise >= 0)).all():
        raise InputError("no is negative or not finite; give the variance of the noise, not a level in dB.")
    return noise.reshape(sizes).expand(y.shape[:3])
