"""Set-ups that several test files share."""

from dataclasses import replace

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

import nf_torch as nf

TABLE_II = nf.System()
SMALL = nf.System(num_antennas=64, num_subcarriers=4, distance_range=(1.0, 10.0))
SMALL_ARGUMENTS = (
    "system.num_antennas=64",
    "system.num_subcarriers=4",
    "system.distance_range=[1,10]",
    "front_end.num_measurements=32",
)


def simulate(system=SMALL, paths=1, trials=8, snr_db=20, seed=1, front_end=None, dtype=torch.complex64, **scenario):
    channels = nf.Scenario(paths, **scenario).draw(system, trials, seed, dtype=dtype)
    front_end = front_end or nf.TwoSubarrays(system, system.num_antennas // 2)
    return channels, front_end.observe(channels.h, snr_db, seed)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def placed(system, cos_angle, distance, dtype=torch.complex128):
    """Channels of one path each, at these places."""
    cos_angle, distance = (torch.tensor(values, dtype=dtype.to_real()) for values in (cos_angle, distance))
    return nf.steering_vector(system, cos_angle, distance)


@torch.no_grad()
def score(estimator, channels, pilots):
    return float(nf.nmse_db(estimator(pilots).h, channels.h))


def clean_arrays(system=SMALL, trials=3, paths=1, **options):
    """The arrays of a data file in the standard form."""
    channels, pilots = simulate(system, paths, trials, **options)
    arrays = {
        "y": pilots.y.numpy(),
        "h": channels.h.numpy(),
        "carrier_frequency": system.carrier_frequency,
        "subcarrier_offsets": system.offsets,
        "noise_variance": 0.01,
        "distance_range": np.array(system.distance_range),
    }
    if pilots.front_end.matrix is not None:
        return arrays | {"combiner": pilots.front_end.matrix.numpy()}
    mask = np.zeros((pilots.front_end.num_trials, system.num_antennas), bool)
    np.put_along_axis(mask, pilots.front_end.antennas.numpy(), True, 1)
    return arrays | {"antenna_mask": mask.squeeze()}


BAND = {"num_subcarriers": 4, "distance_range": (0.5, 3.0)}
_RANDOM = np.random.default_rng(0)
ARRAYS = {
    "panel": nf.System.panel(8, 12, **BAND),
    "dual": nf.System.panel(6, 8, polarisations=2, **BAND),
    "dual_line": nf.System.panel(1, 32, polarisations=2, **BAND),
    "modular": nf.System.modular(4, 4, gap_in_wavelengths=3, **BAND),
    "ring": nf.System.ring(64, **BAND),
    "cloud": nf.System(antenna_positions=_RANDOM.uniform(0, 0.05, (64, 3)), **BAND),
}
# SMALL's line, shuffled, turned and shifted: antenna i is SMALL's antenna SHUFFLE[i].
SHUFFLE = _RANDOM.permutation(64)
AXIS, START = np.array([2, 6, -3]) / 7, np.array([10.0, -4.0, 2.0])
MOVED = replace(SMALL, antenna_positions=START + SHUFFLE[:, None] * SMALL.spacing * AXIS)


def on_array(name, paths=1, trials=8, snr_db=20, front_end=None, **options):
    """One of ARRAYS with half of its antennas observed, and users well away from its edges."""
    system = ARRAYS[name]
    front_end = front_end or nf.RandomSelection(system, system.num_antennas // 2)
    return system, *simulate(system, paths, trials, snr_db, front_end=front_end, cos_angle_range=(-0.7, 0.7), **options)


class LargestTensor(TorchFunctionMode):
    """Records the memory of the largest tensor that is made within it."""

    megabytes = 0.0

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.megabytes = max(self.megabytes, result.untyped_storage().nbytes() / 2**20)
        return result
