"""From any pattern of pilots to combs: a user's least-squares channel on a rectangle of times and subcarriers.

All that is worked out here depends on the pilot symbols alone, so it is done once and serves every slot.
"""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.estimators.sbl_net.combs import Combs, Strip, strips_of
from nf_torch.physics.system import System
from nf_torch.screening.cancellation import joint_channels
from nf_torch.screening.sharing import Sharing, sharings
from nf_torch.screening.symbols import is_uneven
from nf_torch.tensors import power, take_last


@dataclass(frozen=True)
class JointSolve:
    """Users whose channels no division gives: they share cells, lack some, or send symbols of uneven power.

    Attributes:
        cells: [snapshots, subcarriers], the index of each cell in the flattened grid.
        symbols: [users, snapshots, subcarriers].
        offsets: [subcarriers], ascending, in Hz.
    """

    cells: Tensor
    symbols: Tensor
    offsets: np.ndarray
    window: tuple[float, float]

    def __call__(self, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """z = ĥ + Σₜ x* (y - Σ x ĥ) / Σₜ |x|² for the joint Wiener estimate ĥ, from `y` [trials, antennas, cells].

        Returns z [trials, antennas, users × subcarriers], and the variance [trials, users] that ĥ adds to its error.
        """
        x, sent = self.symbols, (self.symbols != 0).any(0)[..., None]
        received = y[..., self.cells].permute(0, 2, 3, 1) * sent
        h, error = joint_channels(received, x, self.offsets, self.window, noise, sent)
        residual = received - torch.einsum("usf,bufa->bsfa", x, h)
        energies = power(x).sum(1, keepdim=True)
        mean_energy = energies.sum(2, keepdim=True) / (energies > 0).sum(2, keepdim=True)
        z = h + torch.einsum("usf,bsfa->bufa", x.conj() / mean_energy, residual)
        return z.flatten(1, 2).mT, error.to(noise)


@dataclass(frozen=True)
class Pattern:
    """Where each user's pilots are.

    Attributes:
        solves: Their results follow the grid's own cells, as further cells.
        solve_share: [users of all solves, users], the weight of each solve's error in each user's.
        combs: One for each size of strip. Most patterns have only one.
        sources: [users, subcarriers], each value's place among the subcarriers of all strips, laid end to end. Users
            without pilots point just beyond those. None if each user is one strip, in the users' order.
    """

    solves: list[JointSolve]
    solve_share: Tensor
    combs: list[Combs]
    sources: Tensor | None

    @classmethod
    def of(cls, system: System, symbols: Tensor) -> "Pattern":
        """For `symbols` [users, snapshots, subcarriers], in their precision and on their device."""
        x, offsets = symbols.detach().resolve_conj().cpu().numpy(), system.offsets
        groups = list(sharings(x, system))
        used, solves, solved_users = np.asarray(x.any(1)), [], []
        # For each user and sharing: the cell that holds each subcarrier's value, and the factor on it.
        cells, factors = (np.zeros((len(x), len(groups), len(offsets)), kind) for kind in (np.int64, x.dtype))
        next_cell = x[0].size
        for index, group in enumerate(groups):
            own, subcarriers = x[np.ix_(group.users, group.snapshots)], np.flatnonzero(used[group.users].any(0))
            subcarriers = subcarriers[offsets[subcarriers].argsort()]
            own, places = own[..., subcarriers], group.snapshots[:, None] * len(offsets) + subcarriers
            factor = 1 / own[0] if _needs_no_solve(own) else 1
            if not _needs_no_solve(own):
                solves.append(
                    JointSolve(
                        torch.tensor(places, device=symbols.device),
                        symbols.new_tensor(own),
                        offsets[subcarriers],
                        group.window,
                    )
                )
                places = next_cell + np.arange(own[:, 0].size).reshape(len(own), -1)
                next_cell += places.size
                solved_users += group.users.tolist()
            target = (group.users[:, None], index, subcarriers)
            cells[target], factors[target] = places, factor

        strips = [each for user in range(len(x)) for each in _strips(system, x[user], user, groups, cells, factors)]
        sizes = dict.fromkeys(each.size for each in strips)
        batches = [[each for each in strips if each.size == size] for size in sizes]
        counts = np.bincount(np.concatenate([each.users for each in groups]), minlength=len(x)).clip(1)
        share = symbols.real.new_tensor((np.eye(len(x)) / counts)[solved_users])
        combs = [Combs.of(system, batch, symbols) for batch in batches]
        return cls(solves, share, combs, _sources([each for batch in batches for each in batch], used.shape, symbols))

    def cells(self, y: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """`y` [trials, antennas, snapshots, subcarriers] as [trials, antennas, cells], with the solves' results.

        Also returns the variance [trials, users] that the solves add to each user's error.
        """
        y = y.flatten(2)
        solved = [solve(y, noise) for solve in self.solves]
        errors = torch.cat([noise[:, None][:, :0], *(error for _, error in solved)], 1)
        return torch.cat([y, *(z for z, _ in solved)], 2), errors @ self.solve_share

    def by_user(self, strips: list[Tensor]) -> Tensor:
        """[trials, users, ..., subcarriers] from the values [trials, strips, ..., width] of each of the `combs`."""
        if self.sources is None:
            return strips[0]
        line = F.pad(torch.cat([each.movedim(1, -2).flatten(-2) for each in strips], -1), (0, 1))
        return take_last(line, self.sources.flatten()).unflatten(-1, self.sources.shape).movedim(-2, 1)


def _needs_no_solve(symbols: np.ndarray) -> bool:
    """Whether `symbols` [users, snapshots, subcarriers] are one user's, and can simply be divided out."""
    return len(symbols) == 1 and bool(symbols.all()) and not is_uneven(torch.tensor(np.abs(symbols) ** 2))


def _strips(
    system: System, symbols: np.ndarray, user: int, groups: list[Sharing], cells: np.ndarray, factors: np.ndarray
) -> list[Strip]:
    """The strips of one `user`, who sends `symbols` [snapshots, subcarriers]."""
    own = [index for index, group in enumerate(groups) if user in group.users]
    if not own:
        return []
    pilots = np.flatnonzero(symbols.any(0))
    pilots = pilots[system.offsets[pilots].argsort()]
    times = [system.times[groups[index].snapshots] for index in own]
    whole = Strip(
        user=user,
        pilots=pilots,
        wanted=np.arange(system.num_subcarriers),
        kept=np.ones(system.num_subcarriers, bool),
        cells=cells[user][np.ix_(np.array(own), pilots)],
        factors=factors[user][np.ix_(np.array(own), pilots)],
        times=np.array([each.mean() for each in times]),
        duration=float(np.mean([np.ptp(each) for each in times])),
        noise_gain=len(own) * len(pilots) / float((np.abs(symbols) ** 2).sum()),
        window=min((groups[index].window for index in own), key=np.ptp),
    )
    return strips_of(whole, system.offsets)


def _sources(strips: list[Strip], shape: tuple[int, ...], like: Tensor) -> Tensor | None:
    starts = np.cumsum([0, *(len(each.wanted) for each in strips)])
    sources = np.full(shape, starts[-1])
    for strip, start in zip(strips, starts, strict=False):
        sources[strip.user, strip.wanted[strip.kept]] = start + np.flatnonzero(strip.kept)
    is_in_order = starts[-1] == sources.size and (sources.ravel() == np.arange(sources.size)).all()
    same_size = len({each.size for each in strips}) == 1 and len(strips) == shape[0]
    return None if is_in_order and same_size else torch.tensor(sources, device=like.device)
