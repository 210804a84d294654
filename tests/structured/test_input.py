"""The order of visits, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import hlik
from hlik.formula import build
from tests.structured.sweep import examine

MMRM = {"family": "gaussian", "dispersion": "~0"}


def visits_of(labels):
    table = pd.DataFrame({"y": np.arange(60.0), "id": np.arange(60) // 3, "visit": labels.take(np.arange(60) % 3)})
    built = build("y ~ ar1(0 + visit|id)", table.sample(frac=1, random_state=0), family="gaussian")
    return [column.removeprefix("visit") for column in built.model.terms[0].columns], built


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([1, 2, 10]),
        pd.Index(["1", "2", "10"]),
        pd.Index(["week 1", "week 2", "week 10"]),
        pd.Index(["V-1", "V-2", "V-10"]),
        pd.Index(["day -7", "day 0", "day 14"]),
        pd.Categorical(["2020-12-01", "2021-02-01", "2021-10-01"]),
        pd.Categorical(["m1", "m2", "m10"]),
        pd.Categorical(["screening", "middle", "end"], ["screening", "middle", "end"]),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_visits_keep_their_true_order(labels):
    found, built = visits_of(labels)
    assert found == list(map(str, labels))
    assert not any("order" in note for note in built.notes)


@pytest.mark.parametrize("labels", [["baseline", "middle", "end", "late"], ["2 days", "1 week", "3 weeks", "1 year"]])
def test_an_order_in_doubt_gets_a_warning(labels, seizures):
    table = seizures.assign(visit=np.array(labels)[seizures.period - 1])
    with pytest.warns(hlik.FitWarning, match="do not show the order of the visits"):
        hlik.fit("y ~ ar1(0 + visit|subject)", table, "poisson", check_laplace=False)


@pytest.mark.parametrize("column", ["visit", "label"])
def test_a_visit_that_everyone_missed_is_named_if_it_changes_a_lag(column, seizures):
    table = seizures.assign(label="week " + (4 * seizures.period).astype(str))
    for missed in (1, 2):
        built = build(
            f"y ~ ar1(0 + {column}|subject)", table.assign(y=table.y.mask(table.period == missed)), family="poisson"
        )
        assert any("does not count in a lag" in note for note in built.notes) == (missed == 2)


@pytest.mark.parametrize(
    ("right", "keywords", "message"),
    [
        ("(0 + visit|subject)", {"family": "gaussian"}, "dispersion='~0'"),
        ("ar1(visit|subject)", {}, r"no intercept. Write it as ar1\(0 \+ visit\|id\)"),
        ("homcs(0 + visit|subject, hom = FALSE)", {}, "has one SD"),
        ("us(0 + visit|subject, hom = TRUE)", {}, "has an SD for each effect"),
        ("cs(0 + period|subject)", {}, r"factor\(period\)"),
        ("ou(trt|subject)", {}, "needs a number for each time"),
        ("(1|subject)", MMRM, "the formula has none"),
        ("us(0 + visit|trt)", MMRM, "trt 'placebo' has several rows with visit = 1"),
        ("us(0 + visit|subject)", {"dispersion": "~0"}, "need the gaussian family"),
        ("us(0 + visit|subject)", MMRM | {"weights": "age"}, "no weights"),
        ("us(0 + visit|subject) + (1|age)", MMRM | {"ranef_family": {"age": "gamma"}}, "Leave out `ranef_family`"),
        ("(1|subject)", {"ranef_family": "gama"}, "gamma"),
        ("(1|subject)", {"ranef_family": {"patient": "gamma"}}, "patient"),
        ("(period|subject)", {"ranef_family": "gamma"}, "a term by itself"),
        ("age", {"ranef_family": "gamma"}, "needs a random intercept"),
        ("(1|subject)", {"ranef_family": "beta", "method": "pagh"}, "not normal.*Use hl11"),
        ("(1|subject)", {"ranef_family": "beta", "solver": "iterative"}, "not normal"),
        ("s(age) + (1|subject)", {"method": "nuts"}, "a smooth term"),
        ("s(age, 5)", {}, "takes one column"),
        ('s(age, bs = "tp")', {}, "the only basis"),
        ("s(trt)", {}, "not a factor"),
        ("s(period, k = 5)", {}, "there are 4. Lower `k`"),
        ("s(age):trt", {}, r"s\(x, by = f\)"),
        ("s(age) + s(age, k = 5)", {}, "twice"),
        ("(s(age)|period)", {}, "cannot be a random slope"),
        ("age", {"zero": "~ s(age)"}, "only the mean"),
    ],
)
def test_a_refusal_names_the_cause(right, keywords, message, seizures):
    with pytest.raises(hlik.InputError, match=message):
        hlik.fit(f"y ~ {right}", seizures, **{"family": "poisson"} | keywords)


def test_too_many_times_are_refused_before_any_matrix_is_made():
    table = {"y": np.arange(5000) % 3, "time": np.arange(5000) / 7, "id": np.arange(5000) // 5}
    with pytest.raises(hlik.InputError, match="5,000 visits or times, and the limit is 250"):
        hlik.fit("y ~ ou(time|id)", table, "poisson")


@pytest.mark.parametrize("seed", range(16))
def test_the_first_seeds_of_the_sweep(seed):
    verdict = examine(seed)
    assert not verdict.fault, verdict
