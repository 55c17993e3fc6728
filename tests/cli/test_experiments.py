import json
from pathlib import Path

import pytest
import yaml
from helpers import SMALL_ARGUMENTS

from nf_torch.evaluation.runner import Comparison

CONF = Path(__file__).parents[2] / "conf" / "experiment"
QUICK = (*SMALL_ARGUMENTS, "trials=8", "baselines=[ls]")
SWEEP = ("sweep.key=scenario.num_paths", "sweep.values=[1,2]", "snr_db=[0,10]")
STUDIES = [
    name
    for group in ("paper", "beyond_paper")
    for name in yaml.safe_load((CONF / f"{group}.yaml").read_text())["studies"]
]


def figures(run):
    return [(row["estimator"], row["snr_db"], row["scenario.num_paths"], row["nmse_db"]) for row in run.results["rows"]]


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_runs_and_has_data_for_its_plots(evaluate, monkeypatch, name):
    drawn = []
    monkeypatch.setattr("nf_torch.evaluation.plots.save_figure", lambda figure, folder, plot: drawn.append(plot))
    values = yaml.safe_load((CONF / f"{name}.yaml").read_text()).get("sweep", {}).get("values")
    short = [f"sweep.values=[{values[0]}]"] if values else []
    small = ["system.num_subcarriers=2", "system.distance_range=[10,14]"]
    run = evaluate(f"experiment={name}", "trials=4", "snr_db=[10]", *small, *short, plots=True)
    assert run.results["complete"] and drawn == run.results["config"]["plots"] and "skipped" not in run.out


def test_a_stopped_sweep_resumes_and_loses_nothing(evaluate, monkeypatch, tmp_path):
    measure, calls = Comparison.measure, []

    def stopping(self, snr_db, advance):
        calls.append(snr_db)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return measure(self, snr_db, advance)

    monkeypatch.setattr(Comparison, "measure", stopping)
    stopped = evaluate(*QUICK, *SWEEP)
    saved = json.loads((stopped.folder / "results.json").read_text())
    assert stopped.code == 130 and len(saved["rows"]) == 6 and not saved["complete"]
    resumed = evaluate(*QUICK, *SWEEP, folder=stopped.folder)
    assert len(calls) == 5 and figures(resumed) == figures(evaluate(*QUICK, *SWEEP))


def test_another_run_is_not_overwritten_unasked(evaluate):
    first = evaluate(*QUICK, "snr_db=10")
    before = (first.folder / "results.json").read_bytes()
    assert "another seed" in evaluate(*QUICK, "snr_db=10", "seed=1", folder=first.folder).error
    assert (first.folder / "results.json").read_bytes() == before
    assert evaluate(*QUICK, "snr_db=10", "seed=1", "overwrite=true", folder=first.folder).results["config"]["seed"] == 1


def test_studies_are_gathered_and_can_be_redrawn(evaluate, monkeypatch):
    run = evaluate(
        "experiment=paper", "studies=[correlation,updates]", *QUICK, "sweep.values=[]", "sweep.key=null", plots=True
    )
    assert {row["study"] for row in run.results["rows"]} == {"updates"}
    plot = run.folder / "correlation" / "epsilon_w.png"
    before = plot.read_bytes()
    plot.unlink()
    monkeypatch.delattr(Comparison, "measure")
    assert evaluate(f"redraw={run.folder}").code == 0 and plot.read_bytes() == before


def test_bounds_and_sum_rates_stand_beside_the_rows(evaluate):
    run = evaluate(*QUICK, "snr_db=10", "extras=[sum_rate]", "baselines=[ls,genie_ls]")
    bounds = {row["estimator"]: row for row in run.results["bounds"]}
    assert bounds["crb"]["nmse_db"] < bounds["crb_free"]["nmse_db"] < run.rows["ls"]["nmse_db"]
    best = 4 * 9.33  # Four users, each at log2(1 + 64 · 10) if they did not interfere.
    assert run.rows["ls"]["sum_rate"] < run.rows["dlomp"]["sum_rate"] < bounds["true_channel"]["sum_rate"] < best
    assert bounds["true_channel"]["sum_rate"] > 0.9 * best
