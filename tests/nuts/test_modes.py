import numpy as np
import pytest
from scipy import stats

from hlik.estimators.nuts.modes import marginal_modes


def test_modes_are_the_peaks_of_an_exact_kernel_estimate():
    rng = np.random.default_rng(1)
    draws = rng.gamma(4, size=(3000, 300)) * rng.choice([-1e-6, 1.0, 1e6], 300)
    found = marginal_modes(draws)
    for column in range(0, 300, 23):
        x = draws[:, column]
        bandwidth = 0.9 * min(x.std(), stats.iqr(x) / 1.34) * len(x) ** -0.2
        density = stats.gaussian_kde(x, bandwidth / x.std())
        assert density(found[column])[0] > 0.998 * density(np.linspace(x.min(), x.max(), 500)).max()


def test_a_skewed_density_has_its_known_mode():
    draws = stats.gamma(3).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert marginal_modes(draws[:, None], lowest=0.0)[0] == pytest.approx(2, abs=0.03)


def test_a_density_that_peaks_at_zero_is_found_to():
    draws = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)
    assert marginal_modes(draws[:, None], lowest=0.0)[0] == pytest.approx(0, abs=1e-9)


def test_a_stuck_chain_has_its_value_as_mode():
    assert marginal_modes(np.full((50, 1), 1.5))[0] == 1.5


def test_a_correlation_can_peak_at_its_limit():
    draws = 1 - np.random.default_rng(4).exponential(0.2, (20_000, 1)).clip(max=2)
    assert marginal_modes(draws, -1.0, 1.0)[0] == pytest.approx(1, abs=1e-9)
