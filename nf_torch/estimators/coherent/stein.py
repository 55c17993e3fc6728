"""Stein's unbiased risk estimate, which compares two estimators on the measured rows. Held-out rows cannot."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from nf_torch.fitting.series import Series
from nf_torch.tensors import energy, random_phases, safe_divisor, scaled

# The probe's amplitude over the noise's. It is large, so that an estimator's jumps average out.
PROBE_SHARE = 0.3


@torch.no_grad()
def stein_step(series: Series, h: Tensor, change: Tensor, change_for: Callable[[Series], Tensor]) -> Tensor:
    """[trials × snapshots], from 0 to 1: the t for which Φ (h + t d) errs least, less one standard deviation.

    t = (Re dᴴΦᴴ (y - Φ h) - σ² div Φ d) / ‖Φ d‖² for the `change` d, which `change_for` gives for other pilots.
    """
    flat = series.flat
    assert flat.noise is not None
    step = safe_divisor(PROBE_SHARE * flat.noise.sqrt())
    probe = random_phases(series.split(flat.y).shape[1:], flat.y.dtype, flat.y.device).repeat(len(series), 1, 1)
    seen = flat.operator.measure(change)
    moved = change_for(replace(series, flat=replace(flat, y=flat.y + scaled(probe, step))))
    slope = scaled(flat.operator.measure(moved) - seen, flat.noise / step)
    gain = (seen.conj() * (flat.y - flat.operator.measure(h)) - probe.conj() * slope).real.sum((1, 2))
    variance = series.pooled(flat.noise * energy(seen, 2) + energy(slope, 2)) / (2 * series.num_snapshots)
    return ((series.pooled(gain) - variance.sqrt()) / safe_divisor(series.pooled(energy(seen, 2)))).clamp(0, 1)
