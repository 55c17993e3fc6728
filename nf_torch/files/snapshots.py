"""The times and the ports of a data file's snapshots."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from nf_torch.errors import InputError, InputWarning
from nf_torch.files.axes import PORT, SNAPSHOT, TIME, Arranged
from nf_torch.files.layout import Contents
from nf_torch.physics.snapshots import MOST_SNAPSHOTS, checked_snapshots

KEYS = ("snapshot_times", "snapshot_port")
ASSUMED_INTERVAL = 1e-3  # Seconds.


def listed_snapshots(contents: Contents, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `KEYS` that the `given` fields or else the file have."""
    listed = {key: given[key] if key in given else contents.vector(key) for key in KEYS}
    return {key: values for key, values in listed.items() if values is not None}


def known_count(listed: Mapping[str, Any]) -> dict[str, tuple[int, str]]:
    """The length of the snapshot axis, and the key that it is known from."""
    checked_snapshots(*map(listed.get, KEYS))
    key = next(iter(listed), None)
    return {} if key is None else {SNAPSHOT: (int(np.size(listed[key])), key)}


def with_port_positions(contents: Contents, fields: dict[str, Any]) -> dict[str, Any]:
    """These `fields` of System with the file's `port_positions`, unless they have their own or no ports."""
    if "snapshot_port" not in fields or "port_positions" in fields:
        return fields
    return fields | {"port_positions": contents.points("port_positions", MOST_SNAPSHOTS)}


def snapshot_fields(listed: Mapping[str, Any], array: Arranged) -> dict[str, Any]:
    """The fields of System for `array`. Its axes of times and of ports, if it has any, merge with the ports fastest."""
    if SNAPSHOT not in array.axes:
        return {}
    if TIME not in array.names and PORT not in array.names:
        if not listed:
            raise InputError(
                f"{array.key} has a snapshot axis, but neither snapshot_times nor snapshot_port says what it is; add "
                f"one to the file or under system., or call that axis {TIME} or {PORT} in data.axes.{array.key}."
            )
        return dict(listed)
    lengths = dict(zip(array.names, array.variable.shape, strict=True))
    steps, ports = lengths.get(TIME, 1), lengths.get(PORT, 1)
    if steps > 1 and "snapshot_times" not in listed:
        warnings.warn(
            f"The {steps} time steps are taken to be {1e3 * ASSUMED_INTERVAL:g} ms apart, which sets the scale of the "
            "Doppler shifts; give their snapshot_times in the file, or as 'system.snapshot_times=[...]'.",
            InputWarning,
            stacklevel=2,
        )
    fields = {}
    for key, default, index in (
        ("snapshot_times", ASSUMED_INTERVAL * np.arange(steps), np.arange(steps * ports) // ports),
        ("snapshot_port", np.arange(ports), np.arange(steps * ports) % ports),
    ):
        values = np.ravel(listed.get(key, default))
        if len(values) not in (len(default), len(index)):
            raise InputError(
                f"{key} has {len(values)} entries, but {array.key} has {steps} time steps and {ports} ports; "
                f"give {len(default)}."
            )
        if key in listed or len(default) > 1:
            fields[key] = values if len(values) == len(index) else values[index]
    return fields or {"snapshot_port": (0,)}
