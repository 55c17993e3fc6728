"""A user's delays stay in one window, and missing values cost only themselves."""

import math
from dataclasses import replace

import pytest
import torch

import nf_torch as nf
from nf_torch.fitting.window import window_start, wrapped
from nf_torch.screening.missing import with_missing_cells

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.ScreeningWarning")
SYSTEM = nf.System(num_antennas=32, num_subcarriers=32, bandwidth=100e6, distance_range=(1.0, 10.0))
ROW, COLUMN = torch.arange(32)[:, None], torch.arange(32)
COMB, SHIFTED_COMB = ROW % 2 == 1, (ROW + ROW // 16) % 2 == 1
PERIOD = 160e-9


def channel(*delays):
    paths = nf.Scenario(len(delays)).draw(SYSTEM, 2).paths
    return replace(paths, delay=torch.tensor(delays).to(paths.delay).expand(2, -1)).channel(SYSTEM).cfloat()


def without(h, cells, value=0):
    pilots = nf.FullArray(SYSTEM).observe(h, 15)
    return pilots.with_y(pilots.y.masked_fill(cells, value))


def check(estimate, h, most):
    error = float(nf.nmse_db(estimate.h.detach(), h))
    assert error < most and -3 < 10 * math.log10(estimate.predicted_nmse.detach().mean()) - error < 5


@pytest.mark.parametrize("delays", [(-0.1, 0.2), (-0.01, 0.6), (0.05, 0.6), (0.6, 0.92), (-0.05, math.nan)])
def test_the_window_keeps_early_and_late_channels_together(delays):
    true = PERIOD * torch.tensor([delays], dtype=torch.float64)
    found = wrapped(true + PERIOD, window_start(SYSTEM, true + PERIOD, PERIOD), PERIOD)
    torch.testing.assert_close(found / PERIOD, true / PERIOD, equal_nan=True)


@pytest.mark.parametrize("gaps", [COMB, SHIFTED_COMB], ids=["comb", "dc_null"])
def test_a_path_before_zero_on_a_comb(gaps):
    h = channel(-6e-9, 40e-9)
    estimate = nf.CoherentDLOMP(SYSTEM)(pilots := without(h, gaps))
    check(estimate, h, -32)
    assert (estimate.delay[:, :2].amin(1) + 6e-9).abs().max() < 1e-9
    assert nf.nmse_db(nf.LeastSquares(SYSTEM)(pilots).h, h) < -13


@pytest.mark.parametrize("gaps", [COMB, SHIFTED_COMB], ids=["comb", "dc_null"])
def test_a_given_window_chooses_the_alias(gaps):
    h, system = channel(-70e-9, -30e-9), replace(SYSTEM, delay_window=(-80e-9, 0))
    estimate = nf.CoherentDLOMP(system)(pilots := without(h, gaps))
    check(estimate, h, -32)
    assert (estimate.delay[:, :2] < 0).all() and nf.nmse_db(nf.LeastSquares(system)(pilots).h, h) < -13


SCATTERED = torch.rand(2, 32, 32, generator=torch.Generator().manual_seed(0)) < 0.3
HOPPING = (ROW // 16 + COLUMN // 4) % 2 == 0


@pytest.mark.parametrize(
    ("cells", "value", "most"), [(SCATTERED, math.nan, -34), (SCATTERED, 0, -34), (HOPPING, 0, -25)]
)
def test_missing_values_are_filled_and_gradients_pass_them(cells, value, most):
    h = channel(10e-9, 45e-9)
    y = without(h, cells, value).y.requires_grad_()
    check(estimate := nf.CoherentDLOMP(SYSTEM)(nf.Pilots(y, nf.FullArray(SYSTEM))), h, most)
    nf.nmse(estimate.h, h).sum().backward()
    assert y.grad.isfinite().all() and y.grad.any() and not (y.grad * cells).any()


def test_zeros_of_quantised_or_noise_free_pilots_stay():
    coarse = torch.view_as_complex(torch.view_as_real(without(channel(1e-8, 4e-8), ROW < 0).y).round())
    blocked = channel(1e-8) * ((ROW < 16) | (COLUMN < 16))
    for y in (coarse, blocked):
        assert (y == 0).any() and not nf.Screening().tally(nf.Pilots(y, nf.FullArray(SYSTEM))).filled


def test_cells_are_filled_over_snapshots():
    system, h = replace(SYSTEM, snapshot_times=(0, 1e-3, 2e-3)), channel(1e-8, 4e-8)[:, None].repeat(1, 3, 1, 1)
    missing = torch.stack([COMB, ROW >= 0, ~COMB])
    pilots = nf.FullArray(system).observe(h, 20)
    estimate = with_missing_cells(pilots.with_y(pilots.y * ~missing), missing, nf.LeastSquares(system))
    assert nf.nmse_db(estimate.h, h) < -20
