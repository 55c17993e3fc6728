"""The laws of published estimators."""

import numpy as np
import pytest
import torch

import nf_torch as nf
from nf_torch.channels.laws.independent_sources import IndependentSources
from nf_torch.channels.laws.ray_clusters import RayClusters

LINE = nf.System(128, num_subcarriers=1, distance_range=(2.2, 100))
PORTS = nf.System(64, 40e9, 1, snapshot_port=range(16))
LAWS = {
    "vae_0db": (nf.LaplacianClusters, {}, LINE),
    "mixture_10db": (nf.LaplacianClusters, {"num_clusters": 1}, LINE),
    "diffusion_0db": (nf.LaplacianClusters, {}, PORTS),
    "cdl_c_train": (nf.CDL, {}, PORTS),
    "sdl_lista_18db": (nf.PreferredDirections, {}, LINE),
}


def statistics_db(h):
    """The mean power in 4 sectors, in the strongest beams, and in the strongest modes over the ports."""
    h = h.reshape(len(h), -1, h.shape[-1])
    h = h / np.linalg.norm(h, axis=(1, 2), keepdims=True)
    beams = (abs(np.fft.fft(h)) ** 2).mean(1)
    modes = (np.linalg.svd(h, compute_uv=False) ** 2).mean(0)[:8]
    sectors = np.roll(beams.mean(0), h.shape[-1] // 8).reshape(4, -1).mean(1)
    return 10 * np.log10([*sectors, *np.sort(beams)[:, ::-1].mean(0)[[0, 3, 15, 31]], *modes])


@pytest.mark.parametrize("name", LAWS)
def test_a_law_has_the_statistics_of_another_generator(shared, name):
    law, arguments, system = LAWS[name]
    theirs = np.load(shared / "benchmarks" / f"{name}.npz")["h"]
    ours = law(**arguments).draw(system, 400).h.numpy()
    assert statistics_db(ours) == pytest.approx(statistics_db(theirs), abs=1.2)


@pytest.mark.parametrize("name", LAWS)
def test_a_trial_depends_on_its_index_and_stream_alone(name):
    law, arguments, system = LAWS[name]
    draw = law(**arguments).draw
    h = draw(system, 64).h
    assert h.shape[1:] == (*system.snapshot_axis, 1, system.num_antennas)
    assert h.abs().square().mean() == pytest.approx(1, abs=0.2)
    assert torch.allclose(draw(system, 2, first_trial=3, dtype=torch.complex128).h.to(h), h[3:5], atol=2e-3)
    assert not torch.allclose(draw(system, 2, stream="training").h, h[:2], atol=0.1)


@pytest.mark.parametrize("law", [nf.LaplacianClusters, nf.CDL, nf.PreferredDirections])
def test_a_law_refuses_a_band_and_a_panel(law):
    with pytest.raises(nf.InputError, match="system=narrowband"):
        law().draw(nf.System(16), 1)
    with pytest.raises(nf.InputError, match="uniform line"):
        law().draw(nf.System.panel(4, 4, num_subcarriers=1), 1)


def test_two_bits_give_qpsk_pilots():
    combiner = nf.Hybrid(LINE, 8, bits=2).matrix * 128**0.5
    assert torch.allclose(combiner**4, -torch.ones_like(combiner), atol=1e-4) and len(combiner.angle().unique()) == 4


def test_ray_clusters_have_the_statistics_of_another_generator(shared):
    def statistics(h):
        """In dB: the mean power, that of the modes over the band, and that of the strongest beams."""
        modes = (np.linalg.svd(h, compute_uv=False) ** 2).mean(0)[[0, 3, 7, 15, 19]]
        beams = np.sort(abs(np.fft.fft(h)) ** 2)[..., ::-1].mean((0, 1))[[0, 7, 31, 63]]
        return 10 * np.log10([np.mean(abs(h) ** 2), *modes, *beams])

    data = nf.load_data(shared / "benchmarks" / "thz_clusters_0db.npz", check_fit=False)
    ours = RayClusters().draw(data.system, 32).h
    assert statistics(ours.numpy()) == pytest.approx(statistics(data.channels().numpy()), abs=1.5)
    assert nf.nmse_db(RayClusters().draw(data.system, 1, first_trial=3, dtype=torch.complex128).h, ours[3:4]) < -60


def test_independent_sources_have_the_statistics_of_another_generator(shared):
    def statistics(h):
        """In dB: the power of the three modes over the ports, in the strongest beams, and in two sectors."""
        modes = (np.linalg.svd(h[:, :, 0], compute_uv=False) ** 2).mean(0)[:3]
        beams = (abs(np.fft.fft(h[:, :, 0])) ** 2).mean(1)
        sectors = beams[:, 14:24].mean(), beams[:, 24:32].mean()
        return 10 * np.log10([*modes, *np.sort(beams)[:, ::-1].mean(0)[[0, 2, 5]], *sectors])

    theirs = np.load(shared / "benchmarks" / "sources_0db.npz")
    system = nf.System(64, num_subcarriers=1, snapshot_port=range(64), distance_range=tuple(theirs["distance_range"]))
    ours = IndependentSources().draw(system, 200).h.numpy()
    assert statistics(ours) == pytest.approx(statistics(theirs["h"]), abs=1)


def test_orthonormal_rows_span_those_of_the_phase_shifters():
    plain, rows = (nf.Hybrid(LINE, 8, bits=8, orthonormal=each).matrix[0] for each in (False, True))
    torch.testing.assert_close(rows @ rows.mH, torch.eye(8).to(rows))
    torch.testing.assert_close(plain @ rows.mH @ rows, plain)
