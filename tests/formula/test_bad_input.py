import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hlik import InputError, NotEstimableError
from hlik.formula import build


def refusal(formula, data, family="poisson"):
    with pytest.raises(InputError) as caught:
        build(formula, data, family=family)
    return str(caught.value)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ x * (1|g)", "(x|patient)"),
        ("y ~ (offset(x)|g)", "only be added"),
        ("y ~ (y|g)", "is the outcome"),
        ("y ~ (1|g) + (x|g)", "`0 +` takes the intercept out"),
        ("y ~ (a + b||g)", "diag(a + b | g)"),
        ("y ~ rr(0 + a|g)", "unstructured"),
        ("y ~ x + (0|g)", "(1 | g)"),
        ("y ~ x + 1|g", "its own parentheses"),
        ("y ~ x + (1|g + h)", "(1|a) + (1|b)"),
        ("~ x + (1|g)", "needs an outcome"),
        ("", "needs an outcome"),
        (None, "must be text"),
        ("y ~ x ~ z", "one ~"),
        ("y ~ x + (1|g", "')' is missing"),
        ("y ~ (1|g) +", "ends too soon"),
        ("y ~ body mass + (1|g)", "backticks"),
        ("y ~ `body mass + (1|g)", "never closed"),
        ("y ~ d$x + (1|g)", "'$'"),
        ("y ~ . + (1|g)", "cannot use '.'"),
        ("y ~ y + (1|g)", "is the outcome"),
        ("y ~ x + x^2 + (1|g)", "I(x^2)"),
        ("y ~ x/10 + (1|g)", "I()"),
        ("y ~ x * offset(z) + (1|g)", "only be added"),
        ("y ~ dose.mgs + (1|g)", "no column 'dose.mgs'. Did you mean 'dose.mg'?"),
        ("y ~ x + (1|G)", "Did you mean 'g'?"),
        ("y ~ np.log(z) + (1|g)", "Did you mean 'log'"),
        ("y ~ ns(z, dof = 3) + (1|g)", "no argument `dof`"),
        ("y ~ ns(z, df = 0) + (1|g)", "`df` must be a whole number"),
        ("y ~ ns(z, knots = 50) + (1|g)", "between the boundary knots"),
        ("y ~ ns(n, df = 20) + (1|g)", "tied"),
        ("y ~ poly(n, 4) + (1|g)", "number of different values"),
        ("y ~ relevel(a, ref = 'Low') + (1|g)", "'High', 'low', 'mid'"),
        ("y ~ factor(b, levels = c('u')) + (1|g)", "'v' is not among the levels"),
        ("y ~ cut(z, c(0, 5)) + (1|g)", "none of the intervals"),
        ("y ~ I(log(x) > 0) + (1|g)", "undefined"),
        ("y ~ I(a == c('low', 'mid')) + (1|g)", "%in%"),
        ("y ~ rcs(z, 4)", "write s(x) or ns(x, df = 4)"),
        ("y ~ ifelse(is.na(x), 0, x)", "fill in the column"),
        ("y ~ I(flag == T)", "write TRUE"),
        ("y ~ C(a, Sum)", "Did you mean 'contr.sum'"),
        ("y ~ C(a, contr.sum(4))", "for 4 levels, and the rows used have 3"),
        ("y ~ C(a, base = 4)", "only 3 levels"),
        ("y ~ poly(x, z, 2)", "degree = 2"),
        ("y ~ bs(z, df = 2)", "`df` must be a whole number from 3"),
        ("y ~ cut(z, quantile(z))", "include.lowest = TRUE"),
        ("y ~ scale(z * 0 + 0.1)", "do not vary"),
        ("y ~ I(!log(x))", "undefined"),
        ("cbind(y, n) ~ x + (1|g)", "binomial family"),
        ("a ~ x + (1|g)", "one of 3 labels"),
    ],
)
def test_a_wrong_formula_names_its_cause(table, formula, cause):
    assert cause in refusal(formula, table)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "x + " * 20_000 + "(1|g)",
        "y ~ " + "(" * 500 + "x" + ")" * 500,
        "y ~ " + "-" * 5000 + "x",
        "y ~ I(" + "x+" * 2000 + "x)",
        "y ~ " + "*".join(f"x{j}" for j in range(40)),
        "y ~ (" + "+".join(f"x{j}" for j in range(40)) + ")^1e9",
        "y ~ ns(z, 50):ns(x, 50) + (1|g)",
        "y ~ ns(z, knots = seq(2, 8, by = 0.001)) + (1|g)",
    ],
    ids=lambda formula: formula[:20],
)
def test_limits_on_size(table, formula):
    assert "limit" in refusal(formula, table)


@pytest.mark.parametrize(
    ("formula", "family", "column", "value", "cause"),
    [
        ("y ~ offset(log(z))", "poisson", "z", 0, "in log(z), -inf is not a finite number, where z is 0"),
        ("y ~ ns(log(z), 3)", "poisson", "z", -1, "where z is -1"),
        ("y ~ ns(z, 3)", "poisson", "z", np.inf, "inf is not a finite number"),
        ("y ~ z", "poisson", "z", -np.inf, "-inf is not a finite number"),
        ("y ~ (z:I(z)|g)", "poisson", "z", 1e200, "not a finite number"),
        ("y ~ z:I(z)", "poisson", "z", 1e200, "not a finite number"),
        ("y ~ x", "gaussian", "y", np.inf, "not a finite number"),
        ("y ~ x", "poisson", "y", -1, "-1 is negative"),
        ("y ~ x", "nbinom2", "y", 1.5, "1.5 is not a whole number"),
        ("y ~ x", "binomial", "y", 2, "more successes than there are trials"),
        ("cbind(y, n - y) ~ x", "binomial", "y", 101, "more successes than there are trials"),
        ("y ~ z", "poisson", "z", "<2.5", "'<2.5' is not a number"),
        ("y ~ ns(z, 3)", "poisson", "z", "hemolyzed", "'hemolyzed' is not a number"),
        ("y ~ I(x + z)", "poisson", "z", "4,1", "'4,1' is not a number"),
        ("y ~ n", "poisson", "n", "?", "'?' is not a number"),
        ("y ~ x", "binomial", "y", "unknown", "'unknown' is not a number"),
        ("y ~ (1|n)", "poisson", "n", 1e17, "too long to tell labels apart"),
    ],
)
def test_a_bad_value_names_its_column_and_first_row(table, formula, family, column, value, cause):
    table["y"] = table.flag.astype(int)
    table[column] = table[column].astype(object)
    table.loc[[17, 30], column] = value
    table.loc[2, "h"] = None  # a dropped row must not shift the count
    message = refusal(f"{formula} + (1|h)", table, family)
    assert repr(column) in message
    assert "row 17 " in message
    assert cause in message


def test_a_row_is_named_by_its_label(table):
    table.index = [f"visit {i}" for i in table.index]
    table.loc["visit 5", "y"] = -2
    assert "row 'visit 5' (position 5" in refusal("y ~ (1|g)", table)


def test_a_stray_word_is_found_in_a_dropped_row(table):
    table["z"] = table.z.astype(str)
    table.loc[4, ["z", "g"]] = ["mmol/L", np.nan]
    assert "row 4 (counting from 0): 'mmol/L'" in refusal("y ~ z + (1|g)", table)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.iloc[:0], "empty"),
        (lambda t: pd.DataFrame(), "empty"),
        (lambda t: t.assign(x=np.nan), "Missing by column: x 48"),
        (lambda t: t.assign(x=None), "Missing by column: x 48"),
        (lambda t: t.assign(g="only"), "'g' has only one level, 'only'"),
        (lambda t: t.assign(x="only"), "x has only one level, 'only'"),
        (lambda t: t.assign(x=t.x.astype(str)), "numbers stored as text"),
        (lambda t: t.assign(x=pd.Categorical(["<2.5", *t.z[1:].astype(str)])), "'<2.5' is not a number"),
        (lambda t: t.assign(x=t.z.astype(str) + "%"), "looks numeric"),
        (lambda t: t.assign(x=np.where(t.x < 1, "<1", t.x.astype(str))), "'<1' is not a number"),
        (lambda t: t.assign(x=pd.to_datetime(t.n, unit="D")), "dates"),
        (lambda t: t.assign(x=pd.to_timedelta(t.n, unit="D")), "durations"),
        (lambda t: t.assign(x="2020-01-0" + t.g.astype(str)), "dates"),
        (lambda t: t.rename(columns={"z": "x"}), "2 columns named 'x'"),
        (lambda t: t.set_index("g"), "reset_index"),
        (lambda t: "visits.csv", "read_table"),
    ],
)
def test_a_wrong_table_names_its_cause(table, change, cause):
    assert cause in refusal("y ~ x + (1|g)", change(table))


def test_one_row_has_no_sd(table):
    assert "at least two rows" in refusal("y ~ I(x / sd(x))", table[:1])


def test_an_outcome_with_one_label_holds_no_estimate(table):
    with pytest.raises(NotEstimableError, match="'no' in every row"):
        build("y ~ x + (1|g)", table.assign(y="no"), family="binomial")


@pytest.mark.parametrize(("rows", "levels"), [(200_000, 50_000), (200, 200)])
def test_an_identifier_is_refused_as_a_fixed_factor(rows, levels):
    data = pd.DataFrame({"y": 1, "id": np.arange(rows) % levels, "g": np.arange(rows) % 2})
    assert f"{levels:,} levels" in refusal("y ~ factor(id) + (1|g)", data)
    assert "(1|id)" in refusal("y ~ id + (1|g)", data.assign(id="P" + data.id.astype(str)))


def test_a_matrix_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("hlik.formula.columns.matrix.available_bytes", lambda: 5e8)
    data = pd.DataFrame({"y": 1, "site": np.arange(100_000) % 900, "g": np.arange(100_000) % 2})
    message = refusal("y ~ factor(site) + (1|g)", data)
    assert "0.7 GB" in message
    assert "factor(site)" in message


@pytest.mark.parametrize("seed", range(3))
def test_any_formula_on_any_table_gives_a_model_or_an_input_error(seed):
    attempt = runpy.run_path(str(Path(__file__).with_name("fuzz.py")))["attempt"]
    assert sum(attempt(1000 * seed + case) for case in range(300)) > 30
