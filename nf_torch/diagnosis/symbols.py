"""Notices pilots that still carry the symbols that were sent."""

import numpy as np
import torch
from torch import Tensor

from nf_torch.diagnosis.reading import finite
from nf_torch.physics.pilots import Pilots
from nf_torch.tensors import energy, normalised, power, safe_divisor

FEWEST_STEPS = 8
# The least coherence of one trial's phase steps with another's, and the most that they may have among themselves.
SHARED_COHERENCE, OWN_COHERENCE = 0.8, 0.55
# The least correlation of neighbouring subcarriers. Below it, the steps may be those of widely spread delays.
NEIGHBOUR_CORRELATION = 0.3
# The share of y that a factor on each subcarrier must explain, beyond twice what one factor and chance do.
EXTRA_SHARE = 0.2


def _share_phase_steps(y: Tensor, offsets: np.ndarray) -> bool:
    """Whether the phase steps between subcarriers are irregular, and yet the same in all trials.

    A delay turns each step by the same angle, which differs from user to user. A sequence does the opposite.
    """
    used = np.flatnonzero(y.ne(0).any(2).any(0).cpu().numpy())
    used = used[np.argsort(offsets[used])]
    gaps = np.diff(offsets[used])
    y = y[y.flatten(1).ne(0).any(1)]
    if len(y) < 2 or len(gaps) < FEWEST_STEPS or (even := np.isclose(gaps, np.median(gaps), 1e-2)).sum() < FEWEST_STEPS:
        return False
    lower, upper = y[:, used[:-1][even]], y[:, used[1:][even]]
    steps = (upper * lower.conj()).sum(2)
    total = safe_divisor(steps.abs().sum(1))
    own, shared = (each.sum(1).abs() / total for each in (steps, steps * steps.roll(1, 0).sgn().conj()))
    correlation = total / safe_divisor((energy(upper) * energy(lower)).sqrt().sum(1))
    irregular = (own < OWN_COHERENCE) & (shared > SHARED_COHERENCE) & (correlation > NEIGHBOUR_CORRELATION)
    return bool(irregular.float().mean() > 0.5)


def _needs_factor_per_subcarrier(y: Tensor, clean: Tensor) -> bool:
    """Whether `y` is Φ h, which is `clean`, only once each subcarrier has a factor of its own."""
    products, strength = (clean.conj() * y).sum(2), energy(clean * (y != 0))
    each, one = (power(products) / safe_divisor(strength)).sum(), power(products.sum(1)) / safe_divisor(strength.sum(1))
    total = energy(y, 3)
    return bool(each > 2 * (one.sum() + total / y.shape[2]) + EXTRA_SHARE * total)


def undivided_symbols(pilots: Pilots, h: Tensor | None) -> str | None:
    """A message if the symbols seem not to be divided out of `pilots`, whose true channels may be `h`."""
    y = normalised(finite(pilots.y).to(torch.complex128))[0]
    if h is None:
        found = _share_phase_steps(y, pilots.front_end.system.offsets)
    else:
        found = _needs_factor_per_subcarrier(y, pilots.front_end.measure(finite(h).to(y)))
    if not found:
        return None
    return (
        "It seems that y still carries the symbols that were sent, as each subcarrier has a phase of its own, so "
        "the estimates will be wrong; save them as pilot_symbols, or name them with data.keys.pilot_symbols=NAME."
    )
