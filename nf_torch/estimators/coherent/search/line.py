"""Finds the next path on a line, on any front end: first its delay, then its angle and curvature."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from nf_torch.estimators.coherent.search.base import Refit, Search, most_inverse_distance
from nf_torch.estimators.coherent.search.bearings import crossing, lobes_around
from nf_torch.estimators.coherent.search.chirps import (
    COARSE_FROM,
    ChirpBank,
    chirp_bank,
    coarse_bank,
    cubic_phase,
    segment_spectrum,
    segments,
    zoom_grid,
)
from nf_torch.estimators.coherent.search.combining import Combining
from nf_torch.estimators.coherent.search.lobes import better_lobes
from nf_torch.estimators.pursuit import Detection
from nf_torch.fitting.fit import Fit
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.peaks import magnitude, read_lobes
from nf_torch.fitting.statistics import noise_peak
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import path_difference, seen_from
from nf_torch.physics.operators import Spectrum
from nf_torch.tensors import Index, inverse_energy, phasor, where_true

# The `delay_cells` above which one delay holds on part of the array only.
REALIGNED_FROM = 0.5
# Beyond this `cubic_phase`, in rad, the bank's peak is too far off for one zoom.
ZOOMED_TWICE_FROM = 3
# Beyond either of these the chirps can fail, and the segments' bearings are tried as well.
MOST_CUBIC_PHASE = 12
MOST_DELAY_CELLS = 6
# The lobes that are scored with exact atoms: beside the array, they differ by less than the grid's sampling loss.
LOBES_SCORED = 5
# A peak of the coarse bank is trusted from this power over the mean on. In one row, noise on one piece reaches 15.
CLEAR_CONTRAST = 20.0
# How far off in u a first reading may be.
ALIAS_MARGIN = 0.05
# The normal score at which `sees_direction` reports a peak. A false alarm costs only time.
DIRECTION_SCORE = 3.0

Reading = Callable[[Observation, Tensor, Support, int], Detection]
"""From a residual, a first estimate [trials, 1] and a count to that number of refined candidates."""


def bank_of(observation: Observation, phase_step: float = math.pi) -> ChirpBank:
    return chirp_bank(observation.system, phase_step, observation.scale.dtype, observation.y.device)


def column_weights(observation: Observation, spectrum: Spectrum) -> Tensor:
    """1 / ‖Φ w‖², [1 or trials, chirps, angles], for the columns w of `spectrum`. A selection sees all alike."""
    return inverse_energy(
        observation.operator.column_energy(observation.signal, spectrum, lambda p: p.sum(1)[:, None, None])
    )


class LineSearch(Search):
    """A bank of de-chirped FFTs, then a zoom on the grating lobes, then exact atoms on the aliases."""

    @torch.no_grad()
    def __init__(self, observation: Observation, combining: Combining) -> None:
        self.system, self.combining, self.bank = observation.system, combining, bank_of(observation)
        self.weights = column_weights(observation, self.bank.spectrum)
        self.segment_weights = column_weights(observation, partial(segment_spectrum, self.system))

    @torch.no_grad()
    def find(self, observation: Observation, residual: Tensor, count: int = 1) -> Detection:
        system, cells = self.system, self.combining.delay_cells(self.system)
        field = self.combining.field(observation, residual, self._strength)
        found = self._by_chirps(observation, residual, field, 1 if cells > REALIGNED_FROM else count)
        if cells > REALIGNED_FROM:
            found = self._reread(self._realigned, observation, residual, found.support, count)
        if cubic_phase(system) < MOST_CUBIC_PHASE and cells < MOST_DELAY_CELLS:
            return found
        start = crossing(observation, residual, self.combining, most_inverse_distance(system))
        return found.where_better(self._reread(self._sharpened, observation, residual, start, count))

    def restarts(self, observation: Observation, fit: Fit, refit: Refit) -> tuple[Tensor, Support]:
        return better_lobes(observation, fit, refit, self.combining)

    def sees_direction(self, observation: Observation, noise: Tensor) -> Tensor:
        system, operator = observation.system, observation.operator
        norms = operator.column_energy(
            observation.signal,
            partial(segment_spectrum, system),
            lambda powers: segments(system, powers).sum(-1, keepdim=True),
        )
        count, seen = norms.shape[1], where_true(norms.amax((0, 2)) > 0)
        spectrum, norms = segment_spectrum(system, operator.back_project(observation.signal), seen), norms[:, seen]
        peaks = (spectrum * inverse_energy(norms)).amax(-1)
        shares = norms.mean(-1) / norms.mean(-1).sum(-1, keepdim=True)
        # The largest of a segment's n cells lies about √(2 ln n) - 0.5 deviations out, give or take 0.45.
        cells = noise.new_tensor(2 * system.num_antennas / count)
        score = (2 * cells.log()).sqrt() - 0.5 + 0.45 * DIRECTION_SCORE * shares.square().sum(-1).sqrt()
        return (peaks * shares).sum(-1) > noise * noise_peak(observation.live_subcarriers, score)

    def _strength(self, observation: Observation, fields: Tensor) -> Tensor:
        spectra = segment_spectrum(self.system, fields.flatten(0, 1)[:, None]).unflatten(0, fields.shape[:2])
        if self.segment_weights[0].numel() > 1:
            spectra = spectra * observation.own(self.segment_weights)[:, None]
        return spectra.amax(-1).sum(-1)

    def _peak(self, observation: Observation, field: Tensor) -> tuple[Tensor, Tensor]:
        """The chirp and the bin, each [trials], of the bank's highest peak.

        A whole bank grows as the square of the antennas, so a large one is searched only where its pieces see no peak.
        """
        bank, weights = self.bank, observation.own(self.weights)
        if len(bank.chirps) < COARSE_FROM:
            return bank.peak(field, weights)
        coarse = coarse_bank(self.system, observation.scale.dtype, field.device)
        chosen, contrast = coarse.likely_chirps(field, len(bank.chirps))
        chirp, tone = bank.peak(field, weights, chosen)
        if len(faint := where_true(contrast < 1 + (CLEAR_CONTRAST - 1) / field.shape[1] ** 0.5)):
            chirp[faint], tone[faint] = bank.peak(field[faint], observation[faint].own(self.weights))
        return chirp, tone

    def _by_chirps(self, observation: Observation, residual: Tensor, field: Tensor, count: int) -> Detection:
        """The best peak in `field` [trials, rows, antennas] and its neighbouring lobes, [trials, count]."""
        bank = self.bank
        chirp, tone = self._peak(observation, field)
        peak, curvature = bank.cos_angles[tone], bank.curvatures[chirp]

        def read(cos_angle: Tensor, trials: Index) -> Detection:
            part, rows, place = observation[trials], field[trials], (cos_angle[trials], curvature[trials])
            if cubic_phase(self.system) > ZOOMED_TWICE_FROM:
                closer = _zoom(part, rows, *place, 1)
                place = (closer[0][:, 0], closer[1][:, 0])
            return self.combining.scored(part, residual[trials], _placed(part, *_zoom(part, rows, *place, count)))

        return _over_aliases(read(peak, slice(None)), read, peak, bank.period, 4 / self.system.num_antennas)

    def _realigned(self, observation: Observation, residual: Tensor, path: Support, count: int) -> Detection:
        """The search once more, in the field that follows the delay of `path` [trials, 1] along the array."""
        field = self.combining.aligned(
            observation, residual, self.combining.scored(observation, residual, path).support
        )
        return self._by_chirps(observation, residual, field, count)

    def _sharpened(self, observation: Observation, residual: Tensor, path: Support, count: int) -> Detection:
        """The best lobes around `path` [trials, 1], by exact atoms. A second pass centres the grid on the first's."""
        best = self.combining.scored(observation, residual, path)
        for kept in (1, count):
            field = self.combining.aligned(observation, residual, best.support)
            lobes = lobes_around(observation, field, best.support, most_inverse_distance(self.system), LOBES_SCORED)
            best = self.combining.scored(observation, residual, lobes).best(kept)
        return best

    def _reread(
        self, read: Reading, observation: Observation, residual: Tensor, path: Support, count: int
    ) -> Detection:
        """The best that `read` makes of a first reading `path` [trials, 1], which may be on the wrong alias."""
        cos_angle, inverse_distance = seen_from(self.system.aperture / 2, path.cos_angle, path.inverse_distance)
        curvature = inverse_distance * (1 - cos_angle.square())

        def read_alias(alias: Tensor, trials: Index) -> Detection:
            part = observation[trials]
            return read(part, residual[trials], _placed(part, alias[trials, None], curvature[trials]), count)

        best = read(observation, residual, path, count)
        return _over_aliases(best, read_alias, cos_angle[:, 0], self.bank.period, ALIAS_MARGIN)


def _inverse_distance(observation: Observation, cos_angle: Tensor, curvature: Tensor) -> Tensor:
    """ρ from the centre, within the range that is searched."""
    system = observation.system
    nearest = max(system.distance_range[0] - system.aperture / 2, system.distance_range[0] / 2)
    # On the axis no distance gives a curvature, and the far field is the safe reading.
    sine = 1 - cos_angle.square()
    return (curvature * sine / (sine.square() + 1e-6)).clamp(0, 1 / nearest)


def _zoom(
    observation: Observation, field: Tensor, cos_angle: Tensor, curvature: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` best lobes around each trial's (u, κ), as u and κ [trials, count]."""
    system, like = observation.system, observation.scale
    zoom = zoom_grid(system, observation.num_measurements, like.dtype, like.device)
    cos_angle = cos_angle.clamp(-1, 1)[:, None]
    inverse_distance = _inverse_distance(observation, cos_angle, curvature[:, None])
    unwind = phasor(system.wavenumber * path_difference(bank_of(observation).positions, cos_angle, inverse_distance))

    def spectrum(rows: Tensor) -> Tensor:
        return zoom.spectrum(rows * unwind[:, None])

    chirps, lobes = read_lobes(magnitude(spectrum(field) * column_weights(observation, spectrum)), count)
    return (
        cos_angle + zoom.cos_angles[0].lerp(zoom.cos_angles[1], lobes),
        inverse_distance * (1 - cos_angle.square()) + zoom.curvatures[0].lerp(zoom.curvatures[1], chirps),
    )


def _placed(observation: Observation, cos_angle: Tensor, curvature: Tensor) -> Support:
    """The paths at (u, κ) [trials, count], seen from antenna 0."""
    cos_angle = cos_angle.clamp(-1, 1)
    from_centre = _inverse_distance(observation, cos_angle, curvature)
    return Support.on_line(*seen_from(-observation.system.aperture / 2, cos_angle, from_centre))


def _over_aliases(
    best: Detection, read: Callable[[Tensor, Index], Detection], cos_angle: Tensor, period: float, margin: float
) -> Detection:
    """`best`, or what `read` makes of an alias of `cos_angle` [trials] that lies within `margin` of a real angle.

    Aliases, such as the two endfire directions, look alike at one frequency. The exact wideband atom tells them apart.
    """
    for turns in range(1, int(2 * (1 + margin) / period) + 1):
        for alias in (cos_angle - turns * period, cos_angle + turns * period):
            if len(trials := where_true(alias.abs() < 1 + margin)):
                best = best.put(trials, best[trials].where_better(read(alias, trials)))
    return best
