"""What counts as a hit, a rejection and an estimate, and the user's own measures."""

from math import inf, nan

import numpy as np
import pandas as pd
import pytest
from rich.console import Console
from scipy import stats

from harness import own_measures
from harness.own_measures import measure
from harness.store import Results
from harness.summary import closing_table, load, summarize
from harness.summary.intervals import scored
from hlik import InputError

TREAT, SD = ("fixed", "treat"), ("variance", "clinic")


def score(*fits, key=TREAT):
    blank = dict.fromkeys(("estimate", "se", "lower", "upper", "p_value"), nan)
    cell = {"scenario": "s", "method": "m", "status": "converged", "group": key[0], "parameter": key[1]}
    return scored(pd.DataFrame([cell | blank | fit for fit in fits]))


@pytest.mark.parametrize(
    ("fit", "expected"),
    [
        ({"estimate": -6, "se": 1, "lower": -inf, "upper": -5.8}, [0, 1, inf]),
        ({"estimate": -3, "se": 0.1, "lower": -inf, "upper": -2}, [1, 1, inf]),
        ({"estimate": -inf, "lower": -inf, "upper": 1}, [1, 0, inf]),
        ({"estimate": 0, "se": inf}, [1, 0, inf]),
        ({"estimate": inf, "se": inf}, [0, nan, nan]),
        ({"estimate": -5, "se": 1, "p_value": 0.2}, [1, 0, 3.919928]),
        ({"p_value": 0.01}, [nan, 1, nan]),
        ({"estimate": -5}, [nan, nan, nan]),
    ],
)
def test_a_methods_own_answer_is_never_replaced(fit, expected):
    found = score(fit | {"truth": -5.5})[["hit", "reject", "width"]]
    assert found.iloc[0].tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(("truth", "hit"), [(0.5, 0), (0.0, 1)])
@pytest.mark.parametrize("zero", [0.0, 1e-9])
def test_a_sigma_at_zero_without_an_interval_misses_unless_the_truth_is_zero(truth, hit, zero):
    fits = [
        {"estimate": zero},
        {"estimate": 0.4, "se": 0.3},
        {"estimate": 0.4},
        {"estimate": 0, "lower": 0, "upper": 1},
    ]
    found = score(*(fit | {"truth": truth} for fit in fits), key=SD)
    assert found.hit.tolist() == pytest.approx([hit, 1, nan, 1], nan_ok=True)


def test_a_correlation_at_one_misses_and_a_method_without_intervals_has_no_coverage():
    fits = {"estimate": 1.0, "truth": 0.3}, {"estimate": 0.2, "se": 0.3, "truth": 0.3}
    assert score(*fits, key=("other", "cor(g, x|g)")).hit.tolist() == [0, 1]
    assert score({"estimate": 0.0, "truth": 0.5}, {"estimate": 0.4, "truth": 0.5}, key=SD).hit.isna().all()


def z_test(z, effect):
    return {
        TREAT: {"estimate": effect + 0.1 + 0.25 * z, "se": 0.25, "truth": effect},
        ("fixed", "(Intercept)"): {"estimate": z, "se": 1},
        ("other", "icc"): {"estimate": inf if z > 0 else 0.2, "truth": 0.1},
    }


@pytest.fixture(scope="module")
def trial(invented, tmp_path_factory):
    folder = invented.store_generated(tmp_path_factory.mktemp("trial"), {"effect": [0.0, 0.5]}, {"z": z_test}, 600)
    summarize(folder)
    return folder


def test_rejection_relative_bias_and_width_match_their_closed_forms(trial):
    summary = load(trial).summary
    assert set(summary.parameter) == {"treat", "icc"}  # the intercept has no truth
    rows = summary[summary.parameter == "treat"].set_index(["scenario", "measure"])
    for effect in (0.0, 0.5):
        found, shift = rows.loc[f"trial-{effect}"], (effect + 0.1) / 0.25
        power = stats.norm.sf(1.96 - shift) + stats.norm.cdf(-1.96 - shift)
        assert found.value["rejection"] == pytest.approx(power, abs=3 * found.mcse["rejection"])
        assert found.value["width"] == pytest.approx(2 * stats.norm.ppf(0.975) * 0.25)
    assert found.loc["relative_bias", ["value", "mcse"]].tolist() == pytest.approx(
        (found.loc["bias", ["value", "mcse"]] / 0.5).tolist()
    )
    assert ("trial-0.0", "relative_bias") not in rows.index


def printed(folder):
    console = Console(width=100, record=True)
    console.print(closing_table(folder))
    return console.export_text()


def test_infinite_estimates_are_not_shown_as_counted(trial):
    estimates = Results(trial).estimates("trial-0.5").query("parameter == 'icc'")
    finite = np.isfinite(estimates.estimate).sum()
    rows = load(trial).summary.query("scenario == 'trial-0.5' and parameter == 'icc'").set_index("measure")
    assert (rows.n["mse"], rows.value["no_estimate"]) == (finite, pytest.approx(1 - finite / 600))
    assert f"{finite}/600" in printed(trial)
    assert "infinite or missing" in " ".join(printed(trial).split())


def test_the_closing_table_compares_like_with_like(invented, tmp_path):
    same = invented.Invented()
    invented.store(tmp_path, "morevar-nested-100,morevar-morecrossed-100", {"hl11": same}, range(1, 7))
    invented.store(tmp_path, "morevar-nested-100", {"twin": same}, range(1, 7))
    invented.store(tmp_path, "morevar-nested-100", {"brief": same}, range(1, 4))
    summarize(tmp_path)
    rows = {line.split()[0]: line.split()[1:] for line in printed(tmp_path).replace("morevar", "").splitlines()[2:5]}
    assert rows["twin"] == rows["brief"] and rows["twin"][0] == "3/3"
    assert rows["hl11"][0] == "9/9" and all("(1)" in row for row in rows.values())


def test_warnings_that_differ_in_a_number_count_as_one(trial):
    warned = (Results(trial).fits().warnings != "").sum()
    assert load(trial).warnings.groupby("warning")["count"].sum().to_dict() == {"The gradient is #.": warned}


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(own_measures, "MEASURES", found := {})
    return found


def test_an_own_measure_gets_the_error_of_the_built_in_one_that_it_copies(trial, registered):
    measure("mean_error")(lambda estimate, truth: np.mean(estimate - truth))
    summarize(trial, registered.values())
    written = (trial / "summary.csv").read_bytes()
    rows = load(trial).summary.query("parameter == 'treat'").set_index("measure")
    assert rows.value["mean_error"].tolist() == pytest.approx(rows.value["bias"].tolist())
    assert rows.mcse["mean_error"].tolist() == pytest.approx(rows.mcse["bias"].tolist(), rel=0.15)
    for again in (registered.values(), ()):
        summarize(trial, again)
        assert (trial / "summary.csv").read_bytes() == written


def test_a_faulty_measure_is_named_and_loses_nothing(trial, registered):
    with pytest.raises(InputError, match="must take some of"):
        measure("mine")(lambda errors: 0)
    with pytest.raises(InputError, match="built-in"):
        measure("bias")
    measure("many")(lambda estimate: estimate)
    before = (trial / "summary.csv").read_bytes()
    with pytest.raises(InputError, match=r"'many' failed for treat of z in trial-0.0.*one number"):
        summarize(trial, registered.values())
    assert (trial / "summary.csv").read_bytes() == before
