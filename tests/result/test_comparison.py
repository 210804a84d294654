"""When two fits have a likelihood-ratio test, and what it says."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import hlik


@pytest.fixture
def fit(visits, quiet_fit):
    def fit(terms, method="agh1", table=visits, family="poisson"):
        return quiet_fit(f"y ~ offset(log(days)) + {terms}", table, family, method)

    return fit


def refused(first, second, message):
    for a, b in [(first, second), (second, first)]:
        with pytest.raises(hlik.InputError, match=message):
            a.lr_test(b)


def test_different_rows_are_refused_even_if_the_outcomes_look_alike(fit, visits):
    holes = visits.assign(age=visits.age.mask(visits.index == 3))
    refused(fit("(1|ward)", table=holes), fit("age + (1|ward)", table=holes), "different rows.*1,200.*1,199")
    twin = int(np.flatnonzero(np.diff(visits.y) == 0)[0])
    a, b = visits.drop(index=twin), visits.drop(index=twin + 1)
    refused(fit("(1|ward)", table=a), fit("age + (1|ward)", table=b), "different rows")
    refused(fit("(1|ward)"), fit("age + (1|ward)", table=visits.assign(y=visits.y + 1)), "different outcomes")


@pytest.mark.parametrize("method", ["hl01", "hl11", "agh0", "agh5"])
def test_different_criteria_are_refused(fit, method):
    refused(fit("(1|ward)"), fit("age + (1|ward)", method), "cannot be compared")


def test_restricted_likelihoods_need_the_same_fixed_effects(fit, visits):
    small = fit("age + k + (1|ward)", "hl01")
    refused(small, fit("age + k + sex + (1|ward)", "hl01"), "restricted")
    large = fit("k + age + (1|ward) + (1|patient)", "hl01")
    assert small.lr_test(large).statistic == pytest.approx(2 * (large.loglik - small.loglik))
    in_months = fit("age + k + (1|ward) + (1|patient)", "hl01", visits.assign(age=visits.age * 12))
    assert small.lr_test(in_months).statistic == pytest.approx(small.lr_test(large).statistic, abs=1e-4)
    refused(small, fit("age + sex + (1|ward) + (1|patient)", "hl01"), "cannot express the smaller one's k")


@pytest.mark.parametrize(
    ("terms", "change"),
    [
        ("site * k", lambda table: table),
        ("k * site", lambda table: table.sort_values("k")),
        ("k * site", lambda table: table.sort_values("k", ignore_index=True)),
        ("k * site", lambda table: table.assign(site=pd.Categorical(table.site, ["west", "south", "north", "east"]))),
        ("0 + site + site:scale(k)", lambda table: table),
        ("K * site", lambda table: table.rename(columns={"k": "K"}).assign(site=table.site.str.upper())[::-1]),
    ],
)
def test_the_order_of_rows_and_the_coding_of_columns_do_not_matter(fit, visits, terms, change):
    small = fit("k * site + (1|ward)", "hl01")
    expected = 2 * (fit("k * site + (1|ward) + (1|patient)", "hl01").loglik - small.loglik)
    large = fit(f"{terms} + (1|ward) + (1|patient)", "hl01", change(visits))
    assert small.lr_test(large).statistic == pytest.approx(expected, abs=1e-4)


def test_a_different_offset_is_refused_unless_the_larger_model_spans_it(fit, visits, quiet_fit):
    refused(quiet_fit("y ~ (1|ward)", visits, "poisson", "agh1"), fit("age + (1|ward)"), "different offsets")
    refused(fit("(1|ward)", table=visits.assign(days=visits.days + 1)), fit("age + (1|ward)"), "different offsets")
    assert fit("(1|ward)").lr_test(quiet_fit("y ~ log(days) + (1|ward)", visits, "poisson", "agh1")).df == 1


def test_models_that_cannot_be_nested_are_refused(fit):
    refused(fit("age + (1|ward)"), fit("k + (1|ward)"), "neither is nested")
    refused(fit("site + (1|ward)"), fit("(1|ward) + (1|patient)"), "neither is nested")
    refused(fit("(1|ward)"), fit("age + (1|ward)", family="gaussian"), "not a special case")


def test_a_fit_that_did_not_converge_is_refused(fit):
    large = fit("age + (1|ward)")
    refused(fit("(1|ward)"), replace(large, solution=replace(large.solution, status="not_converged")), "not converge")


def test_saved_fits_are_judged_by_their_names_unless_their_table_is_at_hand(fit, visits, quiet_fit, tmp_path):
    def saved(original):
        original.save(tmp_path / "fit")
        return hlik.load(tmp_path / "fit")

    line, spline = fit("k + (1|ward)"), fit("ns(k, df=3) + (1|ward)")
    test = line.lr_test(spline)
    assert test.df == 2 and not any("does not name" in note for note in test.notes)
    assert saved(line).lr_test(spline) == saved(line).lr_test(saved(spline), data=visits) == test
    assert "does not name k" in saved(line).lr_test(saved(spline)).notes[0]
    refused(saved(quiet_fit("y ~ (1|ward)", visits, "poisson", "agh1")), saved(line), "different offsets")
    with pytest.raises(hlik.InputError, match="cannot express"):
        saved(fit("age + (1|ward)")).lr_test(saved(spline), data=visits)


def test_the_default_method_is_close_to_the_exact_test_and_says_that_it_is_approximate(fit):
    small, large = "age + (1|patient) + (1|ward)", "age + site + (1|patient) + (1|ward)"
    test = fit(small, "hl11").lr_test(fit(large, "hl11"))
    assert test.statistic == pytest.approx(fit(small).lr_test(fit(large)).statistic, abs=0.05)
    assert "approximate" in test.notes[0]


def test_a_variance_with_a_coefficient_has_a_mixture_of_chi_squares(fit, visits):
    table = visits[:150]
    test = fit("(1|patient)", table=table).lr_test(fit("age + (1|patient) + (1|ward)", table=table))
    assert test.p_value == pytest.approx(chi2.sf(test.statistic, [1, 2]).mean(), rel=1e-9)


def test_overdispersion_is_a_variance_at_its_edge(fit):
    test = fit("(1|ward)").lr_test(fit("(1|ward)", family="nbinom2"))
    assert test.df == 1 and test.p_value == pytest.approx(chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0)


def test_a_variance_estimated_at_zero_has_a_p_value_of_one(fit, visits):
    table = visits.loc[visits.index.repeat(2)].assign(copy=np.tile([1, 2], len(visits)))
    test = fit("(1|ward)", table=table).lr_test(fit("(1|ward) + (1|copy)", table=table))
    assert test.statistic == pytest.approx(0, abs=1e-5) and test.p_value == 1
