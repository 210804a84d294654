"""An argument has R's meaning or is refused. What is honoured is in r/formulas.txt."""

import numpy as np
import pytest

from hlik import InputError
from hlik.formula import build


def poisson(right, table):
    return build(f"y ~ {right}", table, family="poisson")


@pytest.mark.parametrize(
    ("right", "cause"),
    [
        ("C(a, c(-1, 1))", "for 2 levels, and the rows used have 3"),
        ("C(a, 2)", "for 1 levels"),
        ("C(a, c(1, 1, 1))", "constant"),
        ("C(a, cbind(c(1, -1, 0), c(2, -2, 0)))", "linear function"),
        ("C(a, cbind(c(1, -1, 0), c(1, 1, -2), c(1, 0, 0)))", "gives 3 contrasts"),
        ("C(a, cbind(c(1, -1, 0), 1))", "one length"),
        ("C(a, rbind(mid = 1, low = 0, High = -1))", "no argument `mid`"),
        ("C(a, matrix(1:5, 3))", "do not fill"),
        ("C(a, c(1, Inf, 0))", "finite"),
        ("C(a, c('mid', 'low', 'High'))", "write `levels =`"),
        ("C(a, contr.sum, 3)", "only 2 contrasts"),
        ("C(a, contr.sum, 0)", "`how.many` must be"),
        ("C(a, contr.sum, c('p', 'q', 'r'))", "`how.many` must be"),
        ("C(factor(n), 1:4, 2)", "fewer contrasts than `how.many`"),
        ("C(a, contr.treatment, 2, 2)", "too many arguments"),
        ("C(a, c(-1, 0, 1), base = 2)", "only treatment contrasts"),
        ("C(a, contr.treatment(3, 2), base = 3)", "given twice"),
        ("C(a, contr.sum, scores = 1:3)", "only polynomial contrasts"),
        ("C(a, contr.poly, scores = 1:4)", "4 `scores` for 3 levels"),
        ("C(a, contr.poly(3, c(1, 1, 2)))", "different finite number"),
        ("C(a, contr.sum(3, FALSE))", "too many arguments"),
        ("C(a, contr.sum(3) * c(1, 2))", "single number"),
        ("C(a, contr.sum()/2)", "number of levels"),
        ("relevel(C(a, contr.sum), 'mid')", "lose the contrasts"),
        ("factor(I(C(a, contr.sum)))", "lose the contrasts"),
        ("relevel(ordered(a), 'mid')", "no reference level"),
        ("relevel(factor(flag), TRUE)", "quotes"),
        ("I(ordered(n, levels = c(100, 10, 9, 2)) > 9)", "another order"),
        ("droplevels(a, c('mid', 'low', 'High'))", "only the factor"),
        ("factor(a, exclude = 'mid')", "no argument `exclude`"),
        ("dummy(factor(g - 1), 2)", "position"),
        ("ns(z, df = 4, knots = 5)", "`df` is 2"),
        ("bs(z, 3, c(4, 6))", "`df` is 5"),
        ("ns(z, 3, 4, 6)", "`intercept` must be TRUE or FALSE"),
        ("ns(z, knots = seq(3, 7, by = 1, length.out = 2))", "not both"),
        ("poly(z, 2, 3)", "one degree"),
        ("poly(z, 2, TRUE, raw = FALSE)", "one degree"),
        ("poly(z, r = 1)", "in full"),
        ("paste(a, b, s = '_')", "in full"),
        ("I(z > quantile(z, 0.25, 0.75))", "`na.rm` must be TRUE or FALSE"),
        ("I(z - mean(z, 0.1))", "too many arguments"),
        ("I(z - mean(z, na.rm = x))", "`na.rm` must be TRUE or FALSE"),
        ("pnorm(z, 5, 2)", "too many arguments"),
        ("cut(z, 3, labels = FALSE, ordered_result = TRUE)", "not an ordered factor"),
        ("cut(z)", "needs the argument `breaks`"),
        ("cbind(x, z)", "Add terms with +"),
        ("offset(log = z)", "no argument `log`"),
        ("diag(0 + a|g, nonsense = 3)", "only hom = TRUE or FALSE"),
        ("diag(0 + a|g, TRUE)", "only hom = TRUE or FALSE"),
        ("us(x|g, z)", "only hom = TRUE or FALSE"),
        ("us(hom = x|g)", "no argument `hom`"),
        ("us(0 + a|g, hom = T)", "us() has an SD for each effect"),
        ("hetar1(0 + a|g, hom = TRUE)", "hetar1() has an SD for each effect"),
        ("homcs(0 + a|g, hom = FALSE)", "homcs() has one SD"),
        ("ou(x|g, hom = FALSE)", "ou() has one SD"),
        ("ave(x, g, FUN = cumsum)", "`FUN` must be one of"),
        ("ave(x, g, FUN = function(v) mean(v))", "cannot define a function"),
        ("ave(x, g, na.rm = TRUE)", "no argument `na.rm`"),
        ("ave(x, z, FUN = sd)", "a group of one row has no sd"),
        ("ave(a, g)", "'High' is not a number"),
    ],
)
def test_an_argument_that_would_be_dropped_or_misread_is_refused(table, right, cause):
    with pytest.raises(InputError) as caught:
        poisson(right, table)
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("right", "plain"),
    [
        ("offset(object = x) + diag(z|g, hom = FALSE)", "offset(x) + diag(z|g)"),
        ("C(a, levels = c('mid', 'low', 'High'))", "factor(a, c('mid', 'low', 'High'))"),
        ("relevel(C(a), 'mid') + poly(z, 2, TRUE)", "relevel(a, 'mid') + z + I(z^2)"),
        ("dummy(n, 100) + dummy(g, 2)", "dummy(n, '100') + dummy(g, '2')"),
    ],
)
def test_other_spellings_of_one_model(table, right, plain):
    built, expected = poisson(right, table), poisson(plain, table).model
    np.testing.assert_allclose(built.model.X, expected.X)
    np.testing.assert_array_equal(built.model.offset, expected.offset)
    assert list(map(str, built.model.terms)) == list(map(str, expected.terms))
    assert not built.notes


def test_contrasts_code_a_random_slope(table):
    (term,) = poisson("(C(b, c(-1, 1))|g)", table).model.terms
    np.testing.assert_array_equal(term.Z[:, 1], np.where(table.b == "v", 1, -1))


@pytest.mark.parametrize(
    ("right", "note"),
    [
        ("0 + C(a, contr.poly, 1)", "contrasts are not used"),
        ("C(a, contr.sum):x", "contrasts are not used"),
        ("C(b, c(-1, 1)) + (C(b, c(-1, 1))||g)", "contrasts are not used"),
        ("a * b - a:bb", "takes out a:bb, which is not among"),
        ("-z + x + z", "takes out z"),
        ("(x - z|g)", "takes out z"),
    ],
)
def test_what_r_also_leaves_unused_gets_a_note(table, right, note):
    assert note in poisson(right, table).notes[0]


@pytest.mark.parametrize("right", ["C(a, contr.sum) / x", "0 + ordered(a)", "a * b - a:b - 1"])
def test_no_note_where_all_is_used(table, right):
    assert not poisson(right, table).notes
