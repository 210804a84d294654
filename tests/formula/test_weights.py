import numpy as np
import pandas as pd
import pytest

from hlik import InputError
from hlik.formula import Design, build


@pytest.fixture
def table(table):
    return table.assign(size=table.n + 8, p=table.y / (table.n + 8))


@pytest.mark.parametrize(
    "given", [lambda t: "z", lambda t: t.z, lambda t: t.z[::-1], lambda t: t.z.to_numpy(), lambda t: t.z.tolist()]
)
def test_weights_from_a_column_or_an_array(table, given):
    before = table.copy()
    built = build("y ~ x + (1|g)", table, family="gaussian", weights=given(table))
    assert built.model.weights.tolist() == built.weights.tolist() == table.z.tolist()
    assert Design.from_json(built.design.to_json()).weights == ("z" if isinstance(given(table), str) else None)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("stored", "notes"), [(lambda p: p, 0), (lambda p: p.astype("float32"), 0), (lambda p: p.round(3), 1)]
)
def test_a_proportion_with_weights_is_successes_and_trials(table, stored, notes):
    built = build("p ~ x + (1|g)", table.assign(p=stored(table.p)), family="binomial", weights="size")
    assert built.model.y.tolist() == table.y.tolist()
    assert built.model.trials.tolist() == table["size"].tolist()
    assert built.model.weights is None
    assert len(built.notes) == notes


def test_other_binomial_weights_multiply_the_log_density(table):
    model = build("cbind(y, n + 8 - y) ~ (1|g)", table, family="binomial", weights="n").model
    assert (model.y.tolist(), model.weights.tolist()) == (table.y.tolist(), table.n.tolist())
    model = build("flag ~ (1|g)", table, family="binomial", weights="z").model
    assert (model.y.tolist(), model.weights.tolist()) == (table.flag.tolist(), table.z.tolist())


def test_rows_with_a_missing_or_zero_weight_are_left_out(table):
    weights = table.z.mask(table.a == "High", 0).mask(table.index == 1)
    built = build("y ~ a + (1|g)", table, family="poisson", weights=weights)
    assert built.used.tolist() == (weights > 0).tolist()
    assert built.missing == {"(weights)": 1}
    assert built.model.names == ("(Intercept)", "amid")
    assert built.model.weights.tolist() == weights[weights > 0].tolist()
    assert built.notes == (f"{(weights == 0).sum()} rows have a weight of zero and are left out.",)


@pytest.mark.parametrize(
    ("outcome", "weights", "cause"),
    [
        ("flag", "x", "'x', row 0 .*-0.25 is negative"),
        ("flag", "a", "'High' is not a number"),
        ("flag", "sizes", "Did you mean 'size'"),
        ("flag", np.full(48, np.inf), "not a finite number"),
        ("flag", np.zeros(48), "every weight is zero"),
        ("flag", np.ones(47), "each of the 48 rows, and it has 47"),
        ("flag", np.ones((48, 2)), "each of the 48 rows"),
        ("flag", 2.0, "each of the 48 rows"),
        ("flag", pd.Series(1.0, index=range(1, 49)), "index does not match"),
        ("y", "size", "not a proportion"),
        ("p", "z", "number of trials, and 5.5 is not"),
        ("p", "n", "not a whole number of successes"),
        ("p", None, "cbind.*weights"),
    ],
)
def test_wrong_weights_name_their_cause(table, outcome, weights, cause):
    with pytest.raises(InputError, match=cause):
        build(f"{outcome} ~ (1|g)", table, family="binomial", weights=weights)
