import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest
import torch
import yaml
from helpers import SMALL_ARGUMENTS, clean_arrays
from lightning import Callback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nf_torch as nf
from nf_torch.cli.contenders import build_estimator
from nf_torch.cli.train import build_examples, main
from nf_torch.training.losses import validation_errors

ROOT = Path(__file__).parents[2]
TINY = (
    "experiment=smoke",
    *SMALL_ARGUMENTS,
    "training.num_subcarriers=[4]",
    "training.num_paths=[2]",
    "training.steps_per_epoch=3",
    "training.validation_cases=[[4,2]]",
)


@pytest.fixture
def train(command):
    return lambda *arguments, **options: command(main, *TINY, *arguments, **options)


def weights(folder, name="last.ckpt"):
    return torch.load(folder / name, weights_only=True)["weights"]


def start_script(folder, *arguments, **environment):
    command = [sys.executable, ROOT / "train.py", *TINY, *arguments, f"output_dir={folder}"]
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | threads | environment)


def test_training_lowers_held_out_nmse_and_shows_itself(train, evaluate):
    run = train("estimator.frozen=[step]", "estimator.num_layers=2")
    assert run.code == 0
    trained = weights(run.folder, "best.ckpt")
    assert trained["layers.0.step"] == 1 and trained["layers.0.shrink_threshold"] > 0
    assert str(run.folder).encode() not in (run.folder / "best.ckpt").read_bytes()

    arguments = ("estimator=dlomp_unfolded", "scenario.num_paths=2", "snr_db=-10", "trials=64", "baselines=[]")
    rows = evaluate(*SMALL_ARGUMENTS, *arguments, f"checkpoint={run.folder / 'best.ckpt'}").rows
    assert rows["dlomp"]["gap_db_low"] > 0.5

    tags = {
        name: EventAccumulator(str(run.folder / "tensorboard" / name)).Reload().Tags()
        for name in ("unfolded", "classical")
    }
    both = {"nmse_db_by_snr/-15 dB", "nmse_db_after_layer/2", "peak_threshold/layer 1", "step/layer 2"}
    assert both <= set(tags["classical"]["scalars"]) and both | {"training/loss_db"} <= set(tags["unfolded"]["scalars"])
    assert tags["unfolded"]["images"] == ["angle_spectrum"]

    assert "finished already" in train("estimator.frozen=[step]", "estimator.num_layers=2", folder=run.folder).out
    assert "another estimator" in train(folder=run.folder).error


def test_sbl_net_trains_on_links_and_shows_its_layers(train):
    run = train(
        "estimator=sbl_net", "trainer.max_epochs=1", "training.steps_per_epoch=8", "training.validation_snr_db=[-8]"
    )
    score = torch.load(run.folder / "best.ckpt", weights_only=True)["score"]
    assert score["validation_db"] < score["classical_db"] - 0.2
    scalars = EventAccumulator(str(run.folder / "tensorboard/unfolded")).Reload().Tags()["scalars"]
    assert {"nmse_db_after_layer/1", "nmse_db_after_layer/2", "log_beam_width/layer 2"} <= set(scalars)
    assert isinstance(nf.load_checkpoint(run.folder / "best.ckpt", nf.System(8)), nf.SBLNet)


def test_a_killed_run_resumes_to_the_same_weights(train, tmp_path, no_board):
    with start_script(tmp_path / "killed", "trainer.max_epochs=4") as process:
        next(line for line in process.stdout if line.startswith("Epoch 1/"))
        process.send_signal(signal.SIGKILL)
    resumed, unbroken = train("trainer.max_epochs=4", folder=tmp_path / "killed"), train("trainer.max_epochs=4")
    assert "Resuming after epoch" in resumed.out
    for name in ("last.ckpt", "best.ckpt"):
        torch.testing.assert_close(weights(resumed.folder, name), weights(unbroken.folder, name), rtol=0, atol=0)


def test_two_processes_share_the_work_of_one(train, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "OMP_NUM_THREADS": "1"}
    arguments = ("trainer.max_epochs=1", "trainer.accelerator=cpu")
    with start_script(tmp_path / "ddp", *arguments, "trainer=ddp", "training.groups=1", **loopback) as process:
        process.communicate(timeout=200)
    assert process.returncode == 0
    torch.testing.assert_close(weights(tmp_path / "ddp"), weights(train(*arguments).folder), rtol=0, atol=2e-3)


def test_training_stops_when_the_score_stalls(train):
    rates = ("training.learning_rate=1e-30", "training.network_learning_rate=1e-30")
    arguments = (*rates, "training.patience=1", "trainer.max_epochs=9", "training.steps_per_epoch=1")
    run = train(*arguments)
    assert "Epoch 2/9" in run.out and "Epoch 3/9" not in run.out
    assert "finished already" in train(*arguments, folder=run.folder).out


@pytest.mark.parametrize("left_out", [(), ("y", "antenna_mask")])
def test_training_on_a_file(train, tmp_path, left_out):
    np.savez(tmp_path / "data.npz", **{k: v for k, v in clean_arrays(trials=20, paths=2).items() if k not in left_out})
    run = train(f"data.path={tmp_path / 'data.npz'}", "trainer.max_epochs=1")
    checkpoint = torch.load(run.folder / "best.ckpt", weights_only=True)
    assert checkpoint["training"]["data"]["path"] == "data.npz" and checkpoint["score"]["validation_db"] < -1
    np.savez(tmp_path / "data.npz", **clean_arrays(trials=10))
    assert "another input file" in train(f"data.path={tmp_path / 'data.npz'}", folder=run.folder).error


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("estimator=dlomp", "nothing to learn"),
        ("estimator.frozen=[steps]", "choose from step,"),
        ("training.groups=0", "at least 1"),
        ("front_end=hybrid", "two equal subarrays"),
        ("trainer.accelerator=mps", "lacks double precision"),
        ("training.num_paths=[2,100000000]", "over the limit"),
        ("trainer.accelerator=abacus", "trainer config is wrong"),
    ],
)
def test_a_wrong_config_gets_one_line(train, argument, message):
    assert message in train(argument).error


@pytest.mark.parametrize("path", sorted((ROOT / "checkpoints").glob("*.ckpt")), ids=lambda path: path.stem)
def test_a_shipped_checkpoint_reproduces_its_score(path):
    checkpoint = torch.load(path, weights_only=True)
    _, estimator = build_estimator(checkpoint["training"]["estimator"], nf.System(), "auto")
    errors = validation_errors(estimator, build_examples(checkpoint["training"]).validation_groups())
    assert fmean(errors) == pytest.approx(checkpoint["score"]["validation_db"], abs=0.05)
    _, untrained = build_estimator(checkpoint["training"]["estimator"] | {"checkpoint": "none"}, nf.System(), "auto")
    groups = build_examples(checkpoint["training"]).validation_groups
    assert fmean(errors) < (checkpoint["score"]["classical_db"] or fmean(validation_errors(untrained, groups()))) - 0.3
    assert path.stat().st_size < 2**20 and sum(each.numel() for each in estimator.parameters()) < 30_000


@pytest.mark.parametrize("name", ["dlomp_unfolded", "dlomp_coherent_unfolded", "lista", "ldamp", "oamp_net", "sbl_net"])
def test_the_default_set_up_is_the_one_that_made_the_shipped_weights(command, name):
    config = yaml.safe_load(command(main, "--cfg=job", "--resolve", f"estimator={name}").out)
    recorded = torch.load(ROOT / "checkpoints" / f"{name}.ckpt", weights_only=True)["training"]
    for section in ("training", "trainer", "scenario", "system"):
        assert recorded[section].items() <= config[section].items()


def test_the_coherent_estimator_trains(train):
    run = train("estimator=dlomp_coherent_unfolded", "trainer.max_epochs=1", "training.validation_trials=4")
    score = torch.load(run.folder / "best.ckpt", weights_only=True)["score"]
    assert score["validation_db"] < score["classical_db"]


SHORTEST = ("training.steps_per_epoch=2", "training.groups=1", "training.validation_trials=4", "trainer.max_epochs=2")


@pytest.fixture
def no_board(monkeypatch):
    """Spares a tiny run TensorBoard's plots."""
    monkeypatch.setattr("nf_torch.training.run.Board", lambda *_: Callback())


def test_a_run_that_its_time_limit_stopped_resumes(train, no_board):
    limited = (*SHORTEST, "+trainer.max_time={microseconds:1}")
    first = train(*limited)
    assert "Stopped by trainer.max_time after epoch 1" in first.out
    assert "Epoch 2/2" in train(*limited, folder=first.folder).out
    torch.testing.assert_close(weights(first.folder), weights(train(*SHORTEST).folder), rtol=0, atol=0)
    assert train(*SHORTEST, "+trainer.max_steps=1").code == 0


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
def test_slurms_signal_requeues_and_overwrite_still_starts_anew(train, monkeypatch, no_board):
    from nf_torch.training.module import Unfolding

    for name, value in {"NTASKS": 1, "JOB_NAME": "a", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    commands = []
    with monkeypatch.context() as patch:
        patch.setattr("lightning.pytorch.trainer.connectors.signal_connector.call", commands.append)
        patch.setattr(Unfolding, "on_train_start", lambda _: signal.raise_signal(signal.SIGUSR1))
        run = train(*SHORTEST)
    assert run.code == 0, run.code
    folder = run.folder
    assert commands == [["scontrol", "requeue", "7"]] and not list(folder.rglob("hpc_ckpt*"))

    old = (folder / "best.ckpt").read_bytes()
    (folder / "hpc_ckpt_1.ckpt").write_bytes((folder / "last.ckpt").read_bytes())
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    again = (*SHORTEST, "seed=1", "overwrite=true", "+trainer.max_time={microseconds:1}")
    assert "Epoch 1/2" in train(*again, folder=folder).out and (folder / "best.ckpt").read_bytes() != old
    assert "Resuming after epoch 1" in train(*again, folder=folder).out
