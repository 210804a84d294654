"""New outcomes from a fit, and the table that it keeps for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hlik
from hlik.lazy import LazyMatrix

HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)"


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return hlik.load(folder / "fit")


def test_the_seed_fixes_the_outcome_and_left_out_rows_get_none(visits, quiet_fit):
    table = visits.assign(k=visits.k.mask(visits.index == 4)).set_axis(visits.index * 2)
    fit = quiet_fit("y ~ k + (1|ward)", table, "poisson")
    outcome = fit.simulate(seed=1)
    assert outcome.index.equals(table.index) and outcome.isna().equals(table.k.isna())
    assert outcome.equals(fit.simulate(seed=1)) and not outcome.equals(fit.simulate(seed=2))


def test_other_parameters_replace_the_estimates(sleep, quiet_fit):
    fit = quiet_fit("Reaction ~ Days + (1|Subject)", sleep, "gaussian")
    y = fit.simulate(seed=1, coef={"Days": 2}, sd={"Subject": 0}, dispersion=1e-9)
    assert_allclose(y, fit.coef["(Intercept)"] + 2 * sleep.Days)


def test_kept_effects_stay_with_their_labels_and_a_new_group_draws_its_own(sleep, quiet_fit):
    fit = quiet_fit("Reaction ~ Days + (1|Subject)", sleep, "gaussian")
    assert_allclose(fit.simulate(seed=1, keep=True, dispersion=1e-9), fit.fitted)
    new = pd.DataFrame({"Days": 1, "Subject": [372, 1, 1, 2, 308]})
    shift = fit.simulate(seed=1, newdata=new, keep="Subject", dispersion=1e-9) - fit.predict(new, random=False)
    assert_allclose(shift[[0, 4]], fit.ranef["Subject"]["estimate"][[372, 308]])
    assert shift[1] == pytest.approx(shift[2]) and abs(shift[1] - shift[3]) > 1e-3


def test_a_binomial_outcome_comes_in_the_form_of_the_formula(cbpp, quiet_fit):
    table = cbpp.assign(share=cbpp.incidence / cbpp["size"])
    counts = quiet_fit(HERDS, table, "binomial")
    shares = quiet_fit("share ~ factor(period) + (1|herd)", table, "binomial", weights="size")
    assert_allclose(shares.simulate(seed=1) * table["size"], counts.simulate(seed=1))
    larger = table.assign(size=1000 * table["size"])
    assert_allclose(shares.simulate(1, newdata=larger) * larger["size"], counts.simulate(1, newdata=larger))
    assert counts.simulate(1, newdata=larger).max() > table["size"].max()


def test_a_simulator_gives_models_to_refit(visits_fit):
    simulator = pickle.loads(pickle.dumps(visits_fit.simulator()))
    model = simulator.model(np.random.default_rng(1))
    assert_array_equal(model.y, visits_fit.simulate(seed=1))
    assert np.abs((hlik.estimate(model).coef - visits_fit.coef) / visits_fit.se).max() < 4


def test_later_edits_of_the_table_do_not_reach_the_fit(visits, quiet_fit):
    table, columns = visits.copy(), {name: visits[name].to_numpy(copy=True) for name in ("y", "k", "ward")}
    fits = [quiet_fit("y ~ k + (1|ward)", data, "poisson") for data in (table, columns)]
    expected = fits[0].simulate(seed=1)
    table.loc[:, "k"] = 0.0
    del table["ward"]
    columns["k"][:] = 0.0
    for fit in fits:
        assert fit.simulate(seed=1).equals(expected) and set(fit.data) == {"y", "k", "ward"}
    copy = pickle.loads(pickle.dumps(fits[0]))
    assert copy.simulate(seed=1).equals(expected) and set(copy.source.table) == {"y", "k", "ward"}


def test_an_edit_that_pandas_cannot_see_is_found(visits, quiet_fit):
    k = visits.k.to_numpy(copy=True)
    fit = quiet_fit("y ~ k + (1|g)", pd.DataFrame({"y": visits.y, "k": k, "g": visits.ward}, copy=False), "poisson")
    k[7] += 1
    with pytest.raises(hlik.InputError, match="changed since the fit"):
        fit.simulate()


def test_a_loaded_fit_takes_its_own_rows_in_any_form(visits, quiet_fit, tmp_path):
    table = visits.assign(
        y=pd.Categorical(np.where(visits.y > 1, "ill", "well"), ["well", "ill"]),
        site=pd.Categorical(visits.site, ["west", "east", "south", "north"]),
    )
    fit = quiet_fit("y ~ ns(k, df=2) + site + (1|ward)", table, "binomial")
    loaded = reloaded(fit, tmp_path)
    assert loaded.data is None and loaded.simulate(seed=1, data=table).equals(fit.simulate(seed=1))
    as_text = table.astype({"y": str, "site": str, "ward": str})
    assert loaded.simulate(seed=1, data=as_text).equals(fit.simulate(seed=1))
    assert loaded.simulate(seed=1, data=table[::-1]).index.equals(table.index[::-1])
    with pytest.raises(hlik.InputError, match="Pass the table"):
        loaded.simulate()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda table: table[1:], "1,199 complete rows"),
        (lambda table: table.assign(y=table.y + (table.index == 3)), "outcomes"),
        (lambda table: table.assign(age=table.age + (table.index == 3)), "covariates"),
        (lambda table: table.assign(days=2 * table.days), "offsets"),
        (lambda table: table.assign(ward=table.ward[::-1].to_numpy()), "groups"),
        (lambda table: table.assign(ward=table.ward + 1), "other levels of ward"),
        (lambda table: table.drop(columns="k"), "no column 'k'"),
    ],
)
def test_other_rows_are_refused_as_data(visits_fit, visits, change, reason):
    with pytest.raises(hlik.InputError, match=f"not the table.*{reason}"):
        visits_fit.simulate(data=change(visits))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coef": {"sex": 1}}, "Did you mean 'sexmale'"),
        ({"coef": [1, 2]}, "map names to numbers"),
        ({"sd": {"ward": -1}}, "negative"),
        ({"sd": {"ward": np.nan}}, "finite"),
        ({"dispersion": 2}, "no dispersion"),
        ({"keep": "wards"}, "Did you mean 'ward'"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_request_names_its_cause(visits_fit, options, message):
    with pytest.raises(hlik.InputError, match=message):
        visits_fit.simulate(**options)


def test_a_row_that_was_left_out_may_have_a_level_that_the_fit_lacks(visits, quiet_fit):
    table = visits.assign(y=visits.y.mask(visits.site == "west"))
    fit = quiet_fit("y ~ site + (1|ward)", table, "poisson")
    assert fit.simulate(seed=1, data=table).equals(fit.simulate(seed=1))


def test_a_large_design_matrix_is_never_made_whole(visits, quiet_fit, monkeypatch):
    small, large = (quiet_fit(f"y ~ {k} + (1|ward)", visits, "poisson", "agh1") for k in ("k", "ns(k, df=3)"))

    def outcomes():
        return [*large.simulate(seed=1), *large.simulate(seed=1, newdata=visits), small.lr_test(large).statistic]

    expected = outcomes()
    for module in ("hlik.formula.large", "hlik.result.new_rows"):
        monkeypatch.setattr(f"{module}.LAZY_FROM", 0)
    monkeypatch.setattr(LazyMatrix, "__array__", lambda *_, **__: pytest.fail("X was made whole."))
    assert_allclose(outcomes(), expected)
