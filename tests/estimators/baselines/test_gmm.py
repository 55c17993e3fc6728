"""The Gaussian mixture, as a baseline and against a dense Wiener filter."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import nf_torch as nf
from nf_torch.estimators.baselines.gmm import unscreened
from nf_torch.unfolding.site.mixture import Mixture

LINE = nf.System(num_antennas=16, num_subcarriers=2, distance_range=(1.0, 10.0))


def spots(trials, seed):
    """Each channel is one of eight fixed patterns over the antennas."""
    patterns = torch.randn(8, 1, 16, dtype=torch.complex64, generator=torch.Generator().manual_seed(99))
    generator = torch.Generator().manual_seed(seed)
    gains = torch.randn(trials, 2, 1, dtype=torch.complex64, generator=generator)
    return gains * patterns[torch.randint(8, (trials,), generator=generator)]


def covariance(size):
    root = torch.randn(size, size, dtype=torch.complex64)
    return root @ root.mH / root.abs().square().sum() * size


@pytest.mark.parametrize(("snapshots", "subcarriers"), [(1, 1), (2, 3)])
@pytest.mark.parametrize("kind", [nf.RandomSelection, nf.Hybrid])
def test_the_mixture_is_a_dense_wiener_filter(kind, snapshots, subcarriers):
    torch.manual_seed(0)
    system = nf.System(num_antennas=8, num_subcarriers=subcarriers, snapshot_times=np.arange(snapshots) * 1e-3)
    mixture, time, band = Mixture.of(system, 2), covariance(snapshots), covariance(subcarriers)
    antennas = torch.stack([covariance(8), covariance(8)])
    for name, value in (("time", time), ("frequency", band), ("antennas", antennas)):
        getattr(mixture, name).copy_(torch.view_as_real(value))
    h = torch.randn(1, snapshots, subcarriers, 8, dtype=torch.complex64)
    pilots = kind(system, 4, in_time=False).observe(h, 3, 1)
    observation = unscreened(pilots)
    noise, y = mixture.rows(observation).problem.noise[0, 0, 0], observation.flat.y.flatten()
    phi = observation.flat.operator[:1].measure(torch.eye(8, dtype=y.dtype)[None])[0].T.contiguous()
    phi = torch.kron(torch.eye(snapshots * subcarriers), phi)
    received, estimates, fits = y.abs().square().mean(), [], []
    signal = max(received - noise, received / len(y) ** 0.5)
    for each in antennas:
        prior = torch.kron(torch.kron(time, band), each.conj().resolve_conj())
        prior = prior * signal / (phi @ prior @ phi.mH).diagonal().real.mean()
        total = phi @ prior @ phi.mH + noise * torch.eye(len(y))
        estimates.append(prior @ phi.mH @ torch.linalg.solve(total, y))
        fits.append(-(y.conj() @ torch.linalg.solve(total, y)).real - torch.linalg.slogdet(total).logabsdet)
    expected = torch.stack(fits).softmax(0).to(y) @ torch.stack(estimates)
    assert nf.nmse_db(mixture(observation)[0].view(1, 1, -1), expected.view(1, 1, -1)) < -40


def test_it_beats_one_covariance_and_keeps_its_state():
    train, h = spots(300, 0), spots(16, 1)
    pilots, gmm = nf.RandomSelection(LINE, 6).observe(h, 20, 1), nf.GMM(LINE).fit(train)
    assert nf.nmse_db(gmm(pilots).h, h) < nf.nmse_db(nf.LMMSE(LINE).fit(train)(pilots).h, h) - 5
    fresh = nf.GMM(LINE)
    fresh.load_state_dict(gmm.state_dict())
    assert torch.equal(fresh(pilots).h, gmm(pilots).h)
    assert gmm(pilots.with_y(0 * pilots.y)).h.eq(0).all()
    assert [len(nf.GMM(LINE, count).fit(train).mixture.log_weights) for count in (1, 3)] == [1, 3]


def test_snapshots():
    system = replace(LINE, snapshot_times=(0.0, 1e-3))
    train, h = (spots(count, count)[:, None] * torch.tensor([1, 1j])[:, None, None] for count in (300, 8))
    assert nf.nmse_db(nf.GMM(system).fit(train)(nf.RandomSelection(system, 8).observe(h, 20, 1)).h, h) < -15


def test_wrong_input():
    with pytest.raises(nf.InputError, match="call fit"):
        nf.GMM(LINE)(nf.FullArray(LINE).observe(spots(2, 0), 10, 0))
    for channels, words in ((spots(3, 0), "fewer than 4"), (spots(9, 0) * torch.nan, "NaN"), (spots(9, 0).mT, "shape")):
        with pytest.raises(nf.InputError, match=words):
            nf.GMM(LINE).fit(channels)


def test_the_command_fits_a_scenario_and_cross_fits_a_file(evaluate, tmp_path):
    keys = (
        "estimator=gmm",
        "baselines=[lmmse]",
        "front_end=random_selection",
        "front_end.num_measurements=6",
        "snr_db=[20]",
    )
    drawn = evaluate(
        *keys, "system.num_antennas=16", "system.num_subcarriers=2", "estimator.num_channels=64", "trials=4"
    )
    assert drawn.rows["gmm"]["nmse_db"] < 0
    np.savez(tmp_path / "h.npz", h=spots(200, 0).numpy(), carrier_frequency=28e9, subcarrier_offsets=LINE.offsets)
    rows = evaluate(*keys, f"data.path={tmp_path / 'h.npz'}").rows
    assert rows["gmm"]["nmse_db"] < rows["lmmse"]["nmse_db"] - 3
