"""A method that returns a `Fit`, of the data set's model or of another."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hlik
from harness.run.clock import Clock
from harness.run.fitting import Replicate
from methods import Estimates, register
from methods._registry import REGISTERED
from scenarios import Dataset

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")
NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]
RNG = np.random.default_rng(3)
LABELS = list("mkadchbjefgi")
EFFECTS = pd.Series(RNG.normal(size=12), LABELS)
TABLE = pd.DataFrame({"g": LABELS * 12, "arm": RNG.choice(list("ABC"), 144), "x": RNG.normal(size=144)})
TABLE["z"] = RNG.normal(size=144)
TABLE["y"] = EFFECTS[TABLE.g].to_numpy() + RNG.normal(size=12)[TABLE.index % 12] * TABLE.x + RNG.normal(size=144)
FORMULA = "y ~ arm + x + (x|g)"
DATASET = Dataset.of(
    TABLE,
    FORMULA,
    "gaussian",
    coef=[0, 0, 0, 0],
    sd={"g": 1, "x|g": 1},
    corr={("g", "x|g"): 0},
    dispersion=1,
    ranef={"g": EFFECTS},
)


def stored(function, dataset=DATASET):
    register("mine", slopes=True)(function)
    scenario = SimpleNamespace(name="data", simulate=lambda rng: dataset)
    row = Replicate(scenario, 1, 1, Clock()).row(REGISTERED.pop("mine"))
    assert row["status"] in ("converged", "boundary"), row["message"]
    return row, pd.DataFrame({column: row[column] for column in (*NUMBERS, "truth", "group")}, row["parameter"])


def returning(fit):
    return stored(lambda model, rng, table: fit)


def effects(row):
    return pd.Series(np.frombuffer(row["ranef"], "<f4"), sorted(LABELS))


@pytest.mark.parametrize(("method", "intervals"), [("hl11", "wald"), ("agh1", "profile")])
def test_a_fit_is_stored_as_its_tables_show_it(method, intervals):
    fit = hlik.fit(FORMULA, TABLE, "gaussian", method).with_intervals(intervals)
    row, found = returning(fit)
    assert_array_equal(found.loc[fit.coef.index, NUMBERS], fit.coef_table()[NUMBERS])
    assert_array_equal(found.estimate[4:], [*fit.sd, *fit.corr, fit.dispersion])
    assert_array_equal(found.lower[4:], fit.confint().lower[4:] if intervals == "profile" else np.nan)
    assert row["warnings"] == ""


def test_what_a_fit_lacks_is_not_estimated_and_what_it_adds_has_no_truth():
    fit = hlik.fit("y ~ z + x + (z|g) + (1|arm)", TABLE, "gaussian")
    row, found = returning(fit)
    assert list(found.index[found.estimate.isna()]) == ["armB", "armC", "x|g", "cor(g, x|g)"]
    added = found[found.truth.isna()]
    assert added.group.to_dict() == {"z": "fixed", "z|g": "variance", "arm": "variance", "cor(g, z|g)": "other"}
    assert_array_equal(found.estimate[["z", "x", "z|g"]], [*fit.coef[["z", "x"]], fit.sd["z|g"]])
    assert "meaning" not in row["warnings"]


def test_random_effects_go_by_label_whatever_rows_and_order_the_fit_has():
    table = TABLE[TABLE.g != "c"].sample(frac=0.8, random_state=1).reset_index(drop=True)
    fit = hlik.fit(FORMULA, table.assign(g=pd.Categorical(table.g, LABELS)), "gaussian")
    row, _ = returning(fit)
    assert_allclose(effects(row), fit.ranef["g"].estimate.reindex(sorted(LABELS)), rtol=1e-6)
    assert row["warnings"] == ""


def test_a_method_without_the_table_labels_groups_by_their_codes():
    def method(model, rng):
        return hlik.fit("y ~ 1 + (1|g)", pd.DataFrame({"y": model.y, **model.groups}).query("g > 0"), "gaussian")

    expected = hlik.fit("y ~ 1 + (1|g)", TABLE[TABLE.g != "a"], "gaussian").ranef["g"].estimate
    assert_allclose(effects(stored(method)[0]), expected.reindex(sorted(LABELS)), rtol=1e-6)


def test_equal_columns_and_pairs_are_found_under_other_names():
    dataset = Dataset.of(TABLE, "y ~ x:z + (0 + x + z|g)", "gaussian", coef={"x:z": 0}, corr={("x|g", "z|g"): 0})
    fit = hlik.fit("y ~ I(z * x) + (0 + z + x|g)", TABLE, "gaussian")
    _, found = stored(lambda model, rng, table: fit, dataset)
    assert_array_equal(found.estimate[found.truth.notna()], [fit.coef["I(z * x)"], *fit.corr])


@pytest.mark.parametrize(
    ("formula", "table", "warning"),
    [
        (FORMULA, TABLE.assign(arm=pd.Categorical(TABLE.arm, list("CBA"))), "coding of (Intercept), armB."),
        (FORMULA, TABLE[TABLE.arm != "A"], "coding of (Intercept), armC."),
        ("y ~ arm + I(x - 5) + (1|g)", TABLE, "coding of (Intercept)."),
        (FORMULA, TABLE.assign(x=TABLE.x / 2), "other values of x"),
        ("I(2 * y) ~ arm + x + (1|g)", TABLE, "another outcome"),
        (FORMULA, TABLE.assign(g="site " + TABLE.g), "other labels of g"),
    ],
)
def test_a_change_of_meaning_gets_a_warning(formula, table, warning):
    assert warning in returning(hlik.fit(formula, table, "gaussian"))[0]["warnings"]


def test_other_complete_cases_are_no_change_of_meaning():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index < 9), z=TABLE.z.mask(TABLE.index > 139))
    dataset = Dataset.of(table, "y ~ x + (1|g)", "gaussian", coef={"(Intercept)": 0}, ranef={"g": EFFECTS})
    fit = hlik.fit("y ~ z + (1|g)", table, "gaussian")
    row, _ = stored(lambda model, rng, table: fit, dataset)
    assert_allclose(effects(row), fit.ranef["g"].estimate, rtol=1e-6)
    assert row["warnings"] == ""


def test_the_weights_can_be_asked_for_and_their_loss_is_noted():
    dataset = Dataset.of(TABLE.assign(w=np.exp(TABLE.z)), "y ~ x + offset(z) + (1|g)", "gaussian", weights="w")

    def method(model, rng, table, formula, weights):
        return hlik.fit(formula, table, "gaussian", weights=weights)

    row, found = stored(method, dataset)
    assert_allclose(found.estimate[:2], hlik.estimate(dataset.model).coef)
    assert row["warnings"] == ""
    row, _ = stored(lambda model, rng, table, weights: hlik.fit("y ~ x + (1|g)", table, "gaussian"), dataset)
    assert "no offset, and no weights" in row["warnings"]


def test_more_fields_are_in_the_fits_own_terms_and_its_warnings_are_stored_once():
    def method(model, rng, table):
        fit = hlik.fit("y ~ x + I(2 * x) + z + (1|g)", table, "gaussian")
        return replace(Estimates.of(fit, other={"icc": 0.5}), p_value=[0.1, 0.2, 0.3])

    row, found = stored(method)
    assert found.p_value.dropna().to_dict() == {"(Intercept)": 0.1, "x": 0.2, "z": 0.3}
    assert found.estimate["icc"] == 0.5
    assert len(row["warnings"].splitlines()) == 1
