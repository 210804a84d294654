"""Labelled codes: those that stand for no value, and what the command says of the rest."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from hlik import FitWarning, cli
from hlik.tables import read_table
from hlik.tables.codes import missing_codes

ENDS = {0: "None", 10: "Full"}
SEVEN = {1: "Disagree", 7: "Agree"}


@pytest.mark.parametrize(
    ("scale", "labels", "expected"),
    [
        (range(11), ENDS | {77: "Refusal", 88: "Don’t know", 99: "No answer"}, [77, 88, 99]),
        (range(11), ENDS | {11: "Prefer not to say"}, [11]),
        (range(11), ENDS | {55: "Ei osaa sanoa"}, [55]),
        (range(11), ENDS | {-1: "Filtered", -8: "Proxy"}, [-8, -1]),
        (range(1, 8), SEVEN | {8: "Don't know"}, [8]),
        (range(1, 8), SEVEN | {8: "Nie wiem", 9: "Odmowa"}, [8, 9]),
        (range(1, 8), SEVEN | {0: "Not applicable"}, [0]),
        (range(1, 6), {8: "Weiß nicht"}, [8]),
        (range(18, 91), {999: "Lost"}, [999]),
        (range(18, 91), {0: "NOT_ASKED"}, [0]),
        (range(1000, 200_000, 1000), {9998: "Refused"}, [9998]),
        (range(11), ENDS, []),
        (range(11), ENDS | {5: "Neither"}, []),
        ([0, 1, 2, 3, 10], ENDS, []),
        (range(-3, 4), {-3: "Much worse", 3: "Much better"}, []),
        (range(1, 10), {1: "Low", 9: "High"}, []),
        (range(18, 80), {99: "99 or older"}, []),
        (range(0, 90), {0: "Worst", 50: "Middling", 100: "Best"}, []),
        (range(2), {0: "Accepted", 1: "Refused"}, []),
    ],
)
def test_codes_for_no_value_are_told_from_the_ends_of_a_scale(scale, labels, expected):
    assert missing_codes(np.array([*scale, *labels, np.nan], dtype=float), labels) == expected


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
def test_a_refusal_is_pointed_out_when_all_codes_are_kept_as_numbers(tmp_path, write):
    labels = {"trust": {1: "Low", 2: "High", 3: "Refused", 4: "Don't know"}}
    write(pd.DataFrame({"trust": [1, 2, 3]}), tmp_path / "t", variable_value_labels=labels)
    with pytest.warns(FitWarning, match="'trust' has the value 3, labelled 'Refused'") as caught:
        read_table(tmp_path / "t", value_labels=False)
    assert len(caught) == 1


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    path = tmp_path_factory.mktemp("codes") / "survey.sav"
    rows = np.arange(60.0)
    table = pd.DataFrame(
        {"ward": rows // 6, "smoker": rows % 2 + 1, "died": rows % 7 // 4, "rating": rows % 3 + 1, "stay": rows * 9e3}
    )
    labels = {"smoker": {1: "Yes", 2: "No"}, "died": {0: "alive", 1: "dead"}, "rating": {1: "a", 2: "b", 3: "c"}}
    pyreadstat.write_sav(table, path, variable_value_labels=labels, variable_format={"stay": "DTIME11"})
    return str(path)


@pytest.mark.parametrize(
    ("formula", "hints"),
    [
        ("died ~ I(smoker == 1) + (1|ward)", ["1 = 'Yes', 2 = 'No'", "--no-value-labels"]),
        ('died == "dead" ~ smoker + (1|ward)', ["0 = 'alive', 1 = 'dead'", "write a code"]),
        ("rating ~ smoker + (1|ward)", ["3 = 'c'", "--no-value-labels"]),
        ("died ~ stay + (1|ward)", ["stay as seconds", "--no-dates"]),
    ],
)
def test_the_command_says_how_the_file_stores_a_column_that_it_refuses(survey, capsys, formula, hints):
    assert cli.main(["fit", survey, formula, "--family", "gaussian"]) == 2
    message = capsys.readouterr().err
    assert [hint for hint in hints if hint not in message] == []
    assert message.count("In the file,") + message.count("The file stores") == 1


def test_the_options_that_it_names_give_the_numbers(survey, capsys):
    formula = "rating ~ I(smoker == 1) + stay + (1|ward)"
    assert cli.main(["fit", survey, formula, "--family", "gaussian", "--no-value-labels", "--no-dates"]) == 0
    assert "I(smoker == 1)" in capsys.readouterr().out
