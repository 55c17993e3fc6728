"""A site's prior, as the coherent estimator holds it."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from nf_torch.errors import InputError, check_count
from nf_torch.fitting.observation import Observation
from nf_torch.unfolding.site.mixture import Mixture
from nf_torch.unfolding.site.rows import Pair, by_front_end
from nf_torch.unfolding.site.spectrum import SpectrumNetwork

# The most numbers in the antenna covariances of all components.
MOST_NUMBERS = 2**23


class SitePrior(nn.Module):
    """A mixture, and a spectrum network if that was of use. `train.py experiment=site` learns both.

    Args:
        sizes: The arguments of `Mixture`, and under "beams" those of any `SpectrumNetwork`.

    Attributes:
        network_share: The network's share of the estimate.
        odds: The prior odds, in cross-validation, that this prior alone is right.
        scores: Of its validation, if it was just learned.
    """

    network_share: Tensor
    odds: Tensor

    def __init__(self, sizes: Mapping[str, int | Sequence[int]]) -> None:
        super().__init__()
        try:
            counts = {
                name: check_count(name, value, 0, limit=2**13) for name, value in sizes.items() if name != "beams"
            }
            check_count("its numbers", counts["components"] * counts["antennas"] ** 2, limit=MOST_NUMBERS)
            self.mixture = Mixture(**counts)
            beams = [check_count("beams", each, limit=2**13) for each in sizes.get("beams") or ()]  # type: ignore[union-attr]
            self.network = SpectrumNetwork(*beams) if beams else None
        except (TypeError, KeyError, AttributeError):
            raise InputError("site does not describe a prior; load one that train.py experiment=site wrote.") from None
        self.scores: dict[str, float] = {}
        self.register_buffer("network_share", torch.zeros(()))
        self.register_buffer("odds", torch.ones(()))

    @property
    def sizes(self) -> dict[str, int | list[int]]:
        """The argument that rebuilds it."""
        return {**self.mixture.sizes, "beams": [] if self.network is None else list(self.network.log_power.shape)}

    def forward(self, observation: Observation) -> Pair:
        """The channel on the measured subcarriers, and the user's position."""
        return by_front_end(observation, self._estimate)

    def _estimate(self, observation: Observation) -> Pair:
        share, has_positions = float(self.network_share), self.mixture.positions.shape[1] > 0
        h, position = observation.y.new_zeros(()), self.mixture.positions.new_zeros(len(observation.signal), 0)
        if share < 1 or has_positions:
            h, position = self.mixture(observation)
        if self.network is not None and share > 0:
            h = (1 - share) * h + share * self.network(observation)
        return h, position
