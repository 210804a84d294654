"""Work that is shared, between refits or between equal groups, changes no answer."""

from dataclasses import replace

import numpy as np
import pytest

import hlik
from hlik.core import heuristics
from hlik.estimators.prepare import preparation
from hlik.estimators.search.objectives import marginal_quadrature
from hlik.reuse import Designs


@pytest.fixture
def arranged(monkeypatch):
    models, arrange = [], preparation.arrange_model
    monkeypatch.setattr(preparation, "arrange_model", lambda *given, **how: models.append(0) or arrange(*given, **how))
    return models


def as_bytes(solution):
    return np.hstack([solution.coef, solution.se, *solution.sd.values(), *solution.ranef.values()]).tobytes()


@pytest.mark.parametrize(("solver", "times"), [("dense", 1), ("sparse", 1), ("iterative", 3)])
def test_refits_share_their_arrangement_to_the_last_bit(solver, times, small_model, arranged):
    first = small_model("(1|a) + (x|b)", "gaussian")
    models = [replace(first, y=np.roll(first.y, shift)) for shift in range(3)]
    with Designs().reused():
        shared = [as_bytes(hlik.estimate(model, solver=solver)) for model in models]
    assert len(arranged) == times
    assert shared == [as_bytes(hlik.estimate(model, solver=solver)) for model in models]


def test_a_design_that_was_changed_in_place_is_prepared_again(simulate):
    source = simulate("gaussian")
    X, codes = source.X.copy(), source.groups["g0"].copy()
    with Designs().reused():
        hlik.estimate(hlik.Model(source.y, X, {"g": codes}, "gaussian"))
        codes[:] = codes % 2
        changed = as_bytes(hlik.estimate(model := hlik.Model(source.y, X, {"g": codes}, "gaussian")))
        assert changed == as_bytes(hlik.estimate(replace(model, y=source.y)))
        X[:, 2] = codes
        with pytest.raises(hlik.InputError, match="fixed"):
            hlik.estimate(hlik.Model(source.y, X, {"g": codes}, "gaussian"))
    assert len(hlik.estimate(replace(model, X=source.X, names=None)).ranef["g"]) == 2


def test_a_bootstrap_arranges_its_design_once(small_table, arranged):
    fit = hlik.fit("y ~ x + (1|a)", small_table("gaussian"), "gaussian")
    fit.bootstrap(5, seed=1, jobs=1)
    assert len(arranged) == 2


@pytest.mark.parametrize("factors", [1, 2])
@pytest.mark.parametrize("family", ["binomial", "poisson", "nbinom2"])
def test_equal_groups_are_integrated_once(family, factors, problem_of, start_of, monkeypatch):
    rng = np.random.default_rng(0)
    group = np.delete(np.arange(900), 5).repeat(rng.integers(1, 3, 899) if factors == 2 else 1)  # one has no rows
    level = np.where(np.diff(group, prepend=-1) == 0, (group + 2) % 4, group % 4)
    X = np.column_stack([np.ones(len(group)), rng.integers(2, size=len(group))])
    y = rng.poisson(0.3 * rng.gamma(1, size=900)[group]).clip(max=2)
    groups = dict(list({"a": group, "b": level}.items())[:factors])
    trials = np.full(len(y), 2) if family == "binomial" else None
    model = hlik.Model(y, X, groups, family, trials=trials, weights=1.0 + (group % 7 == 0))

    def evaluate():
        problem = problem_of(model)
        at, objective = problem.coordinates.parameters(problem.start), marginal_quadrature(problem, 5)
        found = objective(at._replace(coef=at.coef + 0.2), 1e-16, objective(at, 1e-2, start_of(problem)).state)
        return problem.repeats, np.hstack(
            [found.value, found.by_covariance.ravel(), *found[2:4], *found.state.effects[1:3]]
        )

    repeats, shared = evaluate()
    assert repeats.copies.sum() == 900 > 3 * len(repeats.copies)
    monkeypatch.setattr(heuristics, "PATTERN_ROWS", 10**6)
    repeats, separately = evaluate()
    assert repeats is None
    np.testing.assert_allclose(shared, separately, rtol=1e-7, atol=1e-7)
