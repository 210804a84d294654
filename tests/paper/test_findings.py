"""Verdicts on invented results, for which the right answer is known, and the manual against the published ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import scenarios
from harness.paper import manual, sentences, tables
from harness.paper.case_study.plan import SIDE_BY_SIDE, Job
from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.findings import cohort, simulation
from harness.paper.findings.evidence import Evidence
from harness.paper.findings.verdict import (
    IN_PART,
    NO_VERDICT,
    NOT_REPRODUCED,
    NOT_TESTABLE,
    REPRODUCED,
    Check,
    Finding,
    comparisons,
)
from harness.paper.study import PAPER_METHODS, PaperStudy
from harness.summary import summarize
from hlik.core.parameters import Covariance
from hlik.estimators.methods.pagh import penalty

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("checks", "mcse", "expected", "is_close"),
    [
        ([[5] * 99 + [50]], 1, REPRODUCED, False),  # one exception does not refute "in general"
        ([[5, 9]], 1, REPRODUCED, True),
        ([[5, 5, 15]], 1, IN_PART, False),
        ([[5], [15]], 1, IN_PART, False),
        ([[5, 15, 15], [15]], 0, NOT_REPRODUCED, False),
        ([[5]], np.nan, NO_VERDICT, False),
        ([[5], []], 1, NO_VERDICT, False),
    ],
)
def test_the_rule(checks, mcse, expected, is_close):
    tables = [comparisons(["somewhere"] * len(values), values, mcse) for values in checks]
    context = Check("context", comparisons(["ours"], [99]), "below", 10)
    for sign, relation in ((1, "below"), (-1, "above")):
        signed = [Check("x", rows.assign(value=sign * rows.value), relation, sign * 10, "x") for rows in tables]
        finding = Finding("1", "", "", [*signed, context])
        assert (finding.verdict, finding.is_close) == (expected, is_close)


def test_a_finding_says_in_words_which_claims_held():
    claims = [("a for", "x", [5]), ("a for", "y", [5]), ("b", "", [5, 15]), ("c", "", [15]), ("d", "", [15])]
    checks = [Check("", comparisons(["x"] * len(found), found), "below", 10, *words) for *words, found in claims]
    assert Finding("1", "", "", checks).sentences == [
        "We found that a for x and y.",
        "It held only in part that b.",
        "We did not find that c, or that d.",
    ]


@pytest.fixture
def stored(invented, tmp_path):
    def run(*studies, replicates=30):
        for scenario, methods in studies:
            invented.store(tmp_path, scenario, methods, range(1, replicates + 1))
        summarize(tmp_path)
        return PaperStudy.read(tmp_path)

    return run


@pytest.fixture
def judged(stored):
    return lambda *studies, **more: {finding.key: finding for finding in simulation.findings(stored(*studies, **more))}


def test_a_world_in_which_the_paper_is_right_whatever_our_additions_do(invented, judged):
    method = invented.Invented
    poisson, lessvar = (dict.fromkeys(PAPER_METHODS[topic], method()) for topic in ("poisson", "lessvar"))
    ours = {"iglm1": method(bias=9), "agh25": method(spread=0.1)}
    found = judged(
        ("poisson-nested-100", dict.fromkeys(poisson, method(spread=3)) | ours),
        ("poisson-nested-1000", poisson),
        ("lessvar-nested-100", lessvar | {"agh1": method(bias=5)} | ours),
        ("morevar-nested-100", {"hl11": method(bias=0.5), "hl01": method(bias=3)}),
    )
    assert [found[key].verdict for key in ("1", "2", "4", "5", "6", "11")] == [REPRODUCED] * 6
    assert [found[key].verdict for key in ("3", "7b", "8")] == [IN_PART, NO_VERDICT, NOT_TESTABLE]
    assert found["1"].scope.startswith("From 2 of its 6 scenarios")
    assert found["1"].checks[0].tally == "504 of 504"
    assert found["11"].checks[2].count() == 0  # against agh25


def test_a_world_in_which_it_is_wrong(invented, judged):
    method = invented.Invented
    unlike = {name: method(bias=place + 1) for place, name in enumerate(PAPER_METHODS["poisson"])}
    lessvar = dict.fromkeys(PAPER_METHODS["lessvar"], method(spread=2)) | {"hl11": method(), "hl11-3": method()}
    found = judged(
        ("poisson-nested-100", unlike),
        ("poisson-nested-1000", {name: replace(found, bias=2 * found.bias) for name, found in unlike.items()}),
        ("lessvar-nested-100", lessvar | {"agh1": method(spread=0.5)}),
        ("morevar-nested-100", {"hl11": method(bias=1), "hl01": method(bias=1)}),
    )
    assert [found[key].verdict for key in ("1", "2", "4", "5", "6")] == [NOT_REPRODUCED] * 5
    assert found["5"].checks[0].rows.value.tolist() == pytest.approx([100] * 2, abs=1e-3)  # apart by all of its error
    assert [check.ratio for check in found["7"].deciding] == [False]  # the equal MSEs are no evidence


def test_the_recommendation_must_hold_on_both_binary_outcomes(invented, stored):
    ours = {"hl11": invented.Invented(bias=1)}
    study = stored(
        ("lessvar-nested-1000", ours | {"hl01": invented.Invented()}),
        ("morevar-nested-1000", ours | {"hl01": invented.Invented(bias=3)}),
    )
    lessvar, morevar = (Evidence(study, [topic], ["hl11", "hl01"]) for topic in ("lessvar", "morevar"))
    finding = simulation.hl11_is_best_when_sparse(lessvar, morevar)
    assert (finding.verdict, [check.count() for check in finding.deciding]) == (IN_PART, [1, 1, 0, 0])


def test_methods_with_fewer_replicates_change_no_verdict(invented, stored):
    papers = {"hl11": invented.Invented(), "hl01": invented.Invented(bias=0.05)}
    added = dict.fromkeys(("nuts-flat", "mine"), invented.Invented(bias=9))
    before, after = (
        simulation.fixed_effects_agree(Evidence(study, ["poisson"], list(papers)))
        for study in (stored(("poisson-nested-100", papers)), stored(("poisson-nested-100", added), replicates=5))
    )
    assert after.verdict == before.verdict == REPRODUCED
    assert all(a.rows.equals(b.rows) for a, b in zip(after.deciding, before.deciding, strict=True))
    assert set(after.checks[-1].rows.n) == {5}  # also for the pair that has 30


def test_a_missing_method_or_few_replicates_leave_a_finding_open(invented, judged):
    methods = {"hl11": invented.Invented(), "hl01": invented.Invented(bias=50)}
    found = judged(("morevar-nested-100,poisson-nested-100", methods), replicates=5)
    assert {finding.verdict for finding in found.values()} == {NO_VERDICT, NOT_TESTABLE}
    assert "30 replicates" in found["6"].obstacle
    assert "nuts" in found["1"].obstacle
    assert "not run" in found["4"].obstacle


@pytest.fixture(scope="module")
def case():
    return StoredFits.load(Path(__file__).parent / "case_study/stored/format-1")


def extras(case, shift, seconds):
    """Methods whose facility effects are those of hl11 plus `shift`, and programs with these times."""
    base = next(r for r in case.records if r.job == Job(0.3, "facility", "hl11"))
    effects = {label: value + shift for label, value in base.estimates.facility_effects.items()}
    moved = replace(base.estimates, facility_effects=effects)
    fits = [replace(base, job=Job(0.3, "facility", name), estimates=moved) for name in (*SIDE_BY_SIDE[1:], "nuts")]
    timed = [replace(base, job=Job(0.2, "facility", name), estimates=None, seconds=s) for name, s in seconds.items()]
    return StoredFits(case.truth, [base, *fits, *timed])


@pytest.mark.parametrize(
    ("shift", "seconds", "expected"),
    [
        (0.09, {"glmmTMB": 2, "glmer": 10, "rstanarm": 1400}, [REPRODUCED, REPRODUCED]),
        (0.10, {"glmmTMB": 2, "glmer": 10, "rstanarm": 200}, [NOT_REPRODUCED, IN_PART]),
        (0.01, {"glmmTMB": 2, "glmer": 10}, [REPRODUCED, NO_VERDICT]),
    ],
)
def test_the_extra_runs_decide_the_cohorts_findings(case, shift, seconds, expected):
    findings = cohort.facility_effects_agree, cohort.programs_differ_in_speed
    assert [finding(case, extras(case, shift, seconds)).verdict for finding in findings] == expected
    assert all("--case-study-extras" in finding(case, None).obstacle for finding in findings)


def test_the_main_finding_needs_a_fit_with_millions_of_effects(case):
    assert "a million patients" in cohort.scales_and_agrees(case).obstacle


def test_the_conclusions_rest_on_the_facility_effects_and_on_quadrature_too():
    published = StoredFits.load(ROOT / "results/paper")
    main = cohort.scales_and_agrees(published)
    fits = published.by_method(1, "facility")
    gaps = [fits["hl11"].facility_effects[label] - value for label, value in fits["nuts"].facility_effects.items()]
    assert main.deciding[-1].count() == sum(np.abs(gaps) < np.log(1.1)) < len(gaps) / 2
    assert main.verdict == IN_PART

    holds, fails = (Check("", comparisons(["x"], [value]), "below", 10, "it holds") for value in (5, 15))
    for accuracy, expected in (([holds, holds], "reproduced."), ([holds, fails], "reproduced in part.")):
        findings = {"0": replace(main, checks=[holds] * 3), "11": Finding("11", "", "", accuracy)}
        assert sentences.opening(findings, None, published)[0].startswith(f"The paper's conclusions are {expected}")


def test_the_stated_peak_is_that_of_the_penalty():
    def value(sd):
        return penalty(Covariance(np.array([sd**2])), 1.0)[0]

    peak = tables.PENALTY_PEAK
    assert value(peak - 1e-4) < value(peak) > value(peak + 1e-4)
    assert {scenario.sd.facility for scenario in scenarios.select("all")} == {0.5}


def test_the_manual_has_the_numbers_of_the_published_results():
    """If this fails after the results were published again, the docstring of harness.paper.manual says what to run."""
    texts = manual.passages(ROOT / "results/paper")
    pages = [(ROOT / name).read_text("utf-8") for name in ("README.md", "docs/results.md")]
    assert [manual.filled(page, texts) for page in pages] == pages
    assert {found[2] for page in pages for found in manual.PASSAGE.finditer(page)} == set(texts)
