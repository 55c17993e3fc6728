"""The settings that some weights were trained on, and the warning outside them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from nf_torch.errors import InputWarning
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import energy


def _span(ends: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))


@dataclass(frozen=True)
class TrainedRange:
    """The lowest and highest value of each setting that some weights were trained on."""

    limits: Mapping[str, Sequence[float]]

    def warn_outside(self, pilots: Pilots, names: Collection[str]) -> None:
        """Warn if one of the settings with these `names` is outside. Only too low an SNR counts."""
        used = settings_of(pilots.front_end.system, pilots.front_end.num_measurements)
        limits = {name: ends for name, ends in self.limits.items() if name in names}
        outside = [
            name
            for name, (low, high) in limits.items()
            if any(not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high) for value in used.get(name, ()))
        ]
        if "snr_db" in limits and self._snr_is_below(pilots):
            outside.append("snr_db")
        if outside:
            ranges = ", ".join(f"{name} {_span(self.limits[name])}" for name in outside)
            message = (
                f"This input is outside the trained range: the weights only saw {ranges}; "
                "compare with the classical mode, or train."
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _snr_is_below(self, pilots: Pilots) -> bool:
        if pilots.noise_variance is None:
            return False
        # Subcarriers without pilots hold zeros or NaN, and do not count.
        rows = energy(pilots.y.detach()).flatten(1).nan_to_num(0, 0, 0).double()
        counts = rows.count_nonzero(1) * pilots.y.shape[-1]
        snr = float((rows.sum(1) / counts / pilots.noise_variance)[counts > 0].median()) - 1
        return snr + 4 / max(int(counts.sum()), 1) ** 0.5 < 10 ** (self.limits["snr_db"][0] / 10) / 2


def settings_of(system: System, num_measurements: int) -> dict[str, list[float]]:
    """The settings that a TrainedRange speaks of."""
    on_lattice = system.is_line or system.array.lattice.exact
    settings: dict[str, list[float]] = {
        "num_antennas": [system.num_antennas],
        "carrier_frequency": [system.carrier_frequency],
        "num_subcarriers": [system.num_subcarriers],
        "distance_range": list(system.distance_range),
        "num_measurements": [num_measurements],
        "bandwidth": [0, system.occupied_bandwidth],
    }
    return settings | ({"spacing in wavelengths": [round(system.spacing / system.wavelength, 2)]} if on_lattice else {})
