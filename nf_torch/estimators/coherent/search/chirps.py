"""Searches angle and curvature with de-chirped FFTs, in place of a stored polar dictionary.

Everything here is seen from the array's centre, in u and the curvature κ = (1 - u²) / r. To second
order an atom is then exp(jk (x u - x² κ / 2)): a chirp that depends on κ alone, times a tone.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.errors import UnsupportedInput
from nf_torch.physics.system import System
from nf_torch.tensors import BLOCK, Index, constant, phasor, pick, power, safe_divisor, summed_power

ANGLE_OVERSAMPLING = 4
MOST_CELLS = 2**26
# From this number of chirps on, a `CoarseBank` says which of them to try.
COARSE_FROM = 64
# The antennas that a `Zoom` sums first differ by at most this phase, in rad, anywhere on its grid.
GROUP_PHASE = 0.4


def alias_period(system: System) -> float:
    """The step in u after which a plane wave repeats on the antennas."""
    return 2 * math.pi / (system.wavenumber * system.spacing)


def edge_phase(system: System) -> float:
    """The phase, in rad, that a curvature of 1/m puts on the ends of the array."""
    return system.wavenumber * (system.aperture / 2) ** 2 / 2


def cubic_phase(system: System) -> float:
    """The most, in rad, that the chirp model is off at the ends of the array."""
    return 0.385 * edge_phase(system) * system.aperture / 2 * system.inverse_range[1] ** 2


def _fft_length(least: int) -> int:
    """The first length from `least` on that is a power of two times 1, 3 or 5."""
    return min(odd * 2 ** max(math.ceil(math.log2(least / odd)), 0) for odd in (1, 3, 5))


@dataclass(frozen=True)
class ChirpBank:
    """One FFT for each curvature that the distance range allows.

    Attributes:
        positions: [antennas], in metres from the centre.
        curvatures: [chirps], in 1/m.
        cos_angles: [bins], in the FFT's order.
        period: The step in u after which a tone repeats; 2 at half-wavelength spacing.
        chirps: [chirps, antennas], conjugated.
        allowed: [chirps, bins], 1 where a real source can be, else 0.
    """

    positions: Tensor
    curvatures: Tensor
    cos_angles: Tensor
    period: float
    chirps: Tensor
    allowed: Tensor

    def correlate(self, field: Tensor) -> Tensor:
        """[..., antennas] to [..., chirps, bins]."""
        return torch.fft.fft(field[..., None, :] * self.chirps, len(self.cos_angles))

    def synthesize(self, weights: Tensor) -> Tensor:
        """The adjoint of `correlate`."""
        return (torch.fft.ifft(weights, norm="forward")[..., : len(self.positions)] * self.chirps.conj()).sum(-2)

    def spectrum(self, field: Tensor) -> Tensor:
        return summed_power(field, self.correlate, self.allowed.numel())

    def peak(self, field: Tensor, weights: Tensor, chosen: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The chirp and the bin, each [trials], of the highest peak in `field` [trials, rows, antennas].

        `weights` [1 or trials, 1 or chirps, 1 or bins] scale the powers. Only the `chosen` chirps [trials, count] are
        tried, if given. The trials go in blocks, so that the spectra of a whole batch are never held at once.
        """
        bins = len(self.cos_angles)
        width = bins * (len(self.chirps) if chosen is None else chosen.shape[1])
        size, peaks = max(1, 4 * BLOCK // width), []
        for block in (slice(start, start + size) for start in range(0, len(field), size)):
            # Weights that are the same for all columns move no peak.
            factors = self.allowed[None]
            if weights[0].numel() > 1:
                factors = factors * (weights if len(weights) == 1 else weights[block])
            if chosen is None:
                score = self.spectrum(field[block]).mul_(factors)
            else:
                own = self.chirps[chosen[block]]
                spectra = (power(torch.fft.fft(row[:, None] * own, bins)) for row in field[block].unbind(1))
                score = reduce(torch.add, spectra)
                trials = torch.arange(len(own), device=own.device)[:, None] % len(factors)
                score *= factors[trials, chosen[block]]
            best = score.amax(2).argmax(1)
            peaks.append((best if chosen is None else pick(chosen[block], best), pick(score, best).argmax(1)))
        chirps, tones = zip(*peaks, strict=True)
        return torch.cat(chirps), torch.cat(tones)


@constant
def chirp_bank(system: System, phase_step: float, dtype: torch.dtype, device: torch.device) -> ChirpBank:
    """The bank whose neighbouring chirps differ by `phase_step` rad at the ends of the array."""
    most, step = system.inverse_range[1], phase_step / edge_phase(system)
    count, bins = math.ceil(most / step), _fft_length(ANGLE_OVERSAMPLING * system.num_antennas)
    if count * bins > MOST_CELLS:
        raise UnsupportedInput(
            f"Searching from {system.distance_range[0]:g} m with an aperture of {system.aperture:.3g} m takes "
            f"{count * bins * 16 / 2**20:,.0f} MB; raise the lower end of system.distance_range."
        )
    step = most / count
    x = torch.arange(system.num_antennas, dtype=torch.float64) * system.spacing - system.aperture / 2
    curvatures = step * (torch.arange(count, dtype=torch.float64) + 0.5)
    period = alias_period(system)
    cos_angles = period * torch.fft.fftfreq(bins, dtype=torch.float64)
    sines = 1 - (cos_angles.abs() - period / bins).square()
    return ChirpBank(
        positions=x.to(device, dtype),
        curvatures=curvatures.to(device, dtype),
        cos_angles=cos_angles.to(device, dtype),
        period=period,
        chirps=phasor(system.wavenumber * x**2 / 2 * curvatures[:, None]).to(device, dtype.to_complex()),
        allowed=(curvatures[:, None] - step / 2 <= 1.3 * most * sines).to(device, dtype),
    )


@dataclass(frozen=True)
class CoarseBank:
    """A `ChirpBank` on S pieces of the array, which add up as powers. Each needs 1 / S² of the chirps.

    Attributes:
        chirps: [chirps, 1, length], conjugated, about the middle of a piece.
        middles: [curvatures], every S-th of the whole bank's chirps, by its index.
        cells: [pieces, curvatures × bins], where each piece sees a source, in its spectra [chirps × pieces × bins].
    """

    chirps: Tensor
    middles: Tensor
    cells: Tensor

    def likely_chirps(self, field: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The chirps [trials, 2 S + 1] around the peak in `field` [trials, rows, antennas], of the bank's `count`.

        Also returns the peak's power over the mean power, [trials].
        """
        pieces, length = len(self.cells), self.chirps.shape[2]
        parts = F.pad(field, (0, pieces * length - field.shape[2])).unflatten(2, (1, pieces, length))
        bins = self.cells.shape[1] // len(self.middles)
        width = len(self.chirps) * pieces * bins
        spectra = summed_power(parts, lambda part: torch.fft.fft(part * self.chirps, bins), width).flatten(1)
        by_cell = spectra.T.contiguous()
        score = by_cell.index_select(0, self.cells[0])
        for cells in self.cells[1:]:
            score += by_cell.index_select(0, cells)
        peak, best = score.T.contiguous().unflatten(1, (-1, bins)).amax(2).max(1)
        first = (self.middles[best] - pieces).clamp(0, count - 2 * pieces - 1)
        contrast = peak / safe_divisor(pieces * spectra.mean(1))
        return first[:, None] + torch.arange(2 * pieces + 1, device=field.device), contrast


@constant
def coarse_bank(system: System, dtype: torch.dtype, device: torch.device) -> CoarseBank:
    """The pieces for the `chirp_bank` with a step of π."""
    whole = chirp_bank(system, math.pi, torch.float64, torch.device("cpu"))
    count, most = len(whole.curvatures), system.inverse_range[1]
    pieces = round(math.sqrt(count) / 2)
    length, few = -(-system.num_antennas // pieces), math.ceil(count / pieces**2)
    bins, x = _fft_length(2 * length), (torch.arange(length, dtype=torch.float64) - (length - 1) / 2) * system.spacing
    curvatures = most / few * (torch.arange(few, dtype=torch.float64) + 0.5)
    middles, index = torch.arange(pieces // 2, count, pieces), torch.arange(pieces)[:, None]
    centres = whole.positions[0] - x[0] + index.double() * length * system.spacing
    # A piece at x sees the tone u - κ x.
    shifts = (-whole.curvatures[middles] * centres * bins / whole.period).round().long()
    rows = (whole.curvatures[middles] / most * few).long() * pieces + index
    cells = rows[..., None] * bins + (torch.arange(bins) + shifts[..., None]) % bins
    chirps = phasor(system.wavenumber * x**2 / 2 * curvatures[:, None, None])
    return CoarseBank(chirps.to(device, dtype.to_complex()), middles.to(device), cells.flatten(1).to(device))


@dataclass(frozen=True)
class Zoom:
    """A fine grid of changes to (u, κ), for a field from which one exact atom's phase has been removed.

    It spans the grating lobes of two subarrays, and the error that the cubic phase causes in the bank.

    Attributes:
        cos_angles: [angles].
        curvatures: [chirps], in 1/m.
        tones: [groups, angles], conjugated.
        chirps: [chirps, groups], conjugated.
        group_size: The number of neighbouring antennas that are summed first.
    """

    cos_angles: Tensor
    curvatures: Tensor
    tones: Tensor
    chirps: Tensor
    group_size: int

    def spectrum(self, field: Tensor) -> Tensor:
        if self.group_size > 1:
            field = F.pad(field, (0, -field.shape[2] % self.group_size)).unflatten(2, (-1, self.group_size)).sum(3)
        return summed_power(field, lambda part: (part[..., None, :] * self.chirps) @ self.tones, self.chirps.numel())


@constant
def zoom_grid(system: System, measurements: int, dtype: torch.dtype, device: torch.device) -> Zoom:
    cubic, cell = min(cubic_phase(system), 30), 2 * math.pi / (system.wavenumber * (system.aperture + system.spacing))
    cells = min(max(2 * system.num_antennas / measurements, 3), 32) + cubic / 2
    cos_angles = cell / 6 * torch.arange(-math.ceil(6 * cells), math.ceil(6 * cells) + 1, dtype=torch.float64)
    reach = 2 + int(cubic / 3)
    curvatures = math.pi / 2 / edge_phase(system) * torch.arange(-reach, reach + 1, dtype=torch.float64)
    steepest = system.wavenumber * system.spacing * float(cos_angles[-1] + curvatures[-1] * system.aperture / 2)
    size = max(int(GROUP_PHASE / steepest), 1)
    x = torch.arange(0, system.num_antennas, size, dtype=torch.float64) + (size - 1) / 2
    x = x * system.spacing - system.aperture / 2
    tones, chirps = (
        phasor(-system.wavenumber * x[:, None] * cos_angles),
        phasor(system.wavenumber * x**2 / 2 * curvatures[:, None]),
    )
    tones, chirps = (part.to(device, dtype.to_complex()) for part in (tones, chirps))
    return Zoom(cos_angles.to(device, dtype), curvatures.to(device, dtype), tones, chirps, size)


def segments(system: System, field: Tensor, fewest: int = 1) -> Tensor:
    """`field` [..., antennas] as [..., segments, length], in pieces so short that any path looks plane on them."""
    count = math.ceil(math.sqrt(edge_phase(system) * system.inverse_range[1] / 1.8))
    count = min(max(count, fewest), system.num_antennas // 2)
    missing = -system.num_antennas % count
    return (F.pad(field, (0, missing)) if missing else field).unflatten(-1, (count, -1))


def segment_spectrum(system: System, field: Tensor, chosen: Index = slice(None)) -> Tensor:
    """The plane-wave power [trials, segments, angles] on the `chosen` segments of `field` [trials, rows, antennas]."""

    def correlate(part: Tensor) -> Tensor:
        pieces = segments(system, part)[:, :, chosen]
        return torch.fft.fft(pieces, 2 * pieces.shape[-1])

    return summed_power(field, correlate, 2 * system.num_antennas)
