"""The model without its random effects. It gives starting values, and its failure to settle reveals separation."""

from typing import NamedTuple

import numpy as np

from hlik.arrays import Floats
from hlik.core.laplace.data import Response
from hlik.errors import InputError, NotEstimableError
from hlik.estimators.prepare import kernels
from hlik.families.base import Family
from hlik.families.derivatives import LOGLIK_BY_PHI, SCORE, WEIGHT
from hlik.jit.cholesky import Cholesky, NumericalFailure

MAX_STEPS = 100
TOLERANCE, ROUGH = 1e-9, 0.1  # gains in the log-likelihood
STILL = 0.05  # an escaping η moves by more than this in every step, whatever the link
EXACT = 1e-14  # residuals this small beside the outcome are rounding error


class Sample(NamedTuple):
    """Some of a model's rows. Each stands for `share` rows of the whole."""

    X: Floats
    response: Response
    offset: Floats
    share: Floats


class Glm(NamedTuple):
    coef: Floats
    family: Floats  # its parameters
    derivatives: Floats  # the family's, for each row of the sample


def fit_glm(sample: Sample, family: Family, start: Floats | float = 0.0, free: int | None = None) -> Glm:
    """Damped Newton steps for the coefficients, in turn with steps for each log-parameter. X must have full rank.

    `start` is added to the coefficients that the family suggests. Its parameters beyond the first `free` are held.
    """
    if family.is_linear:
        return _least_squares(sample, family)
    (X, response, offset, share), heaviest = sample, sample.share.max()
    least, most = np.array([parameter.range for parameter in family.parameters]).reshape(-1, 2).T

    def in_range(parameters: Floats) -> Floats:
        return np.minimum(np.maximum(parameters, least), most)

    lower, upper = map(in_range, family.parameter_limits(response.y, response.trials))

    def at(coef: Floats, parameters: Floats) -> tuple[float, Glm]:
        derivatives = family.derivatives(*response, offset + X.dot(coef), parameters)
        return kernels.loglik(derivatives, share), Glm(coef, parameters, derivatives)

    def line_search(value: float, fit: Glm, coef_step: Floats | float, log_step: Floats | None) -> tuple[float, Glm]:
        for halvings in range(40):
            length = 0.5**halvings
            parameters = (
                fit.family if log_step is None else np.clip(fit.family * np.exp(length * log_step), lower, upper)
            )
            trial = at(fit.coef + length * coef_step, parameters)
            if trial[0] >= value - EXACT * abs(value):
                return trial
        return value, fit

    constant, starts = constant_coef(X), family.starts(response.y, response.trials, offset, share)
    tried = (at(start + level * constant, in_range(parameters)) for level, parameters in starts)
    value, fit = max(tried, key=lambda pair: pair[0])
    if value == -np.inf:
        raise InputError(
            "The log-density or its derivatives are not finite at any starting value. Check the outcome and the offset."
        )
    for _ in range(MAX_STEPS):
        before, coef = value, fit.coef
        value, fit = line_search(
            value, fit, _newton_step(X, share, fit.derivatives[WEIGHT], fit.derivatives[SCORE]), None
        )
        for n in range(len(lower))[:free]:
            row, axis = LOGLIK_BY_PHI + 3 * n, np.arange(len(lower)) == n
            slope = share @ fit.derivatives[row]
            ratio = 1.01 if 1.01 * fit.family[n] <= most[n] else 1 / 1.01
            curvature = (slope - share @ at(fit.coef, fit.family * ratio**axis)[1].derivatives[row]) / np.log(ratio)
            value, fit = line_search(value, fit, 0.0, axis * min(max(slope / (abs(curvature) + 1e-300), -2.0), 2.0))
        gain = (value - before) / heaviest
        # A start need not be exact. But while some η still moves, a row may be escaping, and must be let go far.
        if gain < TOLERANCE or (gain < ROUGH and np.abs(X @ (fit.coef - coef)).max() < STILL):
            break
    return fit


def _least_squares(sample: Sample, family: Family) -> Glm:
    X, response, offset, share = sample
    W, y = np.ones(len(X)) if response.weights is None else response.weights, response.y - offset
    coef = _newton_step(X, share, W, W * y)
    coef += _newton_step(X, share, W, W * (y - X.dot(coef)))  # an outcome far from zero needs the digits
    fitted, weights = X.dot(coef), share * W
    squares = weights.dot(np.square(y - fitted))
    if not squares > EXACT**2 * weights.dot(y * y):
        if share.max() == 1:
            raise NotEstimableError("The fixed terms fit the outcome exactly, so there is no variance to estimate.")
        squares = weights.dot(y * y) + share.sum() * EXACT  # the other rows may yet vary
    sd = np.sqrt([squares / share.sum()])
    return Glm(coef, sd, family.derivatives(*response, offset + fitted, sd))


def constant_coef(X: Floats) -> Floats:
    """The coefficients that come closest to raising every η by one."""
    ones = np.ones(len(X))
    return _newton_step(X, ones, ones, ones)


def _newton_step(X: Floats, share: Floats, W: Floats, score: Floats) -> Floats:
    information, gradient = kernels.quadratic_model(X, share, W, score)
    try:
        return Cholesky(information).solve(gradient)
    except NumericalFailure:
        return np.zeros(len(gradient))
