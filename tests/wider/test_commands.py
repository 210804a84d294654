"""The wider models in `hlik fit` and in a study."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hlik
from harness import run_study
from hlik import cli
from methods import register
from methods._catalog import Catalog
from methods._registry import REGISTERED
from scenarios import Dataset, from_fit
from scenarios.generators import GENERATORS

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")
PLUGIN = """
import numpy as np
from methods import register_model
from scenarios import Dataset, generator

@generator("extra")
def extra(rng):
    g, x = np.arange(300) // 10, rng.normal(size=300)
    y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.4, 30)[g])) * (rng.random(300) > 1 / (1 + np.exp(1 - x)))
    truth = {"(Intercept)": 1, "x": 0.3, "zero~(Intercept)": -1, "zero~x": 1}
    table = {"y": y, "x": x, "g": g}
    return Dataset.of(table, "y ~ x + (1|g)", "poisson", options={"zero": "~ x"}, coef=truth, sd={"g": 0.4})

register_model("plain", zero=None)
register_model("profiled", method="agh1", test="lrt", interval="profile")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = {*Catalog().methods, *REGISTERED}
    yield
    GENERATORS.clear()
    for name in set(REGISTERED) - before:
        del REGISTERED[name]


def run_json(capsys, *arguments):
    assert cli.main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_command_fits_parts_and_reads_them_back(ticks, capsys, tmp_path):
    ticks.to_csv("ticks.csv")
    parts = {"zero": "~ h + (1|LOCATION)", "dispersion": "~ factor(YEAR)"}
    fit = hlik.fit("TICKS ~ h + (1|BROOD)", ticks, "gamma", **parts)
    flags = [text for name, formula in parts.items() for text in (f"--{name}", formula)]
    found = run_json(
        capsys, "fit", "ticks.csv", fit.formula, "--family", "gamma", *flags, "--save", "fit", "--tables", "out"
    )
    for name, part in fit.parts.items():
        assert found["parts"][name]["coef"] == pytest.approx(part.coef.to_dict())
    assert any("zero" in path.name for path in (tmp_path / "out").iterdir())
    (averages,) = run_json(capsys, "show", "fit", "--data", "ticks.csv", "--averages")["results"].values()
    assert averages["rows"][0]["estimate"] == pytest.approx(fit.averages().table.estimate[0])


def test_the_command_gives_survival_curves_and_thresholds(lung, capsys):
    lung.to_csv("lung.csv")
    fit = hlik.fit("Surv(time, status) ~ factor(sex) + (1|inst)", lung, "piecewise", cuts=[100, 300])
    flags = "--family piecewise --cuts 100,300 --survival sex --times 180,365 --report page.html --plots out"
    curves = next(iter(run_json(capsys, "fit", "lung.csv", fit.formula, *flags.split())["results"].values()))
    assert_allclose([row["upper"] for row in curves["rows"]], fit.survival_curve("sex", [180, 365]).table.upper)
    grades = hlik.fit("ph.ecog ~ age + (1|inst)", lung, "ordinal")
    found = run_json(capsys, "fit", "lung.csv", grades.formula, "--family", "ordinal")["thresholds"]
    assert {name: row["estimate"] for name, row in found.items()} == pytest.approx(grades.thresholds.estimate.to_dict())


def test_a_study_measures_a_parts_coefficients(tmp_path):
    (tmp_path / "extra.py").write_text(PLUGIN)
    methods = ["hl11", "plain", "profiled"]
    results = run_study("extra", plugins=["extra.py"], methods=methods, replicates=8, results="out", jobs=1, quiet=True)
    summary = results.summary().set_index(["measure", "method", "parameter"]).sort_index()
    for method in ("hl11", "profiled"):
        bias, coverage = (summary.loc[m, method].loc[["x", "zero~x", "zero~(Intercept)"]] for m in ("bias", "coverage"))
        assert (bias.value.abs() < 4 * bias.mcse).all() and (coverage.value > 0.6).all()
    assert summary.value["bias", "plain", "x"] < -0.1


def test_a_method_gets_only_the_models_that_it_declares(ticks):
    model = Dataset.of(ticks, "TICKS ~ h + (1|BROOD)", "poisson", options={"zero": "~ h"}).model
    register("older", slopes=True, weights=True)(lambda model, rng, formula: None)
    register("newer", features=["zero"])(lambda model, rng: None)
    register("asking")(lambda model, rng, options: None)
    methods = Catalog().methods | REGISTERED
    given = {name for name, method in methods.items() if not method.objection("poisson", model.features)}
    assert given >= {"hl11", "agh1", "pagh", "newer", "asking"}
    assert given.isdisjoint({"older", "nuts", "iglm", "glmer", "glmmTMB", "gpboost"})
    assert "features=['link']" in REGISTERED["older"].objection("binomial", (), "log")


@pytest.mark.parametrize(
    ("formula", "family", "keywords"),
    [
        ("TICKS ~ factor(YEAR) + (1|BROOD)", "truncated_poisson", {"zero": "~ h + (1|BROOD)", "contrasts": "sum"}),
        ("grade ~ h + (1|BROOD)", "ordinal", {}),
        ("Surv(1 / (TICKS + 1), TICKS > 0) ~ h + (1|BROOD)", "piecewise", {"cuts": [0.2]}),
    ],
)
def test_a_pilot_fit_gives_data_sets_whose_fit_finds_its_truth(ticks, formula, family, keywords):
    from_fit("plan", hlik.fit(formula, ticks, family, "agh1", **keywords), groups={"BROOD": [300]})
    (scenario,) = GENERATORS["plan"].scenarios
    dataset = scenario.simulate(np.random.default_rng(0))
    fit = hlik.fit(dataset.formula, dataset.table(), family, "agh1", **dataset.options)
    assert fit.loglik == pytest.approx(hlik.estimate(dataset.model, "agh1").loglik)
    limits, truth = fit.confint("wald", 0.9999), dataset.truth
    assert truth.other and set(truth.other) <= set(limits.index)
    for label, value in (truth.coef | truth.other | {f"sd({name})": sd for name, sd in truth.sd.items()}).items():
        assert limits.lower[label] < value < limits.upper[label], label
