"""One antenna of noise alone is found among fades and on few subcarriers, and fades themselves stay."""

import pytest
import torch

import nf_torch as nf

TRIALS = 48


def observed(shape, subcarriers, snr_db):
    band = {"num_subcarriers": subcarriers, "distance_range": (2, 30)}
    system = nf.System(96, **band) if shape == "line" else nf.System.panel(8, 12, **band)
    h = nf.Scenario(3).draw(system, TRIALS, stream="validation").h
    return nf.RandomSelection(system, 48).observe(h, snr_db, stream="validation")


@pytest.mark.parametrize("shape", ["line", "panel"])
@pytest.mark.parametrize(("subcarriers", "most_missed"), [(1, 10), (4, 2), (16, 1)])
def test_one_dead_antenna_is_found(shape, subcarriers, most_missed):
    pilots, dead = observed(shape, subcarriers, 30), torch.eye(TRIALS, dtype=torch.bool)
    noise = torch.randn(pilots.y.shape, dtype=pilots.y.dtype, generator=torch.Generator().manual_seed(0))
    y = torch.where(dead[:, None], noise * pilots.noise_variance.sqrt().float()[:, None, None], pilots.y)
    found = nf.Screening().faults(nf.Pilots(y, pilots.front_end)).measurements
    assert not found[~dead].any() and (~found[dead]).sum() <= most_missed


@pytest.mark.parametrize("shape", ["line", "panel"])
@pytest.mark.parametrize("snr_db", [-10, 10, 40])
def test_fades_on_one_subcarrier_stay(shape, snr_db):
    assert not nf.Screening().faults(observed(shape, 1, snr_db)).measurements.any()
