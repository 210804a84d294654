import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from hlik import InputError
from hlik.formula import natural_spline


@pytest.mark.parametrize("seed", range(10))
def test_each_column_is_the_natural_spline_through_its_values_at_the_knots(seed):
    rng = np.random.default_rng(seed)
    all_knots = np.cumsum(rng.uniform(0.2, 3, seed + 2)) * 10.0 ** rng.integers(-3, 5)
    knots, ends = all_knots[1:-1], all_knots[[0, -1]]
    oracle = CubicSpline(all_knots, natural_spline(all_knots, knots, ends), bc_type="natural")
    x = rng.uniform(ends[0] - np.ptp(ends), ends[1] + np.ptp(ends), 200)
    inside = np.clip(x, *ends)
    expected = oracle(inside) + oracle(inside, 1) * (x - inside)[:, None]
    np.testing.assert_allclose(natural_spline(x, knots, ends), expected, atol=1e-11)
    assert np.linalg.matrix_rank(expected) == len(knots) + 1


def test_a_missing_value_gives_a_missing_row():
    assert np.isnan(natural_spline([3, np.nan], [4], [2, 8])).tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(("knots", "ends"), [([9], [2, 8]), ([2], [2, 8]), ([], [2, 2]), ([np.nan], [2, 8]), ([], [2])])
def test_impossible_knots_are_refused(knots, ends):
    with pytest.raises(InputError, match="knots"):
        natural_spline([3.0], knots, ends)
