"""Satterthwaite's degrees of freedom for the fixed effects.

The estimated variance v(θ) = lᵀ C(θ) l of a contrast lᵀβ is taken to be a scaled χ² with the same two moments, so

    df = 2 v² / (gᵀ A g),  with g = ∂v/∂θ and A the covariance of θ's estimate.

A solution without `covariance_slopes` has infinite degrees of freedom, which is the normal approximation.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from hlik.arrays import Floats
from hlik.solution import CovarianceSlopes, Solution

__all__ = ["coefficient_df", "coefficient_intervals", "coefficient_p_values", "contrast_df", "denominator_df"]

# A variance's estimate rests on at least one squared contrast. With a handful of events the criterion is so flat in θ
# that the formula gives far less, and 0.2 would put a limit 700,000 standard errors away. Gaussian fits stay as R's.
LEAST_DF = 1.0


def contrast_df(solution: Solution, contrasts: Floats) -> Floats:
    """The degrees of freedom of each row of `contrasts` times β. NaN for a contrast of aliased columns alone."""
    if solution.covariance_slopes is None:
        return np.full(len(contrasts), np.inf)
    return np.maximum(matched_df(solution.covariance_slopes, contrasts), solution.least_df)


def matched_df(parts: CovarianceSlopes, contrasts: Floats) -> Floats:
    """The formula above, for each row."""
    cov, slopes, theta_cov = parts
    variances = ((contrasts @ cov) * contrasts).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = ((contrasts @ slopes) * contrasts).sum(axis=2) / variances  # g / v, a column for each contrast
        return 2 / np.maximum(((theta_cov @ relative) * relative).sum(axis=0), 0)


def t_quantile(df: Floats, level: float) -> Floats:
    """The t for which estimate ± t·se is a two-sided interval of this level.

    A contrast with no variance, or an infinite one, has NaN for its df. It takes the normal quantile.
    """
    tail = 0.5 + level / 2
    return np.where(np.isfinite(df), scipy.special.stdtrit(df, tail), scipy.special.ndtri(tail))


def coefficient_df(solution: Solution) -> Floats:
    """The degrees of freedom of each coefficient's t statistic."""
    return contrast_df(solution, np.eye(len(solution.coef)))


def coefficient_intervals(solution: Solution, level: float = 0.95) -> tuple[Floats, Floats]:
    """The lower and the upper limits of estimate ± t·se."""
    margin = t_quantile(coefficient_df(solution), level) * solution.se
    return solution.coef - margin, solution.coef + margin


def coefficient_p_values(solution: Solution) -> Floats:
    """Two-sided, against zero. NaN for a separated column."""
    return two_sided_p(solution.coef / np.where(np.isinf(solution.se), np.nan, solution.se), coefficient_df(solution))


def two_sided_p(t: Floats, df: Floats) -> Floats:
    return 2 * np.where(np.isinf(df), scipy.special.ndtr(-np.abs(t)), scipy.special.stdtr(df, -np.abs(t)))


def denominator_df(solution: Solution, columns: Sequence[int]) -> float:
    """For the F test that these coefficients are all zero."""
    return hypothesis_df(solution, np.eye(len(solution.coef))[list(columns)])


def hypothesis_df(solution: Solution, contrasts: Floats) -> float:
    """For the F test that q independent contrasts are all zero (Fai and Cornelius, 1996).

    Along the eigenvectors of their covariance, qF is a sum of independent t², with mean E = Σ νᵢ / (νᵢ − 2). The F
    distribution with that mean has 2E / (E − q) degrees of freedom, which is 2 plus the harmonic mean of νᵢ − 2.
    """
    if solution.covariance_slopes is None:
        return np.inf
    block = contrasts @ solution.covariance_slopes.cov @ contrasts.T
    if not len(contrasts) or not np.isfinite(block).all():
        return np.nan
    df = contrast_df(solution, np.linalg.eigh(block).eigenvectors.T @ contrasts)
    if df.min() <= 2:  # E is infinite, and the heaviest tail decides
        return float(df.min())
    with np.errstate(divide="ignore"):
        return float(2 + 1 / np.mean(1 / (df - 2)))
