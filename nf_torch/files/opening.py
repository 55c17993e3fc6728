"""Opens a data file: settles the axes of its arrays, and the system that it describes."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from nf_torch.errors import InputError, check_count
from nf_torch.files.axes import (
    PORT,
    SHARED,
    SNAPSHOT,
    STANDARD,
    TIME,
    TRIAL,
    Orders,
    PerSubcarrier,
    arrange,
    measured,
    names_snapshots,
    option,
    standard_order,
)
from nf_torch.files.covariance import StoredCovariance
from nf_torch.files.dataset import DataFile, Options
from nf_torch.files.front_ends import every_antenna
from nf_torch.files.impulse_response import frequency_response, gains_and_delays, num_subcarriers
from nf_torch.files.indices import counted_from
from nf_torch.files.layout import Contents, check_sizes, file_system, in_fft_order, placed_antennas
from nf_torch.files.presets import PRESETS, Preset
from nf_torch.files.snapshots import known_count, listed_snapshots, snapshot_fields, with_port_positions
from nf_torch.files.symbols import read_symbols
from nf_torch.files.users import user_positions, user_velocities

Data = TypeVar("Data", bound=DataFile)
BAND_KEYS = ("carrier_frequency", "bandwidth", "subcarrier_offsets")


def open_file(
    kind: type[Data],
    contents: Contents,
    given: dict[str, Any],
    tool: Preset,
    index_base: int | None,
    options: Options,
    orders: Orders,
    try_first_trial: bool = True,
) -> Data:
    """The file as a `kind`. If its sizes only agree with the axes in another order, the error gives the overrides."""
    if paths := gains_and_delays(contents):
        if options.domain.name != "frequency":
            raise InputError("a and tau are paths with their own delays, and not taps; leave out data.domain.")
        for variable in paths:
            variable.check(contents.max_memory_gb)
        if tool.orders is None:
            tool = PRESETS["sionna"]
            orders = {**orders, "h": orders.get("h") or tool.orders}
        # The band does not depend on the array, whose size is not known yet.
        band = {key: value for key, value in given.items() if key in BAND_KEYS}
        stored = {key: variable for key, variable in contents.found.items() if key in BAND_KEYS}
        system = file_system(replace(contents, found=stored), band, tool, num_subcarriers(contents, given), 2)
        offsets = (in_fft_order(system) if options.fft_order else system).offsets
        contents = replace(contents, found=contents.found | {"h": frequency_response(*paths, offsets)})
    y = contents.found.get("y")
    if y and tool.orders and "y" not in orders and "h" not in contents.found and len(y.shape) >= len(tool.orders[0]):
        orders = {**orders, "y": [measured(order) for order in orders["h"] or ()]}
    opened = partial(_opened, kind, contents, given, tool, index_base, options, try_first_trial)
    try:
        return opened(orders)
    except PerSubcarrier:
        raise
    except InputError as error:
        if any(orders.values()):
            raise
        snapshots = bool(listed_snapshots(contents, given))
        if not (overrides := _reversed_axes(opened, snapshots)):
            others = [] if snapshots else [each for each in _other_orders(opened) if each not in str(error)]
            raise InputError(f"{error} All fits with {', or with '.join(others)}." if others else str(error)) from None
        cause = str(error).split(";")[0]
        advice = f"All fits with the axes in reverse, as is usual in MATLAB; add {overrides}."
        if "conjugate_combiner" in str(error):  # A transposed combiner fits too.
            advice += f" If y is in order, give the combiner's axes instead{str(error).partition('of its axes')[2]}"
        raise InputError(f"{cause}. {advice}") from None


def _reversed_axes(opened: Callable[[Orders], DataFile], snapshots: bool) -> str | None:
    """The options that read the file with its trials last, if its sizes then agree."""
    backwards = {key: [names[::-1]] for key, names in STANDARD.items()}
    backwards |= {key: [standard_order(key, snapshots)[::-1]] for key in ("y", "h")}
    # A combiner's rows often stay the measurements.
    for combiner in (("measurement", "antenna", TRIAL), STANDARD["combiner"][::-1]):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            arrays = opened(backwards | {"combiner": [combiner]})._arrays
            return " ".join(
                option(each) for each in arrays.values() if each.key in ("y", "h") or len(each.long_axes) > 1
            )
    return None


def _other_orders(opened: Callable[[Orders], DataFile]) -> list[str]:
    """The options that read the file with `y` and `h` in one other order. A fault of `y` may show at a later key."""
    options = []
    for order in itertools.permutations(STANDARD["h"]):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            arrays = opened({"h": [order], "y": [measured(order)]})._arrays
            options.append(" ".join(option(arrays[key]) for key in ("y", "h") if key in arrays))
    return list(dict.fromkeys(options))


def _opened(
    kind: type[Data],
    contents: Contents,
    given: dict[str, Any],
    tool: Preset,
    index_base: int | None,
    options: Options,
    try_first_trial: bool,
    orders: Orders,
) -> Data:
    known = _known_sizes(contents, given)
    listed, named = listed_snapshots(contents, given), [order for each in orders.values() for order in each or ()]
    if not any(TIME in order or PORT in order for order in named):  # Else a list may hold one entry for each of those.
        known |= known_count(listed)
    arrays, symbols, users = {}, None, 1
    has_front_end = any(key in contents.found for key in SHARED)
    if not has_front_end and "y" in contents.found and known.get("antenna", (0,))[0] in contents.found["y"].shape:
        known["measurement"] = known["antenna"]
    for key in _needed(contents):
        if key == "h" and users > 1:
            known[TRIAL] = (known[TRIAL][0] * users, f"y times the {users} users of pilot_symbols")
        arrays[key] = arrange(key, contents.found[key], orders.get(key), known, any(map(names_snapshots, named)))
        check_sizes(key, arrays[key].sizes)
        sizes = {
            axis: (n, key) for axis, n in arrays[key].sizes.items() if (axis, n) != (TRIAL, 1) or key not in SHARED
        }
        known = sizes | known
        if key == "y" and not has_front_end:
            known["antenna"] = every_antenna(contents, arrays[key], known)
        if key == "y" and "pilot_symbols" in contents.found:
            grid = (known.get(SNAPSHOT, (1,))[0], known["subcarrier"][0])
            symbols = read_symbols(contents.found["pilot_symbols"], options.symbol_axes, *grid)
            users = len(symbols)

    if "antenna" not in known:
        raise InputError("antenna_indices do not say how many antennas the array has; give system.num_antennas=.")
    first = arrays["y" if "y" in arrays else "h"]
    trials, antennas, base = first.sizes[TRIAL], known["antenna"][0], 0
    check_sizes("h", {TRIAL: trials, "subcarrier": known["subcarrier"][0], "antenna": antennas})
    if "antenna_indices" in arrays:
        indices = arrays["antenna_indices"].read(0, trials)
        listed = np.isfinite(indices).all(1)  # Rows with NaN are checked when their trials are read.
        base = counted_from(indices[listed] if listed.any() else indices, antennas, index_base)
    described = next((each for each in arrays.values() if TIME in each.names or PORT in each.names), first)
    fields = with_port_positions(contents, given | snapshot_fields(listed, described))
    system = file_system(contents, fields, tool, known["subcarrier"][0], antennas)
    system = in_fft_order(system) if options.fft_order else system
    covariance = contents.found.get("noise_covariance") if "y" in arrays else None
    whole = "y" not in arrays or ("combiner" not in arrays and known["measurement"][0] == antennas)
    options.domain.check(system, whole, covariance is not None)
    data = kind(
        path=contents.path,
        system=system,
        position=user_positions(contents, system, trials * users),
        velocity=user_velocities(contents, system, trials * users),
        conjugate=options.conjugate,
        _options=options,
        _arrays=arrays,
        _noise_variance=contents.vector("noise_variance", (1, trials), lost_trials=True) if "y" in arrays else None,
        _index_base=base,
        _symbols=symbols,
        _covariance=StoredCovariance.of(covariance, trials, known["measurement"][0]) if covariance else None,
    )
    # Most faults show in the first trial; raise them now, not in the middle of a run.
    if try_first_trial and data.has_pilots:
        data.pilots(0, 1)
    if try_first_trial and data.has_channels:
        data.channels(0, 1)
    return data


def _needed(contents: Contents) -> list[str]:
    """The keys of the arrays to read, in the order in which their sizes constrain the next."""
    found = contents.found
    if "y" not in found:
        if "h" not in found:
            raise contents.missing("h or y")
        return ["h"]
    front_ends = [key for key in SHARED if key in found]
    if len(front_ends) > 1:
        raise InputError(
            f"The file has both {' and '.join(front_ends)}; ignore one with data.keys.{front_ends[0]}=none."
        )
    return [key for key in ("y", *front_ends, "h") if key in found]


def _known_sizes(contents: Contents, given: Mapping[str, Any]) -> dict[str, tuple[int, str]]:
    known = {}
    if "subcarrier_offsets" in given:
        known["subcarrier"] = (int(np.size(given["subcarrier_offsets"])), "system.subcarrier_offsets")
    elif "subcarrier_offsets" in contents.found:
        known["subcarrier"] = (contents.found["subcarrier_offsets"].size, "subcarrier_offsets")
    for axis in ("subcarrier", "antenna"):
        if (name := f"num_{axis}s") in given:
            known[axis] = (check_count(f"system.{name}", given[name]), f"system.{name}")
    if placed := placed_antennas(contents, given):
        known["antenna"] = placed
    return known
