"""`register_model`: its numbers against fits made by hand, what it refuses, and what counts as its source."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hlik
import scenarios
from harness.plugins.catalog import Catalog, Entry
from harness.plugins.plugin import Plugin
from harness.run.clock import Clock
from harness.run.fitting import Replicate
from harness.run.streams import Streams
from hlik import InputError
from hlik.features import SLOPES, WEIGHTS
from methods import register, register_model
from methods._registry import REGISTERED
from scenarios import Dataset, Truth, from_fit
from scenarios.generators import GENERATORS

pytestmark = pytest.mark.filterwarnings("ignore::hlik.FitWarning")
NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]
BUILT_IN = Catalog().methods
RNG = np.random.default_rng(5)
G = np.repeat(np.arange(12), 8)
TABLE = pd.DataFrame({"g": G, "x": RNG.normal(size=96), "z": RNG.normal(size=96), "n": RNG.integers(2, 9, 96)})
ETA = 0.3 * TABLE.x + RNG.normal(0, 0.7, 12)[G]
TABLE = TABLE.assign(y=ETA + RNG.normal(size=96), count=RNG.poisson(TABLE.n * np.exp(ETA)))
TABLE = TABLE.assign(s=RNG.binomial(TABLE.n, stats.logistic.cdf(ETA))).eval("p = s / n")


@pytest.fixture(autouse=True)
def clean_registry():
    before = set(REGISTERED)
    yield
    for name in set(REGISTERED) - before:
        del REGISTERED[name]


def stored(dataset, method):
    scenario = SimpleNamespace(name="data", simulate=lambda rng: dataset) if isinstance(dataset, Dataset) else dataset
    return Replicate(scenario, 1, 1, Clock()).row(method)


def model_row(dataset, *arguments, **options):
    register_model("mine", *arguments, **options)
    return stored(dataset, REGISTERED["mine"])


def fitted(dataset, *arguments, **options):
    row = model_row(dataset, *arguments, **options)
    assert row["status"] in ("converged", "boundary"), row["message"]
    return pd.DataFrame({column: row[column] for column in (*NUMBERS, "truth")}, row["parameter"])


def assert_same_table(found, fit, columns=NUMBERS):
    assert_allclose(found.loc[fit.coef.index, columns], fit.coef_table()[columns], rtol=1e-6)


@pytest.mark.parametrize("method", ["hl11", "hl01", "agh1", "agh9", "pagh", "iglm1"])
def test_with_no_changes_it_is_the_built_in_method(method):
    [scenario] = scenarios.select("morevar-nested-100")
    ours, theirs = model_row(scenario, method=method), stored(scenario, BUILT_IN[method])
    for column in (*NUMBERS, "parameter", "status", "ranef", "ranef_se", "warnings"):
        assert_array_equal(ours[column], theirs[column])


def test_the_papers_formula_finds_its_splines_and_keeps_its_offset():
    [scenario] = scenarios.select("poisson-nested-100")
    ours = model_row(scenario, scenario.formula.replace(" + offset(log(los))", ""))
    theirs = stored(scenario, BUILT_IN["hl11"])
    assert (ours["parameter"], ours["warnings"]) == (theirs["parameter"], theirs["warnings"])
    assert_allclose([ours[column] for column in NUMBERS], [theirs[column] for column in NUMBERS], atol=1e-6)
    assert_allclose(*(np.frombuffer(row["ranef"], "<f4") for row in (ours, theirs)), atol=1e-6)


def test_weights_are_kept_even_in_rows_that_only_the_smaller_model_can_use():
    table = TABLE.assign(z=TABLE.z.mask(TABLE.index < 9), n=TABLE.n.mask(TABLE.index == 20, 0))
    dataset, formula = Dataset.of(table, "y ~ x + z + (1|g)", "gaussian", weights="n"), "y ~ x + (1|g)"
    assert_same_table(fitted(dataset, formula), hlik.fit(formula, table, "gaussian", weights="n"))
    assert_same_table(fitted(dataset, formula, weights=None), hlik.fit(formula, table.drop(20), "gaussian"))


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_a_proportion_keeps_its_trials(family):
    dataset = Dataset.of(TABLE, "p ~ x + z + (1|g)", "binomial", weights="n")
    expected = hlik.fit("p ~ x + (1|g)", TABLE, family, weights="n")
    assert_same_table(fitted(dataset, "p ~ x + (1|g)", family), expected)


def test_a_formula_with_an_offset_of_its_own_gets_no_other():
    dataset = Dataset.of(TABLE, "count ~ x + offset(log(n)) + (1|g)", "poisson")
    expected = hlik.fit("count ~ x + (1|g)", TABLE, "poisson")
    assert_same_table(fitted(dataset, "count ~ x + offset(0 * n) + (1|g)"), expected)


def test_a_data_set_of_arrays_needs_no_formula():
    X, offset = np.column_stack([np.ones(96), TABLE.x, TABLE.z]), np.log(TABLE.n)
    model = hlik.Model(TABLE.s, X, {"g": G}, "binomial", offset, TABLE.n, ["(Intercept)", "x", "z"])
    dataset, formula = Dataset(model, Truth({}, {}, {})), "cbind(s, n - s) ~ x + offset(log(n)) + (1|g)"
    assert_same_table(fitted(dataset, "y ~ x + (1|g)"), hlik.fit(formula, TABLE, "binomial"))
    expected = hlik.fit(formula + " + z", TABLE, "binomial", link="probit").with_intervals("profile")
    assert_same_table(fitted(dataset, link="probit", interval="profile"), expected)


@pytest.mark.parametrize(
    ("outcome", "family", "weights"),
    [("cbind(s, n - s)", "binomial", None), ("p", "binomial", "n"), ("log(count + 1)", "gaussian", "n")],
)
def test_a_pilots_left_side_means_the_simulated_outcome(outcome, family, weights):
    formula = f"{outcome} ~ x + (1|g)"
    from_fit("pilot", hlik.fit(formula, TABLE, family, weights=weights))
    dataset = GENERATORS.pop("pilot").scenarios[0].simulate(np.random.default_rng(1))
    assert_allclose(fitted(dataset, formula).estimate[:2], hlik.estimate(dataset.model).coef, rtol=1e-6)
    assert "in terms of that" in model_row(dataset, "I(s + p + count > 0) ~ x + (1|g)")["message"]


def test_the_likelihood_ratio_of_a_linear_model_has_its_closed_form():
    """From maximum likelihood, although the estimates are REML's, and whatever column is aliased."""
    found = fitted(Dataset.of(TABLE, "y ~ x + z + I(2 * z)", "gaussian"), test="lrt")
    t = (found.estimate / found.se)[:3]
    assert_allclose(found.p_value[:3], stats.chi2.sf(96 * np.log1p(t**2 / 93), 1), rtol=1e-4)


@pytest.mark.parametrize("method", ["hl11", "agh1"])
def test_the_likelihood_ratio_and_the_profile_are_those_of_the_fits(method):
    dataset, formula = Dataset.of(TABLE, "y ~ x + (x|g)", "gaussian"), "y ~ z + (1|g)"
    found = fitted(dataset, formula, method=method, test="lrt", interval="profile")
    large, small = (hlik.fit(text, TABLE, "gaussian", "agh1") for text in (formula, "y ~ 1 + (1|g)"))
    assert found.p_value["z"] == pytest.approx(large.lr_test(small).p_value, rel=1e-5)
    expected = hlik.fit(formula, TABLE, "gaussian", method).confint().rename({"sd(g)": "g"})
    assert_allclose(found.loc[expected.index, ["lower", "upper"]], expected)


def test_a_lone_intercept_has_a_likelihood_ratio_test():
    large, small = (hlik.fit(f"count ~ {j} + (1|g)", TABLE, "poisson", "agh1") for j in (1, 0))
    found = fitted(Dataset.of(TABLE, "count ~ 1 + (1|g)", "poisson"), test="lrt")
    assert found.p_value["(Intercept)"] == pytest.approx(large.lr_test(small).p_value, rel=1e-4)


def test_the_z_test_ignores_the_degrees_of_freedom():
    found = fitted(Dataset.of(TABLE, "y ~ x + (1|g)", "gaussian"), test="z")[:2]
    assert_allclose(found.p_value, 2 * stats.norm.sf(abs(found.estimate / found.se)))


def test_a_bootstrap_is_that_of_the_fit_on_the_methods_own_stream():
    dataset = Dataset.of(TABLE, "y ~ 0 + z + (1|g)", "gaussian")
    large, small = (hlik.fit(f"y ~ {fixed} + (1|g)", TABLE, "gaussian", "agh1") for fixed in ("0 + z", "0"))

    def settings():
        return {"replicates": 19, "seed": Streams(1, "data", 1).method("mine"), "jobs": 1}

    found = fitted(dataset, method="agh1", interval="bootstrap", replicates=19)
    assert_allclose(found[["lower", "upper"]], large.confint("bootstrap", **settings()))
    found = fitted(dataset, method="agh1", test="bootstrap", replicates=19)
    assert found.p_value["z"] == large.lr_test(small, "bootstrap", **settings()).p_value


def test_another_familys_dispersion_has_no_truth():
    dataset = Dataset.of(TABLE, "count ~ x + (1|g)", "nbinom2", dispersion=3)
    for formula in (None, "count ~ x + (1|g)"):
        found = fitted(dataset, formula, "gaussian")
        assert np.isnan([found.estimate["dispersion"], found.truth["dispersion (gaussian)"]]).all()
        assert found.estimate["dispersion (gaussian)"] == hlik.fit("count ~ x + (1|g)", TABLE, "gaussian").dispersion
    assert "the identity link in place of the log" in model_row(dataset, family="gaussian")["warnings"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "agh"}, "nAGQ"),
        ({"method": "hl1"}, "Unknown method.*hl11"),
        ({"family": "poison"}, "Unknown family.*poisson"),
        ({"family": "poisson", "link": "probit"}, "link"),
        ({"link": "logti"}, "Unknown link.*logit"),
        ({"test": "LRT"}, "Unknown test"),
        ({"interval": "profil"}, "Unknown kind of interval.*profile"),
        ({"interval": "posterior"}, "no posterior"),
        ({"lable": "A"}, "no option 'lable'.*label"),
        ({"REML": False}, "method='agh1'"),
        ({"draws": 100}, "for method='nuts'"),
        ({"method": "nuts", "priors": "week"}, "weak"),
        ({"method": "nuts", "test": "lrt"}, "has a posterior"),
        ({"method": "nuts", "family": "beta"}, "needs one of the families"),
        ({"method": "iglm", "formula": "y ~ (x|g)"}, "intercepts only"),
        ({"method": "iglm", "link": "probit"}, "no probit link"),
        ({"method": "agh1", "family": "poisson", "test": "satterthwaite"}, "families gaussian"),
        ({"solver": "spars"}, "Unknown solver"),
        ({"threads": 2}, "one thread"),
        ({"weights": True}, "must name a column"),
        ({"replicates": 99}, "refits of a bootstrap"),
        ({"interval": "bootstrap", "replicates": 0}, "at least 1"),
        ({"formula": "y ~ x + (1|g"}, "formula"),
        ({"formula": "x + (1|g)"}, "needs an outcome"),
        ({"formula": "y ~ lgo(x) + (1|g)"}, "cannot call lgo"),
        ({"formula": "y ~ ns(x, dff = 3)"}, "no argument `dff`"),
        ({"formula": lambda model, rng: None}, "must be text"),
        ({"colour": "red"}, "colour"),
    ],
)
def test_a_wrong_line_is_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        register_model("mine", **options)
    assert "mine" not in REGISTERED


def test_it_is_left_out_where_it_cannot_serve():
    register_model("probit", link="probit")
    register_model("iglm-copy", method="iglm")
    assert REGISTERED["probit"].objection("poisson", [])
    assert not REGISTERED["probit"].objection("binomial", [SLOPES, WEIGHTS])
    assert REGISTERED["iglm-copy"].objection("poisson", [SLOPES])


STUDY = """
from methods import Estimates, register, register_model
from scenarios import generator

RANDOM = "(1|g)"
LOOPED = {"a": "y ~ 1", "b": "y ~ z"}

def density(y, eta):
    return -abs(y - eta)

register_model("one", "y ~ x + " + RANDOM)
register_model("two", method="agh1")
register_model("own", family=density)
for name, formula in LOOPED.items():
    register_model(name, formula)

@generator("data")
def draw(rng):
    name = 1

@register("plain")
def plain(model, rng, formula): ...
"""


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ('"(1|g)"', '"(x|g)"', "one"),
        ('"agh1"', '"agh1", test="lrt"', "two"),
        ('"agh1"', '"agh1", weights=None', "two"),
        ('"agh1"', '"agh1", label="Two"', ""),
        ('register_model("two"', 'register_model("new", "y ~ 1")\nregister_model("two"', ""),
        ("-abs", "-2 * abs", "own"),
        # Any model in a loop might be the one with the log-density.
        ('"y ~ z"}', '"y ~ x", "c": "y ~ 0"}', "own b"),
        ("(name, formula)", "(name, formula, test='z')", "own a b"),
        ("    name = 1", "    return name", "data plain"),
    ],
)
def test_an_edit_changes_only_the_models_that_rest_on_it(lab, old, new, changed):
    entries = {name: Entry("method", name) for name in ("one", "two", "own", "a", "b")}
    entries |= {"data": Entry("generator", "data"), "plain": Entry("method", "plain")}
    sources = []
    for text in (STUDY, STUDY.replace(old, new)):
        lab.plugin.write_text(text)
        catalog = Catalog([Plugin.read(lab.plugin)])
        sources.append({name: catalog.source(entry) for name, entry in entries.items()})
    assert [name for name in entries if sources[0][name] != sources[1][name]] == changed.split()


@pytest.mark.parametrize(
    "lines",
    [
        "register_model('m')\nregister_model('m', test='z')",
        "register_model('m')\nregister_model('M')",
        "for test in 'z', 'lrt': register_model('m', test=test)",
        "def add(test): register_model('m', test=test)\nadd('z')\nadd('lrt')",
        "register_model('m')\nregister('m')(lambda model, rng: None)",
        "register('m')(lambda model, rng: None)\nregister_model('m')",
        "register_model('hl11')",
    ],
)
def test_two_lines_cannot_share_a_name(lines):
    with pytest.raises(InputError, match="is taken by"):
        exec(lines, {"__name__": "script", "register": register, "register_model": register_model})


def test_a_notebook_may_edit_a_line_and_its_workers_get_it(lab):
    names = {"__name__": "__main__", "register_model": register_model}

    def run(cell, *statements):
        for line, statement in enumerate(statements):
            exec(compile("\n" * line + statement, cell, "exec"), names)

    run("cell 1", "register_model('mine', 'y ~ 1 + (1|facility)')")
    estimates = lab.run(methods="mine", plugins=(), replicates=1).estimates().set_index("parameter").estimate
    assert estimates.isna().to_dict() == {"(Intercept)": False, "patient": True, "facility": False}
    run("cell 2", "pass", "register_model('mine', 'y ~ 1 + (1|patient)')")
    with pytest.raises(InputError, match="source of mine has changed"):
        lab.run(methods="mine", plugins=())
    with pytest.raises(InputError, match="taken by line 1 of cell 3"):
        run("cell 3", "register_model('mine')", "register_model('mine', test='z')")
