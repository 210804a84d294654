"""From stored fits to what the report shows. Nothing is simulated or fitted, and the results folder is only read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from harness.paper.case_study import curve_figures, estimate_figures, timing_figures
from harness.paper.case_study.plan import size_label
from harness.paper.case_study.stored_fits import StoredFits
from harness.paper.case_study.tables import tables
from harness.report import style
from harness.report.parts import FigureFile, Table


@dataclass(frozen=True, eq=False)
class Presentation:
    """The case study's part of the report, and its main numbers.

    Each DataFrame starts with the columns size ("1%"), model ("patient", "facility" or "both") and method, and holds
    only fits that gave estimates.
    """

    intro: str
    plates: list[FigureFile]  # the figures
    tables: list[Table]
    facility_effects: pd.DataFrame  # facility, estimate
    sd: pd.DataFrame  # factor, estimate, se
    seconds: pd.DataFrame  # threads, seconds: a row for each timed fit


def present(results: str | Path, reports: str | Path) -> Presentation | None:
    """Save the figures that the stored fits allow in `reports`. None if `results` holds no case study."""
    stored = StoredFits.load(Path(results))
    if stored is None:
        return None
    with style.journal():
        figures = list(_figures(stored, Path(reports)))
    fits = [((size_label(size), model, method), fit) for (size, model, method), fit in stored.estimates.items()]
    effects = [(*key, int(label), value) for key, fit in fits for label, value in fit.facility_effects.items()]
    spreads = [(*key, factor, value, fit.sd_se[factor]) for key, fit in fits for factor, value in fit.sd.items()]
    keys = ["size", "model", "method"]
    return Presentation(
        intro=_intro(stored),
        plates=figures,
        tables=list(tables(stored)),
        facility_effects=pd.DataFrame(effects, columns=[*keys, "facility", "estimate"]).astype({"estimate": float}),
        sd=pd.DataFrame(spreads, columns=[*keys, "factor", "estimate", "se"]).astype({"estimate": float, "se": float}),
        seconds=stored.timings[[*keys, "threads", "seconds"]],
    )


def _figures(stored: StoredFits, folder: Path) -> Iterator[FigureFile]:
    size = stored.showcase
    if stored.one_factor_cases:
        yield estimate_figures.fixed_effects(stored, folder)
    if size:
        yield curve_figures.against_nuts(stored, size, folder)
        yield estimate_figures.facility_effects(stored, size, folder)
    if len(stored.one_factor_timings):
        yield timing_figures.by_method(stored, folder)
    if stored.two_factor:
        yield curve_figures.by_size(stored, folder)
        yield timing_figures.by_size(stored, folder)
        yield timing_figures.by_stage(stored, folder)
    if size and "nuts" in stored.by_method(size, "facility"):
        yield estimate_figures.posterior_densities(stored, size, folder)


def _intro(stored: StoredFits) -> str:
    machines = sorted({record.machine for record in stored.records})
    caution = " Times from different machines cannot be compared." if len(machines) > 1 else ""
    return (
        "The paper's hospital records are private, so these results are on a synthetic cohort of the same shape, "
        f"simulated with seed {stored.truth.seed}. They show how the methods behave when the truth is known, and "
        "support no clinical conclusion. Tables and figures carry the numbers of the paper's. "
        f"Fits were timed on {' and on '.join(machines)}.{caution}"
    )
