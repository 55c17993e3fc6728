"""Numbers beside the pilots that contradict them: the noise variance, and the users' positions."""

import math

import torch
from torch import Tensor

from nf_torch.calibration.start import true_differences
from nf_torch.diagnosis.evidence import NEGLIGIBLE
from nf_torch.diagnosis.reading import Reading
from nf_torch.tensors import energy, normalised, phasor, safe_divisor

# The factor by which a noise variance must lie above what the pilots allow, or below the noise that they show.
TOO_LARGE, TOO_SMALL = 4.0, 20.0
# Paths have left noise alone if their error is within this factor of it.
NOISE_ALONE = 1.5
METRES_PER_UNIT = {"millimetres": 1e-3, "centimetres": 1e-2, "kilometres": 1e3}
# A user's wavefront must explain this share of the pilots, and leave at most this share of what it left as given.
LEAST_SHARE, LEFT_SHARE = 0.3, 0.8


def _fills_every_direction(y: Tensor, variance: Tensor) -> bool:
    """Whether noise of about this `variance` [trials] can be in `y`. Many rays, which look like noise, leave gaps.

    The least singular value of an r × c matrix of noise is σ (√c - √r), and a channel only raises it.
    """
    y = y[..., (y != 0).any(1).any(0)].to(torch.complex128)
    y = y if y.shape[1] <= y.shape[2] else y.mT
    rows, columns = min(y.shape[1], y.shape[2] // 2), y.shape[2]
    most = torch.linalg.svdvals(y[:, :rows])[:, -1].square() / (columns**0.5 - rows**0.5) ** 2
    return bool((most / variance).median() > 1 / NOISE_ALONE)


def wrong_noise_variance(reading: Reading) -> str | None:
    """A message if the given variance is not that of the noise. The error of any prediction bounds that from above."""
    pilots, noise = reading.pilots, reading.split.noise_share
    if pilots.noise_variance is None or not pilots.noise_variance.all():
        return None
    level = energy(pilots.y.to(torch.complex128), 2) / pilots.y[0].numel()
    given, bound = pilots.noise_variance / level, reading.strongest.missed.clamp_max(1) if noise is None else noise
    if reading.split.num_values * len(pilots) < 32:
        return None
    if not (given / bound).median() > TOO_LARGE:
        if noise is None or noise.median() < NEGLIGIBLE or (noise / given).median() < TOO_SMALL:
            return None
        if noise.median() > 0.5 or (reading.needed.missed / noise).median() > NOISE_ALONE:
            return None
        if not _fills_every_direction(pilots.y, noise * level):
            return None
    stated, shown = float(pilots.noise_variance.median()), float((bound * level).median())
    is_root = shown > 0 and noise is not None and abs(math.log(stated**2 / shown)) < math.log(2)
    return (
        f"noise_variance is {stated:.2g}, but the pilots show {'at most ' * (stated > shown)}about {shown:.2g}"
        f"{', which is its square' * is_root}, so paths will be missed or invented; give the variance of one value of "
        "y, or have it estimated with data.keys.noise_variance=none."
    )


def _wavefront_share(reading: Reading, position: Tensor) -> float:
    """The mean share of the pilots that lies along the wavefronts from `position`. Nothing but gains is fitted."""
    pilots, system = reading.pilots, reading.pilots.front_end.system
    y = normalised(pilots.y)[0]
    atoms = pilots.front_end.measure(phasor(-system.wavenumber * true_differences(system, position)).to(y)[:, None])
    return float((energy(y @ atoms.mH, 2) / safe_divisor(energy(atoms, 2) * energy(y, 2))).nanmean())


def wrong_position_unit(reading: Reading, position: Tensor) -> str | None:
    """A message if the pilots come from the users' `position` [trials, 2 or 3] only once that is in another unit."""
    position = position.to(reading.pilots.y.device, torch.float64)
    given = _wavefront_share(reading, position)
    share, unit = max((_wavefront_share(reading, position * each), unit) for unit, each in METRES_PER_UNIT.items())
    if not (share > LEAST_SHARE and 1 - share < LEFT_SHARE * (1 - given) - 0.01):
        return None
    return (
        f"It seems that {'user_position' if position.shape[1] == 3 else 'los_distance'} is in {unit}, so the errors of "
        f"position will be wrong. Read that way, waves from there explain {share:.0%} of the data, not {given:.0%}; "
        "save it in metres."
    )
