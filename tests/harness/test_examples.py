"""The examples run as their docstrings say, and the tutorial shows them as they are."""

import ast
import shlex
from pathlib import Path

import pytest

from harness import Results
from methods._rscript import r_version

ROOT = Path(__file__).parents[2]
EXPECTED = {
    "cluster_trial.py": ("trial-40-0.8", {"hl11"}, {"treat": 0.8, "clinic": 0.5}),
    "skewed_effects.py": ("skewed-2-10", {"hl11", "glmmPQL"}, {"x": 1, "subject": 1.5}),
    "power_from_pilot.py": ("sleep-40-6", {"hl11"}, {"Days": 6, "Days|Subject": 5.922, "dispersion": 25.592}),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_recovers_its_truth(lab, command, name):
    if name == "skewed_effects.py" and not (r_version("MASS") and r_version("nlme")):
        pytest.skip("needs R, with MASS and nlme")
    scenario, methods, truths = EXPECTED[name]
    (lab.folder / "examples").symlink_to(ROOT / "examples")
    line = ast.get_docstring(ast.parse((ROOT / "examples" / name).read_text())).splitlines()[-1]
    arguments = shlex.split(line)[1:]
    assert command(*arguments, "--scenario", scenario, "--replicates", 4, "--jobs", 1, "--no-figures")[0] == 0
    estimates = Results(arguments[-1]).estimates()
    assert set(estimates.method) == methods
    assert set(estimates.status) <= {"converged", "boundary"}
    for parameter, truth in truths.items():
        rows = estimates[estimates.parameter == parameter]
        assert rows.truth.tolist() == pytest.approx([truth] * len(rows), abs=0.002)
        assert rows.groupby("method").estimate.mean().tolist() == pytest.approx([truth] * len(methods), rel=0.4)


def test_the_tutorial_holds_each_example_whole():
    tutorial = (ROOT / "docs" / "own-study.md").read_text()
    for name in (*EXPECTED, "pql.R"):
        text = (ROOT / "examples" / name).read_text()
        assert text in tutorial
        assert len(text.splitlines()) < 40
