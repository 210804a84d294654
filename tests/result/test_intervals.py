"""`confint`, and the intervals that tables show."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hlik
from hlik import cli

HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"
# lme4's confint(profile(glmer(...))), with tolPwrss = 1e-13.
HERD_LIMITS = [[-1.9012, -0.9478], [-1.6167, -0.4078], [-1.8010, -0.5116], [-2.5007, -0.8008], [0.3461, 1.0999]]


@pytest.fixture
def herds(cbpp, quiet_fit):
    return quiet_fit(HERDS, cbpp, "binomial", "agh1")


def test_every_method_has_the_same_rows(slope_fit):
    labels = ["(Intercept)", "Days", "sd(Subject)", "sd(Days|Subject)", "cor(Subject, Days|Subject)", "dispersion"]
    for method in ("profile", "wald", "bootstrap"):
        limits = slope_fit.confint(method, replicates=19, seed=1, jobs=1)
        assert list(limits.index) == labels and list(limits) == ["lower", "upper"]
        assert (limits["lower"] < limits["upper"]).all()
    tables = pd.concat([slope_fit.coef_table(), slope_fit.variance_table()])
    assert_allclose(slope_fit.confint("wald"), tables[["lower", "upper"]])


def test_profile_intervals_against_lme4(herds):
    assert_allclose(herds.confint(names="sd(herd)"), HERD_LIMITS[-1:], atol=2e-3)
    assert_allclose(herds.confint(), HERD_LIMITS, atol=2e-3)


def test_a_loaded_fit_needs_its_table_for_a_profile(herds, cbpp, tmp_path):
    expected = herds.confint()
    herds.save(tmp_path / "fit")
    loaded = hlik.load(tmp_path / "fit")
    with pytest.raises(hlik.InputError, match="data="):
        loaded.confint()
    assert_frame_equal(loaded.confint(data=cbpp[::-1]), expected, atol=1e-4)
    with pytest.raises(hlik.InputError, match="not the table"):
        loaded.confint(data=cbpp[1:])


def test_tables_show_profile_intervals_on_request_and_a_saved_fit_keeps_them(herds, cbpp, tmp_path):
    fit = herds.with_intervals("profile")
    fit.save(tmp_path / "fit")
    loaded = hlik.load(tmp_path / "fit")
    assert_allclose(loaded.ratio_table()[["lower", "upper"]], np.exp(HERD_LIMITS[:-1]), rtol=2e-3)
    assert loaded.summary() == fit.summary() and "profile likelihood" in fit.summary()
    with pytest.warns(hlik.FitWarning, match="These are Wald intervals"):
        assert_frame_equal(loaded.coef_table(0.9), herds.coef_table(0.9))
    assert_frame_equal(loaded.with_intervals("profile", data=cbpp).coef_table(0.9), fit.coef_table(0.9), atol=1e-4)


def test_the_command_gives_profile_intervals_from_a_file_or_a_saved_fit(cbpp, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cbpp.to_csv("herds.csv")
    fit, profile = ["fit", "herds.csv", HERDS, "--family", "binomial", "--method", "agh1"], ["--intervals", "profile"]
    assert cli.main([*fit, "--save", "fit"]) == 0
    assert cli.main(["show", "fit", *profile]) == 2 and "--data" in capsys.readouterr().err
    for command in (fit, ["show", "fit", "--data", "herds.csv"]):
        assert cli.main([*command, *profile, "--json"]) == 0
        assert_allclose(list(json.loads(capsys.readouterr().out)["limits"].values()), HERD_LIMITS, atol=2e-3)


def test_an_sd_near_zero_gets_no_wald_interval_in_the_summary_and_a_profile_from_zero(quiet_fit):
    # The mean square between groups is 1.008 times that within.
    table = pd.DataFrame({"g": np.repeat(np.arange(6), 2), "y": np.tile([-1, 1], 6) + np.repeat([-0.9165, 0.9165], 6)})
    fit = quiet_fit("y ~ (1|g)", table, "gaussian")
    assert 0 < fit.sd["g"] < fit.sd_se["g"] / 10
    line = next(line for line in fit.summary().splitlines() if "SD of g" in line)
    assert line.endswith(" -") and "confint()" in fit.summary()
    assert fit.confint("wald").loc["sd(g)"].tolist() == [0, np.inf]
    lower, upper = fit.confint().loc["sd(g)"]
    assert lower == 0 and 1 < upper < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [({"method": "Wald"}, "Did you mean 'wald'"), ({"level": 95}, "between 0 and 1"), ({"names": "herd"}, r"sd\(herd")],
)
def test_a_bad_request_names_its_cause(herds, options, message):
    with pytest.raises(hlik.InputError, match=message):
        herds.confint(**options)


def test_pagh_shows_profile_intervals_unless_told_otherwise(cbpp, quiet_fit):
    fit = quiet_fit(HERDS, cbpp, "binomial", "pagh")
    for shown, method in [(fit, "profile"), (fit.with_intervals("wald"), "wald")]:
        tables = pd.concat([shown.coef_table(), shown.variance_table()])
        assert_allclose(tables[["lower", "upper"]], fit.confint(method))
