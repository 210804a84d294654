"""Each fit's 95% interval, and whether it holds the truth, and whether its test rejects."""

import numpy as np
import pandas as pd

from harness.summary.hypothesis import USUAL, Hypothesis
from harness.summary.measures import Z_95
from harness.summary.rejection import CELL, LACKING, tested
from harness.summary.tables import COUNTED

NEGLIGIBLE = 1e-4  # lme4's threshold for a singular fit


def scored(estimates: pd.DataFrame, hypothesis: Hypothesis = USUAL) -> pd.DataFrame:
    """The rows of `Results.estimates` that enter the measures, with `lower`, `upper`, `hit`, `reject` and `width`.

    An interval is the method's own, infinite limits included, or else estimate ± 1.96 se. `hit` and `reject` are 1
    or 0, or NaN if the fit gives no way to tell. `reject` and `p_value` are those of `hypothesis`: see `tested`.
    """
    rows = estimates[estimates.status.isin(COUNTED) & np.isfinite(estimates.truth)]
    rows = rows.assign(p_value=rows.get("p_value", np.nan))
    own = rows.lower.notna() | rows.upper.notna()
    lower = rows.lower.where(own, rows.estimate - Z_95 * rows.se)
    upper = rows.upper.where(own, rows.estimate + Z_95 * rows.se)
    has_interval = lower.notna() & upper.notna()
    hit = ((lower <= rows.truth) & (rows.truth <= upper)).astype(float).where(has_interval)

    # An estimate at an end of its range has no standard error, so its interval is that one point. Leaving such fits
    # out would flatter the methods that often end there. A method that never gives an interval is not scored at all.
    end = _end_of_range(rows)
    cells = [rows[key] for key in CELL]
    gives_intervals, estimates_inside = (
        found.groupby(cells, observed=True).transform("any")
        for found in (has_interval, end.isna() & rows.estimate.notna())
    )
    point = end.notna() & ~has_interval & (gives_intervals | ~estimates_inside)
    hit = hit.mask(point, (end == rows.truth).astype(float))
    rows = rows.assign(lower=lower, upper=upper, hit=hit, width=upper - lower)
    found = tested(rows, hypothesis)
    untestable = point & (end == 0) & found.reject.isna() & (found.basis != LACKING)
    return rows.assign(p_value=found.p_value, reject=found.reject.mask(untestable, 0.0), basis=found.basis)


def _end_of_range(rows: pd.DataFrame) -> pd.Series:
    """0 for an SD or a dispersion at zero, ±1 for a correlation there, ±∞ for an infinite estimate; otherwise NaN."""
    estimate, other = rows.estimate, rows.group == "other"
    is_scale = (rows.group == "variance") | (other & (rows.parameter == "dispersion"))
    is_correlation = other & rows.parameter.astype(str).str.startswith("cor(")
    scale = rows.truth.where(rows.truth > 0, 1).clip(upper=1)
    return (
        estimate.where(np.isinf(estimate))
        .mask(is_scale & (estimate < NEGLIGIBLE * scale), 0.0)
        .mask(is_correlation & (estimate.abs() > 1 - NEGLIGIBLE), np.sign(estimate))
    )
