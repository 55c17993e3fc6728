import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import nf_torch as nf

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
OWN_CONFIGS = f"--config-dir={EXAMPLES / 'conf'}"


def printed_db(name, capsys):
    runpy.run_path(str(EXAMPLES / name))
    return [float(value) for value in re.findall(r"(-?[\d.]+) dB", capsys.readouterr().out)]


def test_quickstart(capsys):
    classical, unfolded, coherent = printed_db("quickstart.py", capsys)
    assert coherent < -37 and coherent < unfolded < classical


def test_a_network_learns_through_dlomp(capsys):
    before, after = printed_db("network.py", capsys)
    assert after < before - 6


def test_your_own_estimator_joins_a_comparison(evaluate):
    rows = evaluate(OWN_CONFIGS, "estimator=mine", "baselines=[ls]", "snr_db=0", "trials=4", "refine=true").rows
    assert list(rows) == ["mine", "ls"] and rows["mine"]["nmse_db"] < rows["ls"]["nmse_db"] - 1


def test_the_config_for_a_matlab_file(evaluate, shared):
    run = evaluate(OWN_CONFIGS, "experiment=matlab_file", f"data.path={shared / 'matlab_style.mat'}", "baselines=[]")
    assert run.rows["dlomp_coherent"]["nmse_db"] < -32 and (run.folder / "estimates_dlomp_coherent.mat").exists()


def test_the_ray_traced_sample(evaluate):
    arguments = ("estimator=dlomp_coherent", "front_end=random_selection", "snr_db=10", "trials=6", "baselines=[]")
    row = evaluate(f"data.path={EXAMPLES / 'street.npz'}", *arguments).rows["dlomp_coherent"]
    assert row["nmse_db"] < -24 and row["position_median_m"] < 0.5


def test_the_ray_tracer_made_the_sample(tmp_path):
    pytest.importorskip("sionna.rt", reason="needs the raytracing extra")
    subprocess.run([sys.executable, EXAMPLES / "ray_trace.py", tmp_path / "one.npz", "--users=1"], check=True)
    assert (
        nf.nmse_db(nf.load_data(tmp_path / "one.npz").channels(), nf.load_data(EXAMPLES / "street.npz").channels(0, 1))
        < -20
    )


def test_my_paper_writes_its_figures_and_tables(evaluate):
    few = ("trials=2", "snr_db=10", "system.num_subcarriers=4")
    folder = evaluate(OWN_CONFIGS, "experiment=my_paper", *few, plots=True).folder
    assert all((folder / study / "nmse_db.pdf").exists() for study in ("my_pilots", "my_distance"))
    table = (folder / "my_costs/results.tex").read_text()
    assert all(name in table for name in (r"my\_layer", "SOMP", "SIGW", "MUSIC", "FLOP"))
