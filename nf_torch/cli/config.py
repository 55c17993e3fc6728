"""Composes configs with Hydra and hands them on as plain dictionaries."""

import difflib
import functools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from nf_torch.cli.headers import NO_HEADER
from nf_torch.errors import InputError

Config = dict[str, Any]
GROUPS = ("system", "scenario", "front_end", "estimator", "trainer")


def _chosen(test: object, then: Any, otherwise: Any) -> Any:
    """One of two values. A list becomes a config node, or `--resolve` could not print it."""
    value = then if test else otherwise
    return OmegaConf.create(value) if isinstance(value, list) else value


def _scaled(number: float, numerator: float, denominator: float) -> float:
    """number · numerator / denominator, as an int if it is whole."""
    value = number * numerator / denominator
    return int(value) if value.is_integer() else value


OmegaConf.register_new_resolver("nf.min", min, replace=True)
OmegaConf.register_new_resolver("nf.scaled", _scaled, replace=True)
OmegaConf.register_new_resolver("nf.if", _chosen, replace=True)
OmegaConf.register_new_resolver("nf.or", lambda first, second: first or second, replace=True)


def check_keys(where: str, section: object, allowed: Collection[str] | None = None) -> Config:
    """Return `section` if it is a mapping of `allowed` keys. A typo in a YAML file would pass unseen."""
    if not isinstance(section, dict):
        raise InputError(f"{where or 'The config'} is {section!r}; give it keys and values.")
    for key in section:
        if allowed is not None and key not in allowed:
            close = difflib.get_close_matches(str(key), list(allowed), 1)
            remedy = f"did you mean {close[0]}?" if close else f"choose from {', '.join(allowed)}."
            raise InputError(f"There is no key {f'{where}.' if where else ''}{key}; {remedy}")
    return section


def as_list(value: Any) -> list[Any]:
    """A list, also from a single value or from null."""
    return [] if value is None else value if isinstance(value, list) else [value]


@dataclass(frozen=True)
class Composer:
    """A command's config with the overrides that the user typed, to be composed again with more.

    Attributes:
        composed: Hydra's composed config and the name of the chosen estimator file, if already known.
    """

    name: str
    overrides: Sequence[str]
    composed: tuple[DictConfig, str | None] | None = field(default=None, compare=False)

    @classmethod
    def of_job(cls, config: DictConfig) -> "Composer":
        job = HydraConfig.get()
        return cls(str(job.job.config_name), list(job.overrides.task), (config, job.runtime.choices.get("estimator")))

    def replacing(self, key: str, value: str) -> "Composer":
        """The same, with `key` overridden by `value` whatever the user gave it."""
        kept = [override for override in self.overrides if override.partition("=")[0].lstrip("+") != key]
        return Composer(self.name, [*kept, f"{key}={value}"])

    def sets(self, *keys: str) -> bool:
        """Whether the user typed one of these top-level `keys`, or a key under it."""
        return any(re.split(r"[.=]", override.lstrip("+"))[0] in keys for override in self.overrides)

    def compose(self) -> Config:
        """The whole config. The estimator's `name` defaults to that of its file."""
        composed, choice = self.composed or self._composed()
        config = _plain(composed)
        if "experiment" in config:
            raise InputError(NO_HEADER)
        defaults = _defaults(self.name)
        check_keys("", config, defaults)
        for key, default in defaults.items():
            if isinstance(default, dict):
                # The keys of a group are checked against the class that they build.
                check_keys(key, config.get(key), None if key in GROUPS or not default else default)
            elif key not in config:
                raise InputError(f"The config lacks {key}; do not delete it with ~.")
        config["estimator"].setdefault("name", choice)
        return config

    def _composed(self) -> tuple[DictConfig, str | None]:
        composed = hydra.compose(self.name, list(self.overrides), return_hydra_config=True)
        choice = composed.hydra.runtime.choices.get("estimator")
        OmegaConf.set_struct(composed, False)
        del composed["hydra"]
        return composed, choice


@functools.cache
def _defaults(name: str) -> Config:
    return _plain(hydra.compose(name))


def _plain(config: DictConfig) -> Config:
    return cast(Config, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


@functools.cache
def _option(name: str, _search_path: tuple[str, ...]) -> DictConfig:
    """Cached, as each point of a sweep builds its baselines anew, and composing takes longer than a small point."""
    return hydra.compose(name)


def group_option(group: str, name: object, config: Config) -> Config:
    """The file `group`/`name`.yaml, with its interpolations resolved in `config`."""
    loader = GlobalHydra.instance().config_loader()
    options = loader.get_group_options(group)
    if name not in options:
        raise InputError(f"There is no {group} called {name}; choose from {', '.join(options)}.")
    option = _option(f"{group}/{name}", tuple(source.full_path() for source in loader.get_sources()))
    rest = OmegaConf.create({key: value for key, value in config.items() if key != group})
    return cast(Config, OmegaConf.to_container(OmegaConf.merge(rest, option)[group], resolve=True))  # type: ignore[index]


def output_folder(config: Config) -> Path:
    """Where this job writes: its own folder in a multirun, else `output_dir` or a new dated folder."""
    job = HydraConfig.get()
    if job.mode == RunMode.MULTIRUN:
        return Path(job.runtime.output_dir)
    if config["output_dir"] is not None:
        return Path(str(config["output_dir"])).expanduser()
    dated = datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S")
    return next(path for number in count() if not (path := Path(f"{dated}_{number}" if number else dated)).exists())
