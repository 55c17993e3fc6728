"""A user's own layer, dictionary, scenario and loss, as examples/ has them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_ARGUMENTS, normal, simulate
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nf_torch as nf
from examples.my_layer import ShrunkDistance
from nf_torch.cli.train import main

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")
OWN = f"--config-dir={Path(__file__).parents[2] / 'examples/conf'}"
TINY = ("trainer.max_epochs=1", "training.steps_per_epoch=3", "training.num_subcarriers=[4]", *SMALL_ARGUMENTS)


@pytest.fixture
def train(command):
    return lambda *arguments, experiment="smoke": command(main, OWN, f"experiment={experiment}", *TINY, *arguments)


def weights(run):
    return torch.load(run.folder / "best.ckpt", weights_only=True)["weights"]


def test_a_layer_starts_from_the_shipped_weights_trains_and_loads(train, evaluate):
    run = train("estimator=my_layer", "checkpoint=dlomp_unfolded", "estimator.frozen=[step,typical]")
    trained, shipped = weights(run), nf.load_checkpoint("dlomp_unfolded").state_dict()
    assert trained["layers.1.step"] == shipped["layers.1.step"] != 1
    assert trained["layers.2.typical"] == pytest.approx(0.03) and trained["layers.2.pull"] != pytest.approx(0.1)
    assert "pull/layer 3" in EventAccumulator(str(run.folder / "tensorboard/unfolded")).Reload().Tags()["scalars"]

    path = run.folder / "best.ckpt"
    assert nf.load_checkpoint(path, layer=ShrunkDistance).layers[2].pull == trained["layers.2.pull"]
    with pytest.raises(nf.InputError, match="ShrunkDistance"):
        nf.load_checkpoint(path)
    rows = evaluate(OWN, *SMALL_ARGUMENTS, "estimator=my_layer", f"checkpoint={path}", "trials=4", "snr_db=10").rows
    assert rows["my_layer"]["nmse_db"] < -10


def test_frozen_holds_for_what_a_subclass_adds():
    class Mine(nf.DLOMP):
        def __init__(self, system, **options):
            super().__init__(system, mode="unfolded", **options)
            self.scale = torch.nn.Parameter(torch.ones(()))

    estimator = Mine(SMALL, frozen=["scale"])
    estimator.freeze()
    assert not estimator.scale.requires_grad
    with pytest.raises(nf.InputError, match="scale"):
        Mine(SMALL, frozen=["scal"]).freeze()
    with pytest.raises(nf.InputError, match="not an instance"):
        nf.DLOMP(SMALL, layer=ShrunkDistance())


def test_a_dictionary_trains_and_loads(train, evaluate):
    run = train("estimator=my_dictionary", "training.network_learning_rate=0.3")
    arguments = (OWN, *SMALL_ARGUMENTS, "estimator=my_dictionary", "trials=64", "snr_db=10", "baselines=[]")
    before, after = (
        evaluate(*arguments, *more).rows["my_dictionary"] for more in ([], [f"checkpoint={run.folder / 'best.ckpt'}"])
    )
    assert list(weights(run)) == ["dictionary"] and before["nmse_db"] < -4 and after["nmse_db"] != before["nmse_db"]


@pytest.mark.parametrize("shape", [(32, 48), (3, 32, 48)], ids=["shared", "for each subcarrier"])
@pytest.mark.parametrize(
    ("build", "most_db"),
    [
        (nf.OMP, -33),
        (lambda system, atoms: nf.OMP(system, atoms, 2), -35),
        (lambda system, atoms: nf.Unrolled(system, nf.SoftThreshold(system, atoms), 30, "ista"), -8),
    ],
    ids=["omp", "told", "soft threshold"],
)
def test_a_channel_of_two_atoms_is_found_on_antennas_in_any_order(shape, build, most_db):
    places = np.random.default_rng(0).permutation(32)[:, None] * [[0.005, 0, 0]]
    system, atoms = nf.System(antenna_positions=places, num_subcarriers=3), torch.nn.Parameter(normal(*shape))
    h = (atoms.detach()[..., [3, 17]] @ normal(8, 3, 2, 1, seed=1))[..., 0]
    error = nf.nmse_db(build(system, atoms)(nf.Hybrid(system, 24).observe(h, 30)).h, h)
    error.backward()
    assert error < most_db and atoms.grad.any()


def test_a_scenario_gives_true_paths_to_the_scores_and_the_bound(evaluate, train):
    arguments = ("scenario=my_wall", "estimator=dlomp_coherent", "bounds=true", "baselines=[genie_ls]", "snr_db=20")
    run = evaluate(OWN, *SMALL_ARGUMENTS, "system.distance_range=[5,50]", *arguments, "trials=16")
    row, bound = run.rows["dlomp_coherent"], min(each["nmse_db"] for each in run.results["bounds"])
    assert row["nmse_db"] == pytest.approx(bound, abs=2) and "position_median_m" in row and "genie_ls" in run.rows
    assert train("scenario=my_wall").code == 0


def test_a_scenario_of_whole_channels_follows_its_seed_and_names_a_wrong_shape():
    class Rayleigh(nf.ChannelModel):
        def channel(self, system, generator):
            return generator.normal(size=(system.num_subcarriers, 64, 2)) @ [1, 1j]

    h = Rayleigh().draw(SMALL, 3).h
    assert torch.equal(h[2:], Rayleigh().draw(SMALL, 1, first_trial=2).h) and h.abs().square().mean() == pytest.approx(
        1
    )
    with pytest.raises(nf.InputError, match=r"return .*32"):
        Rayleigh().draw(nf.System(32), 1)


def test_a_loss_replaces_the_nmse(train):
    own, usual = weights(train(experiment="my_loss")), weights(train())
    assert own["layers.0.step"] != usual["layers.0.step"]
    assert "_target_" in train("training.loss=3").error


@pytest.mark.parametrize("name", ["lista", "ldamp", "oamp_net"])
def test_the_shipped_networks_load_by_name(name):
    channels, pilots = simulate(front_end=nf.RandomSelection(SMALL, 32), snr_db=10)
    assert nf.nmse_db(nf.load_checkpoint(name, SMALL)(pilots).h, channels.h) < -7
