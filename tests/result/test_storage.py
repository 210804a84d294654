"""Saving and loading."""

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import hlik

SAMPLES = Path(__file__).parent / "data"
INDEXES = {
    "range": lambda n: pd.RangeIndex(2, 2 * n + 2, 2, name="file row"),
    "repeated text": lambda n: pd.Index([f"r{i // 2}" for i in range(n)]),
    "dates": lambda n: pd.date_range("2020-01-01", periods=n, tz="UTC"),
    "two levels": lambda n: pd.MultiIndex.from_product([["a", "b"], range(n // 2)], names=["arm", None]),
}


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in (members | change(members)).items():
            if content is not None:
                archive.writestr(name, content)
    return target


@pytest.fixture
def saved(spline_fit, tmp_path):
    spline_fit.save(tmp_path / "saved.hlik")
    return tmp_path / "saved.hlik"


@pytest.mark.parametrize("index", INDEXES)
def test_a_loaded_fit_answers_exactly_as_the_original(visits, quiet_fit, tmp_path, index):
    table = visits.assign(age=visits.age.mask(visits.index == 7), twice=2 * visits.k).set_axis(INDEXES[index](1200))
    formula = "cbind(y, days) ~ ns(age, df=3) + k + twice + site + (1|ward/patient)"
    fit = quiet_fit(formula, table, "binomial")
    fit.save(tmp_path / "new folder" / "fit")
    loaded = hlik.load(tmp_path / "new folder" / "fit")
    assert loaded.summary() == fit.summary() and loaded.timings == fit.timings
    assert_series_equal(loaded.predict(table[20:25]), fit.predict(table[20:25]), check_exact=True)
    assert_series_equal(loaded.residuals(), fit.residuals(), check_exact=True, check_freq=False)
    assert_frame_equal(loaded.ranef_table(), fit.ranef_table(), check_exact=True)
    assert_frame_equal(loaded.risk_curve("age").table, fit.risk_curve("age").table, check_exact=True)
    assert loaded.lr_test(quiet_fit(formula.replace("+ site", ""), table, "binomial")).df == 3


def test_an_index_of_mixed_types_comes_back_as_text(visits, quiet_fit, tmp_path):
    quiet_fit("y ~ (1|ward)", visits.rename(index={1: "one"}), "poisson").save(tmp_path / "fit")
    assert hlik.load(tmp_path / "fit").fitted.index[:3].tolist() == ["0", "one", "2"]


def test_the_stored_sample_of_version_1_still_loads(r):
    fit = hlik.load(SAMPLES / "version-1.hlik")
    new = pd.DataFrame(r["new"])
    assert_allclose(fit.predict(new), new["mean"], rtol=2e-3)
    assert_allclose(fit.residuals()[:12], r["poisson"]["residuals"]["deviance"], atol=1e-3)
    assert fit.aic == pytest.approx(r["poisson"]["aic"], abs=1e-3)


def test_a_gaussian_fit_of_version_1_predicts_as_it_did_and_can_be_refitted(sleep):
    fit, table = (
        hlik.load(SAMPLES / "version-1-gaussian.hlik"),
        sleep.assign(twice=2 * sleep.Days),
    )
    with pytest.warns(hlik.FitWarning, match="dropped twice as aliased"):
        assert_allclose(fit.predict(table[:2]), [292.1888146767212, 302.65610063631715], rtol=1e-14)
    assert "df" not in fit.coef_table() and "232 to 271" in fit.summary()
    assert fit.simulate(seed=1, data=table).notna().all()


def test_the_stored_sample_of_version_2_still_loads(sleep):
    """Reaction ~ Days + twice + (Days|Subject), by hl01 with the weights w."""
    fit, table = hlik.load(SAMPLES / "version-2.hlik"), sleep.assign(twice=2 * sleep.Days)
    assert_allclose(fit.predict(table[:2]), [248.04394528299883, 268.77095400683055], rtol=1e-14)
    assert_allclose(fit.corr, -0.09949006598749982, rtol=1e-14)
    assert_allclose(fit.coef_table()["df"], 17, rtol=1e-3)
    assert_allclose(fit.residuals(), np.sqrt(table.w) * (table.Reaction - fit.predict(table)))
    assert fit.simulate(seed=1, data=table).notna().all()
    with pytest.warns(hlik.FitWarning, match="no estimate"):
        assert fit.predict(table[:1].assign(twice=1)).isna().all()


@pytest.mark.parametrize("version", [3, 4, 5, 6, 7])
def test_the_stored_samples_of_later_versions_still_load(sleep, version):
    """data/save_sample.py made them. The density is the lognormal, so each is a Gaussian fit of the logarithm."""
    fit = hlik.load(SAMPLES / f"version-{version}.hlik")
    table = sleep.assign(twice=2 * sleep.Days, Reaction=np.log(sleep.Reaction))
    same = hlik.fit("Reaction ~ Days + (Days|Subject)", table, "gaussian", "agh1")
    assert_allclose(fit.coef, same.coef, rtol=1e-4)
    assert_allclose(fit.fitted, np.exp(same.fitted + same.dispersion**2 / 2), rtol=1e-4)
    assert fit.aliased == ("twice",) and fit.aliasing is not None
    if version < 4:
        assert fit.solution.joint_cov is None
    else:
        labels, matrix = fit.solution.joint_cov
        kept = np.not_equal(labels, "twice")
        assert_allclose(matrix[kept][:, kept].diagonal(), same.solution.joint_cov.matrix.diagonal(), rtol=1e-2)


def in_format(version, source, target):
    def header(members):
        content = json.loads(members["fit.json"]) | {"version": version}
        later = {name for name, first in {"joint_cov.npy": 4, "coef_slopes.npy": 5}.items() if version < first}
        content["members"] = [name for name in content["members"] if name not in later]
        if version < 5:
            del content["implied_slopes"], content["errors"], content["summaries"]
        if version < 4:
            del content["joint_labels"]
        if version < 3:
            del content["members"]
        return {"fit.json": json.dumps(content)} | dict.fromkeys(later)

    return rewritten(source, target, header)


def assert_every_member_matters(path, target):
    hlik.load(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    changes = [{name: None} for name in members] + [{name: None, f"_{name}": members[name]} for name in members]
    for change in [*changes, {"ranef-9.npy": members["coef.npy"]}]:
        with pytest.raises(hlik.InputError, match="damaged"):
            hlik.load(rewritten(path, target, lambda _, change=change: change))


@pytest.mark.parametrize("sample", sorted(SAMPLES.parents[1].glob("*/data/*.hlik")), ids=lambda path: path.name)
def test_a_stored_sample_with_a_member_too_few_or_too_many_is_refused(sample, tmp_path):
    assert_every_member_matters(sample, tmp_path / "damaged")


@pytest.mark.parametrize("version", [2, 3, 4, 5])
@pytest.mark.parametrize(
    ("outcome", "weights"),
    [("cbind(incidence, size - incidence)", None), ("cbind(incidence, size - incidence)", "period"), ("share", "size")],
)
def test_trials_and_weights_cannot_go_missing(cbpp, quiet_fit, tmp_path, version, outcome, weights):
    table = cbpp.assign(share=cbpp.incidence / cbpp["size"], period=cbpp.period.astype(int))
    quiet_fit(f"{outcome} ~ (1|herd)", table, "binomial", weights=weights).save(tmp_path / "fit")
    assert_every_member_matters(in_format(version, tmp_path / "fit", tmp_path / "old"), tmp_path / "damaged")


def test_a_fit_of_any_family_can_keep_its_degrees_of_freedom(cbpp, quiet_fit, tmp_path):
    fit = quiet_fit("cbind(incidence, size - incidence) ~ period + (1|herd)", cbpp, "binomial")
    fit.save(tmp_path / "fit")
    assert fit.solution.covariance_slopes is not None
    np.testing.assert_equal(vars(hlik.load(tmp_path / "fit").solution), vars(fit.solution))
    assert_every_member_matters(tmp_path / "fit", tmp_path / "damaged")


def test_a_fit_of_version_1_that_was_saved_again_in_version_2_still_loads(tmp_path):
    first = hlik.load(SAMPLES / "version-1-gaussian.hlik")
    first.save(tmp_path / "fit")
    assert hlik.load(in_format(2, tmp_path / "fit", tmp_path / "old")).summary() == first.summary()


def test_a_directory_that_hides_its_last_entries_is_refused(sleep, quiet_fit, tmp_path):
    quiet_fit("Reaction ~ Days + (1|Subject)", sleep, "gaussian").save(tmp_path / "fit")
    content = bytearray(in_format(2, tmp_path / "fit", tmp_path / "old").read_bytes())
    content[content.rindex(b"ranef_se-0.npy") - 13] ^= 1  # its comment is now 256 bytes long
    (tmp_path / "old").write_bytes(content)
    with pytest.raises(hlik.InputError, match="damaged"):
        hlik.load(tmp_path / "old")


def test_every_field_of_a_solution_is_saved(slope_fit, tmp_path):
    extras = {"extra": {"power": 1.5}, "extra_se": {"power": np.nan}, "monte_carlo_error": {"loglik": 0.1}}
    solution = replace(slope_fit.solution, solver="iterative", **extras)
    replace(slope_fit, solution=solution).save(tmp_path / "fit")
    np.testing.assert_equal(vars(hlik.load(tmp_path / "fit").solution), vars(solution))


def test_a_newer_version_is_refused(saved, tmp_path):
    newer = rewritten(
        saved, tmp_path / "newer", lambda _: {"fit.json": json.dumps({"format": "hlik fit", "version": 8})}
    )
    with pytest.raises(hlik.InputError, match=r"format 8.*Upgrade"):
        hlik.load(newer)


def test_a_pickled_array_is_not_unpickled(saved, tmp_path):
    buffer = io.BytesIO()
    np.save(buffer, np.array([1.0] * 6, dtype=object), allow_pickle=True)
    with pytest.raises(hlik.InputError, match="damaged"):
        hlik.load(rewritten(saved, tmp_path / "pickled", lambda _: {"coef.npy": buffer.getvalue()}))


@pytest.mark.parametrize("member", ["coef", "cov", "eta", "ranef-0"])
def test_arrays_that_do_not_fit_together_are_refused(saved, tmp_path, member):
    buffer = io.BytesIO()
    np.save(buffer, np.zeros(2))
    with pytest.raises(hlik.InputError, match="damaged"):
        hlik.load(rewritten(saved, tmp_path / "short", lambda _: {f"{member}.npy": buffer.getvalue()}))


def test_a_file_that_is_absent_foreign_or_cut_short_is_named(saved, tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    (tmp_path / "cut").write_bytes(saved.read_bytes()[:2000])
    for name in ("absent", "table.csv", "cut"):
        with pytest.raises(hlik.InputError, match=name):
            hlik.load(tmp_path / name)


def test_an_interrupted_save_spares_the_old_file(spline_fit, saved, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        spline_fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
