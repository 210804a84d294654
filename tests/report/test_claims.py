"""Verdicts on invented results, for which the right answer is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from harness.report.claims import judge
from harness.report.claims.verdict import Part, comparisons
from harness.report.study import Study
from harness.summary import summarize

HOLDS, FAILS, UNCLEAR = "holds", "does not hold", "cannot tell"
POISSON = ("hl11", "hl01", "agh0", "agh1", "iglm", "iglm1", "nuts", "nuts-mode")


@pytest.mark.parametrize(
    ("values", "mcse", "needs", "expected"),
    [
        ([5, 8], 1, "all", HOLDS),
        ([5, 8.1], 1, "all", UNCLEAR),
        ([5, 12.5], 1, "all", FAILS),
        ([5] * 99 + [12.5], 1, "all", UNCLEAR),  # among a hundred comparisons, 2.5 SEs may be chance
        ([5, 15], 1, "one", HOLDS),
        ([15, 11], 1, "one", UNCLEAR),
        ([15, 12], 1, "one", FAILS),
        ([9.99], 0, "all", HOLDS),
        ([99], np.nan, "all", UNCLEAR),
        ([], 1, "all", UNCLEAR),
    ],
)
def test_the_rule(values, mcse, needs, expected):
    rows = comparisons(["somewhere"] * len(values), values, mcse)
    assert Part("x", rows, "below", 10, needs=needs).outcome == expected
    assert Part("x", rows.assign(value=-rows.value), "above", -10, needs=needs).outcome == expected


@pytest.fixture
def verdicts(invented, tmp_path):
    def run(*studies, replicates=50):
        for scenario, methods in studies:
            invented.store(tmp_path, scenario, methods, range(1, replicates + 1))
        summarize(tmp_path)
        return {verdict.number: verdict for verdict in judge(Study.read(tmp_path), None)}

    return run


def test_a_world_in_which_the_paper_is_right(invented, verdicts):
    method = invented.Invented
    laplace = dict.fromkeys(("hl11", "hl11-3", "hl01", "agh0"), method())
    failing = method(statuses=dict.fromkeys(range(20), "not_converged"))
    found = verdicts(
        ("poisson-nested-100", dict.fromkeys(POISSON, method(spread=3))),
        ("poisson-nested-1000", dict.fromkeys(POISSON, method())),
        ("lessvar-nested-100", laplace | {"agh1": method(bias=5), "iglm": failing, "iglm1": method()}),
        ("morevar-nested-100", {"hl11": method(bias=0.5), "hl01": method(bias=3)}),
    )
    assert [found[number].outcome for number in (1, 2, 4, 5, 6, 8)] == [HOLDS] * 6
    assert found[1].scope == "Judged on 2 of its 6 scenarios."
    assert found[8].parts[0].rows.value.max() == pytest.approx(38)
    assert [found[number].outcome for number in (9, 10)] == [UNCLEAR] * 2


def test_a_world_in_which_it_is_wrong(invented, verdicts):
    method = invented.Invented
    laplace = {"hl11": method(), "hl11-3": method(), "hl01": method(spread=2), "agh0": method()}
    found = verdicts(
        ("poisson-nested-100", {"hl11": method(), "agh0": method(bias=2)}),
        ("poisson-nested-1000", {"hl11": method(spread=3)}),
        ("lessvar-nested-100", laplace | {"agh1": method(spread=0.5), "iglm": method(), "iglm1": method()}),
        ("morevar-nested-100", {"hl11": method(bias=1), "hl01": method(bias=1)}),
        replicates=100,
    )
    assert [found[number].outcome for number in (1, 2, 3, 4, 5, 6, 8)] == [FAILS] * 7
    assert found[5].parts[0].rows.value.max() == pytest.approx(100, abs=1e-3)  # twice the error: apart by all of it


def test_a_biased_agh1_among_unbiased_methods_bears_out_claim_3(invented, verdicts):
    methods = dict.fromkeys(POISSON, invented.Invented()) | {"agh1": invented.Invented(bias=0.5)}
    verdict = verdicts(("poisson-nested-1000", methods))[3]
    assert verdict.outcome == HOLDS
    assert verdict.parts[1].rows.value.to_numpy() == pytest.approx(50, abs=6)


@pytest.mark.parametrize(("facility_mse", "expected"), [(1.1, HOLDS), (0.3, FAILS)])
def test_claim_7_compares_the_two_variances(invented, tmp_path, facility_mse, expected):
    summarize(invented.store(tmp_path, "morevar-nested-100", {"hl11": invented.Invented()}, [1, 2, 3]))
    study = Study.read(tmp_path)
    rows = {
        ("patient", "std_bias"): 90,
        ("facility", "std_bias"): 20,
        ("patient", "mse"): 1,
        ("facility", "mse"): facility_mse,
    }
    summary = study.tables.summary
    for (parameter, measure), value in rows.items():
        summary.loc[(summary.parameter == parameter) & (summary.measure == measure), ["value", "mcse", "n"]] = [
            value,
            value / 20,
            200,
        ]
    assert judge(study, None)[6].outcome == expected


def test_a_missing_method_or_few_replicates_leave_a_claim_open(invented, verdicts):
    alike = dict.fromkeys(("hl11", "hl01"), invented.Invented())
    few = verdicts(("morevar-nested-100", alike | {"hl01": invented.Invented(bias=50)}), replicates=5)
    assert {verdict.outcome for verdict in few.values()} == {UNCLEAR}
    verdict = verdicts(("poisson-nested-100", alike))[1]
    assert [part.outcome for part in verdict.parts] == [HOLDS, HOLDS]
    assert verdict.outcome == UNCLEAR
    assert "nuts" in verdict.lacking


def cohort(shift, sd, seconds):
    cell = {"size": "1%", "model": "facility"}
    effects = np.linspace(-2, 2, 50)
    return SimpleNamespace(
        facility_effects=pd.concat(
            pd.DataFrame({**cell, "method": method, "facility": range(50), "estimate": effects + moved})
            for method, moved in (("hl11", 0), ("nuts", shift))
        ),
        sd=pd.DataFrame({**cell, "method": list(sd), "factor": "facility", "estimate": list(sd.values()), "se": 0.1}),
        seconds=pd.DataFrame({**cell, "method": list(seconds), "threads": 1, "seconds": list(seconds.values())}),
    )


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (cohort(0.09, {"nuts": 1.1, "hl11": 1.08, "agh9": 1.0}, {"hl11": 1, "agh9": 5, "nuts": 700}), [HOLDS, HOLDS]),
        (cohort(0.10, {"nuts": 1.1, "hl11": 1.08, "agh9": 1.0}, {"hl11": 1, "agh9": 2, "nuts": 700}), [FAILS, FAILS]),
        (cohort(0.01, {"nuts": 1.1, "hl11": 1.0, "agh9": 1.08}, {"hl11": 1, "agh9": 5, "nuts": 100}), [FAILS, FAILS]),
        (cohort(0.01, {"hl11": 1.0, "agh9": 1.08}, {"hl11": 1, "agh9": 5}), [UNCLEAR, UNCLEAR]),
    ],
)
def test_the_cohort_claims(case, expected):
    assert [verdict.outcome for verdict in judge(None, case)] == [UNCLEAR] * 8 + expected
