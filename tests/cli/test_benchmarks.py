"""`experiment=benchmarks`."""

import pytest
import torch

import nf_torch as nf
from nf_torch.evaluation.published import AgainstPeer, Peer
from nf_torch.evaluation.sources import Source

TINY = """
law: [scenario=laplacian, system=narrowband, system.num_antennas=16, front_end=full]
noise: fixed
trials: 4
peer: {name: Rival, source: A paper, obtained: Read off a plot, metric: total_over_total,
       figures: [{snr_db: 0, nmse_db: -50}, {snr_db: 10, nmse_db: 5}]}
"""


def test_a_stopped_run_resumes_with_its_prior_and_shows_a_loss(evaluate, monkeypatch, tmp_path):
    (tmp_path / "conf" / "benchmark").mkdir(parents=True)
    (tmp_path / "conf" / "benchmark" / "tiny.yaml").write_text(TINY)
    arguments = (f"--config-dir={tmp_path / 'conf'}", "benchmarks=[tiny]", "site.trials=20", "site.steps=0")
    measure, calls = AgainstPeer.measure, []

    def stopping(self, snr_db, advance):
        calls.append(snr_db)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return measure(self, snr_db, advance)

    monkeypatch.setattr(AgainstPeer, "measure", stopping)
    stopped = evaluate(*arguments)
    assert stopped.code == 130
    monkeypatch.delattr("nf_torch.cli.site.learn_site")
    run = evaluate(*arguments, folder=stopped.folder)
    rows = run.results["rows"]
    assert calls == [0, 10, 10] and run.results["complete"] and "A paper). Read off a plot" in run.out
    assert [row["estimator"] for row in rows] == ["shipped", "site_prior"] * 2
    assert [row["gap_to_peer_db"] > 0 for row in rows] == [True, True, False, False]
    assert rows[0]["gap_to_peer_db"] == pytest.approx(rows[0]["total_nmse_db"] + 50)


def test_the_laws_without_a_site_learn_no_prior(evaluate, monkeypatch):
    monkeypatch.setattr("nf_torch.cli.benchmarks.load_checkpoint", lambda name, system: nf.LeastSquares(system))
    run = evaluate("benchmarks=[thz_clusters,thz_clusters_32_rows,sources]", "trials=1")
    rows = run.results["rows"]
    assert [row["peer_nmse_db"] for row in rows] == [-5.6, -12, -17.9, -8.1, -1, -5.2, -5.1]
    assert {row["estimator"] for row in rows} == {"shipped"} and not list(run.folder.glob("*/best.ckpt"))


def test_mistakes_name_the_remedy(evaluate):
    assert "cdl_c, diffusion" in evaluate("experiment=benchmarks", "benchmarks=[vea]").error
    assert "snr_db would do nothing" in evaluate("experiment=benchmarks", "snr_db=5").error


def test_fixed_noise_gives_least_squares_its_known_errors():
    system = nf.System(32, num_subcarriers=1)
    source = Source(system, nf.LaplacianClusters(1), nf.FullArray(system), 200)
    peer = Peer("", "", "", "mean_of_ratios", [{"snr_db": 10, "nmse_db": -10}])
    task = AgainstPeer(source, "fixed", peer, {"ls": nf.LeastSquares(system)})
    variance = task.pilots(source.trials(0, 4).h, 0, 10).noise_variance
    assert torch.allclose(variance, torch.full_like(variance, 0.1))
    (row,) = task.measure(10, lambda done: None).rows
    assert row["total_nmse_db"] == pytest.approx(-10, abs=0.6) and row["nmse_db"] > row["total_nmse_db"] + 1
