"""Finds the antennas and RF chains that are zero, stuck at one value, or hold noise alone."""

import torch
from torch import Tensor

from nf_torch.physics.operators import Combiner
from nf_torch.physics.pilots import Pilots
from nf_torch.screening.chains import dead_chains
from nf_torch.screening.holes import holes
from nf_torch.tensors import energy, pick, power, safe_divisor, where_true

# The fewest subcarriers and measurements for the tests that compare with neighbours.
FEWEST = 8
NEIGHBOURS = 12
# For a noise-only antenna, the least ratios to its energy of the median antenna's, and of the weakest live one's.
WEAK, GAP = 5.0, 2.5
# Pilots whose singular values spread further than this hold no noise.
NOISELESS = 1e-5
# Runs at the array's edges that take more than this share of the measurements are a shadow.
EDGE_SHARE = 1 / 16
# A weak antenna is in a fade if it has FADE_SNR times the given noise variance, and this squared correlation between
# neighbouring subcarriers.
FADE_SNR, FADE_CORRELATION = 10.0, 0.45


def energy_about_first(y: Tensor, skipped: Tensor) -> Tensor:
    """[trials, rows]: the energy of each row of `y` about its first entry, without the `skipped` [trials, columns]."""
    first = y.gather(2, skipped.int().argmin(1)[:, None, None].expand(-1, y.shape[1], 1))
    return energy((y - first).masked_fill_(skipped[:, None], 0))


def stuck_measurements(y: Tensor, pilots: Pilots, skipped: Tensor, known: Tensor) -> Tensor:
    """[trials, measurements] that are zero or stuck outside the `skipped` subcarriers, and not `known` already."""
    kept = (~skipped).sum(1, keepdim=True)
    found = ((energy(y.mT) == 0) | ((energy_about_first(y.mT, skipped) == 0) & (kept > 2))) & ~known
    # Without noise, a blocked antenna is exactly zero too, and a flat channel is constant.
    if len(trials := where_true(found.any(1))):
        found[trials] &= (is_noisy(y[trials], pilots[trials], kept[trials, 0]) & ~found[trials].all(1))[:, None]
    return found


def is_noisy(y: Tensor, pilots: Pilots, subcarriers: Tensor) -> Tensor:
    """[trials]: whether `y`, with `subcarriers` [trials] kept ones, has full rank or a noise variance above zero."""
    rank = torch.minimum(subcarriers, (energy(y.mT) > 0).sum(1))
    strongest = energy(y).topk(min(y.shape[1], 4 * FEWEST)).indices
    values = torch.linalg.svdvals(y.gather(1, strongest[..., None].expand(-1, -1, y.shape[2])))
    last = (3 * rank.clamp_max(values.shape[1]) // 4 - 1).clamp_min(0)
    full = values.gather(1, last[:, None])[:, 0] > NOISELESS * values[:, 0]
    if pilots.noise_variance is None:
        return full
    return (pilots.noise_variance > 0) | (full & (rank >= FEWEST))


def noise_only_measurements(y: Tensor, pilots: Pilots, skipped: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """[trials, measurements] that hold no signal, and those on which one trial cannot decide.

    `y` is zero on the `skipped` subcarriers and the `known` measurements.
    """
    energies, enough = energy(y.mT), (~skipped).sum(1, keepdim=True) >= FEWEST
    live = energies.masked_fill(known, torch.nan)
    weak = WEAK * live < live.nanmedian(1, keepdim=True).values
    operator, doubtful = pilots.front_end.operator, torch.zeros_like(weak)
    if isinstance(operator, Combiner):
        weak &= enough & (energies > 0) & (y.shape[2] >= FEWEST)
        weak = _white(y, pilots, weak, skipped) if weak.any() else weak
        if len(trials := where_true(weak.any(1))):
            weak[trials], doubtful[trials] = dead_chains(y[trials], operator[trials], weak[trials], known[trials])
        return weak, doubtful
    if y.shape[2] < 2 * FEWEST:
        return torch.zeros_like(weak), doubtful
    faint = weak & (energies > 0)
    # Fades come in every depth, so a floor that several antennas share far below all others is doubtful.
    floor = weak & (live < GAP * live.nan_to_num(torch.inf).amin(1, keepdim=True))
    others = live.masked_fill(floor, torch.nan).nan_to_num(torch.inf).amin(1)
    shared = (floor.sum(1) >= 3) & (others > (GAP + 1) * (energies * floor).amax(1))
    weak = floor.where(shared[:, None], weak)
    apart = energies.masked_fill(weak | known, torch.inf).amin(1) > GAP * (energies * weak).amax(1)
    weak &= (apart & (4 * weak.sum(1) <= y.shape[2]))[:, None] & (enough | (energies == 0))
    if len(trials := where_true(weak.any(1))):
        weak[trials] = _dead_antennas(y[trials], pilots[trials], weak[trials], skipped[trials])
    # Among fades, at an edge and on few subcarriers, only the neighbours' prediction can tell.
    if (faint := faint & ~weak).any():
        faint &= _white(y, pilots, faint, skipped) | ~enough
        if len(trials := where_true(faint.any(1))):  # Without noise, no antenna holds noise alone.
            faint[trials] &= is_noisy(y[trials], pilots[trials], (~skipped[trials]).sum(1))[:, None]
        if len(trials := where_true(faint.any(1))):
            weak[trials] |= holes(y[trials], pilots[trials], faint[trials], (known | weak)[trials])
    if pilots.noise_variance is not None and weak.any():
        level, noise = power(pilots.y.detach().to(torch.complex128)).nanmedian(1).values, pilots.noise_variance[:, None]
        weak &= ~(
            (level > FADE_SNR * noise) & (noise > 0) & (_correlation(y, pilots, weak, skipped) > FADE_CORRELATION)
        )
    return weak, doubtful


def _white(y: Tensor, pilots: Pilots, weak: Tensor, skipped: Tensor) -> Tensor:
    """Those `weak` measurements whose `_correlation` is that of noise. On ten subcarriers or fewer, all are."""
    return weak & (_correlation(y, pilots, weak, skipped) * (~skipped).sum(1, keepdim=True) < 9)


def _correlation(y: Tensor, pilots: Pilots, weak: Tensor, skipped: Tensor) -> Tensor:
    """The `weak` measurements' larger squared correlation at lags 1 and 2, over the subcarriers not `skipped`."""
    trial, measurement = weak.nonzero().T
    order = torch.tensor(pilots.front_end.system.offsets.argsort(), device=y.device).expand(len(y), -1)
    if skipped.any():  # Close the gaps of a comb.
        order = order.gather(1, skipped.gather(1, order).byte().argsort(dim=1, stable=True))
    values = y[trial[:, None], order[trial], measurement[:, None]]
    lagged = torch.stack([power((values[:, lag:] * values[:, :-lag].conj()).sum(1)) for lag in (1, 2)]).amax(0)
    return lagged.new_zeros(weak.shape).index_put((trial, measurement), lagged / safe_divisor(energy(values).square()))


def _dead_antennas(y: Tensor, pilots: Pilots, weak: Tensor, skipped: Tensor) -> Tensor:
    """Those `weak` antennas that are white over the subcarriers and form short runs. A shadow covers a stretch."""
    system = pilots.front_end.system
    antennas = pilots.front_end.antennas.to(y.device).expand(len(y), -1)
    places = antennas[..., None].double()
    if system.antenna_positions is not None:
        places = places.new_tensor(system.antenna_positions)[antennas]
    trial, antenna = weak.nonzero().T
    offsets = places[trial] - places[trial, antenna, None]
    nearest = offsets.norm(dim=2).topk(NEIGHBOURS + 1, largest=False).indices
    strong, offsets = (
        ~weak[trial[:, None], nearest],
        offsets.gather(1, nearest[..., None].expand(-1, -1, places.shape[2])),
    )
    offsets = offsets * strong[..., None]
    enclosed, short = torch.zeros_like(weak), torch.zeros_like(weak)
    enclosed[trial, antenna] = (offsets @ offsets.mT < 0).flatten(1).any(1)
    short[trial, antenna] = (~strong).sum(1) <= NEIGHBOURS // 3
    # A run at the array's edge has no strong neighbours on opposite sides. It may be the end of a shadow or a fade,
    # unless it is all there is of one, and its neighbours have their full strength.
    edge, energies = weak & ~enclosed, energy(y.mT)
    beside = energies[trial[:, None], nearest].masked_fill(~strong, torch.nan)
    median, abrupt = energies.median(1).values[trial], torch.zeros_like(weak)
    next_one = pick(beside, strong.byte().argmax(1))
    abrupt[trial, antenna] = (GAP * beside.nanmedian(1).values > median) & (WEAK * next_one > median)
    few = edge.sum(1, keepdim=True) <= max(2, EDGE_SHARE * y.shape[2])
    # One antenna that is not white, or in a long run, shows that the channel itself has fades or shadows.
    sound = ((short & _white(y, pilots, weak, skipped)) == weak).all(1, keepdim=True)
    return sound & (enclosed | (edge & few & (abrupt | ~edge).all(1, keepdim=True)))
