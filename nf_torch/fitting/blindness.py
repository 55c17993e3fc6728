"""What a front end does not see: its null space, and how much of that no model can fill in."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nf_torch.physics.operators import Combiner, Operator
from nf_torch.physics.system import System
from nf_torch.tensors import Batch, Memo, energy, safe_divisor, summed_power

# On the Gram matrix of unit rows, so that a row that repeats others adds nothing.
RIDGE = 1e-4
# The unevenness of the beams' coverage that counts as wholly blind. Sums over fixed subarrays have about this much.
BLIND_UNEVENNESS = 0.4


def unseen_part(operator: Operator, h: Tensor) -> Tensor:
    """h - Φ⁺ Φ h, for `h` [trials, rows, antennas]."""
    return h - operator.pseudo_inverse(operator.measure(h))


@dataclass(frozen=True)
class Coverage(Batch):
    """How a front end shares its measurements among antennas and directions. Each is [trials, ...].

    A selection or random phases take the same share p of every beam, so a sparse channel can be completed. A codebook
    takes all of some beams and nothing of others, which gives their shares the largest variance, p (1 - p).

    Attributes:
        antennas: [trials, antennas], the diagonal of Φ⁺ Φ.
        concentration: mean share² / p², from 1 to 1 / p: the factor by which Φ narrows the directions that it sees.
        blindness: The shares' variance over `BLIND_UNEVENNESS` p (1 - p), up to 1. It is 0 for a selection.
    """

    antennas: Tensor
    concentration: Tensor
    blindness: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, system: System, operator: Operator, y: Tensor) -> "Coverage":
        """For the pilots `y` [trials, subcarriers, measurements]."""
        if not isinstance(operator, Combiner):
            seen = (operator.antenna_power(y) > 0).to(y.real).expand(len(y), -1)
            return cls(seen, torch.ones_like(seen[:, 0]), torch.zeros_like(seen[:, 0]))
        inputs = (operator.matrix.detach().to(y), system)
        coverage = _LAST.get(inputs, lambda: cls._of_combiner(*inputs))
        return coverage.map(lambda each: each.expand(len(y), *each.shape[1:]))

    @classmethod
    def _of_combiner(cls, matrix: Tensor, system: System) -> "Coverage":
        rows, count = matrix / safe_divisor(energy(matrix)).sqrt()[..., None], matrix.shape[1]
        gram = rows @ rows.mH + RIDGE * torch.eye(count, dtype=rows.real.dtype, device=rows.device)
        basis = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, rows, upper=False)
        beams = system.array.beams(2)
        shares = summed_power(basis.conj(), beams.analyse, 4 * system.num_antennas).flatten(1)
        mean = safe_divisor(shares.mean(1))
        # Random rows differ from beam to beam too, but such differences do not mislead.
        variance = (shares.var(1, correction=0) - 2 * mean.square() * (1 - mean) / count).clamp_min(0)
        blindness = variance / (BLIND_UNEVENNESS * mean * (1 - mean)).clamp_min(1e-3)
        return cls(energy(basis.mT).clamp_max(1), 1 + variance / mean.square(), blindness.clamp_max(1))


_LAST: Memo[Coverage] = Memo()
