import copy
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hlik import InputError
from hlik.formula import Design, build

FORMULA = "y ~ ns(z, df = 2) + poly(x, 2) + a + flag + offset(log(n)) + (1|h/g)"
DAYS = pd.date_range("2024-01-01", periods=2)


@pytest.fixture
def built(table):
    return build(FORMULA, table, family="poisson")


def sample(name):
    return json.loads((Path(__file__).parent / f"design_version_{name}.json").read_text())


@pytest.fixture
def stored():
    return sample("1")


def test_a_missing_value_gives_a_missing_row(built, table):
    table.loc[1, "z"] = np.nan
    table.loc[2, "n"] = np.nan
    table.loc[3, "g"] = np.nan
    X, expected = built.design.fixed_matrix(table), built.model.X.copy()
    expected[1] = np.nan
    np.testing.assert_array_equal(X, expected)
    assert np.flatnonzero(np.isnan(built.design.offset(table))).tolist() == [2]
    assert np.flatnonzero(built.design.group_codes(table)["g:h"] < 0).tolist() == [3]


def test_no_rows_or_no_complete_rows(built, table):
    for new in (table.iloc[:0], table.iloc[:2].assign(z=np.nan, n=None, h=None)):
        assert built.design.fixed_matrix(new).shape == (len(new), 8)
        assert np.isnan(built.design.offset(new)).sum() == len(new)
        assert built.design.group_codes(new)["g:h"].tolist() == [-1] * len(new)


def test_new_data_that_cannot_be_predicted(built, table):
    with pytest.raises(InputError, match=r"'a', row 0 .*'top' is not among the levels that were fitted"):
        built.design.fixed_matrix(table.assign(a="top"))
    with pytest.raises(InputError, match=r"'z', row 0 .*'<2.5' is not a number"):
        built.design.fixed_matrix(table.assign(z="<2.5"))
    with pytest.raises(InputError, match="no column 'n'"):
        built.design.offset(table.drop(columns="n"))


def test_factors_match_by_label_whatever_their_type_or_order(built, table):
    new = table.assign(a=pd.Categorical(table.a, ["mid", "other", "low", "High"]), flag=table.flag.astype(int))
    np.testing.assert_array_equal(built.design.fixed_matrix(new), built.model.X)


@pytest.mark.parametrize(
    ("fitted", "new", "codes"),
    [
        ([7, 12], [12.0, 7.0, 7.5], [1, 0, -1]),
        ([7, 12], ["12", "007", "7.0", "x"], [1, 0, 0, -1]),
        (["007", "012"], [12, 7, 8], [1, 0, -1]),
        (["007", "7"], [7], [1]),
        (["007", "012"], ["7", "007"], [-1, 0]),
        (["1.0", "2.5"], [2.5, 1], [1, 0]),
        ([2**60, 2**60 + 1], [str(2**60 + 1), str(2**60 + 2)], [1, -1]),
        ([False, True], ["TRUE", "FALSE"], [1, 0]),
        (["P1", "P2"], ["P2  ", "\u00a0P1", "\ufeffP2", "p1", "P 1"], [1, 0, 1, -1, -1]),
        (["P1  ", "P2  "], ["P2", "P1"], [1, 0]),
        ([" P1", "P1 "], ["P1", "P1 "], [-1, 1]),
        (["Lund", "Malm\u00f6"], ["Malmo\u0308", "Malmo"], [1, -1]),
        (["12", "7"], ["7.0", "12.00", "7.5", "07"], [1, 0, -1, -1]),
        (["12.0", "7.0"], ["7", " 12"], [1, 0]),
        (["250.0", "250.1"], ["250", "250.10"], [-1, -1]),
        ([0.1, 0.8], [0.7 + 0.1, 0.1 + 1e-9], [1, -1]),
        ([0.1, 0.8], np.float32([0.8, 0.1]), [1, 0]),
        (np.float32([0.1, 0.8]), ["0.8", "0.1"], [1, 0]),
        (["P1", "P2"], [b"P2", b"P1 "], [1, 0]),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Kolkata")[::-1], [1, 0]),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("Asia/Kolkata"), [-1, -1]),
        (DAYS, [DAYS[1], DAYS[1] + pd.Timedelta("1h")], [1, -1]),
        (DAYS.date, ["2024-01-02T00:00:00", "2024-13-45"], [1, -1]),
        (DAYS - DAYS[0], pd.to_timedelta(["24h", "25h"]), [1, -1]),
    ],
)
@pytest.mark.parametrize("many", [0, 2_000])
def test_group_labels_match_across_file_readers(fitted, new, codes, many, monkeypatch):
    monkeypatch.setattr("hlik.formula.columns.labels.MANY_LABELS", many)
    design = build("y ~ (1|id)", {"y": [0, 1], "id": fitted}, family="poisson").design
    assert design.group_codes({"id": new})["id"].tolist() == codes


def test_a_new_combination_of_known_labels_is_a_new_group():
    design = build("y ~ (1|a:b)", {"y": [0, 1, 1], "a": ["p", "q", "q"], "b": [1, 1, 2]}, family="poisson").design
    new = {"a": ["q", "p", "r", "p", "q"], "b": ["2", "2", "1", "1", "3"]}
    assert design.group_codes(new)["a:b"].tolist() == [2, -1, -1, 0, -1]


def test_one_grouping_factor_needs_only_its_own_columns(built):
    assert built.design.group_codes({"h": "B"}, ["h"])["h"].tolist() == [1]
    with pytest.raises(InputError, match="no grouping factor 'g'"):
        built.design.group_codes({"g": 1}, ["g"])


def test_memory_is_linear_in_the_rows():
    rows = 100_000
    data = pd.DataFrame({"y": 1, "x": np.linspace(0, 1, rows), "id": np.arange(rows) // 2, "g": np.arange(rows) % 7})
    build("y ~ ns(x, 9) + (1|g/id)", data[:100], family="poisson")
    tracemalloc.start()
    try:
        design = build("y ~ ns(x, 9) + (1|g/id)", data, family="poisson").design
        design.fixed_matrix(data), design.group_codes(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * 8 * rows


def test_format_version_1_still_loads(stored, built, table):
    design = Design.from_json(stored)
    assert design.names == built.model.names
    np.testing.assert_allclose(design.fixed_matrix(table), built.model.X, atol=1e-13)
    for name, codes in design.group_codes(table).items():
        np.testing.assert_array_equal(codes, built.model.groups[name])
        assert design.group_levels[name].equals(built.design.group_levels[name])


def test_version_1_keeps_the_columns_of_terms_that_are_now_coded_differently(table):
    stored = sample("1_labels")
    design, table = Design.from_json(stored["design"]), table.assign(single=(table.n / 7).astype("float32"))
    np.testing.assert_allclose(np.sin(np.arange(1, 49)) @ design.fixed_matrix(table), stored["sums"], atol=1e-12)
    assert [codes.tolist() for codes in design.group_codes(table).values()] == [stored["codes"]]
    assert [term.columns for term in design.random_terms] == [("(Intercept)",)]


def test_format_version_2_loads(table):
    design = Design.from_json(sample("2"))
    model = build(design.formula, table, family="poisson", weights=design.weights).model
    assert model.weights.tolist() == table.n.tolist()
    np.testing.assert_allclose(design.fixed_matrix(table), model.X, atol=1e-13)
    Z = np.column_stack(list(design.random_matrix(table).values()))
    np.testing.assert_allclose(Z, np.hstack([term.Z for term in model.terms]), atol=1e-13)


def test_version_2_keeps_the_meaning_of_arguments_that_are_now_read_otherwise_or_refused(table):
    stored, weights = sample("2_arguments"), np.sin(np.arange(1, 49))
    design = Design.from_json(stored["design"])
    for loaded in (design, Design.from_json(json.loads(json.dumps(design.to_json())))):
        np.testing.assert_allclose(weights @ loaded.fixed_matrix(table), stored["sums"], atol=1e-12)
        sums = [weights @ z for z in loaded.random_matrix(table).values()]
        np.testing.assert_allclose(sums, stored["random_sums"], atol=1e-12)


def test_format_version_3_loads(table):
    design = Design.from_json(sample("3"))
    X = build(design.formula, table, family="poisson").model.X
    np.testing.assert_allclose(design.fixed_matrix(table[:3]), X[:3], atol=1e-13)


def test_format_version_4_loads_with_its_contrasts():
    design = Design.from_json(sample("4"))
    np.testing.assert_array_equal(
        design.fixed_matrix({"arm": ["b", "a"], "site": "z"}), [[1, 0.5, -1, -1], [1, -0.5, -1, -1]]
    )


def test_a_newer_format_is_refused(stored):
    with pytest.raises(InputError, match="format version 7"):
        Design.from_json(stored | {"format_version": 7})


@pytest.mark.parametrize("call", ["eval('n')", "open(n)", "__import__('math')", "n.__class__()", "(lambda: n)()"])
def test_a_stored_formula_reaches_no_python(stored, table, call):
    with pytest.raises(InputError, match=r"cannot call|Cannot read|uses no column"):
        Design.from_json(stored | {"formula": FORMULA.replace("log(n)", call)}).offset(table)


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_damage_anywhere_gives_an_input_error_or_a_usable_design(version, table):
    stored = sample(version)

    def places(value, path=()):
        yield path
        if isinstance(value, dict | list):
            for key in value if isinstance(value, dict) else range(len(value)):
                yield from places(value[key], (*path, key))

    refused = 0
    for *parents, last in list(places(stored))[1:]:
        for wrong in (None, "x", [], {}, -5, [1.0]):
            damaged = inner = copy.deepcopy(stored)
            for key in parents:
                inner = inner[key]
            inner[last] = wrong
            try:
                design = Design.from_json(damaged)
                with np.errstate(all="ignore"):
                    assert design.fixed_matrix(table).shape == (48, len(stored["names"]))
                    assert list(design.random_matrix(table)) == list(design.effect_variables)
                assert all(c.max() < len(design.group_levels[name]) for name, c in design.group_codes(table).items())
            except InputError:
                refused += 1
    assert refused > 300
