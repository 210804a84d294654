"""What the reproduction found, in sentences whose every number comes from the stored results."""

from collections.abc import Iterator, Mapping

import numpy as np

from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.figures import lead
from harness.paper.figures.data_sets import weighted_quantiles
from harness.paper.findings.evidence import pooled
from harness.paper.findings.verdict import IN_PART, NO_VERDICT, NOT_REPRODUCED, NOT_TESTABLE, REPRODUCED, Finding
from harness.paper.study import PAPER_TOPICS, PaperStudy, within
from harness.paper.tables import mse_ratios
from harness.summary.measures import Z_95
from harness.summary.text import duration, listed, number, percent, span, with_error


def opening(findings: Mapping[str, Finding], study: PaperStudy | None, case: StoredFits | None) -> list[str]:
    """Up to five: the main conclusion, the verdicts, the paper's method, and our addition with its loss."""
    sentences = [*_main_conclusion(findings["0"], case), *_verdicts(findings)]
    if study is not None and (found := lead.example(study)):
        sentences += [*_intercept(study, found), *_losses(study, found)]
    return sentences


def _main_conclusion(main: Finding, case: StoredFits | None) -> Iterator[str]:
    if case is None or main.obstacle:
        return
    largest = max(record.sample["patients"] for record in case.records)
    fits = [record for record in case.records if record.sample["patients"] == largest]
    fits = [record for record in fits if record.job.threads == max(other.job.threads for other in fits)]
    agreement = main.checks[1]
    yield (
        f"The paper's main conclusion is {main.verdict}: HL(1,1) fits a synthetic cohort of {largest / 1e6:.1f} "
        f"million patients in {duration(float(np.median([record.seconds for record in fits])))}, and on a sample of "
        f"it {agreement.tally} coefficients lie within {number(agreement.bound)} posterior SDs of MCMC's."
    )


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


def _intercept(study: PaperStudy, found: lead.Example) -> Iterator[str]:
    bias = {method: with_error(row.value, row.mcse, figures=1) for method, row in found.bias.iterrows()}
    covers = {method: f"{percent(row.value, row.mcse)}%" for method, row in found.coverage.iterrows()}
    yield (
        f"With rare binary events and large differences between patients, the intercept's bias is {bias['hl11']} under "
        f"the paper's HL(1,1), against {bias['hl01']} under HL(0,1) and {bias['agh1']} under R's default, AGH1."
    )
    sentence = f"On those data, HL(1,1)'s 95% intervals cover the intercept {covers['hl11']} of the time"
    for ours in set(bias) & set(lead.OURS):
        sentence += f"; {study.label(ours)}, a quadrature that we add, covers {covers[ours]}, at a bias of {bias[ours]}"
    yield f"{sentence}."


def _losses(study: PaperStudy, found: lead.Example) -> Iterator[str]:
    for ours in set(found.bias.index) & set(lead.OURS):
        ratios = mse_ratios(study, ours, "hl11").reset_index()
        ratios = ratios[ratios.topic.isin(PAPER_TOPICS) & ratios.quantity.str.match("Fixed|σ")]
        if len(lost := ratios[ratios.value > Z_95 * ratios.mcse]):
            worst = lost.loc[lost.value.idxmax()]
            subject = worst.quantity.replace("Fixed", "the fixed")
            yield (
                f"{study.label(ours)} does not always win: its MSE exceeds HL(1,1)'s in {len(lost)} of {len(ratios)} "
                f"comparisons, at worst {with_error(np.exp(worst.value), np.exp(worst.value) * worst.mcse)} times, for "
                f"{subject} ({worst.topic}, {worst['size']})."
            )


def few_events(study: PaperStudy) -> Iterator[str]:
    """The paper prefers HL(1,1) to HL(0,1) for sparse binary data. This is how they compare on the sparsest."""
    ratios = mse_ratios(study, "hl11", "hl01").query("topic == 'lessvar' and quantity == 'Fixed effects'")
    if len(ratios):
        sizes = (
            f"{with_error(np.exp(row.value), np.exp(row.value) * row.mcse)} times that of HL(0,1) at {size}"
            for (_, size, _), row in ratios.iterrows()
        )
        yield f"On lessvar, with only a few events in a data set, HL(1,1)'s MSE for the intercept is {listed(sizes)}."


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
