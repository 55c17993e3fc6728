"""Pilots as they were received give each user what it would have had alone."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import normal
from torch.utils.data import default_collate

import nf_torch as nf
from nf_torch.screening.symbols import per_user

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.ScreeningWarning")
STEP = 120e3


def grid(offsets, snapshots=0):
    times = tuple(1e-5 * np.arange(snapshots)) or None
    return nf.System(num_antennas=8, subcarrier_offsets=tuple(STEP * offsets), snapshot_times=times)


def qpsk(*shape):
    return 1j ** torch.randint(4, shape, generator=torch.Generator().manual_seed(1))


def received(system, x, variance=1e-4):
    """Two trials of users with three taps each, one of them before zero: the pilots, and h [trials, users, 1, ...]."""
    delays = torch.tensor([-0.01, 0.033, 0.12]) / STEP + 2e-8 * torch.arange(len(x))[:, None]
    tones = torch.exp(-2j * torch.pi * torch.tensor(system.offsets)[:, None] * delays[:, None]).cfloat()
    h = (tones @ normal(2, len(x), 3, 8) / 3**0.5)[:, :, None]
    y = (x[..., None] * h).sum(1)
    y = y + variance**0.5 * normal(*y.shape, seed=2)
    return nf.Pilots(y if system.snapshot_axis else y[:, 0], nf.FullArray(system), variance, pilot_symbols=x), h


def error_db(pilots, h):
    """Of each user's pilots where it sent. Elsewhere they must be zero."""
    sent = (pilots.pilot_symbols != 0)[..., None]
    z = per_user(pilots).y.reshape(2, *pilots.pilot_symbols.shape, 8)
    assert not z.masked_fill(sent, 0).any()
    return 10 * math.log10((z - h).abs().square()[sent.expand_as(z)].nanmean())


def dmrs(count, snapshots):
    """NR's type 1: two combs, a cover code over pairs of subcarriers, and one over two snapshots."""
    index, base = torch.arange(count), qpsk(snapshots, count)
    signs = [(f, t) for t in range(snapshots) for f in range(2)]
    covers = [(-1) ** (f * (index // 2) + t * torch.arange(snapshots)[:, None]) for f, t in signs]
    return torch.stack([base * cover * (index % 2 == comb) for comb in range(2) for cover in covers])


PLAIN, DC_NULL = np.arange(48) - 24, np.delete(np.arange(49) - 24, 24)
SHIFTS = qpsk(1, 1, 48) * torch.exp(2j * torch.pi * torch.arange(4)[:, None, None] * torch.arange(48) / 4)
HOPS = torch.stack([qpsk(2, 48) * (torch.arange(48) // 24 == torch.tensor([[u], [1 - u]])) for u in range(2)])
CASES = {
    "one_user": (grid(PLAIN), qpsk(1, 1, 48)),
    "any_modulus": (grid(PLAIN), normal(1, 1, 48)),
    "hopping": (grid(PLAIN, 2), HOPS),
    "cyclic_shifts": (grid(PLAIN), SHIFTS),
    "other_sequences": (grid(PLAIN), qpsk(2, 1, 48)),
    "silent_user": (grid(PLAIN), SHIFTS * torch.tensor([1, 0, 1, 1])[:, None, None]),
    "frequency_cover": (grid(PLAIN), dmrs(48, 1)),
    "dc_null": (grid(DC_NULL), dmrs(48, 1)),
    "time_cover": (grid(DC_NULL, 2), dmrs(48, 2)),
    "blocks": (grid(np.arange(300) - 150), dmrs(300, 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_each_user_is_left_with_the_noise_alone(case):
    assert error_db(*received(*CASES[case])) < -38.5


def test_nan_in_shared_cells_spoils_no_others():
    pilots, h = received(*CASES["cyclic_shifts"])
    pilots.y[:, 7], pilots.y[..., 2], pilots.y[0, 20, 5] = math.nan, math.nan, math.nan
    assert error_db(pilots, h) < -37 and per_user(pilots).y[:4, 20, 5].isnan().all()


def test_the_noise_is_scaled_and_gradients_flow():
    pilots, h = received(grid(PLAIN), SHIFTS[::2] * torch.tensor([1, 2])[:, None, None])
    torch.testing.assert_close(per_user(pilots).noise_variance, 1e-4 * torch.tensor([1, 0.25] * 2).double())
    y = pilots.y.clone().requires_grad_()
    error = nf.nmse(nf.LeastSquares(grid(PLAIN))(pilots.with_y(y)).h, h.flatten(0, 2))
    error.sum().backward()
    assert error.max() < 1e-3 and y.grad.isfinite().all() and y.grad.any()


def test_symbols_survive_slicing_conversion_and_collation():
    pilots = received(*CASES["hopping"])[0]
    again = default_collate([pilots[0], pilots[1]]).to(torch.complex128)
    torch.testing.assert_close(again.pilot_symbols, HOPS.to(torch.complex128))
    with pytest.raises(nf.InputError, match="pilot_symbols"):
        default_collate([pilots, nf.Pilots(pilots.y, pilots.front_end, 1e-4)])


@pytest.mark.parametrize("symbols", [np.ones(47), np.ones((2, 48)), np.zeros(48), np.full(48, np.nan), "zc"])
def test_bad_symbols_are_refused(symbols):
    with pytest.raises(nf.InputError, match="pilot_symbols"):
        nf.Pilots(normal(1, 48, 8), nf.FullArray(grid(PLAIN)), pilot_symbols=symbols)


def test_users_that_cannot_be_separated_are_refused():
    for system, x in ((grid(PLAIN), SHIFTS[[0, 0]]), (replace(grid(PLAIN), delay_window=(0, 0.4 / STEP)), SHIFTS)):
        with pytest.raises(nf.InputError, match="cannot be told apart"):
            per_user(received(system, x)[0])
