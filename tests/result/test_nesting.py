"""Whether two models are nested, and on which boundary, is judged from their columns and not from their names."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from hlik import InputError
from hlik.formula import build
from hlik.result.comparison.nesting import nesting


@pytest.fixture(scope="module")
def judge():
    rng = np.random.default_rng(0)
    rows = 240
    table = pd.DataFrame({name: rng.normal(size=rows) for name in ("y", "x", "z")})
    table = table.assign(g=np.arange(rows) // 12, h=rng.integers(7, size=rows), f=np.tile(list("abc"), rows // 3))
    table = table.assign(
        year=2000 + 3 * table.x, label="g" + (99 - table.g).astype(str), sign=rng.choice([-1, 1], rows)
    )

    def judge(small, large):
        models = [build(f"y ~ {terms}", table, family="gaussian").model for terms in (small, large)]
        return nesting(*models, *[SimpleNamespace(aliased=())] * 2)

    return judge


@pytest.mark.parametrize(
    ("small", "large", "zero_variances"),
    [
        ("x", "x + (1|g)", 1),
        ("0", "x", 0),
        ("year + (1|g)", "ns(x, df=3) + (1|label)", 0),
        ("offset(x)", "x", 0),
        ("x + offset(z)", "f + x + offset(z + 2)", 0),
        ("(1|g)", "(x|g)", 1),
        ("(1|g)", "(year|g)", 1),
        ("(1|g)", "(x + z|g)", 2),
        ("(1|g)", "(1|g) + (x|h)", 2),
        ("(x||g)", "(x|g)", 0),
        ("(year||g)", "(x|g)", 0),
        ("(year|g)", "(z + x|label)", 1),
        ("(1|g)", "(0 + f|g)", 2),
        ("(1|g/f)", "(f|g)", 0),
    ],
)
def test_nested_models(judge, small, large, zero_variances):
    assert judge(small, large).zero_variances == zero_variances


@pytest.mark.parametrize(
    ("small", "large", "reason"),
    [
        ("z", "x + f", "fixed effects cannot express the smaller one's z"),
        ("1", "0 + x + z", r"\(Intercept\)"),
        ("offset(z)", "x", "different offsets"),
        ("1", "x + offset(z)", "different offsets"),
        ("(1|h)", "(x|g)", r"random effects cannot express the smaller one's \(1 \| h\)"),
        ("(1|g)", "x + (0 + x|g)", "random effects"),
        ("(x|g)", "(x + z + sign||g)", "random effects"),
        ("(year||g)", "(x + z||g)", "random effects"),
        ("(1|g)", "factor(g)", "random effects"),
        ("(0 + sign|g)", "(1|g/sign)", "negative variance"),
    ],
)
def test_models_that_are_not_nested(judge, small, large, reason):
    with pytest.raises(InputError, match=reason):
        judge(small, large)


def test_a_column_in_other_units_shifts_the_restricted_likelihood_by_their_logarithm(judge):
    assert judge("x", "year + (1|g)").restricted_shift == pytest.approx(np.log(3))
