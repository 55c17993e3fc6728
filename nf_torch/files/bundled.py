"""The configs and checkpoints that ship with the package."""

from pathlib import Path


def bundled(folder: str) -> Path:
    """`folder` inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
