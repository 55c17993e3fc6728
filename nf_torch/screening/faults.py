"""Finds the subcarriers, measurements and trials that do not measure the channel. Each trial is judged alone."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from nf_torch.physics.pilots import Pilots, unmeasured
from nf_torch.screening.empty_subcarriers import noise_only_subcarriers
from nf_torch.screening.receivers import (
    FEWEST,
    NEIGHBOURS,
    WEAK,
    energy_about_first,
    noise_only_measurements,
    stuck_measurements,
)
from nf_torch.tensors import BLOCK, Batch, energy, normalised, where_true

# The ratio to its neighbours' median energy above which a subcarrier is tested for leakage.
SPIKE = 2.5


@dataclass(frozen=True)
class Faults(Batch):
    """What to leave out.

    Attributes:
        subcarriers: [trials, subcarriers].
        measurements: [trials, measurements].
        lost: [trials], where nothing is left.
        doubtful: [trials, measurements] that stay, but may hold noise alone. `Tally` judges them over all trials.
    """

    subcarriers: Tensor
    measurements: Tensor
    lost: Tensor
    doubtful: Tensor

    @property
    def cells(self) -> Tensor:
        """[trials, subcarriers, measurements]."""
        return self.subcarriers[..., None] | self.measurements[:, None] | self.lost[:, None, None]

    def any(self) -> bool:
        """Whether anything is left out."""
        return bool(self.subcarriers.any() or self.measurements.any() or self.lost.any())


@torch.no_grad()
def suspects(y: Tensor) -> Tensor:
    """The trials that `find_faults` has to look at. Clean pilots `y` go through this quick test only."""
    blocks = torch.view_as_real(y.resolve_conj()).flatten(2).split(max(1, BLOCK // (2 * y[0].numel())))
    sums = [(squares.sum(2), squares.sum(1)) for squares in map(Tensor.square, blocks)]
    by_subcarrier, by_part = (torch.cat(each) for each in zip(*sums, strict=True))
    by_measurement = by_part[:, ::2] + by_part[:, 1::2]
    # Written so that NaN, overflow and underflow all fail.
    even = by_subcarrier.amax(1) < SPIKE * by_subcarrier.amin(1)
    even &= by_measurement.amax(1) < WEAK * by_measurement.amin(1)
    if y.shape[2] > 1:
        even &= (y[:, :, 0] != y[:, :, -1]).all(1)
    if y.shape[1] > 1:
        even &= (y[:, 0] != y[:, y.shape[1] // 2]).all(1)
    return where_true(~even)


@torch.no_grad()
def find_faults(pilots: Pilots, named: Faults) -> Faults:
    """The `named` faults, and those that `pilots` show."""
    y = pilots.y.detach().resolve_conj()
    faults = _not_finite(y, named) if not y.sum().isfinite() else named
    y = _blanked(y, faults)
    faults = replace(faults, lost=faults.lost | _one_value(y, pilots))
    y = normalised(_blanked(y, faults))[0]
    subcarriers, measurements = faults.subcarriers | _fillers(y, faults.measurements), faults.measurements

    def left() -> Tensor:
        return _blanked(y, replace(faults, subcarriers=subcarriers, measurements=measurements))

    # Each fault hides others: a stuck antenna breaks a filler's run, and a leak a stuck antenna's.
    if (stuck := stuck_measurements(left(), pilots, subcarriers, measurements)).any():
        measurements = measurements | stuck
        subcarriers = subcarriers | (_fillers(left(), measurements) & stuck.any(1, keepdim=True))
    if subcarriers.any() or measurements.any():  # A large filler has set the scale so far.
        y = normalised(left())[0]
    # Among noise-only subcarriers a pilot would pass for a leak, so they are removed first.
    subcarriers = subcarriers | noise_only_subcarriers(y, pilots)
    if (leaks := _leaking(left(), pilots)).any():
        subcarriers, leaky = subcarriers | leaks, leaks.any(1, keepdim=True)
        y = normalised(left())[0]
        measurements = measurements | (stuck_measurements(y, pilots, subcarriers, measurements) & leaky)
        subcarriers = subcarriers | (_fillers(left(), measurements) & leaky)
        subcarriers = subcarriers | (noise_only_subcarriers(left(), pilots) & leaky)
    dead, doubtful = noise_only_measurements(y := left(), pilots, subcarriers, measurements)
    silent = energy(y, 2) == 0
    lost = faults.lost | (silent & ~pilots.y.isfinite().flatten(1).all(1)) if silent.any() else faults.lost
    keep, measurements = ~silent[:, None], measurements | dead
    return Faults(subcarriers & keep | named.subcarriers, measurements & keep | named.measurements, lost, doubtful)


@torch.no_grad()
def without_fades(faults: Faults, y: Tensor, series: Tensor) -> Faults:
    """`faults` without the measurements that are weak in at most half of their snapshots: a fade passes.

    Entries of `y` with the same number in `series` [entries] are snapshots of the same measurements.
    """
    if not faults.measurements.any():
        return faults
    energies = energy(y.mT)
    weak = faults.measurements & (energies > 0) & (energies < energies.nanmedian(1, keepdim=True).values)
    votes = energies.new_zeros(int(series.max()) + 1, y.shape[2]).index_add(
        0, series, faults.measurements.to(energies) - 0.5
    )
    return replace(faults, measurements=faults.measurements & ~(weak & (votes[series] <= 0)))


@torch.no_grad()
def is_empty(pilots: Pilots) -> Tensor:
    """[trials] that hold only zeros, NaN or one filler."""
    empty = torch.zeros(len(pilots), dtype=torch.bool, device=pilots.y.device)
    if len(trials := suspects(pilots.y)):
        some = pilots[trials]
        empty[trials] = unmeasured(some.y) | _one_value(some.y.masked_fill(~some.y.isfinite(), 0), some)
    return empty


def _blanked(y: Tensor, faults: Faults) -> Tensor:
    return y.masked_fill(faults.cells, 0) if faults.any() else y


def _not_finite(y: Tensor, named: Faults) -> Faults:
    """Rows and columns that hold NaN, and beside it only zeros. Scattered NaN are filled before this."""
    bad = ~y.isfinite() | named.cells
    absent = bad | (y == 0)
    rows, columns = absent.all(2), absent.all(1)
    lost = rows.all(1) & bad.any(2).any(1)
    rows = bad.all(2) | (rows & (bad & ~columns[:, None]).any(2))
    columns = bad.all(1) | (columns & (bad & ~rows[..., None]).any(1))
    return Faults(rows & ~lost[:, None], columns & ~lost[:, None], lost, named.doubtful)


def _one_value(y: Tensor, pilots: Pilots) -> Tensor:
    """[trials] that hold one filler and perhaps zeros. Only without noise could a wave from broadside do so."""

    def uniform(cells: Tensor) -> Tensor:
        present = cells != 0
        return ((cells == cells.gather(1, present.byte().argmax(1, keepdim=True))) | ~present).all(1)

    same = uniform(y[..., y.shape[2] // 2])
    if len(trials := where_true(same)):
        cells = y[trials].flatten(1)
        same[trials] = uniform(cells) & (cells.count_nonzero(1) >= FEWEST)
    return same if pilots.noise_variance is None else same & (pilots.noise_variance > 0)


def _fillers(y: Tensor, skipped: Tensor) -> Tensor:
    """Subcarriers that are zero, or one value throughout while others vary, as a wave from broadside does not."""
    skipped = skipped | (y == 0).all(1)
    spreads, energies = energy_about_first(y, skipped), energy(y)
    varied = (spreads > 1e-6 * energies).any(1, keepdim=True) & ((~skipped).sum(1, keepdim=True) > 2)
    return (energies == 0) | ((spreads == 0) & varied)


def _leaking(y: Tensor, pilots: Pilots) -> Tensor:
    """Strong subcarriers that their neighbours cannot explain.

    However the paths fade, they keep a subcarrier in the span of its neighbours. With the Gram matrix G of them all,
    1 / (G⁻¹)ᵢᵢ is the energy of subcarrier i outside the span of the others.
    """
    energies, width = energy(y), y.shape[2]
    found, count = torch.zeros_like(energies, dtype=torch.bool), min(NEIGHBOURS, width // 2, y.shape[1] // 2)
    if min(y.shape[1:]) < FEWEST:
        return found
    rank = torch.tensor(pilots.front_end.system.offsets.argsort().argsort(), device=y.device)
    present = torch.where(energies > 0, energies, torch.nan)[:, rank.argsort()]
    around = F.pad(present, (FEWEST, FEWEST), value=torch.nan).unfold(1, 2 * FEWEST + 1, 1).nanmedian(2).values[:, rank]
    strong = energies > SPIKE * around
    ordinary = ~strong & (energies > 0)
    trial, spike = (strong & (ordinary.sum(1, keepdim=True) >= count)).nonzero().T
    distance = (rank - rank[spike, None]).abs() + 0.25 * (rank > rank[spike, None])
    nearest = distance.masked_fill(~ordinary[trial], torch.inf).topk(count, largest=False).indices
    rows = y[trial[:, None], torch.cat([spike[:, None], nearest], 1)].to(torch.complex128)
    level = around[trial, spike]
    gram = rows @ rows.mH + 1e-6 * level[:, None, None] * torch.eye(count + 1, device=y.device)
    outside = 1 / torch.linalg.inv_ex(gram).inverse.diagonal(dim1=1, dim2=2).real
    usual = outside[:, 1:].quantile(0.75, dim=1) if len(trial) else level
    # Explaining a strong subcarrier by faded ones amplifies their noise.
    amplified = (energies[trial, spike] - outside[:, 0]) / energies[trial[:, None], nearest].sum(1)
    margin = 5 + 64 / width + 2 * amplified
    found[trial, spike] = (outside[:, 0] > margin * usual) & (outside[:, 0] > level / 2)
    return found
