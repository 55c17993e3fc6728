"""A file's noise covariance: one for all trials, or one for each."""

from dataclasses import dataclass

import numpy as np

from nf_torch.errors import InputError
from nf_torch.files.variables import Variable
from nf_torch.physics.limits import MOST_NUMBERS_PER_TRIAL


@dataclass(frozen=True)
class StoredCovariance:
    """A variable of [P, P], [trials, P, P] or, as MATLAB users save it, [P, P, trials].

    Attributes:
        trial_axis: None if all trials share the matrix.
    """

    variable: Variable
    measurements: int
    trial_axis: int | None

    @classmethod
    def of(cls, variable: Variable, trials: int, measurements: int) -> "StoredCovariance":
        """Check the shape of `variable` against the pilots'. The trials go first where both readings fit."""
        square = (measurements, measurements)
        readings = {(*square, trials): 2, (trials, *square): 0, square: None, (1, *square): None, (*square, 1): None}
        if variable.shape not in readings:
            raise InputError(
                f"noise_covariance has shape {list(variable.shape)}; give {list(square)} for the {measurements} "
                f"measurements of y, with its {trials} trials in front if it changes."
            )
        if measurements**2 > MOST_NUMBERS_PER_TRIAL:
            raise InputError(
                f"noise_covariance is over the limit of {MOST_NUMBERS_PER_TRIAL:,} numbers; whiten y and the combiner "
                "yourself, or ignore it with data.keys.noise_covariance=none."
            )
        return cls(variable, measurements, readings[variable.shape])

    def read(self, start: int, stop: int) -> np.ndarray:
        """[1 or trials, P, P]."""
        part = [
            slice(start, stop) if axis == self.trial_axis else slice(None) for axis in range(len(self.variable.shape))
        ]
        values = np.moveaxis(self.variable.read(tuple(part)), self.trial_axis or 0, 0)
        return values.reshape(-1, self.measurements, self.measurements)
