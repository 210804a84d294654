"""Correlated residuals, other distributions and smooths in `hlik fit` and in a study."""

import numpy as np
import pytest

import hlik
from methods import register
from methods._catalog import Catalog
from methods._registry import REGISTERED
from scenarios import Dataset, from_fit
from scenarios.generators import GENERATORS
from tests.wider.test_commands import folder, run_json  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")
MODELS = {
    "residual covariance": ("sqrt(y) ~ lbase + hetar1(0 + period|subject)", "gaussian", {"dispersion": "~0"}),
    "ranef_family": ("y ~ lbase + (1|subject)", "poisson", {"ranef_family": {"subject": "gamma"}}),
    "smooths": ("y ~ s(lbase, k = 5) + (1|subject)", "poisson", {}),
}
FLAGS = {"residual covariance": ["--dispersion", "~0"], "ranef_family": ["--ranef-family", "subject=gamma"]}


@pytest.mark.parametrize("name", MODELS)
def test_the_command_fits_it_and_reads_it_back(name, seizures, capsys):
    formula, family, keywords = MODELS[name]
    seizures.to_csv("seizures.csv")
    flags = [*FLAGS.get(name, []), "--save", "fit", "--report", "page.html", "--tables", "out"]
    found = run_json(capsys, "fit", "seizures.csv", formula, "--family", family, *flags)
    assert found["loglik"] == pytest.approx(hlik.fit(formula, seizures, family, **keywords).loglik)
    assert run_json(capsys, "show", "fit")[key := name.replace(" ", "_")] == found[key]


@pytest.mark.parametrize("name", MODELS)
def test_a_method_gets_it_only_if_it_declares_it(name, seizures):
    formula, family, keywords = MODELS[name]
    features = Dataset.of(seizures, formula, family, options=keywords).model.features
    register("older", slopes=True, structures=True)(lambda model, rng, formula: None)
    register("newer", slopes=True, structures=True, features=[name])(lambda model, rng: None)
    given = {own for own, method in (Catalog().methods | REGISTERED).items() if not method.objection(family, features)}
    assert given >= {"hl11", "agh1", "newer"}
    assert given.isdisjoint({"older", "nuts", "glmer", "lmer", "glmmTMB", "gpboost"})


@pytest.mark.parametrize("name", MODELS)
def test_a_pilot_fit_gives_data_sets_whose_fit_finds_its_truth(name, seizures):
    formula, family, keywords = MODELS[name]
    from_fit("plan", hlik.fit(formula, seizures, family, **keywords), groups={"subject": [600]})
    dataset = GENERATORS["plan"].scenarios[0].simulate(np.random.default_rng(0))
    fit = hlik.fit(dataset.formula, dataset.table(), family, **dataset.options)
    assert fit.loglik == pytest.approx(hlik.estimate(dataset.model, "hl11").loglik)
    limits, truth = fit.confint("wald", 0.9999), dataset.truth
    for label, value in (truth.coef | {f"sd({name})": sd for name, sd in truth.sd.items()}).items():
        assert limits.lower[label] < value < limits.upper[label], label


def test_the_likelihood_ratio_test_knows_which_structures_are_nested(chicks):
    fits = {
        name: hlik.fit(f"log(weight) ~ visit + {name}(0 + visit|Chick)", chicks, "gaussian", "hl01", dispersion="~0")
        for name in ("ar1", "hetar1", "homcs", "toep", "us")
    }
    for small, large, df in [("ar1", "hetar1", 4), ("hetar1", "toep", 3), ("homcs", "toep", 7), ("toep", "us", 6)]:
        test = fits[large].lr_test(fits[small])
        assert (test.df, test.statistic) == (df, pytest.approx(2 * (fits[large].loglik - fits[small].loglik)))
    with pytest.raises(hlik.InputError, match="cannot express"):
        fits["homcs"].lr_test(fits["hetar1"])
