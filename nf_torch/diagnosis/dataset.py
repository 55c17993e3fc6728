"""`load_data`: opens a data file, and diagnoses its first trials."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from nf_torch.diagnosis.misfit import TRIALS, warn_of_misfit
from nf_torch.diagnosis.snapshot import fullest_snapshots, one_snapshot
from nf_torch.diagnosis.symbols import undivided_symbols
from nf_torch.diagnosis.truth import other_combiner, other_scale
from nf_torch.errors import InputError, InputWarning, MisfitWarning, check_choice, check_flag
from nf_torch.files.axes import STANDARD, axis_names
from nf_torch.files.dataset import DataFile, Options
from nf_torch.files.domains import DOMAINS, Domain
from nf_torch.files.layout import given_system
from nf_torch.files.loading import open_path
from nf_torch.files.presets import PRESETS, Preset
from nf_torch.files.symbols import symbol_axes
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.pilots import Pilots


@dataclass(frozen=True)
class DataSet(DataFile):
    """An opened data file; see `load_data`. `len` counts its trials, times the users of any `pilot_symbols`.

    Attributes:
        system: The array and the band that the file describes.
        position: Each user's true position, as `Estimate.position` gives it, if the file has it.
        velocity: Each user's true velocity, [trials, 3] in m/s, as `Estimate.velocity` gives it, if the file has it.
    """

    def check_fit(self) -> None:
        """Warn if the first trials contradict each other, the channel model, or the range that is searched.

        It looks at one snapshot of each.
        """

        def whole_array(start: int, stop: int) -> Pilots:
            return one_snapshot(Pilots(self.channels(start, stop), FullArray(self.system)))

        def own_pilots(start: int, stop: int) -> Pilots:
            return one_snapshot(self.pilots(start, stop))

        stored = self._arrays.get("combiner")
        options = replace(self._options, combiner_axes=stored.names if stored else ())
        message = scale = None
        if self.has_pilots:
            first = self.pilots(0, TRIALS)
            h = self.channels(0, TRIALS).flatten(0, -3)[fullest_snapshots(first)] if self.has_channels else None
            first = one_snapshot(first)
            message = undivided_symbols(first, h) if self._symbols is None else None
            if h is not None and message is None:
                message, scale = other_combiner(first, h, options), other_scale(first, h)
        if message is not None:
            warnings.warn(message, MisfitWarning, stacklevel=2)
            return
        read = own_pilots if self.has_pilots else whole_array
        # Pilots that do not fit the model cannot be a multiple of the truth either, and that needs no second warning.
        if not warn_of_misfit(read, len(self), options, self.position) and scale is not None:
            warnings.warn(scale, InputWarning, stacklevel=2)


def load_data(
    path: str | os.PathLike[str],
    *,
    system: Mapping[str, Any] | None = None,
    preset: str | None = None,
    keys: Mapping[str, str | None] | None = None,
    axes: Mapping[str, Sequence[str] | None] | None = None,
    index_base: int | None = None,
    conjugate: bool = False,
    max_memory_gb: float = 8,
    check_fit: bool = True,
    conjugate_combiner: bool = False,
    fft_order: bool = False,
    snapshots: bool = False,
    domain: str = "frequency",
) -> DataSet:
    """Open a .npz, .npy, .mat, .h5, .nc or .pt file of channels, pilots or both. docs/data.md describes the format.

    Args:
        path: The file; or a folder or a pattern, whose files follow each other in natural order.
        system: Fields of System that the file lacks or that win over it. They may describe a ready-made array, such as
            {"shape": "panel", "rows": 8, "columns": 16, "polarisations": 2}, which a `preset` numbers as its tool does.
        preset: "sionna" or "deepmimo", for those tools' channel arrays.
        keys: The file's own name for a standard key, such as {"combiner": "Phi"}, or a file that holds that key.
        axes: The file's own order of axes, such as {"h": ["antenna", "subcarrier", "trial"]}.
        index_base: Whether antenna_indices count from 0 or from 1.
        conjugate: Conjugate y, h and the combiner, for a file that uses exp(+jkr).
        max_memory_gb: The most that one variable may take if its file cannot be read in batches.
        check_fit: Try the channel model on a few trials, and warn if they do not follow it.
        conjugate_combiner: Conjugate the combiner alone, for a file that holds W of y = Wᴴ h.
        fft_order: The subcarriers are in the order of an FFT, from the carrier up and then from the lowest.
        snapshots: Keep the time steps and the user's antennas of a `preset` as snapshots, and not as trials.
        domain: "delay" if y and h are over taps, or "angle_delay" if over taps and beams.
    """
    path = Path(path).expanduser()
    given = given_system(system or {})
    tool = Preset() if preset is None else PRESETS[check_choice("data.preset", str(preset).lower(), PRESETS)]
    if check_flag("data.snapshots", snapshots) and preset is None:
        raise InputError(
            "data.snapshots needs data.preset; another file has snapshots by its snapshot_times or snapshot_port."
        )
    axes = dict(axes or {})
    of_symbols = axes.pop("pilot_symbols", None)
    orders = {"h": tool.snapshot_orders if snapshots else tool.orders} | {
        check_choice("a name under data.axes", key, STANDARD): [axis_names(key, names)]
        for key, names in axes.items()
        if names is not None
    }

    options = Options(
        check_flag("data.conjugate", conjugate),
        check_flag("data.conjugate_combiner", conjugate_combiner),
        check_flag("data.fft_order", fft_order),
        tool.listing,
        symbol_axes=() if of_symbols is None else symbol_axes(of_symbols),
        domain=Domain(check_choice("data.domain", domain, DOMAINS), tool.baseband),
    )
    data = open_path(DataSet, path, keys or {}, max_memory_gb, given, tool, index_base, options, orders)
    if check_fit:
        data.check_fit()
    return data
