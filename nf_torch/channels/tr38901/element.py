"""The array's elements: their pattern, and the tilt of the whole array."""

import math

import torch
from torch import Tensor

PATTERNS = ("isotropic", "38.901")
# Table 7.3-1: the half-power beam width in either plane, and the most attenuation.
BEAM_WIDTH = math.radians(65)
FLOOR_DB = 30


def tilted(vectors: Tensor, tilt_deg: float) -> Tensor:
    """`vectors` [..., 3] along the axes of an array that is turned down by `tilt_deg` about its first axis."""
    cosine, sine = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    along, up, away = vectors.unbind(-1)
    return torch.stack([along, cosine * up + sine * away, cosine * away - sine * up], -1)


def element_amplitude(direction: Tensor) -> Tensor:
    """The amplitude [...] of Table 7.3-1's element over that at broadside, towards unit vectors [..., 3]."""
    along, up, away = direction.unbind(-1)
    squared_angle = up.clamp(-1, 1).asin().square() + torch.atan2(along, away).square()
    return 10 ** (-(12 * squared_angle / BEAM_WIDTH**2).clamp_max(FLOOR_DB) / 20)
