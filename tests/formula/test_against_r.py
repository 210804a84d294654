"""Names, order and values of the columns, against model.matrix of R 4.2.2 (see r/answers.R).

The lines from C(b, c(-1, 1)) on are from R 4.5.3. That version names the columns of contr.treatment and contr.SAS by
label, so keep the two earlier lines that have them when you write the answers again.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from hlik.formula import Design, build

ANSWERS = json.loads((Path(__file__).parent / "r" / "answers.json").read_text())
each_formula = pytest.mark.parametrize("answer", ANSWERS, ids=[answer["formula"] for answer in ANSWERS])


@each_formula
def test_matrix_is_that_of_r(answer, table):
    built = build(f"y ~ {answer['formula']} + (1|g)", table, family="poisson")
    weights = np.sin(np.arange(1, len(table) + 1))
    assert list(built.model.names) == answer["names"]
    assert built.design.terms == {
        term: [j for j, owner in enumerate(answer["assign"]) if owner == i]
        for i, term in enumerate(answer["terms"], start=1)
    }
    assert list(built.design.terms) == answer["terms"]
    np.testing.assert_allclose(weights @ built.model.X, answer["sums"], rtol=1e-10, atol=1e-10)
    assert weights @ built.model.offset == pytest.approx(answer["offset"], abs=1e-10)


@each_formula
def test_a_saved_design_repeats_any_rows(answer, table):
    built = build(f"y ~ {answer['formula']} + (1|g)", table, family="poisson")
    design = Design.from_json(json.loads(json.dumps(built.design.to_json(), allow_nan=False)))
    for rows in ([7], [30, 2, 11]):
        np.testing.assert_allclose(design.fixed_matrix(table.iloc[rows]), built.model.X[rows], rtol=1e-13)
        np.testing.assert_allclose(design.offset(table.iloc[rows]), built.model.offset[rows], rtol=1e-13)
    assert np.isfinite(design.fixed_matrix(design.typical | {"g": 1})).all()
