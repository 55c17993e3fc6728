"""The front end Φ as a linear operator. It either selects antennas or combines them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from nf_torch.tensors import Index, cat_trials, energy, normalised, power, safe_divisor, scaled, solve_gram, take

Spectrum = Callable[[Tensor], Tensor]
"""From a field [trials, rows, antennas] to Σ over the rows of |wᴴ row|², [trials, ...], for some columns w."""


@dataclass(frozen=True)
class Operator:
    """Φ, from N antenna signals to P measurements.

    Attributes:
        antennas: [1 or trials, used], the antennas that contribute, in ascending order.
        is_shared: Whether one Φ serves all trials. It stays false for a single trial of a batch with one Φ each.
    """

    num_antennas: int
    antennas: Tensor
    is_shared: bool

    @property
    def num_measurements(self) -> int:
        """P."""
        raise NotImplementedError

    @property
    def num_trials(self) -> int:
        """How many different Φ this holds."""
        raise NotImplementedError

    def __getitem__(self, trials: Index) -> Self:
        raise NotImplementedError

    def contents(self) -> list[Any]:
        """The type and the fields, which a `Memo` compares to recognise this Φ."""
        return [type(self), *(getattr(self, field.name) for field in fields(self))]

    @classmethod
    def cat(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        """One Φ per trial, from `parts` of one size that serve `counts` trials each."""
        raise NotImplementedError

    def like(self, signal: Tensor) -> Self:
        """The same Φ in the type and on the device of `signal`, to spare later conversions."""
        raise NotImplementedError

    def with_gains(self, gains: Tensor) -> Self:
        """Φ diag(`gains`): this front end behind antennas that have these complex gains, [antennas]."""
        raise NotImplementedError

    def weighted(self, weights: Tensor) -> Self:
        """diag(`weights`) Φ, for a complex factor on each measurement, [1 or trials, P]."""
        raise NotImplementedError

    def rows(self, kept: Tensor) -> Self:
        """Φ with only the measurements whose ascending indices are `kept`."""
        raise NotImplementedError

    def row_gram(self) -> Tensor | None:
        """Φ Φᴴ, [1 or trials, P, P], in double precision. None if that is the identity."""
        raise NotImplementedError

    def reordered(self, order: Tensor, y: Tensor) -> tuple[Self, Tensor]:
        """Φ for antennas that are listed in this `order` [antennas], and the measurements `y` that go with it."""
        raise NotImplementedError

    def conj(self) -> Self:
        """The complex conjugate of Φ."""
        raise NotImplementedError

    def at_used(self, field: Tensor) -> Tensor:
        """`field` [trials, ..., antennas] at the contributing `antennas`."""
        raise NotImplementedError

    def combine(self, field: Tensor) -> Tensor:
        """Measurements [trials, ..., P] from a field that is given at the contributing `antennas`."""
        raise NotImplementedError

    def measure(self, h: Tensor) -> Tensor:
        """Φ h: [trials, ..., antennas] to [trials, ..., measurements]."""
        return self.combine(self.at_used(h))

    def back_project(self, y: Tensor) -> Tensor:
        """Φᴴ y: [trials, ..., measurements] to [trials, ..., antennas]."""
        raise NotImplementedError

    def normal(self, amplitudes: Tensor, steering: Tensor) -> Tensor:
        """Re b̄ ⊙ ΦᴴΦ (b ⊙ v), for real `amplitudes` v [trials, columns, antennas] and `steering` b."""
        return (steering.conj() * self.back_project(self.measure(steering * amplitudes))).real

    def back_project_sum(self, y: Tensor, weights: Tensor) -> Tensor:
        """Σ over the second axis of Φᴴ `y` times `weights`, which are given at the contributing `antennas`."""
        raise NotImplementedError

    def pseudo_inverse(self, y: Tensor) -> Tensor:
        """Φ⁺ y, for `y` [trials, subcarriers, measurements]."""
        raise NotImplementedError

    def by_antenna(self, measured: Tensor, y: Tensor, field: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        """Two factors over the contributing antennas, whose products are the terms of (Φ a)ᴴ `y`.

        `measured` is Φ a, and `field` gives a itself where that is needed.
        """
        raise NotImplementedError

    def column_energy(self, like: Tensor, spectrum: Spectrum, weigh: Callable[[Tensor], Tensor]) -> Tensor:
        """‖Φ w‖², [1 or trials, ...], for the columns w of `spectrum`.

        `weigh` gives Σₙ pₙ |wₙ|² for powers p [trials, antennas], which is all that a selection needs.
        """
        raise NotImplementedError

    def group_gram(self, field: Tensor, group: Tensor, count: int) -> Tensor:
        """BᴴB, [trials, count, count], where column g of B is Φ times `field` [trials, antennas] on `group` g alone."""
        raise NotImplementedError

    def antenna_power(self, like: Tensor) -> Tensor:
        """The diagonal of Φᴴ Φ, [1 or trials, antennas], real, for the complex signal `like`."""
        raise NotImplementedError

    def orthogonalised(self, y: Tensor) -> tuple[Self, Tensor, Tensor]:
        """Uᴴ Φ, Uᴴ `y`, and the energies [1 or trials, P] of the rows, which the unitary U makes orthogonal."""
        raise NotImplementedError

    def stored(self) -> tuple[str, Tensor]:
        """The key and the array [1 or trials, ...] that describe Φ in a data file."""
        raise NotImplementedError


@dataclass(frozen=True)
class Selection(Operator):
    """Each measurement is one antenna, times its entry in `gains` [1 or trials, antennas] if there are any."""

    gains: Tensor | None = None

    @property
    def num_measurements(self) -> int:
        return self.antennas.shape[1]

    @property
    def num_trials(self) -> int:
        return len(self.antennas)

    def __getitem__(self, trials: Index) -> Self:
        if self.num_trials == 1:
            return self
        gains = self.gains if self.gains is None or len(self.gains) == 1 else _take(self.gains, trials)
        return replace(self, antennas=_take(self.antennas, trials), gains=gains)

    @classmethod
    def cat(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        gains = next((part.gains for part in parts if part.gains is not None), None)
        if gains is not None:
            ones = torch.ones_like(gains[:1])
            gains = cat_trials([ones if part.gains is None else part.gains for part in parts], counts)
        return cls(parts[0].num_antennas, cat_trials([part.antennas for part in parts], counts), False, gains)

    def like(self, signal: Tensor) -> Self:
        return replace(self, antennas=self.antennas.to(signal.device))

    def with_gains(self, gains: Tensor) -> Self:
        return replace(self, gains=gains[None] if self.gains is None else self.gains * gains)

    def weighted(self, weights: Tensor) -> Self:
        antennas, weights = torch.broadcast_tensors(self.antennas.to(weights.device), weights)
        gains = weights.new_ones(len(weights), self.num_antennas).scatter(1, antennas, weights)
        gains, shared = gains if self.gains is None else self.gains * gains, self.is_shared and len(gains) == 1
        return replace(self, antennas=antennas.contiguous(), is_shared=shared, gains=gains)

    def rows(self, kept: Tensor) -> Self:
        return replace(self, antennas=self.antennas[:, kept.to(self.antennas.device)])

    def row_gram(self) -> Tensor | None:
        if self.gains is None:
            return None
        return torch.diag_embed(power(self.at_used(self.gains.expand(self.num_trials, -1))).double())

    def reordered(self, order: Tensor, y: Tensor) -> tuple[Self, Tensor]:
        antennas, moved = order.argsort()[self.antennas.to(order.device)].sort(1)
        gains = None if self.gains is None else self.gains[:, order.to(self.gains.device)]
        return replace(self, antennas=antennas, gains=gains), y.gather(2, moved[:, None].expand_as(y))

    def conj(self) -> Self:
        return self if self.gains is None else replace(self, gains=self.gains.conj_physical())

    def _index(self, like: Tensor) -> Tensor:
        antennas = self.antennas.to(like.device)
        return antennas.view(len(antennas), *[1] * (like.ndim - 2), -1)

    def at_used(self, field: Tensor) -> Tensor:
        return field.gather(-1, self._index(field).expand(*field.shape[:-1], -1))

    def combine(self, field: Tensor) -> Tensor:
        if self.gains is None:
            return field
        return field * _across(self.at_used(self.gains.expand(self.num_trials, -1)), field)

    def back_project(self, y: Tensor) -> Tensor:
        field = y.new_zeros(*y.shape[:-1], self.num_antennas).scatter_(-1, self._index(y).expand_as(y), y)
        return field if self.gains is None else field * _across(self.gains.conj(), field)

    def normal(self, amplitudes: Tensor, steering: Tensor) -> Tensor:
        return amplitudes * (self._diagonal.to(amplitudes)[:, None] * power(steering))

    @property
    def _diagonal(self) -> Tensor:
        seen = self.stored()[1]
        return seen if self.gains is None else seen.to(self.gains.device) * power(self.gains.detach())

    def back_project_sum(self, y: Tensor, weights: Tensor) -> Tensor:
        return self.back_project((y * weights).sum(1))

    def pseudo_inverse(self, y: Tensor) -> Tensor:
        field = self.back_project(y)
        return field if self.gains is None else field / _across(safe_divisor(power(self.gains)), field)

    def by_antenna(self, measured: Tensor, y: Tensor, field: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        return measured, y

    def column_energy(self, like: Tensor, spectrum: Spectrum, weigh: Callable[[Tensor], Tensor]) -> Tensor:
        return weigh(self.antenna_power(like))

    def group_gram(self, field: Tensor, group: Tensor, count: int) -> Tensor:
        energies = power(field) * self.antenna_power(field)
        return torch.diag_embed(energies.new_zeros(len(field), count).index_add_(1, group, energies)).to(field)

    def antenna_power(self, like: Tensor) -> Tensor:
        return self._diagonal.to(like.device, like.dtype.to_real())

    def orthogonalised(self, y: Tensor) -> tuple[Self, Tensor, Tensor]:
        return self, y, power(self.combine(y.new_ones(self.antennas.shape)))

    def stored(self) -> tuple[str, Tensor]:
        mask = self.antennas.new_zeros(self.num_trials, self.num_antennas, dtype=torch.bool)
        return "antenna_mask", mask.scatter(1, self.antennas, True)


@dataclass(frozen=True)
class Combiner(Operator):
    """Each measurement is a weighted sum of all antennas: a row of `matrix` [1 or trials, measurements, antennas]."""

    matrix: Tensor

    @property
    def num_measurements(self) -> int:
        return self.matrix.shape[1]

    @property
    def num_trials(self) -> int:
        return len(self.matrix)

    def __getitem__(self, trials: Index) -> Self:
        return self if self.num_trials == 1 else replace(self, matrix=_take(self.matrix, trials))

    @classmethod
    def cat(cls, parts: Sequence[Self], counts: Sequence[int]) -> Self:
        return replace(parts[0], is_shared=False, matrix=cat_trials([part.matrix for part in parts], counts))

    def like(self, signal: Tensor) -> Self:
        return replace(self, antennas=self.antennas.to(signal.device), matrix=self.matrix.to(signal))

    def with_gains(self, gains: Tensor) -> Self:
        return replace(self, matrix=self.matrix.to(gains) * gains)

    def weighted(self, weights: Tensor) -> Self:
        matrix = weights[..., None] * self.matrix.to(weights)
        return replace(self, is_shared=self.is_shared and len(matrix) == 1, matrix=matrix)

    def rows(self, kept: Tensor) -> Self:
        return replace(self, matrix=self.matrix[:, kept.to(self.matrix.device)])

    def row_gram(self) -> Tensor | None:
        matrix = self.matrix.detach().to(torch.complex128 if self.matrix.is_complex() else torch.float64)
        return matrix @ matrix.mH

    def reordered(self, order: Tensor, y: Tensor) -> tuple[Self, Tensor]:
        return replace(self, matrix=self.matrix[..., order.to(self.matrix.device)]), y

    def conj(self) -> Self:
        return replace(self, matrix=self.matrix.conj_physical())

    def at_used(self, field: Tensor) -> Tensor:
        return field

    def combine(self, field: Tensor) -> Tensor:
        return _times(field, self.matrix.to(field).mT)

    def back_project(self, y: Tensor) -> Tensor:
        return _times(y, self.matrix.to(y).conj())

    def back_project_sum(self, y: Tensor, weights: Tensor) -> Tensor:
        return (self.back_project(y) * weights).sum(1)

    def pseudo_inverse(self, y: Tensor) -> Tensor:
        matrix, amplitude = normalised(self.matrix.to(y))
        if self.num_measurements > self.num_antennas:
            inverse = solve_gram((matrix.mH @ matrix)[:, None], matrix.mH[:, None])[:, 0]
        else:
            lengths = safe_divisor(energy(matrix)).sqrt()[..., None]  # The ridge then loads all rows equally.
            rows = matrix / lengths
            inverse = (solve_gram((rows @ rows.mH)[:, None], rows[:, None])[:, 0] / lengths).mH
        return y @ scaled(inverse, torch.reciprocal(amplitude)).mT

    def by_antenna(self, measured: Tensor, y: Tensor, field: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        return field(), self.back_project(y)

    def column_energy(self, like: Tensor, spectrum: Spectrum, weigh: Callable[[Tensor], Tensor]) -> Tensor:
        return spectrum(self.matrix.to(like).conj())

    def group_gram(self, field: Tensor, group: Tensor, count: int) -> Tensor:
        columns = field[:, None] * (group == torch.arange(count, device=group.device)[:, None])
        measured = self.combine(columns)
        return measured.conj() @ measured.mT

    def antenna_power(self, like: Tensor) -> Tensor:
        return power(self.matrix.to(like)).sum(1)

    def orthogonalised(self, y: Tensor) -> tuple[Self, Tensor, Tensor]:
        matrix = self.matrix.to(y)
        # Any unitary U describes the same pilots, so it needs no gradient.
        energies, rotation = torch.linalg.eigh((matrix @ matrix.mH).detach())
        return replace(self, matrix=rotation.mH @ matrix), _times(y, rotation.conj()), energies.clamp_min(0)

    def stored(self) -> tuple[str, Tensor]:
        return "combiner", self.matrix


def _take(stored: Tensor, trials: Index) -> Tensor:
    return take(stored, trials.to(stored.device) if isinstance(trials, Tensor) else trials)


def _across(values: Tensor, field: Tensor) -> Tensor:
    """`values` [1 or trials, n], shaped to multiply `field` [trials, ..., n]."""
    return values.view(len(values), *[1] * (field.ndim - 2), -1)


def _times(signal: Tensor, matrix: Tensor) -> Tensor:
    """`signal` [trials, ..., a] times `matrix` [1 or trials, a, b]."""
    if len(matrix) == 1:
        return signal @ matrix[0]
    return (signal.reshape(len(signal), -1, signal.shape[-1]) @ matrix).view(*signal.shape[:-1], matrix.shape[-1])
