"""`contrasts=`, `update`, `compare`, the bootstrap of a statistic, other programs' habits, and the command."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import hlik
from hlik import cli
from hlik.formula.notation.update import updated

FORMULA = "y ~ sex * site + (1|ward)"


def test_contrasts_are_those_of_the_formula_with_short_names(visits, quiet_fit, tmp_path):
    own = pd.DataFrame({"WvE": [1, 0, 0, -1]}, index=["west", "south", "north", "east"])
    fit = quiet_fit(FORMULA, visits, "poisson", contrasts={"sex": [-0.5, 0.5], "site": own})
    same = quiet_fit("y ~ C(sex, c(-0.5, 0.5)) * C(site, c(-1, 0, 0, 1)) + (1|ward)", visits, "poisson")
    assert list(fit.coef.index[:3]) == ["(Intercept)", "sex1", "siteWvE"]
    assert_allclose(fit.coef, same.coef)
    fit.save(tmp_path / "fit")
    assert_allclose(hlik.load(tmp_path / "fit").predict(visits[:4]), same.fitted[:4])
    assert list(fit.update(". ~ sex + (1|ward)").coef.index) == ["(Intercept)", "sex1"]
    assert_allclose(fit.confint(names="sex1"), same.confint(names=same.coef.index[1]), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "contrasts", "words"),
    [
        (FORMULA, "summ", "Did you mean 'sum'"),
        (FORMULA, {"Sex": "sum"}, "Did you mean 'sex'"),
        (FORMULA, {"sex": [1, 2, 3]}, "for 3 levels"),
        (FORMULA, {"sex": {"a": {"male": 1, "other": 0}}}, "labelled by the levels"),
        (FORMULA, {"sex": [1, 1]}, "constant"),
        (FORMULA, [-1, 1], "a dict by factor"),
        ("y ~ age", {"age": "sum"}, "is a number"),
        ("y ~ age", "sum", "no factor to code"),
        ("y ~ C(sex, contr.sum)", {"sex": "sum"}, "twice"),
    ],
)
def test_bad_contrasts_are_named(visits, formula, contrasts, words):
    with pytest.raises(hlik.InputError, match=words):
        hlik.fit(formula, visits, "poisson", contrasts=contrasts)


@pytest.mark.parametrize(
    ("change", "new"),
    [
        (". ~ . - b:a", "y ~ a + b + offset(log(t)) + (1 + a | g)"),
        ("~ . + x.1 - (a|g) + (1|g)", "y ~ a + b + x.1 + a:b + offset(log(t)) + (1 | g)"),
        ("log(. + .5) ~ . - offset(log(t)) - 1", "log(y + 0.5) ~ 0 + a + b + a:b + (1 + a | g)"),
        (". ~ (. - a:b) * `c .`", "y ~ a + b + `c .` + a:`c .` + b:`c .` + offset(log(t)) + (1 + a | g)"),
        (". ~ . - a * b", "y ~ offset(log(t)) + (1 + a | g)"),
        ("z ~ a", "z ~ a"),
    ],
)
def test_a_dot_stands_for_the_old_side(change, new):
    assert updated("y ~ a*b + offset(log(t)) + (1 + a|g)", change) == new


@pytest.mark.parametrize("change", [". ~ . - c", ". ~ . - (1|h)", ". ~ . - offset(t)"])
def test_what_is_not_there_cannot_be_taken_out(change):
    with pytest.raises(hlik.InputError, match="to take out"):
        updated("y ~ a + (1|g)", change)


def test_an_update_keeps_the_settings_and_the_other_columns(cbpp, quiet_fit):
    table, settings = cbpp.assign(share=cbpp.incidence / cbpp["size"]), {"link": "probit", "weights": cbpp["size"]}
    fit = quiet_fit("share ~ (1|herd)", table, "binomial", "agh3", **settings)
    assert (
        fit.update(". ~ . + period").summary()
        == quiet_fit("share ~ period + (1 | herd)", table, "binomial", "agh3", **settings).summary()
    )
    with pytest.raises(hlik.InputError, match="Pass `weights=` too"):
        fit.update(data=table[::-1])


def test_a_table_of_models_tests_the_nested_ones_and_refuses_the_incomparable(sleep, quiet_fit):
    flat = quiet_fit("Reaction ~ (1|Subject)", sleep, "gaussian", "agh1")
    line, other = flat.update(". ~ . + Days"), flat.update(". ~ . + w")
    table = hlik.compare(flat=flat, line=line, other=other)
    assert table.p_value["line"] == flat.lr_test(line).p_value and table.p_value.isna().tolist() == [True, False, True]
    assert table.delta_aic.tolist() == [flat.aic - line.aic, 0, other.aic - line.aic]
    restricted = line.update(method="hl01")
    assert hlik.compare(restricted, restricted.update(". ~ Days + (Days|Subject)")).df.iloc[1] == 2
    refused = {
        "different rows": (flat, line.update(data=sleep[1:])),
        "different outcomes": (flat, flat.update("log(.) ~ .")),
        "criteria": (line, restricted),
        "restricted likelihood": (restricted, other.update(method="hl01")),
        "probabilities": (quiet_fit("Days ~ w", sleep, family, "agh1") for family in ("gaussian", "poisson")),
    }
    for words, fits in refused.items():
        with pytest.raises(hlik.InputError, match=f"Cannot compare .*{words}"):
            hlik.compare(*fits)


def test_a_statistic_sees_each_refit_as_a_fit(wards_fit):
    def statistic(fit):
        return {"k": fit.coef["k"], "events": fit.standardized("ward").table.observed.sum(), "y": fit.rows.y.sum()}

    found = wards_fit.bootstrap(5, statistic=statistic, seed=1, jobs=1).estimates
    assert found.k.equals(wards_fit.bootstrap(5, seed=1, jobs=1).estimates.k)
    assert found.events.tolist() == found.y.tolist() and found.y.nunique() == 5
    assert list(wards_fit.bootstrap(2, statistic=lambda fit: fit.aic).confint().index) == ["statistic"]
    with pytest.raises(hlik.InputError, match="choose a column"):
        wards_fit.bootstrap(statistic=lambda fit: fit.coef_table())


def test_the_names_of_statsmodels_and_the_tidy_table(sleep, quiet_fit, wards_fit):
    import statsmodels.formula.api as smf

    ours, theirs = quiet_fit("Reaction ~ Days", pa.table(sleep), "gaussian"), smf.ols("Reaction ~ Days", sleep).fit()
    for name in ("params", "bse", "pvalues", "nobs"):
        assert_allclose(np.log(getattr(ours, name)), np.log(getattr(theirs, name)), rtol=1e-4)
    assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1).set_axis(ours.coef.index), rtol=1e-5)
    tidy = wards_fit.tidy(exponentiate=True).set_index("term")
    assert tidy.effect.tolist() == ["fixed"] * 2 + ["random"] * 3 and tidy.group.iloc[-1] == "ward"
    assert_allclose(tidy.estimate, np.r_[np.exp(wards_fit.coef), wards_fit.sd, wards_fit.corr])


def test_the_command_gives_the_same_tables(visits, quiet_fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = visits.assign(pair=visits.ward // 2, site=visits.site.replace("east", "=<b>$e$"))
    table.to_csv("visits.csv", index=False)
    model = [
        "fit",
        "visits.csv",
        FORMULA,
        "--family",
        "poisson",
        "--contrasts",
        "sum",
        "--se",
        "cr2",
        "--cluster",
        "pair",
    ]
    asked = ["--means", "site", "--averages", "site", "--by", "sex", "--against", "west", "--type", "3", "--r2"]
    files = ["--standardized", "ward", "--tables", "t", "--report", "r.html", "--save", "fit.hlik", "--json"]
    assert cli.main([*model, *asked, *files]) == 0
    found = {name: pd.DataFrame(one["rows"]) for name, one in json.loads(capsys.readouterr().out)["results"].items()}
    fit = quiet_fit(FORMULA, table, "poisson").with_se("cr2", "pair")
    wanted = fit.averages("site", by="sex").against("west").table
    assert_frame_equal(found["averages-site-sex-contrasts"], wanted, rtol=1e-3)
    assert_allclose(found["type-3-tests"].F, fit.term_tests(3).F, rtol=1e-3)
    assert_allclose(pd.read_csv("t/standardized-ward.csv").ratio, fit.standardized("ward").table.ratio, rtol=1e-4)
    assert pd.read_csv("t/means-site-sex.csv").site[0] == "'=<b>$e$"
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Standardized ratios by ward" in page and "Intraclass correlation of ward" in page and "<b>" not in page

    assert cli.main(["show", "fit.hlik", "--means", "sex"]) == 0
    assert str(fit.means("sex").pairs()) in capsys.readouterr().out
    for arguments, words in [("--averages", "--data"), ("--means Sex", "Did you mean"), ("--by sex", "needs --means")]:
        assert cli.main(["show", "fit.hlik", *arguments.split()]) == 2 and words in capsys.readouterr().err
