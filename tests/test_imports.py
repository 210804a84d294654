"""The packages import one another in one direction only, as do the layers of the engine, and all files."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FRONT = ["hlik.api", "hlik.cli", "hlik.formula", "hlik.result", "hlik.tables"]
FORBIDDEN = {
    "hlik": ["methods", "scenarios", "harness", "benchmarks"],
    "methods": ["scenarios", "harness", "benchmarks"],  # a method cannot see the truth
    "scenarios": ["methods", "harness", "benchmarks"],
    "harness": ["benchmarks"],
    "hlik/core": ["hlik.estimators", *FRONT],
    "hlik/families": ["hlik.estimators", *FRONT],
    "hlik/estimators": FRONT,
    "hlik/formula": ["hlik.estimators", "hlik.result"],
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    files = list((ROOT / folder).rglob("*.py"))
    banned = tuple(f"{name}." for name in FORBIDDEN[folder])
    assert files
    assert [(path.name, name) for path in files for name in imported(path) if f"{name}.".startswith(banned)] == []


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in ("hlik", "methods", "scenarios", "harness", "benchmarks")
        for path in (ROOT / package).rglob("*.py")
    }

    def home(name):
        return name if name in files else name.rpartition(".")[0]

    graph = {module: {home(name) for name in imported(path)} & files.keys() for module, path in files.items()}
    assert "hlik.result.fit" in graph["hlik.api"]
    TopologicalSorter(graph).prepare()  # its CycleError lists the files
