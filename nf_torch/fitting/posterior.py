"""The posterior of a linear Gaussian model, and sparse Bayesian learning of its prior.

    y = A x + n,    x ~ CN(0, diag γ),    n ~ CN(0, diag 1 / w)

A holds the atoms, γ their prior powers and w each row's precision, which is 0 where nothing was measured. The columns
of y are independent draws of x and n. All that follows needs only K = A diag(γ) Aᴴ + diag(1 / w), the covariance of y.
Leading axes are batch axes, and broadcast.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.tensors import RIDGE, energy, power, safe_divisor


def _factor_of_identity_plus(gram: Tensor) -> Tensor:
    """The Cholesky factor of I + `gram`."""
    return torch.linalg.cholesky_ex(gram + torch.eye(gram.shape[-1], device=gram.device)).L


class WienerFilter:
    """K⁻¹ for a signal with this `covariance` [..., rows, rows], in noise with this `precision` [..., rows].

    It factorises I + √w C √w, which stays well defined for rows with w = 0.
    """

    def __init__(self, covariance: Tensor, precision: Tensor) -> None:
        self._root_precision = root = precision.sqrt()[..., None]
        self._factor = _factor_of_identity_plus(root * covariance * root.mT)

    def solve(self, values: Tensor) -> Tensor:
        """K⁻¹ `values`, [..., rows, columns]. Rows that were not measured are zero."""
        return self._root_precision * self._solve_whitened(self._root_precision * values)

    def _solve_whitened(self, values: Tensor) -> Tensor:
        return torch.cholesky_solve(values, self._factor)

    @cached_property
    def inverse(self) -> Tensor:
        """K⁻¹, [..., rows, rows]."""
        return self.solve(torch.eye(self._root_precision.shape[-2], device=self._factor.device).to(self._factor))

    @property
    def log_determinant(self) -> Tensor:
        """ln det K over the measured rows, [...]."""
        of_noise = safe_divisor(self._root_precision).log().sum((-2, -1))
        return 2 * (self._factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1) - of_noise)


class Posterior(WienerFilter):
    """x given y. It solves a system of the size of the rows or of the atoms, whichever is smaller.

    Args:
        atoms: A, [..., rows, atoms].
        powers: γ, [..., atoms].
        precision: w, [..., rows].
        data: y, [..., rows, columns].
    """

    def __init__(self, atoms: Tensor, powers: Tensor, precision: Tensor, data: Tensor) -> None:
        self.atoms, self.powers, self.data = atoms, powers, data
        self._whitened_atoms: Tensor | None = None
        if atoms.shape[-2] <= atoms.shape[-1]:
            super().__init__((atoms * powers[..., None, :]) @ atoms.mH, precision)
        else:
            self._root_precision = precision.sqrt()[..., None]
            self._whitened_atoms = self._root_precision * atoms * powers.sqrt()[..., None, :]
            self._factor = _factor_of_identity_plus(self._whitened_atoms.mH @ self._whitened_atoms)

    def _solve_whitened(self, values: Tensor) -> Tensor:
        if (tall := self._whitened_atoms) is None:
            return super()._solve_whitened(values)
        return values - tall @ torch.cholesky_solve(tall.mH @ values, self._factor)  # Woodbury's identity.

    @cached_property
    def weights(self) -> Tensor:
        """K⁻¹ y, [..., rows, columns]."""
        return self.solve(self.data)

    @cached_property
    def correlation(self) -> Tensor:
        """aᴴ K⁻¹ y for each atom a, [..., atoms, columns]."""
        return self.atoms.mH @ self.weights

    @property
    def sensitivity(self) -> Tensor:
        """aᴴ K⁻¹ a, [..., atoms]: the mean of |`correlation`|² if the prior is right."""
        white = self._root_precision * self.atoms
        if self._whitened_atoms is None:
            return power(torch.linalg.solve_triangular(self._factor, white, upper=False)).sum(-2)
        return (white.conj() * self._solve_whitened(white)).real.sum(-2)

    @property
    def mean(self) -> Tensor:
        """E[x | y] = diag(γ) Aᴴ K⁻¹ y, [..., atoms, columns]."""
        return self.powers[..., None] * self.correlation

    @property
    def variances(self) -> Tensor:
        """Var[x | y] = γ - γ² aᴴ K⁻¹ a, [..., atoms]."""
        return (self.powers - self.powers.square() * self.sensitivity).clamp_min(0)

    @property
    def evidence(self) -> Tensor:
        """ln p(y), [...], over the measured rows of all columns."""
        rows = (self._root_precision > 0).sum((-2, -1))
        fit = (self.data.conj() * self.weights).real.sum((-2, -1))
        return -fit - self.data.shape[-1] * (self.log_determinant + rows * math.log(math.pi))

    @property
    def leave_one_out(self) -> Tensor:
        """Each measured row minus what all the others predict for it: (K⁻¹ y)ᵢ / (K⁻¹)ᵢᵢ, [..., rows, columns]."""
        return self.weights / safe_divisor(self.inverse.diagonal(dim1=-2, dim2=-1).real)[..., None]

    def predict(self, atoms: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [..., new rows, columns] and the variance [..., new rows] of B x, for other rows B of `atoms`."""
        weighted = atoms * self.powers[..., None, :]
        cross = weighted @ self.atoms.mH
        explained = (cross * self.solve(cross.mH).mT).real.sum(-1)
        return cross @ self.weights, ((weighted * atoms.conj()).real.sum(-1) - explained).clamp_min(0)


class SharedAtoms:
    """`atoms` [batch, rows, atoms] that serve many priors, under white noise of variance 1.

    It keeps each atom's a aᴴ, so that all covariances and all sensitivities take one real matrix product each.
    """

    def __init__(self, atoms: Tensor) -> None:
        self.atoms = atoms
        self.outer = torch.view_as_real(atoms.mT[..., None] * atoms.mH[..., None, :]).flatten(2)

    def posterior(self, powers: Tensor, data: Tensor) -> Posterior:
        """For `powers` [batch, priors, atoms] and `data` [batch, priors, rows, columns]."""
        return _OnSharedAtoms(self, powers, data)


class _OnSharedAtoms(Posterior):
    def __init__(self, shared: SharedAtoms, powers: Tensor, data: Tensor) -> None:
        self.atoms, self.powers, self.data, self._shared = shared.atoms[:, None], powers, data, shared
        rows = data.shape[2]
        self._root_precision, self._whitened_atoms = powers.new_ones(rows, 1), None
        covariance = torch.view_as_complex((powers @ shared.outer).unflatten(2, (rows, rows, 2)))
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + RIDGE[powers.dtype] / 4).add_(1)
        self._factor = torch.linalg.cholesky_ex(covariance).L

    def solve(self, values: Tensor) -> Tensor:
        return torch.cholesky_solve(values, self._factor)

    @cached_property
    def correlation(self) -> Tensor:
        columns = self.weights.mT
        return (columns.flatten(1, 2) @ self._shared.atoms.conj()).unflatten(1, columns.shape[1:3]).mT

    @property
    def sensitivity(self) -> Tensor:
        return torch.view_as_real(torch.cholesky_inverse(self._factor).contiguous()).flatten(2) @ self._shared.outer.mT


def by_column(atoms: Tensor, powers: Tensor, precision: Tensor, data: Tensor) -> Posterior:
    """The posterior for a `precision` [batch, rows, columns] that differs between columns, or [batch, rows, 1].

    It has a second batch axis, over the columns that need a solve of their own. `joined_columns` removes that.
    """
    groups = data.mT[..., None] if precision.shape[2] > 1 else data[:, None]
    return Posterior(atoms[:, None], powers[:, None], precision.mT, groups)


def joined_columns(values: Tensor) -> Tensor:
    """From [batch, groups, rows, columns of a group], as `by_column` gives, to [batch, rows, columns]."""
    return values.transpose(1, 2).flatten(2)


@torch.no_grad()
def learned_prior(
    atoms: Tensor, data: Tensor, measured: Tensor, noise_share: float, least_noise: Tensor | float, iterations: int
) -> tuple[Tensor, Tensor]:
    """The powers γ [batch, atoms] and the noise variance σ² [batch] that make `data` likeliest.

    This is sparse Bayesian learning with MacKay's fixed point, with sums over the columns:

        γ ← γ Σ |aᴴ K⁻¹ y|² / Σ aᴴ K⁻¹ a,    σ² ← σ² Σ ‖K⁻¹ y‖² / Σ tr K⁻¹

    Args:
        atoms: [1 or batch, rows, atoms], with entries of about unit size.
        data: [batch, rows, columns], and zero where it is not `measured` [batch, rows, 1 or columns].
        noise_share: The share of the mean power that counts as noise at the start. The atoms share the rest equally.
        least_noise: The least σ² as a share of the mean power, a number or [batch]. It bounds the condition number.
    """
    live = (data != 0).any(1)
    level = safe_divisor(energy(data, 2) / (measured & live[:, None]).sum((1, 2)).clamp_min(1))
    columns = live if measured.shape[2] > 1 else live.sum(1, keepdim=True)
    if measured.shape[2] == 1 and data.shape[2] > data.shape[1]:
        data = torch.linalg.qr(data.mH, mode="r").R.mH  # Fewer columns with the same y yᴴ.
    noise, powers = (
        noise_share * level,
        ((1 - noise_share) * level / atoms.shape[2])[:, None].expand(-1, atoms.shape[2]),
    )
    for _ in range(iterations):
        posterior = by_column(atoms, powers, measured / noise[:, None, None], data)
        inverse = (posterior.inverse * columns[..., None, None]).sum(1)
        weights = joined_columns(posterior.inverse @ posterior.data)
        powers = powers * energy(atoms.mH @ weights) / safe_divisor((atoms.conj() * (inverse @ atoms)).real.sum(1))
        trace = inverse.diagonal(dim1=1, dim2=2).real.sum(1)
        noise = (noise * energy(weights, 2) / safe_divisor(trace)).maximum(least_noise * level)
    return powers, noise
