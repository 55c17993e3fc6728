"""A coded multi-user uplink on Sionna's UMi channel, in which every slot follows from the seed and its index alone."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nf_torch.channels.tr38901.far_field import SPECIFICATION, seeded_sionna
from nf_torch.errors import InputError, check_count, check_flag, check_positive
from nf_torch.evaluation.link import Slot
from nf_torch.interop.sionna_grid import effective, subcarrier_offsets
from nf_torch.interop.sionna_lmmse import Covariances
from nf_torch.physics.draws import Draws, Purpose
from nf_torch.tensors import phasor, power

MOST_INFORMATION_BITS = 8448  # Of one LDPC code block in 5G.
CHANNELS_AT_ONCE = 2048  # Users × antennas, in one draw for the covariances.
KEPT_SLOTS = 256  # Their impulse responses are drawn once for all SNRs.


@dataclass(frozen=True)
class UplinkSettings:
    """The keys under `link`; conf/evaluate.yaml explains each."""

    speed: float
    users: int
    rows: int
    columns: int
    polarisations: int
    carrier_frequency: float
    subcarrier_spacing: float
    fft_size: int
    guards: list[int]
    dc_null: bool
    cyclic_prefix: int
    symbols: int
    pilot_symbols: list[int]
    bits_per_symbol: int
    code_rate: float
    normalise: bool
    ebno: bool
    decode: bool
    training_slots: int

    def __post_init__(self) -> None:
        for name in ("users", "rows", "columns", "fft_size", "symbols", "training_slots"):
            check_count(f"link.{name}", getattr(self, name))
        for name in ("carrier_frequency", "subcarrier_spacing", "code_rate", "speed"):
            check_positive(f"link.{name}", getattr(self, name), or_zero=name == "speed")
        for name in ("dc_null", "normalise", "ebno", "decode"):
            check_flag(f"link.{name}", getattr(self, name))
        check_count("link.polarisations", self.polarisations, limit=2)
        check_count("link.cyclic_prefix", self.cyclic_prefix, 0, limit=self.fft_size)
        if self.bits_per_symbol not in (2, 4, 6, 8) or not 0.2 <= self.code_rate <= 0.9:
            raise InputError("Give link.bits_per_symbol as 2, 4, 6 or 8, and link.code_rate from 0.2 to 0.9.")
        if not isinstance(self.guards, list) or len(self.guards) != 2:
            raise InputError(f"link.guards is {self.guards!r}; give the counts below and above the band, as [4,3].")
        if not isinstance(self.pilot_symbols, list) or not 0 < len(set(self.pilot_symbols)) < self.symbols:
            raise InputError(f"link.pilot_symbols is {self.pilot_symbols!r}; list some of the symbols, as [2,11].")
        for index in self.pilot_symbols:
            check_count("an entry of link.pilot_symbols", index, 0, limit=self.symbols - 1)
        used = self.fft_size - self.dc_null - sum(check_count("link.guards", each, 0) for each in self.guards)
        if used <= 0 or used % self.users:
            raise InputError(f"{self.users} users cannot share {used} subcarriers evenly; change link.fft_size.")

    @property
    def summary(self) -> str:
        antennas, snr = self.rows * self.columns * self.polarisations, "Eb/N0" if self.ebno else "1 / no"
        return (
            f"Sionna's UMi uplink: {self.users} users at {self.speed:.3g} m/s, {antennas} antennas, "
            f"{self.carrier_frequency / 1e9:g} GHz. A trial is a slot, and snr_db is {snr}."
        )


def _toeplitz(lags: Tensor, index: Tensor) -> Tensor:
    """The Hermitian matrix between the places `index`, from the correlations at the `lags` 0, 1, 2, …."""
    lag = index[:, None] - index
    return torch.where(lag >= 0, lags[lag.abs()], lags[lag.abs()].conj())


def equalise(y: Tensor, h: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Sionna's LMMSE equaliser for noise that is independent between antennas, with no solve over the antennas.

    From `y` and `noise` [..., antennas] and `h` [..., antennas, users]: unbiased symbols and their noise, [..., users].
    """
    weighted = (h / noise[..., None]).mH.to(torch.complex128)
    gram = weighted @ h.to(weighted)
    inverse = torch.linalg.inv(gram + torch.eye(h.shape[-1], device=h.device))
    gain = (inverse * gram.mT).sum(-1).real
    symbols = (inverse @ (weighted @ y.to(weighted)[..., None]))[..., 0] / gain
    return symbols.to(y.dtype), (inverse.diagonal(dim1=-2, dim2=-1).real / gain).to(noise.dtype)


class Uplink:
    """Users with one antenna each, Kronecker pilots, 5G's LDPC code, and an LMMSE equaliser. It runs on the CPU."""

    def __init__(self, settings: UplinkSettings, seed: int = 0, precision: str = "single") -> None:
        self.settings, self.seed, self._where = settings, seed, {"precision": precision, "device": "cpu"}
        self._responses: dict[int, tuple[Tensor, Tensor]] = {}
        carrier = settings.carrier_frequency
        with self._seeded("array", 0) as tr38901:
            from sionna.phy import ofdm

            self.resource_grid = ofdm.ResourceGrid(
                settings.symbols,
                settings.fft_size,
                settings.subcarrier_spacing,
                num_tx=settings.users,
                cyclic_prefix_length=settings.cyclic_prefix,
                num_guard_carriers=settings.guards,
                dc_null=bool(settings.dc_null),
                pilot_pattern="kronecker",
                pilot_ofdm_symbol_indices=sorted(set(settings.pilot_symbols)),
                **self._where,
            )
            polarisation = ("single", "V") if settings.polarisations == 1 else ("dual", "cross")
            sizes = (settings.rows, settings.columns)
            self.array = tr38901.AntennaArray(*sizes, *polarisation, "38.901", carrier, **self._where)
            user = tr38901.Antenna("single", "V", "omni", carrier, **self._where)
            plain = {"enable_pathloss": False, "enable_shadow_fading": False, "spec_version": SPECIFICATION}
            self._model = tr38901.UMi(carrier, "low", user, self.array, "uplink", **plain, **self._where)
            self._set_up_coding()

    def _set_up_coding(self) -> None:
        from sionna.phy import mapping, ofdm
        from sionna.phy.fec import ldpc

        bits, rate, symbols = (
            self.settings.bits_per_symbol,
            self.settings.code_rate,
            self.resource_grid.num_data_symbols,
        )
        fewest = math.ceil(symbols * bits * rate / MOST_INFORMATION_BITS)
        self._blocks = next(count for count in range(fewest, symbols + 1) if symbols % count == 0)
        length = symbols // self._blocks * bits
        try:
            self._encoder = ldpc.LDPC5GEncoder(round(rate * length), length, num_bits_per_symbol=bits, **self._where)
        except ValueError as error:
            raise InputError(f"5G has no such code ({error}); change link.code_rate or link.fft_size.") from None
        self._decoder = ldpc.LDPC5GDecoder(self._encoder, **self._where)
        self._mapper = mapping.Mapper("qam", bits, **self._where)
        self._demapper = mapping.Demapper("maxlog", "qam", bits, **self._where)
        self._grid_mapper = ofdm.ResourceGridMapper(self.resource_grid, **self._where)

    def _seeded(self, purpose: Purpose, index: int, stream: str = "evaluation") -> Any:
        return seeded_sionna(self._seed_of(purpose, index, stream))

    def _seed_of(self, purpose: Purpose, index: int, stream: str = "evaluation") -> int:
        return int(next(Draws(self.seed, 1, index, stream).generators(purpose)).integers(2**62))

    def _impulse_response(self, index: int, stream: str, slots: int = 1) -> tuple[Tensor, Tensor]:
        """The gains [slots × users, antennas, symbols, paths] and delays [slots × users, paths], in seconds."""
        with self._seeded("paths", index, stream):
            from sionna.phy.channel import gen_single_sector_topology

            speeds = {"min_ut_velocity": self.settings.speed, "max_ut_velocity": self.settings.speed}
            self._model.reset_topology()
            self._model.set_topology(
                *gen_single_sector_topology(slots, self.settings.users, "umi", **speeds, **self._where)
            )
            gain, delay = self._model(self.settings.symbols, 1 / self.resource_grid.ofdm_symbol_duration)
        gain, delay = gain[:, 0, :, :, 0].permute(0, 2, 1, 4, 3).flatten(0, 1), delay[:, 0].flatten(0, 1)
        if self.settings.normalise:
            gain = gain / power(self._over_frequency(gain, delay)).mean((1, 2, 3), keepdim=True).sqrt()
        return gain, delay

    def _over_frequency(self, gain: Tensor, delay: Tensor) -> Tensor:
        """[users, antennas, symbols, effective subcarriers]."""
        turns = delay.double()[..., None] * torch.tensor(subcarrier_offsets(self.resource_grid))
        return (gain.flatten(1, 2) @ phasor(-2 * torch.pi * turns).to(gain)).unflatten(1, gain.shape[1:3])

    @cached_property
    def covariances(self) -> Covariances:
        """From training slots, which no evaluation draws. Paths count as uncorrelated, and time as stationary."""
        grid, count = self.resource_grid, self.settings.training_slots
        lags = torch.arange(grid.fft_size, dtype=torch.float64) * grid.subcarrier_spacing
        parts = []
        draws = math.ceil(count * self.settings.users * self.array.num_ant / CHANNELS_AT_ONCE)
        for index in range(min(draws, count)):
            gain, delay = self._impulse_response(index, "training", math.ceil(count / draws))
            gain, (users, antennas, symbols, _) = gain.to(torch.complex128), gain.shape
            profile = power(gain).mean((1, 2))[..., None]
            frequency = (profile * phasor(-2 * torch.pi * delay.double()[..., None] * lags)).sum(1).mean(0)
            time = torch.einsum("uatp,uasp->ts", gain, gain.conj()) / (users * antennas)
            parts.append((time, frequency, torch.einsum("uatp,ubtp->ab", gain, gain.conj()) / (users * symbols)))
        time, frequency, space = (torch.stack(each).mean(0) for each in zip(*parts, strict=True))
        # The mean with its mirror image is the covariance of the same channels, and of their reversal in time.
        time = (time + time.flip(0, 1).conj()) / 2
        return Covariances(time, _toeplitz(frequency, torch.as_tensor(grid.effective_subcarrier_ind)), space)

    def noise_variance(self, snr_db: float) -> float:
        """Sionna's `no`."""
        from sionna.phy.utils import ebnodb2no

        if not self.settings.ebno:
            return 10 ** (-snr_db / 10)
        return float(ebnodb2no(snr_db, self.settings.bits_per_symbol, self.settings.code_rate, self.resource_grid))

    def slot(self, index: int, snr_db: float) -> Slot:
        """The slot `index`. Its channel, its bits and the shape of its noise are the same at every SNR."""
        response = self._responses.get(index) or self._impulse_response(index, "evaluation")
        if index < KEPT_SLOTS:
            self._responses[index] = response
        h, no, grid = self._over_frequency(*response), self.noise_variance(snr_db), self.resource_grid
        generator = torch.Generator().manual_seed(self._seed_of("noise", index))
        bits = torch.randint(2, (len(h), self._blocks, self._encoder.k), generator=generator).to(h.real)
        sent = self._grid_mapper(self._mapper(self._encoder(bits).reshape(1, len(h), 1, -1)))[0]
        y = no**0.5 * torch.randn(*h.shape[1:3], grid.fft_size, dtype=h.dtype, generator=generator)
        y[..., grid.effective_subcarrier_ind] += (h * effective(grid, sent)).sum(0)
        return Slot(y[None, None], no, h.transpose(0, 1)[None, None, :, :, None], bits)

    def block_errors(self, slot: Slot, h_hat: Tensor, err_var: Tensor) -> Tensor | None:
        """[users × code blocks]: which are decoded wrongly with this estimate. None if decoding is turned off."""
        if not self.settings.decode:
            return None
        data = ~self.resource_grid.pilot_pattern.mask[0, 0].bool()
        h, variance = (each.expand(slot.h.shape)[0, 0, :, :, 0].permute(2, 3, 0, 1)[data] for each in (h_hat, err_var))
        y = effective(self.resource_grid, slot.y)[0, 0].permute(1, 2, 0)[data]
        symbols, noise = equalise(y, h, slot.no + variance.sum(-1))
        ratios = self._demapper(symbols.T.contiguous(), noise.T.contiguous()).reshape(*slot.bits.shape[:2], -1)
        return (self._decoder(ratios) != slot.bits).any(-1).flatten()

    def least_squares(self) -> Any:
        """Sionna's least squares with linear interpolation."""
        from sionna.phy.ofdm import LSChannelEstimator

        return LSChannelEstimator(self.resource_grid, interpolation_type="lin", **self._where)
