from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import nf_torch as nf
from nf_torch.evaluation.extras import position_samples
from nf_torch.evaluation.scores import score, summarise
from nf_torch.evaluation.sources import Trials
from nf_torch.files.estimates import EstimateWriter

LINE = nf.System(32, num_subcarriers=4, distance_range=(1, 10))


@pytest.mark.parametrize("system", [LINE, nf.System.panel(6, 6, num_subcarriers=4, distance_range=(1, 10))])
def test_a_withheld_position_is_neither_scored_nor_drawn(system):
    channels = nf.Scenario(1).draw(system, 3)
    pilots, truth = nf.FullArray(system).observe(channels.h, 30), Trials(0, 3, *vars(channels).values())
    estimate = nf.CoherentDLOMP(system, 1)(pilots)
    for withheld in ([0], [0, 1, 2]):
        deviation = estimate.cos_angle_std.index_fill(0, torch.tensor(withheld), torch.nan)
        scores = score(system, marked := replace(estimate, cos_angle_std=deviation), truth)
        row, left = summarise(scores, None), 3 - len(withheld)
        assert row["position_trials"] == len(position_samples("", scores)) == left and row["angle_trials"] == 3
        assert ("position_median_m" in row) == ("angle_coverage" in row) == bool(left)
    figure = nf.draw_estimate(pilots, marked)
    assert any("no position" in axes.get_title(side) for axes in figure.axes for side in ("left", "center"))


def test_error_variances_are_stored_in_the_shape_of_h(tmp_path):
    @dataclass(frozen=True)
    class Checked(nf.Estimate):
        error_variance: torch.Tensor | None = None
        held_out_share: torch.Tensor | None = None

    writer, h = EstimateWriter(tmp_path, "own", LINE, True), torch.ones(2, 4, 32, dtype=torch.complex64)
    for rows in (1, 4):
        writer.append(Checked(h, error_variance=torch.full((2, rows, 32), float(rows)), held_out_share=torch.ones(2)))
    writer.write(["npz"])
    with np.load(tmp_path / "estimates_own.npz") as file:
        assert file["error_variance"].shape == file["h"].shape and file["held_out_share"].shape == (4,)
        assert file["error_variance"].mean((1, 2)).tolist() == [1, 1, 4, 4]
