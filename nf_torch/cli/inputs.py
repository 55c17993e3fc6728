"""The files that a config reads: noticed when they change, and never written over."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nf_torch.cli.config import Config
from nf_torch.errors import InputError
from nf_torch.files.sources import data_files, names_many, own_files

SAMPLE_BYTES = 2**24
SAMPLE_OF_MANY = 2**14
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
    paths |= {f"data.keys.{key}": path for key, path in own_files(config["data"]["keys"] or {}).items()}
    return {where: path for where, path in paths.items() if path.is_file()}


def _many_files(config: Config) -> list[Path]:
    """The files of `data.path`, if that is a folder or a pattern."""
    if config["data"]["path"] is None or not names_many(path := Path(str(config["data"]["path"])).expanduser()):
        return []
    return data_files(path, own_files(config["data"]["keys"] or {}).values())


def _print_of_many(files: list[Path]) -> str:
    """Their number, and a hash of each one's name, size and middle."""
    digest = hashlib.sha256()
    for path in files:
        size = path.stat().st_size
        with path.open("rb") as file:
            file.seek(max(size - SAMPLE_OF_MANY, 0) // 2)
            digest.update(f"{path.name} {size}".encode(errors="replace") + file.read(SAMPLE_OF_MANY))
    return f"{len(files)} files {digest.hexdigest()[:16]}"


def fingerprints(config: Config) -> dict[str, str]:
    """Each input's size, and a hash of its two ends. Unlike a time stamp, it survives copying."""
    prints = {"data.path": _print_of_many(files)} if (files := _many_files(config)) else {}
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
    if folder.is_dir() and any(folder.samefile(each) for each in {path.parent for path in _many_files(config)}):
        raise InputError(
            f"data.path reads the files in {folder}, where this run would write; choose another output_dir."
        )
    for where, source in input_files(config).items():
        if any(source.samefile(path) for path in found):
            raise InputError(
                f"{where} is {source}, which a run in that folder could replace; choose another output_dir."
            )
    return found
