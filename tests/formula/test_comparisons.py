import json

import numpy as np
import pandas as pd
import pytest

from hlik import InputError, NotEstimableError
from hlik.formula import Design, build

LABELS = "The values of 'a' are 'High', 'low', 'mid'"


@pytest.mark.parametrize("kind", ["str", "category"])
@pytest.mark.parametrize(
    ("comparison", "values"),
    [
        *((text, LABELS) for text in ("a == 1", "1 == a", "a != 1", "a %in% 1:2", "a < 2", "2 >= a", "a == TRUE")),
        *((text, LABELS) for text in ("a == 'lwo'", "a != 'Low'", "a %in% c('low', 'MID')", "a > 'low'")),
        ("a == 'low' | a == 'mdi'", LABELS),
        ("a == n", LABELS),
        ("a == b", LABELS),
        ("factor(n) == 3", "The values of factor(n) are 2, 9, 10, 100"),
        *((text, "The values of 'n' are 2, 9, 10, 100") for text in ("n == 'few'", "n %in% c(2, 'x')", "n < 'few'")),
        ("flag != 'yes'", "The values of 'flag' are False, True"),
    ],
)
def test_a_comparison_that_cannot_match_lists_the_values(table, kind, comparison, values):
    table["a"] = table.a.astype(kind)
    for formula in ("{} ~ x", "flag ~ I({})", "flag ~ (ifelse({}, x, 0)|g)", "flag ~ offset(as.numeric({}))"):
        with pytest.raises(InputError) as caught:
            build(formula.format(comparison), table, family="binomial")
        assert values in str(caught.value)


@pytest.mark.parametrize("comparison", ["code == 9", "code == '9'", "n == '9'", "code > 2 & code < 10", "code %in% 9"])
def test_a_code_matches_however_it_is_stored(table, comparison):
    built = build(f"y ~ I({comparison})", table.assign(code=table.n.astype(str)), family="poisson")
    np.testing.assert_array_equal(built.model.X[:, 1], table.n == 9)
    assert not built.notes


def test_a_label_counts_if_it_is_declared_or_its_rows_are_dropped(table):
    declared = table.assign(a=pd.Categorical(table.a, ["High", "low", "mid", "none"]))
    assert not build("y ~ I(a == 'low' | a == 'none')", declared, family="poisson").notes
    dropped = table.assign(y=table.y.where(table.a != "mid"))
    assert not build("y ~ I(a == 'low' | a == 'mid')", dropped, family="poisson").notes


def test_a_list_with_a_label_that_no_row_has_gets_a_note(table):
    built = build("y ~ I(a %in% c('low', 'mdi'))", table, family="poisson")
    assert built.notes == (f'In a %in% c("low", "mdi"), a is never \'mdi\'. {LABELS}.',)
    np.testing.assert_array_equal(built.model.X[:, 1], table.a == "low")


def test_a_table_in_which_nobody_died_has_no_events(table):
    model = build("status == 'dead' ~ x", table.assign(status="alive"), family="binomial").model
    with pytest.raises(NotEstimableError, match="no events"):
        model.distribution.refuse_inestimable(model.y, model.trials, model.offset)


def test_new_rows_may_lack_a_label(table):
    design = build("y ~ I(a == 'low') + I(b %in% 'u')", table, family="poisson").design
    design = Design.from_json(json.loads(json.dumps(design.to_json())))
    assert design.fixed_matrix({"a": ["mid", "High"], "b": ["v", "w"]}).tolist() == [[1, 0, 0]] * 2
