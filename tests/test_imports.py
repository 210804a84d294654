"""Imports run one way: between the packages, down the layers of the engine, and between all files."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the bottom up. A module is in the layer that has the longest start of its name, and imports from that layer and
# from those below. A package's name alone stands for those of its files that no other entry covers.
LAYERS = [
    "hlik.arrays hlik.errors hlik.files hlik.interrupts",
    "hlik.jit",
    "hlik.checks hlik.keywords hlik.lazy hlik.memory hlik.parameters",
    "hlik.families",
    "hlik.covariance hlik.distributions",
    "hlik.features hlik.parts hlik.terms hlik.model hlik.solution hlik.reuse hlik.satterthwaite hlik.support",
    "hlik.core",
    "hlik.core.predictors",
    "hlik.core.design",
    "hlik.core.solvers",
    "hlik.core.laplace.kernels",
    "hlik.core.laplace",
    "hlik.core.quadrature",
    "hlik.estimators.prepare",
    "hlik.estimators.search",
    "hlik.estimators.methods",
    "hlik.estimators.inference",
    "hlik.estimators.nuts.kernels",
    "hlik.estimators.nuts",
    "hlik.estimators",
    "hlik.formula.notation",
    "hlik.formula.columns",
    "hlik.formula",
    "hlik.result",
    "hlik.result.display.html hlik.result.display.layout",
    "hlik.result.inference",
    "hlik.result.prediction",
    "hlik.result.marginal",
    "hlik.result.facilities",
    "hlik.result.resampling",
    "hlik.result.fitting hlik.result.comparison",
    "hlik.result.display",
    "hlik.result.storage hlik.result.analysis hlik.result.fit",
    "hlik.tables",
    "hlik.api hlik.cli hlik",
    "hlik.studies",
    "methods",
    "scenarios",
    "harness",
    "benchmarks",
]
# These import neither way. So a method cannot see the truth, and a formula can be built without compiled code.
APART = [("methods", "scenarios"), ("hlik.formula", "hlik.estimators"), ("hlik.formula", "hlik.core")]
MOST_FILES = 20
# All that versions 0.1 and 0.2 had in an `__all__`.
RELEASED = {
    "hlik": "Fit FitWarning InputError Model NotEstimableError Solution Term estimate fit load",
    "hlik.cli": "main",
    "hlik.covariance": "BY_NAME Diagonal Structure VarianceScale",
    "hlik.estimators.nuts": "Posterior compile_for sample solve",
    "hlik.families": "FAMILIES Family LogDensity find_family saved_family",
    "hlik.formula": "Built Design as_frame build natural_spline variables",
    "hlik.formula.functions": "FUNCTIONS",
    "hlik.satterthwaite": "coefficient_df coefficient_intervals coefficient_p_values contrast_df denominator_df",
    "hlik.tables": "read_table",
}

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("hlik", "methods", "scenarios", "harness", "benchmarks")
    for path in (ROOT / package).rglob("*.py")
}


def imported(path):
    """Imports inside functions and under TYPE_CHECKING count too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (name if (name := f"{node.module}.{a.name}") in FILES else node.module for a in node.names)


@pytest.fixture(scope="module")
def graph():
    graph = {module: set(imported(path)) & FILES.keys() for module, path in FILES.items()}
    assert "hlik.result.fit" in graph["hlik.api"]
    return graph


def is_in(module, package):
    return f"{module}.".startswith(f"{package}.")


def layer(module):
    return max((len(name), n) for n, names in enumerate(LAYERS) for name in names.split() if is_in(module, name))[1]


def test_no_import_runs_upward(graph):
    assert [(module, other) for module in graph for other in graph[module] if layer(other) > layer(module)] == []


@pytest.mark.parametrize(("first", "second"), [*APART, *(pair[::-1] for pair in APART)])
def test_neighbours_do_not_import_each_other(graph, first, second):
    assert [(one, other) for one in graph if is_in(one, first) for other in graph[one] if is_in(other, second)] == []


def test_no_files_import_each_other_in_a_circle(graph):
    TopologicalSorter(graph).prepare()  # its CycleError lists the files


def test_no_folder_of_the_engine_is_crowded():
    counts = Counter(path.parent for path in (ROOT / "hlik").rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_still_import(module):
    found = import_module(module)
    assert [name for name in RELEASED[module].split() if name not in found.__all__ or not hasattr(found, name)] == []
