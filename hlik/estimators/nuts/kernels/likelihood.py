"""The log-likelihood and its gradient in one pass over the rows, a cache-sized block at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hlik.arrays import Floats
from hlik.estimators.nuts.kernels.arrays import add_products, add_rows, zeros_apart
from hlik.families.derivatives import LOGLIK, LOGLIK_BY_PHI, SCORE
from hlik.jit.compiler import kernel
from hlik.jit.simd import total

Y, TRIALS, WEIGHTS, OFFSET = range(4)


class Rows(NamedTuple):
    """The data as (block, column, row in block). Row i of block b is row i · blocks + b of the model."""

    places: NDArray[np.uint32]  # in u, for each effect: first those with a column in Z, then the intercepts
    outcome: Floats  # y, trials, weights and offset
    X: Floats  # without the columns in `level_X`
    Z: Floats
    lengths: NDArray[np.uint32]  # of each block, without its padding
    # Columns that are constant within each level of the largest factor, such as a patient's sex, are added to its
    # random intercepts instead of to the rows.
    level_X: Floats  # as (column, level)
    level_places: NDArray[np.uint32]  # as (effect, level). So are the intercepts of factors in which it is nested
    level_start: NDArray[np.uint32]  # one number: where those intercepts are in u
    columns: NDArray[np.uint32]  # the coefficient of each column of `X`, and then of `level_X`


@cache
def log_likelihood_for(family_kernel: Callable[..., None], weighted: bool) -> Any:
    """The compiled pass for one family."""

    @kernel
    def log_likelihood(rows: Rows, coef: Floats, u: Floats, parameters: Floats) -> tuple[float, float, Floats, Floats]:
        """Σ ℓ without its constant, and its derivatives in the log of the dispersion, in b and in u."""
        outcome, X, Z, places, columns = rows.outcome, rows.X, rows.Z, rows.places, rows.columns
        length, varying = outcome.shape[2], X.shape[1]
        intercepts = slice(rows.level_start[0], rows.level_start[0] + rows.level_X.shape[1])
        ordered, d_ordered, d_u = np.empty(len(coef)), zeros_apart(len(coef)), np.zeros(len(u))
        for c in range(len(coef)):
            ordered[c] = coef[columns[c]]
        of_rows, d_of_rows, shifted = ordered[:varying], d_ordered[:varying], u.copy()
        add_rows(ordered[varying:], rows.level_X, shifted[intercepts])
        _add_effects(rows.level_places, Z[0, :0], u, shifted[intercepts])

        eta, derivatives = np.empty(length), np.empty((4 + 3 * len(parameters), length))
        loglik, score = derivatives[LOGLIK], derivatives[SCORE]
        value = d_log_dispersion = 0.0
        for b in range(len(outcome)):
            for i in range(length):
                eta[i] = outcome[b, OFFSET, i]
            _add_effects(places[b], Z[b], shifted, eta)
            add_rows(of_rows, X[b], eta)
            if weighted:
                family_kernel(outcome[b, Y], outcome[b, TRIALS], outcome[b, WEIGHTS], eta, parameters, derivatives)
            else:
                family_kernel(outcome[b, Y], outcome[b, TRIALS], None, eta, parameters, derivatives)
            for row in range(len(derivatives)):
                for i in range(rows.lengths[b], length):
                    derivatives[row, i] = 0.0
            value += total(loglik)
            if len(parameters):
                d_log_dispersion += total(derivatives[LOGLIK_BY_PHI])
            add_products(X[b], score, d_of_rows)
            _add_scores(places[b], Z[b], score, d_u)

        add_products(rows.level_X, d_u[intercepts], d_ordered[varying:])
        _add_scores(rows.level_places, Z[0, :0], d_u[intercepts], d_u)
        d_coef = ordered
        for c in range(len(coef)):
            d_coef[columns[c]] = d_ordered[c]
        return value, d_log_dispersion, d_coef, d_u

    return log_likelihood


@kernel
def _add_effects(places: NDArray[np.uint32], Z: Floats, u: Floats, eta: Floats) -> None:
    """η += Z u"""
    for a in range(len(Z)):
        for i in range(len(eta)):
            eta[i] += Z[a, i] * u[places[a, i]]
    for a in range(len(Z), len(places)):
        for i in range(len(eta)):
            eta[i] += u[places[a, i]]


@kernel
def _add_scores(places: NDArray[np.uint32], Z: Floats, score: Floats, d_u: Floats) -> None:
    """d_u += Zᵀ r"""
    for a in range(len(Z)):
        for i in range(len(score)):
            d_u[places[a, i]] += Z[a, i] * score[i]
    for a in range(len(Z), len(places)):
        for i in range(len(score)):
            d_u[places[a, i]] += score[i]
