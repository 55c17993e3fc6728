"""Your own loss. From the repository's root:

python train.py --config-dir examples/conf experiment=my_loss
"""

import torch

import nf_torch as nf


class BeamformingLoss:
    """The dB of gain that a matched beam loses when it is formed from the estimate."""

    def __init__(self, least_gain: float) -> None:
        self.least_gain = least_gain

    def __call__(self, estimate: nf.Estimate, h: torch.Tensor) -> torch.Tensor:
        match = (estimate.h.conj() * h).sum(-1).abs().square()
        sizes = estimate.h.abs().square().sum(-1) * h.abs().square().sum(-1)
        return -10 * (match.sum(-1) / (sizes.sum(-1) + 1e-20) + self.least_gain).log10()
