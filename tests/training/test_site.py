"""A site's prior: the command, and what the estimator does with its checkpoint."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nf_torch as nf
from nf_torch.channels.base import ChannelModel, Channels
from nf_torch.cli.train import main
from nf_torch.estimators.baselines.gmm import unscreened
from nf_torch.evaluation.sources import Source
from nf_torch.training.site import learn_site
from nf_torch.training.site_data import SiteData
from nf_torch.training.site_network import _size_and_steps
from nf_torch.training.site_settings import SiteSettings
from nf_torch.unfolding.site.spectrum import SpectrumNetwork, _Beams

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")

BAND = {"num_subcarriers": 4, "distance_range": (1.0, 10.0)}
LINE = nf.System(num_antennas=16, **BAND)
LINE_ARGUMENTS = ("system.num_antennas=16", "system.num_subcarriers=4", "system.distance_range=[1,10]")
QUICK = ("site.trials=60", "site.steps=2", "site.validation_snr_db=[10]")
SYSTEMS = {
    "line": LINE,
    "shuffled": replace(
        LINE, antenna_positions=np.random.default_rng(0).permutation(16)[:, None] * [0, LINE.spacing, 0]
    ),
    "panel": nf.System.panel(4, 4, **BAND),
    "ring": nf.System.ring(16, **BAND),
    "snapshots": replace(LINE, snapshot_times=(0.0, 1e-3, 2e-3)),
}


def room(system, trials, seed):
    """Channels of two fixed patterns over the antennas, as an uncalibrated array sees two clusters."""
    patterns = torch.randn(2, system.num_antennas, dtype=torch.complex64, generator=torch.Generator().manual_seed(99))
    shape = (trials, *[len(system.times)] * bool(system.snapshot_axis), system.num_subcarriers, 2)
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed)) @ patterns


def saved(path, system=LINE, **arrays):
    set_up = {"carrier_frequency": system.carrier_frequency, "subcarrier_offsets": system.offsets}
    np.savez(path, **set_up, distance_range=system.distance_range, **arrays)
    return f"data.path={path}"


class Room(ChannelModel):
    def draw(self, system, trials, seed=0, *, stream="evaluation", **_):
        return Channels(room(system, trials, seed + len(stream)), None)


def learned(system):
    """The estimator for `room`. An untrained network has a small share, so that each test runs through both parts."""
    source = Source(system, Room(), nf.FullArray(system), 1)
    estimator = learn_site(source, SiteSettings(trials=60, steps=0, validation_snr_db=[10]))
    rows, beams = system.array.beams(2).analyse(torch.zeros(1, 16, dtype=torch.complex64)).shape[-2:]
    estimator.site_prior.network = SpectrumNetwork(rows, beams).requires_grad_(False)
    estimator.site_prior.network_share.fill_(0.02)
    return estimator


@pytest.fixture(scope="module")
def at_home():
    return learned(LINE)


def half(h, system=LINE, snr_db=20):
    return nf.RandomSelection(system, system.num_antennas // 2).observe(h, snr_db, 3)


@torch.no_grad()
def nmse(estimator, h, pilots):
    return float(nf.nmse_db(estimator(pilots).h, h))


def test_the_command_learns_a_scenario(command, evaluate):
    arguments = ("experiment=site", *LINE_ARGUMENTS, *QUICK)
    run = command(main, *arguments)
    assert run.code == 0 and "channels of 60 trials" in run.out and "step 1/2" in run.out
    tags = EventAccumulator(str(run.folder / "tensorboard" / "site")).Reload().Tags()
    assert set(tags["scalars"]) == {"validation/mixture_db", "validation/network_db", "gain_over_shipped_db"}
    assert tags["images"] == ["prior_power"]
    assert "finished already" in command(main, *arguments, folder=run.folder).out
    assert "overwrite=true" in command(main, *arguments, "seed=1", folder=run.folder).error

    checkpoint = run.folder / "best.ckpt"
    keys = ("estimator=dlomp_coherent_unfolded", "front_end=full", "baselines=[]", "snr_db=[20]", "trials=2")
    assert evaluate(*LINE_ARGUMENTS, *keys, f"checkpoint={checkpoint}").rows["dlomp_coherent_unfolded"]["nmse_db"] < -18
    with pytest.raises(nf.InputError, match="16"):
        nf.load_checkpoint(checkpoint, nf.System(num_antennas=32, **BAND))


def test_the_command_learns_channels_and_positions(command, tmp_path):
    generator = torch.Generator().manual_seed(0)
    spots = torch.randn(6, 1, 16, dtype=torch.complex64, generator=generator)
    places, users = torch.tensor([[k - 3.0, 2.0 + k, 0.0] for k in range(6)]), torch.arange(90) % 6
    h = spots[users] * torch.randn(90, 4, 1, dtype=torch.complex64, generator=generator)
    path = saved(tmp_path / "site.npz", h=h[:84].numpy(), user_position=places[users[:84]].numpy())
    run = command(main, "experiment=site", path, "site.steps=0", "site.validation_snr_db=[10]")
    estimator = nf.load_checkpoint(run.folder / "best.ckpt", LINE)
    estimate = estimator(half(h[84:]))
    assert nf.nmse_db(estimate.h, h[84:]) < -15
    assert (estimate.position - places[:, :2]).norm(dim=1).median() < 0.05
    assert estimator(half(nf.Scenario(1).draw(LINE, 4, 0).h)).site_position.isnan().all()


def test_the_command_learns_from_pilots_alone(command, tmp_path):
    pilots = half(room(LINE, 200, 1), snr_db=10)
    mask = np.zeros((200, 16), bool)
    np.put_along_axis(mask, pilots.front_end.antennas.numpy(), True, 1)
    run = command(
        main, "experiment=site", saved(tmp_path / "y.npz", y=pilots.y.numpy(), antenna_mask=mask), "site.steps=2"
    )
    assert "pilots alone of 170 trials" in run.out
    h = room(LINE, 8, 2)
    assert nmse(nf.load_checkpoint(run.folder / "best.ckpt", LINE), h, half(h, snr_db=10)) < -10


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("site.trials=3", "site.trials"),
        ("site.snr_db=[9]", "site.snr_db"),
        ("site.validation_snr_db=5", "not a list"),
        ("+site.size=4", "size"),
        ("estimator=lmmse", "dlomp_coherent_unfolded"),
        ("system.num_antennas=4096", "at most 2048"),
    ],
)
def test_wrong_input_gets_one_line(command, argument, words):
    assert words in command(main, "experiment=site", argument).error


def test_a_short_file_and_a_wrong_description_are_refused(command, tmp_path):
    path = saved(tmp_path / "few.npz", h=room(LINE, 5, 0).numpy())
    assert "at least 10" in command(main, "experiment=site", path).error
    for site in ({}, {"antennas": 8192, "subcarriers": 1, "snapshots": 1, "components": 8192}):
        with pytest.raises(nf.InputError):
            nf.CoherentDLOMP(LINE, mode="unfolded", site=site)


@pytest.mark.parametrize("name", SYSTEMS)
def test_any_array_and_snapshots(name):
    system = SYSTEMS[name]
    estimator, h = learned(system), room(system, 4, 1)
    assert nmse(estimator, h, half(h, system)) < -17
    if system.snapshot_axis:
        assert nmse(estimator, h, nf.RandomSelection(system, 8, in_time=True).observe(h, 20, 1)) < -17


@pytest.mark.parametrize(
    "front_end",
    [
        nf.FullArray(LINE),
        nf.TwoSubarrays(LINE, 8),
        nf.Hybrid(LINE, 8),
        nf.Subarrays(LINE, size=2),
        nf.BeamCodebook(LINE, 8),
        nf.LearnedCombiner(LINE, 8),
    ],
    ids=lambda each: type(each).__name__,
)
def test_one_prior_serves_each_front_end(at_home, front_end):
    h = room(LINE, 4, 1)
    assert nmse(at_home, h, front_end.observe(h, 20, 1)) < -15


def test_a_null_subcarrier_and_another_band(at_home):
    h = room(LINE, 4, 1)
    pilots = half(h)
    estimate = at_home(pilots.with_y(pilots.y * torch.tensor([1, 0, 1, 1])[:, None]))
    assert estimate.h.isfinite().all() and nf.nmse_db(estimate.h[:, 2:], h[:, 2:]) < -17
    for count in (1, 7):
        system = replace(LINE, num_subcarriers=count)
        estimator = nf.CoherentDLOMP(system, mode="unfolded", site=at_home.site)
        estimator.load_state_dict(at_home.state_dict())
        h = room(system, 4, 1)
        assert nmse(estimator, h, half(h, system)) < -12


def test_precision_scale_and_trials_of_zeros(at_home):
    h = room(LINE, 3, 1)
    pilots = half(h)
    expected = at_home(pilots).h
    for factor in (1e-12, 1e12):
        assert nf.nmse_db(at_home(half(h * factor)).h / factor, expected) < -40
    double = at_home(half(h.to(torch.complex128))).h
    assert double.dtype == torch.complex128 and nf.nmse_db(double, h) < -17
    assert at_home(pilots.with_y(0 * pilots.y)).h.eq(0).all()
    with_zeros = at_home(pilots.with_y(pilots.y * torch.tensor([1, 0, 1])[:, None, None])).h
    assert with_zeros[1].eq(0).all() and nf.nmse_db(with_zeros[::2], expected[::2]) < -40


@pytest.mark.parametrize("snr_db", [0, 20])
def test_a_user_from_elsewhere_loses_under_one_db(snr_db):
    system = nf.System(num_antennas=32, **BAND)
    estimator = learn_site(Source(system, Room(), None, 1), SiteSettings(trials=60, steps=0, validation_snr_db=[10]))
    h = nf.Scenario(2).draw(system, 24, 1).h
    pilots = half(h, system, snr_db)
    assert nmse(estimator, h, pilots) < nmse(nf.load_checkpoint("dlomp_coherent_unfolded", system), h, pilots) + 1


def test_the_networks_gradient_is_that_of_a_dense_solve():
    torch.manual_seed(0)
    measured, cells = torch.randn(1, 1, 8, 4, dtype=torch.complex128), torch.randn(2, 3, 4, dtype=torch.complex128)
    beams = _Beams(measured, cells, torch.full((2, 3, 1), 0.1, dtype=torch.float64))
    prior = (torch.rand(2, 3, 8, dtype=torch.float64) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(lambda each: beams.gains(each, cells), prior, fast_mode=True)


def test_weak_rows_share_a_spectrum():
    system = nf.System(num_antennas=16, num_subcarriers=24, distance_range=(1.0, 10.0))
    h = nf.Scenario(2).draw(system, 4, 1).h
    observation = unscreened(nf.FullArray(system).observe(h, 10, 1))
    assert (
        nf.nmse_db(SpectrumNetwork(1, 32)(observation) * observation.scale[:, None, None], h) < -12
    )  # 2 dB past least squares.


def test_a_large_array_takes_fewer_steps():
    def steps(system):
        return _size_and_steps(SiteData(system, None, None, None, nf.FullArray(system), 0, 0), 600)[1]

    assert steps(LINE) == 600 and steps(nf.System.panel(16, 32, num_subcarriers=16)) < 150


def test_a_prior_does_not_hurt_a_fully_measured_uncalibrated_array():
    class Uncalibrated(ChannelModel):
        def draw(self, *arguments, **options):
            return Channels(nf.Clustered().draw(*arguments, **options).h * phases, None)

    system = nf.System(num_antennas=32, num_subcarriers=16, distance_range=(1.0, 10.0))
    phases = torch.exp(2j * torch.pi * torch.rand(32, generator=torch.Generator().manual_seed(0)))
    settings = SiteSettings(trials=200, steps=0, validation_snr_db=[10])
    estimator, h = learn_site(Source(system, Uncalibrated(), None, 1), settings), Uncalibrated().draw(system, 8, 1).h
    pilots = nf.FullArray(system).observe(h, 20, 1)
    assert nmse(estimator, h, pilots) < nmse(nf.load_checkpoint("dlomp_coherent_unfolded", system), h, pilots) + 0.3
