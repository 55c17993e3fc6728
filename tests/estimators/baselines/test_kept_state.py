"""What the baselines keep between calls, and what they save."""

import io
from dataclasses import replace

import pytest
import torch
from helpers import ARRAYS, SMALL, simulate

import nf_torch as nf
from nf_torch.estimators.baselines.polar_search import PolarSearch

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")


@pytest.fixture
def builds(monkeypatch):
    """The names of P-OMP's costly steps, as they are called."""
    calls = []

    def counted(owner, name, wrap=lambda function: function):
        build = getattr(owner, name)
        monkeypatch.setattr(owner, name, wrap(lambda *arguments: calls.append(name) or build(*arguments)))

    counted(nf.PolarOMP, "_build")
    counted(nf.PolarOMP, "_measure", staticmethod)
    counted(PolarSearch, "columns")
    return calls


def with_null(pilots, trials=slice(None)):
    y = pilots.y.clone()
    y[trials, 1] = 0
    return replace(pilots, y=y)


@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("system", [SMALL, ARRAYS["panel"]], ids=["line", "panel"])
def test_a_null_subcarrier_does_not_rebuild_the_dictionary(builds, system, refined):
    pilots = with_null(simulate(system, trials=2, front_end=nf.FullArray(system))[1])
    estimator = nf.Refined(nf.PolarOMP(system, 1)) if refined else nf.PolarOMP(system, 1)
    assert torch.equal(estimator(pilots).h, estimator(pilots).h)
    assert builds == (["_build", "_measure"] if system.is_line else ["columns"])


def test_trials_with_different_null_subcarriers_share_one_dictionary(builds):
    pilots, estimator = with_null(simulate()[1], 0), nf.PolarOMP(SMALL, 1)
    estimator(pilots), estimator(pilots)
    assert builds.count("_build") == 1


@pytest.mark.parametrize("noise_at", ["measurements", "antennas"])
def test_a_fixed_combiner_is_measured_once(builds, noise_at):
    front_end, estimator, h = nf.Hybrid(SMALL, 32, per_trial=False), nf.PolarOMP(SMALL, 2), simulate()[0].h
    for first in (0, 8):
        estimator(front_end.observe(h, 20, first_trial=first, noise_at=noise_at))
    assert builds == ["_build", "_measure"]


def test_a_fitted_lmmse_saves_and_loads():
    fitted, fresh = nf.LMMSE(SMALL, 16).fit(nf.Scenario(2)), nf.LMMSE(SMALL)
    pilots, file = simulate()[1], io.BytesIO()
    torch.save(torch.nn.Sequential(fitted).state_dict(), file)
    file.seek(0)
    fresh.load_state_dict({})
    torch.nn.Sequential(fresh).load_state_dict(torch.load(file, weights_only=True))
    fresh.load_state_dict({})
    assert torch.equal(fresh(pilots).h, fitted(pilots).h)
    with pytest.raises(RuntimeError, match="32 antennas"):
        nf.LMMSE(replace(SMALL, num_antennas=32)).load_state_dict(fitted.state_dict())
    with pytest.raises(RuntimeError, match="not a whole"):
        nf.LMMSE(SMALL).load_state_dict({"frequency_power": fitted.frequency_power})
