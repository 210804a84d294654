"""The paper's findings, each judged from stored results."""

from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.findings import cohort, simulation
from harness.paper.findings.verdict import Finding
from harness.paper.study import PaperStudy


def judge(study: PaperStudy | None, case: StoredFits | None, extras: StoredFits | None) -> dict[str, Finding]:
    """Every finding by its number, in order. `case` is the case study, and `extras` its extra runs."""
    *early, accuracy, advice = simulation.findings(study)
    about_cohort = cohort.facility_effects_agree(case, extras), cohort.programs_differ_in_speed(case, extras)
    ordered = cohort.scales_and_agrees(case), *early, *about_cohort, accuracy, advice
    return {finding.key: finding for finding in ordered}
