"""The shortcuts for long lines, wide bands and panels give what the plain computations give."""

import math

import pytest
import torch
from helpers import SMALL, simulate

import nf_torch as nf
from nf_torch.estimators.coherent import surroundings
from nf_torch.estimators.coherent.edges import Axis, Quadratic
from nf_torch.estimators.coherent.search import bearings, line
from nf_torch.estimators.coherent.search.chirps import COARSE_FROM, chirp_bank, coarse_bank
from nf_torch.estimators.coherent.search.zoom import _tones
from nf_torch.evaluation.speed import TensorCalls
from nf_torch.fitting.observation import Observation
from nf_torch.tensors import add_last, phasor, principal_axes, take_last
from nf_torch.unfolding.denoisers import taps, toeplitz
from nf_torch.unfolding.denoisers.subspace_gains import COMPONENTS, strongest_components

LONG = nf.System(num_antennas=2050, num_subcarriers=4, distance_range=(30, 500))


def random(*shape, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_the_coarse_bank_names_the_chirp_of_the_whole_bank():
    bank = chirp_bank(LONG, math.pi, torch.float32, torch.device("cpu"))
    count = len(bank.chirps)
    assert count >= COARSE_FROM
    field = bank.chirps[::7].conj() * phasor(LONG.wavenumber * 0.3 * bank.positions)
    coarse = coarse_bank(LONG, torch.float32, torch.device("cpu"))
    chosen, contrast = coarse.likely_chirps(field[:, None], count)
    assert (chosen == torch.arange(0, count, 7)[:, None]).any(1).all()
    assert (contrast > line.CLEAR_CONTRAST).all()
    noise = random(8, 1, LONG.num_antennas, dtype=torch.complex64)
    assert (coarse.likely_chirps(noise, count)[1] < line.CLEAR_CONTRAST).all()


@pytest.mark.parametrize("snr_db", [-20, 10])
def test_a_long_line_loses_nothing_to_its_coarse_searches(snr_db, monkeypatch):
    h = nf.Scenario(2).draw(LONG, 8, 0, stream="validation").h
    pilots, estimator = nf.TwoSubarrays(LONG, 1024).observe(h, snr_db, 0), nf.CoherentDLOMP(LONG, 2, diffuse=False)
    fast = nf.nmse_db(estimator(pilots).h, h)
    monkeypatch.setattr(line, "COARSE_FROM", math.inf)
    monkeypatch.setattr(bearings, "FEWEST_GROUPS", LONG.num_antennas)
    assert fast < nf.nmse_db(estimator(pilots).h, h) + 0.2


@pytest.mark.parametrize("count", [96, 129])
def test_the_toeplitz_taps_are_those_of_a_plain_solve(count, monkeypatch):
    system, profile = nf.System(num_subcarriers=count), random(2, 2 * count, dtype=torch.float64) ** 12
    observation = Observation.of(system, nf.Pilots(random(2, count, 256), nf.FullArray(system)))
    fast = taps.tap_analysis(observation, profile)
    monkeypatch.setattr(toeplitz, "TOEPLITZ_FROM", math.inf)
    torch.testing.assert_close(fast, taps.tap_analysis(observation, profile), atol=1e-6, rtol=1e-6)


def test_the_components_of_many_subcarriers_are_the_principal_axes():
    estimate = random(2, 100, 20)
    axes, plain = strongest_components(estimate, 0 * estimate), principal_axes(estimate)[..., -COMPONENTS:]
    torch.testing.assert_close((axes.mH @ plain).abs(), torch.eye(COMPONENTS).double().expand(2, -1, -1))


def test_tones_as_products_are_the_phasors():
    slopes, steps = random(3, 5, dtype=torch.float64), torch.linspace(-4, 4, 37, dtype=torch.float64)
    torch.testing.assert_close(_tones(slopes, steps), phasor(slopes[:, None] * steps[:, None]))


@pytest.mark.parametrize("coupled", [False, True])
def test_a_profile_on_the_distinct_places_is_that_on_the_antennas(coupled):
    axis = Axis.of(torch.linspace(0, 1, 6, dtype=torch.float64).repeat(4))
    assert len(axis.x) == 6
    target, weights, factor = random(3, 2, 24, dtype=torch.float64).abs()
    problem = Quadratic(target, weights, (lambda columns: columns * weights[:, None]) if coupled else None)
    columns = torch.stack([axis.x**0, axis.x]).expand(2, -1, -1)
    plain = problem.solve(columns[..., axis.place] * factor[:, None])
    torch.testing.assert_close(problem.along(axis, factor).solve(columns), plain)


def test_tensor_calls_leave_out_properties():
    values = torch.ones(3)
    with TensorCalls() as calls:
        (values + values).sum().expand(len(values), *values.shape)
    assert calls.count == 3


@torch.no_grad()
def test_the_search_ends_among_rays_but_not_among_many_ideal_paths(monkeypatch):
    system = nf.System.panel(4, 8, polarisations=2, num_subcarriers=16, bandwidth=10e6, distance_range=(10, 100))
    rich = nf.Clustered(los_probability=0).draw(system, 6, 0, stream="validation").h
    h = torch.cat([rich, nf.Scenario(6).draw(system, 3, 0, stream="validation").h])
    pilots, estimator = nf.FullArray(system).observe(h, 15, 0), nf.CoherentDLOMP(system, held_out=False)
    short = estimator(pilots)
    monkeypatch.setattr(surroundings, "RAYS", math.inf)
    long = estimator(pilots)
    assert short.num_paths[:6].sum() < long.num_paths[:6].sum()
    assert torch.equal(short.num_paths[6:], long.num_paths[6:])
    assert nf.nmse_db(short.h, h) < nf.nmse_db(long.h, h) + 0.2


def test_take_last_is_indexing_and_add_last_its_adjoint():
    values, index = random(2, 3, 5), torch.tensor([4, 0, 0, 2])
    assert torch.equal(take_last(values, index), values[..., index])
    torch.testing.assert_close(add_last(5, index, values[..., :4]), values[..., :4] @ torch.eye(5).to(values)[index])


@pytest.mark.parametrize("build", [nf.DLOMP, nf.CoherentDLOMP])
def test_an_estimate_without_gradients_can_be_changed_and_trained_on(build):
    pilots, estimator = simulate(SMALL, 2)[1], build(SMALL, 2)
    with torch.no_grad():
        estimate = estimator(pilots)
    torch.testing.assert_close(estimate.h, estimator(pilots).h)
    assert not any(each.is_inference() for each in vars(estimate).values() if isinstance(each, torch.Tensor))
