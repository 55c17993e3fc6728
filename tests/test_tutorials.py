"""Runs the code of docs/tutorials/ as it stands there, and checks what each page prints and claims."""

import importlib
import re
import shlex
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nf_torch as nf

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
FILE = re.compile(r"# (\S+\.(?:py|yaml))\n")
PROGRAMS = {"nf-train": "train", "nf-evaluate": "evaluate"}
NUMBER = re.compile(r"[-+]?\d+(?:\.(\d+))?")


def assert_same_output(printed, shown):
    """The words are equal, whole numbers too, and other numbers within 5 units of the last digit shown."""
    assert NUMBER.sub(" # ", printed).split() == NUMBER.sub(" # ", shown).split()
    for actual, expected in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        tolerance = 5 * 10 ** -len(expected[1]) if expected[1] else 0
        assert float(actual[0]) == pytest.approx(float(expected[0]), abs=tolerance), f"The page should show\n{printed}"


@pytest.fixture
def tutorial(command, capsys):
    """Runs a page in an empty folder. A block that starts with a file's name in a comment is saved as that file.

    Returns its variables, in `warned` the package's warnings by block, and in `ran` what its commands gave.
    """

    def shell(line):
        program, *arguments = shlex.split(line.replace("\\\n", " "))
        if program == "tensorboard":
            assert arguments[0] == "--logdir"
            return sorted(Path(arguments[1]).rglob("events.out.*"))
        main = importlib.import_module(f"nf_torch.cli.{PROGRAMS[program]}").main
        (output,) = (argument for argument in arguments if argument.startswith("output_dir="))
        arguments.remove(output)
        run = command(main, *arguments, folder=Path(output.removeprefix("output_dir=")))
        assert run.code == 0, run.code
        return run

    def run(name):
        variables, warned, ran = {"__name__": "tutorial"}, [], []
        for language, text in BLOCK.findall((TUTORIALS / name).read_text("utf-8")):
            if language == "text":
                assert_same_output(capsys.readouterr().out, text)
            elif language == "sh":
                ran.append(shell(text))
            elif file := FILE.match(text):
                Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
                Path(file[1]).write_text(text, "utf-8")
            else:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    exec(compile(text, name, "exec"), variables)
                warned.append(" ".join(str(each.message) for each in caught if each.category.__module__[:3] == "nf_"))
        return SimpleNamespace(**variables, warned=warned, ran=ran)

    return run


def test_from_the_paper_to_the_bound(tutorial):
    page = tutorial("paper_to_bound.md")
    nmse, bound = page.nmse, page.bound
    assert 1 == page.beams[float("inf")] < page.beams[70] < page.beams[20] < page.beams[5]
    assert min(nmse["far field, 1 beam"], nmse["far field, 10 beams"]) > -0.5
    assert page.distance_error[1] < 0.1 and 0.4 < page.angle_error[1] < 0.6
    assert page.angle_error[2] < page.angle_error[1] / 10 and nmse[2] < min(nmse[3], nmse[5]) + 0.5
    assert nmse["DL-OMP"] < min(nmse["DL-OMP as printed"], nmse["P-OMP"]) - 15
    assert nmse["DL-OMP, refined"] == pytest.approx(bound["free"], abs=0.5)
    assert nmse["coherent"] == pytest.approx(bound["coherent"], abs=0.5)
    assert bound["free"] - bound["coherent"] == pytest.approx(7, abs=0.5)
    assert not any(page.warned)


def test_your_own_recording(tutorial):
    page = tutorial("recording.md")
    _, as_saved, conjugated, screened, *_, judged, _, _ = page.warned
    assert "conjugate=true" in as_saved and not conjugated
    assert "subcarriers (8)" in screened and "measurements (20)" in screened
    assert "trained range" not in judged
    assert nf.nmse_db(page.first_estimate.h[:, 8:9], page.truth[:, 8:9]) < -10
    assert nf.nmse_db(page.first_estimate.h[..., 20:21], page.truth[..., 20:21]) < -3
    assert Path("trial_0.png").read_bytes().startswith(b"\x89PNG")

    before, after = page.checks["uncalibrated"], page.checks["calibrated"]
    assert before["explained"] < 0.89 and after["explained"] == pytest.approx(10 / 11, abs=0.01)
    assert before["diffuse share"] > 0.01 > after["diffuse share"]
    assert before["hold-out error, dB"] > -9 and after["hold-out error, dB"] == pytest.approx(-10.4, abs=0.4)
    assert after["predicted NMSE, dB"] + 1 < after["true NMSE, dB"] < before["true NMSE, dB"] - 5
    at_site = nf.nmse_db(page.at_site.h[..., page.working], page.truth[..., page.working])
    assert at_site == pytest.approx(before["true NMSE, dB"], abs=1)


def test_your_own_method(tutorial):
    training, comparison, events = tutorial("own_method.md").ran
    rows = comparison.rows
    nmse = {name: row["nmse_db"] for name, row in rows.items()}
    table = re.findall(r"^\| `(\w+)` \| −([\d.]+) \|", (TUTORIALS / "own_method.md").read_text("utf-8"), re.MULTILINE)
    assert nmse == pytest.approx({name: -float(value) for name, value in table}, abs=0.5)
    assert "Training 50 parameters" in training.out
    assert torch.load(training.folder / "last.ckpt", weights_only=True)["score"]["steps"] == 60
    assert nmse["dlomp_coherent"] < nmse["mine"] < nmse["ls"] - 5
    assert nmse["untrained"] == pytest.approx(nmse["ls"], abs=0.5)
    assert all(row["gap_db_low"] * row["gap_db_high"] > 0 for name, row in rows.items() if name != "mine")

    tags = [EventAccumulator(str(path)).Reload().Tags() for path in events if training.folder in path.parents]
    scalars = {tag for each in tags for tag in each["scalars"]}
    assert {"training/loss_db", "nmse_db_after_layer/3", "step/layer 1"} <= scalars
    assert "nmse_db_by_snr_real_channels/+10 dB" in scalars
    assert any("errors" in each["images"] for each in tags)


def test_in_a_sionna_receiver(tutorial):
    pytest.importorskip("sionna.phy")
    page = tutorial("sionna.md")
    assert page.error < 0.05 and 0.25 < page.predicted / page.error < 2 and not any(page.warned)
