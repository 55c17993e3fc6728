"""Both commands on channels with snapshots."""

import numpy as np
import pytest
import torch

import nf_torch as nf

TINY = ("system.num_antennas=16", "system.num_subcarriers=4", "system.distance_range=[0.3,2]")
MOVING = (*TINY, "front_end.num_measurements=8", "scenario.speed=3", "scenario.num_snapshots=3")


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, pilots):
        assert pilots.y.ndim == 4
        return nf.Estimate(self.factor * pilots.front_end.back_project(pilots.y))


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "conf" / "estimator").mkdir(parents=True)
    (tmp_path / "conf" / "estimator" / "mine.yaml").write_text(f"_target_: {__name__}.Scaled\n")
    return "--config-dir", str(tmp_path / "conf"), "estimator=mine"


def test_a_drawn_run_its_export_and_its_stored_estimates_agree(evaluate):
    drawn = evaluate(
        *MOVING,
        "scenario.user_antennas=2",
        "front_end=random_selection",
        "estimator=omp_farfield",
        "baselines=[ls,genie_ls]",
        "refine=true",
        "add_diffuse=classical",
        "snr_db=20",
        "trials=5",
        "export=npz",
        pictures=True,
    )
    assert "6 snapshots" in drawn.out and (drawn.folder / "trial_0.png").exists()
    bound = next(row for row in drawn.results["bounds"] if row["estimator"] == "crb")
    assert bound["nmse_db"] < drawn.rows["genie_ls"]["nmse_db"] < -20
    file = (f"data.path={drawn.folder / 'data_20dB.npz'}", "estimator=ls", "baselines=[]")
    read = evaluate(*file)
    assert np.load(read.folder / "estimates_ls.npz")["h"].shape == (5, 6, 4, 16)
    stored = evaluate(*file, f"+estimates.again={read.folder / 'estimates_ls.npz'}")
    assert stored.rows["again"]["nmse_db"] == pytest.approx(drawn.rows["ls"]["nmse_db"], abs=1e-3)


def test_counts_and_lists_do_not_mix(evaluate):
    assert "not both" in evaluate(*MOVING, "system.snapshot_port=[0,1]").error


def test_a_users_module_trains_and_runs(command, evaluate, mine):
    from nf_torch.cli.train import main

    brief = ("trainer.max_epochs=1", "training.steps_per_epoch=1", "training.group_size=2", "training.groups=1")
    trained = command(main, *mine, *MOVING, *brief, "training.validation_trials=2", "training.validation_snr_db=[10]")
    assert trained.code == 0
    run = evaluate(
        *mine, *MOVING, f"checkpoint={trained.folder / 'best.ckpt'}", "baselines=[]", "trials=2", "snr_db=10"
    )
    assert run.rows["mine"]["nmse_db"] < 0
