"""Fits a few paths to most of the pilots, and scores them on the rest, where no overfitting helps."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nf_torch.estimators.coherent.finder import PathFinder
from nf_torch.estimators.coherent.module import search_for
from nf_torch.estimators.coherent.newton import Newton, NewtonLayer
from nf_torch.estimators.coherent.search.combining import CoherentCombining, NoncoherentCombining
from nf_torch.fitting.held_out import Folds
from nf_torch.fitting.observation import Observation
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy, safe_divisor
from nf_torch.unfolding.diffuse import DiffuseStage

# From this number on, subcarriers are held out too: paths at many delays would fit any gains on those that they see.
FEWEST_SUBCARRIERS = 12
# The fewest subcarriers and measurements in which noise can be told from the channel without a model.
FEWEST_ROWS, FEWEST_COLUMNS = 4, 8
NEWTON_LAYERS = 3


def _shuffled(count: int, device: torch.device) -> Tensor:
    return torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu").to(device)


@dataclass(frozen=True)
class Prediction:
    """What paths make of the held-out pilots.

    Attributes:
        missed: [trials], the energy of their error over that of those pilots.
        paths: [trials], their number.
        y: [trials, subcarriers, measurements], the pilots that they predict everywhere, as `Observation` scales them.
    """

    missed: Tensor
    paths: Tensor
    y: Tensor

    @property
    def share(self) -> float:
        """The mean share of the held-out energy that is predicted."""
        return float(1 - self.missed.mean())


@dataclass(frozen=True)
class Split:
    """Pilots of which a quarter of the measurements is held out, and of the subcarriers if paths have delays.

    The paths' places and delays come from neither. Their gains come from the other measurements of every subcarrier.

    Attributes:
        seen: The indices of the subcarriers that are fitted.
        scored: Those of the subcarriers on which the held-out measurements are scored.
    """

    folds: Folds
    seen: Tensor
    scored: Tensor
    free_gains: bool

    @classmethod
    def of(cls, pilots: Pilots, free_gains: bool) -> "Split":
        """A given noise variance is not used, as it may be wrong."""
        whole = Observation.of(pilots.front_end.system, Pilots(pilots.y, pilots.front_end))
        count = whole.num_subcarriers
        seen = scored = torch.arange(count, device=whole.y.device)
        if count >= FEWEST_SUBCARRIERS and not free_gains:
            order = _shuffled(count, seen.device)
            scored, seen = order[: count // 4], order[count // 4 :].sort().values
        return cls(Folds.of(whole, 1), seen, scored, free_gains)

    def _held(self, y: Tensor) -> Tensor:
        return y[:, self.scored][..., self.folds.held[0]]

    @property
    def num_values(self) -> int:
        """The held-out values of a trial."""
        return len(self.scored) * self.folds.held.numel()

    def _missed(self, y: Tensor) -> Tensor:
        truth = self._held(self.folds.whole.signal)
        return energy((truth - self._held(y)) * (truth != 0), 2) / safe_divisor(energy(truth, 2))

    def predicted(self, most: int) -> Prediction:
        """By the paths that stand out, up to `most`."""
        whole, kept = self.folds.whole, self.folds.kept
        seen = kept.on(self.seen)
        search = search_for(seen, NoncoherentCombining() if self.free_gains else CoherentCombining())
        newton = Newton(torch.nn.ModuleList(NewtonLayer() for _ in range(NEWTON_LAYERS)))
        support = PathFinder(search, newton, "auto" if most > 1 else 1, most, False, False)(seen).support
        y, paths = torch.zeros_like(whole.signal), support.counts.to(whole.scale)
        if support.slots:
            gain = support.gains.solve(kept.band, kept.atoms(support), kept.signal, None, None)
            y = whole.band.synthesize(gain, whole.atoms(support))
        return Prediction(self._missed(y), paths, y)

    @cached_property
    def beam_share(self) -> float:
        """The mean share of the held-out measurements that the diffuse stage predicts. It fits any cluster."""
        whole, kept = self.folds.whole, self.folds.kept
        h = DiffuseStage(kept.system, False).rest(kept, kept.signal).h
        return float(1 - self._missed(whole.operator.measure(h)).mean())

    @cached_property
    def noise_share(self) -> Tensor | None:
        """[trials]: the share of the energy that is noise, whatever the array is, or None if the pilots are too few.

        Half of the measurements give the patterns over the subcarriers that the channel follows. The other half hold
        noise alone outside those.
        """
        y = self.folds.whole.signal
        y = y[..., (y != 0).any(1).any(0)].to(torch.complex128)
        rows, columns = y.shape[1:]
        if rows < FEWEST_ROWS or columns < FEWEST_COLUMNS:
            return None
        first, second = y[..., _shuffled(columns, y.device)].chunk(2, 2)
        rank = min(rows // 2, first.shape[2])
        patterns = torch.linalg.svd(first, full_matrices=False).U[..., :rank]
        outside = energy(second - patterns @ (patterns.mH @ second), 2)
        return (
            (outside / safe_divisor(energy(second, 2)) * rows / (rows - rank)).clamp_max(1).to(self.folds.whole.scale)
        )
