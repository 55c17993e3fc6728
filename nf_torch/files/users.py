"""The users' true positions and velocities in a data file."""

import numpy as np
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


def user_velocities(contents: Contents, system: System, trials: int) -> Tensor | None:
    """[trials, 3] in m/s, as `Estimate.velocity` gives them, from `user_velocity`. None without it."""
    values = contents.points("user_velocity", LIMITS["trial"], "m/s")
    if values is None:
        return None
    if len(values) != trials:
        raise InputError(f"user_velocity has {len(values)} rows but the file has {trials} trials; give one each.")
    velocity = torch.tensor(values)
    if system.antenna_positions is not None:
        return velocity
    # The position is turned about the line into the plane z = 0, and the velocity with it.
    points = contents.points("user_position", LIMITS["trial"])
    turn = velocity.new_zeros(trials) if points is None else torch.tensor(np.arctan2(points[:, 2], points[:, 1]))
    away = velocity[:, 1] * turn.cos() + velocity[:, 2] * turn.sin()
    return torch.stack([velocity[:, 0], away, torch.zeros_like(away)], 1)
