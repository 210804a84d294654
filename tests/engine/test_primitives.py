import threading

import numpy as np
import pytest
from numba import njit
from threadpoolctl import threadpool_info, threadpool_limits

from hlik.jit import cholesky, products, rowops, simd
from hlik.jit.workers import start_workers
from hlik.solution import Criterion, Integration


@njit
def elementwise(x):
    return np.array([simd.exp(value) for value in x]), np.array([simd.log1p(simd.exp(value)) for value in x])


def test_exp_and_log_are_accurate_to_rounding():
    x = np.random.default_rng(0).uniform(-299, 299, 100_000)
    exp, softplus = elementwise(x)
    np.testing.assert_allclose(exp, np.exp(x), rtol=5e-16)
    np.testing.assert_allclose(softplus, np.logaddexp(0, x), rtol=1e-15)
    assert np.isnan(elementwise(np.array([np.nan]))).all()


@njit
def row_operations(out, x):
    rowops.clear(out, 0)
    rowops.add_scaled(out, 2, 3.0, x, 0)
    rowops.combine(out, 4, 2.0, x, 0, -1.0, x, 1)
    rowops.multiply(out, 6, x, 0, x, 1)
    rowops.add_product(out, 8, x, 0, x, 1)
    rowops.sum_rows(out, 10, 0.5, x, 1, 3, np.array([9.0, 4.0, 6.0]))
    return rowops.dot(x, 0, x, 1), rowops.dot_of_differences(x, 0, x, 1, x, 2, x, 0)


@pytest.mark.parametrize("width", [*range(18), 31, 101])
def test_row_operations_touch_their_own_row_only(width):
    out, (a, b, c) = np.ones((12, width)), np.random.default_rng(width).normal(size=(3, width))
    assert row_operations(out, np.array([a, b, c])) == pytest.approx((a @ b, (a - b) @ (c - a)))
    np.testing.assert_allclose(out[::2], [0 * a, 1 + 3 * a, 2 * a - b, a * b, 1 + a * b, 2 * b + 3 * c], atol=1e-14)
    assert (out[1::2] == 1).all()


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize(("rows", "columns"), [(0, 3), (5, 0), (1, 1), (7, 6), (96, 8), (97, 9), (300, 18), (50, 31)])
def test_products_of_thin_matrices(rows, columns, precision):
    rng = np.random.default_rng(columns)
    A, weights, coef = (
        rng.normal(size=(rows, columns)).astype(precision),
        rng.normal(size=rows),
        rng.normal(size=columns),
    )
    gram, weighted, eta = np.ones((columns + 1, columns + 1)), np.ones(columns + 1), np.empty(rows)
    products.add_gram(A, weights, gram)
    products.add_weighted_rows(A, weights, weighted)
    products.linear_predictor(A, coef, weights, eta)
    wide = np.column_stack([A, np.zeros(rows)])
    np.testing.assert_allclose(gram, 1 + wide.T * weights @ wide, atol=1e-12)
    np.testing.assert_allclose(weighted, 1 + weights @ wide, atol=1e-12)
    np.testing.assert_allclose(eta, weights + wide[:, :-1] @ coef, atol=1e-12)


@pytest.mark.parametrize("size", [0, 1, 7, 18, cholesky.LARGEST_SMALL, cholesky.LARGEST_SMALL + 1])
def test_cholesky_reads_only_the_lower_triangle(size):
    rng = np.random.default_rng(size)
    A, b = rng.normal(size=(2 * size, size)), rng.normal(size=size)
    S = A.T @ A
    factor = cholesky.Cholesky(np.where(np.tri(size), S, np.nan))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(S)[1])
    np.testing.assert_allclose(S @ factor.solve(b), b, atol=1e-12)
    np.testing.assert_allclose(S @ factor.inverse, np.eye(size), atol=1e-12)


@pytest.mark.parametrize("size", [3, cholesky.LARGEST_SMALL + 1])
@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan, np.inf])
def test_cholesky_refuses_what_is_not_positive_definite(size, pivot):
    with pytest.raises(cholesky.NumericalFailure):
        cholesky.Cholesky(np.diag([1.0, pivot, *np.ones(size - 2)]))


def test_blas_gets_its_threads_back():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = threads()
        with start_workers(1, lambda: None):
            assert threads() == {1}
        assert threads() == before


def test_an_interrupt_stops_the_other_threads_after_their_block():
    started, done = threading.Event(), []

    def task(item):
        if item == 0:
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        workers.stopped.wait(60)
        done.append(item)

    with pytest.raises(KeyboardInterrupt), start_workers(2, lambda: None) as workers:
        workers.sweep(task, range(100))
    assert done == [1]


@pytest.mark.parametrize(
    ("text", "criterion"),
    [
        ("laplace", Criterion(Integration.LAPLACE)),
        ("restricted laplace", Criterion(Integration.LAPLACE, restricted=True)),
        ("quadrature 25", Criterion(Integration.QUADRATURE, nodes=25)),
        ("quadrature by level", Criterion(Integration.BY_LEVEL)),
    ],
)
def test_a_criterion_has_the_text_that_saved_fits_hold(text, criterion):
    assert Criterion.from_text(text) == criterion and str(criterion) == text
