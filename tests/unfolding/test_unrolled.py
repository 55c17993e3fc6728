"""`Unrolled` as a whole: alone, behind the paths, and with a learned combiner."""

from dataclasses import replace

import pytest
import torch
from helpers import ARRAYS, MOVED, SHUFFLE, SMALL, score, simulate
from torch import nn

import nf_torch as nf


class Mine(nn.Module):
    """A user's denoiser, which keeps what it is given."""

    def __init__(self):
        super().__init__()
        self.weight, self.calls = nn.Parameter(torch.full((1,), 3.0)), []

    def forward(self, noisy, variance):
        self.calls.append((noisy.detach(), variance.detach()))
        cells = torch.fft.fft2(noisy, norm="ortho")
        gain = cells.abs().square() / (cells.abs().square() + self.weight * variance + 1e-12)
        return torch.fft.ifft2(cells * gain.square(), norm="ortho")


NETWORKS = {
    "lista": lambda system: nf.Unrolled(system, nf.SoftThreshold(system, "polar"), 6, "ista", shared=False),
    "ldamp": lambda system: nf.Unrolled(system, nf.CNN(system), 4, "amp", shared=False),
    "oamp_net": lambda system: nf.Unrolled(system, nf.CNN(system)),
    "beam_gains": lambda system: nf.Unrolled(system, nf.BeamGains(system, learned=True)),
    "subspace_gains": lambda system: nf.Unrolled(system, nf.SubspaceGains(system, learned=True), 2),
    "mine": lambda system: nf.Unrolled(system, Mine()),
}
FRONT_ENDS = {
    "full": nf.FullArray(SMALL),
    "two_subarrays": nf.TwoSubarrays(SMALL, 32),
    "selection": nf.RandomSelection(SMALL, 32),
    "hybrid": nf.Hybrid(SMALL, 32),
    "learned": nf.LearnedCombiner(SMALL, 32).requires_grad_(False),
}
# Each network's gain over least squares in dB, untrained. Beams are not sparse on a ring or a cloud, and say little
# about the gap between two subarrays.
GAINS_DB = {
    "panel": (4.7, 4.0, 5.9, 7.6, 3.6, 6.1),
    "dual": (2.7, 2.7, 3.0, 6.8, 2.4, 3.8),
    "dual_line": (3.4, 3.1, 3.1, 8.4, 2.9, 4.9),
    "modular": (0.4, -0.2, 0.4, 3.1, 1.4, 4.5),
    "ring": (-0.8, -1.4, -0.9, 0.5, 0.2, -0.3),
    "cloud": (-1.2, -2.0, -1.4, -0.7, -0.7, -0.7),
    "moved": (3.2, 3.5, 5.2, 10.1, 5.5, -0.5),
    "full": (0.6, 2.2, 3.6, 5.7, 6.6, 2.9),
    "two_subarrays": (0.0, -1.1, -1.1, 1.2, -2.2, -0.7),
    "selection": (3.3, 3.5, 5.0, 9.4, 5.0, 5.1),
    "hybrid": (3.6, 1.9, 4.6, 9.5, 6.0, 4.7),
    "learned": (3.8, 2.3, 4.5, 9.0, 5.5, 4.9),
    "one_subcarrier": (2.4, 5.5, 3.5, 6.4, 5.7, 1.8),
}
each_network = pytest.mark.parametrize("name", NETWORKS)


def drawn(system=SMALL, trials=4, snr_db=10, **options):
    front_end = options.pop("front_end", None) or nf.RandomSelection(system, system.num_antennas // 2)
    return simulate(system, 2, trials, snr_db, front_end=front_end, **options)


def gain_db(estimator, channels, pilots):
    """Over least squares."""
    with torch.no_grad():
        return score(nf.LeastSquares(estimator.system), channels, pilots) - score(estimator, channels, pilots)


def least_gain_db(name, case):
    return GAINS_DB[case][list(NETWORKS).index(name)] - 0.4


def has_gradient(parameter):
    return parameter.grad is not None and bool(parameter.grad.isfinite().all() and parameter.grad.any())


@each_network
@pytest.mark.parametrize("array", [*ARRAYS, "moved"])
def test_on_every_array(name, array):
    system = ARRAYS.get(array, MOVED)
    assert gain_db(NETWORKS[name](system), *drawn(system)) > least_gain_db(name, array)


@each_network
@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_behind_every_front_end(name, front_end):
    assert gain_db(NETWORKS[name](SMALL), *drawn(front_end=FRONT_ENDS[front_end])) > least_gain_db(name, front_end)


@each_network
@torch.no_grad()
def test_scale_phase_zero_trials_batches_and_precision(name):
    network, (_, pilots) = NETWORKS[name](SMALL), drawn(dtype=torch.complex128)
    h = network(pilots).h
    factor = torch.tensor([1e-9j, 0, 1e9, 0.6 + 0.8j], dtype=torch.complex128)
    other = network(
        nf.Pilots(pilots.y * factor[:, None, None], pilots.front_end, pilots.noise_variance * factor.abs() ** 2)
    ).h
    assert not other[1].any() and nf.nmse_db((other / factor[:, None, None])[[0, 2, 3]], h[[0, 2, 3]]) < -80
    assert nf.nmse_db(network(pilots[2:3]).h, h[2:3]) < -80
    single = network(replace(pilots, y=pilots.y.to(torch.complex64))).h
    assert (h.dtype, single.dtype) == (torch.complex128, torch.complex64) and nf.nmse_db(single.to(h), h) < -50
    assert not network(nf.Pilots(0 * pilots.y, pilots.front_end)).h.any()


@each_network
def test_on_one_subcarrier_and_without_a_noise_variance(name):
    system = replace(SMALL, num_subcarriers=1)
    channels, pilots = drawn(system, snr_db=20)
    assert gain_db(NETWORKS[name](system), channels, nf.Pilots(pilots.y, pilots.front_end)) > least_gain_db(
        name, "one_subcarrier"
    )


@each_network
@pytest.mark.filterwarnings("ignore::nf_torch.ScreeningWarning")
@torch.no_grad()
def test_with_a_null_subcarrier(name):
    system = replace(SMALL, num_subcarriers=8)
    (channels, pilots), network = drawn(system), NETWORKS[name](system)
    h = network(replace(pilots, y=pilots.y.index_fill(1, torch.tensor(3), 0))).h
    kept = torch.arange(8) != 3
    assert h.isfinite().all() and nf.nmse_db(h[:, kept], channels.h[:, kept]) < score(network, channels, pilots) + 2
    if name == "mine":
        assert {noisy.shape for noisy, _ in network.denoiser.calls} == {h.shape}


@each_network
def test_every_parameter_gets_a_gradient_despite_a_zero_trial(name):
    network, (channels, pilots) = NETWORKS[name](SMALL), drawn()
    generator = torch.Generator().manual_seed(0)
    for parameter in network.parameters():  # A last layer that starts at zero passes no gradient.
        parameter.data += 0.01 * torch.randn(parameter.shape, generator=generator)
    h = network(replace(pilots, y=pilots.y.index_fill(0, torch.tensor(0), 0))).h
    (h - channels.h).abs().square().sum().backward()
    assert not [path for path, parameter in network.named_parameters() if not has_gradient(parameter)]


def test_weights_are_shared_or_belong_to_one_layer():
    shared, apart = (nf.Unrolled(SMALL, Mine(), 3, shared=each) for each in (True, False))
    assert [len(list(each.denoiser.parameters())) for each in (shared, apart)] == [1, 3]
    _, pilots = drawn()
    assert torch.equal(shared(pilots).h, apart(pilots).h)


@pytest.mark.parametrize("system", [SMALL, MOVED], ids=["sorted", "moved"])
def test_a_users_denoiser_sees_unit_power_and_the_antennas_as_listed(system):
    pilots = nf.FullArray(system).observe(1e-4 * nf.Scenario(2).draw(system, 3, 1).h, 10, 1)
    denoiser = Mine()
    h = nf.Unrolled(system, denoiser, 1)(pilots).h
    [(noisy, variance)] = denoiser.calls
    unit = pilots.y.abs().square().mean((1, 2), keepdim=True)
    torch.testing.assert_close(noisy, pilots.y / unit.sqrt())
    torch.testing.assert_close(variance, (pilots.noise_variance.view(-1, 1, 1) / unit).float(), rtol=0.05, atol=0)
    torch.testing.assert_close(h / unit.sqrt(), denoiser(noisy, variance))


def test_the_order_of_antennas_does_not_matter_to_a_built_in_denoiser():
    _, pilots = drawn(front_end=FRONT_ENDS["full"])
    moved = nf.Pilots(pilots.y[..., SHUFFLE], nf.FullArray(MOVED), pilots.noise_variance)
    assert nf.nmse_db(NETWORKS["lista"](MOVED)(moved).h, NETWORKS["lista"](SMALL)(pilots).h[..., SHUFFLE]) < -60


@pytest.mark.parametrize("shape", [(), (4,), (4, 1, 1), (4, 4, 64)])
def test_a_users_divergence_replaces_the_probe(shape):
    class Offering(Mine):
        def divergence(self, noisy, variance):
            return torch.full(shape, 0.25)

    def iteration(problem, x, state, denoise):
        x = denoise(problem.back_project(problem.signal), problem.noise)
        torch.testing.assert_close(denoise.divergence(), torch.full((4, 1, 1), 0.25))
        return x, None

    _, pilots = drawn()
    nf.Unrolled(SMALL, Offering(), 1, iteration)(pilots)
    for denoiser, passes in ((Offering(), 3), (Mine(), 5)):
        nf.Unrolled(SMALL, denoiser, 3)(pilots)
        assert len(denoiser.calls) == passes


@pytest.mark.parametrize("iteration", ["ista", "oamp"])
def test_dropout_is_fresh_in_each_layer_and_call_but_shared_with_the_probe(iteration):
    draws = []

    def denoiser(noisy, variance):
        draws.append(float(torch.rand(())))
        return noisy / 2

    network, (_, pilots) = nf.Unrolled(SMALL, denoiser, 2, iteration), drawn()
    torch.manual_seed(0)
    network(pilots), network(pilots)
    assert len(set(draws)) == 4 and (iteration == "ista" or draws[0] == draws[1])


def test_project_keeps_steps_and_thresholds_in_range():
    network = NETWORKS["lista"](SMALL)
    for parameter in network.parameters():
        nn.init.constant_(parameter, -1)
    network.project()
    assert min(network.parameters()) == 0 and min(network.denoiser.parameters()) > 0


@pytest.fixture(scope="module")
def clustered():
    channels = nf.Clustered().draw(SMALL, 4, 1)
    return channels, nf.RandomSelection(SMALL, 48).observe(channels.h, 20, 1)


@pytest.mark.parametrize("mode", ["classical", "unfolded"])
@pytest.mark.parametrize("name", ["mine", "oamp_net"])
def test_behind_the_paths(name, mode, clustered):
    (channels, pilots), network = clustered, NETWORKS[name](SMALL)
    estimator, alone = (nf.CoherentDLOMP(SMALL, max_paths=1, mode=mode, diffuse=each) for each in (network, False))
    estimate = estimator(pilots)
    loss = nf.nmse_db(estimate.h, channels.h)
    assert loss < nf.nmse_db(alone(pilots).h, channels.h) - 3
    assert (estimate.diffuse_share > 0).sum() == 3 and (
        (estimate.predicted_nmse > 0) & (estimate.predicted_nmse < 1)
    ).all()
    loss.backward()
    assert all(map(has_gradient, network.parameters()))
    assert set(network.parameters()) <= set(estimator.parameters())


def test_the_depth_and_width_of_the_diffuse_stage(clustered):
    def built(**sizes):
        return nf.CoherentDLOMP(SMALL, max_paths=0, mode="unfolded", **sizes).requires_grad_(False)

    usual, shallow, narrow = built(), built(diffuse_layers=1), built(diffuse_width=8)
    assert [each.diffuse_stage.num_layers for each in (usual, shallow, shallow.classical())] == [4, 1, 1]
    small, large = (sum(map(torch.numel, each.diffuse_stage.network.parameters())) for each in (narrow, usual))
    assert small < large / 2
    assert score(narrow, *clustered) == pytest.approx(score(usual, *clustered), abs=1e-3)
    assert score(usual, *clustered) < score(shallow, *clustered) - 0.2


def test_a_learned_combiner_keeps_unit_modulus_and_its_pilots_keep_their_matrix():
    front_end = nf.LearnedCombiner(SMALL, 16)
    channels, pilots = drawn(front_end=front_end)
    before = pilots.front_end.matrix.detach().clone()
    nf.nmse_db(NETWORKS["mine"](SMALL)(pilots).h, channels.h).backward()
    torch.optim.Adam(front_end.parameters(), 0.1).step()
    torch.testing.assert_close(front_end.matrix.abs(), torch.full_like(before.real, 1 / 8))
    assert torch.equal(pilots.front_end.matrix, before) and not torch.allclose(front_end.matrix, before)


@pytest.mark.parametrize("iteration", ["ista", "amp", "oamp"])
def test_a_learned_combiners_gradient_matches_finite_differences(iteration):
    front_end, h = nf.LearnedCombiner(SMALL, 24).double(), nf.Scenario(2).draw(SMALL, 4, 1, dtype=torch.complex128).h
    network = nf.Unrolled(SMALL, Mine().double(), 3, iteration)

    def loss():
        return nf.nmse_db(network(front_end.observe(h, 10, 1)).h, h)

    (gradient,) = torch.autograd.grad(loss(), front_end.phases)
    with torch.no_grad():
        step = 1e-5 * gradient / gradient.norm()
        front_end.phases += step
        above = loss()
        front_end.phases -= 2 * step
        assert float((above - loss()) / 2e-5) == pytest.approx(float(gradient.norm()), rel=0.005)


def run(denoiser=None, **options):
    return nf.Unrolled(SMALL, denoiser or Mine(), **options)(drawn()[1])


class WrongDivergence(Mine):
    def divergence(self, noisy, variance):
        return torch.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run("cnn"), "denoiser is 'cnn'"),
        (lambda: run(Mine), "give a module"),
        (lambda: run(num_layers=0), "num_layers"),
        (lambda: run(iteration="vamp"), "iteration"),
        (lambda: run(shared="no"), "shared"),
        (lambda: run(lambda noisy, variance: noisy.real), "return a complex tensor"),
        (lambda: run(lambda noisy, variance: noisy[:, 0]), r"\[4, 4, 64\]"),
        (lambda: run(lambda noisy, variance: (noisy, 0)), "a tuple"),
        (lambda: run(WrongDivergence()), "divergence"),
        (lambda: run(iteration=lambda problem, x, state, denoise: x), "x and a state"),
        (lambda: run(iteration=lambda problem, x, state, denoise: (problem.signal, None)), "x and a state"),
        (lambda: run(iteration=lambda problem, x, state, denoise: denoise.divergence()), "not denoised yet"),
        (lambda: NETWORKS["mine"](SMALL)(drawn()[1].y), "takes Pilots"),
        (lambda: nf.SoftThreshold(SMALL, "wavelets"), "dictionary"),
        (lambda: nf.SoftThreshold(SMALL, threshold=0), "threshold"),
        (lambda: nf.CNN(SMALL, width=0), "width"),
        (lambda: nf.BeamGains(SMALL, learned="yes"), "learned"),
        (lambda: nf.CoherentDLOMP(SMALL, diffuse=Mine()), "not an Unrolled"),
        (lambda: nf.CoherentDLOMP(SMALL, diffuse=NETWORKS["mine"](ARRAYS["panel"])), "antennas"),
        (lambda: nf.CoherentDLOMP(SMALL, diffuse_layers=0), "diffuse_layers"),
        (lambda: nf.CoherentDLOMP(SMALL, diffuse_width=0), "diffuse_width"),
        (lambda: nf.LearnedCombiner(SMALL, 65), "num_measurements"),
    ],
)
def test_bad_input_gets_a_short_error(call, message):
    with pytest.raises(nf.InputError, match=message) as error:
        call()
    assert len(str(error.value)) < 200 and "\n" not in str(error.value)


@pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")
@pytest.mark.parametrize("times", [None, (0, 1e-3)], ids=["one snapshot", "two"])
@torch.no_grad()
def test_a_weak_network_as_the_diffuse_stage_is_no_worse_than_the_pilots(times):
    system = nf.System(64, num_subcarriers=24, bandwidth=20e6, distance_range=(1, 10), snapshot_times=times)
    h = nf.Clustered(los_probability=0).draw(system, 2, 0).h
    weak = nf.Unrolled(system, lambda noisy, variance: noisy / 2, num_layers=2)
    estimate = nf.CoherentDLOMP(system, diffuse=weak)(nf.FullArray(system).observe(h, 30, 0))
    assert nf.nmse_db(estimate.h, h) < -29.7
    assert abs(10 * estimate.predicted_nmse.mean().log10() - nf.nmse_db(estimate.h, h)) < 2


def test_a_diffuse_network_gets_zero_gradients_if_no_trial_has_a_rest():
    network = nf.Unrolled(SMALL, nf.CNN(SMALL))
    h = nf.Scenario(1).draw(SMALL, 2, 0).h
    estimate = nf.CoherentDLOMP(SMALL, diffuse=network)(nf.FullArray(SMALL).observe(h, 20, 0))
    nf.nmse(estimate.h, h).mean().backward()
    assert all(not each.grad.any() for each in network.parameters() if each.requires_grad)


def test_a_denoiser_that_fails_on_snapshots_is_told_of_their_axis():
    system = nf.System(16, num_subcarriers=4, snapshot_times=(0, 1e-3))
    network = nf.Unrolled(system, lambda noisy, variance: noisy.permute(0, 1, 2))
    with pytest.raises(RuntimeError, match="trials, snapshots, subcarriers, antennas"):
        network(nf.FullArray(system).observe(nf.Scenario(1).draw(system, 1, 0).h, 10, 0))
