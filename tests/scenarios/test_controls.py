"""In the controls the fitted model is true, so 95% intervals must cover about 95% of the time."""

import numpy as np
import pytest
from scipy import stats

import hlik
import scenarios

REPLICATES = 200


@pytest.mark.parametrize("scenario", scenarios.select("control"), ids=lambda scenario: scenario.name)
def test_coverage_is_near_nominal(scenario):
    covered = []
    for seed in range(REPLICATES):
        data = scenario.simulate(np.random.default_rng(seed))
        fit = hlik.estimate(data.model, "hl11", threads=1)
        assert fit.status == "converged"
        error = np.r_[fit.coef, *fit.sd.values()] - [*data.truth.coef.values(), *data.truth.sd.values()]
        covered.append(np.abs(error) <= 1.96 * np.r_[fit.se, *fit.sd_se.values()])
    counts = dict(zip([*data.truth.coef, *data.truth.sd], np.sum(covered, axis=0), strict=True))
    # With exactly nominal coverage, all the counts fall inside these limits 99 times in 100.
    low, high = stats.binom.interval(1 - 0.01 / len(counts), REPLICATES, 0.95)
    assert {name: count for name, count in counts.items() if not low <= count <= high} == {}
