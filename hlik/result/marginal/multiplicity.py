"""Adjustments of the p-values and the intervals in one family of contrasts."""

import numpy as np

from hlik.arrays import Floats
from hlik.satterthwaite import t_quantile, two_sided_p

TUKEY, HOLM, BONFERRONI, NONE = ADJUSTMENTS = "tukey", "holm", "bonferroni", "none"
DEGREE = 4  # of the polynomial in 1/df that stands for the log of Tukey's quantile, which is slow to compute


def adjusted(t: Floats, df: Floats, level: float, adjust: str) -> tuple[Floats, Floats]:
    """The p-values, and the multiples of the SEs for simultaneous intervals. Holm's method takes Bonferroni's."""
    count, p_values = len(t), two_sided_p(t, df)
    if adjust == NONE or count < 2:
        return p_values, t_quantile(df, level)
    if adjust == TUKEY:
        return _tukey(t, df, level, p_values)
    from statsmodels.stats.multitest import multipletests

    return multipletests(p_values, method=adjust)[1], t_quantile(df, 1 - (1 - level) / count)


def adjustment_note(adjust: str, count: int) -> str:
    if adjust == HOLM:
        return f"P-values are adjusted by Holm's method, and intervals by Bonferroni's, for {count} contrasts"
    return f"P-values and intervals are adjusted by {adjust.capitalize()}'s method for {count} contrasts"


def _tukey(t: Floats, df: Floats, level: float, plain: Floats) -> tuple[Floats, Floats]:
    from scipy.stats import studentized_range

    means = (1 + np.sqrt(1 + 8 * len(t))) / 2  # that have so many pairs

    def log_quantile(inverse_df: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(studentized_range.ppf(level, means, 1 / inverse_df) / np.sqrt(2))

    distinct, positions = np.unique(np.round(1 / df, 6), return_inverse=True)
    if len(distinct) > DEGREE + 1:
        logs = np.polynomial.Chebyshev.interpolate(log_quantile, DEGREE, distinct[[0, -1]])(distinct)
    else:
        logs = log_quantile(distinct)
    # The integral has an absolute error, so a tiny p-value is kept between its two bounds.
    p_values = studentized_range.sf(np.sqrt(2) * np.abs(t), means, df)
    return np.clip(p_values, plain, len(t) * plain), np.exp(logs)[positions]
