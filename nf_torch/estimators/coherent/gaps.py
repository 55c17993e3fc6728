"""The paths' uncertainty at antennas that lie far from all observed ones, as between two subarrays."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nf_torch.fitting.fit import Fit, coherence
from nf_torch.fitting.gains import CoherentGains
from nf_torch.fitting.observation import WIDE_GAP, Observation
from nf_torch.tensors import energy, safe_divisor

# The `coherence` on an eighth of the pilots that makes paths neighbours, and the neighbours that suggest a cluster.
NEIGHBOURING = 0.3
CROWD = 3
# A path's gain in a gap is halved when its energy equals CLUSTER_BEAMS diffuse levels plus its neighbours' energy.
# CROWD_BEAMS levels cap the latter: if only noise is left, as with ground and wall reflections, the paths are real.
CLUSTER_BEAMS = 30
CROWD_BEAMS = 500
# A path may be visible on under GLIMPSE_REACH of one side's antennas, yet have over GLIMPSE_ENERGY of the other side's
# energy there. Its phase across the gap is then known only modulo 2π, and is wrong with the probability GLIMPSE_DOUBT.
GLIMPSE_REACH, GLIMPSE_ENERGY, GLIMPSE_DOUBT = 0.2, 0.01, 0.5


def _reach(atoms: Tensor) -> Tensor:
    """(Σ p)² / (P Σ p²) for the power p of `atoms` [..., P]: the share of the measurements that hold it. 1 if none."""
    squares = energy(atoms.square())
    return torch.where(squares > 0, energy(atoms).square() / safe_divisor(squares) / atoms.shape[-1], 1)


@dataclass(frozen=True)
class Gaps:
    """The gaps of some trials.

    Attributes:
        mask: [1 or trials, antennas].
        doubt: [trials, paths], the chance that a path's phase there is wrong.
        error: [trials], the energy that the paths are off by there, once they are `faded`.
    """

    mask: Tensor
    doubt: Tensor
    error: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, observation: Observation, fit: Fit, level: Tensor, diffuse: Tensor) -> "Gaps | None":
        """None if a few flat paths are the whole channel: their standard errors then hold in the gaps too.

        `level` [trials] is the variance of what disturbs the paths. `diffuse` [trials] marks a diffuse component.
        """
        gains = fit.support.gains
        if fit.support.slots == 0 or not (
            diffuse.any() or fit.support.slots > CROWD or isinstance(gains.profile_numbers(), Tensor)
        ):
            return None
        if not (mask := observation.gaps()).any():
            return None
        profile, inside = gains.visibility(fit.support.inverse_distance, mask.shape[1]), mask[:, None]
        low = torch.where(inside, profile, 1).amin(2, keepdim=True)
        high = torch.where(inside, profile, 0).amax(2, keepdim=True)
        strength, linked = fit.path_energy, coherence(observation, fit, 8) > NEIGHBOURING
        crowded = linked.sum(2) >= CROWD
        crowd = crowded * (torch.minimum(strength[:, None], strength[..., None]) * linked).sum(2)
        level, misfit = level[:, None], (level / fit.given_or_residual_level(observation))[:, None]
        rivals = CLUSTER_BEAMS * level * misfit.sqrt() + torch.minimum(crowd, CROWD_BEAMS * level * misfit)
        # The phase across a gap is only as sure as the path's weaker side.
        sides = torch.stack([energy(side) for side in fit.central_atoms.chunk(2, -1)])
        weaker = strength * (sides.amin(0) / safe_divisor(sides.mean(0))).clamp_min(0.03)
        wide = mask.to(level).mean(1, keepdim=True) > WIDE_GAP
        doubt = wide * (diffuse[:, None] | crowded) / (1 + (weaker / rivals).square())
        reach = torch.stack([_reach(side) for side in fit.central_atoms.chunk(2, -1)]).amin(0)
        glimpsed = (reach < GLIMPSE_REACH) & (sides.amin(0) > GLIMPSE_ENERGY * sides.amax(0))
        doubt = torch.maximum(doubt, GLIMPSE_DOUBT * wide * glimpsed)
        # An edge could lie anywhere in the gap, which gives v the variance (v - low) (high - v).
        variance = (profile - low) * (high - profile) + (doubt * (2 - doubt))[..., None] * profile.square()
        return cls(mask, doubt, (energy(fit.gain) * (variance * inside).sum(2)).sum(1))

    def faded(self, fit: Fit) -> Fit:
        """`fit` with each path at its expected value in the gaps, where a wrong phase averages out to zero."""
        if not isinstance(fit.support.gains, CoherentGains) or not self.doubt.any():
            return fit
        gains = fit.support.gains.with_profiles(self.mask.shape[1])
        gains = replace(gains, profile=gains.profile * (1 - self.doubt[..., None] * self.mask[:, None]))
        return replace(fit, support=replace(fit.support, gains=gains))
