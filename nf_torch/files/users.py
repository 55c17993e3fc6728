"""The users' true positions in a data file."""

import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.files.layout import LIMITS, Contents
from nf_torch.physics.geometry import to_position
from nf_torch.physics.system import System


def user_positions(contents: Contents, system: System, trials: int) -> Tensor | None:
    """As `Estimate.position` gives them, from `user_position` or, for a linear array, `los_*`. None without them."""
    array, points = system.array, contents.points("user_position", LIMITS["trial"])
    if points is not None:
        if len(points) != trials:
            raise InputError(f"user_position has {len(points)} points but the file has {trials} trials; give one each.")
        position = torch.tensor(points)
        on_x_axis = system.antenna_positions is None
        return torch.stack([position[:, 0], position[:, 1:].norm(dim=1)], 1) if on_x_axis else position
    cos_angle, distance = (contents.vector(key, (trials,)) for key in ("los_cos_angle", "los_distance"))
    if cos_angle is None or distance is None or array.dimensions > 1:
        return None
    position = to_position(torch.tensor(cos_angle), torch.tensor(distance))
    if system.antenna_positions is None:
        return position
    return position.new_tensor(array.origin) + position @ position.new_tensor(array.axes[[0, 2]])
