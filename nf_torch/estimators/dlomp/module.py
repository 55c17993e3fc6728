"""DL-OMP: Algorithms 1 and 2 of Zhang, Zhang and Eldar, classical or unfolded."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, UnsupportedInput, check_choice, check_count, check_flag, check_positive
from nf_torch.estimators.dlomp.layers import (
    DictionaryUpdate,
    SearchRules,
    Track,
    TrackedSupport,
    correlate,
    first_columns,
)
from nf_torch.estimators.dlomp.pairing import Pairing
from nf_torch.estimators.dlomp.shrinkage import GainShrinkage
from nf_torch.estimators.dlomp.subarrays import Subarrays
from nf_torch.estimators.pursuit import Detection, PathCount, Pursuit
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.fitting.fit import Fit, fit_gains
from nf_torch.fitting.gains import FreeGains
from nf_torch.fitting.grids import angle_count
from nf_torch.fitting.observation import Observation
from nf_torch.fitting.support import Support
from nf_torch.physics.geometry import seen_from
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import energy, safe_divisor


def _layer_class(layer: object) -> type[DictionaryUpdate]:
    if isinstance(layer, str):
        try:
            layer = pkgutil.resolve_name(layer)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"layer={layer} cannot be imported ({error}); give it as module.Class.") from None
    if not isinstance(layer, type) or not issubclass(layer, DictionaryUpdate):
        raise InputError(f"layer is {layer!r}; give a subclass of nf.DictionaryUpdate, and not an instance.")
    return layer


class DLOMP(Unfoldable, Pursuit):
    r"""Dictionary-learning OMP on two subarrays (Zhang, Zhang and Eldar).

    Subarray j matches its residual pilots z with the columns w of its dictionary. The two angles give the distance,
    for subarrays that start δ apart, and that distance updates both dictionaries:

    .. math::

        \theta_j = \text{arg} \max_\theta \sum_m \left| w(\theta, r_j)^H z_{j,m} \right|^2, \qquad
        r_1 = \frac{\delta \sin\theta_2}{\sin(\theta_2 - \theta_1)}

    `GreedyLoop.pursue` is Algorithm 2's loop over paths, `detect` its steps 3 to 10, and `refit` its steps 11 and 12.
    With `interpolate_peaks`, `joint_gains` and `track_peak` off, this is the paper to the letter.

    Args:
        mode: "classical", or "unfolded" to make the parameters learnable. They start at the
            classical values; `load_checkpoint` gives trained ones.
        num_layers: K_iter, the dictionary updates per path.
        angle_oversampling: Angles in the dictionary, as a multiple of N.
        interpolate_peaks: Read each peak between the grid points, and try one at endfire at both ends.
        joint_gains: Fit the gains on both subarrays, not on the first alone.
        track_peak: After the first layer, search only as far as an update can move the first peak.
        update: "shared" (Algorithm 1), "per_column" (Algorithm 2), or "auto": shared for one path.
        frozen: The `parameter_groups` that training leaves alone.
        initial: A value for a group in every layer, in place of the classical one.
        layer: The class of each layer, or its name as "module.Class". Each parameter or module that it adds is a group.
    """

    grid_based = True
    kind = "dlomp"
    weak_outside = ("spacing in wavelengths",)
    parameter_groups = ("step", "peak_threshold", "peak_softness", "pairing", "shrink_threshold", "gain_network")
    architecture_names = (
        "num_layers",
        "angle_oversampling",
        "interpolate_peaks",
        "joint_gains",
        "track_peak",
        "update",
    )

    def __init__(
        self,
        system: System,
        num_paths: PathCount = "auto",
        *,
        mode: str = "classical",
        num_layers: int = 3,
        angle_oversampling: float = 1,
        interpolate_peaks: bool = True,
        joint_gains: bool = True,
        track_peak: bool = True,
        update: str = "auto",
        max_paths: int = 10,
        frozen: Sequence[str] = (),
        initial: Mapping[str, float] | None = None,
        layer: type[DictionaryUpdate] | str = DictionaryUpdate,
    ) -> None:
        super().__init__(system, num_paths, max_paths, mode)
        self.angle_oversampling = check_positive("angle_oversampling", angle_oversampling)
        self.interpolate_peaks = check_flag("interpolate_peaks", interpolate_peaks)
        self.joint_gains = check_flag("joint_gains", joint_gains)
        self.track_peak = check_flag("track_peak", track_peak)
        self.update = check_choice("update", update, ("auto", "shared", "per_column"))
        self.tries_both_endfires = self.interpolate_peaks
        self.layer = _layer_class(layer)
        self.layers = nn.ModuleList(self.layer() for _ in range(check_count("num_layers", num_layers)))
        # The classical mode leaves out what would change nothing at its values.
        self.pairing = Pairing() if mode == "unfolded" else None
        self.gain_network = GainShrinkage() if mode == "unfolded" else None
        self.set_up_learning(frozen, initial)

    def added_weights(self) -> list[str]:
        built_in = DictionaryUpdate().state_dict()
        return [name for name in self.layers.state_dict(prefix="layers.") if name.split(".", 2)[2] not in built_in]

    def check(self, pilots: Pilots) -> None:
        if not self.system.is_line:
            raise UnsupportedInput(
                "DL-OMP needs a uniform line with one polarisation; use dlomp_coherent on this array."
            )
        if isinstance(pilots, Pilots) and not self._has_two_subarrays(pilots[:1].flat()):
            raise UnsupportedInput(
                "DL-OMP triangulates between two equal subarrays, and this front end has none; "
                "use an estimator for any front end, such as dlomp_coherent, or simulate front_end=two_subarrays."
            )
        super().check(pilots)
        if pilots.colour is not None and pilots.colour.vectors is not None:
            raise UnsupportedInput(
                "DL-OMP needs its two subarrays apart, and whitening a noise_covariance that is not diagonal mixes "
                "them; use dlomp_coherent."
            )

    def _has_two_subarrays(self, pilots: Pilots) -> bool:
        front_end = pilots.front_end.on(self.system)
        return (front_end if self.system.line_order is None else front_end.in_order(pilots.y)[0]).has_two_subarrays

    def no_paths(self, observation: Observation) -> Support:
        empty = observation.scale.new_zeros(len(observation), 0)
        return TrackedSupport(empty[..., None], empty, FreeGains(), empty[..., None].expand(-1, -1, len(self.layers)))

    def tracks(self, observation: Observation, residual: Tensor) -> tuple[Subarrays, list[Track]]:
        """Steps 3 to 9: the strongest path after each layer. Every path starts from W°."""
        arrays = Subarrays.of(observation, residual, angle_count(self.system, self.angle_oversampling))
        rules = self._rules()
        tracks: list[Track] = []
        for layer in self.layers:
            tracks.append(layer(arrays, tracks[-1] if tracks else None, rules))
        return arrays, tracks

    def detect(self, observation: Observation, fit: Fit) -> Detection:
        residual = fit.residual
        if self.gain_network is not None and fit.support.slots:
            residual = self.gain_network.residual(observation, fit)
        arrays, tracks = self.tracks(observation, residual)
        # Step 10: the path is (θ₁, r₁), moved from subarray 1 to antenna 0 if those differ.
        last = tracks[-1]
        cos_angle, inverse_distance = seen_from(-arrays.start, last.cos_angles[0], last.inverse_distances[0])
        peak_power = torch.stack([track.peak_power for track in tracks], -1)[:, None]
        return Detection(TrackedSupport(cos_angle[:, None, None], inverse_distance[:, None], FreeGains(), peak_power))

    def refit(self, observation: Observation, support: Support) -> Fit:
        rows = None if self.joint_gains else observation.num_measurements // 2
        return fit_gains(observation, support, rows=rows)

    def finish(self, observation: Observation, fit: Fit) -> Fit:
        if self.gain_network is None or fit.support.slots == 0:
            return fit
        assert isinstance(fit.support, TrackedSupport)
        noise = fit.residual_level(observation)[:, None, None]
        thresholds = torch.stack([layer.shrink_threshold for layer in self.layers]).to(noise)  # type: ignore[misc]
        weight = (1 - thresholds * noise / safe_divisor(fit.support.peak_power)).clamp_min(0).mean(-1)
        return replace(fit, gain=self.gain_network(observation, fit, weight))

    def _rules(self) -> SearchRules:
        return SearchRules(
            interpolate_peaks=self.interpolate_peaks,
            shared_update=self.update == "shared" or (self.update == "auto" and self.num_paths == 1),
            track_peak=self.track_peak,
            pairing=self.pairing,
        )

    def stored(self, pilots: Pilots) -> list[Tensor]:
        """The tensors that are kept between calls on such `pilots`."""
        observation = Observation.of(pilots.front_end.system, pilots).flat
        dictionary = self.tracks(observation, observation.signal)[0].dictionary
        return [value for value in vars(dictionary).values() if isinstance(value, Tensor)]

    def angle_spectra(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        observation = Observation.of(pilots.front_end.system, pilots).flat
        arrays, tracks = self.tracks(observation, observation.signal)
        rules = self._rules()
        columns = first_columns(arrays, None, rules)
        spectra = [energy(correlate(arrays, 0, columns, track, rules)) for track in [None, *tracks]]
        return arrays.dictionary.cos_angles, torch.stack(spectra, 1)
