"""The Gram blocks of paths over snapshots: they share place, delay and a Doppler shift, and have a gain per port."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.information import Blocks
from nf_torch.physics.system import System


def with_phase(blocks: Blocks, amplitude: Tensor, turn: Tensor, slope: Tensor | float) -> Blocks:
    """The `blocks` of one snapshot, with a last parameter x for each path, which turns its gain as exp(-j `slope` x).

    The atoms are multiplied by that `turn`, [trials, 1 or groups, paths]. The signal is A a for the `amplitude` a
    [trials, groups, paths], which includes the turn, so j times its derivative by x is `slope` A a. The slope is a
    number or [groups, 1].
    """
    atoms, cross, slopes = blocks
    by_phase = torch.diag_embed(slope * amplitude)
    both = torch.cat([cross, atoms @ by_phase], 3)
    slopes = torch.cat([torch.cat([slopes, cross.mH @ by_phase], 3), by_phase.mH @ both], 2)
    rows = turn.conj()[..., None]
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
            blocks = with_phase(*snapshot(index), turns[:, None, :, index], -2 * torch.pi * time)
            total = [old + new for old, new in zip(total, blocks, strict=True)] if total else list(blocks)
        ports.append(total)
    atoms, cross, slopes = (torch.cat(each, 1) for each in zip(*ports, strict=True))
    return atoms, cross, slopes
