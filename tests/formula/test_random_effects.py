"""The columns of Z, against getME(fit, "mmList") of lme4 1.1-31 (see r/random.R)."""

import json
from itertools import chain, combinations
from pathlib import Path

import numpy as np
import pytest

from hlik.formula import Design, build, variables
from hlik.terms import effect_name

ANSWERS = json.loads((Path(__file__).parent / "r" / "random.json").read_text())
each_formula = pytest.mark.parametrize("answer", ANSWERS, ids=[answer["formula"] for answer in ANSWERS])


def poisson(right, table):
    return build(f"y ~ {right}", table, family="poisson")


def columns_of_z(model):
    ones = np.ones((len(model.y), 1))
    return {e: z for t in model.terms for e, z in zip(t.effects, (ones if t.Z is None else t.Z).T, strict=True)}


@each_formula
def test_columns_and_correlations_are_those_of_lme4(answer, table):
    model = poisson(answer["formula"], table).model
    blocks = [[effect_name(term["factor"], name) for name in term["names"]] for term in answer["terms"]]
    sums = dict(zip(chain(*blocks), [value for term in answer["terms"] for value in term["sums"]], strict=True))
    weights = np.sin(np.arange(1, len(table) + 1))
    assert {effect: weights @ z for effect, z in columns_of_z(model).items()} == pytest.approx(sums, abs=1e-9)
    correlated = {pair for term in model.terms for pair in term.correlated}
    assert correlated == {pair for block in blocks for pair in combinations(block, 2)}


@each_formula
def test_a_saved_design_repeats_z_for_any_rows(answer, table):
    built = poisson(answer["formula"], table)
    design = Design.from_json(json.loads(json.dumps(built.design.to_json())))
    assert list(map(repr, design.random_terms)) == list(map(repr, built.model.terms))
    for rows in ([7], [30, 2, 11]):
        Z = design.random_matrix(table.iloc[rows])
        assert list(Z) == list(built.model.effects)
        for effect, z in columns_of_z(built.model).items():
            np.testing.assert_allclose(Z[effect], z[rows], rtol=1e-13)


@pytest.mark.parametrize(
    ("right", "terms", "notes"),
    [
        ("(x + z||g)", ["(1 + x + z || g)"], 0),
        ("(b||g)", ["(0 + bu + bv | g)"], 1),
        ("(b + x||g)", ["(0 + x | g)", "(0 + bu + bv | g)"], 1),
        ("(b * x||g)", ["(0 + bu + bv | g)", "(0 + bu:x + bv:x | g)"], 2),
        ("diag(a + b|g)", ["(1 + alow + amid + bv || g)"], 0),
        ("us(x|g)", ["(1 + x | g)"], 0),
        ("(x|g) + (1|h) + (0 + z|g) + (x|g)", ["(1 + x | g)", "(0 + z | g)", "(1 | h)"], 0),
        ("(1|g:h) + (0 + x|h:g)", ["(1 | g:h)", "(0 + x | g:h)"], 0),
        ("1|g", ["(1 | g)"], 0),
        ("x|g", ["(1 + x | g)"], 0),
        ("x", [], 0),
    ],
)
def test_the_terms_of_a_formula(table, right, terms, notes):
    built = poisson(right, table)
    assert list(map(str, built.model.terms)) == terms
    assert len(built.notes) == notes


def test_a_slope_needs_its_columns_only_for_its_own_factor(table):
    table.loc[3, "z"] = np.nan
    built = poisson("x + (log(z)|g) + (1|h)", table)
    assert built.missing == {"z": 1}
    assert built.design.effect_variables == {"g": (), "log(z)|g": ("z",), "h": ()}
    assert built.design.ranges["z"] == (table.z.min(), table.z.max())
    np.testing.assert_array_equal(built.design.random_matrix(table)["log(z)|g"], np.log(table.z))
    assert list(built.design.random_matrix(table[["x"]], ["h"])) == ["h"]
    assert variables("y ~ (z + factor(k)|g)") == (("y", "z", "k", "g"), ("k", "g"))
