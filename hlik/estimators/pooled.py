"""The model without its random effects. It gives starting values, and its failure to settle reveals separation."""

from typing import NamedTuple

import numpy as np

from hlik.errors import InputError
from hlik.families.base import LOGLIK, LOGLIK_BY_PHI, SCORE, WEIGHT, Family
from hlik.model import Floats

MAX_STEPS = 100
TOLERANCE, ROUGH = 1e-9, 0.1  # gains in the log-likelihood
STILL = 0.05  # an escaping η moves by more than this in every step, whatever the link


class Sample(NamedTuple):
    """Some of a model's rows. Each stands for `weight` rows of the whole."""

    X: Floats
    y: Floats
    trials: Floats
    offset: Floats
    weight: Floats


class Pooled(NamedTuple):
    coef: Floats
    dispersion: float
    terms: Floats  # the family's, for each row of the sample


def fit_pooled(sample: Sample, family: Family) -> Pooled:
    """Damped Newton steps for the coefficients, in turn with steps for the log-dispersion. X must have full rank."""
    X, weight = sample.X, sample.weight

    def at(coef: Floats, dispersion: float) -> tuple[float, Pooled]:
        terms = family.terms(sample.y, sample.trials, sample.offset + X @ coef, dispersion)
        value = weight @ terms[LOGLIK]
        return value if np.isfinite(value + terms.sum()) else -np.inf, Pooled(coef, dispersion, terms)

    def climb(value: float, fit: Pooled, coef_step: Floats, log_step: float) -> tuple[float, Pooled]:
        for length in 0.5 ** np.arange(40):
            dispersion = min(fit.dispersion * np.exp(length * log_step), family.largest_dispersion)
            trial = at(fit.coef + length * coef_step, dispersion)
            if trial[0] >= value:
                return trial
        return value, fit

    value, fit = max((at(*start) for start in _starts(sample, family)), key=lambda pair: pair[0])
    if value == -np.inf:
        raise InputError(
            "The log-density or its derivatives are not finite at any starting value. Check the outcome and the offset."
        )
    for _ in range(MAX_STEPS):
        before, coef = value, fit.coef
        information = X.T @ (X * (weight * np.abs(fit.terms[WEIGHT]))[:, None])
        information.flat[:: len(information) + 1] += 1e-14 * information.trace() + 1e-300
        value, fit = climb(value, fit, np.linalg.solve(information, (weight * fit.terms[SCORE]) @ X), 0.0)
        if family.has_dispersion:
            slope = fit.terms[LOGLIK_BY_PHI]
            curvature = (weight @ (slope - at(fit.coef, fit.dispersion * 1.01)[1].terms[LOGLIK_BY_PHI])) / np.log(1.01)
            log_step = np.clip(weight @ slope / (abs(curvature) + 1e-300), -2.0, 2.0)
            value, fit = climb(value, fit, np.zeros_like(fit.coef), log_step)
        gain = (value - before) / weight.max()
        # A start need not be exact. But while some η still moves, a row may be escaping, and must be let go far.
        if gain < TOLERANCE or (gain < ROUGH and np.abs(X @ (fit.coef - coef)).max() < STILL):
            break
    return fit


def _starts(sample: Sample, family: Family) -> list[tuple[Floats, float]]:
    """Constant predictors that suit the usual links: zero, the mean, and the log of the rate."""
    X, y, offset, weight = sample.X, sample.y, sample.offset, sample.weight
    constant = np.linalg.solve(X.T @ X, X.sum(axis=0))
    mean = weight @ (y - offset) / weight.sum()
    log_rate = np.log(weight @ y / (weight @ (sample.trials * np.exp(offset - offset.max())))) - offset.max()
    dispersions = [1.0, float(np.std(y - offset))] if family.has_dispersion else [1.0]
    return [(level * constant, phi) for level in (0.0, mean, log_rate) if np.isfinite(level) for phi in dispersions]
