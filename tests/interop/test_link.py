"""The link task, and its fast parts against Sionna's own."""

from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml

from nf_torch.evaluation import plots
from nf_torch.evaluation.link import snr_at_target, target_notes, wilson_interval
from nf_torch.interop.sionna_grid import effective, pilot_grid
from nf_torch.interop.sionna_lmmse import JointLMMSE, SequentialLMMSE
from nf_torch.interop.sionna_uplink import Uplink, UplinkSettings, equalise

TINY = {"users": 2, "rows": 2, "columns": 2, "polarisations": 1, "fft_size": 16, "guards": [2, 1], "symbols": 5}
TINY |= {"pilot_symbols": [1, 3], "training_slots": 2, "speed": 30, "bits_per_symbol": 2, "cyclic_prefix": 2}
ARGUMENTS = [f"link.{key}={value}".replace(" ", "") for key, value in TINY.items()]


@pytest.fixture(scope="module")
def uplink():
    pytest.importorskip("sionna.phy")
    keys = yaml.safe_load((Path(__file__).parents[2] / "conf/evaluate.yaml").read_text())["link"]
    keys |= TINY | {"carrier_frequency": 3.5e9, "subcarrier_spacing": 30e3}
    return Uplink(UplinkSettings(**keys), precision="double")


def test_the_fast_lmmse_is_sionnas(uplink):
    from sionna.phy.ofdm import LMMSEChannelEstimator

    grid, given = uplink.resource_grid, uplink.covariances
    theirs = LMMSEChannelEstimator(grid, given.time, given.frequency, given.space, "t-f-s", precision="double")
    ours = SequentialLMMSE(grid, given)
    for slot in (uplink.slot(0, 0), uplink.slot(1, 20)):
        torch.testing.assert_close(ours(slot.y, slot.no), theirs(slot.y, slot.no), atol=1e-6, rtol=1e-5)


def test_the_joint_lmmse_is_the_wiener_filter(uplink):
    grid, given, slot = uplink.resource_grid, uplink.covariances, uplink.slot(0, 10)
    time, frequency = (each / each.diagonal().mean() for each in (given.time, given.frequency))
    prior = torch.kron(given.space.contiguous(), torch.kron(time.contiguous(), frequency))
    sent = torch.diag(pilot_grid(grid)[1].flatten().repeat(4))
    wiener = prior @ sent.mH @ torch.linalg.inv(sent @ prior @ sent.mH + slot.no * torch.eye(len(prior)))
    h, variance = (each[0, 0, :, 1].flatten() for each in JointLMMSE(grid, given)(slot.y, slot.no))
    torch.testing.assert_close(h, wiener @ effective(grid, slot.y).flatten(), atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(variance, (prior - wiener @ sent @ prior).diagonal().real, atol=1e-5, rtol=1e-5)


def test_the_fast_equaliser_is_sionnas(uplink):
    from sionna.phy.mimo import lmmse_equalizer

    y, h = torch.randn(5, 6, dtype=torch.complex128), torch.randn(5, 6, 3, dtype=torch.complex128)
    noise = 0.1 + torch.rand(5, 6, dtype=torch.float64)
    theirs = lmmse_equalizer(y, h, torch.diag_embed(noise).to(h), precision="double")
    torch.testing.assert_close(equalise(y, h, noise), theirs)


def test_a_slot_follows_from_its_index_and_leaves_the_generators_alone(uplink):
    state, other = torch.get_rng_state(), Uplink(uplink.settings, precision="double")
    other.slot(2, 0)
    assert torch.equal(other.slot(1, 5).y, uplink.slot(1, 5).y) and torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(uplink.slot(0, 5).h, uplink.slot(1, 5).h)


def test_the_command_counts_block_errors(uplink, evaluate, monkeypatch):
    drawn = []
    monkeypatch.setattr("nf_torch.evaluation.plots.save_figure", lambda figure, folder, plot: drawn.append(plot))
    run = evaluate("experiment=link", *ARGUMENTS, "link.users=1", "trials=1", "snr_db=[-20,30]", plots=True)
    assert [row["bler"] for row in run.results["rows"]] == [1] * 4 + [0] * 4
    assert run.rows["sbl_net"]["nmse_db"] < run.rows["ls"]["nmse_db"] and "bler" in drawn


@pytest.mark.parametrize("key", ["link.columns=160", "estimator.held_out=false", "checkpoint=dlomp_coherent_unfolded"])
def test_a_large_array_or_one_of_its_keys_selects_the_coherent_estimator(uplink, evaluate, key):
    given = [each for each in ARGUMENTS if each.split("=")[0] != key.split("=")[0]]
    run = evaluate("experiment=link", *given, key, "trials=1", "snr_db=[0]", "baselines=[]", "link.decode=false")
    assert list(run.rows) == ["dlomp_coherent_unfolded"]


def test_the_bench_runs(uplink, evaluate):
    run = evaluate(
        "experiment=link_bench", "link.fft_size=48", "link.users=1", "trials=1", "snr_db=[0]", "baselines=[ls]"
    )
    assert "16 antennas" in run.out and run.rows["ls"]["gap_db"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["task=link"], "experiment=link"),
        (["experiment=link", "link.users=7"], "link.fft_size"),
        (["experiment=link", "device=tpu"], "device"),
        (["experiment=link", "link.speed=-1"], "link.speed"),
        (["experiment=link", "baselines=[genie_ls]"], "lmmse_joint"),
    ],
)
def test_wrong_keys_are_named(evaluate, arguments, message):
    assert message in evaluate(*arguments).error


def test_the_summaries_of_block_errors():
    rows = [{"snr_db": snr_db, "bler": rate, "blocks": 1000} for snr_db, rate in ((0, 1), (2, 0.01), (4, 0))]
    assert snr_at_target(rows) == pytest.approx(1) and snr_at_target(rows[1:]) is None
    assert target_notes([row | {"estimator": "ls"} for row in rows], None) == ["10% block errors: ls 1.0 dB."]
    assert wilson_interval(0.1, 100) == pytest.approx((0.0552, 0.1744), abs=1e-4)


def test_a_swept_link_is_plotted_against_the_snr(monkeypatch, tmp_path):
    rows = [
        {"estimator": "ls", "link.speed": speed, "snr_db": snr_db, "nmse_db": -snr_db, "bler": bler}
        for speed in (0, 30)
        for snr_db, bler in ((-10, 0.5), (-8, 0.1), (30, 0.0))
    ]
    config = {"task": "link", "sweep": {"key": "link.speed"}, "plots": ["bler"], "title": None}
    figures = []
    monkeypatch.setattr(plots, "save_figure", lambda figure, *_: figures.append(figure))
    assert (
        plots.draw_plots(
            SimpleNamespace(config=config, rows=rows, bounds=[], samples=[], earlier_estimators=[]), tmp_path
        )
        == []
    )
    assert [(axes.get_xlabel(), list(axes.get_xticks())) for axes in figures[0].axes] == [("SNR (dB)", [-10, -8])] * 2
