"""The model without its random effects. It gives starting values, and its failure to settle reveals separation."""

import math
from typing import NamedTuple

import numpy as np

from hlik.core.compiler import kernel
from hlik.core.dense import Cholesky, NumericalFailure
from hlik.core.products import add_gram, add_weighted_rows
from hlik.core.simd import inner, total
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
    X, weight, heaviest = sample.X, sample.weight, sample.weight.max()

    def at(coef: Floats, dispersion: float) -> tuple[float, Pooled]:
        terms = family.terms(sample.y, sample.trials, sample.offset + X.dot(coef), dispersion)
        return _loglik(terms, weight), Pooled(coef, dispersion, terms)

    def climb(value: float, fit: Pooled, coef_step: Floats, log_step: float) -> tuple[float, Pooled]:
        for halvings in range(40):
            length = 0.5**halvings
            dispersion = min(fit.dispersion * math.exp(length * log_step), family.largest_dispersion)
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
        value, fit = climb(value, fit, _newton_step(X, weight, fit.terms[WEIGHT], fit.terms[SCORE]), 0.0)
        if family.has_dispersion:
            slope = fit.terms[LOGLIK_BY_PHI]
            curvature = (weight @ (slope - at(fit.coef, fit.dispersion * 1.01)[1].terms[LOGLIK_BY_PHI])) / np.log(1.01)
            log_step = np.clip(weight @ slope / (abs(curvature) + 1e-300), -2.0, 2.0)
            value, fit = climb(value, fit, np.zeros_like(fit.coef), log_step)
        gain = (value - before) / heaviest
        # A start need not be exact. But while some η still moves, a row may be escaping, and must be let go far.
        if gain < TOLERANCE or (gain < ROUGH and np.abs(X @ (fit.coef - coef)).max() < STILL):
            break
    return fit


def constant_coef(X: Floats) -> Floats:
    """The coefficients that come closest to raising every η by one."""
    ones = np.ones(len(X))
    return _newton_step(X, ones, ones, ones)


def _starts(sample: Sample, family: Family) -> list[tuple[Floats, float]]:
    """Constant predictors that suit the usual links: zero, the mean, and the log of the rate."""
    y, offset, weight, constant = sample.y, sample.offset, sample.weight, constant_coef(sample.X)
    mean, highest = weight.dot(y - offset) / weight.sum(), offset.max()
    log_rate = np.log(weight.dot(y) / weight.dot(sample.trials * np.exp(offset - highest))) - highest
    dispersions = [1.0, float(np.std(y - offset))] if family.has_dispersion else [1.0]
    return [(level * constant, phi) for level in (0.0, mean, log_rate) if math.isfinite(level) for phi in dispersions]


@kernel
def _loglik(terms: Floats, weight: Floats) -> float:
    """Minus infinity if any term is not finite."""
    value = inner(terms[LOGLIK], weight)
    return value if abs(value + total(terms.reshape(terms.size))) < np.inf else -np.inf


def _newton_step(X: Floats, weight: Floats, W: Floats, score: Floats) -> Floats:
    information, gradient = _quadratic_model(X, weight, W, score)
    try:
        return Cholesky(information).solve(gradient)
    except NumericalFailure:
        return np.zeros(len(gradient))


@kernel
def _quadratic_model(X: Floats, weight: Floats, W: Floats, score: Floats) -> tuple[Floats, Floats]:
    """With |W|, and a trace of a ridge for the directions in which separation has left no curvature."""
    columns = X.shape[1]
    information, gradient = np.zeros((columns, columns)), np.zeros(columns)
    row_information, row_score = np.empty(len(X)), np.empty(len(X))
    for i in range(len(X)):
        row_information[i], row_score[i] = weight[i] * abs(W[i]), weight[i] * score[i]
    add_gram(X, row_information, information)
    add_weighted_rows(X, row_score, gradient)
    ridge = 1e-300
    for a in range(columns):
        ridge += 1e-14 * information[a, a]
    for a in range(columns):
        information[a, a] += ridge
    return information, gradient
