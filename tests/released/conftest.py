import json
import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pytest


@dataclass
class Release:
    """The folder that write.py made for one release."""

    folder: Path

    @cached_property
    def records(self):
        return {path.stem: json.loads(path.read_text()) for path in self.folder.glob("*.json")}

    def __getitem__(self, path):
        file, section = path.split(".")
        return self.records[file].get(section, {})  # An earlier release lacks the sections that a later one added.


RELEASES = [Release(folder) for folder in sorted(Path(__file__).parent.glob("v*_*"))]
assert RELEASES, "tests/released holds no release"


def pytest_configure(config):
    config.addinivalue_line("markers", "each(section): run for each `name` in this section of each release's records")


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("each"):
        cases = [
            pytest.param(release, name, record, id=f"{release.folder.name}-{name}")
            for release in RELEASES
            for name, record in release[marker.args[0]].items()
        ]
        metafunc.parametrize(("release", "name", "record"), cases)
    elif "release" in metafunc.fixturenames:
        metafunc.parametrize("release", RELEASES, ids=lambda release: release.folder.name)


@pytest.fixture
def releases():
    return RELEASES


@pytest.fixture
def kept(release, tmp_path):
    """A copy of the release's files in the folder where commands run."""
    shutil.copytree(release.folder, tmp_path, dirs_exist_ok=True)
    return tmp_path
