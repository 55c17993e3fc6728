"""Least-squares gains for paths whose places are given."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.tensors import Batch, energy, power, safe_divisor, solve_gram, where_true

# The number of pilot values in which a path with a twentieth of the residual's energy passes the detection threshold.
AMPLE_PILOTS = 400
# Paths with fewer pilot values or fewer measurements each than these can fit anything.
VALUES_PER_PATH, MEASUREMENTS_PER_PATH = 8, 4


@dataclass(frozen=True)
class Fit(Batch):
    """A support with its best gains, for an `Observation` of one snapshot or its `flat` form.

    Trials may have different numbers of paths; see `Support.active`. An unused slot has zero atoms and gains.

    Attributes:
        atoms: [trials, nodes, paths, measurements], Φ times the steering vectors at the `Band`'s frequency nodes.
        gain: [trials, paths, subcarriers].
        residual: [trials, subcarriers, measurements], the paper's z. It is zero where nothing was measured.
        cost: [trials], the residual's energy.
        weights: The observation's `subcarrier_weights`.
    """

    support: Support
    atoms: Tensor
    gain: Tensor
    residual: Tensor
    cost: Tensor
    weights: Tensor | None = None

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """As `Batch.map`. Fits with fewer slots than the others are padded first."""
        slots = max(each.support.slots for each in (self, *others))
        first, *rest = (each._padded(slots) for each in (self, *others))
        return Batch.map(first, function, *rest)

    def _padded(self, slots: int) -> Self:
        if (more := slots - self.support.slots) == 0:
            return self
        atoms, gain = (F.pad(each, (0, 0, 0, more)) for each in (self.atoms, self.gain))
        return replace(self, support=self.support.padded(slots), atoms=atoms, gain=gain)

    def only(self, paths: Tensor) -> Self:
        """Each trial's slots `paths` [trials, count], in that order. The residual stays as it is."""
        trials = torch.arange(len(paths), device=paths.device)[:, None]
        atoms = self.atoms[trials, :, paths].movedim(2, 1)
        return replace(self, support=self.support.only(paths), atoms=atoms, gain=self.gain[trials, paths])

    def trimmed(self, key: Tensor | None = None) -> Self:
        """The paths in the first slots, by falling `key` [trials, paths] if given, and no slot that no trial uses."""
        if key is None and self.support.active is None:
            return self
        key = torch.zeros_like(self.support.inverse_distance) if key is None else key.detach()
        order = key.masked_fill(~self.support.used, -1).argsort(dim=1, descending=True, stable=True)
        return self.only(order[:, : int(self.support.counts.max())] if len(order) else order)

    @property
    def unknowns(self) -> Tensor:
        """[trials]: how many complex numbers were fitted; a real one counts as half."""
        support = self.support
        real = min(support.direction.shape[2], 2) + 1 + len(support.gains.parameters())
        labels = 1 if support.polarisation is None else support.polarisation.shape[2]
        subcarriers = self.gain.shape[2] if self.weights is None else (self.weights > 0).sum(1)
        each = support.gains.groups(subcarriers) + labels - 1 + real / 2
        return support.counts.to(self.cost) * each + support.gains.profile_numbers() / 2

    @property
    def central_atoms(self) -> Tensor:
        """[trials, paths, measurements]: the atoms in the middle of the band."""
        return self.atoms[:, self.atoms.shape[1] // 2]

    @property
    def path_energy(self) -> Tensor:
        """[trials, paths]: what each path alone puts in the pilots."""
        gains = energy(self.gain) if self.weights is None else (power(self.gain) * self.weights[:, None]).sum(2)
        return gains * energy(self.central_atoms)

    def weakest(self, rank: int = 1) -> Tensor:
        """[trials]: the `path_energy` of the weakest path, or of the one with this `rank`. Infinite without one."""
        energies = self.path_energy.detach().masked_fill(~self.support.used, torch.inf)
        return F.pad(energies, (0, rank), value=torch.inf).kthvalue(rank).values

    def residual_level(self, observation: Observation) -> Tensor:
        """[trials]: ‖z‖² per degree of freedom. It holds the noise and what the paths miss, and ignores a given σ²."""
        free = (observation.num_values - self.unknowns).clamp_min(1)
        return torch.maximum(self.cost / free, observation.rounding_level)

    def given_or_residual_level(self, observation: Observation) -> Tensor:
        """[trials]: the given noise variance σ², or else `residual_level`."""
        if observation.knows_noise:
            return torch.maximum(observation.noise, observation.rounding_level)
        return observation.noise_or(self.residual_level(observation))

    def detection_level(self, observation: Observation) -> Tensor:
        """[trials]: the level for thresholds: `given_or_residual_level`, raised to the residual's if σ² is too small.

        Below `AMPLE_PILOTS` the residual's level is scaled down, as paths still to be found would pass for noise.
        """
        credit, level = (observation.num_values / AMPLE_PILOTS).clamp_max(1), self.residual_level(observation)
        return torch.maximum(observation.noise_or(level), credit * level)

    def excess(self, observation: Observation) -> Tensor:
        """[trials]: the energy in the residual beyond what noise could have, ‖z‖² - σ² (M P + 3 √(M P))."""
        samples = observation.num_values
        return (self.cost - self.given_or_residual_level(observation) * (samples + 3 * samples.sqrt())).clamp_min(0)


def polarisation_of(gain: Tensor) -> Tensor:
    """[..., labels] at rms 1: how the labels share `gain` [..., labels, subcarriers], relative to the strongest."""
    products = gain @ gain.mH
    strongest = products.diagonal(dim1=-2, dim2=-1).real.argmax(-1)[..., None, None]
    weights = products.gather(-1, strongest.expand(*products.shape[:-1], 1))[..., 0]
    size = (energy(weights) / weights.shape[-1])[..., None]
    return torch.where(size > 0, weights * safe_divisor(size).rsqrt(), 1)


def _polarised(observation: Observation, support: Support, ridge: Tensor | None) -> Support:
    """`support` with the polarisations that a gain for each path and label gives."""
    labels = observation.system.array.polarisations
    if support.slots == 0:
        return replace(support, polarisation=observation.y.new_zeros(len(observation), 0, labels))
    each = support.by_label(labels)
    gain = each.gains.solve(observation.band, observation.atoms(each), observation.signal, ridge, observation.weights)
    return replace(support, polarisation=polarisation_of(gain.unflatten(1, (-1, labels))))


def fit_gains(observation: Observation, support: Support, ridge: Tensor | None = None, rows: int | None = None) -> Fit:
    """g = (AᴴA + ridge)⁻¹ Aᴴ y on the first `rows` measurements (default: all), and z = y - A g on all."""
    if observation.system.array.polarisations > 1:
        support = _polarised(observation, support, ridge)
    band, y, atoms, weights = observation.band, observation.signal, observation.atoms(support), observation.weights
    gain, residual = y.new_zeros(len(y), 0, observation.num_subcarriers), y
    if support.slots:
        first = slice(None, rows)
        gain = support.gains.solve(
            band, atoms[..., first], y[..., first], ridge, None if weights is None else weights[..., first]
        )
        residual = observation.masked(band.subtract(y, gain, atoms))
    return Fit(support, atoms, gain, residual, energy(residual, 2), observation.subcarrier_weights)


def noise_ridge(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: the ridge for the gains, from a prior in which the paths share the received power equally.

    It stops two paths from cancelling where the array is observed and adding up where it is not.
    """
    values_per_gain = observation.num_values / fit.support.gains.groups(observation.live_subcarriers)
    noise_share = fit.given_or_residual_level(observation) / observation.mean_power
    return noise_share * fit.support.counts.clamp_min(1) / values_per_gain


def is_crowded(observation: Observation, support: Support, by_delay: Tensor) -> Tensor:
    """[trials]: whether so many paths would fit any pilots.

    Where `by_delay` [trials] holds, only the paths at one delay count as competing for the measurements.
    """
    rivals = counts = support.counts
    if support.slots and by_delay.any() and isinstance(support.gains, CoherentGains):
        alike = (support.gains.similarity(observation.band).square() * support.used[:, None]).sum(2)
        rivals = torch.where(by_delay, (alike * support.used).amax(1), counts)
    too_few_rows = (rivals * MEASUREMENTS_PER_PATH > observation.num_measurements) & (observation.sparsity > 1)
    return too_few_rows | (counts * VALUES_PER_PATH > observation.num_values)


def removal_cost(observation: Observation, fit: Fit) -> Tensor:
    """[trials, paths]: |aₗ|² / (AᴴA)⁻¹ₗₗ, by which the cost would rise without path l. 0 for an unused slot."""
    band, gains = observation.band, fit.support.gains
    gram = gains.gram(band, fit.atoms[..., None, :], observation.weights)[:, :, :, 0, :, 0]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = solve_gram(gram, identity[None, None]).diagonal(dim1=-2, dim2=-1).real
    return (power(gains.amplitudes(band, fit.gain)) / inverse).sum(1)


def better_of(fit: Fit, trials: Tensor, other: Fit) -> Fit:
    """`fit`, with those of these `trials` replaced in which `other` leaves less residual."""
    wins = where_true(other.cost < fit.cost[trials])
    return fit.put(trials[wins], other[wins]) if len(wins) else fit


def repeated(count: int, times: int, device: torch.device) -> Tensor:
    """The indices 0, 0, ..., 1, 1, ...: each of `count` trials once for each of its rival fits."""
    return torch.arange(count, device=device).repeat_interleave(times)


def best_of(rivals: Fit, trials: int, count: int = 1) -> Fit:
    """The `count` of least cost among each trial's consecutive `rivals`."""
    costs = rivals.cost.nan_to_num(torch.inf).view(trials, -1)
    first = costs.shape[1] * torch.arange(trials, device=costs.device)[:, None]
    return rivals[(first + costs.topk(count, largest=False).indices).flatten()]


def coherence(observation: Observation, fit: Fit, pieces: int, with_delays: bool = True) -> Tensor:
    """|aᵢᴴ aⱼ| / (‖aᵢ‖ ‖aⱼ‖) at its largest over `pieces` of the pilots: [trials, paths, paths], 0 for i = j."""
    atoms = fit.central_atoms.detach()
    length = -(-atoms.shape[2] // pieces)
    parts = F.pad(atoms, (0, -atoms.shape[2] % length)).unflatten(2, (-1, length)).transpose(1, 2)
    units = parts * safe_divisor(energy(parts)).rsqrt()[..., None]
    correlation = (units @ units.mH).abs().amax(1)
    if with_delays:
        correlation = correlation * fit.support.gains.similarity(observation.band)
    return correlation * (1 - torch.eye(fit.support.slots, device=correlation.device))
