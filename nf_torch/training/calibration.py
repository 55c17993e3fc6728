"""What a calibration adds to training: where it starts, what pins it, and what it has to beat."""

import copy
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.calibration.gauge import phase_changes, pin_delay, pin_to_nominal, pin_to_positions
from nf_torch.calibration.start import starting_point
from nf_torch.errors import InputError
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.response import Calibration
from nf_torch.screening.stage import Screening
from nf_torch.screening.tally import ScreeningWarning
from nf_torch.tensors import where_true
from nf_torch.training.coverage import Coverage
from nf_torch.training.examples import Examples
from nf_torch.training.losses import few_paths

# The start and the pin use the first so many trials that hold anything.
SAMPLE = 32


def _filled(pilots: Pilots, screening: Screening) -> Pilots:
    """Screened `pilots` as one batch: subcarriers that are left out are interpolated, and measurements are zero."""
    with warnings.catch_warnings(action="ignore", category=ScreeningWarning):  # The coverage's tally tells of it.
        return replace(screening, weigh=False).cleaned(pilots)


class Calibrating:
    """Makes `estimator` learn its array's response alone, from `examples`.

    Attributes:
        coverage: What the training trials hold after the screening.
        nominal: The calibration before training: the factor 1, or that of the checkpoint that it starts from.
        gauge: A sentence on what the last `pin` relied on.
    """

    def __init__(self, estimator: CoherentDLOMP, examples: Examples) -> None:
        self.estimator, self.fresh, self.gauge = estimator, estimator.calibration is None, ""
        self.coverage = coverage = Coverage.of(examples, estimator.screening)
        if not coverage.trials.any():
            raise InputError("The trials to calibrate on are all zero or NaN; check data.keys.y, and screening.")
        estimator.start_calibration(coverage.antennas)
        system = coverage.system
        # Elsewhere the response is interpolated.
        self.calibration.cover(replace(system, subcarrier_offsets=tuple(system.offsets[coverage.subcarriers])))
        self.nominal = copy.deepcopy(self.calibration)
        first = int(where_true(coverage.trials)[0])
        group, position = examples.calibration_group(first, first + SAMPLE)
        pilots = _filled(group.to_explain, estimator.screening)
        present = where_true(pilots.y.flatten(1).ne(0).any(1))
        self.pilots, self.position = pilots[present], None if position is None else position[present]

    @property
    def calibration(self) -> Calibration:
        assert self.estimator.calibration is not None
        return self.estimator.calibration

    @torch.no_grad()
    def start(self) -> bool:
        """Give a new calibration its first phases and timing offsets. Returns whether those phases are large."""
        if not self.fresh:
            return False
        start, calibration = starting_point(self.pilots, self.position), self.calibration
        # The start counts from the middle of the whole band, and the calibration from that of its own subcarriers.
        knots = calibration.offsets.numpy(force=True)
        across = start.across(knots)
        gains: Tensor = start(self.pilots) * torch.exp(-1j * float(across.mean()) * start.timing)
        calibration.gains.copy_(torch.view_as_real(torch.where(calibration.seen, gains, 1)))
        calibration.timing.copy_(calibration.seen * start.timing * float(across[-1] - across[0]) / 2)
        self.pin()
        return phase_changes(calibration, self.nominal) is None

    def pin(self) -> None:
        """Settle the array's turn, curvature and delay."""
        self.gauge = self._pinned(self.estimator)

    @torch.no_grad()
    def _pinned(self, estimator: CoherentDLOMP) -> str:
        calibration, system = estimator.calibration, self.coverage.system
        assert calibration is not None
        nominal, pilots = self.nominal.to(calibration.gains.device), self.pilots.to(calibration.gains.device)
        pin_delay(calibration, nominal)
        if self.position is None:
            lack, remedy = "There are no users' positions", "give los_cos_angle and los_distance, or user_position"
        elif pin_to_positions(calibration, system, few_paths(estimator, pilots), self.position):
            return "The users' positions set the array's turn and curvature."
        else:
            lack, remedy = "The users' positions disagree with their strongest paths", "check the positions"
        if pin_to_nominal(calibration, system, nominal):
            return f"{lack}, so the array keeps the turn and curvature that it had."
        return f"{lack} and the phases are large, so angles and distances cannot be trusted; {remedy}."

    def untrained(self, pinned: bool = False) -> CoherentDLOMP:
        """The estimator with the `nominal` calibration. If `pinned`, that follows the users' positions."""
        other = self.estimator.view(self.estimator.system, self.estimator.num_paths)
        other.calibration = copy.deepcopy(self.nominal).to(self.calibration.gains.device)
        if pinned:
            self._pinned(other)
        return other
