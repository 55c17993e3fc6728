"""Imports go one way; see the layout in docs/contributing.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "nf_torch"
FOLDERS = [
    "physics",
    "channels",
    "fitting",
    "screening",
    "unfolding",
    "estimators",
    "calibration",
    "theory",
    "files",
    "diagnosis",
]
FOLDERS += ["evaluation", "training", "interop", "cli"]
FAMILIES = {"dlomp", "coherent", "baselines"}


def imported(path):
    nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
    return {tuple(node.module.split(".")[1:]) for node in nodes if node.module.startswith("nf_torch.")}


IMPORTS = {path.relative_to(PACKAGE).with_suffix("").parts: imported(path) for path in PACKAGE.glob("*/**/*.py")}
PAIRS = [(module, other) for module, others in IMPORTS.items() for other in others if other[0] in FOLDERS]


def test_a_folder_imports_only_from_those_above_it():
    assert PAIRS and not [pair for pair in PAIRS if FOLDERS.index(pair[1][0]) > FOLDERS.index(pair[0][0])]


def test_the_families_of_estimators_stand_alone():
    within = [(module, other) for module, other in PAIRS if module[0] == other[0] == "estimators"]
    assert within and not [(module, other) for module, other in within if other[1] in FAMILIES - {module[1]}]


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)
