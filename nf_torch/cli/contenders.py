"""Builds the estimators that a config names, with their checkpoints."""

import inspect
import warnings
from dataclasses import fields

from torch import nn

from nf_torch.cli.build import build_front_end, instantiate, known_num_paths
from nf_torch.cli.config import Config, as_list, check_keys, group_option
from nf_torch.errors import InputError, InputWarning, check_choice, check_flag, check_positive
from nf_torch.estimators.baselines.least_squares import GenieLS
from nf_torch.estimators.baselines.lmmse import LMMSE
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.pursuit import PathCount
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.evaluation.contender import Contender
from nf_torch.evaluation.cross_fitting import CrossFitted
from nf_torch.evaluation.sources import Source
from nf_torch.files.checkpoint import load_checkpoint, read_checkpoint
from nf_torch.files.estimates import StoredEstimates
from nf_torch.physics.system import System
from nf_torch.screening.stage import Screening
from nf_torch.unfolding.base import Estimator
from nf_torch.unfolding.diffuse import DiffuseStage

UNFOLDED = "_unfolded"


def build_estimator(section: Config, system: System, num_paths: PathCount) -> tuple[str, nn.Module]:
    """An estimator and its name. Unfolded, it loads the section's `checkpoint`: a file, "none", or the shipped one."""
    settings = dict(section)
    name, checkpoint = str(settings.pop("name")), settings.pop("checkpoint", None)
    estimator = instantiate("estimator", settings, system=system, num_paths=num_paths)
    if not isinstance(estimator, nn.Module):
        raise InputError(f"{name} builds a {type(estimator).__name__}; an estimator must be a torch.nn.Module.")
    if not isinstance(estimator, Unfoldable):
        return name, estimator
    if estimator.mode == "classical":
        return name.removesuffix(UNFOLDED), estimator
    if name.startswith("dlomp") and UNFOLDED not in name:
        name += UNFOLDED
    if checkpoint != "none":
        estimator = _trained(estimator, settings, str(checkpoint or estimator.kind + UNFOLDED))
    return name, estimator


def _trained(untrained: Unfoldable, settings: Config, checkpoint: str) -> Unfoldable:
    """The checkpoint's own architecture, but for the keys that the config moves off their defaults."""
    if settings.get("initial"):
        raise InputError("The checkpoint would replace estimator.initial; add checkpoint=none.")
    if (kind := read_checkpoint(checkpoint)["kind"]) != untrained.kind:
        raise InputError(f"The checkpoint {checkpoint} is of another estimator; use estimator={kind}{UNFOLDED}.")
    parameters = inspect.signature(type(untrained)).parameters
    skipped = ("_target_", "num_paths")
    moved = {key: value for key, value in settings.items() if key not in skipped and value != parameters[key].default}
    trained = load_checkpoint(checkpoint, untrained.system, untrained.num_paths, **moved)
    for key, value in trained.architecture.items():
        if value != untrained.architecture[key] and key in settings:
            warnings.warn(f"{key}={value} is taken from the checkpoint {checkpoint}.", InputWarning, stacklevel=2)
    return trained


def _sections(config: Config) -> list[Config]:
    """The config of each estimator. A baseline is a name, or {estimator: name, ...} with keys to change."""
    sections = [dict(config["estimator"])]
    for entry in as_list(config["baselines"]):
        changes = dict(entry) if isinstance(entry, dict) else {"estimator": entry}
        base = changes.pop("estimator", None)
        sections.append({"name": base, **group_option("estimator", base, config), **changes})
    if config["checkpoint"] is not None:
        unfolded = [section for section in sections if section.get("mode") == "unfolded"]
        if not unfolded:
            raise InputError("checkpoint is set, but no estimator is unfolded; add estimator=dlomp_unfolded.")
        unfolded[0]["checkpoint"] = config["checkpoint"]
    return sections


def _contender(section: Config, config: Config, source: Source) -> Contender:
    front_end = None
    if (choice := section.pop("front_end", None)) is not None:
        own = group_option("front_end", choice, config)
        if "num_measurements" in own and source.front_end is not None:
            own["num_measurements"] = source.front_end.num_measurements
        front_end = build_front_end(own, source.system)
    name, estimator = build_estimator(section, source.system, known_num_paths(config))
    return Contender(name, CrossFitted(estimator, source) if isinstance(estimator, LMMSE) else estimator, front_end)


def _diffuse_stage(config: Config, main: nn.Module, source: Source) -> DiffuseStage | None:
    """What `add_diffuse` asks for. Learned gains are the main estimator's if it has any, else the shipped ones."""
    if config["add_diffuse"] is None:
        return None
    if check_choice("add_diffuse", config["add_diffuse"], ("classical", "learned")) == "classical":
        main = CoherentDLOMP(source.system)
    elif not isinstance(main, CoherentDLOMP) or main.mode != "unfolded":
        main = load_checkpoint(CoherentDLOMP.kind + UNFOLDED, source.system)
    assert isinstance(main, CoherentDLOMP)
    return main.diffuse_stage.to(source.device)


def build_contenders(config: Config, source: Source) -> list[Contender]:
    """The main estimator, its classical mode if it is unfolded, then the baselines. Each name comes once."""
    sections = _sections(config)
    listed = [_contender(dict(section), config, source) for section in sections]
    main = listed[0]
    names = [contender.name for contender in listed]
    for name, section, entry in zip(names[1:], sections[1:], as_list(config["baselines"]), strict=True):
        if isinstance(entry, dict) and names.count(name) > 1:
            raise InputError(f"Two estimators are called {name}; add a name of its own to the baseline.")
        if name == main.name and section != sections[0]:
            remedy = f"'baselines=[{{estimator:{entry},name:default}}]' keeps it"
            warnings.warn(f"The main estimator replaces the baseline {name}; {remedy}.", InputWarning, stacklevel=2)
    if isinstance(main.estimator, Unfoldable) and main.estimator.mode == "unfolded":
        name = main.name.replace(UNFOLDED, "") if UNFOLDED in main.name else f"{main.name}_classical"
        listed.insert(1, Contender(name, main.estimator.classical(), main.front_end))

    for name, entry in config["estimates"].items():
        options = check_keys(
            f"estimates.{name}", entry if isinstance(entry, dict) else {"path": entry}, ("path", "key", "axes")
        )
        if name in [contender.name for contender in listed]:
            raise InputError(f"Two estimators are called {name}; give the file of estimates another name.")
        options = {**options, "path": str(options.get("path")), "conjugate": config["data"]["conjugate"]}
        listed.append(Contender(str(name), StoredEstimates(name, source.system, source.num_trials, **options)))

    refine, stage = check_flag("refine", config["refine"]), _diffuse_stage(config, main.estimator, source)
    keys = [each.name for each in fields(Screening)]
    screening = Screening(**check_keys("screening", config["screening"], keys))
    contenders: dict[str, Contender] = {}
    for contender in listed:
        estimator = contender.estimator.to(source.device).eval()
        if isinstance(estimator, Estimator):
            estimator.memory_budget_mb = check_positive("memory_budget_mb", config["memory_budget_mb"])
        for module in estimator.modules():
            if isinstance(module, Estimator | GenieLS):
                module.screening = screening
        refined = refine and getattr(estimator, "grid_based", False)
        diffuse = None if isinstance(estimator, CoherentDLOMP) else stage
        contenders.setdefault(
            contender.name, Contender(contender.name, estimator, contender.front_end, refined, diffuse, screening)
        )
    return list(contenders.values())
