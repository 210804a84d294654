"""pyproject.toml declares what the code imports, and the version is stated alike everywhere."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PROJECT = SETTINGS["project"]
PACKAGES = ("hlik", "methods", "scenarios", "harness")
DISTRIBUTIONS = {"PIL": "pillow", "yaml": "pyyaml"}  # where the name differs from the module's


def declared(*extras):
    requirements = [*PROJECT["dependencies"], *(r for extra in extras for r in PROJECT["optional-dependencies"][extra])]
    return {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}


def imported(*folders):
    modules = set()
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        neighbours = {other.stem for other in path.parent.iterdir()} if folders == ("tests",) else set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.partition(".")[0] for alias in node.names} - neighbours
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules |= {node.module.partition(".")[0]} - neighbours
    foreign = modules - sys.stdlib_module_names - {*PACKAGES, "benchmarks", "tests", "orders"}  # a test writes the last
    return {DISTRIBUTIONS.get(module, module.lower().replace("_", "-")) for module in foreign}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        ("hlik", []),
        ("scenarios", []),
        ("methods", ["peers"]),
        ("harness", ["cluster"]),
        ("benchmarks", ["peers", "test"]),
        ("docs", ["docs"]),
        ("tests", ["cluster", "test"]),
    ],
)
def test_every_imported_package_is_declared(folder, extras):
    assert imported(folder) - declared(*extras) == set()


def test_every_dependency_is_imported_and_has_a_lower_bound():
    assert declared() - imported(*PACKAGES) == set()
    assert [requirement for requirement in PROJECT["dependencies"] if ">=" not in requirement] == []


def test_the_citation_and_the_upgrade_notes_are_of_this_version():
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"to {PROJECT['version']}\n" in (ROOT / "docs/upgrading.md").read_text(encoding="utf-8")
