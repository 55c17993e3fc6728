"""The steps of an evaluation, from its config."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nf_torch.cli.build import build_snrs, build_source
from nf_torch.cli.config import Composer, Config, as_list
from nf_torch.cli.contenders import build_contenders
from nf_torch.cli.link import link_step
from nf_torch.errors import InputError, check_choice, check_flag, check_positive
from nf_torch.evaluation.analyses import Coherence, Correlation, Recovery
from nf_torch.evaluation.extras import EXTRAS
from nf_torch.evaluation.processes import Processes
from nf_torch.evaluation.runner import Comparison
from nf_torch.evaluation.sources import Source
from nf_torch.evaluation.speed import Speed
from nf_torch.evaluation.sweep import Step, Task
from nf_torch.files.arrays import FORMATS
from nf_torch.interop.sionna_uplink import UplinkSettings

Origin = Source | UplinkSettings

TASKS: dict[str, Callable[[Comparison], Task]] = {
    "compare": lambda comparison: comparison,
    "speed": Speed,
    "correlation": Correlation,
    "coherence": Coherence,
    "recovery": Recovery,
}


def _estimate_formats(config: Config) -> list[str]:
    """Always npz. Unless the config says otherwise, MATLAB data also get their estimates back as .mat."""
    extra = config["save_estimates"]
    if extra is None and str(config["data"]["path"]).lower().endswith(".mat"):
        extra = "mat"
    return list(dict.fromkeys(["npz", *(check_choice("save_estimates", name, FORMATS) for name in as_list(extra))]))


def _task(config: Config, source: Source, folder: Path, processes: Processes) -> Task:
    budget = check_positive("memory_budget_mb", config["memory_budget_mb"])
    comparison = Comparison(
        source,
        build_contenders(config, source),
        budget,
        folder=folder,
        estimate_formats=_estimate_formats(config),
        export_format=config["export"] and check_choice("export", config["export"], FORMATS),
        processes=processes,
        bounds=check_flag("bounds", config["bounds"]),
        extras=[check_choice("an entry of extras", name, EXTRAS) for name in as_list(config["extras"])],
    )
    return TASKS[check_choice("task", config["task"], [*TASKS, "link"])](comparison)


def _step(config: Config, labels: dict[str, Any], folder: Path, processes: Processes) -> tuple[Step, Origin]:
    if config["task"] == "link":
        return link_step(config, labels)
    source = build_source(config)
    snrs: Sequence[float | None] = build_snrs("snr_db", config["snr_db"])
    if source.front_end is None:
        snrs = [source.recorded_snr_db]
    if config["estimates"] and (len(snrs) > 1 or labels):
        raise InputError(
            "A file of estimates belongs to one point; give the data.path that it was made for, and no sweep."
        )
    if "distance" in labels:  # The plots mark it, and are drawn from the rows alone.
        labels = labels | {"rayleigh_distance_m": 2 * source.system.aperture**2 / source.system.wavelength}
    build = partial(_task, config, source, folder, processes)
    build()  # A mistake in the last step should not wait for the first to finish.
    return Step(labels, snrs, source.num_trials, build), source


def build_steps(composer: Composer, config: Config, folder: Path, processes: Processes) -> tuple[list[Step], Origin]:
    """One step for each swept value, and the first one's source."""
    key, values = config["sweep"]["key"], as_list(config["sweep"]["values"])
    if key is None and not values:
        step, source = _step(config, {}, folder, processes)
        return [step], source
    if not isinstance(key, str) or not values:
        raise InputError("A sweep needs a key and values; give both, such as sweep.key=num_paths 'sweep.values=[1,2]'.")
    if key == "snr_db":
        raise InputError("Every run sweeps the SNR already; give 'snr_db=[0,10]' in place of sweep.key=snr_db.")
    if key == "estimator":
        raise InputError(
            "Estimators are compared within a run; give 'baselines=[a,b]' in place of sweep.key=estimator."
        )
    # Resuming identifies the points by their values.
    values = config["sweep"]["values"] = [value for index, value in enumerate(values) if value not in values[:index]]
    steps = [
        _step(
            composer.replacing(key, json.dumps(value, ensure_ascii=False)).compose(),
            {key: value},
            folder / f"step_{index}",
            processes,
        )
        for index, value in enumerate(values)
    ]
    return [step for step, _ in steps], steps[0][1]
