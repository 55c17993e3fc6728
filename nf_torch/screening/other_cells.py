"""Learns the covariance of another cell's interference, from the delays that a user's channel leaves empty.

Data that fall on the pilots fill all delays, and come from directions of their own. A long channel or a precoder also
reaches those delays, but it repeats from one pilot symbol to the next, and the data do not.
"""

import torch
from torch import Tensor

from nf_torch.fitting.delays import block_delays, hann, tones
from nf_torch.physics.noise import Colour
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.noise import FEWEST_SUBCARRIERS, LearnedNoise
from nf_torch.tensors import energy, normalised, power, safe_divisor, where_true

# The empty delays must hold this multiple of the given noise variance.
LEAST_RISE = 2.0
# The least correlation between the pilots of two snapshots, and the most that the empty delays may have beside it.
LEAST_CORRELATION, MOST_SHARE = 0.2, 0.4
MOST_SUBCARRIERS = 128


def _correlation(values: Tensor) -> Tensor:
    """[trials]: that between each snapshot of `values` [trials, snapshots, rows, measurements] and the next."""
    inner = (values[:, 1:] * values[:, :-1].conj()).sum((2, 3)).abs().mean(1)
    return inner / safe_divisor(energy(values, 2).mean(1))


def _is_directional(z: Tensor) -> Tensor:
    """[trials]: whether P tr C² / (tr C)², for the covariance C of `z` [trials, samples, P], is twice that of noise."""
    samples, width = z.shape[1:]
    # Under a Hann window, about every second delay is an independent sample.
    return width * energy(z @ z.mH, 2) > 2 * (1 + 2 * width / samples) * energy(z, 2).square()


@torch.no_grad()
def with_other_cells(
    pilots: Pilots, measured: Tensor | None, snapshots: int, known: LearnedNoise | None
) -> LearnedNoise | None:
    """The `known` noise, with the covariance of the noise and the interference in the trials that have any.

    `pilots` hold each of a trial's `snapshots` as an entry, all behind one front end.
    """
    if snapshots == 1 or pilots.noise_variance is None:
        return known
    y, scale = normalised(pilots.y.detach().unflatten(0, (-1, snapshots)))
    noise, offsets = (
        pilots.noise_variance[::snapshots] / safe_divisor(scale).double().square(),
        pilots.front_end.system.offsets,
    )
    present = torch.ones_like(y[..., 0], dtype=torch.bool) if measured is None else measured.any(2).view(y.shape[:3])
    patterns, kinds = present.flatten(1).unique(dim=0, return_inverse=True)
    for kind, pattern in enumerate(patterns.view(-1, *present.shape[1:])):
        sent = where_true(pattern.any(1))
        rows = where_true(pattern[sent].all(0))[:MOST_SUBCARRIERS]
        if len(sent) < 2 or len(rows) < FEWEST_SUBCARRIERS:
            continue
        trials, own = where_true(kinds == kind), offsets[rows.tolist()]
        part = y[trials][:, sent][:, :, rows]
        taps = (tones(own, block_delays(own, 1)).conj() * hann(torch.from_numpy(own))).to(part) @ part
        quiet = energy(taps).sum(1).topk(2 * taps.shape[2] // 3, largest=False).indices
        z = taps.take_along_dim(quiet[:, None, :, None], 2)
        whole = _correlation(part)
        hit = (power(z).mean((1, 2, 3)) > LEAST_RISE * noise[trials]) & (noise[trials] > 0)
        hit &= (whole > LEAST_CORRELATION) & (_correlation(z) < MOST_SHARE * whole)
        hit &= _is_directional(z.flatten(1, 2))
        if known is not None:
            hit &= ~(known.unequal | known.ahead)[snapshots * trials]
        if hit.any():
            known = _with_samples(known, len(pilots), trials[hit], z[hit].flatten(1, 2), noise[trials][hit], snapshots)
    return known


def _with_samples(
    known: LearnedNoise | None, entries: int, trials: Tensor, z: Tensor, noise: Tensor, snapshots: int
) -> LearnedNoise:
    """`known` with the sample covariance of `z` [trials, samples, P] for these `trials`, above their `noise`."""
    z, width = z.to(torch.complex128), z.shape[2]
    values, vectors = torch.linalg.eigh(z.mT @ z.conj() / z.shape[1])
    # Few samples make the weak directions look weaker than they are, so a share of the mean is added to each.
    values = values.maximum(noise[:, None]) + 0.05 * values.mean(1, keepdim=True) * width / z.shape[1]
    ones, none = torch.ones(entries, width, dtype=torch.float64), trials.new_zeros(entries, dtype=torch.bool)
    known = known or LearnedNoise(Colour(ones, ones, None), none, none)
    colour, place = known.colour, (snapshots * trials[:, None] + torch.arange(snapshots, device=trials.device))
    old_vectors = torch.diag_embed(ones).to(torch.complex128) if colour.vectors is None else colour.vectors
    index = (place.cpu(),)
    colour = Colour(
        colour.deviations.index_put(index, ones[0]),
        colour.values.index_put(index, (values / values.mean(1, keepdim=True)).cpu()[:, None]),
        old_vectors.index_put(index, vectors.cpu()[:, None]),
    )
    return LearnedNoise(colour, known.unequal, known.ahead.index_fill(0, place.flatten(), True))
