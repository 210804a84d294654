from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from hlik.formula import build, variables


def poisson(formula, data):
    return build(formula, data, family="poisson")


def row_labels(built, name):
    return built.design.group_levels[name][built.model.groups[name]].tolist()


def test_successes_and_failures(table):
    model = build("cbind(y, n + 8 - y) ~ x + (1|g)", table, family="binomial").model
    assert model.y.tolist() == table.y.tolist()
    assert model.trials.tolist() == (table.n + 8).tolist()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    ("convert", "event"),
    [
        (lambda died: died, True),
        (lambda died: died.astype("boolean"), True),
        (lambda died: died.astype(object), True),
        (lambda died: died.map({True: "yes", False: "no"}), "yes"),
        (lambda died: pd.Categorical(died.map({True: "dead", False: "well"}), ["well", "unseen", "dead"]), "dead"),
    ],
)
def test_the_event_is_true_or_the_second_level_and_a_note_says_so(table, family, convert, event):
    built = build("died ~ x + (1|g)", table.assign(died=convert(table.flag)), family=family)
    assert built.model.y.tolist() == table.flag.astype(float).tolist()
    assert built.design.event == event
    assert built.notes == (f"The event is died = {event!r}.",)


def test_a_comparison_chooses_the_event(table):
    assert build('b == "u" ~ x + (1|g)', table, family="binomial").model.y.tolist() == (table.b == "u").tolist()


def test_nested_and_crossed_groups_are_named_as_in_lme4(table):
    built = poisson("y ~ 1 + (1|h/g/b) + (1|a:c) + (1|c:a) + (1 || `body mass`)", table)
    assert list(built.model.groups) == ["b:(g:h)", "g:h", "h", "a:c", "body mass"]
    assert row_labels(built, "b:(g:h)") == [f"{r.b}:{r.g}:{r.h}" for r in table.itertuples()]
    assert row_labels(built, "a:c") == (table.a + ":" + table.c).tolist()
    assert built.model.levels["g:h"] == len(table[["g", "h"]].drop_duplicates())


def test_combinations_skip_a_level_without_rows(table):
    built = poisson("y ~ x + interaction(z > 0, b) + paste(flag, 0/0) + (1|g)", table)
    assert built.model.names[2:] == ("interaction(z > 0, b)TRUE.v", "paste(flag, 0/0)TRUE NaN")
    design = poisson("y ~ (1|interaction(flag))", table).design
    assert design.group_codes({"flag": [True]})["interaction(flag)"].tolist() == [1]


def test_a_colon_inside_labels_does_not_merge_groups():
    data = pd.DataFrame({"y": [0, 1], "a": ["p:q", "p"], "b": ["r", "q:r"]})
    assert row_labels(poisson("y ~ (1|a:b)", data), "a:b") == ['"p:q":"r"', '"p":"q:r"']


@pytest.mark.parametrize(
    "ids",
    [
        np.array([5, -3, 5, 0]),
        np.array([127, -128, 127, 0], dtype=np.int8),
        np.array([2**62 + 1, 7, 2**62 + 1, 2**62]),
        np.array([2**64 - 1, 2**64 - 3, 2**64 - 1, 2**64 - 2], dtype=np.uint64),
        np.array([2.5, 1.0, 2.5, 1.5]),
        np.array([2.5, 1.0, 2.5, 1.5], dtype=">f8"),
        pd.array([2**62 + 1, 7, 2**62 + 1, 2**62], dtype="Int64"),
        pd.array([5, 1, 5, 2], dtype=pd.ArrowDtype(pa.int32())),
        pd.array(["é", "Z", "é", "a"], dtype=pd.ArrowDtype(pa.string())),
        pd.array(["7", "007", "7", "07"], dtype="string[python]"),
        pd.Series(["é", "Z", "é", "a"], dtype=object),
        pd.Categorical(["a", "z", "a", "m"], ["z", "unused", "m", "a"]),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_identifiers_of_every_type_keep_their_labels(ids):
    built = poisson("y ~ (1|id)", pd.DataFrame({"y": [0, 1, 2, 3], "id": ids}))
    assert built.model.groups["id"].tolist() == [2, 0, 2, 1]
    assert row_labels(built, "id") == list(ids)


@pytest.mark.parametrize(
    "dtype", ["float32", "Float64", "Int64", "uint8", "Sparse[int]", object, pd.ArrowDtype(pa.float64())]
)
def test_numbers_of_every_type_stay_numbers(table, dtype):
    model = poisson("y ~ n + I(n * n) + (1|g)", table.astype({"n": dtype})).model
    np.testing.assert_array_equal(model.X[:, 1:], np.column_stack([table.n, table.n**2]))


def test_decimals_from_a_database_are_numbers(table):
    model = poisson("y ~ x + (1|g)", table.assign(x=[Decimal(str(x)) for x in table.x])).model
    np.testing.assert_array_equal(model.X[:, 1], table.x)


def test_a_categorical_keeps_its_order_and_loses_unused_levels(table):
    table["a"] = pd.Categorical(table.a, ["none", "mid", "low", "High"], ordered=True)
    table["band"] = pd.cut(table.z, [0, 5, 10])
    assert poisson("y ~ a + band + (1|g)", table).model.names == ("(Intercept)", "alow", "aHigh", "band(5, 10]")


def test_rows_are_dropped_only_for_columns_in_use(table):
    table.index = table.index[::-1] * 10
    table["z"] = table.z.mask(table.a == "High")
    table.loc[[0, 10], "g"] = np.nan
    table.loc[[10, 20], "b"] = [None, " "]
    table["x"] = np.nan
    formula = "y ~ ns(z, 3) + a + b + (1|g)"
    built = poisson(formula, table)
    complete = (table.a != "High") & ~table.index.isin([0, 10, 20])
    assert built.missing == {"z": (table.a == "High").sum(), "b": 2, "g": 2}
    assert built.used.tolist() == complete.tolist()
    assert built.index.equals(table.index)
    assert built.model.names[4:] == ("amid", "bv")
    assert built.design.group_levels["g"].astype(str).tolist() == ["1", "2", "3", "4"]
    np.testing.assert_array_equal(built.model.X, poisson(formula, table[complete]).model.X)


def test_the_table_is_left_as_it_was(table):
    before = table.copy()
    built = poisson("y ~ x * a + offset(z) + offset(x) + (1|g/h)", table)
    built.design.offset(table)[:] = 0
    poisson("y ~ offset(z) + (1|g)", table).design.offset(table)[:] = 0
    pd.testing.assert_frame_equal(table, before)
    assert built.model.X.flags.f_contiguous


def test_clashing_column_names_are_told_apart(table):
    assert poisson("y ~ b + bv + (1|g)", table.assign(bv=table.x)).model.names == ("(Intercept)", "bv", "bv.1")


def test_columns_may_be_named_like_constants_and_functions(table):
    data = table.rename(columns={"x": "T", "z": "pi", "n": "log", "dose.mg": "größe"})
    X = poisson("y ~ T + I(pi^2) + log(log) + größe + (1|g)", data).model.X
    np.testing.assert_allclose(X[:, 1:], np.column_stack([table.x, table.z**2, np.log(table.n), table["dose.mg"]]))


def test_doubtful_factors_get_a_note(table):
    table.loc[3, "b"] = "U "
    notes = poisson("y ~ b + n + (1|g)", table.astype({"n": str})).notes
    assert "'U ' and 'u' are separate levels of b" in notes[0]
    assert "n is stored as text" in notes[1]


@pytest.mark.parametrize(
    ("label", "rounded"),
    [("1.23457E+11", True), ("9,8E+15", True), ("1e+05", False), ("1.23456789012E+11", False), ("12E34", False)],
)
def test_identifiers_that_a_spreadsheet_rounded_get_a_note(label, rounded):
    notes = poisson("y ~ (1|id)", pd.DataFrame({"y": [0, 1, 2], "id": ["17", label, label]})).notes
    assert [label in note and "merged" in note for note in notes] == [True] * rounded


def test_ranges_and_bounds_are_categories(table):
    table["age"] = table.a.map({"low": "<40", "mid": "40-64", "High": "65+"})
    assert poisson("y ~ age + (1|g)", table).model.names == ("(Intercept)", "age65+", "age<40")


def test_the_design_describes_its_columns(table):
    design = poisson("y ~ ns(z, 2) * a + offset(log(n)) + (1|g)", table).design
    assert design.term_variables == {"ns(z, 2)": ("z",), "a": ("a",), "ns(z, 2):a": ("z", "a")}
    assert design.typical == {"z": sorted(table.z)[23], "a": "High", "n": sorted(table.n)[23]}
    assert design.ranges == {"z": (table.z.min(), table.z.max()), "n": (2, 100)}


def test_a_column_is_a_label_only_if_never_used_as_a_value():
    found = variables("cbind(s, f) ~ year + relevel(factor(zip), 'a') + factor(k > 5) + (1|site/id) + (1|year)")
    assert found.columns == ("s", "f", "year", "zip", "k", "id", "site")
    assert found.labels == ("zip", "id", "site")


def test_a_formula_with_a_thousand_terms():
    names = [f"x{j}" for j in range(1000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 1000)), columns=names)
    model = poisson(f"y ~ {' + '.join(names)} + (1|g)", data.copy().assign(y=1, g=[0, 0, 1, 1])).model
    np.testing.assert_array_equal(model.X[:, 1:], data)
