"""Simulated models beyond the paper's, each with five standard normal covariates and factors named g0, g1, ...

Every generator takes a random stream and a number of rows, and returns the factors' codes with their random effects.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

from hlik.arrays import Floats, Integers

COEF = np.array([0.2, 0.3, -0.2, 0.0, 0.0, 0.0])  # the intercept, then x1 to x5
NBINOM_SIZE = 2.0
THRESHOLDS = (-1.5, -0.3, 0.7, 2.0)


class Factor(NamedTuple):
    """Its effects go with the first columns of X, as many as the covariance has."""

    codes: Integers
    covariance: Floats


def _at_random(rng: Generator, rows: int, levels: int, covariance: float | Floats) -> Factor:
    return Factor(rng.integers(max(levels, 2), size=rows), np.atleast_2d(covariance))


def intercepts(rng: Generator, rows: int) -> list[Factor]:
    """Five rows for each patient, crossed with 50 facilities."""
    return [_at_random(rng, rows, rows // 5, 0.6**2), _at_random(rng, rows, 50, 0.4**2)]


def subjects(rng: Generator, rows: int) -> list[Factor]:
    """An intercept and a slope for each patient, from eight rows."""
    return [_at_random(rng, rows, rows // 8, np.array([[0.36, 0.06], [0.06, 0.09]]))]


def growth(rng: Generator, rows: int) -> list[Factor]:
    """The same, crossed with 50 facilities."""
    return [*subjects(rng, rows), _at_random(rng, rows, 50, 0.4**2)]


def maximal(rng: Generator, rows: int) -> list[Factor]:
    """Two crossed factors, each with four correlated effects."""
    return [_at_random(rng, rows, levels, 0.03 + 0.08 * np.eye(4)) for levels in (rows // 40, 40)]


def two_large(rng: Generator, rows: int) -> list[Factor]:
    """Two factors with twenty rows a level, crossed at random. Every order fills in."""
    return [_at_random(rng, rows, rows // 20, sd**2) for sd in (0.6, 0.4)]


def three_levels(rng: Generator, rows: int) -> list[Factor]:
    """Four rows for each patient, eight patients for each practitioner, and 100 of those for each facility."""
    patient = rng.integers(rows // 4, size=rows)
    return [Factor(patient // count, np.array([[sd**2]])) for count, sd in ((1, 0.6), (8, 0.4), (800, 0.3))]


def clinics(rng: Generator, rows: int) -> list[Factor]:
    """Twenty rows for each clinic."""
    return [_at_random(rng, rows, rows // 20, 0.8**2)]


def with_parts(rng: Generator, rows: int) -> list[Factor]:
    """Twenty rows for each clinic, crossed with 50 facilities."""
    return [_at_random(rng, rows, rows // 20, 0.6**2), _at_random(rng, rows, 50, 0.4**2)]


GENERATORS = {
    **{kind.__name__: kind for kind in (intercepts, subjects, growth, maximal, two_large, three_levels, clinics)},
    "zero_inflated": with_parts,
    "dispersion": with_parts,
}
PARTS = {"zero_inflated": {"zero": "~ x3"}, "dispersion": {"dispersion": "~ x1 + x3"}}
OUTCOMES: dict[str, Callable[[Generator, Floats], Floats | Integers]] = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: rng.binomial(1, expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "nbinom2": lambda rng, eta: rng.negative_binomial(NBINOM_SIZE, expit(np.log(NBINOM_SIZE) - eta)),
    "ordinal": lambda rng, eta: 1 + np.searchsorted(THRESHOLDS, rng.logistic(eta)),
}


def simulate(kind: str, rows: int, family: str, seed: int) -> tuple[str, pd.DataFrame]:
    """A formula and its table."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(rows), rng.standard_normal((rows, len(COEF) - 1))])
    names = ["1", *(f"x{j}" for j in range(1, len(COEF)))]
    table, eta, terms = pd.DataFrame(X[:, 1:], columns=names[1:]), X @ COEF, names[1:]
    for number, (codes, covariance) in enumerate(GENERATORS[kind](rng, rows)):
        width = len(covariance)
        effects = rng.multivariate_normal(np.zeros(width), covariance, codes.max() + 1, method="cholesky")
        eta += np.einsum("ij,ij->i", X[:, :width], effects[codes])
        table[f"g{number}"] = pd.Categorical(codes)
        terms.append(f"({' + '.join(names[:width])}|g{number})")
    match kind:
        case "zero_inflated":
            y = rng.poisson(np.exp(eta + 0.8) * rng.gamma(NBINOM_SIZE, 1 / NBINOM_SIZE, rows))
            y *= rng.random(rows) >= expit(0.5 * X[:, 3] - 1)
        case "dispersion":
            y = rng.normal(eta, np.exp(0.3 * X[:, 1] - 0.2 * X[:, 3]))
        case _:
            y = OUTCOMES[family](rng, eta)
    return f"y ~ {' + '.join(terms)}", table.assign(y=y)
