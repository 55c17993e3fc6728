"""The network's unit of work, a strip of one user's pilots, and the tables of tones for a batch of them."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nf_torch.physics.system import System

# A wider band is cut into strips of this many pilots, since its channel spans too many dimensions for one solve.
MOST_PILOTS = 160
# The pilots by which neighbouring strips overlap at least. A strip's estimate is poorest at its edges.
OVERLAP = 16


@dataclass(frozen=True)
class Strip:
    """One user's pilots in a part of the band.

    Attributes:
        pilots: [M], the subcarriers with pilots, by rising frequency.
        wanted, kept: [F], the subcarriers to estimate, and which of them no other strip estimates better.
        cells, factors: [S, M]. The least-squares channel is the value in each cell times its factor.
        times: [S], in seconds.
        duration: The seconds over which a cover code takes the channel as constant.
        noise_gain: The noise variance of the least-squares channel over that of a cell.
        window: The earliest and the latest delay, in seconds.
    """

    user: int
    pilots: np.ndarray
    wanted: np.ndarray
    kept: np.ndarray
    cells: np.ndarray
    factors: np.ndarray
    times: np.ndarray
    duration: float
    noise_gain: float
    window: tuple[float, float]

    @property
    def size(self) -> tuple[float, ...]:
        """Strips of one size go through the network as one batch."""
        return *self.cells.shape, len(self.wanted), float(f"{np.ptp(self.window):.3g}")


def strips_of(whole: Strip, offsets: np.ndarray) -> list[Strip]:
    """A user's `whole` band as overlapping strips of at most `MOST_PILOTS` pilots."""
    if (count := len(whole.pilots)) <= MOST_PILOTS:
        return [whole]
    parts = math.ceil((count - OVERLAP) / (MOST_PILOTS - OVERLAP))
    size = math.ceil((count - OVERLAP) / parts) + OVERLAP
    members = np.linspace(0, count - size, parts).round().astype(np.int64)[:, None] + np.arange(size)
    nearest = np.abs(offsets - offsets[whole.pilots[members]].mean(1, keepdims=True)).argmin(0)
    strips, width = [], np.bincount(nearest).max()
    for index, own in enumerate(members):
        wanted = np.argsort(nearest != index, kind="stable")[:width]
        cells, factors, kept = whole.cells[:, own], whole.factors[:, own], nearest[wanted] == index
        strips.append(replace(whole, pilots=whole.pilots[own], wanted=wanted, kept=kept, cells=cells, factors=factors))
    return strips


@dataclass(frozen=True)
class Combs:
    """Strips of one size. Each tensor's first axis is theirs; the fields of a `Strip` keep their meaning.

    Attributes:
        atoms: [strips, M, Q], exp(-j2π f τ) / √M on the pilots, for two delays τ in each resolution cell.
        delays: [strips, Q, 2], those delays in microseconds and in resolution cells.
        tones: [strips, Q, F], the same on the wanted subcarriers.
        lines: [strips, Q, F], the atoms interpolated linearly between the pilots.
        doubt: [strips, Q], the mean of M |`lines` - `tones`|²: how far the two interpolations differ on each delay.
        taper: [M], a window of unit power against the leakage of strong taps.
        dual, frame_gain: [strips, M, Q] and [strips]. The atoms A times `dual`ᴴ z / `frame_gain` give z back. On an
            even comb the dual is A itself.
        grid_times: [T], the times of all snapshots, in seconds.
    """

    users: Tensor
    cells: Tensor
    factors: Tensor
    noise_gain: Tensor
    times: Tensor
    duration: Tensor
    atoms: Tensor
    delays: Tensor
    tones: Tensor
    lines: Tensor
    doubt: Tensor
    taper: Tensor
    dual: Tensor
    frame_gain: Tensor
    grid_times: Tensor

    @classmethod
    def of(cls, system: System, strips: list[Strip], like: Tensor) -> "Combs":
        """With the precision and the device of the complex tensor `like`."""

        def stacked(name: str) -> np.ndarray:
            return np.stack([getattr(each, name) for each in strips])

        given, wanted, window = system.offsets[stacked("pilots")], system.offsets[stacked("wanted")], stacked("window")
        count = given.shape[1]
        band = np.ptp(given, axis=1) * count / max(count - 1, 1)
        cells = (band * np.ptp(window, axis=1)).max()
        taps = int(np.clip(round(2 * cells), 1, 4 * count))
        delays = window[:, :1] + np.ptp(window, axis=1)[:, None] * np.arange(taps) / taps
        # Most channels start at zero, so one tap lies exactly there.
        delays -= np.take_along_axis(delays, np.abs(delays).argmin(1)[:, None], 1) * (window[:, :1] <= 0)
        atoms, tones = (np.exp(-2j * np.pi * delays[..., None] * f[:, None]) / count**0.5 for f in (given, wanted))
        places = np.stack([np.interp(w, g, np.arange(count)) for w, g in zip(wanted, given, strict=True)])[:, None]
        below, above = (np.take_along_axis(atoms, f(places).astype(np.int64), 2) for f in (np.floor, np.ceil))
        lines = below + (above - below) * (places % 1)
        values, vectors = torch.linalg.eigh(torch.tensor(atoms.swapaxes(1, 2) @ atoms.conj()))
        gain = values.square().sum(1, keepdim=True) / values.sum(1, keepdim=True)
        dual = (vectors * (gain / values.maximum(gain / 3))[:, None]) @ vectors.mH @ torch.tensor(atoms).mT
        taper = np.sin(np.pi * (np.arange(count) + 1) / (count + 1)) ** 1.5
        real, start = like.real.new_tensor, system.times.min()
        return cls(
            users=torch.tensor(stacked("user"), device=like.device),
            cells=torch.tensor(stacked("cells"), device=like.device),
            factors=like.new_tensor(stacked("factors")),
            noise_gain=real(stacked("noise_gain")),
            times=real(stacked("times") - start),
            duration=real(stacked("duration")),
            atoms=like.new_tensor(atoms).mT.contiguous(),
            delays=real(np.stack([1e6 * delays, band[:, None] * delays], 2)),
            tones=like.new_tensor(tones),
            lines=like.new_tensor(lines),
            doubt=real(count * (np.abs(lines - tones) ** 2).mean(2)),
            taper=real(taper / np.sqrt(np.mean(taper**2))),
            dual=dual.to(like),
            frame_gain=gain[:, 0].to(like.real),
            grid_times=real(system.times - start),
        )

    def each(self, table: Tensor, batch: Tensor) -> Tensor:
        """`table` [strips, ...] for each entry of a `batch` [trials × strips, ...]."""
        return table.expand(batch.shape[0] // table.shape[0], *table.shape).flatten(0, 1)

    def rows(self, table: Tensor, index: Tensor) -> Tensor:
        """[batch, K, n]: the rows `index` [batch, K] of each entry's own `table` [strips, Q, n]."""
        strips = torch.arange(table.shape[0], device=table.device)
        return table[self.each(strips, index)[:, None], index]

    def times_table(self, values: Tensor, table: Tensor) -> Tensor:
        """`values` [batch, ..., m] times each entry's own `table` [strips, m, n], without copying the tables."""
        rows = values.flatten(1, -2).unflatten(0, (-1, table.shape[0]))
        return torch.einsum("tsrm,smn->tsrn", rows, table).flatten(0, 1).unflatten(1, values.shape[1:-1])
