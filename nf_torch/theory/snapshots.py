"""The Gram blocks of paths over snapshots: they share place, delay and a Doppler shift, and have a gain per port."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.information import Blocks
from nf_torch.physics.system import System


def _with_doppler(blocks: Blocks, amplitude: Tensor, turn: Tensor, time: float) -> Blocks:
    """The `blocks` of one snapshot, with each path's Doppler shift as a last parameter.

    The atoms are multiplied by `turn` [trials, paths], exp(j2π ν t). The signal is A a for the `amplitude` a [trials,
    groups, paths], which includes that turn, so j times its derivative by ν is -2π t A a.
    """
    atoms, cross, slopes = blocks
    by_doppler = torch.diag_embed(-2 * torch.pi * time * amplitude)
    both = torch.cat([cross, atoms @ by_doppler], 3)
    slopes = torch.cat([torch.cat([slopes, cross.mH @ by_doppler], 3), by_doppler.mH @ both], 2)
    rows = turn.conj()[:, None, :, None]
    return rows * atoms * rows.mH, rows * both, slopes


def over_snapshots(system: System, turns: Tensor, snapshot: Callable[[int], tuple[Blocks, Tensor]]) -> Blocks:
    """The blocks of all snapshots. Those of a port add up, and the ports are further groups.

    Args:
        turns: [trials, paths, snapshots], exp(j2π ν t).
        snapshot: Gives the blocks and the amplitudes of the snapshot with this index.
    """
    ports = []
    for port in np.unique(system.ports):
        members = np.flatnonzero(system.ports == port)
        # The origin of time goes into the port's gain. At the mean, little cancels when that gain is eliminated.
        times = system.times[members] - system.times[members[0]]
        total: list[Tensor] = []
        for index, time in zip(members.tolist(), (times - times.mean()).tolist(), strict=True):
            blocks = _with_doppler(*snapshot(index), turns[..., index], time)
            total = [old + new for old, new in zip(total, blocks, strict=True)] if total else list(blocks)
        ports.append(total)
    atoms, cross, slopes = (torch.cat(each, 1) for each in zip(*ports, strict=True))
    return atoms, cross, slopes
