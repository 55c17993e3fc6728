"""Estimates and truths with their snapshots as trials."""

from dataclasses import replace

import torch

from nf_torch.evaluation.sources import Trials
from nf_torch.fitting.estimate import Estimate
from nf_torch.physics.system import System


def flat_estimate(estimate: Estimate) -> Estimate:
    """Each snapshot of `estimate` as a trial, in the order of `Pilots.flat`. A trial's snapshots share its paths."""
    h, gain, variance = estimate.h, estimate.gain, estimate.error_variance
    trials = torch.arange(len(h), device=h.device).repeat_interleave(h.shape[1])
    return replace(
        replace(estimate, h=h[:, 0, :0], gain=None, error_variance=None)[trials],
        h=h.flatten(0, 1),
        gain=None if gain is None or gain.ndim < 4 else gain.transpose(1, 2).flatten(0, 1),
        error_variance=None if variance is None else variance.expand(h.shape).flatten(0, 1),
    )


def truth_at(system: System, truth: Trials, snapshot: int) -> Trials:
    """The `truth` of one snapshot, for `system.one_snapshot`."""
    paths = truth.paths
    if paths is not None:
        gain = paths.gain * paths.snapshot_factor(system)[..., snapshot]
        paths = replace(paths, gain=gain, doppler=None, port_gain=None)
    return replace(truth, h=None if truth.h is None else truth.h[:, snapshot], paths=paths)
