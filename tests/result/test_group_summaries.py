"""A fit with ave() behaves as one with the groups' means in a column."""

import numpy as np
import pandas as pd
import pytest

import hlik


def with_means(table):
    return table.assign(m=table.groupby("g").x.transform("mean"))


@pytest.fixture(scope="module")
def table():
    rng, g = np.random.default_rng(0), np.arange(300) // 10
    x = rng.normal(size=300) + rng.normal(size=30)[g]
    return with_means(pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(0.3 * x + 0.3 * rng.normal(size=30)[g]))}))


def test_a_planned_table_is_simulated_with_its_own_means(table):
    planned = with_means(table.assign(x=table.x.to_numpy()[::-1]))
    fits = [hlik.fit(f"y ~ x + {mean} + (1|g)", table, "poisson") for mean in ("ave(x, g)", "m")]
    np.testing.assert_array_equal(*(fit.simulate(newdata=planned, seed=1) for fit in fits))


def test_a_curve_is_that_within_a_group(table):
    fit = hlik.fit("y ~ I(x - ave(x, g)) + ave(x, g) + (1|g)", table, "poisson")
    curve = fit.risk_curve("x", reference=0, grid=[1])
    assert curve.table.ratio[0] == pytest.approx(np.exp(fit.coef.iloc[1]))
    assert any("no change in ave(x, g)" in note for note in curve.notes)
    with pytest.raises(hlik.InputError, match="no effect within a group"):
        hlik.fit("y ~ ave(x, g) + (1|g)", table, "poisson").risk_curve("x")
