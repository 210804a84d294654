"""Methods are compared on the data sets that all were given, and a failure counts against the one that failed."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from harness.own_measures import OwnMeasure
from harness.store import Results
from harness.store.publish import publish
from harness.summary import FILES, load, summarize
from harness.summary.ranking import rank
from harness.summary.study import Study

NESTED, CROSSED = "poisson-nested-100", "poisson-partcrossed-100"
BOTH = f"{NESTED},{CROSSED}"
LARGEST = OwnMeasure("largest", lambda estimate: estimate.max(), ("estimate",))


@pytest.fixture(scope="module")
def methods(invented):
    return {
        "hl11": invented.Invented(),
        "narrow": invented.Invented(spread=0.5, gives=("coef",)),
        "shifted": invented.Invented(bias=0.8, spread=0.6, statuses={2: "not_converged"}),
        "wide": invented.Invented(spread=3),
    }


@pytest.fixture(scope="module")
def full(invented, methods, tmp_path_factory):
    folder = invented.store(tmp_path_factory.mktemp("full"), BOTH, methods, range(1, 21))
    summarize(folder)
    return folder


@pytest.fixture(scope="module")
def with_copy(invented, methods, full, tmp_path_factory):
    """A copy of the published study, and in it a copy of one method on 5 data sets of one scenario."""
    place = tmp_path_factory.mktemp("copy")
    publish(Results(full), place / "published", FILES)
    folder = shutil.copytree(place / "published", place / "mine")
    invented.store(folder, NESTED, {"copy": methods["shifted"]}, range(1, 6))
    summarize(folder)
    return folder


def ranked(invented, folder, methods, replicates=12):
    summarize(invented.store(folder, NESTED, methods, range(1, replicates + 1)))
    return rank(Study.read(folder), "fixed").set_index("method")


def test_the_ranking_recovers_known_ratios(full):
    ranking = rank(Study.read(full), "fixed").set_index("method")
    assert (ranking.index[0], ranking.index[-1]) == ("narrow", "wide")
    assert ranking.ratio[["narrow", "hl11", "wide"]].tolist() == pytest.approx([0.25, 1, 9])
    assert ranking.ratio_mcse["wide"] == pytest.approx(0, abs=1e-9)  # pairing removes the shared noise
    assert ranking.is_clear[["narrow", "hl11", "wide"]].tolist() == [True, False, True]
    assert ranking.failures.to_dict() == {"narrow": 0, "hl11": 0, "shifted": 2, "wide": 0}
    assert "narrow" not in set(rank(Study.read(full), "variance").method)


def test_without_failures_the_ratio_and_its_error_are_the_paired_ones(invented, tmp_path):
    ranking = ranked(invented, tmp_path, {"hl11": invented.Invented(), "other": invented.Invented(bias=0.8)})
    paired = load(tmp_path).paired.query("group == 'fixed' and parameter == '(all)'").iloc[0]
    assert np.log(ranking.ratio["other"]) == pytest.approx(-paired.log_mse)
    assert ranking.ratio_mcse["other"] / ranking.ratio["other"] == pytest.approx(paired.log_mse_mcse)


def test_the_order_does_not_depend_on_the_reference(full):
    first, second = (rank(Study.read(full), "fixed", reference=name).set_index("method") for name in ("hl11", "wide"))
    assert first["rank"].equals(second["rank"])
    assert (first.ratio / second.ratio).to_numpy() == pytest.approx(9)


def test_a_copy_on_fewer_data_sets_ties_with_its_original(with_copy, full):
    table = pd.read_csv(with_copy / "ranking.csv")
    assert list(table) == ["scenarios", "group", "method", "rank", "mse_ratio", "mse_ratio_mcse", "n"]
    assert table.groupby("scenarios", sort=False).n.unique().map(list).tolist() == [[40], [5]]
    few = table[table.n == 5].drop(columns="scenarios").set_index(["method", "group"])
    assert list(few.loc["copy"].index) == ["fixed", "variance", "random"]
    pd.testing.assert_frame_equal(few.loc["copy"], few.loc["shifted"])
    pd.testing.assert_frame_equal(table[table.n == 40], pd.read_csv(full / "ranking.csv"))


def test_a_matched_study_has_the_tables_of_a_run_of_that_size(invented, methods, with_copy, tmp_path):
    summarize(invented.store(tmp_path, NESTED, methods | {"copy": methods["shifted"]}, range(1, 6)), [LARGEST])
    study = Study.read(with_copy, measures=[LARGEST]).matched()
    assert {name: len(found) for name, found in study.data_sets.items()} == {NESTED: 5, CROSSED: 20}
    assert set(study.estimates(NESTED).replicate) == {1, 2, 3, 4, 5}
    found, expected = study.only([NESTED]).tables, load(tmp_path)
    for name in ("paired", "accuracy", "status", "diagnostics"):
        pd.testing.assert_frame_equal(getattr(found, name).reset_index(drop=True), getattr(expected, name), atol=1e-6)
    both = found.summary.merge(expected.summary, "outer", on=["method", "group", "parameter", "measure"])
    lacking = both[both.n_x.isna()]
    assert set(lacking.group) == {"random"}  # published fits keep no random effects
    assert not {"bias", "mse", "coverage"} & set(lacking.measure)
    both = both.drop(lacking.index)
    assert both.value_x.to_numpy() == pytest.approx(both.value_y.to_numpy(), abs=1e-6)


def test_matching_follows_the_methods_and_never_adds_data_sets(with_copy):
    study = Study.read(with_copy)
    assert set(study.matched(["hl11", "wide"]).counts.fits) == {20}
    assert set(study.matched(replicates=3).counts.fits) == {3}
    assert set(study.matched().matched(["hl11"]).counts.fits[NESTED]) == {5}


@pytest.mark.parametrize("status", ["error", "timeout", "not_converged", "separated", "not_estimable"])
def test_failing_on_the_hardest_data_sets_does_not_help(invented, tmp_path, status):
    methods = {"hl11": invented.Invented(), "wide": invented.Invented(spread=1.1)}
    ranked(invented, tmp_path, methods)
    fits = Results(tmp_path).estimates().query("method == 'wide' and group == 'fixed'")
    hardest = ((fits.estimate - fits.truth) ** 2).groupby(fits.replicate).sum().nlargest(6).index
    ranking = ranked(invented, tmp_path, {"picky": replace(methods["wide"], statuses=dict.fromkeys(hardest, status))})
    assert ranking["rank"].to_dict() == {"hl11": 1, "wide": 2, "picky": 3}
    assert ranking.ratio["picky"] > ranking.ratio["wide"] == pytest.approx(1.21)
    assert set(ranking.n) == {12}


def test_a_data_set_that_holds_no_estimate_counts_against_none(invented, tmp_path):
    honest = invented.Invented(statuses={3: "not_estimable"})
    ranking = ranked(invented, tmp_path, {"hl11": honest, "bold": invented.Invented()})
    assert ranking[["rank", "failures", "n"]].to_numpy().tolist() == [[1, 0, 11]] * 2


def test_a_method_that_was_stopped_early_comes_last_and_costs_the_others_nothing(invented, tmp_path):
    broken = invented.Invented(statuses=dict.fromkeys(range(1, 11), "error"))
    invented.store(tmp_path, NESTED, {"broken": broken}, range(1, 11))
    ranking = ranked(invented, tmp_path, {"hl11": invented.Invented(), "exact": invented.Invented(spread=0)})
    assert ranking["rank"].to_dict() == {"exact": 1, "hl11": 2, "broken": 3}
    assert pd.read_csv(tmp_path / "ranking.csv").n.unique().tolist() == [12]


def test_diagnostics_are_summarized(full):
    fits = Results(full).fits(NESTED).query("method == 'shifted'")
    z = np.array([found["z"] for found in fits.diagnostics])
    row = load(full).diagnostics.query("scenario == @NESTED and method == 'shifted'").iloc[0]
    expected = [20, z.mean(), z.std(ddof=1) / np.sqrt(20), np.median(z), z.min(), z.max()]
    assert row[["n", "mean", "mcse", "median", "minimum", "maximum"]].tolist() == pytest.approx(expected)


def test_a_failure_is_not_charged_a_worse_methods_error(invented, tmp_path):
    methods = {"hl11": invented.Invented(), "flaky": invented.Invented(statuses={1: "error"})}
    before = ranked(invented, tmp_path, methods)
    after = ranked(invented, tmp_path, {"runaway": invented.Invented(spread=1000)})
    assert after.ratio["flaky"] == pytest.approx(before.ratio["flaky"])
    assert after["rank"].to_dict() == {"hl11": 1, "flaky": 2, "runaway": 3}


def test_a_folder_that_has_only_its_tables_keeps_their_measures(full, tmp_path):
    for name in (*FILES, "manifest.json"):
        shutil.copy(full / name, tmp_path)
    study = Study.read(tmp_path).matched()
    assert study.tables.summary.equals(load(full).summary)
    assert rank(study, "fixed").empty
