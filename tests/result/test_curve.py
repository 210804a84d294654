"""The risk curve and its reference range, against closed forms."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t as student

import hlik


def test_the_range_of_a_parabola_is_its_roots_whatever_the_grid(visits_fit):
    linear, square = visits_fit.coef[["k", "I(k^2)"]]
    roots = np.sort(np.roots([square, linear, -4 * linear - 16 * square - np.log(1.1)]))
    for grid in (None, [2.5, 6], [6, 3, 4.4]):
        found = visits_fit.risk_curve("k", reference=4, grid=grid).reference_range(0.9, 1.1)
        assert_allclose(found, roots, atol=1e-7)
        assert not found.lower_open and not found.upper_open
    assert (found.lower, found.upper) == found


@pytest.mark.parametrize("seed", range(4))
def test_a_straight_line_leaves_the_band_at_both_ends(visits_fit, seed):
    rng = np.random.default_rng(seed)
    reference, low, high, level = rng.uniform([45, 0.93, 1.01, 0.5], [65, 0.99, 1.08, 0.99])
    found = visits_fit.risk_curve("age", reference, level=level).reference_range(low, high)
    slope, se, df = visits_fit.coef_table().loc["age", ["estimate", "se", "df"]]
    margin = student.ppf(0.5 + level / 2, df) * se
    for ends, steepness in [(found, slope), (found.narrowest, slope + margin), (found.widest, slope - margin)]:
        assert_allclose(ends, reference + np.log([low, high]) / steepness, atol=1e-6)


def test_the_range_stops_at_the_first_exit_though_the_curve_comes_back(visits_fit):
    curve = visits_fit.risk_curve("k", reference=2.8)
    assert curve.table.query("value > 4")["ratio"].between(0.9, 1.1).any()
    assert 2.8 < curve.reference_range().upper < 3.3


def test_an_end_that_never_leaves_the_band_is_open(visits_fit, visits):
    found = visits_fit.risk_curve("age", reference=25).reference_range()
    assert (found.lower, found.lower_open, found.upper_open) == (visits.age.min(), True, False)
    assert repr(found).startswith("20.00 or below to ")
    for twin in (pickle.loads(pickle.dumps(found)), copy.deepcopy(found)):
        assert twin == found and vars(twin) == vars(found)


def test_defaults_are_the_median_and_the_span_of_the_data(visits_fit, visits):
    curve = visits_fit.risk_curve("k")
    assert curve.reference == visits.k.quantile(0.5, interpolation="lower")
    assert curve.table["value"].iloc[[0, -1]].tolist() == [visits.k.min(), visits.k.max()]
    assert curve.table.set_index("value").loc[curve.reference].tolist() == [1, 1, 1]
    assert curve.notes == () and curve.measure == "rate ratio"
    assert "extrapolated" in visits_fit.risk_curve("k", 7).notes[0]


def test_an_interaction_is_held_where_asked_and_the_offset_stays_out(visits, quiet_fit):
    fit = quiet_fit("y ~ days * sex + k + offset(log(days)) + (1|ward)", visits, "poisson")
    women, men = (fit.risk_curve("days", 1, [3], at=at) for at in (None, {"sex": "male"}))
    assert women.table["ratio"][0] == pytest.approx(np.exp(2 * fit.coef["days"]))
    assert men.table["ratio"][0] == pytest.approx(np.exp(2 * fit.coef[["days", "days:sexmale"]].sum()))
    assert men.held == {"sex": "male"} and "sex = female" in women.notes[0]


def test_a_number_used_as_a_factor_has_no_curve(visits, quiet_fit):
    with pytest.raises(hlik.InputError, match="is a factor"):
        quiet_fit("y ~ factor(days) + (1|ward)", visits, "poisson").risk_curve("days")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variable": "K"}, "Did you mean 'k'"),
        ({"variable": "sex"}, "is a factor"),
        ({"variable": "days"}, "no covariate 'days'"),
        ({"reference": "four"}, "must be numeric"),
        ({"reference": np.nan}, "must be finite"),
        ({"reference": [3, 4]}, "single number"),
        ({"grid": []}, "not empty"),
        ({"level": 1}, "between 0 and 1"),
        ({"at": {"Sex": "male"}}, "Did you mean 'sex'"),
        ({"at": {"sex": "other"}}, "'other'"),
        ({"at": {"age": [1, 2]}}, "one value"),
    ],
)
def test_a_bad_request_names_its_cause(visits_fit, arguments, message):
    with pytest.raises(hlik.InputError, match=message):
        visits_fit.risk_curve(**{"variable": "k"} | arguments)


@pytest.mark.parametrize("band", [(1.1, 0.9), (0, 1.1), (1.05, 1.1), (0.9, np.nan)])
def test_the_band_must_hold_one(visits_fit, band):
    with pytest.raises(hlik.InputError, match="either side of 1"):
        visits_fit.risk_curve("k").reference_range(*band)
