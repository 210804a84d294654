"""From stored fits to what the report shows. Nothing is simulated or fitted, and the results folder is only read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from harness.case_study import curve_figures, estimate_figures, timing_figures
from harness.case_study.findings import Findings
from harness.case_study.plan import size_label
from harness.case_study.store import is_stored
from harness.case_study.tables import tables
from harness.report import style
from harness.report.parts import Plate, Table


@dataclass(frozen=True, eq=False)
class Presentation:
    """The case study's part of the report, and the numbers that the paper's claims about it are judged on.

    Each DataFrame starts with the columns size ("1%"), model ("patient", "facility" or "both") and method, and holds
    only fits that gave estimates.
    """

    intro: str
    plates: list[Plate]
    tables: list[Table]
    facility_effects: pd.DataFrame  # facility, estimate
    sd: pd.DataFrame  # factor, estimate, se
    seconds: pd.DataFrame  # threads, seconds: a row for each timed fit


def present(results: str | Path, reports: str | Path) -> Presentation | None:
    """Save the figures that the stored fits allow in `reports`. None if `results` holds no case study."""
    if not is_stored(results):
        return None
    findings = Findings.load(Path(results))
    with style.journal():
        plates = list(_plates(findings, Path(reports)))
    fits = [((size_label(size), model, method), fit) for (size, model, method), fit in findings.estimates.items()]
    effects = [(*key, int(label), value) for key, fit in fits for label, value in fit.facility_effects.items()]
    spreads = [(*key, factor, value, fit.sd_se[factor]) for key, fit in fits for factor, value in fit.sd.items()]
    keys = ["size", "model", "method"]
    return Presentation(
        intro=_intro(findings),
        plates=plates,
        tables=list(tables(findings)),
        facility_effects=pd.DataFrame(effects, columns=[*keys, "facility", "estimate"]).astype({"estimate": float}),
        sd=pd.DataFrame(spreads, columns=[*keys, "factor", "estimate", "se"]).astype({"estimate": float, "se": float}),
        seconds=findings.timings[[*keys, "threads", "seconds"]],
    )


def _plates(findings: Findings, folder: Path) -> Iterator[Plate]:
    size = findings.showcase
    if findings.one_factor_cases:
        yield estimate_figures.fixed_effects(findings, folder)
    if size:
        yield curve_figures.against_nuts(findings, size, folder)
        yield estimate_figures.facility_effects(findings, size, folder)
    if len(findings.one_factor_timings):
        yield timing_figures.by_method(findings, folder)
    if findings.two_factor:
        yield curve_figures.by_size(findings, folder)
        yield timing_figures.by_size(findings, folder)
        yield timing_figures.by_stage(findings, folder)
    if size and "nuts" in findings.by_method(size, "facility"):
        yield estimate_figures.posterior_densities(findings, size, folder)


def _intro(findings: Findings) -> str:
    machines = sorted({record.machine for record in findings.records})
    caution = " Times from different machines cannot be compared." if len(machines) > 1 else ""
    return (
        "The paper's hospital records are private, so these results are on a synthetic cohort of the same shape, "
        f"simulated with seed {findings.truth.seed}. They show how the methods behave when the truth is known, and "
        "support no clinical conclusion. Tables and figures carry the numbers of the paper's. "
        f"Fits were timed on {' and on '.join(machines)}.{caution}"
    )
