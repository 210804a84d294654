"""The examples run as their docstrings say, and the tutorial shows them as they are."""

import ast
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from harness import Results
from harness.plugins.catalog import Catalog
from harness.plugins.plugin import Plugin
from hlik import Model
from methods._rscript import r_version
from scenarios import select

ROOT = Path(__file__).parents[2]
EXPECTED = {
    "cluster_trial.py": ("trial-40-0.8", {"hl11"}, {"treat": 0.8, "clinic": 0.5}),
    "skewed_effects.py": ("skewed-2-10", {"hl11", "glmmPQL"}, {"x": 1, "subject": 1.5}),
    "wrong_distribution.py": ("distribution-gamma", {"hl11", "gamma"}, {"x": 0.3, "clinic": np.pi / np.sqrt(6)}),
    "power_from_pilot.py": ("sleep-40-6", {"hl11"}, {"Days": 6, "Days|Subject": 5.922, "dispersion": 25.592}),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_recovers_its_truth(lab, command, name):
    if name == "skewed_effects.py" and not (r_version("MASS") and r_version("nlme")):
        pytest.skip("needs R, with MASS and nlme")
    scenario, methods, truths = EXPECTED[name]
    arguments = documented_arguments(lab, name)
    assert command(*arguments, "--scenario", scenario, "--replicates", 4)[0] == 0
    estimates = Results(arguments[arguments.index("--results") + 1]).estimates()
    assert set(estimates.method) == methods
    assert set(estimates.status) <= {"converged", "boundary"}
    for parameter, truth in truths.items():
        rows = estimates[estimates.parameter == parameter]
        assert rows.truth.tolist() == pytest.approx([truth] * len(rows), abs=0.002)
        assert rows.groupby("method").estimate.mean().tolist() == pytest.approx([truth] * len(methods), rel=0.4)


def documented_arguments(lab, name):
    (lab.folder / "examples").symlink_to(ROOT / "examples")
    line = ast.get_docstring(ast.parse((ROOT / "examples" / name).read_text())).splitlines()[-1]
    return [*shlex.split(line)[1:], "--jobs", 1, "--no-figures"]


def test_intercepts_alone_reject_too_often(lab, command):
    """With 40 trials and a slope SD of 0.5, their t has 1.87 times the spread that it should, and rejects 29%."""
    arguments = documented_arguments(lab, "maximal.py")
    assert command(*arguments, "--scenario", "slopes-0.5-0.0", "--replicates", 60)[0] == 0
    estimates = Results("results/maximal").estimates().query("parameter == 'x'")
    rejections = (estimates.p_value < 0.05).groupby(estimates.method).sum()
    for method, rate in {"intercepts": 0.29, "maximal": 0.05}.items():
        low, high = stats.binom.interval(0.999, 60, rate)
        assert low <= rejections[method] <= high
    assert rejections["intercepts"] > 2 * rejections["maximal"]


def test_gee_runs_on_the_papers_scenarios(lab, command):
    arguments = documented_arguments(lab, "gee.py")
    arguments[arguments.index("--against") + 1] = ROOT / "results" / "paper"
    scenarios = "poisson-nested-100,morevar-nested-100"
    code, output, _ = command(*arguments, "--scenario", scenarios, "--replicates", 2)
    assert code == 0
    assert "The rank of gee" in output
    estimates = Results(lab.results).estimates().query("group == 'fixed'")
    assert set(estimates.status) == {"converged"}
    assert estimates.groupby("scenario").se.count().to_dict() == {"poisson-nested-100": 24, "morevar-nested-100": 2}


def gee_in(lab, text):
    lab.plugin.write_text(text)
    return Catalog([Plugin.read(lab.plugin)]).find("gee").function


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("place", ["examples/gee.py", "docs/extending.md", "README.md"])
def test_gee_has_the_pooled_estimate_and_the_sandwich_by_patient(lab, place):
    text = (ROOT / place).read_text()
    gee = gee_in(lab, next(block for block in text.split("```") if "sm.GEE(" in block).removeprefix("python"))
    model = select("poisson-nested-100")[0].simulate(np.random.default_rng(1)).model
    answer = gee(model, None)
    mean = np.exp(model.offset + model.X @ answer.coef)
    scores = pd.DataFrame(model.X * (model.y - mean)[:, None]).groupby(model.groups["patient"]).sum().to_numpy()
    influence = np.linalg.solve(model.X.T * mean @ model.X, scores.T)
    np.testing.assert_allclose(influence.sum(axis=1), 0, atol=1e-6)
    np.testing.assert_allclose(answer.se, np.linalg.norm(influence, axis=1), rtol=1e-5)
    no_events = Model(0 * model.y, model.X[:, :1], model.groups, "binomial")
    assert gee(no_events, None).status in ("not_estimable", "not_converged")


def test_gee_counts_a_binomials_trials(lab):
    gee = gee_in(lab, (ROOT / "examples" / "gee.py").read_text())
    successes, trials, cluster = np.array([1, 4, 0, 3, 2, 5]), np.array([3, 9, 2, 4, 7, 6]), np.arange(6) // 2
    answer = gee(Model(successes, np.ones((6, 1)), {"g": cluster}, "binomial", trials=trials), None)
    p = successes.sum() / trials.sum()
    se = np.linalg.norm(np.bincount(cluster, successes - p * trials)) / (trials.sum() * p * (1 - p))
    assert [*answer.coef, *answer.se] == pytest.approx([np.log(p / (1 - p)), se])


def test_the_tutorial_holds_each_example_whole():
    tutorial = (ROOT / "docs" / "own-study.md").read_text()
    for name in (*EXPECTED, "pql.R"):
        text = (ROOT / "examples" / name).read_text()
        assert text in tutorial
        assert len(text.splitlines()) < 40
