"""A user's own dictionary of atoms."""

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.physics.system import System


def checked_dictionary(dictionary: object, system: System) -> Tensor:
    """`dictionary` itself, if it is a complex tensor [antennas, atoms] or [subcarriers, antennas, atoms]."""
    shapes = f"[{system.num_antennas} antennas, atoms] or [{system.num_subcarriers} subcarriers, antennas, atoms]"
    if not isinstance(dictionary, Tensor) or not dictionary.is_complex():
        raise InputError(f"dictionary is not a complex tensor; give one of the shape {shapes}.")
    leading = ((system.num_antennas,), (system.num_subcarriers, system.num_antennas))
    if dictionary.shape[:-1] not in leading or dictionary.shape[-1] == 0:
        raise InputError(f"dictionary has shape {list(dictionary.shape)}; give {shapes}.")
    if not torch.isfinite(dictionary).all() or not dictionary.any():
        raise InputError("dictionary holds NaN, infinity or only zeros; give finite atoms.")
    return dictionary
