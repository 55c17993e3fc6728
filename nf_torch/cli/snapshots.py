"""The keys under `scenario.` that spell out a system's snapshots."""

from typing import Any

from nf_torch.cli.config import Config
from nf_torch.errors import InputError, check_count, check_positive
from nf_torch.physics.snapshots import MOST_SNAPSHOTS

SNAPSHOT_KEYS = ("num_snapshots", "snapshot_interval", "user_antennas")
DEFAULT_INTERVAL = 1e-3  # Seconds.


def snapshot_fields(config: Config) -> dict[str, Any]:
    """`snapshot_times` and `snapshot_port` for every port at every time, with the ports fastest. Empty for one."""
    count, interval, antennas = (config["scenario"].get(key) for key in SNAPSHOT_KEYS)
    count = 1 if count is None else check_count("scenario.num_snapshots", count, limit=MOST_SNAPSHOTS)
    antennas = 1 if antennas is None else check_count("scenario.user_antennas", antennas, limit=MOST_SNAPSHOTS)
    interval = DEFAULT_INTERVAL if interval is None else check_positive("scenario.snapshot_interval", interval)
    total = check_count("scenario.num_snapshots × scenario.user_antennas", count * antennas, limit=MOST_SNAPSHOTS)
    fields: dict[str, Any] = {}
    if count > 1:
        fields["snapshot_times"] = [index // antennas * interval for index in range(total)]
    if antennas > 1:
        fields["snapshot_port"] = [index % antennas for index in range(total)]
    if fields and any(config["system"].get(key) is not None for key in ("snapshot_times", "snapshot_port")):
        raise InputError(
            "scenario.num_snapshots and scenario.user_antennas build system.snapshot_times and system.snapshot_port; "
            "give the counts or the lists, not both."
        )
    return fields
