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
NAMES = ["1", *(f"x{j}" for j in range(1, len(COEF)))]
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
PARTS = {
    "zero_inflated": {"zero": "~ x3"},
    "dispersion": {"dispersion": "~ x1 + x3"},
    "repeated_measures": {"dispersion": "~ 0"},
}
OUTCOMES: dict[str, Callable[[Generator, Floats], Floats | Integers]] = {
    "gaussian": lambda rng, eta: rng.normal(eta),
    "binomial": lambda rng, eta: rng.binomial(1, expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "nbinom2": lambda rng, eta: rng.negative_binomial(NBINOM_SIZE, expit(np.log(NBINOM_SIZE) - eta)),
    "ordinal": lambda rng, eta: 1 + np.searchsorted(THRESHOLDS, rng.logistic(eta)),
}


def _panel(rng: Generator, rows: int, covariance: Floats, kept: float = 1.0) -> tuple[pd.DataFrame, Floats]:
    """Subjects g0 at the visits g1, of which a share took place; and η with an effect for each visit."""
    k = len(covariance)
    subjects = int(np.ceil(rows / kept / k))
    subject, visit = np.divmod(np.sort(rng.choice(subjects * k, rows, replace=False)), k)
    table, eta = _covariates(rng, rows)
    eta += rng.multivariate_normal(np.zeros(k), covariance, subjects, method="cholesky")[subject, visit]
    return table.assign(
        g0=pd.Categorical(subject), g1=pd.Categorical.from_codes(visit, [f"v{n}" for n in range(k)])
    ), eta


def _lags(k: int) -> Integers:
    return np.abs(np.subtract.outer(np.arange(k), np.arange(k)))


def autoregressive(rng: Generator, rows: int) -> tuple[str, pd.DataFrame, Floats]:
    """Ten visits, whose effects are AR(1)."""
    table, eta = _panel(rng, rows, 0.6**2 * 0.7 ** _lags(10))
    return "ar1(0 + g1|g0)", table, eta + 0.5


def repeated_measures(rng: Generator, rows: int) -> tuple[str, pd.DataFrame, Floats]:
    """Eight visits, of which a fifth are missed. The outcome is η itself."""
    sds = np.linspace(1, 1.7, 8)
    return "g1 + us(0 + g1|g0)", *_panel(rng, rows, np.outer(sds, sds) * (0.3 + 0.7 * 0.6 ** _lags(8)), 0.8)


def smooth(rng: Generator, rows: int) -> tuple[str, pd.DataFrame, Floats]:
    """One period of a sine, and 200 groups."""
    (table, eta), x, group = _covariates(rng, rows), rng.random(rows), rng.integers(200, size=rows)
    eta += np.sin(2 * np.pi * x) + rng.normal(0, 0.6, 200)[group]
    return "s(x6) + (1|g0)", table.assign(x6=x, g0=pd.Categorical(group)), eta


# These give their own terms, table and η.
WITH_OWN_TERMS = {kind.__name__: kind for kind in (autoregressive, repeated_measures, smooth)}


def _covariates(rng: Generator, rows: int) -> tuple[pd.DataFrame, Floats]:
    X = rng.standard_normal((rows, len(COEF) - 1))
    return pd.DataFrame(X, columns=NAMES[1:]), COEF[0] + X @ COEF[1:]


def simulate(kind: str, rows: int, family: str, seed: int) -> tuple[str, pd.DataFrame]:
    """A formula and its table."""
    rng = np.random.default_rng(seed)
    if kind in WITH_OWN_TERMS:
        own, table, eta = WITH_OWN_TERMS[kind](rng, rows)
        outcome = eta if kind in PARTS else OUTCOMES[family](rng, eta)
        return f"y ~ {' + '.join([*NAMES[1:], own])}", table.assign(y=outcome)
    (table, eta), terms = _covariates(rng, rows), NAMES[1:]
    X = np.column_stack([np.ones(rows), table])
    for number, (codes, covariance) in enumerate(GENERATORS[kind](rng, rows)):
        width = len(covariance)
        effects = rng.multivariate_normal(np.zeros(width), covariance, codes.max() + 1, method="cholesky")
        eta += np.einsum("ij,ij->i", X[:, :width], effects[codes])
        table[f"g{number}"] = pd.Categorical(codes)
        terms.append(f"({' + '.join(NAMES[:width])}|g{number})")
    y: Floats | Integers
    match kind:
        case "zero_inflated":
            y = rng.poisson(np.exp(eta + 0.8) * rng.gamma(NBINOM_SIZE, 1 / NBINOM_SIZE, rows))
            y *= rng.random(rows) >= expit(0.5 * X[:, 3] - 1)
        case "dispersion":
            y = rng.normal(eta, np.exp(0.3 * X[:, 1] - 0.2 * X[:, 3]))
        case _:
            y = OUTCOMES[family](rng, eta)
    return f"y ~ {' + '.join(terms)}", table.assign(y=y)
