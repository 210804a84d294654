from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

import hlik
import hlik.formula
from hlik.core import heuristics
from hlik.core.parameters import Covariance, Parameters
from hlik.estimators.search.objectives import marginal_laplace

METHODS = ["hl11", "hl01", "hl11-3", "agh0", "agh1", "agh9", "iglm", "iglm1"]


def with_column(model, column):
    return replace(model, X=np.column_stack([model.X, column]), names=[*model.names, "new"])


def rare_events(simulate, **changes):
    settings = {"sizes": (1000, 50), "rows": 5000, "sd": (2.5, 0.5), "intercept": -7.0, "trials": 1}
    return simulate("binomial", **settings | changes)


@pytest.mark.parametrize("method", METHODS)
def test_no_variance_gives_the_pooled_glm(method):
    x = np.tile([0.0, 1, 2, 3], 10)
    y, X = np.tile([1, 0, 2, 4], 10), np.column_stack([np.ones(40), x])
    fit = hlik.estimate(hlik.Model(y, X, {"g": np.arange(40) // 4, "h": np.arange(40) // 20}, "poisson"), method)
    glm = sm.GLM(y, X, sm.families.Poisson()).fit()
    assert (fit.status, fit.sd) == ("boundary", {"g": 0, "h": 0})
    np.testing.assert_allclose([*fit.coef, *fit.se], [*glm.params, *glm.bse], rtol=1e-3)
    assert method == "hl01" or fit.loglik == pytest.approx(glm.llf, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_may_have_no_fixed_effects(method, simulate):
    model = simulate()
    best = hlik.estimate(model, "agh9" if method == "agh9" else "agh1")
    fit = hlik.estimate(
        replace(model, X=np.empty((200, 0)), names=[], offset=model.offset + model.X @ best.coef), method
    )
    assert fit.coef.shape == (0,)
    assert fit.sd == pytest.approx(best.sd, abs=0.03 if method.startswith("iglm") else 1e-4)


@pytest.mark.parametrize("sample_rows", [10, 4000])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_separated_rows_drop_out(family, sample_rows, simulate, monkeypatch):
    monkeypatch.setattr(heuristics, "SCREENING_ROWS", sample_rows)
    model = simulate(family)
    gone = np.isin(np.arange(200), np.flatnonzero(model.y == 0)[:3])
    arrays = {name: getattr(model, name)[~gone] for name in ("y", "X", "offset", "trials")}
    rest = hlik.estimate(replace(model, groups={k: codes[~gone] for k, codes in model.groups.items()}, **arrays))
    fit = hlik.estimate(with_column(model, gone))
    assert (fit.status, fit.separated) == ("separated", ("new",))
    assert fit.coef[3] < -25
    assert fit.se[3] == np.inf
    np.testing.assert_allclose([*fit.coef[:3], *fit.se[:3], fit.loglik], [*rest.coef, *rest.se, rest.loglik], atol=1e-4)


def test_a_reference_level_without_events_takes_the_intercept_with_it(simulate):
    model = simulate()
    fit = hlik.estimate(replace(model, y=model.y * model.X[:, 2]))
    assert fit.separated == ("one", "b")
    assert np.isfinite(fit.se[1])
    assert abs(fit.coef[0] + fit.coef[2]) < 3


def test_a_rare_dummy_that_the_sample_misses_is_kept(simulate, monkeypatch):
    model = simulate()
    model = with_column(model, np.arange(200) == np.flatnonzero(model.y)[7])
    whole = hlik.estimate(model)
    monkeypatch.setattr(heuristics, "SCREENING_ROWS", 5)
    fit = hlik.estimate(model)
    assert (fit.status, fit.aliased) == ("converged", ())
    np.testing.assert_allclose(fit.coef, whole.coef, atol=1e-4)


def test_nuts_names_a_separated_column_and_shows_its_stages(simulate, capsys):
    model = simulate()
    fit = hlik.estimate(with_column(model, np.arange(200) == model.y.argmin()), "nuts", seed=1, progress=True)
    assert "only the prior bounds the estimate for new" in fit.warnings[0]
    assert "sampling 4 chains" in capsys.readouterr().err


def test_complete_separation_has_no_estimate(simulate):
    model = simulate("binomial", trials=1)
    with pytest.raises(hlik.NotEstimableError, match="complete separation"):
        hlik.estimate(replace(model, y=model.X[:, 1] > 0.2))


def test_an_aliased_column_is_named_and_changes_nothing(simulate):
    model = simulate()
    fit, plain = hlik.estimate(with_column(model, model.X @ [3, -2, 5])), hlik.estimate(model)
    assert fit.aliased == ("new",)
    assert np.isnan(fit.coef[3])
    np.testing.assert_allclose(fit.cov[:3, :3], plain.cov, atol=1e-8)


@pytest.mark.parametrize("method", ["hl11", "agh1", "agh25", "iglm"])
@pytest.mark.parametrize("rows_per_group", [2, 4])
def test_few_binary_rows_with_a_large_sd_converge(method, rows_per_group, simulate):
    for seed in range(3):
        model = simulate("binomial", (300, 8), 300 * rows_per_group, seed, sd=(4, 0.5), trials=1)
        assert hlik.estimate(model, method).status in ("converged", "boundary")


def test_huge_counts_and_offsets_converge(simulate):
    model = simulate(intercept=12, sd=2)
    fit, shifted = hlik.estimate(model), hlik.estimate(replace(model, offset=model.offset - 200))
    assert fit.status == "converged"
    np.testing.assert_allclose(shifted.coef - [200, 0, 0], fit.coef, atol=1e-3)
    np.testing.assert_allclose(fit.coef[1:], [0.4, -0.5], atol=1e-3)


def test_agh1_finds_the_far_peak_beyond_a_valley(simulate, problem_of, start_of):
    model = simulate(sizes=(4000,), rows=12000, sd=0.2, intercept=-5.3)
    fit, problem = hlik.estimate(model, "agh1"), problem_of(model)
    at = Parameters(Covariance(np.array([1e-6])), np.empty(0), problem.screened.glm.coef)
    near = marginal_laplace(problem)(at, 1e-13, start_of(problem))
    assert fit.sd["g0"] > 5
    assert fit.loglik > near.value + 10


def test_laplace_warning_fires_on_rare_events_and_names_the_remedy(simulate):
    model = rare_events(simulate)
    assert "pagh" in hlik.estimate(model, "agh1", check_laplace=True).warnings[-1]
    assert not any("Laplace" in sentence for sentence in hlik.estimate(model, "agh25", check_laplace=True).warnings)


@pytest.mark.parametrize("method", ["hl11", "hl01", "agh0", "agh1"])
@pytest.mark.parametrize(
    ("data", "formula"),
    [
        ("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"),
        ("verbagg", "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)"),
    ],
)
def test_laplace_warning_is_quiet_on_well_informed_groups(method, data, formula, public):
    solution = hlik.estimate(
        hlik.formula.build(formula, public(data), family="binomial").model, method, check_laplace=True
    )
    assert solution.warnings == ()


def test_quadrature_warns_when_a_second_factor_has_hardly_any_events():
    rows = np.arange(4000)
    groups = {"patient": rows // 4, "facility": rows % 50}
    model = hlik.Model(np.isin(rows, [1, 51, 101, 151, 2, 52]), np.ones((4000, 1)), groups, "binomial")
    assert "2 of the 50 levels of facility" in hlik.estimate(model, "agh25", check_laplace=True).warnings[-1]


@pytest.mark.parametrize("rows", [300, 2000, 5000])
def test_a_single_event_with_a_flat_likelihood_is_on_the_boundary(rows):
    model = hlik.Model(np.arange(rows) == 0, np.ones((rows, 1)), {"patient": np.arange(rows) // 5}, "binomial")
    assert hlik.estimate(model, "agh25").status == "boundary"


def test_a_search_that_is_cut_short_says_so(simulate, monkeypatch):
    monkeypatch.setattr(heuristics, "MAX_SEARCH_STEPS", 0)
    fit = hlik.estimate(simulate(), "agh1")
    assert fit.status == "not_converged"
    assert "did not converge" in fit.warnings[0]


def test_two_factors_with_the_same_groups_are_refused(simulate):
    model = simulate()
    with pytest.raises(hlik.InputError, match="'g1' and 'twin' group the rows in the same way"):
        hlik.estimate(replace(model, groups={**model.groups, "twin": 5 - model.groups["g1"]}))
    assert hlik.estimate(replace(model, groups={**model.groups, "other": np.arange(200) % 6})).sd["g1"] > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "hl12"}, "Did you mean 'hl11'"),
        ({"method": "agh101"}, "limit is agh100"),
        ({"threads": 0}, "threads must be"),
        ({"draws": 10}, "takes no option 'draws'"),
    ],
)
def test_bad_options_are_named(options, message, simulate):
    with pytest.raises(hlik.InputError, match=message):
        hlik.estimate(simulate(), **options)


def test_progress_names_the_stages_and_is_silent_by_default(simulate, capsys):
    hlik.estimate(simulate())
    assert capsys.readouterr().err == ""
    fit = hlik.estimate(simulate(), progress=True)
    shown = capsys.readouterr().err
    assert list(fit.timings) == ["setup", "variances", "standard errors", "coefficients", "random effects"]
    assert all(stage in shown for stage in fit.timings)
