"""Whether pilots that were taken on one system can be estimated on another.

The subcarriers and the antennas must agree, however they were given. What is searched, whether squint is modelled, and
where the array stands are the estimator's own choice.
"""

import functools

import numpy as np

from nf_torch.errors import InputError
from nf_torch.physics.system import System

# As a share of the carrier frequency: the rounding of absolute frequencies in single precision.
FREQUENCY_ROUNDING = 2**-22
# The relative change of the array's size in wavelengths that a fit absorbs, such as that from c = 3e8 m/s.
SCALE_TOLERANCE = 1e-3
POSITION_TOLERANCE = 0.01  # Wavelengths.
REMEDY = "build both from one System."


def check_same_band_and_array(theirs: System, ours: System) -> None:
    """Raise `InputError` unless an estimator for `ours` suits pilots of `theirs`."""
    if theirs is not ours and (difference := _difference(theirs, ours)):
        raise InputError(f"{difference}; {REMEDY}")


@functools.lru_cache(maxsize=16)
def _difference(theirs: System, ours: System) -> str | None:
    for name, tolerance in (("num_antennas", 0), ("num_subcarriers", 0), ("carrier_frequency", FREQUENCY_ROUNDING)):
        given, own = getattr(theirs, name), getattr(ours, name)
        if abs(given - own) > tolerance * own:
            return f"The pilots have {name}={given:.8g} but the estimator has {own:.8g}"
    if not _same_band(theirs, ours):
        index = int(np.abs(theirs.offsets - ours.offsets).argmax())
        return (
            f"The pilots come from another band: subcarrier {index} is {theirs.offsets[index] / 1e6:g} MHz from the "
            f"carrier, and the estimator's {ours.offsets[index] / 1e6:g} MHz"
        )
    if not _same_array(theirs, ours):
        spacings = f", with a spacing of {theirs.spacing:.4g} m against {ours.spacing:.4g} m"
        differs = abs(theirs.spacing / ours.spacing - 1) > SCALE_TOLERANCE
        return f"The pilots come from another array than the estimator's{spacings * differs}"
    return None


def _same_band(theirs: System, ours: System) -> bool:
    """A shift of all subcarriers goes into the gains' phases, and with squint into the array's size in wavelengths."""
    change = theirs.offsets - ours.offsets
    shift, squints = change.mean(), theirs.beam_squint and ours.beam_squint
    uneven = np.abs(change - shift).max() > FREQUENCY_ROUNDING * ours.carrier_frequency
    return not uneven and not (squints and abs(shift) > SCALE_TOLERANCE * ours.carrier_frequency)


def _same_array(theirs: System, ours: System) -> bool:
    """Whether all positions agree, after the best shift, rotation and scale (orthogonal Procrustes)."""
    given, own = theirs.array, ours.array
    if given.dimensions != own.dimensions or theirs.is_line != ours.is_line:
        return False
    if not given.polarisations == own.polarisations == len(set(zip(given.labels, own.labels, strict=True))):
        return False
    source, target = (array.coordinates - array.coordinates.mean(0) for array in (given, own))
    left, singular, right = np.linalg.svd(source.T @ target)
    scale = singular.sum() / np.square(source).sum()
    misplaced = np.abs(scale * source @ left @ right - target).max()
    return bool(abs(scale - 1) <= SCALE_TOLERANCE and misplaced <= POSITION_TOLERANCE * ours.wavelength)
