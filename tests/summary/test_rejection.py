"""Other levels, nulls and sides from stored results, against SciPy's tests of the same data."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from harness.own_measures import OwnMeasure
from harness.store import Results
from harness.summary import summarize
from harness.summary.hypothesis import ALTERNATIVES, USUAL, Hypothesis, set_hypothesis
from harness.summary.intervals import scored
from harness.summary.parameters import cautions, check_hypothesis
from harness.summary.study import Parameter, Study
from hlik import InputError

ROWS = 6
SAMPLES = np.random.default_rng(1).normal(0.6, size=(300, ROWS))
MEAN, SE = SAMPLES.mean(axis=1), stats.sem(SAMPLES, axis=1)
T_TEST = stats.ttest_1samp(SAMPLES, 0, axis=1)
T_INTERVAL = dict(zip(("lower", "upper"), T_TEST.confidence_interval(), strict=True))
# The likelihood ratio of a normal mean is n log(1 + t² / (n − 1)).
LRT = stats.chi2.sf(ROWS * np.log1p((MEAN / SE) ** 2 / (ROWS - 1)), 1)
REACH = SE * np.sqrt((ROWS - 1) * np.expm1(stats.chi2.ppf(0.95, 1) / ROWS))
PROFILE = {"lower": MEAN - REACH, "upper": MEAN + REACH}
SKEWED = {"lower": MEAN - 1.5 * SE, "upper": MEAN + 3 * SE}


def score(hypothesis, **stored):
    cell = {"scenario": "s", "method": "m", "status": "converged", "group": "fixed", "parameter": "b", "truth": 0.6}
    blank = dict.fromkeys(("lower", "upper", "p_value"), np.nan)
    return scored(pd.DataFrame(cell | blank | {"estimate": MEAN, "se": SE} | stored), hypothesis)


@pytest.mark.parametrize(("alpha", "null", "alternative"), [*product([0.01], (0, -0.2, 1.3), ALTERNATIVES)])
def test_a_t_test_stays_a_t_test_and_a_z_test_a_z_test(alpha, null, alternative):
    hypothesis = Hypothesis(alpha, null, alternative)
    expected = stats.ttest_1samp(SAMPLES, null, axis=1, alternative=alternative).pvalue
    found = score(hypothesis, p_value=T_TEST.pvalue, **T_INTERVAL)
    np.testing.assert_allclose(found.p_value, expected, rtol=1e-6)
    assert found.reject.tolist() == score(hypothesis, **T_INTERVAL).reject.tolist() == (expected < alpha).tolist()
    assert found.hit.tolist() == score(USUAL, **T_INTERVAL).hit.tolist()
    z = (MEAN - null) / SE
    normal = {"two-sided": 2 * stats.norm.sf(abs(z)), "greater": stats.norm.sf(z), "less": stats.norm.cdf(z)}
    for stored in ({}, {"p_value": 2 * (1 - stats.norm.cdf(abs(MEAN / SE)))}):
        assert score(hypothesis, **stored).reject.tolist() == (normal[alternative] < alpha).tolist()


@pytest.mark.parametrize("interval", [{}, T_INTERVAL], ids=["z", "t"])
def test_a_likelihood_ratio_serves_zero_and_never_becomes_a_wald_test(interval):
    found = score(Hypothesis(0.01, 0, "greater"), p_value=LRT, **interval)
    assert found.reject.tolist() == ((LRT < 0.02) & (MEAN > 0)).tolist()
    for hypothesis in (Hypothesis(0.05, 0.2), Hypothesis(0.025, 0.2, "less"), Hypothesis(0.01, 0.2)):
        assert score(hypothesis, p_value=LRT, **interval).reject.isna().all()


@pytest.mark.parametrize("stored", [SKEWED, PROFILE | {"p_value": LRT}], ids=["skewed", "profile"])
def test_another_kind_of_interval_decides_only_at_its_own_level(stored):
    above, below = stored["lower"] > 0.2, stored["upper"] < 0.2
    assert score(Hypothesis(0.05, 0.2), **stored).reject.tolist() == (above | below).tolist()
    assert score(Hypothesis(0.025, 0.2, "greater"), **stored).reject.tolist() == above.tolist()
    assert score(Hypothesis(0.05, 0.2, "greater"), **stored).reject.isna().all()


def test_the_p_value_tells_a_z_test_and_the_manifest_a_symmetric_profile():
    z_test = score(Hypothesis(0.01, 0.2), p_value=2 * stats.norm.sf(abs(MEAN / SE)), **T_INTERVAL)
    np.testing.assert_allclose(z_test.p_value, 2 * stats.norm.sf(abs(MEAN - 0.2) / SE), rtol=1e-4)
    manifest = {"methods": {"m": {"interval": "profile"}}}
    found = score(
        Hypothesis.of(manifest | Hypothesis(0.025, 0.2, "greater").stored()), p_value=T_TEST.pvalue, **PROFILE
    )
    assert found.reject.tolist() == (PROFILE["lower"] > 0.2).tolist()
    assert score(Hypothesis.of(manifest | Hypothesis(0.01).stored()), **PROFILE).reject.isna().all()


def test_a_null_is_meant_for_the_slopes_or_for_the_named_parameters():
    keys = [("fixed", "(Intercept)"), ("fixed", "treat"), ("fixed", "age"), ("variance", "clinic")]

    def meant(null, *names):
        tests = [Hypothesis(0.01, null, "greater", names).about(*key) for key in keys]
        assert set(tests) <= {Hypothesis(0.01), Hypothesis(0.01, null, "greater")}
        return [name for (_, name), test in zip(keys, tests, strict=True) if test.null]

    assert meant(0.2) == ["treat", "age"]
    assert meant(-0.2, "treat", "sd(clinic)") == ["treat"]
    assert meant(0.2, "(Intercept)", "clinic") == ["(Intercept)", "clinic"]


def test_the_summary_and_its_cache_follow_the_folders_test(invented, tmp_path):
    def wald(z, effect):
        return {("fixed", "treat"): {"estimate": effect + z / 10, "se": 0.1, "truth": effect}}

    def other(z, effect):
        return {("fixed", "treat"): wald(z, effect)["fixed", "treat"] | {"p_value": 0.3}}

    def under(hypothesis):
        set_hypothesis(tmp_path, Results(tmp_path).manifest, hypothesis, print)
        summarize(tmp_path, [OwnMeasure("again", lambda reject: reject.mean(), ("reject",))])

    invented.store_generated(tmp_path, {"effect": [-0.3, -0.2, 0.0]}, {"wald": wald, "other": other}, 50)
    under(USUAL)
    under(Hypothesis(0.1, -0.2, "greater"))
    results = Results(tmp_path)
    rows = Study.read(tmp_path).measures(Parameter("fixed", "treat")).set_index(["measure", "method", "truth"]).value
    rows = rows.sort_index()
    fits = results.estimates().query("method == 'wald'")
    expected = (fits.estimate > -0.2 + 0.1 * stats.norm.ppf(0.9)).groupby(fits.truth).mean()
    assert rows["type_1_error", "wald"].to_dict() == pytest.approx(expected[[-0.3, -0.2]].to_dict())
    assert rows["power", "wald"].to_dict() == pytest.approx({0: expected[0.0]})
    assert rows["again"].to_dict() == pytest.approx(rows["rejection"].to_dict())
    [caution] = cautions(results, results.scenarios, results.methods)
    assert caution.startswith("There is no rejection rate for treat with other.") and "other" not in rows["rejection"]
    with pytest.raises(InputError, match="no parameter 'trt'"):
        check_hypothesis(Hypothesis(null=1, parameters=("trt",)), results)
