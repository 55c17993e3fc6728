"""What the trials of a calibration hold, once they are screened."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.system import System
from nf_torch.screening.stage import Screening
from nf_torch.screening.tally import Tally
from nf_torch.tensors import phasor
from nf_torch.training.examples import Examples
from nf_torch.unfolding.denoisers.angle_delay import as_listed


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
            observations, tally = replace(screening, weigh=False).observed(pilots.front_end.system, pilots)
            present = torch.zeros(len(pilots), dtype=torch.bool)
            for members, observation in observations:
                y, live = observation.signal, observation.signal.ne(0).any(1)
                # Unrelated phases, so that a combiner's rows cannot cancel on an antenna.
                phases = phasor(torch.arange(live.shape[1], dtype=torch.float64).square()).to(y)
                antennas.append(
                    as_listed(observation.grid, observation.operator.back_project(live * phases)).ne(0).any(0)
                )
                offsets.append(observation.system.offsets[y.ne(0).any(2).any(0).numpy()])
                present[members] = observation.scale > 0
            trials.append(present)
            tallies.append(tally)
        system = pilots.front_end.system
        subcarriers = np.isin(system.offsets, np.concatenate(offsets))
        return cls(system, torch.stack(antennas).any(0), subcarriers, torch.cat(trials), sum(tallies[1:], tallies[0]))
