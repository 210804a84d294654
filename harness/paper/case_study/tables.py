"""The case study's tables: the paper's 1 to 3, and what it gives in prose."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from harness.paper.case_study.plan import METHODS, PROGRAMS, size_label
from harness.paper.case_study.records import Estimates, Numbers
from harness.paper.case_study.stored_fits import FACTOR_LABELS, TERM_LABELS, StoredFits
from harness.paper.case_study.style import method_label
from harness.report.parts import Table
from harness.summary.text import duration, number

BLANK = "–"
READING = "Each cell is an estimate (standard error)."


def tables(stored: StoredFits) -> Iterator[Table]:
    """Every table for which there are fits."""
    yield _samples(stored)
    if stored.one_factor_cases:
        yield _spreads(stored)
    if stored.showcase:
        yield _facility_model(stored, stored.showcase)
    if stored.two_factor:
        yield _two_factor_model(stored)
        yield _reference_ranges(stored)
    yield from _timing_anova(stored)
    yield from unusual_fits(stored)


def _samples(stored: StoredFits) -> Table:
    counts = {record.job.size: record.sample for record in stored.records}
    rows = [
        {"Sample": size_label(size)} | {name.capitalize(): f"{count:,}" for name, count in sample.items()}
        for size, sample in counts.items()
    ]
    caption = "Each is a simple random sample of patients, with all their visits, and holds the smaller ones."
    return Table("Samples of the synthetic cohort", caption, pd.DataFrame(rows))


def _spreads(stored: StoredFits) -> Table:
    rows = []
    for size, factor in stored.one_factor_cases:
        cells = {
            method: _estimate(found.sd[factor], found.sd_se[factor])
            for method, found in stored.by_method(size, factor).items()
        }
        rows.append(
            {"Sample": size_label(size), "Factor": factor, "Truth": _decimal(stored.truth.sd[factor])}
            | {method_label(method): cells.get(method) for method in METHODS}
        )
    caption = (
        f"{READING} For NUTS it is the posterior mean (SD). The data have both factors, so a model with patient "
        "effects alone credits patients with the variation between facilities, and is expected to exceed the truth. "
        "With deaths this rare, the Laplace likelihood (AGH1) can have its maximum at an absurdly large σ."
    )
    cells = pd.DataFrame(rows).dropna(axis="columns", how="all").fillna(BLANK)
    return Table(
        "Table 1. Standard deviation of the random effect in one-factor models (synthetic data)",
        caption,
        cells,
        "table1_cohort",
    )


def _facility_model(stored: StoredFits, size: float) -> Table:
    fits = stored.by_method(size, "facility")
    shown = {method_label(method): fits[method] for method in ("nuts", "hl11", "iglm") if method in fits}
    return Table(
        f"Table 2. Fixed effects with facility effects, {size_label(size)} sample (synthetic data)",
        f"{READING} For NUTS it is the posterior mean (SD). The reference race is Black.",
        _coefficients(stored, shown, ["facility"]),
        "table2_cohort",
    )


def _two_factor_model(stored: StoredFits) -> Table:
    shown = {size_label(size): found for size, found in stored.two_factor.items()}
    return Table(
        f"Table 3. {method_label('hl11')} with patient and facility effects, by size of sample (synthetic data)",
        f"{READING} This is the model that made the data. The reference race is Black.",
        _coefficients(stored, shown, ["patient", "facility"]),
        "table3_cohort",
    )


def _coefficients(stored: StoredFits, fits: Mapping[str, Estimates], factors: list[str]) -> pd.DataFrame:
    truth = stored.truth
    columns = {
        "Parameter": [TERM_LABELS[name] for name in truth.coef] + [f"σ {factor}" for factor in factors],
        "Truth": [_decimal(value) for value in [*truth.coef.values(), *(truth.sd[factor] for factor in factors)]],
    }
    for heading, found in fits.items():
        spreads = [_estimate(found.sd[factor], found.sd_se[factor]) for factor in factors]
        columns[heading] = [*map(_estimate, found.coef, found.se), *spreads]
    return pd.DataFrame(columns)


def _reference_ranges(stored: StoredFits) -> Table:
    grid = stored.truth.potassium

    def levels(ends: Numbers) -> list[str]:
        beyond = (f"below {grid[0]:g}", f"above {grid[-1]:g}")
        return [text if end is None else f"{end:.2f}" for end, text in zip(ends, beyond, strict=True)]

    rows = [["Truth", *levels(list(stored.truth.reference_range))]]
    for size, found in stored.two_factor.items():
        ends, inner, outer = (levels(found.reference_range[name]) for name in ("estimate", "narrowest", "widest"))
        rows.append(
            [size_label(size), f"{ends[0]} ({outer[0]} to {inner[0]})", f"{ends[1]} ({inner[1]} to {outer[1]})"]
        )
    caption = (
        "The levels, in mEq/l, between which the risk of death stays from 0.9 to 1.1 times that at 4.0. In brackets: "
        "where the curve's pointwise 95% interval crosses those limits. The true curve was chosen, not measured."
    )
    cells = pd.DataFrame(rows, columns=["Sample", "Lower end", "Upper end"])
    return Table("Reference range of potassium (synthetic data)", caption, cells)


def anova(timings: pd.DataFrame, factors: list[str]) -> pd.DataFrame | None:
    """Type II tests of main effects on log time, for those factors that vary. None if too few fits allow any."""
    varying = [factor for factor in factors if timings[factor].nunique() > 1]
    if not varying:
        return None
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm

    data = timings[varying].astype(str).assign(log_time=np.log10(timings["seconds"]))
    model = ols(f"log_time ~ {' + '.join(varying)}", data)
    if not np.linalg.matrix_rank(model.exog) == model.exog.shape[1] < len(data):
        return None
    return anova_lm(model.fit(), typ=2)


def _timing_anova(stored: StoredFits) -> Iterator[Table]:
    one_factor = stored.one_factor_timings
    analyses = {
        "Figure 7, without NUTS": anova(one_factor[one_factor["method"] != "nuts"], ["size", "method", "model"]),
        "Figure 9": anova(stored.two_factor_timings, ["size", "threads"]),
    }
    sources = {"size": "Size of sample", "model": "Grouping factor"}
    rows = [
        [fits, sources.get(term, term.capitalize()), f"{df:.0f}", number(squares), number(f), _p_value(p)]
        for fits, table in analyses.items()
        if table is not None
        for term, squares, df, f, p in table[["sum_sq", "df", "F", "PR(>F)"]].itertuples()
    ]
    if rows:
        cells = pd.DataFrame(rows, columns=["Fits of", "Source", "df", "Sum of squares", "F", "p"])
        caption = (
            "Main effects on log₁₀ of the wall time, with type II sums of squares. The residual holds any interaction."
        )
        yield Table("Analysis of variance of the timings (synthetic data)", caption, cells)


def program_times(extras: StoredFits) -> Iterator[Table]:
    rows = [
        [
            method_label(r.job.method),
            FACTOR_LABELS[r.job.model],
            f"{r.sample['visits']:,}",
            duration(r.seconds),
            r.status,
        ]
        for r in extras.records
        if r.job.method in PROGRAMS and r.finished
    ]
    if rows:
        cells = pd.DataFrame(rows, columns=["Program", "Model", "Visits", "Time", "Status"])
        caption = "One run of each, without starting R. The time of rstanarm is that of its slowest chain."
        yield Table("Times of the R programs (synthetic data)", caption, cells)


def unusual_fits(stored: StoredFits) -> Iterator[Table]:
    rows = [
        [size_label(r.job.size), FACTOR_LABELS[r.job.model], method_label(r.job.method), r.status, " ".join(r.messages)]
        for r in stored.records
        if r.status != "converged" or r.messages
    ]
    if rows:
        cells = pd.DataFrame(rows, columns=["Sample", "Model", "Method", "Status", "Message"]).drop_duplicates()
        caption = "Only fits that are converged, boundary or separated have their estimates shown."
        yield Table("Fits of the synthetic cohort that failed or warned", caption, cells)


def _estimate(value: float | None, se: float | None) -> str:
    if value is None:
        return "no finite estimate"
    return f"{_decimal(value)} ({BLANK if se is None else _decimal(se)})"


def _decimal(value: float) -> str:
    return f"{round(value, 3) + 0.0:,.3f}".replace("-", "−")


def _p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else number(p, 2)
