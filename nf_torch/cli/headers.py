"""Lets Hydra find `# @package` in a config file as editors save it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from hydra.plugins.config_source import ConfigSource

NO_HEADER = "The experiment has no header; make '# @package _global_' its first line."
# A byte-order mark, YAML's document marker, and comments that are no header. Hydra stops at any of them.
PREAMBLE = re.compile(r"\ufeff?(?:[ \t]*(?:---|#(?![ \t]*@package\b).*)?[ \t]*\n)*")


@contextmanager
def tolerant_headers() -> Iterator[None]:
    """Skip the preamble of each config that Hydra reads in the block. Hydra 1.3 has no public hook for it."""
    parse = ConfigSource._get_header_dict
    with patch.object(ConfigSource, "_get_header_dict", lambda text: parse(PREAMBLE.sub("", text, count=1))):
        yield
