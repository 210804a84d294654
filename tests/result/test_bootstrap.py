"""The parametric bootstrap of intervals, of the likelihood-ratio test and of the residuals."""

import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pytest
from joblib import cpu_count
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hlik
from hlik.result.resampling.replicates import MOST_REPLICATES, Resampling

ENDLESS = """
import os, time
from hlik.result.resampling.replicates import Resampling
parent = os.getpid()  # which takes the first replicate
Resampling(3, jobs=2).run(lambda rng: os.getpid() == parent or (os.write(1, b"working\\n"), time.sleep(600)), "")
"""


@pytest.fixture(scope="module")
def balanced():
    rng = np.random.default_rng(5)
    g = np.repeat(np.arange(8), 5)
    return pd.DataFrame({"g": g, "x": np.tile(np.arange(5), 8), "y": rng.normal(size=40) + 2 * rng.normal(size=8)[g]})


def test_bootstrap_estimates_have_their_known_distributions(balanced, quiet_fit):
    fit = quiet_fit("y ~ x + (1|g)", balanced, "gaussian", "hl01")
    refits = fit.bootstrap(199, seed=1, jobs=1)
    estimates, within = refits.estimates, 40 - 8 - 1
    assert list(estimates) == ["(Intercept)", "x", "sd(g)", "dispersion"] and refits.failures == {}
    assert stats.kstest((estimates["x"] - fit.coef["x"]) / fit.se["x"], "norm").pvalue > 0.001
    assert stats.kstest(within * (estimates["dispersion"] / fit.dispersion) ** 2, stats.chi2(within).cdf).pvalue > 0.001
    assert_allclose(refits.confint(0.9), np.sort(estimates, axis=0)[[9, -10]].T)


def test_the_result_does_not_depend_on_the_number_of_jobs(cbpp, quiet_fit, capsys):
    fit = quiet_fit("cbind(incidence, size - incidence) ~ period + (1|herd)", cbpp, "binomial")
    serial = fit.confint("bootstrap", replicates=12, seed=1, jobs=1, progress=True)
    assert "Bootstrap" in capsys.readouterr().err
    assert_frame_equal(fit.confint("bootstrap", replicates=12, seed=1, jobs=2), serial, check_exact=True)


def test_failed_refits_are_counted_and_shown(quiet_fit):
    table = pd.DataFrame({"y": [1] + [0] * 19, "g": np.arange(20) % 4})
    fit = quiet_fit("y ~ (1|g)", table, "poisson", "agh1")
    with pytest.warns(hlik.FitWarning, match=r"\d+ of 40 refits of simulated data failed.*had no estimate"):
        limits = fit.confint("bootstrap", replicates=40, seed=1, jobs=1)
    no_events = sum(not fit.simulate(stream).any() for stream in np.random.default_rng(1).spawn(40))
    assert limits.attrs["failures"]["had no estimate"] == no_events > 0
    assert limits.attrs["replicates"] + sum(limits.attrs["failures"].values()) == 40


def test_a_coefficient_that_is_often_separated_has_an_infinite_limit(quiet_fit):
    table = pd.DataFrame({"y": [3, 5, 2, 6, 4, 4] * 2 + [1, 0, 0, 0], "x": [0] * 12 + [1] * 4, "g": np.arange(16) % 4})
    limits = quiet_fit("y ~ x + (1|g)", table, "poisson").bootstrap(39, seed=1, jobs=1).confint()
    assert limits["lower"]["x"] == -np.inf and np.isfinite(limits["upper"]["x"])


def test_the_bootstrap_test_agrees_with_the_exact_f_test(balanced, quiet_fit):
    small, large = (quiet_fit(f"y ~ {terms} + (1|g)", balanced, "gaussian", "agh1") for terms in ("1", "x"))
    test = small.lr_test(large, "bootstrap", replicates=199, seed=1, jobs=1)
    deviations = balanced.y - balanced.groupby("g").y.transform("mean")
    share = np.corrcoef(deviations, balanced.x)[0, 1] ** 2
    exact = stats.f.sf(31 * share / (1 - share), 1, 31)
    assert test.statistic == small.lr_test(large).statistic and len(test.simulated) == 199
    assert abs(test.p_value - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 199) + 1 / 200
    assert "All 199 refits" in repr(test)


@pytest.mark.parametrize(
    ("spoil", "found"),
    [
        (lambda rng, mean: rng.poisson(mean), []),
        (lambda rng, mean: rng.poisson(mean * rng.gamma(4, 1 / 4, len(mean))), ["overdispersion"]),
        (lambda rng, mean: rng.poisson(mean) * (rng.random(len(mean)) > 0.2), ["overdispersion", "excess zeros"]),
    ],
    ids=["poisson", "overdispersed", "zero-inflated"],
)
def test_the_residual_check_finds_what_is_wrong(quiet_fit, spoil, found):
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(80), 4)
    table = pd.DataFrame({"g": g, "y": spoil(rng, np.exp(2 + rng.normal(0, 0.5, 80)[g]))})
    check = quiet_fit("y ~ (1|g)", table, "poisson").check_residuals(99, seed=1, jobs=1)
    flagged = check.table.index[check.table["p_value"] <= 0.01].tolist()
    assert set(flagged) >= set(found) and bool(flagged) == bool(found)
    assert "Overdispersion" in repr(check) and len(check.plot().axes) == 3


def test_a_gaussian_fit_has_only_the_plot_of_residuals(balanced, quiet_fit):
    fit = quiet_fit("y ~ x + (1|g)", balanced, "gaussian")
    check = fit.check_residuals(19, seed=1, jobs=1)
    assert check.table.empty and len(check.plot().axes) == 1
    assert_allclose(check.envelope["observed"], np.sort(fit.residuals("pearson")) / fit.dispersion)


@pytest.mark.parametrize("options", [{"replicates": 0}, {"replicates": 2.5}, {"replicates": 10**9}, {"jobs": 0}])
def test_bad_settings_are_named(visits_fit, options):
    with pytest.raises(hlik.InputError, match=next(iter(options))):
        visits_fit.bootstrap(**options)


def test_streams_are_not_made_before_they_are_needed():
    def stop(stream):
        raise KeyboardInterrupt

    rng = np.random.default_rng(1)
    with pytest.raises(KeyboardInterrupt):
        Resampling(MOST_REPLICATES, rng, jobs=1).run(stop, "")
    assert rng.bit_generator.seed_seq.n_children_spawned == 1


@pytest.mark.skipif(cpu_count() < 2, reason="one core gets no workers")
def test_workers_end_when_their_parent_is_killed():
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline() == b"working\n"
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
        deadline = time.monotonic() + 120
        while (left := list(filter(is_alive, children))) and time.monotonic() < deadline:
            time.sleep(0.05)
        for child in left:
            child.kill()
    assert len(children) >= 2 and left == []
