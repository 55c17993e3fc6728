"""Fits the linear baseline to a run's own kind of channels, and never to a trial that it is scored on."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from nf_torch.diagnosis.dataset import DataSet
from nf_torch.errors import UnsupportedInput
from nf_torch.estimators.baselines.gmm import GMM
from nf_torch.estimators.baselines.lmmse import LMMSE
from nf_torch.evaluation.sources import Source
from nf_torch.fitting.estimate import Estimate, join
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import where_true

FOLDS = 4
FEWEST_TRIALS = 2 * FOLDS


class CrossFitted(nn.Module):
    """An `estimator` that is fitted to `source` when it first runs.

    A scenario gives its training stream. Trial i of a file belongs to fold i mod 4, and is estimated with what the
    other folds of the whole file teach, so its estimate depends neither on the batches nor on how many trials are run.
    """

    def __init__(self, estimator: LMMSE | GMM, source: Source) -> None:
        super().__init__()
        self.estimator, self.source = estimator, source

    @cached_property
    def _by_fold(self) -> list[LMMSE | GMM]:
        origin = self.source.origin
        if not isinstance(origin, DataSet):
            return [self.estimator.fit(origin, self.source.seed).to(self.source.device)]
        if not origin.has_channels:
            raise UnsupportedInput(f"It learns from true channels h, which {origin.path.name} does not hold.")
        if len(origin) < FEWEST_TRIALS:
            raise UnsupportedInput(
                f"It learns from a file's other trials, and needs {FEWEST_TRIALS}; this one has {len(origin)}."
            )
        return [
            copy.deepcopy(self.estimator).fit(self._outside(origin, fold)).to(self.source.device)
            for fold in range(FOLDS)
        ]

    def _outside(self, data: DataSet, fold: int) -> Iterator[Tensor]:
        """The channels of the other folds. Of too many, an even spread over the file."""
        others = np.flatnonzero(np.arange(len(data)) % FOLDS != fold)
        count = min(len(others), self.estimator.num_channels)
        for trial in others[np.arange(count) * len(others) // count].tolist():
            yield data.channels(trial, trial + 1, self.source.dtype).nan_to_num(0, 0, 0)

    def forward(self, pilots: Pilots, start: int) -> Estimate:
        """Estimate the run's trials from `start` on."""
        folds = (start + torch.arange(len(pilots), device=pilots.y.device)) % len(self._by_fold)
        present = folds.unique().tolist()
        members = [where_true(folds == fold) for fold in present]
        return join([self._by_fold[fold](pilots[each]) for fold, each in zip(present, members, strict=True)], members)
