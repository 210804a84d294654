"""The paper's ten claims, judged from stored results."""

from typing import TYPE_CHECKING

from harness.report.claims import cohort, simulation
from harness.report.claims.verdict import Verdict
from harness.report.study import Study

if TYPE_CHECKING:
    from harness.case_study import Presentation


def judge(study: Study | None, case: "Presentation | None") -> list[Verdict]:
    """A verdict on every claim; "cannot tell" on those that the folder has no results for."""
    return simulation.verdicts(study) + cohort.verdicts(case)
