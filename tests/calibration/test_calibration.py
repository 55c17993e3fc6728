import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import SMALL, clean_arrays, score, simulate

import nf_torch as nf
from nf_torch.calibration.gauge import pin_to_nominal, pin_to_positions
from nf_torch.cli.train import main
from nf_torch.physics.response import Calibration

pytestmark = pytest.mark.filterwarnings("ignore:This input is outside")
ERRORS = {"gain_error": 0.1, "phase_error": 0.3}


def calibrate(command, tmp_path, front_end, left_out, steps, *arguments, errors=ERRORS, trials=200, **further):
    arrays = clean_arrays(trials=trials, front_end=front_end, **errors) | further
    np.savez(tmp_path / "data.npz", **{key: value for key, value in arrays.items() if key not in left_out})
    short = ("trainer.max_epochs=1", f"training.steps_per_epoch={steps}", "training.groups=1")
    run = command(main, "experiment=calibration", "data.path=data.npz", *short, *arguments)
    assert run.code == 0
    return run


@pytest.mark.parametrize(
    ("front_end", "left_out"),
    [(nf.RandomSelection(SMALL, 32), ["h"]), (nf.Hybrid(SMALL, 32), ["h"]), (nf.TwoSubarrays(SMALL, 32), [])],
    ids=["selection", "hybrid", "true channels"],
)
def test_calibration_removes_the_floor(command, tmp_path, front_end, left_out):
    run = calibrate(
        command, tmp_path, front_end, left_out, 16, "training.validation_trials=8", "training.group_size=24"
    )
    assert "saw all 64 antennas" in run.out
    unseen = simulate(trials=16, seed=2, front_end=front_end, **ERRORS)
    with torch.no_grad():
        calibrated = score(nf.load_checkpoint(run.folder / "best.ckpt", num_paths=1, diffuse=False), *unseen)
    assert calibrated < score(nf.CoherentDLOMP(SMALL, 1, diffuse=False), *unseen) - 15
    with pytest.raises(nf.InputError, match="array of 64 antennas"):
        nf.load_checkpoint(run.folder / "best.ckpt", replace(SMALL, num_antennas=32))


def test_timing_offsets_and_the_response_are_learned_from_any_phases(command, tmp_path):
    errors = {"phase_error": 3.0, "timing_error": 1e-9, "response_error": 0.1}
    front_end = nf.RandomSelection(SMALL, 48)
    users = simulate(trials=200, **errors)[0].paths
    places = {"los_cos_angle": users.cos_angle[:, 0].numpy(), "los_distance": users.distance[:, 0].numpy()}
    small = ("training.group_size=12", "training.validation_trials=4")
    run = calibrate(command, tmp_path, front_end, ["h"], 24, *small, errors=errors, **places)
    assert "phases are large" in run.out
    unseen = simulate(trials=16, seed=2, front_end=front_end, **errors)
    estimator = nf.load_checkpoint(run.folder / "best.ckpt", num_paths=1, diffuse=False).requires_grad_(False)
    assert score(estimator, *unseen) < -26
    for name in ("timing", "response"):
        partial = copy.deepcopy(estimator)
        getattr(partial.calibration, name).zero_()
        assert score(partial, *unseen) > -20


WIDE = nf.System(num_antennas=32, num_subcarriers=16, carrier_frequency=5e9, bandwidth=60e6, distance_range=(3, 8))
USERS = {"front_end": nf.FullArray(WIDE), "cos_angle_range": (-0.8, 0.8)}


def calibrate_wide(command, tmp_path, arrays, *arguments):
    np.savez(tmp_path / "data.npz", **{key: value for key, value in arrays.items() if key != "h"})
    short = ("trainer.max_epochs=1", "training.steps_per_epoch=12", "training.groups=1", "training.group_size=12")
    run = command(main, "experiment=calibration", "data.path=data.npz", *short, *arguments)
    assert run.code == 0
    return run, nf.load_checkpoint(run.folder / "best.ckpt", num_paths=1, diffuse=False).requires_grad_(False)


def test_faulty_pilots_and_large_timing_offsets_leave_the_positions_right(command, tmp_path):
    errors = {"timing_error": 8e-9, "phase_error": 3.0, **USERS}
    arrays, users = clean_arrays(WIDE, 30, **errors), simulate(WIDE, trials=30, **errors)[0].paths
    arrays |= {"los_cos_angle": users.cos_angle[:, 0].numpy(), "los_distance": users.distance[:, 0].numpy()}
    y, random = arrays["y"], np.random.default_rng(0)
    y[:, 8] += 8 * np.exp(2j * np.pi * random.random(32))
    y[:, 3] *= np.exp(2j * np.pi * random.random(32))  # Only its name gives this one away.
    y[:, 0], y[0], y[5, 11, 7] = 0, np.nan, np.nan
    run, estimator = calibrate_wide(command, tmp_path, arrays, "screening.subcarriers=[3]")
    assert "subcarriers (0, 3, 8)" in run.out
    channels, pilots = simulate(WIDE, seed=2, **errors)
    assert score(estimator, channels, pilots) < -32
    assert (estimator(pilots).position - channels.position).norm(dim=1).median() < 0.04


def test_a_calibration_that_is_no_better_than_none_is_not_the_best(command, tmp_path):
    run, estimator = calibrate_wide(command, tmp_path, clean_arrays(WIDE, 15, **USERS), "training.steps_per_epoch=3")
    assert "keeps the array as it was" in run.out and "(best)" not in run.out
    assert (estimator.calibration.factors(simulate(WIDE, **USERS)[1]) == 1).all()


@pytest.mark.parametrize("system", [WIDE, nf.System.panel(8, 8, num_subcarriers=4, distance_range=(0.3, 1))])
def test_a_turn_and_a_curvature_are_pinned(system):
    channels, pilots = simulate(system, snr_db=40, front_end=nf.FullArray(system), cos_angle_range=(-0.6, 0.6))
    places = torch.tensor(system.array.coordinates / system.aperture).float()
    drift = torch.exp(1j * (places[:, 0] + 0.4 * places.square().sum(1)))
    estimator, flat = nf.CoherentDLOMP(system, 1, diffuse=False), Calibration.of(system, torch.ones_like(drift))
    placed, unplaced = (Calibration.of(system, drift) for _ in range(2))
    estimator.calibration = placed
    found = estimator(pilots)
    assert not pin_to_positions(placed, system, found, channels.position.roll(1, 0))
    assert pin_to_positions(placed, system, found, channels.position) and pin_to_nominal(unplaced, system, flat)
    for calibration in (placed, unplaced):
        assert calibration(pilots).mean().abs() > 0.9998 > 0.98 > drift.mean().abs()


@pytest.mark.parametrize("front_end", [nf.RandomSelection, nf.Hybrid])
def test_a_known_response_is_undone_on_another_band(front_end):
    estimator = nf.CoherentDLOMP(SMALL, 1, mode="unfolded", calibrated=True, diffuse=False).requires_grad_(False)
    estimator.calibration.cover(SMALL)
    edge, timing = SMALL.offsets.max(), torch.randn(64, generator=torch.Generator().manual_seed(0)) * 0.3
    estimator.calibration.timing.copy_(timing)
    estimator.calibration.response[:, 0] = torch.tensor(0.3 * SMALL.offsets / edge)
    other = replace(SMALL, subcarrier_offsets=tuple(edge * np.array([0.1, 0.9, -1, -0.5, 0.4])))
    moved = nf.CoherentDLOMP(other, 1, mode="unfolded", calibrated=True, diffuse=False).requires_grad_(False)
    moved.load_state_dict(estimator.state_dict())
    across = torch.tensor(other.offsets / edge).float()[:, None]
    h = nf.Scenario(1).draw(other, 4).h * torch.exp(across * (0.3 - 1j * timing))
    assert nf.nmse_db(moved(front_end(other, 32).observe(h, 40)).h, h) < -45


def test_antennas_that_the_pilots_never_saw_are_named(command, tmp_path):
    run = calibrate(command, tmp_path, nf.TwoSubarrays(SMALL, 32), ["h"], 1, trials=10)
    assert "never saw 32 of 64 antennas (16-47," in run.out
    with pytest.warns(nf.InputWarning, match="16-47"):
        estimator = nf.load_checkpoint(run.folder / "best.ckpt")
    assert (torch.view_as_complex(estimator.calibration.gains)[16:48] == 1).all()
