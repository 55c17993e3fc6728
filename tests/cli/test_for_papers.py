"""The distance sweep, the table of costs, results.tex and the plots' looks."""

import pytest
import torch
from helpers import SMALL_ARGUMENTS
from matplotlib.markers import MarkerStyle

from nf_torch.evaluation.complexity import count_operations, count_parameters
from nf_torch.evaluation.latex import escaped
from nf_torch.evaluation.looks import ESTIMATORS, SPARES, assign_looks
from nf_torch.evaluation.sources import Source

QUICK = (*SMALL_ARGUMENTS, "trials=2", "snr_db=[10]", "bounds=false")


@pytest.fixture
def figures(monkeypatch):
    """The figures that a run would have saved."""
    drawn = []
    monkeypatch.setattr("nf_torch.evaluation.plots.save_figure", lambda figure, folder, name: drawn.append(figure))
    return drawn


def test_a_distance_sweep_places_the_users_and_marks_the_rayleigh_distance(evaluate, figures, monkeypatch):
    draw, distances = Source.trials, set()

    def watched(self, start, stop):
        trials = draw(self, start, stop)
        distances.update(trials.paths.distance.flatten().tolist())
        return trials

    monkeypatch.setattr(Source, "trials", watched)
    sweep = ("sweep.key=distance", "sweep.values=[10,1,4]", "baselines=[]", "system.antenna_spacing=0.004")
    run = evaluate(*QUICK, *sweep, "plot_style=[column,{lines.linewidth:3}]", plots=True)
    line, rayleigh = figures[0].axes[0].lines
    assert distances == {1, 4, 10} and list(line.get_xdata()) == [1, 4, 10] and not run.err
    assert rayleigh.get_xdata()[0] == pytest.approx(2 * (63 * 0.004) ** 2 * 28e9 / 299_792_458)
    assert figures[0].get_figwidth() == 3.5 and line.get_linewidth() == 3
    cells = " & ".join(f"${row['nmse_db']:.2f}$" for row in run.results["rows"])
    table = (run.folder / "results.tex").read_text()
    assert "Estimator & $10$ & $1$ & $4$ " in table and f"DL-OMP & {cells} " in table


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["distance=0"], "above 0"),
        (["distance=5", "data.path=a.npz"], "leave out one"),
        (["distance=5", "scenario=laplacian"], "scenario=los"),
        (["plot_style=nope"], ".mplstyle"),
        (["plot_style={font.sise:8}"], "rcParams"),
        (["plot_style={font.family:'No such font'}"], "an installed one"),
    ],
)
def test_mistakes_are_refused_before_the_run(evaluate, arguments, remedy):
    run = evaluate(*QUICK, *arguments)
    assert remedy in run.error and not run.folder.exists()


@pytest.mark.parametrize(("dtype", "multiply_add"), [(torch.float32, 2), (torch.complex64, 8)])
def test_products_are_counted_in_real_operations(dtype, multiply_add):
    layer, x = torch.nn.Linear(5, 3, dtype=dtype), torch.ones(4, 5, dtype=dtype)
    row = count_operations(lambda: (torch.fft.fft(layer(x)), x @ x[0], torch.linalg.inv(torch.eye(2))), trials=4)
    assert row == {"mflop_per_estimate": pytest.approx(multiply_add * (15 + 5) / 1e6), "not_counted": "FFTs, solves"}
    assert count_parameters(layer) == 18 * (1 + dtype.is_complex)


OWN = """
import torch, nf_torch as nf
class Own(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(32, 64, bias=False, dtype=torch.complex64)
    def forward(self, pilots):
        return nf.Estimate(self.layer(pilots.y))
"""


def test_a_users_estimator_gets_its_costs_and_keeps_its_look_across_studies(evaluate, figures, tmp_path):
    first = "我的_1"
    # A name that would take the same spare look, were it alone.
    second = next(
        name
        for name in map("方{}".format, range(99))
        if assign_looks([name])[name][1:] == assign_looks([first])[first][1:]
    )
    files = {
        "own_for_costs.py": OWN,
        "conf/estimator/own.yaml": "_target_: own_for_costs.Own",
        "conf/experiment/a.yaml": f"baselines: [{{estimator: own, name: {first}}}]\nextras: [complexity]",
        "conf/experiment/b.yaml": f"baselines: [{{estimator: ls, name: {second}}}, {{estimator: own, name: {first}}}]",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("# @package _global_\n" * ("experiment" in name) + text, "utf-8")
    plots = "plots=[accuracy_against_time]"
    run = evaluate("--config-dir", "conf", *QUICK, "studies=[a,b]", plots, plots=True)
    ours, own = run.results["rows"][:2]
    assert ours["parameters"] == 0 and own["parameters"] == 2 * 32 * 64
    assert own["mflop_per_estimate"] == pytest.approx(8 * 4 * 32 * 64 / 1e6) and "misses FFTs" in run.out
    table = (run.folder / "results.tex").read_text("utf-8")
    assert table.count(r"\toprule") == 2 and r"我的\_1 & " in table and r"$4\,096$" in table
    assert run.out.count("font lacks") == 1 and "lacks 我的方," in run.out and "Glyph" not in run.err

    assert evaluate(f"redraw={run.folder / 'b'}").code == 0
    a, b, again = (
        {line.get_label(): (line.get_color(), line.get_marker()) for line in figure.axes[0].lines} for figure in figures
    )
    assert a[first] == b[first] != b[second] and again == b


def test_no_two_estimators_share_a_colour_or_a_marker():
    names = [*ESTIMATORS, *(f"mine_{index}" for index in range(len(SPARES) + 10))]
    looks = assign_looks(names)
    markers = [MarkerStyle(looks[name].marker) for name in names]
    shapes = {each.get_path().transformed(each.get_transform()).vertices.round(3).tobytes() for each in markers}
    assert len(shapes) == len({looks[name].colour for name in names}) == len(names)


def test_labels_are_escaped_for_latex():
    assert escaped("[a_b] & 5%\n$x^{2}$ #\\") == r"{[}a\_b] \& 5\% \$x\textasciicircum{}\{2\}\$ \#\textbackslash{}"
