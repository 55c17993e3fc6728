"""The two estimators that search for nothing: plain least squares, and the genie."""

from torch import Tensor, nn

from nf_torch.channels.paths import Paths
from nf_torch.errors import InputError
from nf_torch.estimators.pursuit import estimate_of
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import fit_gains
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.interpolation import completed
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import Screening
from nf_torch.tensors import uncompiled, without_autocast
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.snapshots import from_single_snapshots


class LeastSquares(Estimator):
    r"""The minimum-norm channel that explains the pilots. What Φ does not see comes out as zero.

    On each subcarrier m, with the pseudo-inverse Φ⁺:

    .. math::

        \hat{h}_m = \Phi^+ y_m
    """

    def estimate_snapshot(self, observation: Observation) -> Estimate:
        return Estimate(observation.operator.pseudo_inverse(completed(observation).signal))


class GenieLS(nn.Module):
    r"""An oracle: it is handed the true directions and distances, and fits only the gains.

    On each subcarrier m, B holds the true steering vectors as columns:

    .. math::

        \hat{h}_m = B_m (\Phi B_m)^+ y_m
    """

    screening = Screening()

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    @uncompiled
    @without_autocast
    def forward(self, pilots: Pilots, paths: Paths) -> Estimate:
        """Fit the gains of the true `paths` to `pilots`."""
        if len(paths.cos_angle) != len(pilots):
            raise InputError(f"The genie got paths for {len(paths.cos_angle)} of {len(pilots)} trials; give all.")
        if self.system.array.dimensions > 1 and paths.direction is None:
            raise InputError("The genie needs each path's direction on this array; draw the paths for its system.")
        places = (paths.own_direction(self.system), paths.distance)

        def fitted(observation: Observation, trials: Tensor) -> Estimate:
            direction, distance = (observation.repeated(each.to(observation.scale)[trials]) for each in places)
            fit = fit_gains(observation.flat, Support(direction, 1 / distance, FreeGains()))
            return from_single_snapshots(observation, estimate_of(observation.flat, fit))

        return self.screening.run(self.system, pilots, fitted)
