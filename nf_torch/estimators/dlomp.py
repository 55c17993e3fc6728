"""DL-OMP: Algorithms 1 and 2 of Zhang, Zhang and Eldar."""

import torch
from torch import Tensor, nn

from nf_torch.errors import UnsupportedInput, check_choice, check_count, check_flag
from nf_torch.estimators.fit import Fit, Support, fit_gains
from nf_torch.estimators.grids import angle_count
from nf_torch.estimators.layers import DictionaryUpdate, SearchRules, Track
from nf_torch.estimators.observation import Observation
from nf_torch.estimators.pursuit import PathCount, Pursuit
from nf_torch.estimators.subarrays import Subarrays
from nf_torch.physics.geometry import seen_from
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System


class DLOMP(Pursuit):
    """Dictionary-learning OMP on two subarrays.

    `Pursuit.groups` is Algorithm 2's loop over paths, `detect` its steps 3 to 10, and `refit` its
    steps 11 and 12. With the three switches off, this is the paper to the letter.

    Args:
        num_layers: K_iter, the dictionary updates per path.
        angle_oversampling: Angles in the dictionary, as a multiple of N.
        interpolate_peaks: Read each peak between the grid points, and try one at endfire at both ends.
        joint_gains: Fit the gains on both subarrays, not on the first alone.
        track_peak: After the first layer, search only as far as an update can move the first peak.
        update: "shared" (Algorithm 1), "per_column" (Algorithm 2), or "auto": shared for one path.
    """

    grid_based = True

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        num_layers: int = 3,
        angle_oversampling: float = 1,
        interpolate_peaks: bool = True,
        joint_gains: bool = True,
        track_peak: bool = True,
        update: str = "auto",
        max_paths: int = 10,
    ) -> None:
        super().__init__(system, num_paths, max_paths)
        check_choice("update", update, ("auto", "shared", "per_column"))
        self.num_angles = angle_count(system, angle_oversampling)
        self.joint_gains = check_flag("joint_gains", joint_gains)
        self.rules = SearchRules(
            interpolate_peaks=check_flag("interpolate_peaks", interpolate_peaks),
            shared_update=update == "shared" or (update == "auto" and num_paths == 1),
            track_peak=check_flag("track_peak", track_peak),
        )
        self.tries_both_endfires = self.rules.interpolate_peaks
        self.layers = nn.ModuleList(DictionaryUpdate() for _ in range(check_count("num_layers", num_layers)))

    def check(self, pilots: Pilots) -> None:
        super().check(pilots)
        if not pilots.front_end.has_two_subarrays:
            raise UnsupportedInput(
                "DL-OMP triangulates between two equal subarrays, and this front end has none; "
                "use front_end=two_subarrays, or an estimator for any front end, such as pomp_nonuniform."
            )

    def no_paths(self, observation: Observation) -> Support:
        empty = observation.scale.new_zeros(len(observation), 0)
        return Support(empty, empty, evidence=empty[..., None].expand(-1, -1, len(self.layers)))

    def tracks(self, arrays: Subarrays) -> list[Track]:
        """Steps 3 to 9: the strongest path after each layer. Every path starts from W°."""
        tracks: list[Track] = []
        for layer in self.layers:
            tracks.append(layer(arrays, tracks[-1] if tracks else None, self.rules))
        return tracks

    def detect(self, observation: Observation, residual: Tensor) -> Support:
        arrays = Subarrays.of(observation, residual, self.num_angles)
        tracks = self.tracks(arrays)
        # Step 10: the path is (θ₁, r₁), moved from subarray 1 to antenna 0 if those differ.
        cos_angle, inverse_distance = seen_from(
            -arrays.start, tracks[-1].cos_angles[0], tracks[-1].inverse_distances[0]
        )
        evidence = torch.stack([track.peak for track in tracks], -1)
        return Support(cos_angle[:, None], inverse_distance[:, None], evidence=evidence[:, None])

    def refit(self, observation: Observation, support: Support) -> Fit:
        return fit_gains(observation, support, rows=None if self.joint_gains else observation.y.shape[2] // 2)
