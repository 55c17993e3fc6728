"""TR 38.901 on an upright column, beside GPUs, and with an old Sionna."""

import pytest
import torch

import nf_torch as nf

sionna = pytest.importorskip("sionna")
pytest.importorskip("sionna.phy")
BAND = {"carrier_frequency": 7e9, "num_subcarriers": 1, "distance_range": (15, 40)}


def test_a_column_sees_what_a_panels_column_sees():
    scenario = nf.TR38901(visibility=False)
    column, panel = (scenario.draw(nf.System.panel(8, columns, **BAND), 4, 0) for columns in (1, 3))
    middle = panel.h[..., 1::3]
    torch.testing.assert_close(column.h / column.h[..., :1], middle / middle[..., :1], rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(column.position[:, 2], panel.position[:, 2])


def test_draws_leave_the_gpus_alone(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda *_: pytest.fail("CUDA was started"))
    nf.TR38901().draw(nf.System(num_antennas=4, **BAND), 1, 0)


def test_an_old_sionna_is_named(monkeypatch):
    monkeypatch.setattr(sionna, "__version__", "2.0.1")
    with pytest.raises(nf.InputError, match=r"2\.2 or later, not 2\.0\.1; run pip install"):
        nf.TR38901()
