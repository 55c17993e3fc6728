"""Turns the sections of a config into objects."""

import inspect
import math
import os
import sys
import warnings
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object

from nf_torch.channels.base import ChannelModel
from nf_torch.cli.config import Config, as_list, check_keys
from nf_torch.cli.snapshots import SNAPSHOT_KEYS, snapshot_fields
from nf_torch.diagnosis.dataset import DataSet, load_data
from nf_torch.errors import InputError, InputWarning, check_choice, check_count, check_number, check_positive
from nf_torch.estimators.pursuit import PathCount, check_path_count
from nf_torch.evaluation.sources import Source
from nf_torch.files.layout import given_system
from nf_torch.physics.architectures import DEFAULT_MEASUREMENTS, check_measurements
from nf_torch.physics.front_end import NOISE_PLACES, FrontEnd
from nf_torch.physics.limits import MOST_TRIALS
from nf_torch.physics.system import System
from nf_torch.unfolding.base import Estimator

PRECISIONS = {"single": torch.complex64, "double": torch.complex128}
DEFAULT_TRIALS = 300
MAX_SNR_DB = 300
POINT_PATHS = "nf_torch.Scenario"
# Scenarios refuse an empty range, so one distance is a range of this relative width.
DISTANCE_WIDTH = 1e-9


def instantiate(where: str, section: Config, **offered: Any) -> Any:
    """Call the section's `_target_` with its other keys, and with those `offered` that it takes.

    A key that has a `_target_` of its own, such as a denoiser, is built first in the same way.
    """
    settings = {
        key: instantiate(f"{where}.{key}", value, **offered)
        if isinstance(value, dict) and "_target_" in value
        else value
        for key, value in section.items()
    }
    target = _locate(where, settings.pop("_target_", None))
    parameters = inspect.signature(target).parameters
    named = {
        name: entry for name, entry in parameters.items() if entry.kind not in (entry.VAR_KEYWORD, entry.VAR_POSITIONAL)
    }
    if not any(entry.kind == entry.VAR_KEYWORD for entry in parameters.values()):
        check_keys(where, settings, named)
    elif isinstance(target, type) and issubclass(target, Estimator):  # It hands its other arguments to its base class.
        base = next(each for each in target.__mro__ if each.__module__.startswith("nf_torch."))
        inherited = inspect.signature(base).parameters if base is not Estimator else ()
        settings = {name: value for name, value in offered.items() if name in inherited} | settings
    settings = {name: value for name, value in offered.items() if name in named} | settings
    for name, entry in named.items():
        if entry.default is entry.empty and name not in settings:
            raise InputError(f"{where} lacks {name}, which {section['_target_']} needs; add it to the config.")
    return target(**settings)


def _locate(where: str, target: object) -> Any:
    if not isinstance(target, str):
        raise InputError(f"{where} has no _target_; give the class to build, such as my_module.MyEstimator.")
    # As under `python script.py`, so that the installed commands find a user's module; and beside the user's configs.
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else ()
    folders = [os.getcwd(), *(each.path for each in sources if each.provider == "command-line")]
    sys.path += [folder for folder in folders if folder not in sys.path]
    try:
        found = get_object(target)
    except (ImportError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"Cannot import {target} ({cause}); run from its folder, or add that to PYTHONPATH.") from None
    if not callable(found):
        raise InputError(f"{where}._target_ is {target}, which is not a class; name the class.")
    return found


def build_device(name: object) -> torch.device:
    """The named device. "auto" means CUDA, else the CPU; never MPS, which lacks double precision."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    check_choice("device", str(name).partition(":")[0], ("auto", "cpu", "cuda"))
    if name != "cpu" and not torch.cuda.is_available():
        raise InputError(f"device is {name}, but torch sees no GPU; use device=cpu.")
    return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else str(name))


def build_data(config: Config) -> DataSet | None:
    """The data file, if the config names one."""
    options = dict(config["data"])
    path = options.pop("path")
    for key in ("keys", "axes"):
        check_keys(f"data.{key}", options[key] or {})
    if path is not None and config.get("distance") is not None:
        raise InputError("distance places drawn users, but a data file fixes its channels; leave out one of the two.")
    if path is not None and snapshot_fields(config):
        raise InputError(
            "scenario.num_snapshots and scenario.user_antennas are for drawn channels; a data file has snapshots by "
            "its snapshot_times and snapshot_port, or by those keys under system."
        )
    return None if path is None else load_data(str(path), system=config["system"], check_fit=False, **options)


def build_system(config: Config) -> System:
    return System.of(given_system(config["system"]) | snapshot_fields(config))


def scenario_takes(config: Config, key: str) -> bool:
    """Whether the config's scenario accepts this key."""
    own = inspect.signature(_locate("scenario", config["scenario"].get("_target_", POINT_PATHS))).parameters
    return key in own or any(entry.kind == entry.VAR_KEYWORD for entry in own.values())


def _at_distance(config: Config) -> Config:
    """The scenario's keys that put every user at the config's `distance`, if it has one."""
    if config.get("distance") is None:
        return {}
    distance = check_positive("distance", config["distance"])
    if not scenario_takes(config, "distance_range"):
        raise InputError(
            "distance is set, but this scenario takes no distance_range; choose one that does, such as scenario=los."
        )
    return {"distance_range": (distance, distance * (1 + DISTANCE_WIDTH))}


def build_scenario(config: Config) -> ChannelModel:
    """The scenario that the config's `_target_` names. Without one, it is that of point paths."""
    section = {"_target_": POINT_PATHS, **config["scenario"], **_at_distance(config)}
    own = inspect.signature(_locate("scenario", section["_target_"])).parameters
    # A user's scenario that inherits a shipped config need not know of motion.
    unused = {*SNAPSHOT_KEYS, *(key for key in ("speed", "exact_geometry") if not section.get(key))} - set(own)
    scenario = instantiate("scenario", {key: value for key, value in section.items() if key not in unused})
    if not isinstance(scenario, ChannelModel):
        raise InputError(f"scenario builds a {type(scenario).__name__}; give a scenario, such as nf_torch.Clustered.")
    return scenario


def build_front_end(section: Config, system: System) -> FrontEnd:
    front_end = instantiate("front_end", section, system=system)
    if not isinstance(front_end, FrontEnd):
        raise InputError(f"front_end builds a {type(front_end).__name__}; give a subclass of nf_torch.FrontEnd.")
    return front_end


def _scenario_in_range(config: Config, system: System) -> ChannelModel:
    scenario, (nearest, farthest) = build_scenario(config), system.distance_range
    low, high = scenario.distance_range or system.distance_range
    drawn, remedy = f"drawn from {low:g} to {high:g} m", "system.distance_range sets both"
    if config.get("distance") is not None:
        high, drawn, remedy = low, f"{low:g} m away", "widen system.distance_range"
    if low < nearest or high > farthest:
        message = f"Users are {drawn}, but estimators search {nearest:g} to {farthest:g} m; {remedy}."
        warnings.warn(message, InputWarning, stacklevel=2)
    return scenario


def _front_end_for(config: Config, data: DataSet) -> FrontEnd | None:
    """What simulates the pilots of a file that has none."""
    try:
        return None if data.has_pilots else build_front_end(config["front_end"], data.system)
    except InputError as error:
        reading = f"{len(data)} trials of {data.system.num_antennas} antennas"
        raise InputError(f"{error} The file was read as {reading}; if that is wrong, set data.axes.h.") from None


def _fit_default_measurements(config: Config, system: System) -> None:
    """Lower the default number of measurements in `config` to what a small array has. A chosen number stays."""
    section, key = config["front_end"], "num_measurements"
    typed = HydraConfig.get().overrides.task if HydraConfig.initialized() else ()
    chosen = any(key in str(each) for each in (*typed, config.get("sweep", {}).get("key")))
    if not chosen and section.get(key) == DEFAULT_MEASUREMENTS > system.num_antennas:
        section[key] = check_measurements(system, DEFAULT_MEASUREMENTS)
        warnings.warn(
            f"The array has only {system.num_antennas} antennas, so {section[key]} measurements are taken and not "
            f"{DEFAULT_MEASUREMENTS}; front_end.num_measurements= sets their number."
            + " If the file has more antennas, set data.axes.h."
            * (config["data"]["path"] is not None),
            InputWarning,
            stacklevel=2,
        )


def build_source(config: Config) -> Source:
    """The trials of an evaluation."""
    data = build_data(config)
    most = MOST_TRIALS if data is None else math.inf  # A file gives the trials that it has.
    trials = None if config["trials"] is None else check_count("trials", config["trials"], limit=most)
    system = build_system(config) if data is None else data.system
    if data is None or not data.has_pilots:
        _fit_default_measurements(config, system)
    return Source(
        system=system,
        origin=_scenario_in_range(config, system) if data is None else data,
        front_end=build_front_end(config["front_end"], system) if data is None else _front_end_for(config, data),
        num_trials=trials or DEFAULT_TRIALS if data is None else min(trials or len(data), len(data)),
        seed=check_count("seed", config["seed"], 0),
        dtype=PRECISIONS[check_choice("precision", config["precision"], PRECISIONS)],
        device=build_device(config["device"]),
        noise_at=check_choice("noise_at", config.get("noise_at", NOISE_PLACES[0]), NOISE_PLACES),
    )


def build_snrs(name: str, value: object) -> list[float]:
    """A list of SNRs in dB, each once."""
    snrs = [check_number(name, snr) for snr in as_list(value)]
    if not snrs or max(map(abs, snrs)) > MAX_SNR_DB:
        raise InputError(
            f"{name} is {value}; give one or more values within ±{MAX_SNR_DB} dB, such as '{name}=[0,10]'."
        )
    return list(dict.fromkeys(snrs))


def known_num_paths(config: Config) -> PathCount:
    """The path count that estimators are told."""
    if config["num_paths"] is not None:
        return check_path_count(config["num_paths"])
    return "auto" if config["data"]["path"] is not None else build_scenario(config).model_order
