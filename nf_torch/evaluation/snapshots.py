"""The truth of a single snapshot."""

from dataclasses import replace

from nf_torch.evaluation.sources import Trials
from nf_torch.physics.system import System


def truth_at(system: System, truth: Trials, snapshot: int) -> Trials:
    """The `truth` of one snapshot, for `system.one_snapshot`."""
    paths = truth.paths
    if paths is not None:
        gain = paths.gain * paths.snapshot_factor(system)[..., snapshot]
        paths = replace(paths, gain=gain, doppler=None, port_gain=None)
    return replace(truth, h=None if truth.h is None else truth.h[:, snapshot], paths=paths)
