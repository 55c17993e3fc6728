"""A joint Wiener estimate of users that share cells, each under a delay profile of its own.

Over the cells of a block of subcarriers, y = Σ_u A_u g_u + noise, where A_u holds the user's symbols times one tone for
each delay of its window. The powers p of the taps g and the noise variance come from sparse Bayesian learning.
"""

import math

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.delays import tones
from nf_torch.fitting.posterior import Posterior, by_column, joined_columns, learned_prior
from nf_torch.fitting.residuals import FEWEST_DELAYS
from nf_torch.tensors import power, safe_divisor

# The subcarriers that a block reads, and those in its middle that it estimates.
SOURCES, CORE = 64, 48
OVERSAMPLING, ITERATIONS = 3, 12
# The noise's share of the power at the start, and at least. Delays that hold only noise keep about their first power.
FIRST_NOISE, LEAST_NOISE = 0.95, 1e-9
# What the learned noise holds beyond this multiple of the given variance is channel from outside the window.
NOISE_MARGIN = 2.0
# The most complex numbers in one batch of matrices.
CHUNK = 2**21


def joint_channels(
    y: Tensor, symbols: Tensor, offsets: np.ndarray, window: tuple[float, float], noise_variance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each user's Φ h, [trials, users, subcarriers, measurements], and its leakage [trials, users].

    The first is linear in `y` for the learned profiles. The leakage is what other users leave in a user's channel: the
    posterior variance beyond that of the noise, and their share of the channels that do not fit into the window.

    Args:
        y: [trials, snapshots, subcarriers, measurements], with 0 for what is missing.
        symbols: [users, snapshots, subcarriers].
        offsets: [subcarriers], ascending, in Hz.
        window: The earliest and the latest delay, in seconds.
        noise_variance: [trials], if it is known.
    """
    count, size = len(offsets), min(len(offsets), SOURCES)
    cores = np.array_split(np.arange(count), 1 if count == size else -(-count // CORE))
    starts = np.clip([(core[0] + core[-1] + 1 - size) // 2 for core in cores], 0, count - size)
    index = starts[:, None] + np.arange(size)
    places = np.concatenate([block * size + core - starts[block] for block, core in enumerate(cores)])
    cells = (window[1] - window[0]) * np.ptp(offsets[index], axis=1).max()
    taps = min(math.ceil(OVERSAMPLING * cells) + 1, 4 * OVERSAMPLING * size)
    delays = window[0] + (window[1] - window[0]) / taps * (0.5 + torch.arange(taps, device=y.device).double())
    tone = tones(offsets[index].ravel(), delays).T.unflatten(0, index.shape)  # [blocks, subcarriers, taps]
    picked = torch.tensor(index, device=y.device)
    x = symbols.to(tone)[:, :, picked].permute(2, 1, 3, 0)  # [blocks, snapshots, subcarriers, users]
    unit = power(x).mean().sqrt()
    atoms = ((x / unit)[..., None] * tone[:, None, :, None]).flatten(3).flatten(1, 2)
    received = y[:, :, picked].transpose(1, 2).flatten(2, 3).flatten(0, 1)  # [trials × blocks, cells, measurements]
    if noise_variance is None:  # On so few cells, what seems to be noise may as well be channel.
        noise_variance = y.real.new_full((len(y),), 0 if count < FEWEST_DELAYS else math.inf)
    most_noise = NOISE_MARGIN * noise_variance.repeat_interleave(len(index))
    blocks, parts, leaks = torch.arange(len(received), device=y.device) % len(index), [], []
    for some in torch.arange(len(received), device=y.device).split(max(1, CHUNK // atoms[0].numel())):
        posterior, noise = _posterior(received[some].to(tone), atoms[blocks[some]])
        own = tone[blocks[some], None] / unit
        parts.append((own @ joined_columns(posterior.mean).unflatten(1, (len(symbols), taps))).to(y))
        with torch.no_grad():  # Each user's channel in the middle of the block stands for all of it.
            middle = torch.eye(len(symbols), device=y.device)[..., None] * own[:, :, None, size // 2]
            variance = posterior.predict(middle.flatten(2)[:, None])[1].median(1).values
            outside = (noise - most_noise[some]).clamp_min(0) * (1 - 1 / len(symbols))
            peak = safe_divisor(power(x).amax((0, 1, 2)))
            leaks.append((variance - noise[:, None] / peak).clamp_min(0) + outside[:, None] / peak)
    h = torch.cat(parts).unflatten(0, (len(y), -1)).transpose(1, 2).flatten(2, 3)[:, :, places.tolist()]
    return h, torch.cat(leaks).unflatten(0, (len(y), -1)).mean(1)


def _posterior(y: Tensor, atoms: Tensor) -> tuple[Posterior, Tensor]:
    """That of the taps, as from `by_column`, and the noise variance [batch], for `y` [batch, cells, measurements]."""
    measured = y != 0
    if (measured == measured.any(2, keepdim=True) & measured.any(1, keepdim=True)).all():
        measured = measured.any(2, keepdim=True)  # One solve then serves all measurements.
    powers, noise = learned_prior(atoms, y, measured, FIRST_NOISE, LEAST_NOISE, ITERATIONS)
    return by_column(atoms, powers, measured / noise[:, None, None], y), noise
