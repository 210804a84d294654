"""The examples in the engine's pages run and recover what they simulate, and the pages describe today's source."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run_example(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    names = {}
    exec(code, names)
    return names


def test_arrays_example():
    solution = run_example("methods.md")["solution"]
    assert solution.coef[1] == pytest.approx(0.3, abs=3 * solution.se[1])


def test_weibull_example():
    fit = run_example("families.md")["fit"]
    assert fit.status == "converged"
    assert fit.coef["age"] == pytest.approx(0.01, abs=3 * fit.se["age"])
    assert fit.dispersion == pytest.approx(3, rel=0.1)


@pytest.mark.filterwarnings("ignore::hlik.FitWarning")
@pytest.mark.parametrize("page", ["outcomes.md", "repeated.md", "distributions.md", "smooths.md"])
def test_the_examples_of_the_wider_models(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
        assert names["fit"].status == "converged"


def test_the_table_of_what_methods_serve_is_current():
    writer = runpy.run_path(str(ROOT / "docs/site/support_table.py"))
    assert writer["table"]() in writer["PAGE"].read_text(encoding="utf-8"), "Run docs/site/support_table.py"


def test_the_functions_of_a_newton_step_are_where_the_architecture_page_says():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## One Newton step")[1]
    places = re.findall(r"\| (`[\w`, ]+`) \| `([\w/]+\.py)` \|", page)
    assert len(places) > 10
    for names, file in places:
        defined = re.findall(r"(?:def|class) (\w+)", (ROOT / "hlik" / file).read_text(encoding="utf-8"))
        assert set(re.findall(r"\w+", names)) <= set(defined), file


def test_every_source_file_that_a_page_names_exists():
    files = [path.as_posix() for folder in ("hlik", "tests") for path in (ROOT / folder).rglob("*.py")]
    for page in (ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")):
        named = re.findall(
            r"`((?:hlik|tests|core|jit|estimators|search)/[\w/]+\.py)`", page.read_text(encoding="utf-8")
        )
        assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
