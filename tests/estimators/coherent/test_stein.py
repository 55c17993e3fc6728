"""Stein's risk estimate finds the best step between two estimators without the truth."""

import pytest
import torch

import nf_torch as nf
from nf_torch.estimators.coherent.stein import stein_step
from nf_torch.fitting.observation import Observation


@pytest.mark.parametrize(("snr_db", "wiener_gain"), [(-5, 0.24), (0, 0.5), (10, 0.91)])
def test_the_step_from_zero_to_the_pilots_is_the_wiener_gain(snr_db, wiener_gain):
    system = nf.System(128, num_subcarriers=64)
    h = torch.randn(2, 64, 128, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    observation = Observation.of(system, nf.FullArray(system).observe(h, snr_db, 0))
    step = stein_step(observation, 0 * observation.y, observation.y, lambda other: other.y)
    assert step.tolist() == pytest.approx([wiener_gain] * 2, abs=0.04)
