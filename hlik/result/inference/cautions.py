"""What a reader of a test should know, in whole sentences."""

from collections.abc import Iterable

import numpy as np

from hlik.core.heuristics import FAR_SD
from hlik.result.fitted import FittedModel
from hlik.solution import Integration
from hlik.support import find_estimator

FEW_LEVELS = 50  # from here on, a z test between groups at the 5% level rejects about 6% at most
UNKNOWN_SHARE = 0.5  # of the SD; at Laplace's false peak, most groups' effects have a larger standard error


def large_sample_wald(fit: FittedModel) -> list[str]:
    """For Wald tests that take the variances as known, or rest on variances that are not restricted."""
    if (likelihood := fit.solution.likelihood) is None or fit.adjusted:
        return []
    has_df = find_estimator(fit.method).has_df
    if (has_df or likelihood.restricted) and fit.solution.covariance_slopes is not None:
        return []
    remedy = "Fit again" if has_df else "Use method='hl11'"
    return few_groups(fit, "Wald tests", f"{remedy} for small-sample tests.")


def few_groups(fit: FittedModel, tests: str, advice: str) -> list[str]:
    few = [f"{factor} has {count}" for factor, count in fit.levels.items() if count < FEW_LEVELS]
    if not few:
        return []
    return [
        f"With few groups ({', '.join(few)}), these {tests} reject too often for a term that varies between groups. "
        + advice
    ]


def far_peak(fits: Iterable[FittedModel]) -> list[str]:
    """For a test between Laplace likelihoods, if either may be at the peak that only the approximation has."""
    for fit in fits:
        likelihood = fit.solution.likelihood
        if not (likelihood and likelihood.integration is Integration.LAPLACE and fit.distribution.is_discrete):
            continue
        for factor in fit.levels:
            sd = fit.solution.sd.get(factor, 0.0)
            if sd > FAR_SD / 2 and np.median(fit.solution.ranef_se[factor]) > UNKNOWN_SHARE * sd:
                return [
                    f"The SD of {factor} is {sd:.3g}, and most of its groups tell little. Laplace's approximation has "
                    "a false peak there, at which this test rejects too often. Refit both models with method='agh25'."
                ]
    return []
