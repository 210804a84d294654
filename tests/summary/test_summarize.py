"""From stored fits to the tables on disk."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

from harness.store import Results
from harness.store.publish import publish
from harness.summary import FILES, closing_table, load, summarize
from harness.summary.scenario import summarize_scenario
from hlik import InputError

SCENARIOS = ["lessvar-nested-100", "poisson-nested-100"]
SELECTOR = ",".join(SCENARIOS)
REPLICATES = range(1, 13)
FAILURES = {1: "not_estimable", 2: "not_converged", 3: "error", 4: "separated", 5: "boundary"}


@pytest.fixture(scope="module")
def methods(invented):
    return {
        "hl11": invented.Invented(),
        "NA": invented.Invented(bias=0.5, spread=2, statuses=FAILURES),
        "007": invented.Invented(spread=0.5, gives=("coef",)),
        "wide": invented.Invented(spread=3, half_interval=0.3, label="[bold]wide"),
    }


@pytest.fixture(scope="module")
def study(invented, methods, tmp_path_factory):
    folder = invented.store(tmp_path_factory.mktemp("study"), SELECTOR, methods, REPLICATES)
    summarize(folder)
    return folder


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study, tmp_path / "copy")


def contents(folder):
    return {name: (folder / name).read_bytes() for name in FILES}


def test_the_two_public_tables_have_the_documented_columns(study):
    assert (study / "summary.csv").read_text().startswith("scenario,method,group,parameter,measure,value,mcse,n\n")
    assert (study / "status.csv").read_text().startswith("scenario,method,status,count,median_seconds\n")
    tables = load(study)
    assert set(tables.summary.group) == {"fixed", "variance", "random"}
    assert set(tables.summary.method) == {"hl11", "NA", "007", "wide"}
    assert (tables.status.groupby(["scenario", "method"])["count"].sum() == len(REPLICATES)).all()


def test_boundary_fits_count_and_other_failures_do_not(study):
    results, summary = Results(study), load(study).summary
    fits = results.estimates().query("method == 'NA' and replicate >= 5")
    expected = ((fits.estimate - fits.truth) ** 2).groupby([fits.scenario, fits.group, fits.parameter]).mean()
    found = summary.query("method == 'NA' and measure == 'mse'").set_index(["scenario", "group", "parameter"])
    assert (found.n == 8).all()
    assert found.value[expected.index].to_numpy() == pytest.approx(expected.to_numpy())
    effects = results.random_effects(SCENARIOS[0], "NA")["facility"]
    mse = np.mean((effects.estimate - effects.truth)[4:] ** 2)
    assert found.value[SCENARIOS[0], "random", "facility"] == pytest.approx(mse)
    assert set(load(study).paired.query("method == 'NA' or versus == 'NA'").n) == {8}


def test_a_method_gets_only_the_measures_that_its_estimates_allow(study):
    rows = load(study).summary.query("method == '007'")
    assert set(rows.group) == {"fixed"}
    assert set(rows.measure) == {"bias", "relative_bias", "std_bias", "mse", "median_abs_error", "emp_se"}


def test_a_methods_own_interval_decides_its_coverage(study):
    fits = Results(study).estimates(SCENARIOS[1]).query("method == 'wide' and group == 'fixed'")
    rows = load(study).summary.query("scenario == @SCENARIOS[1] and method == 'wide' and group == 'fixed'")
    expected = ((fits.estimate - fits.truth).abs() <= 0.3).groupby(fits.parameter).mean()
    assert rows[rows.measure == "coverage"].value.to_numpy() == pytest.approx(expected.to_numpy())


def test_the_bytes_do_not_depend_on_the_order_of_storing(invented, methods, study, tmp_path):
    for replicates in (REPLICATES[:5:-1], REPLICATES[:6]):
        for name in reversed(methods):
            invented.store(tmp_path, ",".join(SCENARIOS[::-1]), {name: methods[name]}, replicates)
        summarize(tmp_path)
    assert contents(tmp_path) == contents(study)


def test_only_changed_scenarios_are_summarized_again(invented, methods, copy, monkeypatch):
    read = []
    monkeypatch.setattr(
        "harness.summary.update.summarize_scenario", lambda *given: read.append(given[1]) or summarize_scenario(*given)
    )
    written = [(copy / name).stat().st_mtime_ns for name in FILES]
    summarize(copy)
    assert not read
    assert [(copy / name).stat().st_mtime_ns for name in FILES] == written
    invented.store(copy, SCENARIOS[0], methods, [13])
    summarize(copy)
    assert read == SCENARIOS[:1]
    updated = contents(copy)
    for name in FILES:
        (copy / name).unlink()
    summarize(copy)
    assert contents(copy) == updated


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_table_is_rebuilt(study, copy, name):
    (copy / name).write_bytes((copy / name).read_bytes()[:150])
    summarize(copy)
    assert contents(copy) == contents(study)


def test_a_method_added_to_a_compact_copy_is_summarized_as_in_the_full_folder(invented, copy, tmp_path):
    publish(Results(copy), tmp_path / "published", FILES)
    mine = shutil.copytree(tmp_path / "published", tmp_path / "mine")
    assert Results(mine).random_effects(SCENARIOS[0], "hl11") is None
    for folder in (copy, mine):
        invented.store(folder, SELECTOR, {"new": invented.Invented(bias=1)}, REPLICATES)
        summarize(folder)
    for name in ("summary.csv", "status.csv", "paired.csv", "accuracy.csv"):
        assert (mine / name).read_bytes() == (copy / name).read_bytes()


def test_a_compact_copy_that_lost_its_random_effect_summaries_says_so(invented, copy, tmp_path):
    publish(Results(copy), tmp_path / "published", FILES)
    (tmp_path / "published" / "summary.csv").unlink()
    with pytest.raises(InputError, match=r"Copy summary\.csv"):
        summarize(tmp_path / "published")


def test_a_study_in_which_every_fit_failed_has_a_status_and_no_measures(invented, tmp_path):
    invented.store(tmp_path, SCENARIOS[0], {"broken": invented.Invented(statuses={1: "crashed"})}, [1])
    summarize(tmp_path)
    assert load(tmp_path).summary.empty
    assert pd.read_csv(tmp_path / "status.csv").status.tolist() == ["crashed"]
    assert closing_table(tmp_path).row_count == 1


def test_the_closing_table_fits_a_terminal(study):
    console = Console(width=80, record=True)
    console.print(closing_table(study))
    rows = [line.split() for line in console.export_text().splitlines()]
    assert sum(row[:2] == ["NA", "8/12"] for row in rows) == 2


@pytest.mark.parametrize(("version", "lacking"), [(1, ["truth", "warnings"]), (2, []), (3, [])])
def test_a_summary_of_an_earlier_format_gains_what_it_lacks(study, copy, version, lacking):
    index = json.loads((copy / "summary.json").read_text())
    for name in (*lacking, "diagnostics", "ranking"):
        (copy / f"{name}.csv").unlink()
        index["files"].pop(f"{name}.csv", None)
    (copy / "summary.json").write_text(json.dumps(index | {"format_version": version}))
    assert load(copy).truth.empty == (version == 1)
    assert load(copy).diagnostics.empty
    summarize(copy)
    assert contents(copy) == contents(study)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_is_read_and_a_newer_one_is_refused(tmp_path, version):
    folder = shutil.copytree(Path(__file__).with_name(f"format_{version}"), tmp_path / "old")
    tables = load(folder)
    assert len(tables.truth) == (0 if version == 1 else 3)
    assert tables.status["count"].tolist() == [4, 4]
    assert tables.paired.query("group == 'fixed'").log_mse.to_numpy() == pytest.approx(np.log(1 / 4))
    assert len(tables.diagnostics) == (0 if version < 4 else 2)
    assert len(tables.random_errors) == (8 if version == 1 else 16)
    (folder / "summary.json").write_text(json.dumps({"format_version": 5}))
    with pytest.raises(InputError, match="format 5"):
        load(folder)
