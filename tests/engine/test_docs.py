"""The examples in the engine's pages run, and recover what they simulate."""

import re
from pathlib import Path

import pytest


def run_example(page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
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
