"""Writes a run's trials as a data file, so that another program can estimate the very same channels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nf_torch.evaluation.sources import Source
from nf_torch.files.arrays import Spool, system_arrays, write_arrays
from nf_torch.physics.pilots import Pilots


def _storable(pilots: Pilots) -> Pilots:
    """A file has one noise covariance for each trial, so noise whose colour changes with the snapshot is whitened."""
    return pilots.whitened() if pilots.colour is not None and len(pilots.colour) > len(pilots) else pilots


def export(source: Source, batches: Sequence[tuple[int, int]], snr_db: float | None, path: Path) -> None:
    """Write the pilots, the front end and all that is known of the truth."""
    spool, shared = Spool(path.parent), {}
    first = _storable(source.pilots(source.trials(0, min(2, source.num_trials)), snr_db))
    is_shared = first.front_end.num_trials == 1
    if first.colour is not None and len(first.colour) == 1 and (covariance := first[:1].noise_covariance) is not None:
        shared["noise_covariance"] = covariance.numpy(force=True)  # Beside it, noise_variance is each trial's level.
    for span in batches:
        trials = source.trials(*span)
        pilots = _storable(source.pilots(trials, snr_db))
        tensors = {"y": pilots.y, "h": trials.h, "noise_variance": pilots.noise_variance}
        if "noise_covariance" not in shared and (covariance := pilots.noise_covariance) is not None:
            tensors["noise_covariance"] = covariance.expand(len(pilots), -1, -1)
        if source.system.antenna_positions is not None:
            tensors["user_position"] = trials.position
        elif trials.position is not None:
            distance = trials.position.norm(dim=1)
            tensors |= {"los_distance": distance, "los_cos_angle": trials.position[:, 0] / distance}
        tensors["user_velocity"] = trials.velocity
        if trials.paths is not None:
            tensors |= {f"path_{name}": value for name, value in vars(trials.paths).items()}
        key, front_end = pilots.front_end.operator.stored()
        if first.front_end.per_snapshot:
            front_end = pilots.flat().front_end.operator.stored()[1]
            tensors[key] = front_end.expand(pilots.y.shape[:2].numel(), *front_end.shape[1:]).unflatten(
                0, pilots.y.shape[:2]
            )
        elif is_shared:
            shared[key] = front_end[0].numpy(force=True)
        else:
            tensors[key] = front_end.expand(len(pilots), *front_end.shape[1:])
        spool.append({name: tensor.numpy(force=True) for name, tensor in tensors.items() if tensor is not None})
    arrays = spool.finish()
    for key in ("user_position", "los_distance", "los_cos_angle"):
        if key in arrays and np.isnan(arrays[key]).any():  # A user in the far field has none, and a file needs all.
            del arrays[key]
    write_arrays(path, arrays | shared | system_arrays(source.system))
