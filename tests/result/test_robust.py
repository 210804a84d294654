"""Cluster-robust errors, against their definitions in dense matrices."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hlik
from hlik.formula import build
from hlik.result.inference import sandwich


@pytest.fixture(scope="module")
def nested():
    """Patients of unequal size in 8 clinics, with a spread that grows with x."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(120), rng.integers(1, 7, 120))
    clinic, x = np.sort(rng.integers(8, size=120))[patient], rng.normal(size=len(patient))
    eta = 0.3 * x + rng.normal(0, 0.7, 120)[patient] + rng.normal(0, 0.8, 8)[clinic]
    y, count = rng.normal(eta, np.exp(x / 2)), rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y, "count": count, "x": x, "arm": clinic % 2, "patient": patient, "clinic": clinic})


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.where(values > 1e-10, np.abs(values) ** exponent, 0.0) @ vectors.T


def dense(fit, table, kind, L):
    """The covariance, and Hotelling's degrees of freedom for the contrasts L."""
    model = build(fit.formula, table, family="gaussian").model
    V, X = fit.dispersion**2 * np.eye(len(table)), model.X
    for term in model.terms:
        Z, codes = np.ones((len(table), 1)) if term.Z is None else term.Z, model.groups[term.factor]
        V += np.equal.outer(codes, codes) * (Z @ fit.ranef_cov[term.factor].to_numpy() @ Z.T)
    M = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    residual_maker, maps = np.eye(len(V)) - X @ M @ np.linalg.solve(V, X).T, []
    for rows in table.groupby("clinic").indices.values():
        own, root = V[np.ix_(rows, rows)], power(V[np.ix_(rows, rows)], 0.5)
        A = root @ power(root @ (own - X[rows] @ M @ X[rows].T) @ root, -0.5) @ root
        maps.append(
            M @ np.linalg.solve(own, X[rows]).T @ (A if kind == "cr2" else np.eye(len(A))) @ residual_maker[rows]
        )
    scores, P = np.array(maps) @ model.y, L @ np.array(maps)
    P = power(np.sum(P @ V @ P.mT, axis=0), -0.5) @ P
    pairs = np.einsum("isn,jtn->ijst", P @ V, P)
    variance = np.einsum("ijst,ijts", pairs, pairs) + np.einsum("ijss,ijtt", pairs, pairs)
    return scores.T @ scores, len(L) * (len(L) + 1) / variance


@pytest.mark.parametrize("kind", ["cr0", "cr2"])
@pytest.mark.parametrize("random", ["", "+ (x|clinic)", "+ (1|patient) + (1|clinic)"])
def test_the_sandwich_and_its_tests_are_as_defined(nested, quiet_fit, kind, random):
    fit = quiet_fit(f"y ~ x + arm {random}", nested, "gaussian")
    robust, unit = fit.with_se(kind, "clinic"), np.eye(3)
    cov, df = dense(fit, nested, kind, unit[1:])
    assert_allclose(robust.cov, cov, rtol=1e-4, atol=1e-7)
    assert_allclose(robust.coef_table().df, [dense(fit, nested, kind, row[None])[1] for row in unit], rtol=1e-4)
    F = fit.coef[1:] @ np.linalg.solve(cov[1:, 1:], fit.coef[1:]) * (df - 1) / (2 * df)
    assert robust.wald_test("x", "arm").p_value == pytest.approx(scipy.stats.f.sf(F, 2, df - 1), rel=1e-3)
    assert robust.with_se("model").summary() == fit.summary() and "robust" in robust.summary()


def test_a_glm_has_the_sandwich_of_statsmodels(nested, quiet_fit):
    fit = quiet_fit("count ~ x + arm", nested, "poisson").with_se("cr0", "clinic")
    settings = {"groups": nested.clinic, "use_correction": False}
    assert_allclose(
        fit.se, smf.poisson("count ~ x + arm", nested).fit(disp=0, cov_type="cluster", cov_kwds=settings).bse, rtol=1e-5
    )


def test_the_scores_of_a_glmm_are_those_of_its_laplace_likelihood(nested, quiet_fit):
    fit = quiet_fit("count ~ x + (1|patient)", nested, "poisson")
    X, y, groups, variance = np.c_[np.ones(len(nested)), nested.x], nested["count"], nested.patient, fit.sd.iloc[0] ** 2

    def laplace(coef):
        rate, events, u = np.bincount(groups, np.exp(X @ coef)), np.bincount(groups, y), np.zeros(120)
        for _ in range(60):
            u += np.clip((events - rate * np.exp(u) - u / variance) / (rate * np.exp(u) + 1 / variance), -1, 1)
        mean = rate * np.exp(u)
        return (
            np.bincount(groups, y * (X @ coef)) + events * u - mean - (u**2 / variance + np.log1p(variance * mean)) / 2
        )

    scores = np.array([laplace(fit.coef + step) - laplace(fit.coef - step) for step in 1e-5 * np.eye(2)]) / 2e-5
    assert_allclose(fit.with_se("cr0").cov, fit.cov @ (scores @ scores.T) @ fit.cov.to_numpy(), rtol=1e-3)


def test_clusters_of_little_leverage_can_be_pooled(nested, quiet_fit, monkeypatch):
    fit = quiet_fit("y ~ x + arm + (1|patient)", nested, "gaussian")
    whole = fit.with_se("cr2").coef_table()
    monkeypatch.setattr(sandwich, "KEPT_ENTRIES", 0)
    monkeypatch.setattr(sandwich, "LEAST_KEPT", 90)
    assert len(fit.with_se("cr2").errors.own) == 90
    pooled = fit.with_se("cr2").coef_table()
    assert_allclose(pooled.se, whole.se)
    assert_allclose(pooled.upper - pooled.lower, whole.upper - whole.lower, rtol=2e-3)


def test_one_treated_cluster_gets_a_warning(nested, quiet_fit):
    fit = quiet_fit("y ~ x + I(clinic == 3) + (1|patient)", nested, "gaussian")
    with pytest.warns(hlik.FitWarning, match="single cluster"):
        robust = fit.with_se("cr2", "clinic")
    assert_allclose(robust.cov, dense(fit, nested, "cr2", np.eye(3)[1:2])[0], rtol=1e-3, atol=1e-6)


def test_what_has_no_such_errors_is_refused(visits_fit, slope_fit, nested, quiet_fit):
    with pytest.raises(hlik.InputError, match="must contain every factor, but 150 of the 150 levels of patient"):
        visits_fit.with_se("cr2", cluster="ward")
    with pytest.raises(hlik.InputError, match="only the families gaussian"):
        visits_fit.with_se("kenward-roger")
    with pytest.raises(hlik.InputError, match="variances of REML"):
        slope_fit.update(method="agh1").with_se("kenward-roger")
    with pytest.raises(hlik.InputError, match="is for the robust errors"):
        slope_fit.with_se("kenward-roger", cluster="Subject")
    with pytest.raises(hlik.InputError, match="profile cannot use"):
        slope_fit.with_se("cr2").with_intervals("profile")
    table = nested.assign(clinic=nested.clinic.mask(nested.index == 0))
    with pytest.raises(hlik.InputError, match="clinic is missing in 1 of"):
        quiet_fit("y ~ x + (1|patient)", table, "gaussian").with_se("cr2", "clinic")
