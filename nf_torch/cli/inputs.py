"""The files that a config reads: noticed when they change, and never written over."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nf_torch.cli.config import Config
from nf_torch.errors import InputError

SAMPLE_BYTES = 2**24
OUTPUT_PATTERNS = ("estimates_*", "data_*dB.*", "exported.*", "trial_[0-9]*.png")


def _named(value: Any, where: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _named(item, f"{where}.{key}".lstrip("."))
    elif isinstance(value, str) and (
        where.endswith(("path", "checkpoint")) or where.startswith(("estimates", "sweep"))
    ):
        yield where, value


def input_files(config: Config) -> dict[str, Path]:
    """Each existing file that `config` names, by its key."""
    paths = {where: Path(value).expanduser() for where, value in _named(config, "")}
    return {where: path for where, path in paths.items() if path.is_file()}


def fingerprints(config: Config) -> dict[str, str]:
    """Each input's size, and a hash of its two ends. Unlike a time stamp, it survives copying."""
    prints = {}
    for where, path in input_files(config).items():
        size = path.stat().st_size
        with path.open("rb") as file:
            digest = hashlib.sha256(file.read(SAMPLE_BYTES))
            file.seek(max(size - SAMPLE_BYTES, 0))
            digest.update(file.read())
        prints[where] = f"{size} {digest.hexdigest()[:16]}"
    return prints


def earlier_outputs(config: Config, folder: Path) -> list[Path]:
    """The data files and pictures in `folder` that are named as an evaluation names its own, which no input may be."""
    found = [path for pattern in OUTPUT_PATTERNS for path in folder.glob(pattern) if path.is_file()]
    for where, source in input_files(config).items():
        if any(source.samefile(path) for path in found):
            raise InputError(
                f"{where} is {source}, which a run in that folder could replace; choose another output_dir."
            )
    return found
