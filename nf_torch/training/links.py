"""Random uplink slots, on which `SBLNet` trains: compact panels, combs of pilots, and clusters of plane waves.

The statistics are broad guesses in the manner of TR 38.901. No channel comes from Sionna.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nf_torch.estimators.sbl_net.panel import OnePlace
from nf_torch.physics.architectures import FullArray
from nf_torch.physics.pilots import Pilots
from nf_torch.physics.system import System
from nf_torch.tensors import phasor, power

CARRIER, SYMBOL_TIME, SYMBOLS = 3.5e9, 1 / 28e3, 14
CLUSTERS, RAYS = 20, 10
# Rows, columns and polarisations.
PANELS = [(4, 8, 2)] * 4 + [(4, 4, 1)] * 3 + [(1, 1, 1)] * 3
PANELS += [
    (1, 1, 2),
    (1, 2, 1),
    (1, 4, 1),
    (2, 2, 1),
    (1, 2, 2),
    (2, 4, 2),
    (1, 8, 1),
    (2, 16, 1),
    (1, 32, 1),
    (8, 2, 1),
]
# The pilots of a user in one symbol, and the Hz between them.
BANDS = [(30, 120e3)] * 4 + [(60, 60e3), (156, 60e3), (156, 30e3), (96, 120e3), (48, 30e3), (24, 60e3), (24, 30e3)]
BANDS += [(12, 60e3), (6, 30e3), (32, 500e3), (2, 1e6)]
PILOT_SYMBOLS = [(2, 11)] * 9 + [(2,), (3,), (2, 7, 11), (2, 5, 8, 11), (2, 3), (2, 3, 10, 11), (3, 9)]
# A trial with more pilot values than this counts as several towards a group's size.
VALUES = 500


@dataclass(frozen=True)
class Link:
    """What the slots of one group share.

    Attributes:
        comb: Subcarriers for each pilot. With `cover_code`, two users share the pilots.
        doppler: The largest Doppler shift, in Hz.
    """

    panel: tuple[int, int, int]
    band: tuple[int, float]
    pilot_symbols: tuple[int, ...] = (2, 11)
    comb: int = 2
    cover_code: bool = False
    doppler: float = 0.0

    @classmethod
    def random(cls, generator: np.random.Generator) -> "Link":
        panel, band, symbols = (each[generator.integers(len(each))] for each in (PANELS, BANDS, PILOT_SYMBOLS))
        comb, cover_code = int(generator.choice([1, 2, 2, 2, 2, 3])), generator.random() < 0.08 and 4 < band[0] < 100
        doppler = generator.choice([0, 30, 500, 700]) * generator.random()
        return cls(panel, band, symbols, comb, cover_code, doppler)  # type: ignore[arg-type]

    def slots(self, generator: np.random.Generator, snr_db: float, size: int) -> tuple[Pilots, Tensor]:
        """Pilots, and the true channels at their times and three others. There are at most `size` trials."""
        (rows, columns, polarisations), (count, step) = self.panel, self.band
        others = generator.permutation(np.setdiff1d(np.arange(SYMBOLS), self.pilot_symbols))[:3]
        symbols = np.sort(np.concatenate([self.pilot_symbols, others]))
        offsets = (np.arange(count * self.comb) / self.comb - count / 2) * step
        offsets += (offsets >= 0) * step / self.comb * (generator.random() < 0.4)  # An empty subcarrier at the carrier.
        system = System.panel(
            rows,
            max(columns, 2 // rows),
            polarisations=polarisations,
            carrier_frequency=CARRIER,
            subcarrier_offsets=offsets,
            snapshot_times=symbols * SYMBOL_TIME,
            max_doppler=self.doppler,
        )
        users, values = 1 + self.cover_code, np.prod(self.panel) * len(self.pilot_symbols) * max(count, 24)
        trials = max(1, round(size * np.clip(VALUES / values, 1 / 16, 1) / users))
        x = torch.zeros(users, len(symbols), len(offsets), dtype=torch.complex64)
        codes = (-1.0) ** (torch.arange(users)[:, None, None] * torch.arange(count))
        x[:, np.isin(symbols, self.pilot_symbols).tolist(), int(generator.integers(self.comb)) :: self.comb] = codes.to(
            x
        )

        draw = _Draw(torch.Generator().manual_seed(int(generator.integers(2**62))))
        h = _channels(draw, self, system, users * trials)
        if generator.random() < 0.15 and count >= 24:
            h = _precoded(draw, h, int(generator.choice([12, 24, 48, 96])))
        y = (h.unflatten(0, (trials, users)) * x[..., None]).sum(1)
        if generator.random() < 0.12:  # Another cell's data fall on the pilots.
            data = phasor(2 * torch.pi * draw.uniform(*y.shape[:3], 1)) * 10 ** (draw.uniform(trials, 1, 1, 1) - 0.8)
            y = y + data * _channels(draw, self, system, trials)
        noise = 10 ** (-snr_db / 10 + 0.6 * (draw.uniform(trials) - 0.5))
        y = y + draw.normal(*y.shape, dtype=y.dtype) * noise.sqrt()[:, None, None, None]
        front_end = FullArray(system) if rows * columns > 1 else OnePlace(system)
        return Pilots(y, front_end, noise, pilot_symbols=x), h


@dataclass(frozen=True)
class _Draw:
    generator: torch.Generator

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(*shape, generator=self.generator)

    def normal(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(*shape, dtype=dtype, generator=self.generator)

    def chance(self, probability: float, trials: int) -> Tensor:
        """[trials, 1]: 1 with this probability, and otherwise 0."""
        return (self.uniform(trials, 1) < probability).float()


def _clusters(draw: _Draw, trials: int, period: float) -> tuple[Tensor, Tensor, Tensor]:
    """The delays in seconds and the powers, [trials, clusters], and [trials, 1] whether they are a few single rays."""
    spacing = -draw.uniform(trials, CLUSTERS).clamp_min(1e-4).log()
    spacing = (spacing - spacing.amin(1, keepdim=True)).sort(1).values
    powers = 10 ** (0.3 * draw.normal(trials, CLUSTERS)) * (-1.3 * spacing).exp()
    delays = 2.3 * spacing * 10 ** (-6.95 + 0.5 * draw.normal(trials, 1))
    few, order = draw.chance(0.1, trials), torch.arange(CLUSTERS)
    present = order < torch.where(few > 0, 4 * draw.uniform(trials, 1), 8 + 20 * draw.uniform(trials, 1))
    delays = delays.lerp(draw.uniform(trials, CLUSTERS) * min(0.6 * period, 2e-6), few)
    # Some receivers are not synchronised to the first path, which then comes early or late.
    start = draw.chance(0.2, trials) * period * (draw.uniform(trials, 1) * 0.9 - 0.4) ** 3 * 2
    return (delays + start).clamp(-0.11 * period, 1.2 * period), powers * present, few


def _channels(draw: _Draw, link: Link, system: System, trials: int) -> Tensor:
    """[trials, snapshots, subcarriers, antennas], each of unit power."""
    (rows, columns, polarisations), rays = link.panel, (trials, CLUSTERS, RAYS)
    delays, powers, few = _clusters(draw, trials, 1 / link.band[1] / (1 + link.cover_code))
    direct, indoors = draw.chance(0.35, trials), draw.chance(0.1, trials)
    # Weak clusters come from further off the user's direction.
    aside = (powers.amax(1, keepdim=True) / (powers + 1e-4)).log().clamp_min(0).sqrt()

    def angles(centre: Tensor, spread: Tensor, within: Tensor) -> Tensor:
        """[trials, clusters, rays], in radians. The very first ray is the direct one."""
        apart = spread * (aside * draw.normal(trials, CLUSTERS).sign() + 0.15 * draw.normal(trials, CLUSTERS))
        offset = apart[..., None] + (within * (1 - few))[..., None] * draw.normal(*rays)
        offset[:, 0, 0] = 0
        return centre[..., None] + offset

    def lognormal(median: float, decades: float) -> Tensor:
        return median * 10 ** (decades * draw.normal(trials, 1))

    height = (lognormal(0.03, 0.5) + 0.2 * indoors).clamp_max(0.6)
    within = lognormal(0.13, 0.2) * (1 - 0.6 * direct) * (1 + 2 * indoors)
    azimuth = angles(2.1 * draw.uniform(trials, 1) - 1.05, lognormal(0.33, 0.4).clamp_max(1.8) + few, within)
    elevation = angles(0.5 * draw.uniform(trials, 1) - 0.3, height, 0.4 * height)
    heading = angles(6.3 * draw.uniform(trials, 1), lognormal(0.8, 0.3), lognormal(0.33, 0.1))

    wrapped = (azimuth + torch.pi) % (2 * torch.pi) - torch.pi
    element = 10 ** -((0.6 * (wrapped / 1.13).square()).clamp_max(1.5) * draw.chance(0.8, trials)[..., None])
    gains = phasor(2 * torch.pi * draw.uniform(*rays)) * powers[..., None].sqrt() * element
    rice = 10 ** (0.45 + 0.25 * draw.normal(trials))
    gains[:, 0, 0] += direct[:, 0] * rice * power(gains).sum((1, 2)).sqrt()
    cross = phasor(2 * torch.pi * draw.uniform(*rays)) * lognormal(0.38, 0.1)[..., None]
    cross[:, 0, 0] *= 1 - direct[:, 0]
    sides = torch.stack([1 + cross, 1 - cross], 3)[..., :polarisations]

    def wave(cycles: Tensor, steps: Tensor) -> Tensor:
        return phasor(2 * torch.pi * cycles[..., None] * steps)

    times = gains[..., None] * wave(link.doppler * heading.cos(), torch.tensor(system.times).float())
    up, across = (
        wave(elevation.sin() / 2, torch.arange(rows)),
        wave(azimuth.sin() * elevation.cos() / 2, torch.arange(columns)),
    )
    antennas = (up[..., None, None] * (across[..., None] * sides[..., None, :])[..., None, :, :]).flatten(3)
    # Textbook simulations draw each antenna's fading independently.
    independent = draw.chance(0.05, trials)[..., None, None] > 0
    antennas = torch.where(independent, phasor(2 * torch.pi * draw.uniform(*antennas.shape)), antennas)
    fields = (times.mT @ antennas).flatten(2)
    h = wave(-delays, torch.tensor(system.offsets).float()).mT @ fields
    h = h.unflatten(2, (len(system.times), -1)).transpose(1, 2)
    return h / power(h).mean((1, 2, 3), keepdim=True).sqrt()


def _precoded(draw: _Draw, h: Tensor, width: int) -> Tensor:
    """`h` behind a precoder that changes every `width` subcarriers."""
    subband = torch.arange(h.shape[2]) // width
    return h * phasor(2 * torch.pi * draw.uniform(len(h), int(subband[-1]) + 1))[:, None, subband, None]


VALIDATION = (
    Link((4, 8, 2), (30, 120e3)),
    Link((4, 4, 1), (96, 60e3), doppler=350.0),
    Link((1, 4, 1), (24, 60e3), (2, 7, 11), doppler=100.0),
)
