"""A weak interferer's subcarriers are left out, and a run says what its scores pass over."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import placed

import nf_torch as nf
from nf_torch.screening.interference import interfered_subcarriers
from nf_torch.screening.tally import ScreeningWarning

SYSTEM = nf.System(num_antennas=64, num_subcarriers=32)


@pytest.mark.parametrize("hit", [[8, 9, 10, 11], [0, 13, 30]])
def test_a_weak_interferer_costs_only_its_subcarriers(hit):
    h = nf.Scenario(2).draw(SYSTEM, 4, 1).h
    pilots = nf.FullArray(SYSTEM).observe(h, 15, 1)
    y = pilots.y.clone()
    y[:, hit] += 0.7 * nf.Scenario(1, independent_gains=True).draw(SYSTEM, 4, 2).h[:, hit].sgn()
    with pytest.warns(ScreeningWarning, match=f"{len(hit)} of 32 subcarriers"):
        assert nf.nmse_db(nf.CoherentDLOMP(SYSTEM)(pilots.with_y(y)).h, h) < -38


@pytest.mark.parametrize("bandwidth", [25e6, 400e6, 800e6])
def test_fades_clusters_and_squint_are_no_interferer(bandwidth):
    system = replace(SYSTEM, bandwidth=bandwidth)
    for model in (nf.Scenario(1), nf.Scenario(3), nf.Scenario(3, independent_gains=True), nf.Clustered()):
        h = model.draw(system, 50, 3).h
        for snr_db in (-10, 10, 25, torch.inf):
            found = interfered_subcarriers(nf.FullArray(system).observe(h, snr_db, 1).y, system)
            assert not found.any(), (model, snr_db, found.any(1).sum())


def test_a_run_says_how_much_of_the_truth_it_passes_over(evaluate, tmp_path):
    h = nf.Scenario(2).draw(SYSTEM, 2, 1).h.numpy()
    h[:, 5] = 8 * np.exp(2j * np.pi * np.random.default_rng(0).random((2, 64)))
    np.savez(tmp_path / "spike.npz", h=h, carrier_frequency=28e9, subcarrier_offsets=SYSTEM.offsets)
    run = evaluate("data.path=spike.npz", "estimator=ls", "baselines=[]", "snr_db=[30]", "front_end=full")
    row, share = run.rows["ls"], np.mean(64 * 64 / (abs(h) ** 2).sum((1, 2)))
    assert row["unscored_share"] == pytest.approx(share, rel=1e-3) and row["nmse_db"] < -20
    assert row["whole_nmse_db"] == pytest.approx(10 * np.log10(share), abs=0.5)
    assert f"{100 * share:.3g}% of its energy" in " ".join(run.results["notes"])


def test_an_interferer_beside_the_users_direction_is_found():
    # At 0.4 of a beam away, most of the interferer lies in the direction of the user.
    h, other = (placed(SYSTEM, [0.3 + shift / 64], [40.0], torch.complex64) for shift in (0, 0.8))
    y = nf.FullArray(SYSTEM).observe(h / h.abs().mean(), 15, 1).y.clone()
    y[:, 8:12] += 0.7 * other[:, 8:12].sgn() * torch.tensor([1, -1, 1j, -1j])[:, None]
    assert interfered_subcarriers(y, SYSTEM)[0].nonzero()[:, 0].tolist() == [8, 9, 10, 11]


def test_the_reported_interferer(shared):
    data = nf.load_data(shared / "reports" / "interferer_narrow_weak.npz", check_fit=False)
    with pytest.warns(ScreeningWarning, match="in 8 of 8 trials"):
        assert nf.nmse_db(nf.CoherentDLOMP(data.system)(data.pilots()).h, data.channels()) < -40.3


def test_the_band_edges_of_an_urban_channel_are_no_interferer():
    pytest.importorskip("sionna.phy")
    system = replace(SYSTEM, bandwidth=25e6)
    h = nf.TR38901("umi", los=False).draw(system, 10, 0, stream="validation").h
    assert not interfered_subcarriers(nf.FullArray(system).observe(h, 40, 1).y, system).any()
