"""What the receiver hands to an estimator, and the orthogonal sequences by which several users send at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from nf_torch.errors import InputError
from nf_torch.physics.measurement import MeasurementModel
from nf_torch.physics.noise import Colour
from nf_torch.tensors import Convertible, Index, phasor, take


@dataclass(frozen=True, init=False)
class Pilots(Convertible):
    """Measurements y = Φ h + noise. They never hold the true channel.

    A `torch.utils.data.DataLoader` batches them, as its dataset or within its items, by joining their trials.

    Args:
        y: [trials, subcarriers, measurements], complex64 or complex128. If the system has snapshots, their axis
            follows the trials.
        front_end: Φ, shared or one per trial.
        noise_variance: Of one measurement: a number, [trials], or None if unknown.
        noise_covariance: E[n nᴴ] over the measurements of a subcarrier, [P, P] or [trials, P, P], if the noise is not
            white. `noise_variance` is then the mean of its diagonal; if given too, it sets that level.
        colour: The shape of `noise_covariance` as other pilots hold it, which spares factorising it again.
        pilot_symbols: What was sent, and 0 where nothing was, if `y` is as received: [subcarriers],
            [snapshots, subcarriers] or [users, snapshots, subcarriers]. It is kept with all three axes. Each user of
            each trial is one trial of the estimate, with the users running fastest.
        leakage: [trials], the power in each value that other users on the same cells have left, as `per_user` sets it.
    """

    y: Tensor
    front_end: MeasurementModel
    noise_variance: Tensor | None
    colour: Colour | None
    pilot_symbols: Tensor | None
    leakage: Tensor | None

    def __init__(
        self,
        y: Tensor,
        front_end: MeasurementModel,
        noise_variance: Tensor | float | None = None,
        noise_covariance: Any = None,
        *,
        colour: Colour | None = None,
        pilot_symbols: Any = None,
        leakage: Tensor | None = None,
    ) -> None:
        system = front_end.system
        check_signal("y", y, system.num_subcarriers, front_end.num_measurements, "measurements", system.snapshot_axis)
        if front_end.num_trials not in (1, len(y)):
            raise InputError(f"y has {len(y)} trials but the front end has {front_end.num_trials}; make them agree.")
        if noise_covariance is not None:
            noise_covariance = without_unmeasured(noise_covariance, y.flatten(1, -2))
            colour, level = Colour.of(noise_covariance, y.shape[-1])
            noise_variance = level if noise_variance is None else noise_variance
        if colour is not None and len(colour) not in (1, len(y), len(y) * math.prod(system.snapshot_axis)):
            raise InputError(f"y has {len(y)} trials but noise_covariance has {len(colour)}; make them agree.")
        if noise_variance is not None:
            # Double precision, because the variance of a real channel can be below the float32 range.
            noise_variance = torch.as_tensor(noise_variance, dtype=torch.float64, device=y.device).flatten()
            if len(noise_variance) not in (1, len(y)) or not (noise_variance.isfinite() & (noise_variance >= 0)).all():
                noise_variance = _measured_variance(noise_variance, y)
            noise_variance = noise_variance.expand(len(y))
        symbols = None if pilot_symbols is None else _checked_symbols(pilot_symbols, y)
        vars(self).update(y=y, front_end=front_end, noise_variance=noise_variance, colour=colour, pilot_symbols=symbols)
        vars(self).update(leakage=leakage)

    @property
    def noise_covariance(self) -> Tensor | None:
        """[P, P], or [trials, P, P] if it changes, in double precision. None for white noise."""
        if self.colour is None or self.noise_variance is None:
            return None
        level = (
            self.noise_variance[:1] if (self.noise_variance == self.noise_variance[0]).all() else self.noise_variance
        )
        return (self.colour.matrix().to(level.device) * level[:, None, None]).squeeze(0)

    def whitened(self) -> "Pilots":
        """The same information under white noise: W y = W Φ h + W n. Every estimator starts from these."""
        if self.colour is None:
            return self
        if self.front_end.system.snapshot_axis:
            white = Pilots(self.y, self.front_end, self.noise_variance, colour=self.colour).flat().whitened()
            front_end = white.front_end.on(self.front_end.system)
            front_end.per_snapshot = front_end.operator.num_trials > 1
            y = white.y.unflatten(0, self.y.shape[:2])
        else:
            front_end, y = self.colour.whiten(self.front_end, self.y)
        return Pilots(y, front_end, self.noise_variance, pilot_symbols=self.pilot_symbols, leakage=self.leakage)

    def flat(self) -> "Pilots":
        """The same pilots with each snapshot as a trial of its own, and the snapshots running fastest."""
        if not self.front_end.system.snapshot_axis:
            return self
        if self.pilot_symbols is not None:
            raise InputError("Snapshots with pilot_symbols are no trials of their own; call per_user(pilots) first.")
        trials = torch.arange(len(self)).repeat_interleave(self.y.shape[1])
        noise, leakage = (None if each is None else each[trials] for each in (self.noise_variance, self.leakage))
        colour = self.colour if self.colour is None or len(self.colour) == len(trials) else self.colour[trials]
        return Pilots(self.y.flatten(0, 1), self.front_end.flat(len(self)), noise, colour=colour, leakage=leakage)

    def with_y(self, y: Tensor, front_end: MeasurementModel | None = None) -> "Pilots":
        """Other values `y` with the same noise and symbols, from this front end unless another is given."""
        leakage = None if self.leakage is None else self.leakage.to(y.device)
        front_end, symbols = self.front_end if front_end is None else front_end, self.pilot_symbols
        return Pilots(y, front_end, self.noise_variance, colour=self.colour, pilot_symbols=symbols, leakage=leakage)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, trials: Index | int) -> "Pilots":
        """Some of the trials. One index gives a batch of one, which an estimator takes."""
        if isinstance(trials, int) or getattr(trials, "ndim", None) == 0:
            first = range(len(self))[cast(int, trials)]
            trials = slice(first, first + 1)
        noise, leakage = (None if each is None else each[trials] for each in (self.noise_variance, self.leakage))
        colour = self.colour
        if colour is not None and len(colour) > len(self):  # One for each snapshot.
            index = torch.arange(len(colour), device=self.y.device).view(len(self), -1)
            colour = colour[index[trials].flatten()]
        elif colour is not None:
            colour = colour[trials]
        y = take(self.y, trials)
        return Pilots(
            y, self.front_end[trials], noise, colour=colour, pilot_symbols=self.pilot_symbols, leakage=leakage
        )

    def to(self, device: torch.device | str | torch.dtype) -> "Pilots":
        """The same pilots on another device, or in another precision: `torch.complex64` or `torch.complex128`."""
        return self.with_y(self.y.to(device))


def _checked_symbols(given: Any, y: Tensor) -> Tensor:
    """The symbols as [users, snapshots, subcarriers], of the type and on the device of `y`."""
    snapshots, subcarriers = y.shape[1] if y.ndim == 4 else 1, y.shape[-2]
    try:
        symbols = (given if isinstance(given, Tensor) else torch.tensor(np.array(given))).to(y)
    except (TypeError, ValueError):
        raise InputError("pilot_symbols is not an array of numbers; give the complex symbols that were sent.") from None
    full = symbols[(None,) * (3 - symbols.ndim)]
    if full.ndim != 3 or len(full) == 0 or full.shape[1] not in (1, snapshots) or full.shape[2] != subcarriers:
        raise InputError(
            f"pilot_symbols has shape {list(symbols.shape)}; give [{subcarriers} subcarriers], "
            f"[{snapshots} snapshots, {subcarriers}] or [users, {snapshots}, {subcarriers}]."
        )
    if not full.isfinite().all() or not full.any():
        raise InputError("pilot_symbols holds NaN, infinity or only zeros; give what was sent, and 0 elsewhere.")
    return full.expand(-1, snapshots, -1)


def _collate(parts: Sequence[Pilots], *, collate_fn_map: Any = None) -> Pilots:
    """All trials of `parts` in one batch. A Φ or a noise covariance that they share stays shared."""
    counts = [len(part) for part in parts]
    variances = [part.noise_variance for part in parts if part.noise_variance is not None]
    if len(variances) not in (0, len(parts)):
        raise InputError("Only some of these pilots have a noise_variance; give it for all of a batch, or for none.")
    front_end = parts[0].front_end.joined([part.front_end for part in parts[1:]], counts)
    colour = Colour.cat([part.colour for part in parts], counts)
    y = torch.cat([part.y for part in parts])
    symbols = parts[0].pilot_symbols
    for other in (part.pilot_symbols for part in parts[1:]):
        if other is not symbols and (other is None or symbols is None or not torch.equal(other, symbols)):
            raise InputError("These pilots differ in their pilot_symbols; batch them apart.")
    noise, leakage = torch.cat(variances) if variances else None, None
    if any(part.leakage is not None for part in parts):
        leakage = torch.cat(
            [part.y.real.new_zeros(len(part)).double() if part.leakage is None else part.leakage for part in parts]
        )
    return Pilots(y, front_end, noise, colour=colour, pilot_symbols=symbols, leakage=leakage)


# The way that `torch.utils.data.default_collate` documents for adding a type.
default_collate_fn_map[Pilots] = _collate


def unmeasured(y: Tensor) -> Tensor:
    """[trials]: where `y` holds nothing but zeros, NaN and infinity. Such a trial's Φ and noise may be NaN too."""
    return ~(y.isfinite() & (y != 0)).flatten(1).any(1)


def _measured_variance(variance: Tensor, y: Tensor) -> Tensor:
    """`variance` [1 or trials] with 0 for the NaN of trials that were not measured. Any other fault is refused."""
    if len(variance) == len(y):
        variance = variance.masked_fill(unmeasured(y) & ~variance.isfinite(), 0)
        if (variance.isfinite() & (variance >= 0)).all():
            return variance
    raise InputError("noise_variance must be one finite number ≥ 0, or one per trial; omit it if unknown.")


def without_unmeasured(covariance: Any, y: Tensor) -> Any:
    """`covariance` [P, P] or [trials, P, P], with 0 for NaN in the rows and columns on which `y` holds nothing."""
    shapes = [(*trials, y.shape[2], y.shape[2]) for trials in ((), (1,), (len(y),))]
    is_array = isinstance(covariance, np.ndarray) and covariance.dtype.kind in "fc"
    if not (is_array or isinstance(covariance, Tensor)) or tuple(covariance.shape) not in shapes:
        return covariance
    bad = torch.from_numpy(~np.isfinite(covariance)) if is_array else ~covariance.isfinite().cpu()
    if not bad.any():
        return covariance
    empty = ~(y.isfinite() & (y != 0)).any(1).cpu()
    excused = empty[:, None] | empty[..., None]
    bad &= excused if bad.shape == excused.shape else excused.all(0)
    return np.where(bad.numpy(), 0, covariance) if is_array else covariance.masked_fill(bad.to(covariance.device), 0)


def check_signal(
    name: str, signal: Tensor, subcarriers: int, width: int, last_axis: str, snapshots: tuple[int, ...] = ()
) -> None:
    """Refuse anything but a complex tensor [trials, *snapshots, subcarriers, width]."""
    if not isinstance(signal, Tensor) or signal.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"{name} is not a complex tensor; give a complex64 or complex128 torch.Tensor.")
    if signal.shape[1:] != (*snapshots, subcarriers, width) or len(signal) == 0:
        axes = (
            "".join(f"{count} snapshots, " for count in snapshots) + f"{subcarriers} subcarriers, {width} {last_axis}"
        )
        more = ", or give the system snapshot_times or snapshot_port" * (signal.ndim == 4 and not snapshots)
        raise InputError(f"{name} has shape {list(signal.shape)}; give [trials, {axes}]{more}.")


def _sequences(num_users: int, like: Tensor) -> Tensor:
    """Orthonormal DFT pilots, [symbols, users]."""
    index = torch.arange(num_users, dtype=like.dtype.to_real(), device=like.device)
    return phasor(2 * torch.pi / num_users * (index[:, None] * index % num_users)) / num_users**0.5


def superpose(signals: Tensor, num_users: int) -> Tensor:
    """What arrives when each `num_users` consecutive trials [trials, values] send at once.

    Returns [groups, symbols, values]. Silent users fill up the last group.
    """
    silent = -len(signals) % num_users
    groups = (F.pad(signals, (0, 0, 0, silent)) if silent else signals).unflatten(0, (-1, num_users))
    return _sequences(num_users, signals) @ groups


def separate(received: Tensor) -> Tensor:
    """Each user's signal [groups × users, values], by correlation with its pilot sequence."""
    return (_sequences(received.shape[1], received).mH @ received).flatten(0, 1)
