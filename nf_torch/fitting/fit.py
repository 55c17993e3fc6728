"""Least-squares gains for paths whose places are given."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.tensors import Batch, energy, safe_divisor, where_true

# The number of pilot values in which a path with a twentieth of the residual's energy passes the detection threshold.
AMPLE_PILOTS = 400


@dataclass(frozen=True)
class Fit(Batch):
    """A support with its best gains, in the scale of an Observation.

    Attributes:
        atoms: [trials, nodes, paths, measurements], the measured steering vectors.
        gain: [trials, paths, subcarriers].
        residual: [trials, subcarriers, measurements], the paper's z.
        cost: [trials], the residual's energy.

    The noise levels that follow from `cost` are the methods below. Where a diffuse rest would inflate them, use
    `residuals.noise_behind`, which reads the residual's spectrum. None is below `Observation.rounding_level`.
    """

    support: Support
    atoms: Tensor
    gain: Tensor
    residual: Tensor
    cost: Tensor

    @property
    def unknowns(self) -> Tensor | float:
        """[trials]: how many complex numbers were fitted; a real one counts as half."""
        support = self.support
        real = min(support.direction.shape[2], 2) + 1 + len(support.gains.parameters())
        labels = 1 if support.polarisation is None else support.polarisation.shape[2]
        each = support.gains.groups(self.gain.shape[2]) + labels - 1 + real / 2
        return support.num_paths * each + support.gains.profile_numbers() / 2

    @property
    def central_atoms(self) -> Tensor:
        """[trials, paths, measurements]: the atoms in the middle of the band."""
        return self.atoms[:, self.atoms.shape[1] // 2]

    @property
    def path_energy(self) -> Tensor:
        """[trials, paths]: what each path alone puts in the pilots."""
        return energy(self.gain) * energy(self.central_atoms)

    def residual_level(self, observation: Observation) -> Tensor:
        """[trials]: ‖z‖² per degree of freedom. It holds the noise and what the paths miss, and ignores a given σ²."""
        free = (observation.num_values - self.unknowns + torch.zeros_like(self.cost)).clamp_min(1)
        return torch.maximum(self.cost / free, observation.rounding_level)

    def given_or_residual_level(self, observation: Observation) -> Tensor:
        """[trials]: the given noise variance σ², or else `residual_level`."""
        if observation.noise is None:
            return self.residual_level(observation)
        return torch.maximum(observation.noise, observation.rounding_level)

    def detection_level(self, observation: Observation) -> Tensor:
        """[trials]: the level for thresholds: `given_or_residual_level`, raised to the residual's if σ² is too small.

        Below `AMPLE_PILOTS` the residual's level is scaled down, as paths still to be found would pass for noise.
        """
        credit = min(observation.num_values / AMPLE_PILOTS, 1)
        return torch.maximum(self.given_or_residual_level(observation), credit * self.residual_level(observation))

    def excess(self, observation: Observation) -> Tensor:
        """[trials]: the energy in the residual beyond what noise could have, ‖z‖² - σ² (M P + 3 √(M P))."""
        samples = observation.num_values
        return (self.cost - self.given_or_residual_level(observation) * (samples + 3 * samples**0.5)).clamp_min(0)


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
    if support.num_paths == 0:
        return replace(support, polarisation=observation.y.new_zeros(len(observation), 0, labels))
    each = support.by_label(labels)
    gain = each.gains.solve(observation.band, observation.atoms(each), observation.y, ridge)
    return replace(support, polarisation=polarisation_of(gain.unflatten(1, (-1, labels))))


def fit_gains(observation: Observation, support: Support, ridge: Tensor | None = None, rows: int | None = None) -> Fit:
    """g = (AᴴA + ridge)⁻¹ Aᴴ y on the first `rows` measurements (default: all), and z = y - A g on all."""
    if observation.system.array.polarisations > 1:
        support = _polarised(observation, support, ridge)
    band, y, atoms = observation.band, observation.y, observation.atoms(support)
    if support.num_paths == 0:
        return Fit(support, atoms, y.new_zeros(len(y), 0, observation.num_subcarriers), y, energy(y, 2))
    gain = support.gains.solve(band, atoms[..., :rows], y[..., :rows], ridge)
    residual = band.subtract(y, gain, atoms)
    return Fit(support, atoms, gain, residual, energy(residual, 2))


def noise_ridge(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: the ridge of a prior in which the paths share the received power.

    It stops two paths from cancelling where the array is observed and adding up where it is not.
    """
    sharing = observation.num_values // fit.support.gains.groups(observation.num_subcarriers)
    return fit.given_or_residual_level(observation) / observation.mean_power * max(fit.support.num_paths, 1) / sharing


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
    return correlation * (1 - torch.eye(fit.support.num_paths, device=correlation.device))
