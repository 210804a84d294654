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


@pytest.fixture
def built(table):
    return build(FORMULA, table, family="poisson")


@pytest.fixture
def stored():
    return json.loads((Path(__file__).parent / "design_version_1.json").read_text())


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
    ],
)
def test_group_labels_match_across_file_readers(fitted, new, codes):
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


def test_a_newer_format_is_refused(stored):
    with pytest.raises(InputError, match="format version 2"):
        Design.from_json(stored | {"format_version": 2})


@pytest.mark.parametrize("call", ["eval('n')", "open(n)", "__import__('math')", "n.__class__()", "(lambda: n)()"])
def test_a_stored_formula_reaches_no_python(stored, table, call):
    with pytest.raises(InputError, match=r"cannot call|Cannot read|uses no column"):
        Design.from_json(stored | {"formula": FORMULA.replace("log(n)", call)}).offset(table)


def test_damage_anywhere_gives_an_input_error_or_a_usable_design(stored, table):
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
                    assert design.fixed_matrix(table).shape == (48, 8)
                assert design.group_codes(table)["g:h"].max() < len(design.group_levels["g:h"])
            except InputError:
                refused += 1
    assert refused > 300
