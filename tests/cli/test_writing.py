import csv

import numpy as np
import pytest
import scipy.io
from helpers import SMALL_ARGUMENTS, clean_arrays

from nf_torch.files.atomic import replacing

QUICK = (*SMALL_ARGUMENTS, "trials=9", "snr_db=10", "baselines=[]", "memory_budget_mb=0.5", "estimator=dlomp_coherent")


@pytest.mark.parametrize(
    ("ending", "front_end"), [("mat", "two_subarrays"), ("h5", "hybrid"), ("npz", "random_selection")]
)
def test_exported_trials_give_the_same_figures(evaluate, ending, front_end):
    drawn = evaluate(*QUICK, f"front_end={front_end}", f"export={ending}")
    read = evaluate(*QUICK, "num_paths=1", f"data.path={drawn.folder / f'data_10dB.{ending}'}")
    for key in ("nmse_db", "position_median_m", "snr_db"):
        assert read.rows["dlomp_coherent"][key] == pytest.approx(drawn.rows["dlomp_coherent"][key], abs=1e-3)
    assert (read.folder / "estimates_dlomp_coherent.mat").exists() == (ending == "mat")


def test_another_programs_estimates_are_scored(evaluate, tmp_path):
    arrays = clean_arrays()
    np.savez(tmp_path / "my data (é).npz", **arrays)
    scipy.io.savemat(tmp_path / "mine.mat", {"H_hat": 1.1 * arrays["h"].T})
    arguments = ("data.path=my data (é).npz", "baselines=[]", "save_estimates=mat", "+estimates.mine.path=mine.mat")
    assert "+estimates.mine.axes=[antenna,subcarrier,trial]" in evaluate(*arguments).error
    run = evaluate(*arguments, "+estimates.mine.axes=[antenna,subcarrier,trial]")
    assert run.rows["mine"]["nmse_db"] == pytest.approx(-20, abs=1e-3) and run.rows["mine"]["ms_per_estimate"] is None
    as_mat, as_npz = scipy.io.loadmat(run.folder / "estimates_dlomp.mat"), np.load(run.folder / "estimates_dlomp.npz")
    np.testing.assert_array_equal(as_mat["h"], as_npz["h"])


def test_estimates_return_in_the_files_convention(evaluate, tmp_path):
    arrays = clean_arrays()
    np.savez(tmp_path / "a.npz", **arrays | {"y": arrays["y"].conj(), "h": arrays["h"].conj()})
    arguments = ("data.path=a.npz", "data.conjugate=true", "baselines=[]")
    written = evaluate(*arguments).folder / "estimates_dlomp.npz"
    assert evaluate(*arguments, f"+estimates.same={written}").rows["same"]["gap_db"] == pytest.approx(0, abs=1e-4)
    h = np.load(written)["h"]
    assert np.linalg.norm(h.conj() - arrays["h"]) < 0.15 * np.linalg.norm(h)


def test_names_stay_text(evaluate):
    name = r"=1+$\nope$[red]"
    run = evaluate(*QUICK, f"+estimator.name='{name}'", plots=True)
    with (run.folder / "results.csv").open() as file:
        assert next(csv.DictReader(file))["estimator"] == f"'{name}"
    assert name in run.rows and name in run.out and (run.folder / "nmse_db.png").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail():
        with replacing(tmp_path / "a") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_explains_the_keys(evaluate):
    run = evaluate("--help")
    assert run.code == 0 and "data.path=FILE" in run.out and "Examples:" in run.out


def test_an_input_is_never_replaced_and_old_outputs_do_not_linger(evaluate, tmp_path):
    np.savez(tmp_path / "a.npz", **clean_arrays())
    first = evaluate("data.path=a.npz", "baselines=[ls]", "export=npz")
    exported = first.folder / "exported.npz"
    assert "another output_dir" in evaluate(f"data.path={exported}", "overwrite=true", folder=first.folder).error
    assert exported.exists()
    np.savez(tmp_path / "a.npz", **clean_arrays(paths=2))
    assert "another data.path" in evaluate("data.path=a.npz", "baselines=[ls]", "export=npz", folder=first.folder).error
    evaluate("data.path=a.npz", "baselines=[]", "overwrite=true", folder=first.folder)
    assert [path.name for path in first.folder.glob("*.npz")] == ["estimates_dlomp.npz"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# @package _global_\ntrials: 2\n".encode("utf-16"), "UTF-8"),
        (b"trials: 2\n", "# @package _global_"),
        (b"# @package _global_\ntrials: [2\n", "not valid YAML"),
        (b"# @package _global_\ndata:\n  pth: a\n", "did you mean path"),
    ],
)
def test_a_faulty_yaml_file_gets_one_line(evaluate, tmp_path, content, message):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_bytes(content)
    assert message in evaluate(f"--config-dir={tmp_path}", "experiment=mine").error
