"""The `evaluate.py` command."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from nf_torch.cli.benchmarks import benchmark_steps
from nf_torch.cli.config import Composer, Config, as_list, output_folder
from nf_torch.cli.contenders import build_contenders
from nf_torch.cli.entry import launch
from nf_torch.cli.inputs import earlier_outputs, fingerprints
from nf_torch.cli.report import Report
from nf_torch.cli.tasks import build_steps
from nf_torch.diagnosis.dataset import DataSet
from nf_torch.errors import InputError, InputWarning, check_count, check_flag
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.evaluation.glyphs import glyph_note, missing_glyphs
from nf_torch.evaluation.latex import write_latex
from nf_torch.evaluation.link import target_notes
from nf_torch.evaluation.pictures.run import draw_pictures, picture_paths
from nf_torch.evaluation.processes import Processes, joined
from nf_torch.evaluation.sources import Source
from nf_torch.evaluation.sweep import Step, run_steps, start_or_resume
from nf_torch.files.results import Outcome, Results


def main() -> None:
    """Compare estimators as the command line asks."""
    with joined() as processes:
        launch("evaluate", partial(_job, processes))


def _job(processes: Processes, composer: Composer) -> None:
    # The report is made where the job runs, as a console cannot be pickled.
    Evaluation(processes, Report(quiet=not processes.is_first)).run(composer)


def _check_fit(config: Config, source: Source, data: DataSet) -> None:
    """Diagnose the file as the main estimator sees it, which is through its calibration if it has one."""
    if config["estimator"].get("mode") == "unfolded":
        baselines = config["baselines"] if config["checkpoint"] else []  # The checkpoint may be a baseline's.
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # The run itself gives them.
            estimator = build_contenders(config | {"baselines": baselines, "estimates": {}}, source)[0].estimator
        if isinstance(estimator, CoherentDLOMP):
            data = replace(data, _options=replace(data._options, calibration=estimator.calibration))
    data.check_fit()


def _check_style(config: Config) -> None:
    """A mistake in `plot_style` should not wait for the run to finish."""
    if config["plot_style"] is not None:
        from nf_torch.evaluation.style import fonts_of  # Slow to import.

        fonts_of(config["plot_style"])


def _save(results: Results, folder: Path) -> None:
    """Write results.json, results.csv and results.tex."""
    results.save(folder)
    write_latex(folder, {"": results})


@dataclass(frozen=True)
class Evaluation:
    """Carries out configs. Every process computes; the first one prints and writes."""

    processes: Processes
    report: Report
    _missing_glyphs: list[str] = field(default_factory=list)

    def run(self, composer: Composer) -> None:
        config = composer.compose()
        folder = self.processes.from_first(output_folder(config))
        if config["redraw"] is not None:
            self._redraw(Path(str(config["redraw"])).expanduser(), config["plot_style"])
        elif config["benchmarks"]:
            self._benchmarks(composer, config, folder)
        elif config["studies"]:
            self._studies(composer, config, folder)
        else:
            self._study(composer, config, folder)
        if self._missing_glyphs:
            self.report.say(f"note: {glyph_note(self._missing_glyphs)}")

    def _start(self, config: Config, folder: Path) -> Results:
        # JSON has no infinity. As text, a range's far end is still the same when the run resumes.
        results = Results(config=json.loads(json.dumps(config), parse_constant=str), inputs=fingerprints(config))
        overwrite, stale = check_flag("overwrite", config["overwrite"]), earlier_outputs(config, folder)
        if self.processes.is_first:
            results = start_or_resume(folder, results, overwrite)
            if overwrite and (folder / "results.json").exists():
                for path in stale:  # They would pass for the new run's.
                    path.unlink()
        return self.processes.from_first(results)

    def _studies(self, composer: Composer, config: Config, folder: Path) -> None:
        """Run each experiment that `studies` names in a folder of its own, and gather their rows."""
        names = [str(name) for name in as_list(config["studies"])]
        composers = [composer.replacing("experiment", name).replacing("studies", "[]") for name in names]
        configs = [each.compose() for each in composers]
        for study in configs:
            study["plot_style"] = study["plot_style"] or config["plot_style"]
            _check_style(study)
        done: dict[str, Results] = {}
        gathered = Results(config=self._start(config, folder).config)
        self.report.say(f"{len(names)} studies. To resume after a stop, add output_dir={folder}")
        for name, each, study in zip(names, composers, configs, strict=True):
            self.report.say(f"\n{name}: {study['title'] or ''}")
            earlier = dict.fromkeys(row["estimator"] for run in done.values() for row in run.rows)
            results = done[name] = self._study(each, study, folder / name, list(earlier))
            estimates = [row for row in results.rows if "nmse_db" in row]
            gathered.extend(Outcome(estimates, results.bounds, notes=results.notes), {"study": name})
            gathered.complete = name == names[-1]
            if self.processes.is_first:
                gathered.save(folder)
                write_latex(folder, done)

    def _benchmarks(self, composer: Composer, config: Config, folder: Path) -> None:
        """Run, or resume, the comparisons with published estimators."""
        if self.processes.count > 1:
            raise InputError("The benchmarks learn their priors in one process; start them without torchrun.")
        config["plots"] = []
        steps = benchmark_steps(composer, config, folder)
        results = self._start(config, folder)
        results.save(folder)  # The priors in this folder belong to this config from now on.
        self._run_steps(steps, results, folder, "benchmark")
        _save(results, folder)
        self.report.results(results)
        self.report.say(f"A negative gap means that we lead. Results and priors are in {folder}")

    def _run_steps(self, steps: list[Step], results: Results, folder: Path, swept: str | None) -> None:
        """Measure the points that `results` lacks, and save after each."""
        report, points = self.report, sum(len(step.snrs) for step in steps)
        if results.finished:
            report.say(f"Resuming: {len(results.finished)} of {points} points are done (overwrite=true starts anew).")

        def finished(outcome: Outcome) -> None:
            if self.processes.is_first:
                _save(results, folder)
                report.finished(outcome, swept, len(results.finished), points)

        report.say(f"Writing to {folder}")
        try:
            with report.progress(sum(step.trials * len(step.snrs) for step in steps)) as advance:
                run_steps(steps, results, advance, finished)
        except KeyboardInterrupt:
            if results.rows:
                report.results(results)
            report.say(f"Stopped after {len(results.finished)} of {points} points; the same output_dir resumes.")
            raise

    def _study(self, composer: Composer, config: Config, folder: Path, earlier: Sequence[str] = ()) -> Results:
        """Run, or resume, one sweep. `earlier` names the estimators of the studies before it."""
        _check_style(config)
        config["plots"] = [str(name) for name in as_list(config["plots"])]
        pictures = check_count("pictures", config["pictures"], 0)
        report, (steps, source) = self.report, build_steps(composer, config, folder, self.processes)
        results = self._start(config, folder)
        results.earlier_estimators = list(earlier)
        files = picture_paths(folder, min(pictures, steps[0].trials) if config["task"] == "compare" else 0)
        undrawn = {index: path for index, path in files.items() if not (results.complete and path.exists())}
        if isinstance(source, Source):
            self._introduce(composer, config, source)
        else:
            report.say(source.summary)
        self._run_steps(steps, results, folder, config["sweep"]["key"])
        results.extend(Outcome(notes=target_notes(results.rows, config["sweep"]["key"])), {})
        if self.processes.is_first:
            _save(results, folder)
            report.results(results)
            self._draw(results, folder)
            with missing_glyphs(self._missing_glyphs):
                draw_pictures(steps[0], undrawn, config["plot_style"])
            from nf_torch.evaluation.events import write_events  # Slow to import.

            write_events(results, folder / "tensorboard", files)
            if files:
                report.say(f"A picture of the first estimate is in {files[0]}")
            report.say(f"Results, plots and TensorBoard events are in {folder}")
        return results

    def _introduce(self, composer: Composer, config: Config, source: Source) -> None:
        """Say what is about to run, and what does not fit."""
        report = self.report
        report.describe(source)
        if source.front_end is None and composer.sets("snr_db", "front_end", "noise_at"):
            report.say(
                "note: The file has pilots, so snr_db and front_end do nothing; data.keys.y=none simulates new ones."
            )
        if (config["trials"] or 0) > source.num_trials:
            report.say(f"note: The file has only {source.num_trials} of the {config['trials']} trials.")
        if isinstance(source.origin, DataSet) and self.processes.is_first:
            _check_fit(config, source, source.origin)

    def _draw(self, results: Results, folder: Path) -> None:
        from nf_torch.evaluation.plots import draw_plots  # Slow to import; the first output should not wait.

        with missing_glyphs(self._missing_glyphs):
            empty = draw_plots(results, folder)
        for name in empty:
            self.report.say(f"note: The results have no {name} to plot; name a column of results.csv in plots.")

    def _redraw(self, folder: Path, style: object) -> Results:
        """Make an earlier run's plots and results.tex again from its results.json, in another `style` if given."""
        results = Results.load(folder)
        if results.config["studies"]:
            names = [name for name in as_list(results.config["studies"]) if (folder / name / "results.json").exists()]
            write_latex(folder, {name: self._redraw(folder / name, style) for name in names})
            return results
        results.config["plot_style"] = style or results.config.get("plot_style")
        self._draw(results, folder)
        write_latex(folder, {"": results})
        self.report.say(f"Redrew the plots in {folder}")
        return results
