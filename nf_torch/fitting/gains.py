"""How a path's gain varies over the subcarriers: its basis, and how many numbers it fits.

Every model writes the gains as g[l, m] = s[l, m] a[G(m), l]. The amplitudes a are fitted by least squares.
The signature s, and the groups G of subcarriers that share an amplitude, are the model's own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from nf_torch.physics.band import Band
from nf_torch.tensors import Batch, phasor, solve_gram

Count = TypeVar("Count", bound=int | Tensor)


@dataclass(frozen=True)
class GainModel(Batch):
    """The gain model of some paths. Its tensors are [trials, paths, ...]."""

    def groups(self, subcarriers: Count) -> Count | int:
        """How many amplitudes a path has."""
        raise NotImplementedError

    def parameters(self) -> list[Tensor]:
        """The real numbers, each [trials, paths], that Gauss-Newton moves along with a path's place."""
        raise NotImplementedError

    def with_parameters(self, values: Tensor) -> Self:
        """The model at other `values` [trials, paths, parameters]."""
        raise NotImplementedError

    def phase_slopes(self, band: Band) -> list[Tensor]:
        """For each parameter, [nodes]: the phase in rad that one unit of it takes off the gain."""
        raise NotImplementedError

    def similarity(self, band: Band) -> Tensor | float:
        """[trials, paths, paths]: the largest correlation that two paths' gains can have."""
        raise NotImplementedError

    def amplitudes(self, band: Band, gain: Tensor) -> Tensor:
        """a, [trials, groups, paths], from `gain` [trials, paths, subcarriers]."""
        raise NotImplementedError

    def gram(self, band: Band, vectors: Tensor, weights: Tensor | None) -> Tensor:
        """Inner products over each group, [trials, groups, paths, kinds, paths, kinds].

        `vectors` are [trials, nodes, paths, kinds, measurements], such as atoms and their derivatives. `weights`
        are those of the `Observation`.
        """
        raise NotImplementedError

    def solve(self, band: Band, atoms: Tensor, y: Tensor, ridge: Tensor | None, weights: Tensor | None) -> Tensor:
        """g = argmin ‖y - Σₗ gₗ bₗ‖², [trials, paths, subcarriers], for `atoms` b [trials, nodes, paths, P]."""
        raise NotImplementedError

    def delay_m_or_nan(self, like: Tensor) -> Tensor:
        """c τ, [trials, paths] as `like`, in metres; NaN if the model has no delay."""
        raise NotImplementedError

    def shaped(self, atoms: Tensor, at: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """`atoms` [trials, nodes, paths, antennas] times the paths' profiles, `at` the antennas that they hold."""
        return atoms

    def profile_numbers(self) -> Tensor | float:
        """[trials]: the real numbers that were fitted for all paths' profiles."""
        return 0.0

    def visibility(self, like: Tensor, antennas: int) -> Tensor:
        """[trials, paths, antennas]: the amplitude along the array, for paths as in `like` [trials, paths]."""
        return like.new_ones(()).expand(*like.shape, antennas)


def _products(vectors: Tensor) -> Tensor:
    """[trials, nodes, paths, kinds, paths, kinds]: the inner products at each node."""
    flat, shape = vectors.flatten(2, 3), vectors.shape[2:4]
    return (flat @ flat.mH).mT.unflatten(3, shape).unflatten(2, shape)


def _gram_by_subcarrier(band: Band, vectors: Tensor, weights: Tensor | None) -> Tensor:
    """[trials, subcarriers, paths, kinds, paths, kinds]: the weighted inner products on each subcarrier."""
    shape = (*vectors.shape[2:4], *vectors.shape[2:4])
    if weights is None or weights.shape[2] == 1:
        gram = band.spread @ _products(vectors).flatten(2)
        return (gram if weights is None else gram * weights).unflatten(2, shape)
    flat = vectors.flatten(2, 3)
    terms = (flat.conj()[:, :, :, None] * flat[:, :, None]).flatten(2, 3)
    by_node = weights.to(terms)[:, None] @ terms.mT
    return (by_node * band.spread.T[..., None]).sum(1).unflatten(2, shape)


@dataclass(frozen=True)
class FreeGains(GainModel):
    """One complex gain per path and subcarrier, as in the paper."""

    def groups(self, subcarriers: Count) -> Count:
        return subcarriers

    def parameters(self) -> list[Tensor]:
        return []

    def with_parameters(self, values: Tensor) -> Self:
        return self

    def phase_slopes(self, band: Band) -> list[Tensor]:
        return []

    def similarity(self, band: Band) -> float:
        return 1.0

    def amplitudes(self, band: Band, gain: Tensor) -> Tensor:
        return gain.mT

    def gram(self, band: Band, vectors: Tensor, weights: Tensor | None) -> Tensor:
        return _gram_by_subcarrier(band, vectors, weights)

    def solve(self, band: Band, atoms: Tensor, y: Tensor, ridge: Tensor | None, weights: Tensor | None) -> Tensor:
        gram = self.gram(band, atoms[..., None, :], weights)[:, :, :, 0, :, 0]
        return solve_gram(gram, band.correlate(atoms, y).mT[..., None], ridge)[..., 0].mT

    def delay_m_or_nan(self, like: Tensor) -> Tensor:
        return torch.full_like(like, torch.nan)


@dataclass(frozen=True)
class CoherentGains(GainModel):
    """One complex gain and one delay per path: g[l, m] = aₗ exp(-j2π f_m τₗ).

    Attributes:
        delay_m: c τ, [trials, paths], the delay in metres.
    """

    delay_m: Tensor

    def signature(self, band: Band) -> Tensor:
        """Each delay's phase on each subcarrier, [trials, paths, subcarriers]."""
        return phasor(-band.offsets * self.delay_m[..., None])

    def groups(self, subcarriers: Count) -> int:
        return 1

    def parameters(self) -> list[Tensor]:
        return [self.delay_m]

    def with_parameters(self, values: Tensor) -> Self:
        return replace(self, delay_m=values[..., 0])

    def phase_slopes(self, band: Band) -> list[Tensor]:
        return [band.node_offsets]

    def similarity(self, band: Band) -> Tensor:
        signature = self.signature(band).detach()
        return (signature @ signature.mH).abs() / signature.shape[2]

    def amplitudes(self, band: Band, gain: Tensor) -> Tensor:
        return (gain[..., 0] * phasor(band.offsets[0] * self.delay_m))[:, None]

    def gram(self, band: Band, vectors: Tensor, weights: Tensor | None) -> Tensor:
        return _gram_over_band(band, vectors, self.signature(band), weights)

    def solve(self, band: Band, atoms: Tensor, y: Tensor, ridge: Tensor | None, weights: Tensor | None) -> Tensor:
        signature = self.signature(band)
        gram = _gram_over_band(band, atoms[..., None, :], signature, weights)[:, :, :, 0, :, 0]
        correlation = (signature.conj() * band.correlate(atoms, y)).sum(-1)
        return solve_gram(gram, correlation[:, None, :, None], ridge)[:, 0] * signature

    def delay_m_or_nan(self, like: Tensor) -> Tensor:
        return self.delay_m

    def with_profiles(self, antennas: int) -> "ProfiledGains":
        """The same gains, with a flat profile where they have none."""
        flat = self.delay_m.new_ones(*self.delay_m.shape, antennas)
        return ProfiledGains(self.delay_m, flat, torch.zeros_like(self.delay_m))

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """As `Batch.map`. If only some of the models have profiles, the others first get flat ones."""
        models: Any = (self, *others)
        if len({type(model) for model in models}) > 1:
            antennas = next(model.profile.shape[2] for model in models if isinstance(model, ProfiledGains))
            models = [model.with_profiles(antennas) for model in models]
        return Batch.map(models[0], function, *models[1:])


@dataclass(frozen=True)
class ProfiledGains(CoherentGains):
    """Coherent gains that also vary along the array: g[l, m] vₗ[n]. Gauss-Newton holds the profiles v fixed.

    Attributes:
        profile: v, [trials, paths, antennas], with a peak of 1.
        numbers: [trials, paths], the real numbers that were fitted for it.
    """

    profile: Tensor
    numbers: Tensor

    def with_profiles(self, antennas: int) -> "ProfiledGains":
        return self

    def shaped(self, atoms: Tensor, at: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        return atoms * (self.profile if at is None else at(self.profile))[:, None]

    def profile_numbers(self) -> Tensor:
        return self.numbers.sum(1)

    def visibility(self, like: Tensor, antennas: int) -> Tensor:
        return self.profile


def _gram_over_band(band: Band, vectors: Tensor, signature: Tensor, weights: Tensor | None) -> Tensor:
    """Σ over the subcarriers of the inner products of `vectors` times their paths' `signature`."""
    pairs = signature.conj()[:, :, None] * signature[:, None]
    if weights is not None and weights.shape[2] > 1:
        products, factors = _gram_by_subcarrier(band, vectors, weights), pairs
    else:  # The sum over the subcarriers then reduces to one over the nodes.
        products = _products(vectors)
        factors = (pairs if weights is None else pairs * weights.mT[:, None]) @ band.spread
    return (products * factors.movedim(-1, 1)[:, :, :, None, :, None]).sum(1, keepdim=True)
