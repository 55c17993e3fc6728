"""Least-squares gains for paths whose angles and distances are given.

Gains follow one of two models. *Free* gains are one complex number per path and subcarrier, as in
the paper. A support that has delays takes *coherent* gains: one complex number per path.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.estimators.observation import Observation
from nf_torch.physics.band import Band
from nf_torch.tensors import Batch, energy, phasor, where_true

# Relative to the Gram matrix's diagonal: just enough to solve it when two paths coincide.
RIDGE = {torch.float32: 1e-5, torch.float64: 1e-12}
# In so many pilots, a path with a twentieth of the residual's energy stands out from the rest.
AMPLE_PILOTS = 400


@dataclass(frozen=True)
class Support(Batch):
    """The paths found so far, the paper's Λ. Each tensor is [trials, paths].

    Attributes:
        cos_angle: u, from antenna 0.
        inverse_distance: ρ = 1 / r, in 1/m.
        travel: c τ, the delay in metres. None for free gains.
        evidence: [trials, paths, stages], the power that each stage of the search saw in the path.
    """

    cos_angle: Tensor
    inverse_distance: Tensor
    travel: Tensor | None = None
    evidence: Tensor | None = None

    @property
    def num_paths(self) -> int:
        return self.cos_angle.shape[1]

    def only(self, paths: Tensor) -> "Support":
        """Each trial's `paths` [trials, count], in that order."""
        trials = torch.arange(len(paths), device=paths.device)[:, None]
        return self.map(lambda values: values[trials, paths])

    def where_better(self, other: "Support") -> "Support":
        """Each path from the support that has more evidence for it."""
        assert self.evidence is not None and other.evidence is not None
        better = other.evidence[..., -1] > self.evidence[..., -1]
        return self.map(
            lambda old, new: torch.where(better.view(*better.shape, *[1] * (old.ndim - 2)), new, old), other
        )

    def signature(self, band: Band) -> Tensor | None:
        """Each delay's phase on each subcarrier, [trials, paths, subcarriers]."""
        return None if self.travel is None else phasor(-band.offsets * self.travel[..., None])

    def amplitudes(self, band: Band, gain: Tensor) -> Tensor:
        """The numbers that are fitted, [trials, groups, paths], from `gain` [trials, paths, subcarriers]."""
        return gain.mT if self.travel is None else (gain[..., 0] * phasor(band.offsets[0] * self.travel))[:, None]


@dataclass(frozen=True)
class Fit(Batch):
    """A support with its best gains, in the scale of an Observation.

    Attributes:
        atoms: [trials, nodes, paths, measurements], the measured steering vectors.
        gain: [trials, paths, subcarriers].
        residual: [trials, subcarriers, measurements], the paper's z.
        cost: [trials], the residual's energy.
    """

    support: Support
    atoms: Tensor
    gain: Tensor
    residual: Tensor
    cost: Tensor

    @property
    def unknowns(self) -> float:
        """How many complex numbers were fitted; a real one counts as half."""
        return self.support.num_paths * (self.gain.shape[2] + 1 if self.support.travel is None else 2.5)

    @property
    def path_energy(self) -> Tensor:
        """[trials, paths]: what each path alone puts in the pilots."""
        return energy(self.gain) * energy(self.atoms[:, self.atoms.shape[1] // 2])

    def noise_level(self, observation: Observation) -> Tensor:
        """[trials]: the known noise variance, or the one that this residual implies."""
        return observation.noise_level(self.cost, self.unknowns)

    def residual_level(self, observation: Observation) -> Tensor:
        """[trials]: the variance of this residual, which holds the noise and what the paths miss."""
        return replace(observation, noise=None).noise_level(self.cost, self.unknowns)

    def cautious_level(self, observation: Observation) -> Tensor:
        """[trials]: the noise level, raised to the residual's in case the given variance is too small.

        In few pilots a handful of paths still to be found would pass for noise, so there it counts in part.
        """
        credit = min(observation.y[0].numel() / AMPLE_PILOTS, 1)
        return torch.maximum(self.noise_level(observation), credit * self.residual_level(observation))


def gram_matrices(band: Band, vectors: Tensor, signature: Tensor | None) -> Tensor:
    """Inner products of `vectors` [trials, nodes, paths, kinds, measurements] with each other.

    Returns [trials, groups, paths, kinds, paths, kinds]. A group is the subcarriers that share their
    gains: each one alone, or all of them if the paths have a `signature`.
    """
    paths, kinds = vectors.shape[2:4]
    flat = vectors.flatten(2, 3)
    at_nodes = (flat @ flat.mH).mT
    if signature is None:
        return (band.spread @ at_nodes.flatten(2)).unflatten(2, (paths, kinds, paths, kinds))
    weights = ((signature.conj()[:, :, None] * signature[:, None]) @ band.spread).movedim(-1, 1)
    at_nodes = at_nodes.unflatten(3, (paths, kinds)).unflatten(2, (paths, kinds))
    return (at_nodes * weights[:, :, :, None, :, None]).sum(1, keepdim=True)


def solve_gram(gram: Tensor, right: Tensor, ridge: Tensor | None = None) -> Tensor:
    """Solve `gram` [trials, groups, n, n] for `right` [trials, groups, n, columns].

    `ridge` [trials] is relative to the diagonal. `torch.linalg.lstsq` is not repeatable in batches.
    """
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real.mean(-1)
    relative = RIDGE[diagonal.dtype] if ridge is None else RIDGE[diagonal.dtype] + ridge[:, None]
    load = (diagonal * relative).clamp_min(torch.finfo(diagonal.dtype).tiny)
    identity = torch.eye(gram.shape[-1], dtype=load.dtype, device=load.device)
    return torch.linalg.solve_ex(gram + load[..., None, None] * identity, right).result


def fit_gains(observation: Observation, support: Support, ridge: Tensor | None = None, rows: int | None = None) -> Fit:
    """Fit the gains to the first `rows` measurements (default: all) and subtract the paths from all."""
    band, y = observation.band, observation.y
    atoms = observation.measure(band.atoms(observation.positions, support.cos_angle, support.inverse_distance))
    if support.num_paths == 0:
        return Fit(support, atoms, y.new_zeros(len(y), 0, y.shape[1]), y, energy(y, 2))
    signature = support.signature(band)
    gram = gram_matrices(band, atoms[..., None, :rows], signature)[:, :, :, 0, :, 0]
    correlation = band.correlate(atoms[..., :rows], y[..., :rows])
    if signature is None:
        gain = solve_gram(gram, correlation.mT[..., None], ridge)[..., 0].mT
    else:
        gain = solve_gram(gram, (signature.conj() * correlation).sum(-1)[:, None, :, None], ridge)[:, 0] * signature
    residual = band.subtract(y, gain, atoms)
    return Fit(support, atoms, gain, residual, energy(residual, 2))


def noise_ridge(observation: Observation, fit: Fit) -> Tensor:
    """[trials]: the ridge of a prior in which the paths share the received power.

    It stops two paths from cancelling where the array is observed and adding up where it is not.
    """
    sharing = observation.y[0].numel() if fit.support.travel is not None else observation.y.shape[2]
    return fit.noise_level(observation) / observation.mean_power * max(fit.support.num_paths, 1) / sharing


def better_of(fit: Fit, trials: Tensor, other: Fit) -> Fit:
    """`fit`, with those of these `trials` replaced in which `other` leaves less residual."""
    wins = where_true(other.cost < fit.cost[trials])
    return fit.put(trials[wins], other[wins]) if len(wins) else fit
