"""The truth of a single snapshot."""

from dataclasses import replace

from nf_torch.evaluation.sources import Trials
from nf_torch.physics.system import System


def truth_at(system: System, truth: Trials, snapshot: int) -> Trials:
    """The `truth` of one snapshot, for `system.one_snapshot`. The user's position stays that at the first."""
    paths = None if truth.paths is None else truth.paths.per_snapshot(system)[snapshot]
    return replace(truth, h=None if truth.h is None else truth.h[:, snapshot], paths=paths, velocity=None)
