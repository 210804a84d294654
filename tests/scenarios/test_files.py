import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hlik
import scenarios

ROOT = Path(__file__).parents[2]
KEYS = {"outcome": '"poisson"', "crossing": '"nested"', "patients": "200", "facilities": "10", "intercept": "-4"}


def scenario_text(changes):
    """A valid file with some keys changed. None drops a key."""
    return "[[scenario]]\n" + "".join(f"{k} = {v}\n" for k, v in (KEYS | changes).items() if v is not None)


def names(spec):
    return [scenario.name for scenario in scenarios.select(spec)]


def test_the_papers_parameters():
    sizes = {
        "poisson": [(100, 5, -4.5), (1000, 50, -5.5)],
        "lessvar": [(100, 5, -5.5), (1000, 50, -7.5)],
        "morevar": [(100, 5, -5.5), (1000, 50, -7.5), (10000, 50, -9.5)],
    }
    expected = {
        f"{outcome}-{crossing}-{patients}": (facilities, intercept, 2.5 if outcome == "morevar" else 1, 0.5, rate)
        for outcome, rows in sizes.items()
        for patients, facilities, intercept in rows
        for crossing, rate in [("nested", 0.25), ("partcrossed", 1), ("morecrossed", 25.25 if patients > 100 else 2.25)]
    }
    assert expected == {
        s.name: (s.facilities, s.intercept, s.sd.patient, s.sd.facility, s.facilities_per_patient.rate)
        for s in scenarios.select("all")
    }
    assert {(s.family, len(s.coef)) for s in scenarios.select("poisson")} == {("poisson", 12)}
    assert {(s.family, len(s.coef)) for s in scenarios.select("lessvar,morevar")} == {("binomial", 1)}


@pytest.mark.parametrize(
    ("spec", "count"),
    [("all", 21), ("nested", 7), ("poisson", 6), ("100", 9), ("nested, poisson,", 11), ("poisson-*-100", 3)],
)
def test_selectors_leave_out_the_controls(spec, count):
    assert len(names(spec)) == len(set(names(spec))) == count
    assert not any(name.startswith("control") for name in names(spec))


def test_controls_are_chosen_by_name():
    assert names("control") == names("control-*") == [scenario.name for scenario in scenarios.builtin()[21:]]
    assert {(s.family, s.truncation) for s in scenarios.select("control")} == {
        ("poisson", "none"),
        ("binomial", "none"),
    }


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("nestd", "Did you mean 'nested'"),
        ("all,poisson-nested-10", "Did you mean 'poisson-nested-100'"),
        ("Nested", "Did you mean 'nested'"),
        (" , ", "No scenario was named"),
        ("absent.toml", "absent.toml: It cannot be read: No such file"),
        (__file__, "must end in .toml"),
    ],
)
def test_bad_selectors(spec, message):
    with pytest.raises(hlik.InputError, match=message):
        scenarios.select(spec)


def test_a_grid_is_every_combination(from_toml):
    changes = {"name": '"mine-{crossing}-{sd.patient}"', "crossing": None, "grid.sd.patient": "[0.5, 2]"}
    found = from_toml(scenario_text(changes | {"grid.crossing": '["nested", "partcrossed"]'}))
    assert {s.name: (s.sd.patient, s.sd.facility, s.facilities_per_patient.rate) for s in found} == {
        "mine-nested-0.5": (0.5, 0.5, 0.25),
        "mine-nested-2": (2, 0.5, 0.25),
        "mine-partcrossed-0.5": (0.5, 0.5, 1),
        "mine-partcrossed-2": (2, 0.5, 1),
    }


def test_false_removes_a_table(from_toml):
    removed = {f"covariates.{name}": "false" for name in ("age", "k", "egfr")}
    (scenario,) = from_toml(scenario_text(removed | {"length_of_stay": "false"}))
    assert scenario.formula == "y ~ cci + male + (1|patient) + (1|facility)"
    assert not scenario.simulate(np.random.default_rng(0)).model.offset.any()


def test_a_copy_of_the_papers_file_is_the_paper(from_toml):
    assert from_toml((ROOT / "scenarios/tables/paper.toml").read_text(encoding="utf-8")) == scenarios.select("all")


def test_the_manuals_examples(from_toml):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/scenarios.md").read_text(encoding="utf-8"), re.DOTALL)
    found = [scenario for example in examples for scenario in from_toml(example)]
    assert len(found) > len(examples) > 1
    assert all(scenario.simulate(np.random.default_rng(0)).model.y.any() for scenario in found)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patients": None, "patiens": "200"}, "'patiens' is not a known key. Did you mean 'patients'"),
        ({"sd.patent": "1"}, "'sd.patent' is not a known key. Did you mean 'patient'?"),
        ({"intercept": None}, "'intercept' is missing"),
        ({"crossing": None}, "'crossing' is missing"),
        ({"outcome": '"poison"'}, "'outcome' cannot be 'poison'. Did you mean 'poisson'"),
        ({"sd.patient": "-1"}, "'sd.patient' must be a number from 0 to 10, not -1"),
        ({"intercept": "nan"}, "'intercept' must be a number"),
        ({"patients": "true"}, "'patients' must be a whole number"),
        ({"patients": "200.5"}, "'patients' must be a whole number"),
        ({"patients": "[100, 200]"}, "put the key under `grid`"),
        ({"patients": "1_000_000_000_000"}, "'patients' must be a whole number from 2 to 20,000,000"),
        ({"patients": "10_000_000"}, "'patients' gives about 50,"),
        ({"patients": "3"}, "'patients' is only 3"),
        ({"facilities": "1"}, "'facilities' must be a whole number from 2"),
        ({"visits.upper": "1"}, "'visits.upper' is 1, but the smallest count is 2"),
        ({"visits.lower": "0", "visits.lower_included": "true"}, "'visits.lower' allows a count of 0"),
        ({"facilities_per_patient": "{lower = 10, upper = 20}"}, "asks for more than the 10 facilities"),
        (
            {"patients": "1000000", "facilities": "5000", "facilities_per_patient": "{rate = 999, upper = 5000}"},
            "pairs of patient and facility",
        ),
        ({"outcome": '"lessvar"', "truncation": '"clip"'}, "'truncation' applies to the family 'poisson' only"),
        ({"covariates.age.coef": "[1, 2]"}, "'covariates.age.coef' needs 3 value(s)"),
        ({"covariates.age.knots": "[10, 66]"}, "'covariates.age.knots' must increase"),
        ({"covariates.age.normal.lower": "150"}, "'covariates.age.normal.lower' leaves next to none"),
        ({"covariates.bmi.coef": "1"}, "'covariates.bmi' needs exactly one of"),
        ({"covariates.y.coef": "1"}, "'covariates.y' must be named like a variable"),
        ({"covariates.age1": "{coef = 1, bernoulli.probability = 0.5}"}, "also a spline's column"),
        ({"name": '"../elsewhere"'}, "'name' must be at most 100 letters"),
        ({"name": '"a-{patient}"'}, "'name' holds {patient}, which is not a key. Did you mean"),
        ({"patients": "100"}, "'poisson-nested-100', which a different scenario already has"),
        ({"grid.sd.patient": "[1, 2]"}, "'name' is 'poisson-nested-200' twice"),
        ({"grid.sd.patient": "[]"}, "'grid.sd.patient' must be a list"),
        ({"grid.patients": "[50]"}, "'patients' is set both"),
        ({f"grid.visits.{k}": list(range(1, 101)) for k in ("mean", "size", "upper")}, "'grid' adds 1,000,000"),
    ],
)
def test_a_bad_key_is_named_with_its_file(from_toml, changes, message):
    with pytest.raises(hlik.InputError, match=r"mine\.toml.*" + re.escape(message)):
        from_toml(scenario_text(changes))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "[[scenario]]"),
        ("[scenario]\npatients = 3", "double brackets"),
        ("patients = 3", "'patients' stands outside any scenario"),
        ("[[scenarios]]", "Did you mean 'scenario'"),
        ("patients = = 3", "not valid TOML"),
        ("format = 2\nnovelty = 1", "Upgrade hlik"),
        ("[outcome.poisson]\nintercept = 1", "'outcome.poisson' is built in"),
        ("[outcome.mine]\nfamly = 1", "'outcome.mine.famly' is not a known key"),
    ],
)
def test_a_bad_file_is_named(from_toml, text, message):
    with pytest.raises(hlik.InputError, match=r"mine\.toml.*" + re.escape(message)):
        from_toml(text)


TABLES = ["sd", "visits", "covariates", "covariates.k", "covariates.k.normal", "length_of_stay", "grid", "grid.sd"]
NESTED = ["sd.facility", "visits.size", "visits.upper", "covariates.k.knots", "covariates.k.normal.sd", "grid.name"]
VALUES = ["0", "-1", "7", "1e300", "inf", "true", "false", '""', '"x"', "[]", "[[1]]", '["a"]', "{}", "2020-01-01"]


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.dictionaries(st.sampled_from([*KEYS, "name", "family", *TABLES, *NESTED]), st.sampled_from(VALUES), max_size=2)
)
def test_any_file_is_refused_in_one_line_or_gives_data(from_toml, changes):
    try:
        found = from_toml(scenario_text(changes))
    except hlik.InputError as error:
        assert "mine.toml" in str(error) and "\n" not in str(error)
    else:
        assert all(len(s.simulate(np.random.default_rng(0)).model.y) >= s.patients for s in found)
