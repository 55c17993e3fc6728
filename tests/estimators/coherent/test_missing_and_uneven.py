"""Values that are missing, or noisier than others, count the same way with and without snapshots."""

import numpy as np
import pytest
import torch
from helpers import normal

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning", "ignore::nf_torch.ScreeningWarning")
NEAR = {"distance_range": (1.0, 10.0)}


@torch.no_grad()
def scores(pilots, h, **screening):
    """The NMSE and its prediction, in dB."""
    estimator = nf.CoherentDLOMP(pilots.front_end.system)
    estimator.screening = nf.Screening(**screening)
    estimate = estimator(pilots)
    return float(nf.nmse_db(estimate.h, h)), float(10 * estimate.predicted_nmse.mean().log10())


@pytest.fixture(params=[None, (0, 1e-3, 2e-3, 3e-3)], ids=["one snapshot", "four"])
def drawn(request):
    system = nf.System(64, num_subcarriers=16, snapshot_times=request.param, **NEAR)
    return system, nf.Scenario(2).draw(system, 8, 0).h


def test_noisy_antennas_count_less(drawn):
    system, h = drawn
    deviation = torch.full((64,), 0.1).index_fill(0, torch.tensor([3, 20, 41, 50]), 0.1 * 10**1.25)
    error, predicted = scores(nf.Pilots(h + deviation * normal(*h.shape), nf.FullArray(system), 0.01), h)
    assert error < -41 and abs(predicted - error) < 2


def test_named_antennas_behind_a_combiner_are_completed(drawn):
    system, h = drawn
    pilots = nf.Hybrid(system, 32).observe(h.index_fill(-1, torch.arange(8, 24), 0), 25)
    error, predicted = scores(pilots, h, antennas=range(8, 24))
    assert error < -44 and abs(predicted - error) < 2


def test_a_comb_of_zeros_is_missing_even_without_detection(drawn):
    system, h = drawn
    pilots = nf.FullArray(system).observe(h, 20)
    pilots.y[..., 1::2, :] = 0
    error, predicted = scores(pilots, h, detect=False)
    assert error < -38 and abs(predicted - error) < 2


@pytest.mark.parametrize("kind", ["clustered", "white"])
def test_a_noise_variance_of_zero_keeps_what_was_measured(kind):
    system = nf.System(16, num_subcarriers=1)
    h = nf.Clustered().draw(system, 16, 0).h if kind == "clustered" else normal(16, 1, 16)
    assert scores(nf.Pilots(h, nf.FullArray(system), 0.0), h)[0] < -70


@pytest.mark.parametrize("scenario", [nf.Scenario(2), nf.Clustered()], ids=["paths", "clusters"])
@pytest.mark.parametrize(
    "symbols",
    [torch.eye(24)[7:8], torch.eye(2), torch.tensor([[1.0, 1], [1, -1]])],
    ids=["one pilot of 24", "two users on a subcarrier each", "two users on both subcarriers"],
)
def test_too_few_pilots_predict_a_large_error(scenario, symbols):
    users, subcarriers = symbols.shape
    system = nf.System(32, num_subcarriers=subcarriers, **NEAR)
    h = scenario.draw(system, 16 * users, 0).h
    y = (h.unflatten(0, (16, users)) * symbols[..., None]).sum(1) + 0.1 * normal(16, subcarriers, 32)
    error, predicted = scores(nf.Pilots(y, nf.FullArray(system), 0.01, pilot_symbols=symbols[:, None]), h)
    assert error > -3 and predicted > -5


@pytest.mark.parametrize(("kind", "most_db"), [("paths", -35), ("white", -23)])
def test_a_comb_finds_paths_that_start_before_zero(kind, most_db):
    system = nf.System(32, subcarrier_offsets=120e3 * (np.arange(48) - 24.0), **NEAR)
    delays = torch.tensor([-1 / 6, -0.1, 0.05]) / (4 * 120e3)
    waves = nf.steering_vector(system, torch.linspace(-0.7, 0.7, 24), torch.full((24,), 5.0))[:, 24].view(8, 3, 32)
    taps = normal(8, 3, 1) * waves if kind == "paths" else normal(8, 3, 32)
    h = torch.exp(-2j * torch.pi * torch.tensor(system.offsets)[:, None] * delays).cfloat() @ taps
    pilots = nf.FullArray(system).observe(h, 20)
    pilots.y[:, torch.arange(48) % 4 > 0] = 0
    error, predicted = scores(pilots, h)
    assert error < most_db and abs(predicted - error) < 2
