"""Two Hydra plugins that find `# @package` in a config file as editors save it.

Hydra's own reader misses the header after a byte-order mark, YAML's document marker or a comment.
"""

import argparse
import re
from pathlib import Path
from typing import Any

from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

NO_HEADER = "The experiment has no header; make '# @package _global_' its first line."
HEADER = re.compile(r"(?:[ \t]*(?:(?:---|#.*)[ \t]*)?\n)*?[ \t]*#[ \t]*@package +(\S+)")
SCHEME = "nf-file"


class TolerantSource(ConfigSource):
    """Loads a folder's files. Hydra's own source for that folder comes next in the search path, and lists them."""

    @staticmethod
    def scheme() -> str:
        return SCHEME

    def _file(self, config_path: str) -> Path:
        return Path(self.path, f"{config_path.removesuffix('.yaml')}.yaml")

    def load_config(self, config_path: str) -> ConfigResult:
        file = self._file(config_path)
        header = HEADER.match(file.read_text("utf-8-sig"))
        package = header[1] if header else None
        return ConfigResult(self.provider, self.full_path(), OmegaConf.load(file), {"package": package})

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def is_group(self, config_path: str) -> bool:
        return False

    def available(self) -> bool:
        return True

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        return []


class TolerantSearchPath(SearchPathPlugin):
    """Puts a `TolerantSource` ahead of the command's config folder, and of `--config-dir`."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in [each.path.removeprefix("file://") for each in search_path.get_path() if each.provider == "main"]:
            search_path.prepend("nf_torch", f"{SCHEME}://{folder}", SearchPathQuery("main"))
        # Hydra appends --config-dir only after the plugins have run.
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("--config-dir", "-cd")
        parser.add_argument("-c", nargs="?")  # Or Hydra's -c would be read as short for -cd.
        if folder := parser.parse_known_args()[0].config_dir:
            search_path.append("nf_torch", f"{SCHEME}://{Path(folder).absolute()}")


def register_plugins() -> None:
    """Call this before Hydra builds its search path."""
    for plugin in (TolerantSource, TolerantSearchPath):
        Plugins.instance().register(plugin)
