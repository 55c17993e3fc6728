"""Opens what `data.path` names, be it one file or many."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nf_torch.errors import InputError
from nf_torch.files.axes import Orders
from nf_torch.files.dataset import Options
from nf_torch.files.domains import PATHS_WITHOUT_DELAYS, warn_of_listed_paths
from nf_torch.files.joined import open_many
from nf_torch.files.layout import Contents
from nf_torch.files.opening import Data, open_file
from nf_torch.files.presets import Preset
from nf_torch.files.sources import data_files, names_many, own_files, own_variable
from nf_torch.files.users import user_positions, user_velocities

# In a file of its own, such a key lists the trials of all files.
OF_ALL_TRIALS = ("user_position", "los_cos_angle", "los_distance", "user_velocity")


def open_path(
    kind: type[Data],
    path: Path,
    keys: Mapping[str, str | None],
    max_memory_gb: float,
    given: dict[str, Any],
    tool: Preset,
    index_base: int | None,
    options: Options,
    orders: Orders,
) -> Data:
    """The file, folder or pattern at `path` as a `kind`."""
    if options.domain.name != "frequency" and tool.lists_paths:
        raise InputError(PATHS_WITHOUT_DELAYS)
    beside, many = own_files(keys), names_many(path)
    if many and (key := next((key for key in ("y", "h") if key in beside), None)):
        raise InputError(f"data.keys.{key} is one file, but data.path names many; save {key} in each of those.")
    own = {key: own_variable(key, file) for key, file in beside.items()}
    places = {key: own.pop(key) for key in OF_ALL_TRIALS if many and key in own}
    names = {**keys, **dict.fromkeys(places, "none")}

    def open_one(file: Path, first: Data | None) -> Data:
        contents = Contents.of(file, names, max_memory_gb, tool.names, own)
        base = first._index_base if first and "antenna_indices" in first._arrays else index_base
        return open_file(kind, contents, given, tool, base, options, orders, first is None)

    data = open_many(path, data_files(path, beside.values()), open_one) if many else open_one(path, None)
    if places:
        for variable in places.values():
            variable.check(max_memory_gb)
        truth = Contents(path, places, [])
        if places.keys() != {"user_velocity"}:
            data = replace(data, position=user_positions(truth, data.system, len(data)))
        if "user_velocity" in places:
            data = replace(data, velocity=user_velocities(truth, data.system, len(data)))
    if tool.lists_paths and data.has_channels:
        warn_of_listed_paths(data.channels(0, 2))
    return data
