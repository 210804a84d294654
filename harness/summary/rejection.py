"""Whether a fit rejects a hypothesis, from its estimate, standard error, 95% interval and two-sided p-value for zero.

The test stays the method's own. The first of these that serves all of its fits of a parameter in a scenario decides:

1. For a null of zero, its p-value. One side has half of it if the estimate lies on that side.
2. The z or t test behind its interval. The interval's half-width over the standard error is the t distribution's 97.5%
   point, which gives the degrees of freedom. A p-value must be that of the same test, or else of the z test.
3. Its interval, at the level that this has: 5% on two sides, or 2.5% on one. A Wald interval does not stand in for
   the p-value of another test.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from harness.summary.hypothesis import USUAL, Hypothesis
from harness.summary.measures import Z_95
from hlik.arrays import Floats

CELL = ["scenario", "method", "group", "parameter"]
# What a decision rests on: the method's usual test, its interval in place of its p-value, or nothing.
OWN, INTERVAL, LACKING = "own", "interval", "lacking"
NORMAL = 1e10  # degrees of freedom
SYMMETRY = 1e-6  # a Wald interval's two halves differ by rounding alone
AGREEMENT = 1e-3  # between two forms of one test, which allows 1.96 for the normal quantile


def tested(rows: pd.DataFrame, hypothesis: Hypothesis) -> pd.DataFrame:
    """For each row, `reject` (1, 0 or NaN), its `basis`, and the hypothesis' `p_value` if the method gave one for zero.

    Where only some of a cell's fits could be decided, none is: a rate over those would be of a selected few.
    """
    by_interval = _excludes(rows, USUAL).where(rows.lower.notna() & rows.upper.notna())
    usual = by_interval.mask(rows.p_value.notna(), (rows.p_value < USUAL.alpha).astype(float))
    found = pd.DataFrame({"reject": usual, "p_value": rows.p_value, "basis": OWN})
    if hypothesis == USUAL:
        return found
    reject, p_value, basis = (found[name].to_numpy(copy=True) for name in found)
    for (_, method, group, name), places in rows.groupby(CELL, observed=True).indices.items():
        asked, decided = hypothesis.about(group, name), places[~np.isnan(reject[places])]
        if asked != USUAL and len(decided):
            fits = rows.iloc[decided]
            df = np.full(len(fits), np.nan) if method in hypothesis.not_wald else _degrees_of_freedom(fits)
            reject[decided], p_value[decided], basis[places] = _decide(fits, df, asked)
    p_value[rows.p_value.isna()] = np.nan
    return pd.DataFrame({"reject": reject, "p_value": p_value, "basis": basis}, rows.index)


@np.errstate(all="ignore")
def _decide(fits: pd.DataFrame, df: Floats, hypothesis: Hypothesis) -> tuple[Floats | float, Floats | float, str]:
    """The rejections, p-values and basis of one cell."""
    from scipy.special import stdtr

    estimate, se, stored = (fits[name].to_numpy() for name in ("estimate", "se", "p_value"))
    if np.isfinite(df).all() and _agree(stored, 2 * stdtr(NORMAL, -np.abs(estimate / se))).all():
        df = np.full(len(df), NORMAL)  # a z test, beside intervals that may be a t's
    is_wald = np.isnan(stored) | _agree(stored, 2 * stdtr(df, -np.abs(estimate / se)))
    p_value = np.where(is_wald, 2 * stdtr(df, -np.abs(estimate - hypothesis.null) / se), np.nan)
    if hypothesis.null == 0:
        p_value = np.where(np.isnan(stored), p_value, stored)
    elif not is_wald[np.isfinite(df)].all():  # another test, which happens to agree in some fits
        p_value[:] = np.nan
    if hypothesis.alternative != "two-sided":
        side = np.sign(estimate - hypothesis.null) * (1 if hypothesis.alternative == "greater" else -1)
        p_value = np.where(side > 0, p_value / 2, np.where(side <= 0, 1 - p_value / 2, np.nan))
    # An interval that is one point, or the whole line, is the same at any level.
    is_plain = (fits.lower == fits.upper) | (np.isinf(fits.lower) & np.isinf(fits.upper))
    reject = np.where(np.isnan(p_value), _excludes(fits, hypothesis).where(is_plain), p_value < hypothesis.alpha)
    if not np.isnan(reject).any():
        return reject, p_value, OWN

    sides = 2 if hypothesis.alternative == "two-sided" else 1
    has_interval = (fits.lower.notna() & fits.upper.notna()).all()
    if np.isclose(hypothesis.alpha, sides * USUAL.alpha / 2) and has_interval and not _is_of_another_test(fits, df):
        return _excludes(fits, hypothesis).to_numpy(), np.nan, OWN if np.isnan(stored).all() else INTERVAL
    return np.nan, np.nan, LACKING


def _excludes(rows: pd.DataFrame, hypothesis: Hypothesis) -> pd.Series:
    above = (rows.lower > hypothesis.null) & (hypothesis.alternative != "less")
    below = (rows.upper < hypothesis.null) & (hypothesis.alternative != "greater")
    return (above | below).astype(float)


@np.errstate(all="ignore")
def _degrees_of_freedom(fits: pd.DataFrame) -> Floats:
    """Of the t distribution behind each interval, or NaN if there is none. The normal has very many."""
    from scipy.special import stdtridf

    above, below = (((fits[end] - fits.estimate).abs() / fits.se).to_numpy() for end in ("upper", "lower"))
    is_t = np.isclose(above, below, rtol=SYMMETRY) & np.isfinite(above) & (above > Z_95 * (1 - SYMMETRY))
    return np.where(is_t, stdtridf(0.975, np.maximum(above, Z_95 * (1 + 1e-9))), np.nan)


def _agree(stored: Floats, implied: Floats) -> NDArray[np.bool_]:
    """A p-value that was computed as 1 − F is a multiple of 2⁻⁵³, and has lost its digits in the far tail."""
    has_lost_digits = (stored % 2.0**-53 == 0) & (np.abs(stored - implied) < 1e-15)
    return has_lost_digits | np.isclose(np.log(stored), np.log(implied), rtol=AGREEMENT, atol=AGREEMENT / 10)


def _is_of_another_test(fits: pd.DataFrame, df: Floats) -> bool:
    """Whether the intervals have Wald's form, and the p-values do not belong to them.

    The profile intervals of a balanced Gaussian model have that form too, but are wider than the normal's. Their
    signed root of the likelihood ratio is concave in the estimate, and is 1.96 where the interval ends at zero.
    """
    from scipy.special import ndtri

    if np.isnan(df).any() or fits.p_value.isna().all():
        return False
    half = fits.upper - fits.estimate
    reach, root = fits.estimate.abs() / half, -ndtri(fits.p_value / 2) / Z_95
    strays = (root < np.minimum(reach, 1) - AGREEMENT) | (root > np.maximum(reach, 1) + AGREEMENT)
    return bool(strays.any() or np.allclose(half / fits.se, Z_95, rtol=AGREEMENT / 10))
