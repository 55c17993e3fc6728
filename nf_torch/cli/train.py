"""The `train.py` command."""

import json
from dataclasses import fields, replace
from pathlib import Path

import torch
from torch import nn

from nf_torch.cli.build import build_device, build_source, instantiate, known_num_paths, scenario_takes
from nf_torch.cli.config import Composer, Config, check_keys, output_folder
from nf_torch.cli.contenders import build_estimator
from nf_torch.cli.entry import launch
from nf_torch.cli.inputs import fingerprints
from nf_torch.cli.site import learn_site_job
from nf_torch.cli.weights import load_front_end
from nf_torch.diagnosis.dataset import DataSet
from nf_torch.errors import InputError, check_count, check_flag
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.files.checkpoint import Checkpoint, added_weights, learns, read_checkpoint
from nf_torch.screening.stage import Screening
from nf_torch.training.calibration import Calibrating
from nf_torch.training.examples import Examples
from nf_torch.training.hooks import is_portable
from nf_torch.training.losses import validation_errors
from nf_torch.training.recipe import Recipe
from nf_torch.unfolding.base import Estimator

FIXED_TRAINER_KEYS = (
    "accumulate_grad_batches",
    "check_val_every_n_epoch",
    "limit_train_batches",
    "limit_val_batches",
    "precision",
    "val_check_interval",
)


def main() -> None:
    """Train an estimator as the command line asks."""
    launch("train", _job)


def build_examples(config: Config) -> Examples:
    """The examples that a training config, or a checkpoint's record of one, describes."""
    source = build_source({**config, "trials": None, "precision": "single", "device": "cpu"})
    settings = dict(check_keys("training", config["training"], [field.name for field in fields(Recipe)]))
    if isinstance(settings.get("loss"), dict):
        settings["loss"] = instantiate("training.loss", settings["loss"], system=source.system)
    recipe = Recipe(**settings)
    return Examples(source, recipe, None if config["num_paths"] is None else known_num_paths(config))


def _set_up(config: Config) -> Config:
    """The config as a checkpoint records it. Checkpoints get shared, so files keep only their names."""
    set_up = json.loads(json.dumps({key: config[key] for key in config if key not in ("output_dir", "overwrite")}))
    for section, key in ((set_up["data"], "path"), (set_up, "checkpoint")):
        section[key] = section[key] and Path(str(section[key])).name
    return set_up | {"inputs": fingerprints(config)}


def _start_calibration(estimator: object, examples: Examples, resumes: bool) -> Calibrating:
    if not isinstance(estimator, CoherentDLOMP) or estimator.mode != "unfolded":
        raise InputError("Only the unfolded coherent estimator calibrates; use estimator=dlomp_coherent_unfolded.")
    calibrating = Calibrating(estimator, examples)
    if isinstance(examples.source.origin, DataSet) and (line := calibrating.coverage.tally.line()):
        print(line)
    if not resumes and calibrating.start():
        print("The antennas' phases are large, so they start from the strongest paths of the first trials.")
    assert estimator.calibration is not None
    truth = "true channels" if examples.training_group(0).h is not None else "pilots alone"
    print(f"Calibrating from {truth}; the score is the share of them that stays unexplained.")
    print(estimator.calibration.blind_spots() or f"The data saw all {estimator.system.num_antennas} antennas.")
    return calibrating


def _stopped_run(config: Config) -> Checkpoint | None:
    """The last checkpoint of the run that this one would resume."""
    last = output_folder(config) / "last.ckpt"
    return read_checkpoint(last) if last.exists() and not check_flag("overwrite", config["overwrite"]) else None


def _composed(composer: Composer) -> Config:
    """The config, less a recipe's excess distance if the scenario has none. One that the user typed is kept."""
    config, key = composer.compose(), "max_excess_distance"
    typed = any(override.lstrip("+").startswith(f"scenario.{key}=") for override in composer.overrides)
    if key in config["scenario"] and not typed and not scenario_takes(config, key):
        del config["scenario"][key]
    return config


def _job(composer: Composer) -> None:
    config = _composed(composer)
    if config["training"]["objective"] == "site":
        return learn_site_job(config, _set_up(config))
    earlier = _stopped_run(config)
    if earlier is not None and earlier["format_version"] == 1 and earlier["kind"] == CoherentDLOMP.kind:
        config = _composed(composer.replacing("recipe", "paths_alone"))
    examples = build_examples(config)
    section = {**config["estimator"], "checkpoint": config["checkpoint"] or "none"}
    front_end = examples.source.front_end
    has_front_end = load_front_end(front_end, config["checkpoint"])
    if has_front_end and not read_checkpoint(str(config["checkpoint"]))["weights"]:
        section["checkpoint"] = "none"
    name, estimator = build_estimator(section, examples.source.system, known_num_paths(config), examples.source.seed)
    if isinstance(estimator, Unfoldable):
        estimator.freeze()
    if not is_portable(estimator) or isinstance(front_end, nn.Module):
        examples = replace(examples, varied=False)
    screening = Screening(**check_keys("screening", config["screening"], [each.name for each in fields(Screening)]))
    for module in estimator.modules():
        if isinstance(module, Estimator):
            module.screening = screening
    calibrates = examples.recipe.objective == "calibration"
    calibrating = _start_calibration(estimator, examples, earlier is not None) if calibrates else None
    if earlier is not None:
        # Weights that a later release added are not in the run's optimiser, and stay as they start.
        added = added_weights(earlier, estimator)
        for parameter in (parameter for name, parameter in estimator.named_parameters() if name in added):
            parameter.requires_grad_(False)
    modules = nn.ModuleList(each for each in (estimator, front_end) if isinstance(each, nn.Module))
    if not any(each.requires_grad for each in modules.parameters()):
        remedy = "use a module with parameters, such as estimator=dlomp_unfolded, and do not freeze every group"
        raise InputError(f"{name} has nothing to learn; {remedy}.")
    if section["checkpoint"] != "none" and not learns(estimator) and not has_front_end:
        raise InputError(f"The checkpoint {config['checkpoint']} has no combiner, and {name} no weights; omit it.")
    # This meets unfit input before anything is written, and gives lazy layers their shapes.
    torch.manual_seed(examples.source.seed % 2**63)
    validation_errors(estimator.eval(), [examples.training_group(0)], examples.recipe.objective, screening)
    estimator.train()

    settings = dict(config["trainer"])
    check_count("trainer.max_epochs", settings.get("max_epochs"))
    if fixed := sorted(set(settings) & set(FIXED_TRAINER_KEYS)):
        raise InputError(f"trainer.{fixed[0]} cannot be changed, as each epoch's checkpoint relies on it; remove it.")
    if settings.get("accelerator") == "mps":
        raise InputError("trainer.accelerator is mps, which lacks double precision; use cpu.")
    if settings.get("accelerator") == "auto":
        settings["accelerator"] = build_device("auto").type
    folder = output_folder(config)
    learnable = sum(each.numel() for each in modules.parameters() if each.requires_grad)
    print(f"Training {learnable:,} parameters of {name}. To resume after a kill, add output_dir={folder}", flush=True)

    # Lightning takes seconds to import, which a wrong config should not wait for.
    from nf_torch.training.module import Unfolding
    from nf_torch.training.run import train

    module = Unfolding(estimator, examples, _set_up(config), calibrating, screening)
    train(module, settings, folder, check_flag("overwrite", config["overwrite"]))
