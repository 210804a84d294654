"""The general harness does not depend on the paper's subpackage."""

import ast
from pathlib import Path

HARNESS = Path(__file__).parents[2] / "harness"
# The public entry points, which hand over to the paper's code when its scenarios or its case study are asked for.
ENTRY_POINTS = {"case_study.py", "commands.py", "report/__init__.py"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_only_the_entry_points_import_the_papers_code():
    general = [path for path in HARNESS.rglob("*.py") if not path.is_relative_to(HARNESS / "paper")]
    papers = ("harness.paper", "harness.case_study", "scenarios.cohort")
    users = {path for path in general if any(name.startswith(papers) for name in imported(path))}
    assert len(general) > 20
    assert {path.relative_to(HARNESS).as_posix() for path in users} <= ENTRY_POINTS
