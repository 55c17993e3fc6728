"""A few near-field sources with a new gain in every snapshot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from nf_torch.channels.base import ChannelModel
from nf_torch.channels.laws.plane_waves import check_narrowband_line, with_system_axes
from nf_torch.channels.paths import Channels
from nf_torch.errors import InputError, check_count, check_positive_range, check_range
from nf_torch.physics.limits import MOST_PATHS
from nf_torch.physics.steering import steering_vector
from nf_torch.physics.system import System


@dataclass(frozen=True)
class IndependentSources(ChannelModel):
    """Point sources whose gains share nothing between snapshots, on a line and one subcarrier: the law of CL-KL.

    The sources are uniform in angle and in distance, and have equal mean powers. Each has an independent Gaussian gain
    at each port, so only the covariance over the ports holds their places. The mean power is 1 over all trials, and not
    in each.

    Args:
        num_sources: In each trial.
        angle_range_deg: θ, from the array's axis.
        distance_range: In metres from antenna 0. Default: the range that the system searches.
    """

    num_sources: int = 3
    angle_range_deg: tuple[float, float] = (20.0, 60.0)
    distance_range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_count("scenario.num_sources", self.num_sources, limit=MOST_PATHS)
        low, high = check_range("scenario.angle_range_deg", self.angle_range_deg)
        if low < 0 or high > 180:
            raise InputError(f"scenario.angle_range_deg is [{low:g}, {high:g}]; give angles from 0 to 180.")
        if self.distance_range is not None:
            check_positive_range("scenario.distance_range", self.distance_range)

    @property
    def summary(self) -> str:
        return f"from {self.num_sources} source{'s' * (self.num_sources > 1)} with independent gains"

    def _draw(
        self, system: System, generators: Sequence[np.random.Generator], dtype: torch.dtype, device: torch.device
    ) -> Channels:
        check_narrowband_line(system, "The law of independent sources")
        count, distances = self.num_sources, self.distance_range or system.distance_range
        angle = torch.tensor(np.stack([each.uniform(*self.angle_range_deg, count) for each in generators]))
        distance = torch.tensor(np.stack([each.uniform(*distances, count) for each in generators]))
        shape = (int(system.ports.max()) + 1, count, 2)
        parts = np.stack([each.standard_normal(shape)[system.ports] for each in generators])
        gain = torch.view_as_complex(torch.tensor(parts).contiguous()) / (2 * count) ** 0.5
        h = gain @ steering_vector(system, angle.deg2rad().cos(), distance)[:, :, 0]
        return Channels(with_system_axes(h, system).to(device, dtype), None)
