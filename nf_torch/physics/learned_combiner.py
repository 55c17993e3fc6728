"""A combiner whose phases are trained."""

import math
from typing import Any

import torch
from torch import nn

from nf_torch.physics.architectures import DEFAULT_MEASUREMENTS, check_measurements
from nf_torch.physics.draws import Draws
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.limits import check_trial_size
from nf_torch.physics.operators import Combiner, Operator
from nf_torch.physics.system import System
from nf_torch.tensors import phasor


class LearnedCombiner(FrontEnd, nn.Module):
    r"""Phase shifters that are trained with an estimator. All trials share them, and they start at random.

    .. math::

        \Phi_{p,n} = e^{j \varphi_{p,n}} / \sqrt{N}

    Attributes:
        phases: φ, [measurements, antennas], in rad: the module's parameter.
    """

    def __init__(self, system: System, num_measurements: int = DEFAULT_MEASUREMENTS) -> None:
        nn.Module.__init__(self)
        num_measurements = check_measurements(system, num_measurements)
        check_trial_size({"front_end.num_measurements": num_measurements, "num_antennas": system.num_antennas})
        turns = torch.rand(num_measurements, system.num_antennas, generator=torch.Generator().manual_seed(0))
        self.system, self.has_two_subarrays, self.phases = system, False, nn.Parameter(2 * math.pi * turns)

    @property  # type: ignore[misc]
    def operator(self) -> Operator:
        count = self.system.num_antennas
        return Combiner(count, torch.arange(count)[None], True, phasor(self.phases)[None] / math.sqrt(count))

    def for_draws(self, draws: Draws) -> FrontEnd:
        """Pilots keep the Φ that took them, whatever the phases become."""
        return FrontEnd(self.system, combiner=self.matrix)

    def using(self, operator: Operator) -> Any:
        return self.for_draws(Draws(0)).using(operator)
