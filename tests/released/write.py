"""Writes what users keep from this release, and its answers, into a folder named after the version.

Run it once, on the released commit, from the repository's root:

    PYTHONPATH=.:tests python -m released.write

A release's folder is never written again: it stands for the files that users already have.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import torch
import yaml
from released import programs
from released.programs import leaves, overrides

import nf_torch as nf
from nf_torch.cli.evaluate import main as evaluate
from nf_torch.cli.train import main as train

ROOT = programs.HERE.parents[1]
ESTIMATORS = ("DLOMP", "CoherentDLOMP", "PolarOMP", "LeastSquares", "GenieLS", "Refined", "LMMSE", "WithDiffuse")
ESTIMATORS += ("GMM", "Unrolled", "SionnaEstimator")
FRONT_ENDS = ("FrontEnd", "FullArray", "Hybrid", "RandomSelection", "TwoSubarrays")
# As docs/contributing.md lists them.
METHODS = (
    *(f"{name}.draw" for name in ("Scenario", "Clustered", "PartlyVisible", "TR38901")),
    *(f"System.{shape}" for shape in ("panel", "modular", "ring")),
    "LMMSE.fit",
    "GMM.fit",
    "Pilots.whitened",
    "DataSet.channels",
    "DataSet.pilots",
    *(f"{name}.{method}" for name in FRONT_ENDS for method in ("observe", "measure", "back_project")),
    *(f"{name}.forward" for name in ESTIMATORS),
)
TRAINING_EXPERIMENTS = ("calibration", "short", "site", "smoke")

SMALL = [*overrides({f"system.{key}": value for key, value in programs.SIZES.items()}), "front_end.num_measurements=32"]
PANEL = [
    "system=panel",
    *overrides({f"system.{key}": value for key, value in (programs.PANEL_SIZES | {"rows": 4, "columns": 8}).items()}),
    "front_end.num_measurements=16",
]
SNAPSHOTS = overrides({f"system.{key}": getattr(programs.MOVING, key) for key in ("snapshot_times", "snapshot_port")})
DATA = {
    "data.mat": ["front_end=two_subarrays", *SMALL],
    "data.npz": ["front_end=hybrid", "front_end.per_trial=false", *SMALL],
    "data.h5": ["front_end=random_selection", *SMALL],
    "panel.npz": ["front_end=random_selection", *PANEL, "system.polarisations=2"],
    "coloured_panel.mat": ["front_end=hybrid", "front_end.per_trial=false", "noise_at=antennas", *PANEL],
    "coloured_panel.h5": ["front_end=hybrid", "noise_at=antennas", *PANEL],
    "snapshots.npz": ["front_end=random_selection", *SMALL, *SNAPSHOTS],
    "snapshots.mat": ["front_end=hybrid", "front_end.per_trial=false", *SMALL, *SNAPSHOTS],
}
SITE = [
    "experiment=site",
    "scenario=laplacian",
    *SMALL[:-1],
    "system.num_subcarriers=1",
    "site.trials=400",
    "site.steps=60",
]
FINISHED = ["data.path=data.mat", "num_paths=2", "trials=2", "baselines=[]", "save_estimates=[mat,h5]"]
STOPPED_EVALUATIONS = {
    "stopped_drawn": [*SMALL, "scenario=multipath", "trials=4", "snr_db=[0,10]"],
    "stopped_file": [
        "estimator=dlomp_coherent",
        "data.path=data.npz",
        "data.keys.y=none",
        "front_end=random_selection",
        "front_end.num_measurements=32",
        "baselines=[ls]",
        "snr_db=[20,30]",
    ],
}
# Every key that a recipe sets is given, because recipes may change.
RECIPE = {
    "trainer.max_epochs": 2,
    "scenario.max_excess_distance": 0,
    "training.snr_db": [0, 20],
    "training.energy_db": None,
    "training.num_paths": [2],
    "training.num_subcarriers": [8],
    "training.auto_share": 0,
    "training.independent_gains_share": 0,
    "training.clustered_share": 0,
    "training.groups": 1,
    "training.group_size": 4,
    "training.steps_per_epoch": 2,
    "training.learning_rate": 0.01,
    "training.network_learning_rate": 0.005,
    "training.patience": 6,
    "training.validation_snr_db": [10],
    "training.validation_cases": [[8, 2]],
    "training.validation_trials": 2,
}
STOPPED_TRAININGS = {
    "training_dlomp": ["estimator=dlomp_unfolded", *SMALL, *overrides(RECIPE)],
    "training_coherent": ["estimator=dlomp_coherent_unfolded", *SMALL, *overrides(RECIPE)],
    "training_diffuse": [
        "estimator=dlomp_coherent_unfolded",
        *SMALL,
        *overrides(RECIPE | {"training.clustered_share": 1, "training.clustered_group_size": 4}),
    ],
    "training_calibration": ["experiment=calibration", "data.path=data.h5", "num_paths=2", *overrides(RECIPE)],
}
CALIBRATION = RECIPE | {
    "training.snr_db": [20],
    "training.group_size": 32,
    "training.steps_per_epoch": 40,
    "training.network_learning_rate": 0.03,
}


class Output(io.StringIO):
    """Takes a command's output, and presses Ctrl-C at the first after `stop_at` has been saved."""

    def __init__(self, stop_at):
        super().__init__()
        self.stop_at = stop_at

    def write(self, text):
        if self.stop_at and Path(self.stop_at).exists():
            self.stop_at = None
            raise KeyboardInterrupt
        return super().write(text)


def run(main, *arguments, stop_at=None):
    sys.argv = ["command", *arguments]
    with contextlib.redirect_stdout(Output(stop_at)) as output:
        try:
            main()
        except SystemExit as stop:
            if stop.code and (stop_at is None or isinstance(stop.code, str)):
                raise
    return output.getvalue()


def rows(folder):
    return json.loads(Path(folder, "results.json").read_text())["rows"]


def surface():
    names = [f"{module}:{name}" for module, content in programs.MODULES.items() for name in content.__all__]
    found = {name: programs.find(name) for name in names}
    errors = {name: each for name, each in found.items() if inspect.isclass(each) and issubclass(each, Exception)}
    classes = {name: each for name, each in found.items() if dataclasses.is_dataclass(each)}
    # Only load_data makes a DataSet.
    called = [name for name in names if name not in errors and name != "nf_torch:DataSet"]
    called += [f"nf_torch:{method}" for method in METHODS]
    return {
        "names": names,
        "arguments": {name: programs.arguments(programs.find(name)) for name in called},
        "fields": {name: programs.fields(each) for name, each in classes.items()},
        "properties": {
            name: [key for key, value in inspect.getmembers(each) if isinstance(value, property) and key[0] != "_"]
            for name, each in classes.items()
        },
        "errors": {name: [base.__name__ for base in each.__mro__[1:-2]] for name, each in errors.items()},
    }


def configs():
    """The keys of both commands, of every option of every group, and those that each experiment changes."""

    def composed(main, *arguments):
        return leaves(yaml.safe_load(run(main, "--cfg=job", "--resolve", *arguments)))

    def options(group):
        return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))

    def changes(command, choice):
        values = composed(mains[command], choice)
        return {"command": command, "keys": dict(item for item in values.items() if item not in base[command].items())}

    mains = {"evaluate": evaluate, "train": train}
    base = {command: composed(main) for command, main in mains.items()}
    groups = {}
    for group in ("estimator", "front_end", "scenario", "system", "trainer"):
        for option in options(group):
            values = composed(train if group == "trainer" else evaluate, f"{group}={option}")
            groups.setdefault(group, {})[option] = {k: v for k, v in values.items() if k.startswith(f"{group}.")}
    set_ups = {f"recipe={name}": changes("train", f"recipe={name}") for name in options("recipe")}
    for name in options("experiment"):
        command = "train" if name in TRAINING_EXPERIMENTS else "evaluate"
        set_ups[f"experiment={name}"] = changes(command, f"experiment={name}")
    return {"commands": base, "groups": groups, "set_ups": set_ups}


def write_files(release, scratch):
    """Write the files into `release`, which is the working folder, so that they record no path. Returns the answers."""
    for name, choice in DATA.items():
        drawn = ("scenario.num_paths=2", "estimator=ls", "baselines=[]", "snr_db=20", "trials=4", "plots=[]")
        ending = name.partition(".")[2]
        run(evaluate, *choice, *drawn, f"export={ending}", f"output_dir={scratch / name}")
        shutil.copy(scratch / name / f"data_20dB.{ending}", name)
    for path in (ROOT / "checkpoints").glob("*.ckpt"):
        shutil.copy(path, path.name)
    for name, errors in (("calibration", {}), ("dispersive_calibration", programs.DISPERSIVE_ERRORS)):
        keys = CALIBRATION | {f"scenario.{key}": value for key, value in errors.items()}
        run(train, "experiment=calibration", *SMALL, *overrides(keys), f"output_dir={scratch / name}")
        shutil.copy(scratch / name / "best.ckpt", f"{name}.ckpt")
    run(train, *SITE, f"output_dir={scratch / 'site'}")
    shutil.copy(scratch / "site" / "best.ckpt", "site.ckpt")
    run(evaluate, *FINISHED, "output_dir=finished")

    evaluations = {}
    for name, arguments in STOPPED_EVALUATIONS.items():
        run(evaluate, *arguments, f"output_dir={name}", stop_at=f"{name}/results.json")
        run(evaluate, *arguments, f"output_dir={scratch / name}")
        evaluations[name] = {"arguments": arguments, "rows": rows(scratch / name)}
    for name, arguments in STOPPED_TRAININGS.items():
        run(train, *arguments, f"output_dir={name}", stop_at=f"{name}/last.ckpt")
    run(train, *STOPPED_TRAININGS["training_dlomp"], f"output_dir={scratch / 'unbroken'}")
    torch.save(torch.load(scratch / "unbroken" / "last.ckpt", weights_only=True)["weights"], "unbroken_weights.pt")

    for events in release.glob("*/tensorboard"):  # Their names hold the host's.
        shutil.rmtree(events)
    for picture in [*release.glob("*/*.png"), *release.glob("*/*.pdf")]:
        picture.unlink()
    return {
        "data": {name: programs.contents(name) for name in DATA},
        "finished": FINISHED,
        "stopped_evaluations": evaluations,
        "stopped_trainings": STOPPED_TRAININGS,
        "fixed": {name: programs.fixed_answer(name, release) for name in programs.FIXED},
        "coherent": {name: programs.coherent_answer(name, release) for name in programs.COHERENT},
        "diffuse": {name: programs.diffuse_answer(name, release) for name in programs.DIFFUSE},
        "improving": {name: programs.improving_answer(name, release) for name in programs.IMPROVING},
    }


def save(path, content):
    """JSON with each innermost list or mapping on one line."""
    text = json.dumps(content, indent=1)
    text = re.sub(r"[\[{]\n[^\[\]{}]*[\]}]", lambda match: re.sub(r"\n *", " ", match[0]), text)
    path.write_text(text + "\n")


def main():
    release = programs.HERE / f"v{nf.__version__.replace('.', '_')}"
    if release.exists():
        sys.exit(f"{release} exists, and a release's files are never written again; raise the version first.")
    release.mkdir()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(release):
        save(release / "answers.json", write_files(release, Path(scratch)))
        save(release / "surface.json", surface())
        save(release / "configs.json", configs())


if __name__ == "__main__":
    main()
