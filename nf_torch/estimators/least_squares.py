"""The two estimators that search for nothing: plain least squares, and the genie."""

import torch
from torch import nn

from nf_torch.errors import InputError
from nf_torch.estimators.base import Estimator
from nf_torch.estimators.estimate import Estimate
from nf_torch.estimators.fit import Support, fit_gains, solve_gram
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.pursuit import to_estimate
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.scenario import Paths
from nf_torch.physics.system import System
from nf_torch.tensors import energy, nonzero, normalised, scaled


class LeastSquares(Estimator):
    """The smallest channel that explains the pilots, Φ⁺ y. What Φ does not see comes out as zero."""

    def estimate(self, pilots: Pilots) -> Estimate:
        front_end, y = pilots.front_end, pilots.y
        if front_end.matrix is None:
            return Estimate(front_end.back_project(y))
        matrix, amplitude = normalised(front_end.matrix.to(y))
        measurements, antennas = matrix.shape[1:]
        if measurements > antennas:
            inverse = solve_gram((matrix.mH @ matrix)[:, None], matrix.mH[:, None])[:, 0]
        else:
            lengths = nonzero(energy(matrix)).sqrt()[..., None]  # Unit rows meet the ridge equally.
            rows = matrix / lengths
            inverse = (solve_gram((rows @ rows.mH)[:, None], rows[:, None])[:, 0] / lengths).mH
        return Estimate(y @ scaled(inverse, torch.reciprocal(amplitude)).mT)


class GenieLS(nn.Module):
    """An oracle: it is handed the true angles and distances, and fits one gain per path and subcarrier."""

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def forward(self, pilots: Pilots, paths: Paths) -> Estimate:
        """Fit the gains of the true `paths` to `pilots`."""
        if len(paths.cos_angle) != len(pilots):
            raise InputError(f"The genie got paths for {len(paths.cos_angle)} of {len(pilots)} trials; give all.")
        observation = Observation.of(self.system, pilots)
        support = Support(paths.cos_angle.to(observation.scale), 1 / paths.distance.to(observation.scale))
        return to_estimate(observation, fit_gains(observation, support))
