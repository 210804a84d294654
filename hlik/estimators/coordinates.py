"""The coordinates that the optimizer walks in."""

import math

import numpy as np

from hlik.core.rows import Parameters, Rows
from hlik.model import Floats

FLOOR = 1e-8  # a variance of this many `noise` units stands for zero, and keeps τ finite
CEILING = 1e4  # a search that reaches this many times a moderate variance has run away
LONGEST_STEP = 1.5  # in the coordinate of a variance or the dispersion
NEAR_ZERO = 1e-3  # `noise` units, below which a Hessian in log τ has lost too many digits to give one in σ²


class Coordinates:
    """x = (log(1 + σ²/noise) for each factor, log φ if there is one, β).

    `noise` is about the sampling variance of one level's mean. Well above it the coordinate is log σ², in which the
    likelihood is nearly quadratic. Near zero it is σ², whose gradient tells whether zero is the optimum; the
    gradient in σ vanishes there regardless.
    """

    def __init__(self, rows: Rows, columns: int, information: float, moderate_variance: float) -> None:
        self.noise = np.minimum(rows.sizes / information, moderate_variance)
        self.factors = factors = len(self.noise)
        self.dispersions = first_coef = factors + rows.family.has_dispersion  # how many coordinates come before β
        self.lower, self.upper, self.longest = np.empty((3, first_coef + columns))
        self.lower[:factors], self.lower[factors:] = math.log1p(FLOOR), -np.inf
        self.upper[:factors] = np.log(CEILING * max(moderate_variance, 1.0) / self.noise)
        self.upper[factors:first_coef], self.upper[first_coef:] = math.log(rows.family.largest_dispersion), np.inf
        self.longest[:first_coef], self.longest[first_coef:] = LONGEST_STEP, 2 * rows.reach

    def of(self, at: Parameters) -> Floats:
        x = self.join(np.log1p(at.variances / self.noise), math.log(at.dispersion), at.coef)
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def join(self, of_variances: Floats, of_dispersion: float, of_coef: Floats) -> Floats:
        if self.dispersions > self.factors:
            return np.concatenate((of_variances, [of_dispersion], of_coef))
        return np.concatenate((of_variances, of_coef))

    def information(self, by_coef_and_log_tau: Floats, variances: Floats, by_variance: Floats) -> Floats:
        """Minus the Hessian in x, from that in (β, log τ). It is NaN for φ, and for a variance near zero."""
        known, factors, first_coef = by_coef_and_log_tau, self.factors, self.dispersions
        columns = len(known) - factors
        ratio = self.noise / variances
        slope = np.where(ratio * NEAR_ZERO < 1, -1.0 - ratio, np.nan)  # of log τ in x
        information = np.full((len(self.lower),) * 2, np.nan)
        information[first_coef:, first_coef:] = known[:columns, :columns]
        information[first_coef:, :factors] = mixed = known[:columns, columns:] * slope
        information[:factors, first_coef:] = mixed.T
        bend = np.diag(by_variance * (variances + self.noise) * ratio)
        information[:factors, :factors] = known[columns:, columns:] * slope * slope[:, None] + bend
        return information


def block_diagonal(of_variances: Floats, of_coef: Floats) -> Floats:
    """A matrix for all the coordinates, from one for each part."""
    first_coef = len(of_variances)
    whole = np.zeros((first_coef + len(of_coef),) * 2)
    whole[:first_coef, :first_coef], whole[first_coef:, first_coef:] = of_variances, of_coef
    return whole
