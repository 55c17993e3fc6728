"""Estimators in a user's own training loop: learned combiners, autocast, data loaders and Lightning."""

import copy
import dataclasses
import pickle

import lightning
import pytest
import torch
from helpers import ARRAYS, SMALL, simulate
from torch.utils.data import DataLoader, default_collate

import nf_torch as nf

pytestmark = pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")
H = nf.Scenario(1).draw(SMALL, 4, 1).h
BUILDERS = {
    "dlomp_coherent": nf.CoherentDLOMP,
    "dlomp_coherent_unfolded": lambda system, paths: nf.load_checkpoint("dlomp_coherent_unfolded", system, paths),
    "pomp_uniform": nf.PolarOMP,
    "ls": lambda system, paths: nf.LeastSquares(system),
    "lmmse": lambda system, paths: nf.LMMSE(system, 16).fit(nf.Scenario(2)),
}
CHANGES = {
    "optimiser": torch.no_grad()(lambda combiner, new: combiner.copy_(new)),
    "data": lambda combiner, new: combiner.data.copy_(new),
    "new_data": lambda combiner, new: setattr(combiner, "data", new.clone()),
    "numpy": lambda combiner, new: combiner.detach().numpy().__setitem__(..., new.numpy()),
}


def weights(seed, *shape):
    return torch.randn(shape or (32, 64), dtype=torch.complex64, generator=torch.Generator().manual_seed(seed)) / 8


@pytest.mark.parametrize("noise_at", ["measurements", "antennas"])
@pytest.mark.parametrize(
    ("name", "change"), [*((name, "data") for name in BUILDERS), *(("pomp_uniform", how) for how in CHANGES)]
)
@torch.no_grad()
def test_an_estimator_follows_a_combiner_that_changes_in_place(name, change, noise_at):
    combiner, estimator = torch.nn.Parameter(weights(0)), BUILDERS[name](SMALL, 1)
    front_end = nf.FrontEnd(SMALL, combiner=combiner)
    estimator(front_end.observe(H, 20, noise_at=noise_at))
    CHANGES[change](combiner, weights(1))
    fresh = nf.FrontEnd(SMALL, combiner=weights(1)).observe(H, 20, noise_at=noise_at)
    expected = BUILDERS[name](SMALL, 1)(fresh).h
    torch.testing.assert_close(estimator(front_end.observe(H, 20, noise_at=noise_at)).h, expected)


def test_pomp_on_a_panel_follows_a_numpy_combiner():
    system, combiner = ARRAYS["panel"], weights(0, 48, 96).numpy()
    h, front_end = nf.Scenario(1).draw(system, 8).h, nf.FrontEnd(system, combiner=combiner)
    estimator = nf.PolarOMP(system, 1)
    estimator(front_end.observe(h, 20))
    combiner[:] = weights(1, 48, 96).numpy()
    pilots = front_end.observe(h, 20)
    torch.testing.assert_close(estimator(pilots).h, nf.PolarOMP(system, 1)(pilots).h)


def test_whitening_and_antenna_power_follow_changes():
    combiner, gains = weights(0), torch.ones(64, dtype=torch.complex64)
    pilots = nf.FrontEnd(SMALL, combiner=combiner).observe(H, 20, noise_at="antennas")
    selection = nf.FullArray(SMALL).with_gains(gains).operator
    white, before = pilots.whitened().front_end.matrix, selection.antenna_power(H)
    assert pilots.whitened().front_end.matrix is white
    combiner *= 2
    gains *= 2
    torch.testing.assert_close(pilots.whitened().front_end.matrix, 2 * white)
    torch.testing.assert_close(selection.antenna_power(H), 4 * before)


def test_changing_a_drawn_combiner_leaves_the_seeds_draw_alone():
    front_end = nf.Hybrid(SMALL, 32, per_trial=False)
    first = front_end.observe(H, 20)
    first.front_end.matrix.mul_(2)
    assert torch.equal(front_end.observe(H, 20).y, first.y)


@pytest.mark.parametrize("noise", ["measurements", "antennas", "given"])
@pytest.mark.parametrize("name", BUILDERS)
def test_gradients_reach_a_combiner_twice(name, noise):
    combiner, estimator = torch.nn.Parameter(weights(0)), BUILDERS[name](SMALL, 1)
    front_end = nf.FrontEnd(SMALL, combiner=combiner)
    with torch.inference_mode():
        estimator(given := front_end.observe(H, 20, noise_at="antennas"))
    given = nf.Pilots(given.y.clone(), front_end, 0.01, colour=given.colour)

    def gradient():
        pilots = given if noise == "given" else front_end.observe(H, 20, noise_at=noise)
        return torch.autograd.grad(nf.nmse(estimator(pilots).h, H).mean(), combiner)[0]

    first = gradient()
    assert first.isfinite().all() and first.any()
    torch.testing.assert_close(gradient(), first)


def test_the_genie_steps_out_of_autocast():
    channels, pilots = simulate(ARRAYS["panel"], front_end=nf.FullArray(ARRAYS["panel"]))
    genie = nf.GenieLS(ARRAYS["panel"])
    expected = genie(pilots, channels.paths).h
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(genie(pilots, channels.paths).h, expected)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("noise_at", ["measurements", "antennas"])
def test_a_nan_in_one_channel_spares_the_other_users(value, noise_at):
    combiner, h, others = torch.nn.Parameter(weights(0)), H.clone(), [0, 2, 3]
    h[1, 2, 3] = value
    spoiled, clean = (nf.FrontEnd(SMALL, combiner=combiner).observe(each, 20, noise_at=noise_at) for each in (h, H))
    assert spoiled.y[1].isnan().all() and torch.equal(spoiled.noise_variance[others], clean.noise_variance[others])
    torch.testing.assert_close(spoiled.y[others], clean.y[others])
    assert torch.autograd.grad(spoiled.y[others].abs().sum(), combiner)[0].isfinite().all()


FRONT_ENDS = {
    "subarrays": nf.TwoSubarrays(SMALL, 32),
    "selections": nf.RandomSelection(SMALL, 32),
    "combiners": nf.Hybrid(SMALL, 32),
    "one_combiner": nf.Hybrid(SMALL, 32, per_trial=False),
}


@pytest.mark.parametrize(("name", "workers"), [*((name, 0) for name in FRONT_ENDS), ("combiners", 1)])
def test_a_data_loader_batches_pilots(name, workers):
    pilots, estimator = FRONT_ENDS[name].observe(H, 20, noise_at="antennas"), nf.PolarOMP(SMALL, 1)
    order = [2, 0, 3]
    (alone,) = DataLoader(pilots, 3, sampler=order, num_workers=workers)
    ((paired, h),) = DataLoader([(pilots[i], H[i]) for i in range(4)], 3, sampler=order, num_workers=workers)
    expected = pilots[torch.tensor(order)]
    for batch in (alone, paired):
        assert torch.equal(batch.y, expected.y) and torch.equal(h, H[order])
        assert batch.front_end.is_shared == pilots.front_end.is_shared
        assert batch.front_end.has_two_subarrays == pilots.front_end.has_two_subarrays
        torch.testing.assert_close(batch.noise_covariance, expected.noise_covariance)
        torch.testing.assert_close(estimator(batch).h, estimator(expected).h)


def test_pilots_that_were_made_apart_collate():
    same = [nf.Hybrid(SMALL, 32, per_trial=False).observe(H[:1], 20, noise_at="antennas") for _ in range(2)]
    assert default_collate(same).front_end.is_shared and len(default_collate(same).colour) == 1
    white = nf.FrontEnd(SMALL, combiner=weights(0)).observe(H[1:], 20)
    mixed, estimator = default_collate([same[0], white]), nf.PolarOMP(SMALL, 1)
    torch.testing.assert_close(estimator(mixed).h, torch.cat([estimator(same[0]).h, estimator(white).h]))
    with pytest.raises(nf.InputError, match="batch them apart"):
        default_collate([white, FRONT_ENDS["subarrays"].observe(H, 20)])
    with pytest.raises(nf.InputError, match="noise_variance"):
        default_collate([white, nf.Pilots(white.y, white.front_end)])


class Training(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.estimator = nf.CoherentDLOMP(SMALL, 1, mode="unfolded")

    def training_step(self, batch):
        pilots, h = batch
        assert type(pilots) is nf.Pilots
        estimate = self.estimator(pilots)
        return {"loss": nf.nmse(estimate.h, h).mean(), "estimate": estimate}

    def validation_step(self, batch):
        return self.estimator(batch[0].to(torch.complex128))

    def predict_step(self, pilots):
        return self.estimator(pilots)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


@pytest.mark.filterwarnings("ignore:.*does not have many workers", "ignore:.*LeafSpec")
@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_a_lightning_module_trains_and_predicts(precision):
    pilots, module = FRONT_ENDS["combiners"].observe(H, 20, noise_at="antennas"), Training()
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", precision=precision, num_sanity_val_steps=0, **quiet)
    pairs = DataLoader([(pilots[i], H[i]) for i in range(4)], 2)
    trainer.fit(module, pairs, pairs)
    (estimate,) = trainer.predict(module, DataLoader(pilots, 4))
    assert nf.nmse_db(estimate.h, H) < -30


def test_records_stay_frozen_through_copies_and_conversions():
    pilots = nf.FrontEnd(SMALL, combiner=torch.nn.Parameter(weights(0))).observe(H, 20, noise_at="antennas")
    with torch.no_grad():
        pilots = dataclasses.replace(pilots, y=pilots.y.detach())
        estimate = nf.PolarOMP(SMALL, 1)(pilots)
    convert = lightning.pytorch.plugins.DoublePrecision().convert_input
    assert convert(estimate).distance.dtype == torch.float64 and estimate.distance.dtype == torch.float32
    for record, name in ((pilots, "y"), (estimate, "h")):
        for other in (convert(record), copy.deepcopy(record), pickle.loads(pickle.dumps(record))):
            assert type(other) is type(record) and torch.equal(getattr(other, name), getattr(record, name))
            with pytest.raises(dataclasses.FrozenInstanceError):
                setattr(other, name, None)
