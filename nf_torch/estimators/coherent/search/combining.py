"""How a search combines the subcarriers: coherently along one delay, or as powers where gains follow no delay."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from nf_torch.estimators.coherent.search.condensed import condensed
from nf_torch.estimators.pursuit import Detection
from nf_torch.fitting.delays import delay_cells
from nf_torch.fitting.fit import polarisation_of
from nf_torch.fitting.gains import CoherentGains, FreeGains, GainModel
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.peaks import highest_peaks
from nf_torch.fitting.statistics import noise_peak
from nf_torch.fitting.support import Support
from nf_torch.physics.system import System
from nf_torch.tensors import energy, inverse_energy, phasor, pick, power

# The detection threshold is ln(M P) plus this, in noise variances. With less, false paths raise the mean error.
THRESHOLD_MARGIN = 11.0
# What each further polarisation adds to it.
LABEL_MARGIN = 3.0
# The threshold for free gains, as a normal score. Noise peaks higher off the grid than on it.
FREE_GAIN_SCORE = 5.5
# The number of delay peaks tried: a weak path's need not be the highest until the antennas are summed coherently.
DELAYS_TRIED = 4

Strength = Callable[[Observation, Tensor], Tensor]
"""From fields [trials, count, antennas] to a quick measure [trials, count] of the strongest path in each."""
Condensed = tuple[Observation, Support, Callable[[Support, Tensor], Support]]
"""A smaller observation, the paths in it, and a function of (paths, trial indices) that maps them back."""


class Combining:
    """What a search does differently for each gain model. `residual` is [trials, subcarriers, measurements]."""

    def no_gains(self, empty: Tensor) -> GainModel:
        """The gain model of no paths, for `empty` [trials, 0]."""
        raise NotImplementedError

    def threshold(self, observation: Observation) -> Tensor:
        """[trials]: the energy, in noise variances, that a new path must explain."""
        raise NotImplementedError

    def delay_cells(self, system: System) -> float:
        """By how many resolution cells a sum over subcarriers can be off along the array."""
        raise NotImplementedError

    def field(self, observation: Observation, residual: Tensor, strength: Strength) -> Tensor:
        """The field [trials, rows, antennas] to search, whose rows add up as powers."""
        raise NotImplementedError

    def aligned(self, observation: Observation, residual: Tensor, path: Support) -> Tensor:
        """The same, given a first reading `path` [trials, 1]."""
        raise NotImplementedError

    def power(self, observation: Observation, beams: Tensor) -> Tensor:
        """The most power [...] that one path's gains can take from `beams` [..., subcarriers], on the delay grid."""
        raise NotImplementedError

    def read_gains(self, observation: Observation, beams: Tensor) -> tuple[GainModel, Tensor]:
        """The model that best fits `beams` [trials, count, subcarriers], and the power [trials, count] in it."""
        raise NotImplementedError

    def condensed(self, observation: Observation, support: Support) -> Condensed:
        """A smaller problem for paths that lie within a cell of delay."""
        raise NotImplementedError

    def scored(self, observation: Observation, residual: Tensor, paths: Support) -> Detection:
        """`paths` [trials, count] with their best gain model. The evidence is |aᴴ z|² / ‖a‖², for the exact atom a."""
        labels, plain = observation.system.array.polarisations, replace(paths, gains=FreeGains(), polarisation=None)
        atoms = observation.atoms(plain if labels == 1 else plain.by_label(labels))
        weight = inverse_energy(energy(atoms[:, atoms.shape[1] // 2])).sqrt()[..., None]
        beams = (observation.band.correlate(atoms, residual) * weight).unflatten(1, (-1, labels))
        if labels > 1:
            plain = replace(plain, polarisation=polarisation_of(beams))
            beams = (plain.polarisation.conj()[..., None] * beams).sum(2, keepdim=True) / labels**0.5  # type: ignore[union-attr]
        gains, explained = self.read_gains(observation, beams[:, :, 0])
        return Detection(replace(plain, gains=gains), explained)


class CoherentCombining(Combining):
    """Sums the subcarriers along a delay τ: Σ_m exp(j2π f_m τ) z[m]."""

    def no_gains(self, empty: Tensor) -> GainModel:
        return CoherentGains(empty)

    def threshold(self, observation: Observation) -> Tensor:
        further_labels = observation.system.array.polarisations - 1
        return observation.num_values.log() + THRESHOLD_MARGIN + LABEL_MARGIN * further_labels

    def delay_cells(self, system: System) -> float:
        return delay_cells(system)

    def field(self, observation: Observation, residual: Tensor, strength: Strength) -> Tensor:
        grid = observation.delay_grid(2)
        if grid.count == 1:
            return observation.operator.back_project(residual)
        profile = grid.profile(residual)
        delays_m = grid.read(profile, highest_peaks(profile, DELAYS_TRIED, cyclic=True))
        fields = observation.operator.back_project(grid.tone(delays_m).conj() @ residual)
        return pick(fields, strength(observation, fields).argmax(1))[:, None]

    def aligned(self, observation: Observation, residual: Tensor, path: Support) -> Tensor:
        return aligned_field(observation, residual, path)

    def power(self, observation: Observation, beams: Tensor) -> Tensor:
        grid = observation.delay_grid(2)
        return grid.windowed(power(grid.transform(beams))).amax(-1)

    def read_gains(self, observation: Observation, beams: Tensor) -> tuple[GainModel, Tensor]:
        grid = observation.delay_grid(4)
        delay_m = grid.strongest(beams)
        return CoherentGains(delay_m), power((grid.tone(delay_m).conj() * beams).sum(-1)) * (
            observation.num_subcarriers / observation.live_subcarriers
        )[:, None]

    def condensed(self, observation: Observation, support: Support) -> Condensed:
        small, shifted, shift = condensed(observation, support)

        def restored(paths: Support, trials: Tensor) -> Support:
            assert isinstance(paths.gains, CoherentGains)
            return replace(paths, gains=replace(paths.gains, delay_m=paths.gains.delay_m + shift[trials]))

        return small, shifted, restored


class NoncoherentCombining(Combining):
    """Sums the subcarriers' powers: Σ_m |aᴴ z[m]|²."""

    def no_gains(self, empty: Tensor) -> GainModel:
        return FreeGains()

    def threshold(self, observation: Observation) -> Tensor:
        return noise_peak(observation.live_subcarriers, FREE_GAIN_SCORE)

    def delay_cells(self, system: System) -> float:
        return 0

    def field(self, observation: Observation, residual: Tensor, strength: Strength) -> Tensor:
        return observation.operator.back_project(residual)

    def aligned(self, observation: Observation, residual: Tensor, path: Support) -> Tensor:
        return observation.operator.back_project(residual)

    def power(self, observation: Observation, beams: Tensor) -> Tensor:
        return energy(beams)

    def read_gains(self, observation: Observation, beams: Tensor) -> tuple[GainModel, Tensor]:
        return FreeGains(), energy(beams)

    def condensed(self, observation: Observation, support: Support) -> Condensed:
        return observation, support, lambda paths, trials: paths


def aligned_field(observation: Observation, residual: Tensor, paths: Support) -> Tensor:
    """The residual summed over the subcarriers along each path's delay and squint, [trials, paths, antennas].

    f[n] = Σ_m exp(j2π f_m τ) exp(j (k_m - k) (rₙ - r)) (Φᴴ z[m])[n] / √M, which keeps the noise variance.
    """
    assert isinstance(paths.gains, CoherentGains)
    system, band = observation.system, observation.band
    signature = paths.gains.signature(band)
    collapsed = band.collapse(signature / signature.shape[2] ** 0.5, residual)
    difference = system.array.path_difference(observation.positions[:, None], paths.direction, paths.inverse_distance)
    squint = phasor((band.wavenumbers - system.wavenumber)[:, None, None] * difference[:, None])
    return observation.operator.back_project_sum(collapsed, squint)
