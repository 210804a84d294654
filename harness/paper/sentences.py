"""What the reproduction found, in sentences whose every number comes from the stored results."""

from collections.abc import Iterator, Mapping

import numpy as np

from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.coverage import PROFILE, WALD
from harness.paper.figures import lead
from harness.paper.figures.data_sets import weighted_quantiles
from harness.paper.findings.cohort import largest_fits
from harness.paper.findings.evidence import pooled
from harness.paper.findings.verdict import IN_PART, NO_VERDICT, NOT_REPRODUCED, NOT_TESTABLE, REPRODUCED, Finding
from harness.paper.study import PAPER_TOPICS, PaperStudy, within
from harness.paper.tables import FLATTERED, mse_ratios
from harness.summary.text import counted, number, percent, span, with_error
from hlik.errors import listed


def opening(findings: Mapping[str, Finding], study: PaperStudy | None, case: StoredFits | None) -> list[str]:
    """Up to five: the paper's conclusions, the verdicts, bias, coverage, and our addition's wins and losses."""
    sentences = [*_conclusions(findings, case), *_verdicts(findings)]
    if study is not None and (found := lead.example(study)):
        sentences += [_bias(study, found), _coverage(study, found), *_wins_and_losses(study, found)]
    return sentences


def _conclusions(findings: Mapping[str, Finding], case: StoredFits | None) -> Iterator[str]:
    """The paper's Conclusions make the claims of two findings."""
    scale, accuracy = findings["0"], findings["11"]
    if case is None or scale.obstacle:
        return
    timed = largest_fits(case)
    seconds, coefficients, effects = scale.checks
    opening = f"The paper's conclusions are {scale.verdict if scale.verdict == accuracy.verdict else IN_PART}."
    if accuracy.obstacle:
        opening = f"The paper's conclusion on large cohorts is {scale.verdict}."
    sentence = (
        f"{opening} HL(1,1) fits a synthetic cohort of {timed[0].sample['patients'] / 1e6:.1f} million patients in "
        f"{seconds.sizes} seconds on {counted(timed[0].job.threads, 'thread')}. On a sample, it agrees with MCMC on "
        f"{coefficients.tally} coefficients and {effects.tally} facility effects."
    )
    if not accuracy.obstacle:
        agh0, agh1 = accuracy.deciding
        sentence += f" It is as accurate as AGH1 in {agh1.tally} comparisons, and as AGH0 in {agh0.tally}."
    yield sentence


def _verdicts(findings: Mapping[str, Finding]) -> Iterator[str]:
    verdicts = [finding.verdict for finding in findings.values()]
    if set(verdicts) <= {NO_VERDICT, NOT_TESTABLE}:
        return
    phrases = {
        REPRODUCED: ("is reproduced", "are reproduced"),
        IN_PART: ("is reproduced in part", "are reproduced in part"),
        NOT_REPRODUCED: ("is not reproduced", "are not reproduced"),
        NOT_TESTABLE: ("is not testable here", "are not testable here"),
        NO_VERDICT: ("needs a run that is not stored", "need runs that are not stored"),
    }
    counts = (f"{n} {forms[n > 1]}" for verdict, forms in phrases.items() if (n := verdicts.count(verdict)))
    yield f"Of its {len(verdicts)} findings, {listed(counts)}."


def _bias(study: PaperStudy, found: lead.Example) -> str:
    bias = {method: with_error(row.value, row.mcse, figures=1) for method, row in found.bias.iterrows()}
    ours = [f"{bias[method]} under {study.label(method)}, which we add" for method in lead.OURS if method in bias]
    others = [f"{bias['hl01']} under HL(0,1)", f"{bias['agh1']} under R's default, AGH1", *ours]
    return (
        f"With rare binary events and large differences between patients, the intercept's bias is {bias['hl11']} under "
        f"the paper's HL(1,1). It is {'; '.join(others)}."
    )


def _coverage(study: PaperStudy, found: lead.Example) -> str:
    """Each kind of interval against the same kind."""
    rates = {
        kind: listed(
            f"{percent(rows.value[method], rows.mcse[method])}% under {study.label(method)}"
            for method in ("hl11", *lead.OURS)
            if method in rows.index
        )
        for kind, rows in found.coverage.items()
    }
    profile = f" Profile intervals cover {rates[PROFILE]}." if PROFILE in rates else ""
    return f"On those data, 95% Wald intervals for the intercept cover {rates[WALD]}.{profile}"


def _wins_and_losses(study: PaperStudy, found: lead.Example) -> Iterator[str]:
    """The counts of `wins_and_losses`."""
    for ours in set(found.bias.index) & set(lead.OURS):
        ratios = mse_ratios(study, ours, "hl11")
        if ratios.sign.any():
            yield (
                f"{study.label(ours)}'s MSE is below HL(1,1)'s in {(ratios.sign < 0).sum()} of {len(ratios)} "
                f"comparisons, and above it in {(ratios.sign > 0).sum()}." + (f" {FLATTERED}" if ours == "pagh" else "")
            )


def departures(study: PaperStudy) -> Iterator[str]:
    """Where the data, simulated as the paper's appendix says, differ from its prose or from the fitted model."""
    summary, structure = (within(table, study.scenarios) for table in (study.tables.summary, study.tables.structure))
    rows = summary.query("method == 'hl11' and group == 'variance' and parameter == 'patient' and measure == 'bias'")
    truth = np.array([study.results.manifest["scenarios"][name]["sd"]["patient"] for name in rows.scenario], float)
    means = {
        topic: f"{with_error(row.value, row.mcse)} (n = {row.n:,.0f})"
        for topic, row in pooled(rows.assign(value=rows.value + truth), ["topic"]).iterrows()
    }
    if "poisson" in means:
        without = f"it is {means['untruncated']}" if "untruncated" in means else "the run is not stored"
        yield (
            "The paper truncates its Poisson counts to 0 or 1. That makes the outcome exactly logistic, so the fitted "
            f"Poisson model is wrong for every method. HL(1,1)'s mean σ patient is {means['poisson']} for a true 1; "
            f"for untruncated counts {without}."
        )
    rates = structure.query("quantity == 'event_rate' and topic == 'morevar' and size == '100 patients'")
    if len(rates):
        (median,) = weighted_quantiles(rates.set_index("value")["count"], [0.5])
        yield (
            f"The median event rate of morevar at 100 patients is {number(median, 2)}, where the paper says that the "
            "binary rates are under 0.015."
        )
    visits = structure.query("quantity == 'visits_per_facility' and size in ('100 patients', '1,000 patients')")
    if len(visits := visits[visits.topic.isin(PAPER_TOPICS)]):
        quartiles = (
            weighted_quantiles(found.set_index("value")["count"], [0.25, 0.75])
            for _, found in visits.groupby(["size", "crossing"])
        )
        ranges = span(high - low for low, high in quartiles)
        yield f"Up to 1,000 patients, the IQR of visits per facility is {ranges}, where the paper has 33 to 41."
