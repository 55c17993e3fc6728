"""From the times of the pilots to all snapshots. Each beam and tap turns at a Doppler shift of its own."""

import math

import torch
from torch import Tensor, nn

from nf_torch.estimators.sbl_net.combs import Combs
from nf_torch.estimators.sbl_net.layers import Network, circular_distance, log_ratio, smoother
from nf_torch.estimators.sbl_net.taps import Taps, to_columns
from nf_torch.tensors import phasor, power, safe_divisor
from nf_torch.unfolding.learned import scalar
from nf_torch.unfolding.prediction import gaussian_doppler_filter, jakes_ageing


class OverTime(nn.Module):
    """h(t) = Σₛ wₛ(t) exp(jω (t - tₛ)) h(tₛ) for each beam and tap, with its own angular Doppler shift ω.

    The weights w are a Wiener filter for the Doppler spread that remains round those shifts. Between just two times
    that is nearly a straight line, and a network adds the curvature that each cell's own spread suggests.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.log_beam_width, self.log_tap_width = scalar(-1.0), scalar(-1.0)
        self.cells, self.summary = Network((4, 8), 3, width), Network((7,), 3, width)

    def forward(self, taps: Taps, combs: Combs, max_doppler: float) -> tuple[Tensor, Tensor, Tensor]:
        """On all T snapshots: the taps' gains [batch, T, polarisations × rows, columns, K], the weights [batch, T, S]
        for the wideband channel, and the variance [batch, T] of each value's error.
        """
        x, times = taps.gains, combs.each(combs.times, taps.gains)
        duration, level = combs.each(combs.duration, x)[:, None], taps.level[:, None]
        if x.shape[1] == 1:
            # A cover code in time mistakes the channel's change over its duration for another user.
            ageing = jakes_ageing((combs.grid_times - times).hypot(duration / 2), max_doppler)
            held = to_columns(x).expand(-1, ageing.shape[1], -1, -1, -1)
            return held, torch.ones_like(ageing)[..., None], taps.error[:, None] + level * ageing

        step = safe_divisor(times.diff().amax(1, keepdim=True))
        given, wanted = (times - times[:, :1]) / step, (combs.grid_times - times[:, :1]) / step
        error = taps.error.detach()[:, None]
        shift, curvature, spread, motion = self._doppler(x.detach(), given.diff(), taps.index, error)
        conditions = (spread * level / error, motion * level / error, 100 * spread, 100 * motion, level / error / 100)
        sizes = (math.log(x.shape[1] - 1), math.log(x.shape[3] / 8) / 2)
        more_spread, *factors = self.summary([*map(log_ratio, conditions), *map(error.new_tensor, sizes)])
        spread = spread * more_spread.clamp(-3, 3).exp()
        weights, missed = (each.to(error) for each in gaussian_doppler_filter(spread[:, 0] / 2, given, wanted))

        steady = x * phasor(-shift[:, None] * given[..., None, None])[:, :, None]
        bend = (wanted * (1 - wanted)).clamp_min(-0.5)[..., None, None] * (x.shape[1] == 2)
        turn = phasor(shift[:, None] * wanted[..., None, None]) * (1 + curvature[:, None] * bend)
        gains = (weights.to(x) @ steady.flatten(2)).unflatten(2, x.shape[2:]) * turn[:, :, None]

        of_noise, of_change = ((2 * each).clamp(-6, 6).exp() for each in factors)
        variance = taps.error[:, None] * weights.detach().square().sum(2).clamp(0.1, 100) ** (of_noise / (1 + of_noise))
        ageing = (0.3 * of_change * missed.detach() + motion * (duration / step).square() / 4).clamp_max(2)
        return to_columns(gains), weights, variance + level * ageing

    def _doppler(self, x: Tensor, lags: Tensor, index: Tensor, error: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """From the gains `x` at times that are `lags` [batch, S - 1] apart, all in radians per unit of those lags:

        Each cell's shift and curvature [batch, beams, K], and the mean squares [batch, 1] of the spread round the
        shifts and of the whole Doppler spectrum.
        """
        over_beams = smoother(circular_distance(x.shape[3], error), self.log_beam_width.exp().to(error))
        over_taps = smoother((index[:, :, None] - index[:, None]).abs().to(error), self.log_tap_width.exp().to(error))

        def pooled(values: Tensor) -> Tensor:
            return over_beams @ values @ over_taps.mT

        lag, norm = lags[..., None, None], lags.square().sum(1)[:, None, None] + 1e-12
        cross, floor = (x[:, 1:] * x[:, :-1].conj()).mean(2), error[..., None]
        # The error variance draws the angle of a faint cell to zero.
        angles = torch.atan2(cross.imag, cross.real + 0.03 * floor[:, None])
        own = (angles * lag).sum(1) / norm
        strength = power(x).mean((1, 2)) + 0.03 * floor
        local = pooled(strength)
        shift = pooled(own * strength) / local

        def change(turn: Tensor) -> Tensor:
            return power(x[:, 1:] - x[:, :-1] * phasor(turn[:, None] * lag)[:, :, None]).mean(2).sum(1) / norm

        def overall(values: Tensor) -> Tensor:
            return values.sum((1, 2), keepdim=True) / strength.sum((1, 2), keepdim=True)

        left = change(shift)
        spread, motion = overall(left) + 1e-9, overall(left + shift.square() * strength) + 1e-9
        centre, own_spread, near_spread = overall(shift * strength), left / strength, pooled(left) / local
        squares = (own_spread, near_spread, shift.square(), (shift - centre).square(), (shift - own).square())
        towards_own, more, bend = self.cells(
            [log_ratio(each) for each in (100 * motion, spread / motion, centre.square() / motion)]
            + [motion.new_tensor(math.log(x.shape[3] / 8) / 2)],
            [
                *(log_ratio(each / motion) for each in squares),
                log_ratio(strength / floor) / 2,
                log_ratio(strength / local),
                shift * centre / motion,
            ],
        )
        curvature = (near_spread.clamp_max(1) * (1 + more) - spread + motion * bend / 4) / 2
        shift = shift + towards_own.tanh() * (own - shift)
        return shift, curvature.clamp(-1, 1), spread[:, 0].detach(), motion[:, 0].detach()
