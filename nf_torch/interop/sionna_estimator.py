"""Our estimators in the place of Sionna's."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, InputWarning
from nf_torch.files.checkpoint import load_checkpoint
from nf_torch.interop.sionna_grid import effective, pilot_grid, system_of
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.tally import ScreeningWarning
from nf_torch.tensors import power, uncompiled

# The power, over the noise's, of the stand-in for a channel that is estimated as exactly zero.
SILENT_POWER = 1e-8


def shipped_estimator(system: System) -> nn.Module:
    """The unfolded coherent estimator with its shipped weights, which are frozen."""
    return load_checkpoint("dlomp_coherent_unfolded", system).requires_grad_(False).eval()


class SionnaEstimator(nn.Module):
    """A channel estimator for Sionna's OFDM receivers: `(y, no)` gives `(h_hat, err_var)`. It needs no covariances.

    Each receiver and stream is estimated from its own slot. The result has the precision and the device of `y`.
    As in Sionna, streams that reuse the same pilots each get the sum of their channels, and `err_var` is that sum's.

    Args:
        resource_grid: Sionna's `ResourceGrid`, with any pilot pattern. The pilots are read at each call.
        array: The receiver's `PanelArray` or `AntennaArray`.
        carrier_frequency: In Hz.
        estimator: Builds the estimator from a `System`, such as `nf.CoherentDLOMP`. Its estimates must have an
            `error_variance`. Default: `dlomp_coherent_unfolded` with the shipped weights.
        delay_window: The earliest and the latest delay of a path, in seconds. Default: chosen from the pilots.
        beam_squint: Whether the channel has it. Sionna's own models do not.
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
    ) -> None:
        super().__init__()
        self.system = system_of(
            resource_grid, array, carrier_frequency, delay_window=delay_window, beam_squint=beam_squint
        )
        if not pilot_grid(resource_grid).any():
            raise InputError("The resource grid has no pilots; give it a pilot_pattern, such as 'kronecker'.")
        if isinstance(estimator, nn.Module):
            raise InputError("estimator is a module; give a function that builds it from a System, or its class.")
        self.resource_grid, self.front_end, self.num_antennas = (
            resource_grid,
            FullArray(self.system),
            len(array.ant_pos),
        )
        self.estimator = estimator(self.system)

    @uncompiled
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
        noise, symbols = _per_antenna(no, y), pilot_grid(self.resource_grid).to(y)
        distinct, source = _distinct(symbols)
        h, variance = (self._as_sionna(each, source, y) for each in self._estimate(self._pilots(y, noise, distinct)))
        # Sionna's equalisers divide by each stream's gain, and give NaN for a channel of zeros.
        floor = (SILENT_POWER * noise).to(variance).clamp_min(torch.finfo(variance.dtype).tiny ** 0.5)
        floor = floor[..., None, None, None, None]
        silent = power(h.detach()).amax(2, keepdim=True) == 0
        return torch.where(silent, floor.sqrt(), h), torch.where(silent, torch.maximum(variance, floor), variance)

    def _check(self, y: Tensor) -> None:
        sizes = (self.num_antennas, self.resource_grid.num_ofdm_symbols, self.resource_grid.fft_size)
        if y.shape[2:] != sizes or not y.is_complex():
            axes = "{} antennas, {} OFDM symbols, {} subcarriers".format(*sizes)
            raise InputError(
                f"y is {y.dtype} of shape {list(y.shape)}; give complex values [batch, receivers, {axes}], "
                "and the array of the receiver."
            )

    def _pilots(self, y: Tensor, noise: Tensor, symbols: Tensor) -> Pilots:
        """One trial for each receiver of each slot, with zeros in place of the data."""
        received = effective(self.resource_grid, y).flatten(0, 1).permute(0, 2, 3, 1)
        noise = noise.flatten(0, 1)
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
        """The channel and its error variance, in one shape and precision."""
        # The warnings are about recordings and their settings. In a simulation, `err_var` tells of a poor fit.
        with warnings.catch_warnings():
            for category in (InputWarning, ScreeningWarning):
                warnings.simplefilter("ignore", category)
            estimate = self.estimator.to(pilots.y.device)(pilots)
        if estimate.error_variance is None:
            name = type(self.estimator).__name__
            raise InputError(f"{name} gives no error_variance, which Sionna needs; use one that does, or the default.")
        return estimate.h, estimate.error_variance.to(estimate.h.real.dtype).expand(estimate.h.shape)

    def _as_sionna(self, values: Tensor, source: Tensor, y: Tensor) -> Tensor:
        """From [trials × distinct pilots, symbols, subcarriers, antennas] to Sionna's axes, with 0 for no pilots."""
        values = values.unflatten(3, (-1, self.num_antennas)).mean(3)
        values = values.unflatten(0, (*y.shape[:2], -1)).permute(0, 1, 5, 2, 3, 4)
        values = values.index_select(3, source.clamp_min(0)).masked_fill_((source < 0)[:, None, None], 0)
        return values.unflatten(3, self.resource_grid.pilot_pattern.mask.shape[:2])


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
    if not (noise.isfinite() & (noise >= 0)).all():
        raise InputError("no is negative or not finite; give the variance of the noise, not a level in dB.")
    return noise.reshape(sizes).expand(y.shape[:3])
