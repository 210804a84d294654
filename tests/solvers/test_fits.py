"""Whole fits by the three solvers, the choice among them, and the refusal of what cannot fit in memory."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import hlik
from benchmarks.generators import OUTCOMES
from hlik.core.design import layout
from hlik.core.solvers import choice, iterative
from hlik.jit.workers import Workers
from hlik.support import SOLVERS

CROSSED, NESTED = "(1|a) + (1|b)", "(1|a) + (1|b) + (1|c)"


def simulate(family, rows=1500, sd_b=0.5):
    """a is crossed with b, and b is nested in c."""
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(0, 150, rows), rng.integers(0, 80, rows), rng.normal(size=rows)
    eta = 0.3 * x + rng.normal(0, 0.6, 150)[a] + rng.normal(0, sd_b, 80)[b] + rng.normal(0, sd_b, 16)[b // 5]
    eta += x * (rng.normal(0, 0.3, 150)[a] + rng.normal(0, sd_b, 80)[b])
    return pd.DataFrame({"y": OUTCOMES[family](rng, eta), "x": x, "a": a, "b": b, "c": b // 5})


def fit(terms, table, family, method, solver):
    return hlik.fit(f"y ~ x + {terms}", table, family, method=method, solver=solver)


def numbers(found):
    """The estimates and their standard errors, with the random effects last."""
    effects, solution = pd.concat([found.ranef[name] for name in found.sd.index]), found.solution
    dispersion = [] if found.dispersion is None else [[found.dispersion], [found.dispersion_se]]
    estimates = [found.coef, found.sd, list(solution.corr.values()), *dispersion[:1], effects["estimate"]]
    errors = [found.se, found.sd_se, list(solution.corr_se.values()), *dispersion[1:], effects["se"]]
    return np.concatenate(estimates), np.concatenate(errors)


@pytest.mark.parametrize(
    ("terms", "family", "method"),
    [
        (CROSSED, "binomial", "agh1"),
        (NESTED, "poisson", "hl11"),
        (NESTED, "nbinom2", "hl01"),
        (NESTED, "gaussian", "agh1"),
        ("(x|a) + (x|b)", "gaussian", "hl11"),
        ("(x|a) + (x|b) + (1|c)", "poisson", "agh0"),
    ],
)
def test_the_three_solvers_agree(terms, family, method):
    table = simulate(family)
    dense, sparse, approximate = fits = [fit(terms, table, family, method, solver) for solver in SOLVERS]
    assert [(found.solver, found.status) for found in fits] == [(name, "converged") for name in SOLVERS]
    right, se = numbers(dense)
    for found, shift, error in ((sparse, 1e-5, 1e-3), (approximate, 0.1, 0.03)):
        assert np.abs((numbers(found)[0] - right) / se).max() < shift
        np.testing.assert_allclose(numbers(found)[1], se, rtol=error)
    assert sparse.loglik == pytest.approx(dense.loglik, abs=1e-7)
    assert not sparse.monte_carlo_error
    *errors, of_loglik = approximate.monte_carlo_error.values()
    assert abs(approximate.loglik - dense.loglik) < 4 * of_loglik < 1
    count = len(errors)
    assert (np.array(errors) < 0.1 * se[:count]).all()
    assert (np.abs(numbers(approximate)[0] - right)[:count] < 4 * np.array(errors) + 2e-3 * se[:count]).all()
    assert "approximate" in str(approximate.summary())


def test_quadrature_takes_either_exact_solver():
    table = simulate("poisson")
    dense, sparse = (fit(NESTED, table, "poisson", "agh5", solver) for solver in ("dense", "sparse"))
    np.testing.assert_allclose(numbers(sparse), numbers(dense), rtol=1e-4, atol=1e-6)
    with pytest.raises(hlik.InputError, match="needs an exact solver"):
        fit(NESTED, table, "poisson", "agh5", "iterative")


def test_an_iterative_fit_is_the_same_for_any_order_of_the_rows():
    table = simulate("poisson")
    first, again, rotated = (fit(NESTED, rows, "poisson", "hl11", "iterative") for rows in (table, table, table[::-1]))
    np.testing.assert_array_equal(numbers(first), numbers(again))
    # The probes are the same. Only the search's path differs, and it ends within its own tolerance.
    np.testing.assert_allclose(numbers(first), numbers(rotated), rtol=1e-4, atol=1e-7)
    assert rotated.monte_carlo_error == pytest.approx(first.monte_carlo_error, rel=0.01)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_the_monte_carlo_error_is_the_spread_about_the_exact_fit(method):
    """Events are rare, and a few levels have most of the rows. Renaming the levels pairs them with other probes."""
    rng = np.random.default_rng(0)
    a, b = (rng.choice(len(p), 3000, p=p / p.sum()) for p in (1 / np.arange(1, 501), np.arange(1, 151) ** -1.2))
    y = rng.binomial(1, expit(-4 + rng.normal(0, 1, 500)[a] + rng.normal(0, 0.7, 150)[b]))

    def estimates(b, solver):
        found = hlik.estimate(hlik.Model(y, np.ones((3000, 1)), {"a": a, "b": b}, "binomial"), method, solver=solver)
        return [*found.coef, *found.sd.values(), found.loglik], list(found.monte_carlo_error.values())

    a, b = (np.unique(codes, return_inverse=True)[1] for codes in (a, b))
    found, errors = zip(*(estimates(rng.permutation(b.max() + 1)[b], "iterative") for _ in range(25)), strict=True)
    ratios = np.linalg.norm(np.subtract(found, estimates(b, "dense")[0]), axis=0) / np.linalg.norm(errors, axis=0)
    np.testing.assert_allclose(ratios, 1, atol=0.45)  # three times a ratio's own error


@pytest.mark.filterwarnings("ignore:The variance of b")
def test_an_iterative_fit_finds_a_variance_of_zero():
    table = simulate("gaussian", sd_b=0.0)
    table["y"] -= table.groupby("b").y.transform("mean")
    dense, approximate = (fit(CROSSED, table, "gaussian", "hl11", solver) for solver in ("dense", "iterative"))
    assert (approximate.status, approximate.sd["b"]) == (dense.status, dense.sd["b"]) == ("boundary", 0)


def test_too_few_probes_are_added_to_or_warned_of(monkeypatch):
    """Each group meets two levels, and says much about their difference. The levels' own blocks then explain little."""
    rng = np.random.default_rng(0)
    a = np.arange(400).repeat(2)
    b = (a // 4 + rng.integers(0, 2, 800)) % 100
    table = pd.DataFrame({"a": a, "b": b, "x": rng.normal(size=800)})
    table["y"] = rng.normal(0, 5, 400)[a] + rng.normal(0, 3, 100)[b] + rng.normal(0, 0.5, 800)
    monkeypatch.setattr(iterative, "MOST_FIRST_PROBES", 8)
    enough = fit(CROSSED, table, "gaussian", "hl11", "iterative")
    assert "more probes" in enough.timings
    assert enough.monte_carlo_error["sd(b)"] < 0.1 * enough.sd_se["b"]
    monkeypatch.setattr(iterative, "MOST_PROBES", 8)
    with pytest.warns(UserWarning, match="Monte Carlo error"):
        fit(CROSSED, table, "gaussian", "hl11", "iterative")


def test_groups_in_order_of_the_smallest_factor_give_the_same_fit(monkeypatch):
    table = simulate("poisson")
    plain = fit(NESTED, table, "poisson", "hl11", "sparse")
    monkeypatch.setattr(layout, "CACHED_LEVELS", 10)
    np.testing.assert_allclose(numbers(fit(NESTED, table, "poisson", "hl11", "sparse")), numbers(plain), atol=1e-6)


def choose(second, requested=None, **options):
    """For 10,000 groups of ten rows."""
    first = np.arange(10_000).repeat(10)
    arranged = layout.arrange(len(first), [first, second], [10_000, int(second.max()) + 1], [None, None])[0]
    return choice.choose_solver(arranged, ["patient", "ward"], 2, requested, Workers(1, lambda: None), **options).name


def test_the_structure_decides():
    rng = np.random.default_rng(0)
    assert choose(rng.integers(0, 300, 100_000)) == "dense"
    assert choose(rng.integers(0, 1500, 100_000)) == "dense"
    assert choose(np.arange(100_000) // 20) == "sparse"
    assert choose(np.arange(100_000) // 500 * 25 + rng.integers(0, 25, 100_000)) == "sparse"
    assert choose(rng.integers(0, 5000, 100_000)) == "iterative"


@pytest.mark.parametrize("options", [{"requested": "dense"}, {"requested": "sparse"}, {"exact": True}])
def test_what_cannot_fit_in_memory_is_refused(options, monkeypatch):
    monkeypatch.setattr(choice, "available_bytes", lambda: 500e6)
    with pytest.raises(hlik.InputError, match=r"'ward' has 5,000 levels.* 1\.20 GB, and 0\.50 GB .* iterative"):
        choose(np.random.default_rng(0).integers(0, 5000, 100_000), **options)
