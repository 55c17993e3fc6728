"""The array, the band, and the region that the array serves."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nf_torch.errors import InputError, InputWarning, check_count, check_flag, check_number, check_positive, check_range
from nf_torch.physics.arrays import Array, Line
from nf_torch.physics.limits import MOST_ANTENNAS, MOST_SUBCARRIERS, MOST_USERS, check_trial_size
from nf_torch.physics.recognition import Positions, recognised, uniform_line
from nf_torch.physics.shapes import Listing, laid_out
from nf_torch.physics.snapshots import checked_snapshots

SPEED_OF_LIGHT = 299_792_458.0
LOWEST_CARRIER = 1e6  # Hz. Anything lower was almost surely given in GHz or MHz.
NARROWEST_BAND = 1e4  # Hz. Less than one subcarrier of LTE or NR, and more than a span in MHz or in indices.
WIDEST_SPACING = 4  # Wavelengths.
MOST_POLARISATIONS = 4
DEFAULT_MAX_SPEED = 30.0  # m/s.
# From this many Rayleigh distances on, a wave is plane to within 1° across the array.
PLANE_WAVE_DISTANCE = 100


def _numbers(name: str, values: object) -> NDArray[np.float64]:
    try:
        numbers = np.asarray(values)
        if numbers.dtype.kind in "iuf" and np.isfinite(numbers).all():
            return numbers.astype(np.float64)
    except ValueError:
        pass
    raise InputError(f"{name} is not an array of finite real numbers; give one.")


@dataclass(frozen=True)
class System:
    """An array and its OFDM band. The defaults are the paper's Table II, a uniform line.

    Args:
        num_antennas: N, the number of antennas. Without `antenna_positions`, antenna n sits at x = n d.
        carrier_frequency: f_c, in Hz.
        num_subcarriers: M, the number of subcarriers. One is the narrowband case.
        bandwidth: B, in Hz.
        antenna_spacing: d, in metres. Default: half a wavelength.
        subcarrier_offsets: Offsets from the carrier, in Hz, in place of M even steps across B.
        beam_squint: Whether the steering vector changes with the subcarrier.
        distance_range: The distances from the reference antenna that estimators search, in metres. A far end of inf
            becomes 100 Rayleigh distances, where waves are plane.
        num_users: Users that send orthogonal pilots at the same time.
        num_rf_chains: N_RF, the measurements taken per pilot symbol.
        antenna_positions: [antennas, 3], in metres and in any order, in place of N and d.
        array_normal: [3], the side that a line or a flat array faces. Default: the normal whose largest component is
            positive.
        antenna_polarisation: [antennas], a label for each. A path has one gain per label.
        snapshot_times: [snapshots], in seconds. With this or the next, pilots and channels have a snapshot axis after
            the trials.
        snapshot_port: [snapshots], the number of the user's antenna that sent.
        delay_window: The earliest and the latest delay of a user's paths, in seconds. Default: chosen from the pilots.
        max_doppler: The largest Doppler shift, in Hz. With pilots at only one time, `error_variance` counts the ageing
            that it would bring. Default: that of a user at 30 m/s.
        port_positions: [ports, 3], the user's antennas in its own frame and in metres, by rising `snapshot_port`.
            Default: evenly spaced on a line.
    """

    num_antennas: int = 256
    carrier_frequency: float = 28e9
    num_subcarriers: int = 64
    bandwidth: float = 100e6
    antenna_spacing: float | None = None
    subcarrier_offsets: tuple[float, ...] | None = None
    beam_squint: bool = True
    distance_range: tuple[float, float] = (5.0, 70.0)
    num_users: int = 4
    num_rf_chains: int = 4
    antenna_positions: Positions | None = field(default=None, repr=False)
    array_normal: tuple[float, ...] | None = None
    antenna_polarisation: tuple[int, ...] | None = field(default=None, repr=False)
    snapshot_times: tuple[float, ...] | None = field(default=None, repr=False)
    snapshot_port: tuple[int, ...] | None = field(default=None, repr=False)
    delay_window: tuple[float, float] | None = None
    max_doppler: float | None = None
    port_positions: Positions | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        # Plain Python values keep the system hashable and fit for a checkpoint.
        plain = vars(self)
        plain["num_antennas"] = check_count("num_antennas", self.num_antennas, 2)
        for name in ("num_subcarriers", "num_rf_chains"):
            plain[name] = check_count(name, plain[name])
        plain["num_users"] = check_count("num_users", self.num_users, limit=MOST_USERS)
        plain["carrier_frequency"] = check_positive("carrier_frequency", self.carrier_frequency)
        plain["bandwidth"] = check_positive("bandwidth", self.bandwidth, or_zero=self.num_subcarriers == 1)
        plain["beam_squint"] = check_flag("beam_squint", self.beam_squint)
        plain["distance_range"] = check_range("distance_range", self.distance_range, open_ended=True)
        check_positive("the lower end of distance_range", self.distance_range[0])
        if self.carrier_frequency < LOWEST_CARRIER:
            raise InputError(f"carrier_frequency is {self.carrier_frequency:g}; give it in Hz, such as 28e9.")
        if self.antenna_spacing is not None:
            plain["antenna_spacing"] = check_positive("antenna_spacing", self.antenna_spacing)
        if self.subcarrier_offsets is not None:
            given = [
                check_number("subcarrier_offsets", value) for value in np.array(self.subcarrier_offsets, object).ravel()
            ]
            if not given or len(set(given)) < len(given):
                raise InputError("subcarrier_offsets is empty or repeats a value; give each subcarrier once.")
            plain["subcarrier_offsets"] = tuple(given)
            plain["num_subcarriers"] = len(given)
        plain["snapshot_times"], plain["snapshot_port"] = checked_snapshots(self.snapshot_times, self.snapshot_port)
        if self.delay_window is not None:
            plain["delay_window"] = check_range("delay_window", self.delay_window)
        if self.max_doppler is not None:
            plain["max_doppler"] = check_positive("max_doppler", self.max_doppler, or_zero=True)
        self._take_positions()
        self._take_port_positions()
        self._check_sizes()
        if self.antenna_positions is not None:
            _ = self.array  # Invalid positions then raise at construction.
        self._check_units()
        nearest, farthest = self.distance_range
        if np.isinf(farthest):
            rayleigh = 2 * self.aperture**2 / self.wavelength
            plain["distance_range"] = (nearest, max(PLANE_WAVE_DISTANCE * rayleigh, 2 * nearest))

    @classmethod
    def of(cls, settings: Mapping[str, Any], listing: Listing | None = None) -> "System":
        """From fields, which may name a ready-made array as "shape", beside its sizes. A `listing` numbers it."""
        carrier = settings.get("carrier_frequency", cls.carrier_frequency)
        return cls(**laid_out(settings, cls(carrier_frequency=carrier, num_subcarriers=1).wavelength, listing))

    @classmethod
    def panel(
        cls,
        rows: int = 32,
        columns: int = 32,
        *,
        polarisations: int = 1,
        spacing_in_wavelengths: float | Sequence[float] | None = None,
        **fields: Any,
    ) -> "System":
        """An upright panel that faces x. Antenna 0 is at the origin; rows run along y, and follow each other up z.

        Args:
            polarisations: 1 or 2. The two antennas of a place follow each other.
            spacing_in_wavelengths: One number, or [horizontal, vertical]. Default: `antenna_spacing`, or else 0.5.
            fields: Those of System, such as `carrier_frequency`.
        """
        common = {"polarisations": polarisations, "spacing_in_wavelengths": spacing_in_wavelengths}
        return cls.of({"shape": "panel", "rows": rows, "columns": columns, **common, **fields})

    @classmethod
    def modular(
        cls,
        rows: int = 16,
        columns: int = 16,
        module_rows: int = 2,
        module_columns: int = 2,
        gap_in_wavelengths: float = 8.0,
        *,
        polarisations: int = 1,
        spacing_in_wavelengths: float | Sequence[float] | None = None,
        **fields: Any,
    ) -> "System":
        """Spaced subarrays, each a `panel` of `rows` × `columns`, listed one after the other and row by row.

        Args:
            gap_in_wavelengths: Between the nearest antennas of neighbouring subarrays.
        """
        sizes = {"rows": rows, "columns": columns, "module_rows": module_rows, "module_columns": module_columns}
        common = {"polarisations": polarisations, "spacing_in_wavelengths": spacing_in_wavelengths}
        return cls.of({"shape": "modular", "gap_in_wavelengths": gap_in_wavelengths, **sizes, **common, **fields})

    @classmethod
    def ring(
        cls, elements: int = 256, *, polarisations: int = 1, spacing_in_wavelengths: float | None = None, **fields: Any
    ) -> "System":
        """An upright circle that faces x, with antenna 0 at the origin, on its side of least y. See `panel`."""
        common = {"polarisations": polarisations, "spacing_in_wavelengths": spacing_in_wavelengths}
        return cls.of({"shape": "ring", "elements": elements, **common, **fields})

    def __hash__(self) -> int:
        # The hash skips the long fields, as systems are keys of caches in inner loops.
        return hash((self.num_antennas, self.carrier_frequency, self.num_subcarriers, self.distance_range))

    def _take_positions(self) -> None:
        plain = vars(self)
        if self.antenna_positions is None:
            if self.array_normal is not None or self.antenna_polarisation is not None:
                raise InputError("array_normal and antenna_polarisation describe antenna_positions; give those too.")
            return
        positions = _numbers("antenna_positions", self.antenna_positions)
        if positions.ndim != 2 or positions.shape[1] != 3 or len(positions) < 2:
            raise InputError(f"antenna_positions has shape {list(positions.shape)}; give [antennas, 3], in metres.")
        if self.antenna_spacing is not None:
            raise InputError("antenna_positions replace antenna_spacing; give only one of them.")
        plain["antenna_positions"], plain["num_antennas"] = tuple(map(tuple, positions.tolist())), len(positions)
        if self.array_normal is not None:
            normal = _numbers("array_normal", self.array_normal).ravel()
            if len(normal) != 3 or not normal.any():
                raise InputError("array_normal is not a direction; give three numbers, not all zero.")
            plain["array_normal"] = tuple(normal.tolist())
        if self.antenna_polarisation is not None:
            labels = np.unique(np.asarray(self.antenna_polarisation).ravel(), return_inverse=True)[1]
            if len(labels) != len(positions) or labels.max() >= MOST_POLARISATIONS:
                raise InputError(
                    f"antenna_polarisation has {len(labels)} labels, {labels.max() + 1} of them different; "
                    f"give one for each of {len(positions)} antennas, of at most {MOST_POLARISATIONS} kinds."
                )
            plain["antenna_polarisation"] = tuple(labels.tolist())

    def _take_port_positions(self) -> None:
        if self.port_positions is None:
            return
        positions, count = _numbers("port_positions", self.port_positions), int(self.ports.max()) + 1
        if self.snapshot_port is None or positions.shape != (count, 3):
            raise InputError(
                f"port_positions has shape {list(positions.shape)}; give [{count}, 3] in metres, one row for each "
                "different snapshot_port."
            )
        vars(self)["port_positions"] = tuple(map(tuple, positions.tolist()))

    def _check_sizes(self) -> None:
        check_count("num_antennas", self.num_antennas, limit=MOST_ANTENNAS)
        check_count("num_subcarriers", self.num_subcarriers, limit=MOST_SUBCARRIERS)
        rows = "num_subcarriers" + " over all snapshots" * len(self.snapshot_axis)
        check_trial_size({rows: self.num_subcarriers * len(self.times), "num_antennas": self.num_antennas})

    def _check_units(self) -> None:
        """Catch the slips of unit that would give a poor estimate and no error."""
        if self.num_subcarriers > 1 and (span := np.ptp(self.offsets)) < NARROWEST_BAND:
            name = "bandwidth" if self.subcarrier_offsets is None else "subcarrier_offsets"
            raise InputError(f"The subcarriers span only {span:g} Hz; give {name} in Hz, not in MHz or as indices.")
        if self.spacing > WIDEST_SPACING * self.wavelength:
            name = "antenna_spacing" if self.antenna_positions is None else "The step between antenna_positions"
            warnings.warn(
                f"{name} is {self.spacing:g} m, or {self.spacing / self.wavelength:.0f} wavelengths; "
                "if you meant wavelengths or millimetres, give it in metres.",
                InputWarning,
                stacklevel=4,
            )
        if np.abs(self.offsets).max() > self.carrier_frequency / 2:
            raise InputError(
                "The subcarriers lie more than half of carrier_frequency away from it; "
                "lower bandwidth, or give subcarrier_offsets in Hz from the carrier."
            )

    @property
    def snapshot_axis(self) -> tuple[int, ...]:
        """(snapshots,) if there is that axis, else ()."""
        listed = self.snapshot_times or self.snapshot_port
        return () if listed is None else (len(listed),)

    @property
    def times(self) -> NDArray[np.float64]:
        """[snapshots], in seconds; zeros if only ports are given, and one zero without the axis."""
        return np.array(self.snapshot_times or np.zeros(self.snapshot_axis or 1), np.float64)

    @property
    def ports(self) -> NDArray[np.int64]:
        """[snapshots], each one's port, counted from 0 without gaps."""
        return np.unique(self.snapshot_port or np.zeros(self.snapshot_axis or 1), return_inverse=True)[1]

    @property
    def port_offsets(self) -> NDArray[np.float64]:
        """[snapshots, 3], in metres: each one's `port_positions`, or else half a wavelength for each port along x."""
        if self.port_positions is None:
            return self.ports[:, None] * np.array([self.wavelength / 2, 0, 0])
        return np.array(self.port_positions)[self.ports]

    @cached_property
    def one_snapshot(self) -> "System":
        """This system without the snapshot axis."""
        return (
            replace(self, snapshot_times=None, snapshot_port=None, port_positions=None) if self.snapshot_axis else self
        )

    @property
    def wavelength(self) -> float:
        """λ at the carrier, in metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def largest_doppler(self) -> float:
        """`max_doppler` or its default, in Hz."""
        return DEFAULT_MAX_SPEED / self.wavelength if self.max_doppler is None else self.max_doppler

    @property
    def spacing(self) -> float:
        """d, in metres. For other arrays than a line, the least step of their lattice."""
        if self.antenna_positions is not None:
            return self.array.spacing
        return self.wavelength / 2 if self.antenna_spacing is None else self.antenna_spacing

    @cached_property
    def array(self) -> Array:
        """The geometry that estimators work with."""
        if self.antenna_positions is None:
            return uniform_line(self.num_antennas, self.spacing, self.wavelength)
        return recognised(self.antenna_positions, self.array_normal, self.antenna_polarisation, self.wavelength)

    @property
    def is_line(self) -> bool:
        """Whether the array is a uniform line with one polarisation."""
        return isinstance(self.array, Line)

    @cached_property
    def line_order(self) -> NDArray[np.int64] | None:
        """For a line whose antennas are not listed from first to last, the indices that sort them."""
        if not isinstance(self.array, Line) or (np.diff(self.array.order) == 1).all():
            return None
        return self.array.order

    @cached_property
    def in_order(self) -> "System":
        """This system as estimators see it: with a line's antennas from first to last."""
        if self.line_order is None:
            return self
        return replace(self, antenna_positions=np.array(self.antenna_positions)[self.line_order])  # type: ignore[arg-type]

    @property
    def aperture(self) -> float:
        """The array's largest extent, in metres."""
        return (self.num_antennas - 1) * self.spacing if self.is_line else self.array.aperture

    @property
    def offsets(self) -> NDArray[np.float64]:
        """f_m, [subcarriers], in Hz from the carrier."""
        if self.subcarrier_offsets is not None:
            return np.array(self.subcarrier_offsets)
        count = self.num_subcarriers
        return (np.arange(count, dtype=np.float64) - (count - 1) / 2) * self.bandwidth / count

    @property
    def occupied_bandwidth(self) -> float:
        """M times the mean step between the subcarriers, in Hz. 0 for one subcarrier."""
        return float(np.ptp(self.offsets)) * self.num_subcarriers / max(self.num_subcarriers - 1, 1)

    @cached_property
    def wavenumber(self) -> float:
        """The steering vector's wavenumber at the mean subcarrier, in rad/m. Dictionaries are built for it."""
        offset = float(self.offsets.mean()) if self.beam_squint else 0.0
        return 2 * np.pi * (self.carrier_frequency + offset) / SPEED_OF_LIGHT

    @property
    def inverse_range(self) -> tuple[float, float]:
        """(1 / r_max, 1 / r_min), in 1/m."""
        return 1 / self.distance_range[1], 1 / self.distance_range[0]
