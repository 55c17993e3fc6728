"""The picture of a trial: its marks, its odd inputs, and a run's files."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ARRAYS, MOVED, SMALL, SMALL_ARGUMENTS, simulate
from matplotlib.patches import Ellipse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nf_torch as nf
from nf_torch.evaluation.pictures.marks import paths_alone

BAND = {"num_subcarriers": 16, "bandwidth": 400e6}
LINE = replace(SMALL, **BAND)
SYSTEMS = {
    "shuffled": replace(MOVED, **BAND),
    "wide_band": replace(LINE, bandwidth=8e9, num_subcarriers=32),
    "uneven": replace(LINE, subcarrier_offsets=np.random.default_rng(0).uniform(-2e7, 2e7, 48)),
    "dual": replace(ARRAYS["dual"], **BAND),
    "cloud": replace(ARRAYS["cloud"], **BAND),
}


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes}


def marks(axes, kind):
    return np.concatenate([line.get_xydata() for line in axes.lines if line.get_gid() == kind] or [np.empty((0, 2))])


def height_at(axes, place):
    """The dB that the image shows at a place."""
    (left, right, bottom, top), values = axes.images[0].get_extent(), axes.images[0].get_array()
    shares = (place[1] - bottom) / (top - bottom), (place[0] - left) / (right - left)
    assert min(shares) >= 0
    return values[int(shares[0] * values.shape[0]), int(shares[1] * values.shape[1])]


def one_path(system):
    return simulate(system, trials=2, snr_db=30, front_end=nf.Hybrid(system, 48), cos_angle_range=(0.3, 0.7))


@pytest.mark.parametrize("name", SYSTEMS)
def test_marks_sit_on_their_peaks_and_nothing_is_left(name):
    channels, pilots = one_path(SYSTEMS[name])
    estimate = nf.GenieLS(SYSTEMS[name])(pilots, channels.paths)  # It has no delays.
    drawn = panels(nf.draw_estimate(pilots, estimate, 1, channels))
    for row in ("delay", "up")[: SYSTEMS[name].array.dimensions]:
        before, after = drawn[f"Pilots: {row}"], drawn[f"Left after the estimate: {row}"]
        for kind in ("found", "true"):
            (place,) = marks(before, kind)
            assert height_at(before, place) > -1 and height_at(after, place) < -25
        assert height_at(before, place * [-1, 1]) < -5


def test_one_subcarrier_gives_a_curve_with_the_mark_on_top():
    channels, pilots = one_path(replace(SMALL, num_subcarriers=1))
    axes = panels(nf.draw_estimate(pilots, nf.Estimate(channels.h), truth=channels.paths))["Pilots: power"]
    curve = axes.lines[0].get_xydata()
    assert (abs(marks(axes, "true")[0] - curve[curve[:, 1].argmax()]) < [0.01, 1]).all()


def test_the_map_has_the_sources_and_their_ellipses_and_the_profile_follows_the_line():
    system = SYSTEMS["shuffled"]
    channels, pilots = one_path(system)
    along = torch.tensor(system.array.coordinates[:, 0])
    values = {"cos_angle": 0.6, "distance": 5, "cos_angle_std": 0.008, "distance_std": 0.5}
    fields = {name: torch.full((2, 1), value) for name, value in values.items()}
    figure = nf.draw_estimate(pilots, nf.Estimate(channels.h, **fields, visibility=(0.1**along).expand(2, 1, -1)))
    axes = panels(figure)["Where the paths come from"]
    (ellipse,) = axes.findobj(Ellipse)
    np.testing.assert_allclose(marks(axes, "found"), [[3, 4]], 1e-5)
    shape = (ellipse.width, ellipse.height, math.tan(math.radians(ellipse.angle)))
    assert shape == pytest.approx((2 * 2.448 * 0.5, 2 * 2.448 * 0.05, 4 / 3), 1e-3)
    x, decibels = np.concatenate([marks(each, "profile") for each in figure.axes]).T
    assert (np.diff(x) > 0).all() and decibels == pytest.approx(-20 * x)


def test_the_paths_alone_lack_just_the_diffuse_share():
    h = nf.Clustered().draw(LINE, 1, 3).h
    estimate = nf.CoherentDLOMP(LINE, 2)(nf.FullArray(LINE).observe(h, 20))
    assert float(nf.nmse(paths_alone(LINE, estimate), estimate.h)) == pytest.approx(float(estimate.diffuse_share), 0.05)


def test_a_missing_pilot_leaves_nothing_behind():
    channels, pilots = one_path(LINE)
    pilots.y[0, ::3] = math.nan
    drawn = panels(nf.draw_estimate(pilots, nf.Estimate(channels.h), truth=channels.h.numpy()))
    assert drawn["Left after the estimate: delay"].images[0].get_array().max() < -25
    assert drawn["True channel, at all antennas: delay"].images[0].get_array().max() > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("system", [LINE, ARRAYS["ring"]], ids=["line", "ring"])
def test_zero_trials_far_paths_and_unused_slots_are_drawn(system, tmp_path):
    channels, pilots = one_path(system)
    pilots.y[0] = 0
    estimate = nf.GenieLS(system)(pilots, channels.paths)
    estimate = replace(estimate, h=estimate.h * math.nan, distance=estimate.distance * math.inf).padded(3)
    empty, far = (nf.draw_estimate(pilots, estimate, *each) for each in [(0,), (1, None, tmp_path / "far.svg")])
    assert "No paths" in empty.get_suptitle() and "all zero" in empty.get_suptitle()
    assert "NaN" in far.get_suptitle() and "Farther than drawn" in (tmp_path / "far.svg").read_text("utf-8")
    assert np.linalg.norm(marks(far.axes[-1], "found")) <= 1.501 * system.distance_range[1]


def test_a_large_array_is_shown_by_a_part(monkeypatch):
    monkeypatch.setattr("nf_torch.evaluation.pictures.power.MOST_PRODUCTS", 1e6)
    channels, pilots = simulate(LINE, trials=1)
    figure = nf.draw_estimate(pilots, nf.Estimate(channels.h), truth=channels)
    axes = panels(figure)["Pilots: delay"]
    assert "of the 64 antennas" in figure.get_suptitle() and height_at(axes, marks(axes, "true")[0]) > -1


def test_bad_arguments_are_named():
    channels, pilots = one_path(SMALL)
    for message, change in {
        "give 0 to 1": {"trial": 2},
        "give Pilots, then an Estimate": {"estimate": channels.h},
        "estimate.h has shape": {"estimate": nf.Estimate(channels.h[:1])},
        "truth has shape": {"truth": channels.h[0]},
        "paths for 1 of 2": {"truth": channels.paths[:1]},
        "ending of path": {"path": "trial.doc"},
    }.items():
        with pytest.raises(nf.InputError, match=message):
            nf.draw_estimate(**{"pilots": pilots, "estimate": nf.Estimate(channels.h)} | change)


def test_a_run_draws_its_first_trials_once_and_leaves_no_stale_ones(evaluate, monkeypatch):
    arguments = (*SMALL_ARGUMENTS, "baselines=[ls]", "trials=2", "snr_db=[-5,8,30]", "bounds=false")
    folder = evaluate(*arguments, pictures=True).folder
    assert [path.name for path in folder.glob("*.png")] == ["trial_0.png"]
    assert EventAccumulator(str(folder / "tensorboard" / "dlomp")).Reload().Tags()["images"] == ["pictures/trial_0"]

    titles = []

    def draw(trial, title, path, style):
        titles.append(title)
        path.write_bytes((folder / "trial_0.png").read_bytes())

    monkeypatch.setattr("nf_torch.evaluation.pictures.figure.draw_trial", draw)
    assert "Resuming" in evaluate(*arguments, "pictures=5", pictures=True, folder=folder).out
    assert titles == ["dlomp on trial 1, SNR 8 dB"]
    assert evaluate(*arguments, "overwrite=true", folder=folder).code == 0 and not list(folder.glob("*.png"))
    assert "pictures" in evaluate(*arguments, "pictures=-1", pictures=True).error
