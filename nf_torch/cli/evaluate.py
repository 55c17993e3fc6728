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
    _study(composer, config, output_folder(config), Report())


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
            f"Stopped after {len(results.finished)} of {points} points. Run again with output_dir={folder} to resume."
        )
        raise
    results.save(folder)
    report.results(results)
    _present(results, folder)
    report.say(f"Results, plots and TensorBoard events are in {folder}")
    return results


def _present(results: Results, folder: Path) -> None:
    # These imports take seconds, which the first output should not wait for.
    from nf_torch.evaluation.events import write_events
    from nf_torch.evaluation.plots import draw_plots

    draw_plots(results, folder)
    write_events(results, folder / "tensorboard")
