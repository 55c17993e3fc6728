"""The `evaluate.py` command."""

import json
from pathlib import Path

from nf_torch.cli.config import Composer, Config, as_list, output_folder
from nf_torch.cli.entry import launch
from nf_torch.cli.report import Report
from nf_torch.cli.tasks import build_steps
from nf_torch.errors import check_flag
from nf_torch.evaluation.sweep import run_steps, start_or_resume
from nf_torch.files.results import Outcome, Results


def main() -> None:
    """Compare estimators as the command line asks."""
    launch("evaluate", _job)


def _job(composer: Composer) -> None:
    config = composer.compose()
    report = Report()
    if config["redraw"] is not None:
        _redraw(Path(str(config["redraw"])).expanduser(), report)
    elif config["studies"]:
        _studies(composer, config, output_folder(config), report)
    else:
        _study(composer, config, output_folder(config), report)


def _redraw(folder: Path, report: Report) -> None:
    """Draw the plots of an earlier run again, from its results.json."""
    results = Results.load(folder)
    for name in as_list(results.config["studies"]):
        if (folder / name / "results.json").exists():
            _redraw(folder / name, report)
    if not results.config["studies"]:
        _draw(results, folder, report)
        report.say(f"Redrew the plots in {folder}")


def _studies(composer: Composer, config: Config, folder: Path, report: Report) -> None:
    """Run each experiment that `studies` names in a folder of its own, and gather their rows."""
    names = [str(name) for name in as_list(config["studies"])]
    composers = [composer.replacing("experiment", name).replacing("studies", "[]") for name in names]
    configs = [each.compose() for each in composers]
    gathered = Results(config=json.loads(json.dumps(config)))
    start_or_resume(folder, gathered, check_flag("overwrite", config["overwrite"]))
    report.say(f"{len(names)} studies. To resume after a stop, add output_dir={folder}")
    for name, each, study in zip(names, composers, configs, strict=True):
        report.say(f"\n{name}: {study['title'] or ''}")
        results = _study(each, study, folder / name, report)
        estimates = [row for row in results.rows if "nmse_db" in row]
        gathered.extend(Outcome(estimates, results.bounds, notes=results.notes), {"study": name})
        gathered.complete = name == names[-1]
        gathered.save(folder)


def _fingerprints(config: Config) -> dict[str, str]:
    """The size and age of each input file: enough to notice that a resumed run would read another."""
    paths = {"data.path": config["data"]["path"], "checkpoint": config["checkpoint"]}
    files = {key: Path(str(path)).expanduser() for key, path in paths.items()}
    return {key: f"{file.stat().st_size} {file.stat().st_mtime_ns}" for key, file in files.items() if file.is_file()}


def _study(composer: Composer, config: Config, folder: Path, report: Report) -> Results:
    """Run, or resume, one sweep."""
    config["plots"] = [str(name) for name in as_list(config["plots"])]
    steps, source = build_steps(composer, config, folder)
    fresh = Results(config=json.loads(json.dumps(config)), inputs=_fingerprints(config))
    results = start_or_resume(folder, fresh, check_flag("overwrite", config["overwrite"]))
    points = sum(len(step.snrs) for step in steps)
    report.describe(source)
    report.say(f"Writing to {folder}")
    if results.finished:
        report.say(
            f"Resuming: {len(results.finished)} of {points} points are in {folder} (overwrite=true starts anew)."
        )

    def finished(outcome: Outcome) -> None:
        results.save(folder)
        report.finished(outcome, config["sweep"]["key"], len(results.finished), points)

    try:
        with report.progress(sum(step.trials * len(step.snrs) for step in steps)) as advance:
            run_steps(steps, results, advance, finished)
    except KeyboardInterrupt:
        if results.finished:
            report.results(results)
        report.say(
            f"Stopped after {len(results.finished)} of {points} points. The same command resumes, given output_dir."
        )
        raise
    results.save(folder)
    report.results(results)
    _draw(results, folder, report)
    from nf_torch.evaluation.events import write_events  # Slow to import.

    write_events(results, folder / "tensorboard")
    report.say(f"Results, plots and TensorBoard events are in {folder}")
    return results


def _draw(results: Results, folder: Path, report: Report) -> None:
    from nf_torch.evaluation.plots import draw_plots  # Slow to import; the first output should not wait.

    for name in draw_plots(results, folder):
        report.say(f"note: The results have no {name} to plot; name a column of results.csv in plots.")
