"""What the strongest taps leave of a channel, and the error of the whole estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from nf_torch.estimators.sbl_net.combs import Combs
from nf_torch.estimators.sbl_net.layers import Network, circular_distance, log_ratio, smoother
from nf_torch.tensors import power


@dataclass(frozen=True)
class TapFit:
    """The strongest taps after the last layer. Energies are over a beam's pilots, and averaged over the beams.

    Attributes:
        gains: [batch, modes, beams, K].
        expected, seen: [batch], the noise energy in the gains by the prior, Σ γ aᴴK⁻¹a σ², and by the data,
            Σ γ |aᴴK⁻¹y|² σ². They agree if the prior is right.
        energy: [batch], that of the taps' channel.
    """

    gains: Tensor
    expected: Tensor
    seen: Tensor
    energy: Tensor


def _mean(values: Tensor) -> Tensor:
    return values.detach().flatten(1).mean(1) + 1e-9


class Wideband(nn.Module):
    """A Wiener gain on each beam and delay of the residual.

    A cell's prior power is its beam's wideband level times a delay profile that all beams share, corrected by one
    step of sparse Bayesian learning on the power round the cell.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.summary, self.delays = Network((13,), 6, width), Network((4, 6), 2, width)

    def forward(
        self,
        residual: Tensor,
        noise: Tensor,
        wideband: Tensor,
        fit: TapFit,
        profile: Tensor,
        combs: Combs,
        conditions: Sequence[Tensor],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Denoise `residual` [batch, modes, beams, Q]. The levels `noise` and `wideband` have one value for all Q.

        `profile` [batch, modes, Q] is the power of the pilots before the taps were taken out. Also returns the share
        [batch, Q] of each delay that is to be interpolated linearly, and the error variance [batch] of each value.
        """
        count, floor = combs.atoms.shape[1], (noise + wideband).detach()
        cells = power(residual.detach()) @ smoother(circular_distance(residual.shape[3], floor), 0.7)
        weight = wideband.detach() / floor.square() + 1e-6
        excess = ((cells - noise.detach()) * weight).sum((1, 2)) / (floor * weight).sum((1, 2))
        shape = excess.clamp_min(0) + 1e-3
        shape, whole = shape / shape.mean(1, keepdim=True), (profile.mean(1) - 1).clamp_min(0) + 0.03

        of_taps, of_wideband, level = fit.expected / count, _mean(wideband * noise / floor), _mean(wideband)
        ratios = [fit.seen / fit.expected, 10 * of_taps, of_wideband / of_taps, _mean(noise), level]
        ratios += [fit.energy / count / 30, fit.expected * floor[0].numel() / 200, _mean(shape.square())]
        ratios += [excess.amax(1).clamp_min(0), fit.seen / _mean(floor) / 8]
        local, mood, more_linear, *factors = self.summary(
            [*map(log_ratio, ratios), *(each[0, 0, 0] for each in conditions)]
        )

        doubt, over_whole = combs.each(combs.doubt, floor), level[:, None] / whole
        more, linear = self.delays(
            [each[:, None] for each in (mood, log_ratio(level), log_ratio(_mean(shape.square())), more_linear)],
            [*map(log_ratio, (shape, over_whole, whole, doubt, 4 * excess.clamp_min(0))), excess.clamp(-1, 1)],
        )
        prior = wideband * ((shape + 0.2) * (2 * more).clamp(-8, 4).exp())[:, None, None]
        evidence = cells / (prior + noise)
        prior = prior * (1 + local.sigmoid()[:, None, None, None] * (evidence - 1))
        rest = residual * (gain := prior / (prior + noise))
        # A delay that holds no more than the wideband level is the tail of a jump.
        linear = ((over_whole + 1e-9).log() + 3 * (linear + more_linear[:, None])).sigmoid()

        kept = (gain.detach().square() * cells).mean((1, 2))
        terms = (of_taps, _mean(gain * noise), _mean(0.2 * doubt * kept) + 1e-7 * fit.energy / count)
        error = sum(term * (2 * factor).clamp(-8, 8).exp() for term, factor in zip(terms, factors, strict=True))
        return rest, linear, error  # type: ignore[return-value]
