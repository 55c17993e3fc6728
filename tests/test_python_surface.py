"""What users of torch and NumPy expect of our objects."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ARRAYS, AXIS, MOVED, SMALL, START, on_array, score, simulate

import nf_torch as nf

CHANNELS, PILOTS = simulate(trials=3)


def test_a_compiled_model_traces_its_own_code_and_not_the_estimator():
    graphs = []

    def backend(graph, inputs):
        graphs.append([str(node.target) for node in graph.graph.nodes if node.op.startswith("call")])
        return graph

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain, self.estimator = torch.nn.Parameter(torch.ones(())), nf.DLOMP(SMALL, 1)

        def forward(self, h):
            return self.estimator(PILOTS.front_end.observe(h * self.gain, 20)).h.abs().square().mean()

    model = Model()
    losses = [each(CHANNELS.h) for each in (model, torch.compile(model, backend=backend))]
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(loss, model.gain) for loss in losses))
    assert graphs[0] == ["<built-in function mul>"] and sum(map(len, graphs)) < 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bandwidth": 50e6}, "another band"),
        ({"subcarrier_offsets": np.fft.ifftshift(SMALL.offsets)}, "another band"),
        ({"subcarrier_offsets": SMALL.offsets + 1e9}, "another band"),
        ({"antenna_spacing": 0.004}, "spacing of 0.005353 m against 0.004 m"),
        ({"antenna_positions": MOVED.antenna_positions}, "another array"),
    ],
)
def test_pilots_of_another_band_or_array_are_refused(change, message):
    with pytest.raises(nf.InputError, match=message):
        nf.CoherentDLOMP(replace(SMALL, **change), 1)(PILOTS)


def test_pilots_of_another_panel_are_refused():
    system, _, pilots = on_array("dual", trials=1)
    crossed = replace(system, antenna_polarisation=(1, 0, *system.antenna_polarisation[2:]))
    for other in (ARRAYS["panel"], crossed, nf.System.panel(8, 6, polarisations=2)):
        with pytest.raises(nf.InputError, match="another array"):
            nf.LeastSquares(replace(other, num_subcarriers=4))(pilots)


@pytest.mark.parametrize(
    "change",
    [
        {"distance_range": (0.5, 20), "num_users": 1, "num_rf_chains": 8},
        {"subcarrier_offsets": np.float32(SMALL.offsets + 28e9).astype(float) - 28e9, "bandwidth": 1e6},
        {"subcarrier_offsets": (np.arange(4) - 2) * 25e6},
        {"antenna_spacing": 3e8 / 28e9 / 2},
        {"antenna_positions": START + np.arange(64)[:, None] * SMALL.spacing * AXIS},
        {"beam_squint": False},
    ],
)
def test_the_same_band_and_array_may_be_given_another_way(change):
    assert score(nf.CoherentDLOMP(replace(SMALL, **change), 1), CHANNELS, PILOTS) < -25


def test_numpy_arrays_and_numbers_serve_as_tensors():
    h = CHANNELS.h.numpy()[::-1]
    assert nf.nmse_db(1.1 * h, h) == pytest.approx(-20, abs=1e-3)
    assert nf.nmse_db(1.1 * h[::-1].astype(complex), CHANNELS.h) == pytest.approx(-20, abs=1e-3)
    expected = nf.steering_vector(SMALL, *torch.tensor([[0.5, 0.25], [3, 3]], dtype=torch.float64))
    torch.testing.assert_close(nf.steering_vector(SMALL, np.array([0.5, 0.25]), 3), expected)
    torch.testing.assert_close(nf.steering_vector(SMALL, 0.5, 3), expected[0])
    with pytest.raises(nf.InputError, match="estimate is a Estimate"):
        nf.nmse_db(nf.Estimate(CHANNELS.h), CHANNELS.h)


def test_records_move_between_devices():
    assert CHANNELS.to("meta").paths.delay.is_meta
    assert nf.Estimate(CHANNELS.h, cos_angle=CHANNELS.paths.cos_angle).to("meta").cos_angle.is_meta


def test_one_index_gives_a_batch_of_one():
    _, pilots = simulate(trials=3, front_end=nf.Hybrid(SMALL, 32))
    for index in (2, -1, np.int64(2), torch.tensor(2)):
        assert torch.equal(pilots[index].y, pilots.y[2:])
        assert torch.equal(pilots[index].front_end.matrix, pilots.front_end.matrix[2:])
    assert [len(each) for each in pilots] == [1, 1, 1]
