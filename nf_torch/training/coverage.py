"""What the trials of a calibration hold, once they are screened."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.screening.stage import Needs, Screening
from nf_torch.screening.tally import Tally
from nf_torch.tensors import phasor
from nf_torch.training.examples import Examples


@dataclass(frozen=True)
class Coverage:
    """Marks what any training trial tells of.

    Attributes:
        system: That of the trials.
        antennas: [antennas].
        subcarriers: [subcarriers].
        trials: [trials], those that hold anything.
        tally: What the screening left out.
    """

    system: System
    antennas: Tensor
    subcarriers: np.ndarray
    trials: Tensor
    tally: Tally

    @classmethod
    def of(cls, examples: Examples, screening: Screening) -> "Coverage":
        """Screen the training trials of `examples`, a group at a time."""
        size, antennas, offsets, trials, tallies = examples.recipe.group_size, [], [], [], []
        for start in range(0, examples.calibration_trials, size):
            pilots = examples.calibration_group(start, start + size)[0].to_explain
            parts, tally = replace(screening, weigh=False).parts(pilots, Needs(False, False))
            present = torch.zeros(len(pilots), dtype=torch.bool)
            for part in parts:
                y, front_end = part.pilots.y, part.pilots.front_end
                live = y.ne(0).any(1)
                # Unrelated phases, so that a combiner's rows cannot cancel on an antenna.
                phases = phasor(torch.arange(live.shape[1], dtype=torch.float64).square()).to(y)
                antennas.append(front_end.back_project(live * phases).ne(0).any(0))
                offsets.append(front_end.system.offsets[y.ne(0).any(2).any(0).numpy()])
                present[part.trials] = live.any(1)
            trials.append(present)
            tallies.append(tally)
        system = pilots.front_end.system
        subcarriers = np.isin(system.offsets, np.concatenate(offsets))
        return cls(system, torch.stack(antennas).any(0), subcarriers, torch.cat(trials), sum(tallies[1:], tallies[0]))
