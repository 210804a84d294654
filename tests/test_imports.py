"""The packages import one another in one direction only, and so do the layers of the engine."""

import ast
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
