"""A random term that is refused gets its true reason, and the remedy that is offered fits."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hlik
from hlik.core import heuristics
from hlik.estimators.prepare import identifiability
from hlik.formula import build


@pytest.fixture(scope="module")
def trial():
    """Each subject is in one arm and at one site, and has every condition four times."""
    rng = np.random.default_rng(11)
    table = pd.MultiIndex.from_product([range(24), list("abc"), range(4)], names=["id", "cond", "i"]).to_frame(False)
    table["arm"] = np.where(table.id % 2, "drug", "control")
    table["y"] = (rng.normal(size=24) * np.tile([0.7, 1.5], 12))[table.id] + rng.normal(size=len(table))
    return table.assign(site=table.id // 4, sign=table.id % 2 * 2 - 1, x=rng.normal(size=len(table)))


def solve(right, table):
    return hlik.estimate(build(f"y ~ {right}", table, family="gaussian").model)


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ("arm + (0 + arm|id)", "write diag(0 + arm|id)."),
        ("arm + (arm|id)", "write diag(0 + arm|id)."),
        ("arm + (arm + x||id)", "write diag(0 + arm|id)."),
        ("(arm * cond|id)", "write diag(0 + arm:cond|id)."),
        ("(1|id:cond) + (C(arm, contr.sum)|id)", "levels of C(arm, contr.sum) never occur in the same level of 'id'"),
        ("(factor(id %/% 2)|site)", "For one variance, write (1|site:factor("),
        ("(0 + arm + arm:x|id)", "vary too little within the levels of 'id'"),
        ("(sign||id)", "vary too little within the levels of 'id' to tell all the variances apart"),
        ("cond + (1|id) + (0 + cond|id)", "apart: (1 | id) is redundant, since (0 + conda + condb + condc | id) can"),
        ("(1|id) + diag(0 + arm|id)", "(1 | id) is redundant"),
        ("(0 + x|id) + (0 + x:cond|id)", "(0 + x | id) is redundant"),
        ("(cond|id) + (1|id:cond)", "(1 | id:cond) is redundant"),
        ("(1|id) + (0 + sign|id)", "they can act alike"),
        ("(1|id) + (1|id:arm)", "group the rows in the same way, so"),
        ("factor(site) + (0 + cond|site)", "the fixed terms already fit how some of its effects differ"),
        ("factor(site) * x + (x||site)", "the fixed terms already fit how some of its effects differ"),
        ("(0 + cond|id:i)", "from the residual: a level of 'id:i' has too few rows"),
        ("(dummy(arm, 'drug') + dummy(arm, 'control')||site)", "or give it a term of its own"),
    ],
)
@pytest.mark.parametrize("sample", [20, 1024])
def test_the_reason_is_true_of_the_data(trial, right, reason, sample, monkeypatch):
    monkeypatch.setattr(heuristics, "IDENTIFYING_ROWS", sample)
    with pytest.raises(hlik.InputError) as caught:
        solve(right, trial)
    assert reason in str(caught.value)


def test_the_remedy_gives_the_sds_that_lmer_finds_for_the_refused_term(trial):
    assert list(solve("arm + diag(0 + arm|id)", trial).sd.values()) == pytest.approx([0.46951, 1.28684], rel=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_a_term_by_itself_is_identified_just_when_its_dense_components_are_independent(seed):
    rng = np.random.default_rng(seed)
    Z = np.eye(4)[rng.integers(0, 4, 18)] @ rng.normal(size=(4, 4))
    codes = np.arange(18) // 3
    same = codes[:, None] == codes
    components = [
        (same * (np.outer(Z[:, a], Z[:, b]) + np.outer(Z[:, b], Z[:, a]))).ravel()
        for a in range(4)
        for b in range(a + 1)
    ]
    assert identifiability._determines_covariance(Z, codes) == (np.linalg.matrix_rank(components) == 10)


@pytest.mark.parametrize(
    ("right", "patients", "rows", "cause"),
    [
        ("(patient|clinic)", 200, 2_000, "20,100 variances and correlations, and there are only 2,000 rows"),
        ("(patient||clinic)", 200, 2_000, r"as in \(1\|patient\) \+ \(1\|clinic\)"),
        ("(patient|clinic)", 40, 2_000, "2,000 effects in only 2,000 rows"),
        ("diag(patient|clinic)", 200, 2_000, "10,000 effects in only 2,000 rows"),
        ("(patient|clinic)", 100, 20_000, "the limits are"),
        ("diag(patient|clinic)", 300, 20_000, "the limits are"),
        ("(patient|clinic)", 1_500, 2_000, "too many for a fixed factor or a random slope"),
    ],
)
def test_a_slope_on_an_identifier_is_refused_before_its_matrix_is_made(right, patients, rows, cause):
    i = np.arange(rows)
    table = pd.DataFrame({"y": i % 3, "patient": pd.Categorical(i % patients), "clinic": i * 50 // rows})
    tracemalloc.start()
    try:
        with pytest.raises(hlik.InputError, match=cause):
            build(f"y ~ {right}", table, family="poisson")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * rows * patients


def test_a_term_from_arrays_has_the_same_limits(trial):
    model = build("y ~ (1|id)", trial, family="gaussian").model
    wide = hlik.Term("id", np.random.default_rng(0).normal(size=(288, 30)))
    with pytest.raises(hlik.InputError, match="465 variances and correlations, and there are only 288 rows"):
        hlik.estimate(replace(model, terms=[wide]))
