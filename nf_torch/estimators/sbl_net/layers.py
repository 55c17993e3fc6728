"""The learned parts. Each network's last layer starts at zero, so untrained they are plain rules."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from nf_torch.unfolding.learned import scalar

# Added to a ratio of powers before its logarithm, so that the network does not tell apart values that mean nothing.
LEAST_RATIO = 0.03


class Network(nn.Module):
    """A perceptron with two hidden layers, for each cell of a map.

    It takes groups of features. Those of a group share their shape, and are mixed before they are broadcast.
    """

    def __init__(self, inputs: Sequence[int], outputs: int, width: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)

        def random(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(*shape, generator=generator) / (2 * width) ** 0.5)

        self.first = nn.ParameterList(random(width, count) for count in inputs)
        self.hidden, self.biases = random(width, width), random(2, width)
        self.last, self.last_bias = nn.Parameter(torch.zeros(outputs, width)), nn.Parameter(torch.zeros(outputs))

    def forward(self, *groups: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Each output, in the shape of the last group, which the others must broadcast to."""

        # Features lie on the first axis, where stacking them is a plain copy.
        stacks = [torch.stack(torch.broadcast_tensors(*features)) for features in groups]
        first_bias, second_bias = self.biases.to(stacks[0])[..., None]
        *others, hidden = (weight.to(each) @ each.flatten(1) for each, weight in zip(stacks, self.first, strict=True))
        shaped = hidden.unflatten(1, stacks[-1].shape[1:])
        for index, (values, stack) in enumerate(zip(others, stacks, strict=False)):
            shaped += (values if index else values + first_bias).unflatten(1, stack.shape[1:])
        hidden = torch.addmm(second_bias, self.hidden.to(hidden), (hidden if others else hidden + first_bias).relu_())
        outputs = torch.addmm(self.last_bias.to(hidden)[:, None], self.last.to(hidden), hidden.relu_())
        return outputs.unflatten(1, shaped.shape[1:]).unbind()


def log_ratio(ratio: Tensor) -> Tensor:
    """A ratio of powers as a feature."""
    return (ratio + LEAST_RATIO).log().mul_(0.5)


def smoother(distance: Tensor, width: Tensor | float) -> Tensor:
    """[..., n, n]: each row takes a mean with the weights exp(-`distance` / `width`)."""
    return (-distance / width).softmax(-1)


def circular_distance(count: int, like: Tensor) -> Tensor:
    """[count, count], in steps round a circle."""
    steps = torch.arange(count, device=like.device).to(like.dtype)
    distance = (steps[:, None] - steps).abs()
    return distance.minimum(count - distance)


class PriorUpdate(nn.Module):
    """One layer of sparse Bayesian learning: γ ← γ ē^p exp(network), on maps [batch, modes, beams, taps].

    e = |aᴴ K⁻¹ y|² / aᴴ K⁻¹ a is the evidence for a cell, which is 1 on average if its prior power γ is right. ē is
    its mean over the neighbouring beams. MacKay's rule has p = 1; here p rises to 2 for cells that hold too little.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.log_beam_width, self.log_sector_width, self.log_tap_width = scalar(-0.2), scalar(1.1), scalar(-0.2)
        self.network = Network((11, 6, 6), 2, width)

    def forward(
        self, powers: Tensor, evidence: Tensor, sensitivity: Tensor, tap_distance: Tensor, conditions: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The new prior `powers`, and a correction to the factor 1 on each cell's posterior mean.

        `conditions` are further features, which do not change with the beam.
        """
        beam_distance = circular_distance(evidence.shape[2], evidence)
        near = smoother(beam_distance, self.log_beam_width.exp().to(evidence)) @ evidence
        sector = smoother(beam_distance, self.log_sector_width.exp().to(evidence)) @ evidence
        around = near @ smoother(tap_distance, self.log_tap_width.exp().to(evidence)).mT[:, None]
        used = powers * sensitivity  # The share of one dimension that the cell takes, from 0 to 1.
        weight = used.mean((2, 3), keepdim=True).square() + 1e-12
        weight = weight / weight.sum(1, keepdim=True)

        def over_modes(values: Tensor) -> Tensor:
            return log_ratio((values * weight).sum(1, keepdim=True))

        of_tap, log_near = evidence.mean(2, keepdim=True), log_ratio(near)
        change, boost = self.network(
            [log_ratio(of_tap), log_ratio(4 * used.mean(2, keepdim=True)), weight, *conditions],
            [over_modes(each) for each in (evidence, near, around, of_tap, 4 * used, near.mean(3, keepdim=True))],
            [log_near, *map(log_ratio, (evidence, sector, around, 4 * used)), sensitivity.log() / 4],
        )
        step = 2 * log_near * (1 + (-6 * log_near).sigmoid()) + 2 * change
        return (powers.log() + step).clamp(-14, 16).exp(), boost


class Floor(nn.Module):
    """Splits what a beam holds outside the taps' span into thermal noise, interference, and a wideband channel.

    Interference changes from one pilot symbol to the next, so the weakest mode over time has it too. What only the
    strong modes hold, as of a precoder that changes from subband to subband, is the user's own channel.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.network = Network((7, 9), 3, width)

    def forward(
        self, outside: Tensor, inside: Tensor, count: int, conditions: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The variances of the noise with the interference, and of the wideband channel, over the thermal noise's.

        `outside` and `inside` [batch, times, other modes, beams] are the mean powers of the `count` dimensions
        outside the span, and of those within it. The weakest mode over time comes first.
        """
        smooth = outside @ smoother(circular_distance(outside.shape[3], outside), 0.6)
        deviation = (1 + count) ** -0.5
        excess = F.softplus(smooth - 1 - 2 * deviation, beta=3 / deviation)
        signal, weakest = (inside - outside).clamp_min(0) + 1e-3, excess[:, :1]

        def mean(values: Tensor) -> Tensor:
            return values.mean((1, 2, 3), keepdim=True)

        # Near 1 if the outside power lies in the same beams as the channel.
        alike = mean(excess * signal) / (mean(excess.square()) * mean(signal.square()) + 1e-12).sqrt()
        ratios = (
            outside,
            smooth,
            smooth[:, :1],
            inside,
            smooth.mean(2, True),
            smooth.mean(3, True),
            smooth.mean(1, True),
        )
        more_interference, more_wideband, leak = self.network(
            [log_ratio(mean(outside)), log_ratio(mean(outside[:, :1])), log_ratio(mean(inside)), alike, *conditions],
            [*map(log_ratio, ratios), log_ratio(signal / mean(signal)), ((smooth - 1) / deviation / 4).tanh()],
        )
        own = (excess - weakest).clamp_min(0) + 0.01 * excess
        wideband = own * (2 * more_wideband).clamp(-8, 6).exp() + signal * (2 * leak - 12).clamp_max(0).exp()
        return 1 + weakest.minimum(excess) * (2 * more_interference).clamp(-8, 3).exp(), wideband
