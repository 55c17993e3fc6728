"""The optional axis of times and ports: its checks, and what estimators read off it."""

import numpy as np

from nf_torch.errors import InputError, check_count

MOST_SNAPSHOTS = 1024


def checked_snapshots(times: object, ports: object) -> tuple[tuple[float, ...] | None, tuple[int, ...] | None]:
    """`snapshot_times` and `snapshot_port` as plain tuples. Either may be None."""
    given = {}
    for name, values in (("snapshot_times", times), ("snapshot_port", ports)):
        if values is not None:
            try:
                given[name] = np.asarray(values, np.float64).ravel()
            except (TypeError, ValueError):
                raise InputError(f"{name} is not a list of numbers; give one for each snapshot.") from None
            if not len(given[name]) or not np.isfinite(given[name]).all():
                raise InputError(f"{name} is empty or not finite; give one number for each snapshot.")
            check_count(f"the length of {name}", len(given[name]), limit=MOST_SNAPSHOTS)
    if len({len(values) for values in given.values()}) > 1:
        counts = " and ".join(str(len(values)) for values in given.values())
        raise InputError(f"snapshot_times and snapshot_port have {counts} entries; give both for each snapshot.")
    if "snapshot_port" in given and (given["snapshot_port"] % 1).any():
        raise InputError("snapshot_port holds fractions; number the user's antennas 0, 1, 2, ….")
    return (
        tuple(given["snapshot_times"].tolist()) if "snapshot_times" in given else None,
        tuple(int(port) for port in given["snapshot_port"]) if "snapshot_port" in given else None,
    )


def time_step(times: np.ndarray) -> float | None:
    """The usual step between distinct `times`, in seconds, whose inverse is the range of Doppler shifts."""
    steps = np.diff(np.unique(times))
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else None


def doppler_grid(times: np.ndarray, oversampling: int) -> np.ndarray:
    """Shifts in Hz around zero, in the order of an FFT, with `oversampling` points in each resolution cell."""
    if (step := time_step(times)) is None:
        return np.zeros(1)
    cells = min(round(float(np.ptp(times)) / step) + 1, 4 * len(np.unique(times)))
    return np.fft.fftfreq(oversampling * cells, step)
