"""The fixed-depth network, and the faults of links that it shares with the coherent estimator."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import normal
from torch.utils._python_dispatch import TorchDispatchMode

import nf_torch as nf
from nf_torch.fitting.posterior import Posterior, SharedAtoms

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning", "ignore::nf_torch.ScreeningWarning")
NAMES = ["sbl_net", "dlomp_coherent_unfolded"]


def slot_system(subcarriers=96, symbols=6, **fields):
    offsets, times = 30e3 * (np.arange(subcarriers) - subcarriers // 2), np.arange(symbols) / 14e3
    return nf.System.panel(2, 4, carrier_frequency=3.5e9, subcarrier_offsets=offsets, snapshot_times=times, **fields)


SLOT = slot_system()


def plane_waves(system, trials, seed=0, doppler=0.0, paths=6):
    """Channels of unit power, within a microsecond."""
    generator = torch.Generator().manual_seed(seed)
    across, up, delay, heading = torch.rand(4, trials, 1, 1, 1, paths, generator=generator, dtype=torch.float64)
    _, y, z = torch.tensor(system.antenna_positions).T[..., None] / system.wavelength
    offsets, times = torch.tensor(system.offsets)[:, None, None], torch.tensor(system.times)[:, None, None, None]
    cycles = y * (across - 0.5) + 0.2 * z * up - offsets * 1e-6 * delay**2 + doppler * (6.3 * heading).cos() * times
    h = torch.exp(2j * torch.pi * (cycles + 100 * up)).sum(-1)
    return (h / h.abs().square().mean((1, 2, 3), keepdim=True).sqrt()).cfloat()


def comb(system, symbols=(1, 4), step=2, first=0):
    x = torch.zeros(len(system.times), system.num_subcarriers, dtype=torch.complex64)
    x[symbols, first::step] = normal(len(symbols), len(x[0, first::step]), seed=first).sgn()
    return x


def received(system, h, symbols, noise=0.01, other=0):
    symbols = symbols.view(-1, *symbols.shape[-2:])
    y = (h.unflatten(0, (-1, len(symbols))) * symbols[..., None]).sum(1)
    y = (y + other + noise**0.5 * normal(*y.shape, seed=9)) * symbols.any(0)[..., None]
    return nf.Pilots(y, nf.FullArray(system), noise, pilot_symbols=symbols)


@torch.no_grad()
def scores(pilots, h, name="sbl_net"):
    """The error in dB, and by how much `error_variance` is above it."""
    estimate = nf.load_checkpoint(name, pilots.front_end.system)(pilots)
    error = (estimate.h - h).abs().square().mean()
    return float(10 * error.log10()), float(10 * (estimate.error_variance.mean() / error).log10())


def test_shared_atoms_give_the_plain_posterior():
    atoms, data = normal(2, 5, 9).cdouble(), normal(2, 3, 5, 4, seed=1).cdouble()
    powers = normal(2, 3, 9, seed=2).abs().double()
    fast, plain = (
        SharedAtoms(atoms).posterior(powers, data),
        Posterior(atoms[:, None], powers, powers.new_ones(5), data),
    )
    for name in ("mean", "variances", "evidence", "leave_one_out"):
        torch.testing.assert_close(getattr(fast, name), getattr(plain, name))


PATTERNS = {
    "comb": lambda: comb(SLOT),
    "three users": lambda: torch.stack([comb(SLOT, step=3, first=first) for first in range(3)]),
    "four symbols": lambda: comb(SLOT, (0, 2, 3, 5), 4),
    "staggered": lambda: comb(SLOT, (1,), 4) + comb(SLOT, (4,), 4, 2),
    "users unalike": lambda: torch.stack([comb(SLOT), comb(SLOT, (0, 2, 5), 4, 1)]),
    "cover code": lambda: torch.stack([comb(SLOT), comb(SLOT) * (-1.0) ** (torch.arange(96) // 2)]),
    "uneven power": lambda: comb(SLOT) * normal(6, 96).abs(),
    "scattered": lambda: comb(SLOT, step=1) * (normal(6, 96).real > 0),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_any_pattern_gives_the_whole_grid_and_its_error(name):
    h = plane_waves(SLOT, 12, doppler=100)
    error, excess = scores(received(SLOT, h, PATTERNS[name]()), h)
    assert error < -27 and abs(excess) < 3


def test_a_wide_band_is_cut_into_strips():
    system = slot_system(1000, 2)
    h = plane_waves(system, 4)
    error, excess = scores(received(system, h, torch.stack([comb(system, (0, 1), first=each) for each in (0, 1)])), h)
    assert error < -35 and abs(excess) < 3


@pytest.mark.parametrize("noise", [0.01, None])
def test_pilots_without_symbols_are_screened(noise):
    h = plane_waves(SLOT, 8)
    y = received(SLOT, h, comb(SLOT).abs()).y
    y[0, 1, 10, 3] = torch.nan
    error, excess = scores(nf.Pilots(y, nf.FullArray(SLOT), noise), h)
    assert error < -29 and abs(excess) < 4


def test_the_order_of_the_antennas_does_not_matter():
    order, h = torch.randperm(8, generator=torch.Generator().manual_seed(0)), plane_waves(SLOT, 2)
    shuffled, pilots = (
        replace(SLOT, antenna_positions=np.array(SLOT.antenna_positions)[order]),
        received(SLOT, h, comb(SLOT)),
    )
    other = nf.SBLNet(shuffled)(pilots.with_y(pilots.y[..., order], nf.FullArray(shuffled)))
    torch.testing.assert_close(other.h, nf.SBLNet(SLOT)(pilots).h[..., order])


def test_untrained_it_beats_least_squares_and_training_beats_it():
    h = plane_waves(SLOT, 16)
    pilots = received(SLOT, h, comb(SLOT), 1.0)
    plain, untrained = (nf.nmse_db(each(SLOT)(pilots).h, h) for each in (nf.LeastSquares, nf.SBLNet))
    assert scores(pilots, h)[0] + 1 < untrained < plain - 3


def test_the_tensor_calls_depend_on_neither_values_nor_trials_nor_users():
    class Calls(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.solves += "cholesky" in str(function) or "eigh" in str(function)
            return function(*args, **(kwargs or {}))

    counts = set()
    for users, trials, noise in [(2, 1, 1e-4), (4, 3, 100.0)]:
        symbols = torch.stack([comb(SLOT, step=4, first=first) for first in range(users)])
        estimator, pilots = nf.SBLNet(SLOT), received(SLOT, plane_waves(SLOT, users * trials), symbols, noise)
        with Calls() as calls:
            calls.solves = 0
            estimator(pilots)
        counts.add(calls.solves)
    assert len(counts) == 1 and counts != {0}


@pytest.mark.parametrize(
    "front_end",
    [
        nf.RandomSelection(nf.System(16), 8),
        nf.Hybrid(nf.System(16), 16),
        nf.FullArray(nf.System.ring(16)),
        nf.FullArray(nf.System.modular(2, 2)),
        nf.FullArray(nf.System(8, snapshot_port=(0, 1))),
    ],
    ids=["selection", "hybrid", "ring", "modules", "ports"],
)
def test_other_input_names_the_coherent_estimator(front_end):
    system = front_end.system
    y = normal(1, *system.snapshot_axis, system.num_subcarriers, front_end.num_measurements)
    with pytest.raises(nf.UnsupportedInput, match="dlomp_coherent"):
        nf.SBLNet(system)(nf.Pilots(y, front_end, 1.0))


@pytest.mark.parametrize(("name", "most_db"), [("sbl_net", -12), ("dlomp_coherent_unfolded", -6)])
def test_another_cell_is_not_taken_for_the_channel(name, most_db):
    h, other = plane_waves(SLOT, 8), plane_waves(SLOT, 8, seed=1) * normal(8, 6, 96, 1).sgn()
    error, excess = scores(received(SLOT, h, comb(SLOT), other=other), h, name)
    assert error < most_db and abs(excess) < 5


@pytest.mark.parametrize(("name", "most_db"), [("sbl_net", -16.5), ("dlomp_coherent_unfolded", -13)])
def test_a_precoder_that_changes_between_subbands(name, most_db):
    h = plane_waves(SLOT, 8) * normal(8, 1, 4, 1).sgn().repeat_interleave(24, 2)
    error, excess = scores(received(SLOT, h, comb(SLOT)), h, name)
    assert error < most_db and abs(excess) < 4


@pytest.mark.parametrize("name", NAMES)
def test_two_ports_on_a_cover_code_over_pairs_of_subcarriers(name):
    h, index = plane_waves(SLOT, 8), torch.arange(96)
    first = comb(SLOT, step=1) * (index % 6 < 2)
    error, excess = scores(received(SLOT, h, torch.stack([first, first * (-1.0) ** index])), h, name)
    assert error < -25 and abs(excess) < 4.5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("doppler", "given"), [(350.0, None), (100.0, 100.0), (0.0, 0.0)])
def test_ageing_after_one_pilot_symbol_follows_the_largest_doppler_shift(name, doppler, given):
    system = slot_system(max_doppler=given)
    h = plane_waves(system, 8, doppler=doppler)
    assert abs(scores(received(system, h, comb(system, (0,))), h, name)[1]) < 3


def test_a_fast_user_is_followed_between_the_pilots():
    h = plane_waves(SLOT, 8, doppler=500)
    pilots = received(SLOT, h, comb(SLOT, (0, 5)), 1e-4)
    line = h[:, :1] + (h[:, 5:] - h[:, :1]) * torch.linspace(0, 1, 6)[:, None, None]
    assert scores(pilots, h)[0] < nf.nmse_db(line, h) - 2
