"""The two estimators that search for nothing: plain least squares, and the genie."""

from dataclasses import replace

from torch import nn

from nf_torch.channels.paths import Paths
from nf_torch.errors import InputError
from nf_torch.estimators.pursuit import to_estimate
from nf_torch.fitting.estimate import Estimate
from nf_torch.fitting.fit import fit_gains
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.screening.stage import Needs, Part, Screening
from nf_torch.tensors import uncompiled, without_autocast
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.per_snapshot import on_each_snapshot


class LeastSquares(Estimator):
    r"""The minimum-norm channel that explains the pilots. What Φ does not see comes out as zero.

    On each subcarrier m, with the pseudo-inverse Φ⁺:

    .. math::

        \hat{h}_m = \Phi^+ y_m
    """

    def estimate(self, pilots: Pilots) -> Estimate:
        return Estimate(pilots.front_end.operator.pseudo_inverse(pilots.y))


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
        if pilots.front_end.system.snapshot_axis:
            repeated = paths.map(lambda tensor: tensor.repeat_interleave(pilots.y.shape[1], 0))
            return on_each_snapshot(lambda flat: self(flat, repeated), pilots)
        places = (paths.own_direction(self.system), paths.distance)

        def fitted(part: Part) -> Estimate:
            system = self.system.one_snapshot
            if part.kept is not None:
                system = replace(system, subcarrier_offsets=part.pilots.front_end.system.subcarrier_offsets)
            observation = Observation.of(system, part.pilots)
            direction, distance = (each.to(observation.scale)[part.trials] for each in places)
            fit = fit_gains(observation, Support(direction, 1 / distance, FreeGains()))
            return to_estimate(observation, fit).as_listed(system)

        return self.screening.run(pilots, fitted, Needs(all_subcarriers=False, all_measurements=False))
