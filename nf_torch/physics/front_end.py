"""The public front end: Φ, and the simulation of its pilots."""

import weakref

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import check_choice
from nf_torch.physics.draws import Draws
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.noise import Colour
from nf_torch.physics.operators import Operator
from nf_torch.physics.pilots import Pilots, check_signal, separate, superpose
from nf_torch.tensors import Memo, energy, normalised, scaled, uncompiled, without_autocast

NOISE_PLACES = ("measurements", "antennas")
# For each front end that is in use, the last result of `_antenna_noise`.
_COLOURS: weakref.WeakKeyDictionary[MeasurementModel, Memo[tuple[Colour | None, Tensor]]] = weakref.WeakKeyDictionary()


class FrontEnd(MeasurementModel):
    """Φ in y = Φ h + noise, which turns N antenna signals into P measurements.

    Give either `antenna_mask` or `combiner`. If the system has snapshots, either may also be [trials, snapshots, ...].

    Args:
        antenna_mask: [antennas] or [trials, antennas]. The measurements are the marked antennas in
            ascending order. Two equal runs of them count as two subarrays.
        combiner: [measurements, antennas] or [trials, measurements, antennas], real or complex. A tensor or
            array is not copied, so the front end follows changes to it, such as an optimiser's steps.
    """

    def for_draws(self, draws: Draws) -> "FrontEnd":
        """The Φ that these trials see. Random front ends draw it here."""
        return self

    @uncompiled
    @without_autocast
    def observe(
        self,
        h: Tensor,
        snr_db: float | Tensor,
        seed: int = 0,
        *,
        first_trial: int = 0,
        stream: str = "evaluation",
        noise_at: str = "measurements",
    ) -> Pilots:
        """Simulate the pilots of channels `h` [trials, subcarriers, antennas], with any snapshots after the trials.

        `snr_db`, a number or [trials], is each channel's mean power over the noise variance; `inf`
        gives no noise. A trial's noise has the same shape at every SNR. A trial whose `h` holds NaN or infinity
        gets pilots of NaN, and does not affect the others.

        With `noise_at` "antennas", y = Φ (h + n): the noise enters ahead of the front end, the SNR is that of an
        antenna, and the pilots have the `noise_covariance` σ² Φ Φᴴ.
        """
        check_signal(
            "h", h, self.system.num_subcarriers, self.system.num_antennas, "antennas", self.system.snapshot_axis
        )
        check_choice("noise_at", noise_at, NOISE_PLACES)
        draws = Draws(seed, len(h), first_trial, stream)
        front_end = self.for_draws(draws)
        # Power control: users arrive at one level, or a strong one's rounding error would swamp a weak one.
        level, amplitude = normalised(h)
        invalid = ~energy(level.detach(), h.ndim - 1).isfinite().view(-1, *[1] * (h.ndim - 1))
        if has_invalid := bool(invalid.any()):  # Sent as silence, or NaN would reach all users of the same symbols.
            level, amplitude = normalised(h.masked_fill(invalid, 0))
        clean = front_end.measure(level)
        if front_end.num_trials == 1:  # Users that send together also share their Φ.
            clean = separate(superpose(clean.flatten(1), self.system.num_users))[: len(h)].view_as(clean)
        snr = 10 ** (torch.as_tensor(snr_db, dtype=torch.float64, device=h.device) / 10)
        variance = energy(level, h.ndim - 1).detach() / h[0].numel() / snr
        # Separation is unitary and leaves white noise white, so noise can be drawn per trial, after it.
        colour, reported = None, variance * amplitude.double().square()
        if noise_at == "antennas":
            noise, (colour, passed) = front_end.measure(_unit_noise(draws, h)), _antenna_noise(self, front_end.operator)
            if front_end.per_snapshot:
                index = torch.arange(h.shape[0] * h.shape[1]) % len(passed)
                colour, passed = None if colour is None else colour[index], passed[index].view(len(h), -1).mean(1)
            reported = reported * passed.to(h.device)
        else:
            noise = _unit_noise(draws, clean)
        noisy = clean + scaled(noise, (variance / 2).sqrt())
        y = scaled(noisy, amplitude)
        if has_invalid:
            y = y.masked_fill(invalid, complex(torch.nan, torch.nan))
        return Pilots(y, front_end, reported, colour=colour)


@torch.no_grad()
def _antenna_noise(owner: MeasurementModel, operator: Operator) -> tuple[Colour | None, Tensor]:
    """The colour and the mean variance [1 or trials] of Φ n, for white noise n of variance 1. `owner` caches them."""

    def factorised() -> tuple[Colour | None, Tensor]:
        gram = operator.row_gram()
        return (None, torch.ones(1)) if gram is None else Colour.of(gram, operator.num_measurements)

    return _COLOURS.setdefault(owner, Memo()).get(operator.contents(), factorised)


def _unit_noise(draws: Draws, like: Tensor) -> Tensor:
    """Complex noise whose real and imaginary parts have variance 1, the same in either precision."""
    noise = np.empty((*like.shape, 2), np.float32)
    for trial, generator in zip(noise, draws.generators("noise"), strict=True):
        generator.standard_normal(out=trial, dtype=np.float32)
    return torch.view_as_complex(torch.from_numpy(noise)).to(like)
