from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, clean_arrays, score, simulate

import nf_torch as nf
from nf_torch.cli.train import main

pytestmark = pytest.mark.filterwarnings("ignore:This input is outside")
ERRORS = {"gain_error": 0.1, "phase_error": 0.3}


def calibrate(command, tmp_path, front_end, left_out, steps):
    arrays = clean_arrays(trials=200, front_end=front_end, **ERRORS)
    np.savez(tmp_path / "data.npz", **{key: value for key, value in arrays.items() if key not in left_out})
    short = ("trainer.max_epochs=1", f"training.steps_per_epoch={steps}", "training.groups=1")
    run = command(main, "experiment=calibration", "data.path=data.npz", *short)
    assert run.code == 0
    return run


@pytest.mark.parametrize(
    ("front_end", "left_out"),
    [(nf.RandomSelection(SMALL, 32), ["h"]), (nf.Hybrid(SMALL, 32), ["h"]), (nf.TwoSubarrays(SMALL, 32), [])],
    ids=["selection", "hybrid", "true channels"],
)
def test_calibration_removes_the_floor(command, tmp_path, front_end, left_out):
    run = calibrate(command, tmp_path, front_end, left_out, 80)
    assert "saw all 64 antennas" in run.out
    unseen = simulate(trials=16, seed=2, front_end=front_end, **ERRORS)
    with torch.no_grad():
        calibrated = score(nf.load_checkpoint(run.folder / "best.ckpt", num_paths=1), *unseen)
    assert calibrated < score(nf.CoherentDLOMP(SMALL, 1), *unseen) - 15
    with pytest.raises(nf.InputError, match="array of 64 antennas"):
        nf.load_checkpoint(run.folder / "best.ckpt", replace(SMALL, num_antennas=32))


def test_antennas_that_the_pilots_never_saw_are_named(command, tmp_path):
    run = calibrate(command, tmp_path, nf.TwoSubarrays(SMALL, 32), ["h"], 2)
    assert "never saw 32 of 64 antennas (16-47," in run.out
    with pytest.warns(nf.InputWarning, match="16-47"):
        estimator = nf.load_checkpoint(run.folder / "best.ckpt")
    assert (torch.view_as_complex(estimator.calibration.gains)[16:48] == 1).all()
