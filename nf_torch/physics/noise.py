"""Noise that is not white, and the transform that makes it so."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.operators import Combiner, Operator
from nf_torch.tensors import Convertible, Index, Memo, cat_trials, energy, safe_divisor, same_values, take

# Relative to the largest eigenvalue. Below this, a covariance that was stored in single precision holds only rounding.
LEAST_NOISE = 1e-6
# Asymmetries and negative eigenvalues up to this relative size count as rounding error.
ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Colour(Convertible):
    """The shape of a noise covariance, C = σ² S U Λ Uᴴ S, where σ² is the mean of its diagonal.

    The whitener is W = U Λ^-½ Uᴴ S⁻¹, which leaves white noise of variance σ². Eigenvalues are raised to `LEAST_NOISE`
    times the largest. A direction with neither noise nor signal, as repeated rows of Φ leave, is dropped.

    Attributes:
        deviations: S, [1 or trials, P].
        values: Λ, [1 or trials, P].
        vectors: U, [1 or trials, P, P]. None if C is diagonal.
    """

    deviations: Tensor
    values: Tensor
    vectors: Tensor | None
    _whitened: Memo[tuple[Operator, Tensor]] = field(default_factory=Memo, repr=False)
    _front_end: Memo[MeasurementModel] = field(default_factory=Memo, repr=False)

    @classmethod
    @torch.inference_mode(False)
    def of(cls, covariance: Any, measurements: int) -> tuple["Colour", Tensor]:
        """The colour of `covariance` E[n nᴴ], [P, P] or [trials, P, P], and σ² [1 or trials]."""
        matrix = _square(covariance, measurements)
        diagonal = matrix.diagonal(dim1=1, dim2=2).real
        level, least = diagonal.mean(1), torch.where(diagonal > 0, diagonal, torch.inf).amin(1, keepdim=True)
        deviations = torch.where(diagonal > 0, diagonal, least.nan_to_num(posinf=1)).sqrt()
        correlation = matrix / deviations[:, None] / deviations[..., None]
        if (correlation - correlation.mH).abs().max() > ROUNDING:
            raise InputError("noise_covariance is not Hermitian; give E[n nᴴ] for the noise n of one subcarrier.")
        values, vectors = correlation.diagonal(dim1=1, dim2=2).real, None
        if correlation.triu(1).abs().max() > LEAST_NOISE:
            values, vectors = torch.linalg.eigh(correlation)
        if (diagonal < 0).any() or (values.amin(1) < -ROUNDING * values.amax(1)).any():
            raise InputError("noise_covariance has a negative eigenvalue; give a positive semidefinite matrix.")
        values = torch.where(level[:, None] > 0, values.clamp_min(0), 1)
        return cls(deviations / safe_divisor(level).sqrt()[:, None], values, vectors), level

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, trials: Index) -> "Colour":
        if len(self) == 1:
            return self
        trials = trials.cpu() if isinstance(trials, Tensor) else trials
        vectors = None if self.vectors is None else take(self.vectors, trials)
        return Colour(take(self.deviations, trials), take(self.values, trials), vectors)

    @classmethod
    def cat(cls, parts: Sequence["Colour | None"], counts: Sequence[int]) -> "Colour | None":
        """The colour of a batch whose `parts` serve `counts` trials each. None stands for white noise."""
        first = next((part for part in parts if part is not None), None)
        if first is None:
            return None
        ones = torch.ones_like(first.values[:1])
        colours = [cls(ones, ones, None) if part is None else part for part in parts]
        if len(first) == 1 and all(same_values(first._factors(), each._factors()) for each in colours):
            return first
        vectors = None
        if any(each.vectors is not None for each in colours):
            identity = torch.diag_embed(ones)
            vectors = cat_trials([identity if each.vectors is None else each.vectors for each in colours], counts)
        deviations = cat_trials([each.deviations for each in colours], counts)
        return cls(deviations, cat_trials([each.values for each in colours], counts), vectors)

    def _factors(self) -> list[Tensor | None]:
        return [self.deviations, self.values, self.vectors]

    def matrix(self) -> Tensor:
        """C / σ², [1 or trials, P, P]."""
        if self.vectors is None:
            return torch.diag_embed(self.values * self.deviations.square())
        factor = self.deviations[..., None] * self.vectors
        return (factor * self.values[:, None]) @ factor.mH

    def whiten(self, front_end: MeasurementModel, y: Tensor) -> tuple[MeasurementModel, Tensor]:
        """W Φ and W `y`. The first is kept, so batches that share their Φ and their noise pay for it once."""
        operator = front_end.operator
        inputs = [*operator.contents(), y.dtype, y.device]
        whitened, whitener = self._whitened.get(inputs, lambda: self._whitener(operator, y))
        # The kept front end holds `whitened`, so no other operator can have its id.
        white = self._front_end.get([front_end, id(whitened)], lambda: front_end.using(whitened))
        white.has_two_subarrays &= self.vectors is None
        return white, y * whitener[:, None] if self.vectors is None else y @ whitener.mT

    def _whitener(self, operator: Operator, like: Tensor) -> tuple[Operator, Tensor]:
        """W Φ, and W: [1 or trials, rows, P], or its diagonal [1 or trials, P]."""
        operator, floor = operator.like(like), LEAST_NOISE * self.values.amax(1, keepdim=True)
        weights = torch.maximum(self.values, floor).rsqrt()
        if self.vectors is None:
            diagonal = (weights / self.deviations).to(like)
            return operator.weighted(diagonal), diagonal

        def behind(mixing: Tensor) -> Tensor:
            trials = max(len(mixing), operator.num_trials)
            return operator.back_project(mixing.to(like).conj().expand(trials, -1, -1)).conj().resolve_conj()

        rotation, kept = self.vectors.mH / self.deviations[:, None], torch.ones_like(floor[0], dtype=torch.bool)
        if (silent := self.values < floor).any():
            signal = energy(behind(rotation)).cpu()
            kept = ~(silent & (signal < 10 * LEAST_NOISE * signal.amax(1, keepdim=True))).all(0)
        # Unless directions were dropped, rotate back by U, so that row p still weighs mostly measurement p.
        whitener = weights[..., None] * rotation
        whitener = (self.vectors @ whitener if kept.all() else whitener[:, kept]).to(like)
        antennas = torch.arange(operator.num_antennas, device=like.device)[None]
        shared = operator.is_shared and len(self) == 1
        return Combiner(operator.num_antennas, antennas, shared, behind(whitener)), whitener


def _square(covariance: Any, size: int) -> Tensor:
    """[1 or trials, `size`, `size`] on the CPU, in double precision: real channels' variances underflow in single."""
    try:
        matrix = covariance.detach() if isinstance(covariance, Tensor) else torch.from_numpy(np.array(covariance))
    except (TypeError, ValueError):
        raise InputError("noise_covariance is not an array of numbers; give a matrix.") from None
    if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (size, size) or matrix.numel() == 0:
        raise InputError(
            f"noise_covariance has shape {list(matrix.shape)}; give [{size}, {size}] for the {size} measurements, "
            "with the trials in front if it changes."
        )
    if not matrix.isfinite().all():
        raise InputError("noise_covariance holds NaN or infinity; give finite values.")
    return matrix.to("cpu", torch.complex128 if matrix.is_complex() else torch.float64).reshape(-1, size, size)
