"""A researcher's own modules, through train.py and evaluate.py."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import nf_torch as nf
from nf_torch.cli.train import main
from nf_torch.training.board import Board

SYSTEM = nf.System(num_antennas=16, num_subcarriers=4, distance_range=(0.5, 5.0))
SIZES = ("system.num_antennas=16", "system.num_subcarriers=4", "system.distance_range=[0.5,5]")
HALF = "front_end.num_measurements=8"
SHORT = (
    "trainer.max_epochs=1",
    "training.steps_per_epoch=2",
    "training.groups=1",
    "training.group_size=4",
    "training.snr_db=[5,15]",
    "training.validation_snr_db=[10]",
    "training.validation_trials=4",
    "training.validation_cases=[[4,1]]",
    "num_paths=1",
)


class Dense(nn.Module):
    """Its layers fit one system alone."""

    def __init__(self, system):
        super().__init__()
        self.mix = nn.Linear(system.num_antennas, system.num_antennas, dtype=torch.complex64)
        self.gate = nn.Sequential(nn.BatchNorm1d(system.num_subcarriers), nn.Dropout(0.2), nn.Sigmoid())

    def forward(self, pilots):
        h = pilots.front_end.back_project(pilots.y)
        return nf.Estimate(h + self.mix(h) * self.gate(h.abs()))


class Hooked(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.1))

    def forward(self, pilots):
        return nf.Estimate(self.gain * pilots.front_end.back_project(pilots.y))

    def classical(self):
        return nf.LeastSquares(SYSTEM)

    def project(self):
        self.gain.clamp_(max=0.105)

    def figures(self, pilots, h):
        figure = Figure(figsize=(1, 1))
        figure.subplots().plot((self(pilots).h - h)[0, 0].abs())
        return {"my_error": figure}


class Taper(nn.Module):
    """A denoiser that fits one system alone."""

    def __init__(self, system):
        super().__init__()
        self.gains = nn.Parameter(torch.full((system.num_subcarriers, system.num_antennas), 0.5))

    def forward(self, noisy, variance):
        return noisy * self.gains / (1 + variance)


class Halved(nf.CoherentDLOMP):
    def forward(self, pilots):
        estimate = super().forward(pilots)
        return replace(estimate, h=estimate.h / 2)


class Tapered(nf.CoherentDLOMP):
    def __init__(self, system, num_paths="auto", **settings):
        super().__init__(system, num_paths, **settings)
        self.taper = nn.Parameter(torch.full((system.num_subcarriers, system.num_antennas), 0.5))

    def forward(self, pilots):
        estimate = super().forward(pilots)
        return replace(estimate, h=estimate.h * self.taper)


UNROLLED = {"_target_": "nf_torch.Unrolled", "num_layers": 2, "denoiser": {"_target_": "own.Taper"}}
CONFIGS = {
    "dense": {"_target_": "own.Dense"},
    "hooked": {"_target_": "own.Hooked"},
    "unrolled": UNROLLED,
    "staged": {"_target_": "nf_torch.CoherentDLOMP", "diffuse": UNROLLED},
    "staged_unfolded": {"_target_": "nf_torch.CoherentDLOMP", "mode": "unfolded", "diffuse": UNROLLED},
    "halved": {"_target_": "own.Halved", "mode": "unfolded"},
    "tapered": {"_target_": "own.Tapered", "mode": "unfolded"},
}


@pytest.fixture(autouse=True)
def own(tmp_path, monkeypatch):
    """The user's folder of configs, with this file as the module `own`. No run draws TensorBoard's plots."""
    (tmp_path / "own" / "estimator").mkdir(parents=True)
    for name, config in CONFIGS.items():
        (tmp_path / "own" / "estimator" / f"{name}.yaml").write_text(yaml.safe_dump(config))
    monkeypatch.setitem(sys.modules, "own", sys.modules[__name__])
    monkeypatch.setattr("nf_torch.training.run.Board", lambda *_: Callback())
    return ("--config-dir", str(tmp_path / "own"))


@pytest.fixture
def train(command, own):
    def run(*arguments, sizes=SIZES, **options):
        return command(main, *own, *sizes, HALF, *SHORT, *arguments, **options)

    return run


@pytest.fixture
def score(evaluate, own):
    def run(*arguments, sizes=SIZES):
        return evaluate(*own, *sizes, HALF, "trials=4", "snr_db=10", "baselines=[]", "bounds=false", *arguments)

    return run


def best(run):
    assert run.code == 0, run.code
    return run.folder / "best.ckpt"


def stored(path):
    return torch.load(path, weights_only=True)


def edited(path, **changes):
    torch.save(stored(path) | changes, copy := path.with_name("edited.ckpt"))
    return copy


def zeroed(path, ending):
    weights = {name: each * (not name.endswith(ending)) for name, each in stored(path)["weights"].items()}
    return edited(path, weights=weights)


def test_a_plain_module_trains_resumes_and_is_evaluated_with_its_weights(train, score):
    arguments = ("estimator=dense", "trainer.max_epochs=2")
    unbroken, stopped = train(*arguments), train(*arguments, "+trainer.max_steps=3")
    assert "Resuming after epoch 1" in train(*arguments, folder=stopped.folder).out
    weights = stored(unbroken.folder / "last.ckpt")["weights"]
    torch.testing.assert_close(stored(stopped.folder / "last.ckpt")["weights"], weights, rtol=0, atol=0)
    assert weights["gate.0.num_batches_tracked"] == 4
    assert torch.equal(
        nf.load_checkpoint(unbroken.folder / "last.ckpt", into=Dense(SYSTEM)).mix.bias, weights["mix.bias"]
    )

    without_layer = zeroed(best(unbroken), ("mix.weight", "mix.bias"))
    rows = score("estimator=dense", f"checkpoint={without_layer}", "baselines=[ls]").rows
    assert rows["dense"]["nmse_db"] == pytest.approx(rows["ls"]["nmse_db"], abs=1e-4)


def test_the_hooks_give_a_twin_a_projection_and_figures(train, score, monkeypatch):
    monkeypatch.setattr("nf_torch.training.run.Board", Board)
    run = train("estimator=hooked")
    assert stored(best(run))["weights"]["gain"] == pytest.approx(0.105) and ", classical" in run.out
    assert "my_error" in EventAccumulator(str(run.folder / "tensorboard" / "unfolded")).Reload().Tags()["images"]
    assert list(score("estimator=hooked", f"checkpoint={best(run)}").rows) == ["hooked", "hooked_classical"]


def test_an_own_denoiser_trains_inside_unrolled(train, score):
    path = best(train("estimator=unrolled"))
    assert stored(path)["weights"]["denoiser.gains"].ne(0.5).any()
    assert score("estimator=unrolled", f"checkpoint={zeroed(path, 'gains')}").rows["unrolled"]["nmse_db"] == 0


@pytest.mark.parametrize("name", ["staged", "staged_unfolded"])
def test_an_own_denoiser_trains_behind_the_paths(train, score, name):
    path = best(train(f"estimator={name}", "scenario=clustered"))
    assert stored(path)["weights"]["diffuse_stage.denoiser.gains"].ne(0.5).any()
    trained, silent = (
        score(f"estimator={name}", "scenario=clustered", "num_paths=1", f"checkpoint={each}").rows[name]["nmse_db"]
        for each in (path, zeroed(path, "gains"))
    )
    assert abs(trained - silent) > 0.01


def test_a_subclass_keeps_its_code_with_the_shipped_weights(score):
    rows = score("estimator=halved", "snr_db=30", "baselines=[dlomp_coherent_unfolded]").rows
    assert rows["halved"]["nmse_db"] == pytest.approx(-6, abs=0.5)
    assert rows["dlomp_coherent_unfolded"]["nmse_db"] < -15


def test_a_subclass_keeps_its_code_with_its_own_checkpoint(train, score):
    path = best(train("estimator=tapered"))
    assert stored(path)["weights"]["taper"].ne(0.5).any()
    assert score("estimator=tapered", f"checkpoint={zeroed(path, 'taper')}").rows["tapered"]["nmse_db"] == 0
    assert "Tapered" in score("estimator=dlomp_coherent_unfolded", f"checkpoint={path}").error
    same_shapes = {name: each for name, each in stored(path)["weights"].items() if name != "taper"}
    with pytest.warns(nf.InputWarning, match="trained as a Tapered"):
        nf.load_checkpoint(edited(path, weights=same_shapes), into=nf.CoherentDLOMP(SYSTEM, mode="unfolded"))


def test_a_checkpoint_that_does_not_fit_is_refused(train, score, tmp_path):
    path = best(train("estimator=dense"))
    torch.save(Dense(SYSTEM).state_dict(), foreign := tmp_path / "foreign.ckpt")
    assert "not an nf_torch checkpoint" in score("estimator=dense", f"checkpoint={foreign}").error
    assert "do not fit" in score("estimator=dense", "checkpoint=dlomp_unfolded").error
    assert "do not fit" in score("estimator=dense", f"checkpoint={path}", "system.num_antennas=32").error
    assert "do not fit" in train("estimator=unrolled", f"checkpoint={path}").error
    for other in ("ls", "dlomp_unfolded"):
        assert "estimator=dense" in score(f"estimator={other}", f"checkpoint={path}").error
    assert "no weights" in train("estimator=ls", "front_end=learned", f"checkpoint={path}").error


def test_no_class_that_a_checkpoint_names_is_imported(train, score, tmp_path):
    (tmp_path / "named_in_file.py").write_text("class Net: ...")
    path = best(train("estimator=dense"))
    training = stored(path)["training"] | {"estimator": {"_target_": "named_in_file.Net", "name": "dense"}}
    path = edited(path, module="named_in_file.Net", training=training)
    run = score("estimator=dense", f"checkpoint={path}")
    assert run.code == 0 and "named_in_file.Net" in run.out + run.err
    with pytest.raises(nf.InputError, match="into="):
        nf.load_checkpoint(path)
    assert "named_in_file" not in sys.modules


@pytest.mark.parametrize("name", ["ls", "dlomp_coherent", "unrolled"])
def test_a_learned_combiner_is_trained_stored_and_used(train, score, name):
    arguments = (f"estimator={name}", "front_end=learned")
    path = best(train(*arguments, f"noise_at={'antennas' if name == 'unrolled' else 'measurements'}"))
    assert (stored(path)["front_end"]["phases"] - nf.LearnedCombiner(SYSTEM, 8).phases).abs().max() > 0.03
    run = score(*arguments, f"checkpoint={path}", "export=npz")
    assert run.code == 0, run.code
    combiner = torch.from_numpy(np.load(run.folder / "data_10dB.npz")["combiner"])
    expected = torch.exp(1j * stored(path)["front_end"]["phases"]) / 4
    torch.testing.assert_close(combiner, expected.expand_as(combiner))
    if name == "dlomp_coherent":
        assert "front_end=learned" in score(arguments[0], f"checkpoint={path}").error
        beside = score("estimator=ls", f"checkpoint={path}", f"baselines=[{{estimator:{name},front_end:learned}}]")
        assert beside.rows[name]["nmse_db"] == pytest.approx(run.rows[name]["nmse_db"], abs=1e-3)


def test_a_combiner_is_learned_from_a_file_with_gaps(train, tmp_path):
    h = nf.Scenario().draw(SYSTEM, 10, seed=0).h.numpy()
    h[:, 1, 3] = np.nan
    np.savez(tmp_path / "h.npz", h=h, carrier_frequency=SYSTEM.carrier_frequency, subcarrier_offsets=SYSTEM.offsets)
    content = stored(best(train("estimator=unrolled", "front_end=learned", "data.path=h.npz")))
    assert (content["front_end"]["phases"] - nf.LearnedCombiner(SYSTEM, 8).phases).abs().max() > 0.03
    assert content["score"]["validation_db"] < 0


def test_the_diffuse_stage_takes_its_depth_and_width_from_the_config(train, score):
    arguments = ("estimator=dlomp_coherent_unfolded", "estimator.diffuse_layers=2", "estimator.diffuse_width=4")
    path = best(train(*arguments, "training.clustered_share=0", "training.num_subcarriers=[4]"))
    loaded = nf.load_checkpoint(path)
    assert (loaded.diffuse_layers, loaded.diffuse_width) == (2, 4)
    assert loaded.diffuse_stage.network.recall.shape == (4,) and len(loaded.diffuse_stage.layers) == 2
    assert score(arguments[0], f"checkpoint={path}").code == 0
    assert "checkpoint=none" in score(*arguments).error


def test_the_recipes_excess_distance_binds_only_scenarios_that_have_one(train):
    arguments = ("estimator=dlomp_coherent_unfolded", "scenario=clustered")
    quick = ("estimator.held_out=false", "training.clustered_share=0", "training.num_subcarriers=[4]")
    assert "max_excess_distance" not in stored(best(train(*arguments, *quick)))["training"]["scenario"]
    assert "no key scenario.max_excess_distance" in train(*arguments, "scenario.max_excess_distance=5").error


def test_training_on_surveyed_positions(train, tmp_path, monkeypatch):
    monkeypatch.setattr("nf_torch.training.run.Board", Board)
    grid = np.stack(np.meshgrid(np.arange(4), np.arange(4), [0]), -1).reshape(16, 3)
    positions = 0.005 * (grid + np.random.default_rng(0).normal(0, 0.05, (16, 3))) + (3, 4, 2)
    system = replace(SYSTEM, antenna_positions=positions)
    band = {"carrier_frequency": system.carrier_frequency, "subcarrier_offsets": system.offsets}
    np.savez(tmp_path / "h.npz", h=nf.Scenario().draw(system, 10, seed=0).h, antenna_positions=positions, **band)
    arguments = ("estimator=dlomp_coherent_unfolded", "front_end=random_selection", "data.path=h.npz")
    assert nf.load_checkpoint(best(train(*arguments, sizes=SIZES[2:]))).system.num_antennas == 16


@pytest.mark.parametrize("limit", ["+trainer.max_steps=1", "+trainer.fast_dev_run=true"])
def test_a_run_names_no_checkpoint_that_it_did_not_write(train, limit):
    run = train("estimator=dense", limit)
    assert run.code == 0 and ".ckpt" not in run.out and not list(run.folder.glob("*.ckpt"))
