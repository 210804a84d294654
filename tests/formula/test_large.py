"""The lazy matrix of a large model, against the array of the same model."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hlik import InputError
from hlik.formula import build
from hlik.lazy import LazyMatrix

FORMULA = "y ~ ns(z, 3) * C(a, sum) + bs(x, 4) + poly(x, n, degree = 2):b + log(z) + flag + dummy(c) + n + (x|g)"


@pytest.fixture
def lazily(monkeypatch):
    def lazy_model(formula, table):
        with monkeypatch.context() as patch:
            patch.setattr("hlik.formula.large.LAZY_FROM", 0)
            model = build(formula, table, family="poisson").model
        assert isinstance(model.fixed, LazyMatrix)
        return model

    return lazy_model


@pytest.fixture(params=["complete", "with missing values"])
def long(request, table):
    long = pd.concat([table] * 400, ignore_index=True).astype({"z": "float32", "n": "int8"})
    return long if request.param == "complete" else long.assign(x=long.x.mask(long.index % 7 == 3))


def test_a_lazy_matrix_reads_like_the_array(long, lazily):
    X, lazy = build(FORMULA, long, family="poisson").model.fixed, lazily(FORMULA, long).fixed
    assert isinstance(X, np.ndarray)
    assert (lazy.shape, len(lazy)) == (X.shape, len(X))
    rng = np.random.default_rng(0)
    choices = [slice(5, 900), slice(None, None, -3), slice(10**6, None), np.array([7, -1, 7]), X[:, 1] > 0, [3]]
    with ThreadPoolExecutor(2) as pool:
        for rows, block in zip(choices, pool.map(lazy.__getitem__, choices), strict=True):
            np.testing.assert_array_equal(block, X[rows])
    for right in (rng.normal(size=X.shape[1]), rng.normal(size=(X.shape[1], 2))):
        np.testing.assert_allclose(lazy @ right, X @ right, rtol=1e-9, atol=1e-9)
    kept = np.arange(X.shape[1]) % 3 > 0
    np.testing.assert_array_equal(lazy[:, kept][:, 1:][4:9], X[4:9, kept][:, 1:])
    np.testing.assert_array_equal(lazy[:, 2], X[:, 2])


def test_a_model_stays_lazy_until_x_is_read(long, lazily):
    model = lazily(FORMULA, long)
    X = build(FORMULA, long, family="poisson").model.X
    long.loc[:, ["z", "n", "y"]] = 1  # the model must not see this
    for other in (replace(model, y=model.y + 1), pickle.loads(pickle.dumps(model))):
        assert isinstance(other.fixed, LazyMatrix)
        np.testing.assert_array_equal(other.X, X)
    assert "X" not in vars(model)
    assert model.X is model.X
    assert not model.X.flags.writeable
    np.testing.assert_array_equal(replace(model, X=2 * X).fixed, 2 * X)


@pytest.mark.parametrize("term", ["z:I(z)", "poly(z, 2, raw = TRUE)"])
def test_an_overflow_is_found(table, lazily, term):
    table.loc[17, "z"] = -1e200
    with pytest.raises(InputError, match=r"'z', row 17 .*not a finite number"):
        lazily(f"y ~ {term}", table)


def test_a_large_model_keeps_no_copy_of_its_columns(lazily):
    rows = 100_000
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 10)), columns=list("abcdefghij")).assign(y=1)
    table.loc[5, "a"] = np.nan
    formula = "y ~ ns(a, 9) + " + " + ".join("bcdefghij")
    lazily(formula, table[:100])
    tracemalloc.start()
    try:
        model = lazily(formula, table)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert model.fixed.shape == (rows - 1, 19)
    assert kept < 4 * 8 * rows  # y, the offset and the complete rows' positions
