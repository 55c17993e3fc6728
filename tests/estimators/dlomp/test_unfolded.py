from dataclasses import replace

import pytest
import torch
from helpers import SMALL, TABLE_II, score, simulate

import nf_torch as nf


@pytest.mark.parametrize("paths", [1, 3, "auto"])
def test_untrained_it_gives_the_classical_result(paths):
    _, pilots = simulate(paths=3, snr_db=0)
    torch.testing.assert_close(nf.DLOMP(SMALL, paths, mode="unfolded")(pilots).h, nf.DLOMP(SMALL, paths)(pilots).h)


def test_gradients_reach_every_parameter():
    system = replace(SMALL, num_subcarriers=16)  # On five or fewer, no delay is clearer than chance.
    channels, pilots = simulate(system, 3, snr_db=0)
    estimator = nf.DLOMP(system, 3, mode="unfolded")
    nf.nmse_db(estimator(pilots).h, channels.h).backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in estimator.parameters())
    assert not any(each.requires_grad for each in nf.DLOMP(SMALL).parameters())


@pytest.mark.parametrize("group", nf.DLOMP.parameter_groups)
def test_each_group_can_be_frozen(group):
    estimator = nf.DLOMP(SMALL, mode="unfolded", frozen=[group])
    assert {group in name for name, each in estimator.named_parameters() if not each.requires_grad} == {True}
    assert {group in name for name, each in estimator.named_parameters() if each.requires_grad} == {False}


def test_a_high_threshold_drops_every_path():
    _, pilots = simulate(snr_db=-10)
    assert not nf.DLOMP(SMALL, 1, mode="unfolded", initial={"shrink_threshold": 100})(pilots).h.any()


def gain_of_shipped_weights(subcarriers, paths, snr_db, **scenario):
    """In dB over the classical mode. Untrained weights give 0."""
    system = replace(TABLE_II, num_subcarriers=subcarriers)
    drawn = simulate(system, paths, 300, snr_db, **scenario)
    with torch.no_grad():
        unfolded = score(nf.load_checkpoint("dlomp_unfolded", system, paths), *drawn)
    return score(nf.DLOMP(system, paths), *drawn) - unfolded


@pytest.mark.parametrize(
    ("subcarriers", "paths", "snr_db", "gain"),
    [(64, 3, -15, 5.8), (1, 3, -10, 1.8), (64, 3, 10, 6.9), (64, 1, 30, 6.5), (1, 1, 20, 0.5)],
)
def test_the_shipped_weights_beat_the_classical_mode(subcarriers, paths, snr_db, gain):
    assert gain_of_shipped_weights(subcarriers, paths, snr_db) > gain


@pytest.mark.parametrize(("subcarriers", "loss"), [(16, 0.5), (4, 0.3)])
def test_the_shipped_weights_cost_little_on_independent_gains(subcarriers, loss):
    assert gain_of_shipped_weights(subcarriers, 3, 10, independent_gains=True) > -loss


@pytest.mark.filterwarnings("ignore::nf_torch.InputWarning")
@pytest.mark.parametrize("paths", [4, "auto"])
def test_clusters_in_a_ray_traced_street_do_not_upset_the_shrinkage(shared, paths):
    data = nf.load_data(shared / "street_canyon.npz", check_fit=False)
    channels = nf.Channels(data.channels().repeat(3, 1, 1), None)
    pilots = nf.TwoSubarrays(data.system).observe(channels.h, 30)
    with torch.no_grad():
        unfolded = score(nf.load_checkpoint("dlomp_unfolded", data.system, paths), channels, pilots)
    assert unfolded < score(nf.DLOMP(data.system, paths), channels, pilots) + 0.3
