import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_ARGUMENTS, clean_arrays

import nf_torch as nf
from nf_torch.evaluation.contender import Contender
from nf_torch.evaluation.runner import Comparison
from nf_torch.evaluation.sources import Source
from nf_torch.evaluation.speed import PeakMemory

ROOT = Path(__file__).parents[2]


def test_two_processes_give_the_figures_and_estimates_of_one(evaluate, tmp_path):
    np.savez(tmp_path / "data.npz", **clean_arrays(trials=19, paths=2))
    arguments = ("data.path=data.npz", "baselines=[dlomp_coherent]", "memory_budget_mb=0.5")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        loopback = ("--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}")
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *loopback]
    command = [*launcher, ROOT / "evaluate.py", *arguments, "plots=[]", "output_dir=two"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=200).stdout
    one = evaluate(*arguments)
    assert shown.count("19 trials") == 1
    for row in json.loads((tmp_path / "two" / "results.json").read_text())["rows"]:
        for key in ("trials", "nmse_db", "nmse_db_low", "median_nmse_db"):
            assert row[key] == pytest.approx(one.rows[row["estimator"]][key], abs=1e-3)
    ours, theirs = (np.load(folder / "estimates_dlomp.npz")["h"] for folder in (one.folder, tmp_path / "two"))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_each_job_of_a_multirun_has_its_own_folder(evaluate):
    run = evaluate("--multirun", "seed=0,1", *SMALL_ARGUMENTS, "trials=4", "snr_db=10", "baselines=[]")
    assert [json.loads((run.folder / job / "results.json").read_text())["config"]["seed"] for job in "01"] == [0, 1]


def test_the_benchmark_reports_every_column(evaluate, monkeypatch):
    monkeypatch.setattr("nf_torch.evaluation.speed.SECONDS", 1e-9)
    run = evaluate("experiment=speed", *SMALL_ARGUMENTS, "trials=4", "baselines=[pomp_uniform]", plots=True)
    yardstick = next(row for row in run.results["bounds"] if row["estimator"] == "yardstick")["ms_per_estimate"]
    for row in run.rows.values():
        assert row["times_faster"] * row["ms_per_estimate"] == pytest.approx(yardstick)
        assert row["best_batch"] in (1, 4) and row["peak_mb"] > 0 and row["nmse_db"] < 0
    assert (run.folder / "accuracy_against_time.png").exists()


def test_the_memory_meter_counts_what_is_alive():
    with PeakMemory() as memory:
        for _ in range(5):
            torch.zeros(1000)[::2].add_(1)
    assert memory.peak == 4000


def test_trials_are_drawn_a_batch_at_a_time(monkeypatch):
    sizes, draw = [], nf.Scenario.draw
    monkeypatch.setattr(
        nf.Scenario, "draw", lambda self, system, n, *a, **k: sizes.append(n) or draw(self, system, n, *a, **k)
    )
    source = Source(SMALL, nf.Scenario(), nf.TwoSubarrays(SMALL, 32), 50)
    Comparison(source, [Contender("ls", nf.LeastSquares(SMALL))], memory_budget_mb=1, bounds=True).measure(0, int)
    assert max(sizes) == 8
