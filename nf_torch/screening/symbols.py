"""From pilots as they were received to plain pilots of each user, with the symbols divided out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.errors import InputError
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.cancellation import joint_channels
from nf_torch.screening.sharing import Sharing, sharings
from nf_torch.tensors import power, safe_divisor, same_values

# The factor by which dividing by a user's symbols may raise the noise before its cells are weighed by their power.
UNEVEN = 1.2


def per_user(pilots: Pilots) -> Pilots:
    """Plain pilots of trials × users, with the users running fastest, and zeros where a user sent nothing.

    A user gets z = (y - Σ over the others of x ĥ) / x, where ĥ is a joint Wiener estimate of all that share its cells.
    If all users share cells, the system gets their `delay_window`. Pilots without `pilot_symbols` stay as they are.
    """
    if (symbols := pilots.pilot_symbols) is None:
        return pilots
    front_end, system = pilots.front_end, pilots.front_end.system
    y = pilots.y if system.snapshot_axis else pilots.y[:, None]
    sent, powers, finite = symbols != 0, power(symbols), y.isfinite()
    known = y.masked_fill(~finite, 0)
    z = known[:, None] * (symbols.conj() / safe_divisor(powers))[..., None]
    noise_gain, leakage = sent / safe_divisor(powers.detach().double()), None
    if (sent.sum(0) > 1).any() or any(is_uneven(each) for each in powers):
        groups = list(sharings(symbols.detach().resolve_conj().cpu().numpy(), system))
        leakage = (
            torch.stack([_separate(pilots, known, sharing, z, noise_gain) for sharing in groups]).amax(0).flatten()
        )
        if all(len(sharing.users) > 1 for sharing in groups):  # Beyond its window lie the remains of other users.
            window = min(each.window[0] for each in groups), max(each.window[1] for each in groups)
            front_end = front_end.on(replace(system, delay_window=window))
    z = z.masked_fill(~finite[:, None] & sent[..., None], torch.nan).flatten(0, 1)

    plain = Pilots(pilots.y, front_end, pilots.noise_variance, colour=pilots.colour)
    if len(symbols) > 1:
        plain = plain[torch.arange(len(y), device=y.device).repeat_interleave(len(symbols))]
    noise = plain.noise_variance
    if noise is not None:
        cells = sent.sum((1, 2))
        noise = noise * torch.where(cells > 0, noise_gain.sum((1, 2)) / safe_divisor(cells), 1).repeat(len(y))
    return Pilots(z if system.snapshot_axis else z[:, 0], plain.front_end, noise, colour=plain.colour, leakage=leakage)


def is_uneven(powers: Tensor) -> bool:
    """Whether dividing by symbols of these `powers` would raise the noise too much."""
    used = powers.detach()[powers > 0]
    return bool(used.mean() * used.reciprocal().mean() > UNEVEN)


def _separate(pilots: Pilots, y: Tensor, sharing: Sharing, z: Tensor, noise_gain: Tensor) -> Tensor:
    """Write the cells of `sharing` into `z` [trials, users, ...] and `noise_gain` [users, snapshots, subcarriers].

    z = ĥ + x* (y - Σ x ĥ) / mean |x|². For symbols of one modulus that is the quotient of `per_user`. For others, weak
    symbols count less, where a quotient would amplify their noise. Returns the leakage [trials, users].
    """
    assert pilots.pilot_symbols is not None
    offsets = pilots.front_end.system.offsets
    users, snapshots = (torch.tensor(each, device=y.device) for each in (sharing.users, sharing.snapshots))
    x = pilots.pilot_symbols[users[:, None], snapshots]
    leakage = y.new_zeros(z.shape[:2], dtype=torch.float64)
    if len(users) == 1 and not is_uneven(power(x)):
        return leakage
    _check_one_front_end(pilots, sharing.snapshots)
    used = np.flatnonzero((x != 0).any(0).any(0).cpu().numpy())
    used = used[offsets[used].argsort()]
    subcarriers = torch.tensor(used, device=y.device)
    x, y = x[..., subcarriers], y[:, snapshots[:, None], subcarriers]
    measured = y != 0
    if (measured == measured.any(3, keepdim=True) & measured.any((1, 2), keepdim=True)).all():
        measured = measured.any(3, keepdim=True)  # One solve then serves all measurements.
    h, leakage[:, users] = joint_channels(y, x, offsets[used], sharing.window, pilots.noise_variance, measured)
    h = h[:, :, None]
    residual, sent = y - (x[..., None] * h).sum(1), x != 0
    mean_power = power(x).sum((1, 2), keepdim=True) / sent.sum((1, 2), keepdim=True)
    own = h + (x.conj() / mean_power)[..., None] * residual[:, None]
    place = (users[:, None, None], snapshots[:, None], subcarriers)
    z[(slice(None), *place)] = own * (sent[..., None] & (y != 0)[:, None])
    noise_gain[place] = sent / mean_power.detach().double()
    return leakage


def _check_one_front_end(pilots: Pilots, snapshots: np.ndarray) -> None:
    if len(snapshots) == 1 or not pilots.front_end.per_snapshot:
        return
    operator = pilots.front_end.operator
    index = torch.arange(operator.num_trials).view(pilots.front_end.num_trials, -1)
    first, *others = (operator[index[:, each]].contents() for each in snapshots)
    if not all(same_values(first, other) for other in others):
        raise InputError("The front end changes within a cover code of pilot_symbols; keep it over those snapshots.")
