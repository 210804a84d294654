"""ave() on new rows. Its values on the fitted rows are held against R's in test_against_r.py."""

import json

import numpy as np
import pandas as pd
import pytest

from hlik.formula import Design, build, large, variables
from hlik.lazy import LazyMatrix


def saved(right, table):
    design = build(f"y ~ {right}", table, family="poisson").design
    return Design.from_json(json.loads(json.dumps(design.to_json(), allow_nan=False)))


def test_a_fitted_group_keeps_its_mean_and_a_new_one_gets_its_own(table):
    new = pd.DataFrame({"h": ["B", "new", "new", None, "other", "new"], "x": [9, 1, 4, 2, 7, np.nan]})
    X = saved("0 + ave(x, h)", table).fixed_matrix(new)
    np.testing.assert_allclose(X[:, 0], [table.x[table.h == "B"].mean(), 2.5, 2.5, np.nan, 7, np.nan])


def test_a_new_combination_of_fitted_labels_is_a_new_group(table):
    design = saved("0 + ave(x, h, b, FUN = sum)", table[(table.h != "A") | (table.b != "u")])
    X = design.fixed_matrix({"h": ["A", "A", "A"], "b": ["u", "u", "v"], "x": [1, 2, 3]})
    np.testing.assert_allclose(X[:, 0], [3, 3, table.x[(table.h == "A") & (table.b == "v")].sum()])


def test_a_planned_table_has_its_own_means_in_any_block_of_rows(table):
    right = "I(x - ave(x, g)) + ave(ave(z, g), h, FUN = max) + offset(ave(z, h))"
    planned = table.assign(g=table.g.to_numpy()[::-1], z=table.z + 1)
    design, expected = saved(right, table).for_new_groups(planned), build(f"y ~ {right}", planned, family="poisson")
    np.testing.assert_allclose(design.fixed_matrix(planned[5:8]), expected.model.X[5:8])
    np.testing.assert_allclose(design.offset(planned[5:8]), expected.model.offset[5:8])


def test_a_large_table_is_summarized_whole_over_its_complete_rows(table, monkeypatch):
    monkeypatch.setattr(large, "LAZY_FROM", 0)
    table.loc[[1, 20], "y"] = np.nan
    X = build("y ~ 0 + ave(x, g)", table, family="poisson").model.fixed
    assert isinstance(X, LazyMatrix)
    np.testing.assert_allclose(X[3:6][:, 0], table.dropna().groupby("g").x.transform("mean")[3:6])


def test_a_covariate_that_is_constant_in_groups_has_no_deviation_at_all(table):
    table["x"] = table.g / 10 + 0.7
    assert not build("y ~ 0 + I(x - ave(x, g))", table[3:], family="poisson").model.X.any()


@pytest.mark.parametrize("call", ["ave(x, g, h)", "ave(g, h, x = x, FUN = sd)"])
def test_the_groups_are_labels_to_a_file_reader(call):
    assert variables(f"y ~ {call} + (1|g)").labels == ("g", "h")
