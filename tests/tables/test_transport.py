"""SAS transport libraries of several data sets."""

import pandas as pd
import pyreadstat
import pytest

from hlik import InputError
from hlik.tables import read_table

LIBRARY_HEADER = 240  # bytes
DATA_SETS = {
    "VISITS": pd.DataFrame({"ID": ["a", "a", "b"], "Y": [1.5, 2.0, 3.0]}),
    "PEOPLE": pd.DataFrame({"ID": ["a", "b"], "AGE": [61.0, 47.0]}),
    "LABS": pd.DataFrame({"K": [3.25] * 10}),  # fills its last record
}


@pytest.fixture
def library(tmp_path):
    def library(titles, version, skipped=LIBRARY_HEADER):
        path = tmp_path / "study.xpt"
        content = b""
        for title in titles:
            table = DATA_SETS[title]
            labels = ["a label that only version 8 can hold whole, in records of its own"] * table.shape[1]
            pyreadstat.write_xport(table, path, table_name=title, file_format_version=version, column_labels=labels)
            content += path.read_bytes()[skipped if content else 0 :]
        path.write_bytes(content)
        return path

    return library


@pytest.mark.parametrize("version", [5, 8])
def test_each_data_set_is_found_by_its_columns_or_its_name(library, version):
    path = library(DATA_SETS, version)
    assert read_table(path, ["ID", "AGE"]).to_dict("list") == DATA_SETS["PEOPLE"].to_dict("list")
    for title in ("VISITS", "LABS"):
        assert read_table(path, sheet=title.lower()).to_dict("list") == DATA_SETS[title].to_dict("list")


def test_whole_files_may_follow_one_another(library):
    assert read_table(library(["LABS", "VISITS"], 5, skipped=0), ["K"]).K.tolist() == [3.25] * 10


@pytest.mark.parametrize(
    ("version", "options", "cause"),
    [
        (5, {}, "any of the data sets 'VISITS', 'PEOPLE'. Choose one with --sheet"),
        (8, {"columns": ["Y", "AGE"]}, "None of its data sets 'VISITS', 'PEOPLE' has all of the columns Y, AGE"),
        (8, {"sheet": "VISIT"}, "no data set 'VISIT'. Did you mean 'VISITS'"),
    ],
)
def test_a_choice_that_is_not_clear_names_the_data_sets(library, version, options, cause):
    with pytest.raises(InputError, match=cause):
        read_table(library(["VISITS", "PEOPLE"], version), **options)
