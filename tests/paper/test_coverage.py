"""Coverage by kind of interval, on the same data sets."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hlik
import scenarios
from harness.paper import coverage, sentences, tables
from harness.paper.figures import lead
from harness.paper.findings.verdict import Finding
from harness.paper.study import PaperStudy
from harness.summary import summarize
from hlik.estimators.inference import profile
from methods.profiles import FAILED, profile_of

SCENARIO = lead.SCENARIOS[0]
WIDE, NARROW = 100, 1e-6  # halves of intervals that always cover, and that never do


@pytest.fixture
def study(invented, tmp_path):
    """The lead figure's methods at 10 replicates, whose Wald intervals never cover, with more at some `replicates`."""
    biased = invented.Invented(bias=10, half_interval=WIDE)
    plain = replace(biased, half_interval=None)
    invented.store(tmp_path, SCENARIO, {"hl01": plain, "hl11": biased, "agh1": plain, "pagh": biased}, range(1, 11))

    def with_more(methods, replicates=10):
        summarize(invented.store(tmp_path, SCENARIO, methods, range(1, replicates + 1)))
        return PaperStudy.read(tmp_path)

    return with_more


def intercept(study, place=0):
    rows = coverage.by_kind(study, study.comparisons[place].study).query("quantity == 'Fixed effects'")
    return {(row.kind, row.method): (row.value, row.n) for row in rows.itertuples()}


def opening(study):
    return " ".join(sentences.opening(dict.fromkeys(("0", "11"), Finding("", "", "", [], lacking="all")), study, None))


def test_each_kind_is_scored_apart_and_a_failed_profile_has_missed(invented, study):
    limits = invented.Invented(gives=("interval",), half_interval=WIDE, statuses={1: "error", 2: "timeout"})
    found = study({"hl11-profile": replace(limits, half_interval=NARROW), "agh1-profile": limits})
    assert intercept(found) == {
        **{("Wald", method): (0, 10) for method in ("hl01", "hl11", "agh1", "pagh")},
        ("Wald t", "hl11"): (1, 10),
        ("profile", "hl11"): (0, 10),
        ("profile", "agh1"): (0.8, 10),
        ("profile", "pagh"): (1, 10),
    }
    fixed = next(tables.rankings(found, found.comparisons[0])).cells.set_index("Method").Flag
    assert fixed["agh1"].endswith("(Wald intervals)")
    assert coverage.reported(found, found.comparisons[0].study, "fixed")["pagh"] == "profile"
    assert "Profile intervals cover 0.0 ± 0.0% under hl11 and 100.0 ± 0.0% under pagh." in opening(found)


def test_without_its_rivals_profiles_pagh_is_compared_by_wald_intervals(study):
    text = opening(study({}))
    assert "Wald intervals for the intercept cover 0.0 ± 0.0% under hl11 and 0.0 ± 0.0% under pagh." in text
    assert "Profile" not in text


def test_a_method_with_fewer_replicates_gets_a_comparison_of_its_own(invented, study):
    limits = invented.Invented(gives=("interval",), half_interval=WIDE)
    found = study({"mine": invented.Invented(bias=10, half_interval=WIDE), "hl11-profile": limits}, replicates=4)
    main, few = intercept(found), intercept(found, 1)
    assert {n for _, n in main.values()} == {10}
    assert {n for _, n in few.values()} == {4}
    assert few.keys() - main.keys() == {("Wald", "mine"), ("own", "mine"), ("profile", "hl11")}
    assert [set(table.cells.n) for table in tables.median_errors(found)] == [{"10"}, {"4"}]
    assert set(lead.example(found).bias.n) == {10}


@pytest.fixture(scope="module")
def dataset():
    (scenario,) = scenarios.select("morevar-nested-100")
    return replace(scenario, intercept=-2.0).simulate(np.random.default_rng(1))


@pytest.mark.filterwarnings("ignore::hlik.FitWarning")
@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_a_profile_entry_has_the_fits_intervals_and_no_estimates(dataset, method):
    found = profile_of(dataset.model, method)
    expected = hlik.fit(dataset.formula, dataset.table(), "binomial", method, check_laplace=False).confint()
    assert found.coef_interval["(Intercept)"] == pytest.approx(tuple(expected.loc["(Intercept)"]), abs=1e-3)
    assert found.sd_interval["patient"] == pytest.approx(tuple(expected.loc["sd(patient)"]), abs=1e-3)
    assert (found.coef, found.sd, found.ranef) == (None, None, None)


def test_a_limit_that_is_not_found_is_put_at_the_estimate(dataset, monkeypatch):
    search = profile._limit
    monkeypatch.setattr(
        profile, "_limit", lambda top, psi, side, z: search(top, psi, side, z) if side > 0 else math.nan
    )
    found = profile_of(dataset.model, "agh1")
    lower, upper = found.coef_interval["(Intercept)"]
    assert upper > lower == pytest.approx(hlik.estimate(dataset.model, "agh1").coef[0])
    assert found.warnings == [FAILED]
