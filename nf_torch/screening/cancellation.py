"""A joint Wiener estimate of users that share cells, each under a delay profile of its own.

Over the cells of a block of subcarriers, y = Σ_u A_u g_u + noise, where A_u holds the user's symbols times one tone for
each delay of its window. The powers p of the taps g and the noise variance come from sparse Bayesian learning.
"""

import math

import numpy as np
import torch
from torch import Tensor

from nf_torch.fitting.delays import tones
from nf_torch.fitting.posterior import by_column, joined_columns, learned_prior
from nf_torch.fitting.residuals import FEWEST_DELAYS
from nf_torch.tensors import in_chunks, power, safe_divisor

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
    y: Tensor,
    symbols: Tensor,
    offsets: np.ndarray,
    window: tuple[float, float],
    noise_variance: Tensor | None,
    measured: Tensor,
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
        measured: Broadcasts to `y`. With a last axis of length 1, one solve serves all measurements.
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

    def in_blocks(values: Tensor) -> Tensor:
        """[trials × blocks, cells, measurements]."""
        return values.expand(*y.shape[:3], -1)[:, :, picked].transpose(1, 2).flatten(2, 3).flatten(0, 1)

    if noise_variance is None:  # On so few cells, what seems to be noise may as well be channel.
        noise_variance = y.real.new_full(y.shape[:1], 0 if count < FEWEST_DELAYS else math.inf)
    most_noise = NOISE_MARGIN * noise_variance.repeat_interleave(len(index))
    blocks = torch.arange(len(index), device=y.device).repeat(y.shape[0])
    peak, users = safe_divisor(power(x).amax((0, 1, 2))), torch.eye(len(symbols), device=y.device)

    def solved(received: Tensor, measured: Tensor, blocks: Tensor, most_noise: Tensor) -> tuple[Tensor, Tensor]:
        received, own = received.to(tone), tone[blocks, None] / unit
        powers, noise = learned_prior(atoms[blocks], received, measured, FIRST_NOISE, LEAST_NOISE, ITERATIONS)
        posterior = by_column(atoms[blocks], powers, measured / noise[:, None, None], received)
        h = own @ joined_columns(posterior.mean).unflatten(1, (len(symbols), taps))
        # Each user's channel in the middle of each third of the block stands for all of it.
        spots = (users[:, None, :, None] * own[:, :, [size // 6, size // 2, 5 * size // 6], None]).flatten(3)
        variance = posterior.predict(spots.flatten(1, 2)[:, None])[1].detach().median(1).values
        own_noise, outside = noise[:, None] / peak, (noise - most_noise).clamp_min(0) * (1 - 1 / len(symbols))
        leakage = (variance.unflatten(1, (-1, 3)).mean(2) - own_noise).clamp_min(0) + outside[:, None] / peak
        return h.to(y), leakage.detach()

    h, leakage = in_chunks(solved, CHUNK // atoms[0].numel(), in_blocks(y), in_blocks(measured), blocks, most_noise)
    h = h.unflatten(0, (-1, len(index))).transpose(1, 2).flatten(2, 3)[:, :, places.tolist()]
    return h, leakage.unflatten(0, (-1, len(index))).mean(1)
