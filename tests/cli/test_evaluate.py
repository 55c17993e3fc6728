import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL, SMALL_ARGUMENTS, clean_arrays
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nf_torch as nf

ROOT = Path(__file__).parents[2]
QUICK = (*SMALL_ARGUMENTS, "trials=12", "snr_db=[10]")
# About 0.5 dB above the scores on three paths. An estimate of zero scores 0 dB.
NMSE_LIMITS_DB = {
    "dlomp": -9.1,
    "dlomp_coherent": -20.2,
    "dlomp_coherent_unfolded": -20.2,
    "dlomp_literal": -1.6,
    "dlomp_unfolded": -9.8,
    "genie_ls": -19,
    "hf_omp": -0.5,
    "lmmse": -2,
    "ls": -2,
    "omp_farfield": -0.2,
    "pomp_nonuniform": -1,
    "pomp_uniform": -3.9,
}


def options(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


def test_a_run_writes_its_table_plot_and_events(evaluate):
    run = evaluate(*SMALL_ARGUMENTS, "trials=12", "snr_db=[-10,10]", "refine=true", plots=True)
    results = run.results
    assert set(run.rows) == {
        *(f"{name}{end}" for name in ("dlomp", "pomp_uniform", "pomp_nonuniform") for end in ("", "_refined")),
        "genie_ls",
    }
    assert results["format_version"] == 1 and results["versions"]["nf_torch"] == nf.__version__
    for row in results["rows"]:
        assert row["nmse_db_low"] < row["nmse_db"] < row["nmse_db_high"] and row["ms_per_estimate"] > 0
        assert f"{row['nmse_db']:.2f}" in run.out and row["pilot_length"] == 8
    with (run.folder / "results.csv").open() as file:
        assert [float(row["nmse_db"]) for row in csv.DictReader(file)] == [row["nmse_db"] for row in results["rows"]]
    assert all((run.folder / f"nmse_db.{ending}").stat().st_size > 100 for ending in ("png", "pdf", "csv"))
    events = EventAccumulator(str(run.folder / "tensorboard" / "dlomp")).Reload().Scalars("nmse_db/against_snr_db")
    assert [event.step for event in events] == [-10, 10]
    assert events[1].value == pytest.approx(run.rows["dlomp"]["nmse_db"])


def test_figures_do_not_depend_on_the_batches_or_the_other_estimators(evaluate):
    together = evaluate(*QUICK).rows["pomp_uniform"]
    alone = evaluate(*QUICK, "estimator=pomp_uniform", "baselines=[]", "memory_budget_mb=0.5").rows["pomp_uniform"]
    assert alone["nmse_db"] == pytest.approx(together["nmse_db"], abs=1e-3)
    assert evaluate(*QUICK, "seed=1").rows["pomp_uniform"]["nmse_db"] != pytest.approx(together["nmse_db"], abs=1e-3)


def test_every_estimator_config_runs(evaluate):
    names = [name for name in options("estimator") if name != "sbl_net"]  # It needs every antenna.
    # The mixture learns from fewer channels than by default, which would take most of the time.
    baselines = [name if name != "gmm" else "{estimator:gmm,num_channels:64}" for name in names]
    rows = evaluate(*QUICK, f"baselines=[{','.join(baselines)}]", "scenario=multipath", "num_paths=auto").rows
    assert set(rows) == set(names)
    # A config without a limit of its own must beat least squares.
    assert not {
        name: row["nmse_db"] for name, row in rows.items() if not row["nmse_db"] < NMSE_LIMITS_DB.get(name, -2.5)
    }


def test_sbl_net_runs_where_every_antenna_is_measured(evaluate):
    arguments = (*SMALL_ARGUMENTS[:-1], "estimator=sbl_net", "baselines=[ls]", "trials=4", "snr_db=0")
    rows = evaluate(*arguments, "front_end=full").rows
    assert rows["sbl_net"]["nmse_db"] < min(rows["sbl_net_classical"]["nmse_db"], rows["ls"]["nmse_db"] - 8)
    assert "dlomp_coherent" in evaluate(*arguments).error


@pytest.mark.parametrize("front_end", options("front_end"))
def test_every_front_end_config_runs_and_skips_what_it_cannot_serve(evaluate, front_end):
    size = [] if front_end == "full" else [SMALL_ARGUMENTS[-1]]
    arguments = ("estimator=pomp_uniform", "baselines=[dlomp]", f"front_end={front_end}", "trials=4", "snr_db=10")
    run = evaluate(*SMALL_ARGUMENTS[:-1], *size, *arguments)
    assert run.rows["pomp_uniform"]["nmse_db"] < -3
    assert ("dlomp" in run.rows) == (front_end == "two_subarrays") == ("dlomp was skipped" not in run.out)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("front_end.num_measurements=127", "even number"),
        ("front_end.num_measurements=258", "more than the 256 antennas"),
        ("system.distance_range=[70,5]", "empty range"),
        ("system.bandwidth=100", "give bandwidth in Hz"),
        ("estimator=dlopm", "choose from dlomp,"),
        ("baselines=[nothing]", "no estimator called nothing"),
        ("trails=5", "no key trails"),
        ("+trails=5", "did you mean trials"),
        ("+estimator.num_layer=5", "did you mean num_layers"),
        ("snr_db=[]", "one or more values"),
        ("snr_db=0,10", "'snr_db=[0,10]'"),
        ("snr_db=[0,10", "Cannot read"),
        ("estimator=null", "correct the config"),
        ("trials=0", "at least 1"),
        ("num_paths=many", "or auto"),
        ("refine=maybe", "true or false"),
        ("front_end=hybrid", "two equal subarrays"),
        ("data.path=missing.npz", "not there"),
        ("estimator._target_=no.Such", "Cannot import"),
    ],
)
def test_a_wrong_config_gets_one_line(evaluate, argument, message):
    run = evaluate(argument)
    assert message in run.error and not run.folder.exists()


@pytest.mark.parametrize("preamble", ["\ufeff", "---\n", "\ufeff# My set-up.\r\n\r\n--- \r\n", "trials: 2\n"])
def test_an_experiment_as_editors_save_it(evaluate, tmp_path, preamble):
    (tmp_path / "experiment").mkdir()
    text = "# @package _global_\ndefaults:\n  - override /scenario: multipath\nbaselines: []\n"
    (tmp_path / "experiment" / "mine.yaml").write_bytes((preamble + text).encode())
    run = evaluate(f"--config-dir={tmp_path}", "experiment=mine", "trials=2", "snr_db=10")
    if preamble.startswith("trials"):
        assert "its first line" in run.error
    else:
        assert run.rows["dlomp"]["mean_paths"] == 3 and len(run.rows) == 1


def test_the_script_fails_without_a_traceback(tmp_path):
    command = [sys.executable, ROOT / "evaluate.py", "front_end.num_measurements=127"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1 and not list(tmp_path.iterdir())


@pytest.mark.parametrize("left_out", [(), ("h",), ("y", "antenna_mask"), ("noise_variance",)])
def test_files_with_pilots_channels_or_both(evaluate, tmp_path, left_out):
    arrays = clean_arrays(trials=5)
    arrays |= {"y": arrays["y"] * 1e-7, "h": arrays["h"] * 1e-7, "noise_variance": 1e-16}
    np.savez(tmp_path / "data.npz", **{key: value for key, value in arrays.items() if key not in left_out})
    run = evaluate("data.path=data.npz", "front_end.num_measurements=32", "snr_db=[20]", plots=True)
    row = run.rows["dlomp"]
    assert row["trials"] == 5 and "genie_ls was skipped" in run.out
    assert row["nmse_db"] is None if "h" in left_out else row["nmse_db"] < -18
    if "y" not in left_out:
        written = np.load(run.folder / "estimates_dlomp.npz")
        assert np.linalg.norm(written["h"] - arrays["h"]) < 0.15 * np.linalg.norm(arrays["h"])
        assert written["cos_angle"].shape == written["distance"].shape and written["position"].shape == (5, 2)


def test_likely_slips_are_pointed_out(evaluate, tmp_path):
    small = ("trials=9", "snr_db=10", "baselines=[]")
    assert "estimators search 5 to 70 m" in evaluate(*small, "scenario.distance_range=[1,5]").err
    np.save(tmp_path / "h.npy", np.ones((256, 16, 6), complex))
    band = ("system.carrier_frequency=28e9", "system.bandwidth=1e8")
    assert "set data.axes.h" in evaluate("data.path=h.npy", *band, *small).err
    assert "set data.axes.h" in evaluate("data.path=h.npy", *band, "front_end.num_measurements=128").error
    np.savez(tmp_path / "data.npz", **clean_arrays(trials=5))
    assert "only 5 of the 9 trials" in evaluate("data.path=data.npz", *small).out


def test_a_blocked_user_is_counted(evaluate, tmp_path):
    arrays = clean_arrays(trials=5, front_end=nf.Hybrid(SMALL, 32))
    arrays["h"][1] = arrays["y"][1] = 0
    np.savez(tmp_path / "data.npz", **arrays)
    row = evaluate("data.path=data.npz", "estimator=pomp_uniform").rows["pomp_uniform"]
    assert (row["trials"], row["zero_channels"], row["snr_db"]) == (5, 1, 20) and row["nmse_db"] < -10


def test_ray_traced_street(evaluate, shared):
    arguments = (f"data.path={shared / 'street_canyon.npz'}", "num_paths=4", "snr_db=[10]", "estimator=dlomp_unfolded")
    rows = evaluate(*arguments).rows
    assert rows["dlomp"]["gap_db"] > -0.3
    assert rows["dlomp"]["nmse_db"] < min(-14, rows["pomp_uniform"]["nmse_db"], rows["pomp_nonuniform"]["nmse_db"])


def test_a_warning_is_printed_once(evaluate):
    run = evaluate(
        "estimator=dlomp_unfolded", "trials=2", "snr_db=[0,10]", "baselines=[]", "system.antenna_spacing=0.0075"
    )
    assert run.err.count("outside the trained range") == 1


@pytest.mark.parametrize("choice", ["estimator=dlomp_unfolded", "estimator.mode=unfolded"])
def test_the_unfolded_mode_comes_with_the_classical_one(evaluate, choice):
    arguments = (choice, "trials=8", "snr_db=-15", "baselines=[]")
    rows, untrained = evaluate(*arguments).rows, evaluate(*arguments, "checkpoint=none").rows
    assert list(rows) == ["dlomp_unfolded", "dlomp"] and rows["dlomp"]["gap_db"] > 1
    assert untrained["dlomp"]["gap_db"] == pytest.approx(0, abs=1e-4)
    assert "trained with num_layers=3" in evaluate(*arguments, "estimator.num_layers=2").error
