import json

import numpy as np
import pandas as pd
import pytest

import hlik.formula
from scenarios import cohort
from scenarios.cohort import FULL_PATIENTS, simulate_cohort


@pytest.fixture(scope="module")
def tenth():
    return simulate_cohort(FULL_PATIENTS // 10, seed=1)


def test_shape_matches_the_papers(tenth):
    table = tenth.table
    visits = table.groupby("patient").size()
    assert len(visits) == FULL_PATIENTS // 10
    assert (visits.min(), visits.median()) == (2, 2)
    assert (visits.mean(), visits.std()) == pytest.approx((3.18, 2.72), rel=0.015)
    assert (table.groupby("patient").facility.nunique() == 1).mean() == pytest.approx(0.924, abs=0.002)
    assert table.facility.nunique() == 327
    assert table.facility.value_counts().max() > 20 * table.facility.value_counts().min()
    assert 10 * table.days.astype(float).sum() == pytest.approx(29_787_791, rel=0.01)
    assert set(table.died) == {0, 1}
    assert table.memory_usage().sum() < 28 * len(table)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_deaths_match_the_papers_at_any_seed(seed):
    deaths = simulate_cohort(FULL_PATIENTS // 10, seed).table.died.sum()
    assert deaths == pytest.approx(4857.8, abs=4 * np.sqrt(4857.8))


@pytest.mark.parametrize("patients", [1, 500, cohort.BLOCK, cohort.BLOCK + 1])
def test_a_smaller_cohort_is_a_sample_of_a_larger(tenth, patients):
    sample = simulate_cohort(patients, seed=1)
    pd.testing.assert_frame_equal(sample.table, tenth.table[tenth.table.patient < patients])
    assert sample.truth.coef == tenth.truth.coef
    assert np.array_equal(sample.truth.ranef["patient"], tenth.truth.ranef["patient"][:patients])
    assert not sample.table.equals(simulate_cohort(patients, seed=2).table)


def test_the_formula_is_the_true_model(tenth):
    """At the truth, each score of the formula's Poisson likelihood is about standard normal."""
    model = hlik.formula.build(tenth.formula, tenth.table, family="poisson").model
    assert model.X.shape[1] == 18
    eta = model.offset + model.X @ list(tenth.truth.coef.values())
    mean = np.exp(eta + sum(effects[tenth.table[name]] for name, effects in tenth.truth.ranef.items()))
    columns = np.column_stack([model.X - np.r_[0, mean @ model.X[:, 1:] / mean.sum()], np.log(mean) - model.offset])
    assert np.abs((model.y - mean) @ columns / np.sqrt(mean @ columns**2)).max() < 4


def test_potassium_curve_is_u_shaped():
    levels = np.linspace(2, 8, 601)
    ratio = cohort.true_risk_ratio(levels)
    assert (np.diff(ratio)[:200] < 0).all() and (np.diff(ratio)[200:] > 0).all()
    assert ratio[200] == pytest.approx(1)
    assert cohort.true_reference_range() == pytest.approx((3.3, 4.8), abs=1e-4)
    assert cohort.true_risk_ratio(cohort.true_reference_range(1.5)) == pytest.approx([1.5, 1.5])


def test_random_streams_change_only_with_the_revision():
    table = simulate_cohort(40_000, seed=1).table
    sums = table[["died", "facility", "charlson", "inpatient"]].sum().tolist()
    assert (cohort.REVISION, len(table), sums) == (1, 127854, [615, 20878769, 126001, 47296])


def test_practitioners_are_added_to_the_same_visits(tenth):
    staffed = simulate_cohort(FULL_PATIENTS // 10, seed=1, practitioners=True)
    table = staffed.table
    pd.testing.assert_frame_equal(
        table.drop(columns=["practitioner", "died", "days"]), tenth.table.drop(columns=["died", "days"])
    )
    assert 97_000 < table.practitioner.nunique() <= len(staffed.truth.ranef["practitioner"]) == 100_000
    at_main_facility = table.groupby(["practitioner", "facility"]).size().groupby("practitioner").max().sum()
    assert at_main_facility / len(table) == pytest.approx(0.95, abs=0.01)
    assert table.died.sum() == pytest.approx(4857.8, abs=4 * np.sqrt(4857.8))
    # Deaths fall on the riskier practitioners: tilting N(0, σ²) by exp(u) moves its mean to σ².
    tilt = staffed.truth.ranef["practitioner"][table.practitioner[table.died == 1]].mean()
    assert tilt == pytest.approx(0.3**2, abs=4 * 0.3 / np.sqrt(4857.8))
    assert staffed.formula.endswith("(1|practitioner)")


def test_facility_sd_rescales_the_same_draws(tenth):
    mild = simulate_cohort(1000, seed=1, facility_sd=0.42).truth
    assert mild.sd == {"patient": 0.234, "facility": 0.42}
    assert mild.ranef["facility"] == pytest.approx(tenth.truth.ranef["facility"] * 0.42 / 1.11)


def test_definition_is_plain_data():
    assert json.loads(json.dumps(cohort.definition())) == cohort.definition()


@pytest.mark.parametrize(("patients", "seed"), [(0, 1), (10.5, 1), (10**12, 1), (10, -1), (10, None)])
def test_bad_arguments(patients, seed):
    with pytest.raises(hlik.InputError, match="must be a whole number"):
        simulate_cohort(patients, seed)
