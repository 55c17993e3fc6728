"""The unfolded DL-OMP's learned score for peaks.

The classical score is a column's power over all subcarriers, so subarray 2 may answer with another
path's peak. Both peaks of one path vary over the subcarriers with the same delay. Counting the power
at that delay pairs them, and parts paths that are close in angle.
"""

import math
from dataclasses import dataclass

from torch import Tensor, nn

from nf_torch.estimators.dlomp.subarrays import Subarrays
from nf_torch.fitting.delays import chance_purity, delay_grid
from nf_torch.tensors import energy, pick, power, safe_divisor
from nf_torch.unfolding.learned import scalar

# A strength of 1 gives the full focus to a path with a sixth of its beam's power.
FOCUS_PER_PURITY = 6


@dataclass(frozen=True)
class Signature:
    """How the current path varies over the subcarriers.

    Attributes:
        tones: For each subarray, [trials, subcarriers], the unit-norm tone of the path's delay.
        focus: [trials], from 0 for the classical score to 1 for the power in the tone alone.
    """

    tones: tuple[Tensor, Tensor]
    focus: Tensor

    def matching(self, signal: Tensor, which: int) -> Tensor:
        """The part [trials, ...] of subarray `which`'s `signal` [trials, subcarriers, ...] that has the tone."""
        return (self.tones[which].conj()[:, None] @ signal)[:, 0]

    def score(self, total: Tensor, matching: Tensor) -> Tensor:
        """[trials, columns], from each column's `total` power and its `matching` correlation."""
        return total.lerp(power(matching), self.focus[:, None])

    @property
    def noise_terms(self) -> Tensor:
        """[trials], the score of noise alone, in units of one subcarrier's."""
        subcarriers = self.tones[0].shape[1]
        return subcarriers + self.focus * (1 + math.log(subcarriers) - subcarriers)


class Pairing(nn.Module):
    """Finds a path's signature. All layers share it, as only the last ones would give it a useful gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.strength = scalar(0)

    def forward(self, arrays: Subarrays, correlation: Tensor, best: Tensor) -> Signature:
        """The signature of the column `best` [trials] in subarray 1's `correlation` with W°."""
        delays = delay_grid(arrays.system, 4, arrays.level.dtype, arrays.level.device)
        beam = pick(correlation, best).detach()
        delay_m = delays.strongest(beam)
        lead = arrays.baseline * arrays.dictionary.cos_angles[best] * arrays.system.beam_squint
        first, second = delays.tone(delay_m), delays.tone(delay_m - lead)
        # Gains that follow no one delay have a low purity, and keep more of the classical score.
        # On few subcarriers any gains look pure, so there it counts for less.
        chance = chance_purity(arrays.level.new_tensor(beam.shape[1]))
        purity = power((first.conj() * beam).sum(1)) / safe_divisor(energy(beam)) * (1 - chance)
        return Signature((first, second), (FOCUS_PER_PURITY * self.strength * purity).clamp(0, 1))
