"""The coherent estimators never lose to least squares, and do not promise much more than they give."""

import pytest
import torch
from helpers import normal
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.errors.InputWarning")

BAND = {"num_subcarriers": 8, "bandwidth": 20e6, "distance_range": (1.0, 10.0)}
SYSTEMS = {
    "line": nf.System(num_antennas=64, **BAND),
    "one tone": nf.System(num_antennas=64, num_subcarriers=1, distance_range=(1.0, 10.0)),
    "wide": nf.System(num_antennas=64, **BAND | {"num_subcarriers": 24}),
    "panel": nf.System.panel(8, 8, **BAND),
    "ring": nf.System.ring(48, **BAND),
}
MODES = ("classical", "unfolded")


def draw(kind, system, trials, seed):
    generator = torch.Generator().manual_seed(seed)
    if kind == "white":
        shape = (trials, *system.snapshot_axis, system.num_subcarriers, system.num_antennas)
        return torch.randn(shape, dtype=torch.complex64, generator=generator)
    h = (nf.Clustered() if kind == "clustered" else nf.Scenario(3)).draw(system, trials, seed, stream="validation").h
    turns = torch.rand(system.num_antennas, generator=generator) * (kind == "uncalibrated")
    return h * torch.exp(2j * torch.pi * turns)


def eigenbeams(system, others):
    rows = (others / others.flatten(1).norm(dim=1)[:, None, None]).flatten(0, 1)
    return nf.FrontEnd(system, combiner=torch.linalg.eigh(rows.T @ rows.conj())[1][:, -system.num_antennas // 4 :].mH)


# Each is made from the system and a function that draws other channels of the same kind.
ON_ANY_ARRAY = {
    "full": lambda system, _: nf.FullArray(system),
    "selection": lambda system, _: nf.RandomSelection(system, system.num_antennas // 2),
    "hybrid": lambda system, _: nf.Hybrid(system, system.num_antennas // 2),
    "eigenbeams": lambda system, others: eigenbeams(system, others()),
}
FRONT_ENDS = ON_ANY_ARRAY | {
    "fixed subarrays": lambda system, _: nf.Subarrays(system),
    "random subarrays": lambda system, _: nf.Subarrays(system, system.num_antennas // 2, tilt_deg=None),
    "sector": lambda system, _: nf.BeamCodebook(system),
    "every second beam": lambda system, _: nf.BeamCodebook(system, selection="every"),
    "random beams": lambda system, _: nf.BeamCodebook(system, selection="random"),
}


@torch.no_grad()
def scores(mode, h, pilots):
    """In dB: the mean NMSE, its mean prediction, and the mean NMSE of least squares."""
    system = pilots.front_end.system
    unfolded = mode == "unfolded"
    estimate = (nf.load_checkpoint("dlomp_coherent_unfolded", system) if unfolded else nf.CoherentDLOMP(system))(pilots)
    predicted = 10 * estimate.predicted_nmse.mean().log10()
    return float(nf.nmse_db(estimate.h, h)), float(predicted), float(nf.nmse_db(nf.LeastSquares(system)(pilots).h, h))


@settings(max_examples=8, phases=[Phase.explicit, Phase.generate])
@given(
    front_end=st.sampled_from(list(FRONT_ENDS)),
    array=st.sampled_from(list(SYSTEMS)),
    kind=st.sampled_from(["white", "uncalibrated", "clustered", "ideal"]),
    snr_db=st.sampled_from([0, 10, 20, 30]),
    mode=st.sampled_from(MODES),
    seed=st.integers(0, 1000),
)
@example("selection", "line", "uncalibrated", 20, "unfolded", 0)
@example("eigenbeams", "panel", "clustered", 10, "classical", 0)
@example("fixed subarrays", "panel", "clustered", 10, "unfolded", 0)
@example("eigenbeams", "ring", "ideal", 10, "classical", 546)
@example("full", "line", "white", 0, "classical", 0)
@example("full", "ring", "clustered", 30, "classical", 3)  # Two antennas lie in a deep fade.
@example("selection", "panel", "clustered", 0, "classical", 3)  # The rest hides in the noise.
@example("hybrid", "wide", "white", 30, "classical", 3)  # It looks like noise ahead of the combiner.
@example("sector", "panel", "ideal", 30, "classical", 0)
@example("every second beam", "line", "clustered", 20, "unfolded", 0)
def test_no_set_up_loses_to_least_squares_or_hopes_for_too_much(front_end, array, kind, snr_db, mode, seed):
    assume(array != "ring" or front_end in ON_ANY_ARRAY)
    system = SYSTEMS[array]
    h = draw(kind, system, 24 if system.num_subcarriers == 1 else 8, seed)
    pilots = FRONT_ENDS[front_end](system, lambda: draw(kind, system, 24, seed + 1)).observe(h, snr_db, seed)
    error, predicted, least_squares = scores(mode, h, pilots)
    assert error <= least_squares + 0.3
    assert predicted >= error - 3


@st.composite
def small_systems(draw_one):
    band = {
        "num_subcarriers": draw_one(st.sampled_from([1, 2, 5, 12])),
        "bandwidth": draw_one(st.sampled_from([5e6, 100e6])),
        "snapshot_times": draw_one(st.sampled_from([None, (0, 1e-3), (0, 1e-3, 2e-3)])),
        "distance_range": (1.0, 10.0),
    }
    count = draw_one(st.integers(2, 12))
    systems = [
        nf.System(count, **band),
        nf.System.panel(2, count, **band),
        nf.System.panel(1, count, polarisations=2, **band),
        nf.System.ring(count + 3, **band),
    ]
    return draw_one(st.sampled_from(systems))


@settings(max_examples=40, phases=[Phase.explicit, Phase.generate])
@given(
    system=small_systems(),
    front_end=st.sampled_from(["full", "selection", "hybrid"]),
    kind=st.sampled_from(["white", "uncalibrated", "clustered", "ideal"]),
    snr_db=st.sampled_from([-5, 10, 30]),
    mode=st.sampled_from(MODES),
    seed=st.integers(0, 1000),
)
@example(nf.System(4, num_subcarriers=1, snapshot_times=(0, 1e-3)), "hybrid", "white", 30, "classical", 127)
def test_small_arrays_never_lose_clearly_to_least_squares(system, front_end, kind, snr_db, mode, seed):
    h = draw(kind, system, 32, seed)
    error, _, least_squares = scores(mode, h, ON_ANY_ARRAY[front_end](system, None).observe(h, snr_db, seed))
    assert error <= least_squares + 1


@pytest.mark.parametrize("snr_db", [10, 30])
def test_a_path_near_a_null_of_the_combiner_gets_no_huge_gain(snr_db):
    system = nf.System(4, num_subcarriers=16)
    h = nf.Clustered().draw(system, 32, seed=0).h
    error, predicted, least_squares = scores("classical", h, nf.Hybrid(system, 2).observe(h, snr_db))
    assert error <= least_squares + 0.3 and abs(predicted - error) < 2


def test_antennas_closer_than_half_a_wavelength_are_interpolated_under_isotropic_scattering():
    system = nf.System(48, num_subcarriers=1, antenna_spacing=nf.System().wavelength / 4, distance_range=(1.0, 10.0))
    cos_angles = torch.rand(32, 200, generator=torch.Generator().manual_seed(0)) * 2 - 1
    h = (normal(32, 200, 1, 1) * nf.steering_vector(system, cos_angles, torch.full_like(cos_angles, 1e3))).sum(1)
    assert scores("classical", h, nf.RandomSelection(system, 36).observe(h, 30))[0] < -14


@pytest.mark.parametrize(
    ("name", "trials", "mode", "gain_db"),
    [
        ("techtile_ceiling_test", 32, "unfolded", -0.3),
        ("kul_ula", 3, "classical", -0.3),
        ("aalto_ula", 48, "unfolded", -0.3),
        ("techtile_virtual", 2, "classical", 4),
    ],
)
def test_measured_radio_channels(shared, name, trials, mode, gain_db):
    data = nf.load_data(shared / "measured" / f"{name}.npz", check_fit=False)
    h = data.channels(0, trials)
    pilots = nf.RandomSelection(data.system, data.system.num_antennas // 2).observe(h, 20, 3)
    error, predicted, least_squares = scores(mode, h, pilots)
    assert error <= least_squares - gain_db
    assert predicted >= error - 3
