"""The ordering, the sparse factorization and its selected inverse, against NumPy's dense algebra."""

import numpy as np
import pytest

from hlik.core.solvers.ordering import Cliques, minimum_degree
from hlik.core.solvers.supernodal import Pattern, SparseCholesky
from hlik.jit.cholesky import NumericalFailure


def cliques_of(sets):
    return Cliques(np.cumsum([0, *map(len, sets)]), np.concatenate(sets))


def nested(rng):
    return [np.array([b, 600 + b // 30, 620 + b // 300]) for b in rng.integers(0, 600, 3000)], 622


def crossed(rng):
    return [rng.choice(500, 3, replace=False) for _ in range(400)], 500


def wards(rng):
    """Dense blocks of 60, each with a variable in nearly all its cliques, and a few links between the blocks."""
    sets = [np.append(60 * w + rng.choice(60, 4, replace=False), 720 + w) for w in rng.integers(0, 12, 4000)]
    return sets + [rng.choice(732, 2, replace=False) for _ in range(40)], 732


def unlinked(rng):
    return [np.array([v]) for v in range(0, 9, 2)], 9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("design", [nested, crossed, wards, unlinked])
def test_against_dense_algebra(design, seed):
    rng = np.random.default_rng(seed)
    sets, size = design(rng)
    S = np.eye(size)
    for members in sets:
        a = rng.normal(size=len(members))
        S[np.ix_(members, members)] += np.outer(a, a)
    pattern = Pattern(minimum_degree(cliques_of(sets), size))
    first, second = np.nonzero(S)
    places, values = pattern.locate(first, second), np.zeros(pattern.entries)
    values[places] = S[first, second]
    factor, B = SparseCholesky(pattern, values), rng.normal(size=(size, 11))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(S)[1], rel=1e-12)
    np.testing.assert_allclose(factor.solve(B), np.linalg.solve(S, B), atol=1e-11)
    np.testing.assert_allclose(factor.solve(B[:, 0]), np.linalg.solve(S, B[:, 0]), atol=1e-11)
    np.testing.assert_allclose(factor.selected_inverse()[places], np.linalg.inv(S)[first, second], atol=1e-12)
    L = factor.correlate(np.eye(size))
    np.testing.assert_allclose(L @ L.T, S, atol=1e-10)


def test_nesting_leaves_no_fill():
    sets, size = nested(np.random.default_rng(0))
    assert Pattern(minimum_degree(cliques_of(sets), size)).entries < 3.1 * size


def test_a_design_that_fills_in_is_given_up():
    rng = np.random.default_rng(0)
    sets = [np.unique(rng.integers(0, 20_000, 10)) for _ in range(20_000)]
    assert minimum_degree(cliques_of(sets), 20_000, budget=1e10) is None


@pytest.mark.parametrize("size", [3, 80])
def test_a_matrix_that_is_not_positive_definite(size):
    pattern = Pattern(minimum_degree(cliques_of([np.arange(size)]), size))
    values = np.ones(pattern.entries)
    values[pattern.columns.diagonal] = 0.5
    with pytest.raises(NumericalFailure):
        SparseCholesky(pattern, values)
