"""The files that users keep from each release still open, and give their recorded answers."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from released import programs

import nf_torch as nf
from nf_torch.cli.train import main as train

pytestmark = pytest.mark.filterwarnings("ignore:This input is outside")
ENDINGS = ("npz", "mat", "h5")


def results(folder):
    return json.loads((folder / "results.json").read_text())


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def stored(path):
    return torch.load(path, weights_only=True)


def arrays(path):
    if path.suffix == ".mat":
        return {key: value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__")}
    with np.load(path) if path.suffix == ".npz" else h5py.File(path) as file:
        return {key: file[key][()] for key in file}


def assert_rows_kept(rows, released):
    """The released rows come first and unchanged, but for new columns."""
    assert len(rows) >= len(released) > 0
    for row, old in zip(rows, released, strict=False):
        assert {key: row[key] for key in old} == old


def assert_same_figures(rows, released):
    rows = {(row["estimator"], row["snr_db"]): row for row in rows}
    assert list(rows) == [(old["estimator"], old["snr_db"]) for old in released]
    for row, old in zip(rows.values(), released, strict=True):
        assert set(old) <= set(row) and row["trials"] == old["trials"]
        if "coherent" in old["estimator"]:
            assert row["nmse_db"] <= old["nmse_db"] + 0.1
        else:
            assert row["nmse_db"] == pytest.approx(old["nmse_db"], abs=0.01)


@pytest.mark.each("answers.data")
def test_data_read_back_exactly(release, name, record):
    found = programs.contents(release.folder / name)
    assert {key: found[key] for key in record} == record


def test_estimates_are_scored_as_they_were(release, kept, evaluate):
    files = [f"+estimates.{ending}=finished/estimates_dlomp.{ending}" for ending in ENDINGS]
    run = evaluate(*release["answers.finished"], *files)
    released = results(kept / "finished")["rows"]
    for ending in ENDINGS:
        assert run.rows[ending]["nmse_db"] == pytest.approx(released[0]["nmse_db"], abs=1e-4)
    assert_same_figures([run.rows["dlomp"]], released)

    # A program that read the released files can read the new ones.
    for ending in ENDINGS:
        old, new = (arrays(folder / f"estimates_dlomp.{ending}") for folder in (kept / "finished", run.folder))
        for key in old.keys() - {"nf_torch_format"}:
            assert (new[key].shape, new[key].dtype) == (old[key].shape, old[key].dtype), key
            np.testing.assert_allclose(new[key], old[key], rtol=1e-3, atol=1e-3 * abs(old[key]).max(), err_msg=key)
    assert set(results(kept / "finished")) <= set(run.results)
    assert set(table(kept / "finished" / "results.csv")[0]) <= set(table(run.folder / "results.csv")[0])


def test_results_are_redrawn(release, kept, evaluate):
    (kept / "finished" / "nmse_db.csv").unlink()
    assert evaluate("redraw=finished").code == 0
    assert all((kept / "finished" / f"nmse_db.{ending}").stat().st_size > 1000 for ending in ("png", "pdf"))
    assert_rows_kept(table(kept / "finished" / "nmse_db.csv"), table(release.folder / "finished" / "nmse_db.csv"))


@pytest.mark.each("answers.stopped_evaluations")
def test_a_stopped_evaluation_resumes_and_keeps_its_rows(release, name, record, kept, evaluate):
    before = results(kept / name)
    assert not before["complete"] and len(before["rows"]) < len(record["rows"])
    after = evaluate(*record["arguments"], folder=Path(name)).results
    assert after["complete"]
    assert_rows_kept(after["rows"], before["rows"])  # Their times show that they were not measured again.
    assert_same_figures(after["rows"], record["rows"])
    if before["bounds"]:
        assert_rows_kept(after["bounds"], before["bounds"])


@pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")
def test_checkpoints_keep_their_weights(release):
    paths = sorted(release.folder.rglob("*.ckpt"))
    assert paths
    for path in paths:
        checkpoint = stored(path)
        if checkpoint["kind"] == "module":
            estimator = programs.network(release.folder, path.stem)
        else:
            estimator = nf.load_checkpoint(path)
            assert (estimator.kind, estimator.mode) == (checkpoint["kind"], "unfolded")
            assert {key: getattr(estimator.system, key) for key in checkpoint["system"]} == checkpoint["system"]
        loaded = estimator.state_dict()
        for key, weight in checkpoint["weights"].items():
            assert torch.equal(loaded[key], weight), f"{key} of {path}"


@pytest.mark.each("answers.stopped_trainings")
def test_a_stopped_training_resumes_and_finishes(release, name, record, kept, command):
    before = stored(kept / name / "last.ckpt")
    run = command(train, *record, folder=Path(name))
    assert run.code == 0
    assert "Resuming after epoch 1" in run.out and "Epoch 1/2" not in run.out and "Epoch 2/2" in run.out
    after = stored(kept / name / "last.ckpt")
    assert after["score"]["steps"] == 2 * before["score"]["steps"]
    moved = [key for key, weight in before["weights"].items() if not torch.equal(after["weights"][key], weight)]
    assert moved
    if name == "training_calibration":  # The rest stay the run's own, whatever weights are shipped now.
        assert all(key.startswith("calibration.") for key in moved)
    if name == "training_dlomp":
        unbroken = stored(kept / "unbroken_weights.pt")
        torch.testing.assert_close({key: after["weights"][key] for key in unbroken}, unbroken, rtol=0, atol=1e-4)
    for file in ("best.ckpt", "last.ckpt"):
        assert nf.load_checkpoint(kept / name / file).kind == before["kind"]
