"""Builds the estimators that a config names, with their checkpoints."""

import warnings
from dataclasses import fields

import torch
from torch import nn

from nf_torch.cli.build import build_front_end, instantiate, known_num_paths
from nf_torch.cli.config import Config, as_list, check_keys, group_option
from nf_torch.cli.weights import UNFOLDED, load_front_end, with_weights
from nf_torch.errors import InputError, InputWarning, check_choice, check_flag, check_positive
from nf_torch.estimators.baselines.gmm import GMM
from nf_torch.estimators.baselines.least_squares import GenieLS
from nf_torch.estimators.baselines.lmmse import LMMSE
from nf_torch.estimators.coherent import CoherentDLOMP
from nf_torch.estimators.pursuit import PathCount
from nf_torch.estimators.unfoldable import Unfoldable
from nf_torch.evaluation.contender import Contender
from nf_torch.evaluation.cross_fitting import CrossFitted
from nf_torch.evaluation.sources import Source
from nf_torch.files.checkpoint import MODULE, learns, load_checkpoint, read_checkpoint
from nf_torch.files.estimates import StoredEstimates
from nf_torch.physics.front_end import FrontEnd
from nf_torch.physics.system import System
from nf_torch.screening.stage import Screening
from nf_torch.training.hooks import classical_twin
from nf_torch.unfolding.base import Estimator


def build_estimator(section: Config, system: System, num_paths: PathCount, seed: int = 0) -> tuple[str, nn.Module]:
    """An estimator and its name. It loads the section's `checkpoint`: a file, "none", or by default any shipped one."""
    settings = dict(section)
    name, checkpoint = str(settings.pop("name")), settings.pop("checkpoint", None)

    def build(settings: Config) -> nn.Module:
        with torch.random.fork_rng(devices=[]):  # A user's layers start from the same weights in every run.
            torch.default_generator.manual_seed(seed % 2**63)
            estimator = instantiate("estimator", settings, system=system, num_paths=num_paths)
        if not isinstance(estimator, nn.Module):
            raise InputError(f"{name} builds a {type(estimator).__name__}; an estimator must be a torch.nn.Module.")
        return estimator

    estimator = build(settings)
    if isinstance(estimator, Unfoldable) and estimator.mode == "classical":
        name = name.removesuffix(UNFOLDED)
    elif isinstance(estimator, Unfoldable) and name.startswith("dlomp") and UNFOLDED not in name:
        name += UNFOLDED
    if not learns(estimator):
        return name, estimator
    return name, with_weights(estimator, settings, None if checkpoint is None else str(checkpoint), build)


def _sections(config: Config) -> list[Config]:
    """The config of each estimator. A baseline is a name, or {estimator: name, ...} with keys to change."""
    sections = [dict(config["estimator"])]
    for entry in as_list(config["baselines"]):
        changes = dict(entry) if isinstance(entry, dict) else {"estimator": entry}
        base = changes.pop("estimator", None)
        sections.append({"name": base, **group_option("estimator", base, config), **changes})
    return sections


def _own_front_end(section: Config, config: Config, source: Source) -> FrontEnd | None:
    """The front end that an estimator's section names in place of the run's."""
    if section.get("front_end") is None:
        return None
    own = group_option("front_end", section["front_end"], config)
    if "num_measurements" in own and source.front_end is not None:
        own["num_measurements"] = source.front_end.num_measurements
    return build_front_end(own, source.system)


def _with_phases(front_end: FrontEnd | None, checkpoint: object) -> bool:
    """`load_front_end`, with a warning if a learned one stays untrained."""
    loaded = load_front_end(front_end, checkpoint)
    if isinstance(front_end, nn.Module) and not loaded:
        message = "The learned front end has its random first phases; give the checkpoint= that train.py wrote for it."
        warnings.warn(message, InputWarning, stacklevel=2)
    return loaded


def _with_checkpoint(config: Config, sections: list[Config], source: Source) -> None:
    """Hand the config's `checkpoint` to the estimator that it was trained as, and to a learned front end."""
    checkpoint = config["checkpoint"]
    content = None if checkpoint in (None, "none") else read_checkpoint(str(checkpoint))
    front_end_alone = content is not None and not content["weights"]
    front_ends = (source.front_end, *(_own_front_end(each, config, source) for each in sections if front_end_alone))
    if front_end_alone and not any(isinstance(each, nn.Module) for each in front_ends):
        raise InputError(f"The checkpoint {checkpoint} holds a combiner alone; simulate pilots with front_end=learned.")
    has_front_end = _with_phases(source.front_end, checkpoint)
    if checkpoint is None or front_end_alone:
        return
    trained_as = content and content["training"].get("estimator", {}).get("name")
    untrained = [{key: value for key, value in each.items() if key != "front_end"} for each in sections]
    built = [
        build_estimator(each | {"checkpoint": "none"}, source.system, known_num_paths(config)) for each in untrained
    ]

    def fit(index: int) -> tuple[bool, bool]:
        name, estimator = built[index]
        kind = estimator.kind if isinstance(estimator, Unfoldable) and estimator.mode == "unfolded" else MODULE
        return content is None or kind == content["kind"], kind == MODULE and name == trained_as

    if takers := [index for index, (_, estimator) in enumerate(built) if learns(estimator)]:
        best = max(takers, key=fit)
        if fit(best)[0] or not has_front_end:
            sections[best]["checkpoint"] = checkpoint
    elif not has_front_end:
        remedy = f"add estimator={trained_as or 'dlomp_unfolded'}"
        raise InputError(f"checkpoint is set, but no estimator is unfolded or has weights; {remedy}.")


def _contender(section: Config, config: Config, source: Source) -> Contender:
    front_end = _own_front_end(section, config, source)
    section.pop("front_end", None)
    if isinstance(front_end, nn.Module):
        _with_phases(front_end, section.get("checkpoint") or config["checkpoint"])
    name, estimator = build_estimator(section, source.system, known_num_paths(config))
    return Contender(
        name, CrossFitted(estimator, source) if isinstance(estimator, LMMSE | GMM) else estimator, front_end
    )


def _diffuse_stage(config: Config, main: nn.Module, source: Source) -> CoherentDLOMP | None:
    """Whose stage `add_diffuse` asks for. Learned gains are the main estimator's, or else the shipped ones."""
    if config["add_diffuse"] is None:
        return None
    if check_choice("add_diffuse", config["add_diffuse"], ("classical", "learned")) == "classical":
        main = CoherentDLOMP(source.system)
    elif not isinstance(main, CoherentDLOMP) or not learns(main):
        main = load_checkpoint(CoherentDLOMP.kind + UNFOLDED, source.system)
    assert isinstance(main, CoherentDLOMP)
    return main.to(source.device)


def build_contenders(config: Config, source: Source) -> list[Contender]:
    """The main estimator, its classical twin if it has one, then the baselines. Each name comes once."""
    sections = _sections(config)
    _with_checkpoint(config, sections, source)
    listed = [_contender(dict(section), config, source) for section in sections]
    main = listed[0]
    names = [contender.name for contender in listed]
    for name, section, entry in zip(names[1:], sections[1:], as_list(config["baselines"]), strict=True):
        if isinstance(entry, dict) and names.count(name) > 1:
            raise InputError(f"Two estimators are called {name}; add a name of its own to the baseline.")
        if name == main.name and section != sections[0]:
            remedy = f"'baselines=[{{estimator:{entry},name:default}}]' keeps it"
            warnings.warn(f"The main estimator replaces the baseline {name}; {remedy}.", InputWarning, stacklevel=2)
    if learns(main.estimator) and (twin := classical_twin(main.estimator)) is not None:
        name = main.name.replace(UNFOLDED, "") if UNFOLDED in main.name else f"{main.name}_classical"
        listed.insert(1, Contender(name, twin, main.front_end))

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
