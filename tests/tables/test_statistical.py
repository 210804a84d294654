"""Stata, SPSS and SAS files. visits.sas7bdat holds VISITS, and was written by ReadStat's command-line tool."""

import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hlik import FitWarning, InputError
from hlik.formula import build
from hlik.tables import read_table

VISITS = pd.DataFrame({"g": ["007", "7", "Zürich", "7"], "y": [1, 2, np.nan, 1], "x": [0.5, 1e9, -3.25, 0]})
WRITERS = {
    "Stata": lambda path: VISITS.to_stata(path, write_index=False, version=118),
    "Stata 10": lambda path: VISITS.to_stata(path, write_index=False, version=114),
    "SPSS": lambda path: pyreadstat.write_sav(VISITS, str(path), row_compress=True),
    "SAS transport": lambda path: pyreadstat.write_xport(VISITS, str(path), file_format_version=5),
    "SAS": lambda path: path.write_bytes((Path(__file__).parent / "visits.sas7bdat").read_bytes()),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "visits"


@pytest.mark.parametrize("program", WRITERS)
def test_a_data_set_is_read_whole_or_not_at_all(path, program):
    WRITERS[program](path)
    table = read_table(path, ["Y", "g"], labels=["g"])
    assert list(table) == ["Y", "g"]
    assert table.g.to_dict() == {1: "007", 2: "7", 3: "Zürich", 4: "7"}
    np.testing.assert_array_equal(table.Y, VISITS.y)

    path.write_bytes(path.read_bytes()[: -200 if program == "Stata" else -30])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


def test_labelled_codes_become_a_factor_unless_they_are_0_and_1_or_measurements(path):
    table = pd.DataFrame(
        {
            "died": [0, 1, 0, 1, 1, 0],
            "stage": [3, 1, 2, 1, 2, 9],
            "site": [1, 2, 3, 1, 2, 3],
            "pain": [0, 4, 10, 2, 7, 1],
            "note": ["", "a", "b ", "", "", ""],
        }
    )
    labels = {
        "died": {0: "no", 1: "yes"},
        "stage": {1: "mild", 2: "bad", 3: "worse", 4: "unused", 9: "not asked"},
        "site": {1: "St Mary", 2: "St Mary"},
        "pain": {0: "none", 10: "worst"},
    }
    pyreadstat.write_sav(table, str(path), variable_value_labels=labels, missing_ranges={"stage": [9]})
    found = read_table(path, labels=["site"])
    built = build("died ~ stage + pain + (1|site)", found, family="poisson")
    assert built.model.names == ("(Intercept)", "stagebad", "stageworse", "pain")
    assert built.missing == {"stage": 1}
    assert found.site.cat.categories.tolist() == ["St Mary (1)", "St Mary (2)", "3"]
    assert found.note.dropna().tolist() == ["a", "b"]
    np.testing.assert_array_equal(read_table(path, ["stage"], value_labels=False).stage, [3, 1, 2, 1, 2, np.nan])


def test_statas_missing_values_are_missing_and_an_undeclared_code_is_pointed_out(path):
    table = pd.DataFrame({"age": [61, 999, "a", 47], "seen": pd.to_datetime(["2020-03-01"] * 4).date})
    options = {"missing_user_values": {"age": ["a"]}, "variable_value_labels": {"age": {999: "unknown", "a": "no"}}}
    pyreadstat.write_dta(table, str(path), **options)
    with pytest.warns(FitWarning, match="999, labelled 'unknown'"):
        found = read_table(path)
    np.testing.assert_array_equal(found.age, [61, 999, np.nan, 47])
    assert found.seen.tolist() == table.seen.tolist()


def test_an_absent_column_and_a_wrong_encoding_are_named(path):
    WRITERS["SAS transport"](path)
    with pytest.raises(InputError, match=r"no column 'gg'\. Did you mean 'g'"):
        read_table(path, ["gg"])
    path.write_bytes(path.read_bytes().replace("Zürich".encode(), "Zürich ".encode("cp1252")))
    with pytest.raises(InputError, match="--encoding"):
        read_table(path)
    assert read_table(path, encoding="latin-1").g.tolist() == VISITS.g.tolist()


def test_an_impossible_number_of_rows_is_not_allocated(path):
    WRITERS["SPSS"](path)
    data = bytearray(path.read_bytes())
    struct.pack_into("<i", data, 80, 10**9)
    path.write_bytes(data)
    with pytest.raises(InputError, match="claims to have 1000000000 rows"):
        read_table(path)


def test_a_crash_of_the_library_is_a_message(path, monkeypatch):
    WRITERS["SPSS"](path)
    path.with_name("pyreadstat.py").write_text("import os; os._exit(139)")
    monkeypatch.syspath_prepend(path.parent)
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_a_portable_spss_file(path):
    pyreadstat.write_por(VISITS[["y", "x"]], path)
    np.testing.assert_array_equal(read_table(path, ["y", "x"]), VISITS[["y", "x"]])


@pytest.mark.parametrize(("encoding", "city"), [("EUC-KR", "서울"), ("shift_jis", "東京"), ("mac_roman", "Genè")])
def test_text_and_labels_in_any_encoding_that_python_knows(path, encoding, city):
    pd.DataFrame({"text": ["QQQQ"], "code": pd.Categorical(["QQQQ"])}).to_stata(path, version=114, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"QQQQ", city.encode(encoding)))
    assert read_table(path, labels=["code"], encoding=encoding).loc[1].tolist() == [city, city]
