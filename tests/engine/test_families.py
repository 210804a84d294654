import subprocess
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize
from scipy import stats as scipy_stats

import hlik


def poisson(y, eta):
    return stats.poisson.logpmf(y, jnp.exp(eta))


def test_cloglog_agrees_with_glmmtmb(public):
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
    fit = hlik.fit(formula, public("cbpp"), "binomial", "agh1", link="cloglog")
    assert [*fit.coef, fit.sd["herd"], fit.loglik] == pytest.approx(
        [-1.5321, -0.91299, -1.0311, -1.47942, 0.5859, -91.758], abs=1e-3
    )


@pytest.mark.parametrize("method", ["hl11", "hl01", "agh1", "agh5"])
def test_a_users_density_gives_the_built_in_answer(method, simulate):
    model = simulate()
    fit, mine = hlik.estimate(model, method), hlik.estimate(replace(model, family=poisson), method)
    np.testing.assert_allclose(
        [*mine.coef, *mine.sd.values(), mine.loglik], [*fit.coef, *fit.sd.values(), fit.loglik], atol=1e-5
    )
    np.testing.assert_allclose(mine.se, fit.se, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_gaussian_maximizes_the_closed_form_in_any_unit(unit, simulate):
    model = simulate("gaussian", rows=120)
    same = [codes[:, None] == codes for codes in model.groups.values()]

    def deviance(x):
        covariance = x[3] ** 2 * same[0] + x[4] ** 2 * same[1] + x[5] ** 2 * np.eye(120)
        return -scipy_stats.multivariate_normal.logpdf(
            model.y,
            model.offset + model.X @ x[:3],
            scipy_stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)),
        )

    best = optimize.minimize(deviance, np.ones(6))
    fit = hlik.estimate(replace(model, y=(model.y + 1000) * unit, offset=model.offset * unit), "agh1")
    found = np.array([*fit.coef, *fit.sd.values(), fit.dispersion]) / unit - [1000, 0, 0, 0, 0, 0]
    np.testing.assert_allclose(found, [*best.x[:3], *np.abs(best.x[3:])], atol=1e-4)
    assert fit.loglik == pytest.approx(-best.fun - 120 * np.log(unit), abs=1e-5)


def test_a_density_that_is_not_log_concave_resists_outliers(simulate):
    def student(y, eta, scale):
        return stats.t.logpdf(y, 4, eta, scale)

    model = simulate("gaussian", rows=900)
    clean = hlik.estimate(model, "hl11")
    spoilt = replace(model, y=model.y + 40 * (np.arange(900) % 100 == 0), family=student)
    fit = hlik.estimate(spoilt, "hl11")
    assert fit.status == "converged"
    assert np.all(np.abs(fit.coef - clean.coef) < clean.se)


def test_nbinom2_without_overdispersion_is_the_poisson_fit(simulate):
    model = simulate()
    model = replace(model, y=np.minimum(model.y, 2))
    fit, poisson_fit = hlik.estimate(replace(model, family="nbinom2"), "agh1"), hlik.estimate(model, "agh1")
    assert fit.status == "boundary"
    assert "Poisson" in fit.warnings[-1]
    np.testing.assert_allclose(
        [*fit.coef, *fit.se, fit.loglik], [*poisson_fit.coef, *poisson_fit.se, poisson_fit.loglik], atol=1e-3
    )


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (lambda y: y, "must take"),
        (lambda y, eta: np.exp(eta) * y, "jax.numpy"),
        (lambda y, eta: jnp.log(-1 - y * eta**2), "not finite"),
    ],
)
def test_a_faulty_density_is_named(family, message, simulate):
    with pytest.raises(hlik.InputError, match=message):
        hlik.estimate(replace(simulate(), family=family))


def test_iglm_says_which_families_it_serves(simulate):
    with pytest.raises(
        hlik.InputError, match=r"only the families binomial \(logit link\) and poisson, and not nbinom2"
    ):
        hlik.estimate(simulate("nbinom2"), "iglm")


def test_jax_is_imported_only_when_needed_and_its_settings_are_left_alone():
    program = """
import sys, numpy as np, hlik
y, groups = np.arange(40) % 7, {"g": np.arange(40) // 5}
hlik.estimate(hlik.Model(y, np.ones((40, 1)), groups, "poisson"))
hlik.estimate(hlik.Model(y, np.ones((40, 1)), groups, "gaussian"))
assert "jax" not in sys.modules
hlik.estimate(hlik.Model(y, np.ones((40, 1)), groups, "nbinom1"))
import jax.numpy as jnp
print(jnp.ones(1).dtype)
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "float32\n"
