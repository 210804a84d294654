"""The stored format, and published copies."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import scenarios
from harness import Results, run_study
from harness.run.options import reports_folder
from harness.run.streams import Streams
from harness.store import tables
from harness.store.files import DamagedFileError
from harness.store.tables import Series
from hlik import InputError

SAMPLES = Path(__file__).parent / "samples"
PAPER = Path(__file__).parents[2] / "results" / "paper"


@pytest.mark.parametrize("sample", ["format-1", "format-1-published"])
def test_stored_samples_still_read_and_their_seed_still_gives_their_numbers(unbroken, sample):
    stored, fresh = Results(SAMPLES / sample), Results(unbroken.results)
    expected = fresh.estimates().query("method == 'first' and replicate <= 2")
    pd.testing.assert_frame_equal(stored.estimates(), expected, rtol=1e-12)
    assert stored.structure(unbroken.scenario) == fresh.structure(unbroken.scenario)[:2]
    effects = stored.random_effects(unbroken.scenario, "first")
    if sample == "format-1":
        expected = fresh.random_effects(unbroken.scenario, "first")["patient"]
        np.testing.assert_array_equal(effects["patient"].estimate, expected.estimate[:2])
    else:
        assert effects is None


def test_no_flipped_bit_changes_a_number_unnoticed(finished):
    results, series = Results(finished.results), Series(finished.scenario, "first")
    [path] = results.block_files(series)
    sound, expected = path.read_bytes(), str(results.block(path, series).to_pylist())
    noticed = 0
    for position in np.random.default_rng(0).choice(8 * len(sound), 500, replace=False):
        data = bytearray(sound)
        data[position // 8] ^= 1 << position % 8
        path.write_bytes(data)
        try:
            assert str(results.block(path, series).to_pylist()) == expected
        except DamagedFileError:
            noticed += 1
    assert noticed > 250


def test_a_page_that_counts_too_few_values_is_noticed(finished):
    results, series = Results(finished.results), Series(finished.scenario, "first")
    [path] = results.block_files(series)
    data, columns = bytearray(path.read_bytes()), pq.read_metadata(path).row_group(0)
    [column] = (c for c in map(columns.column, range(columns.num_columns)) if c.path_in_schema.startswith("estimate"))
    count = data.index(bytes([0x15, 2 * column.num_values]), column.data_page_offset + 8) + 1  # Thrift doubles it
    data[count] -= 2
    path.write_bytes(data)
    with pytest.raises(DamagedFileError, match="values are missing"):
        results.block(path, series)


def test_true_random_effects_line_up_when_facilities_go_unvisited(lab):
    [usual] = scenarios.select(lab.scenario)
    sparse = replace(usual, name="sparse", patients=12, facilities=30)
    effects = lab.run([sparse], methods="first").random_effects("sparse", "first")["facility"]
    assert np.isnan(effects.truth).any()
    for replicate, estimate, truth in zip(effects.replicates.tolist(), effects.estimate, effects.truth, strict=True):
        expected = sparse.simulate(Streams(1, "sparse", replicate).data()).truth.ranef["facility"]
        np.testing.assert_allclose(truth[~np.isnan(estimate)], expected, rtol=1e-6)


@pytest.fixture
def paper(finished, command):
    (finished.results / "case_study").mkdir()
    (finished.results / "case_study" / "note.txt").write_text("kept")
    assert command("--publish", "results/paper")[0] == 0
    return finished.folder / "results" / "paper"


def test_a_published_folder_has_the_same_numbers_and_never_changes(finished, paper, command):
    before = finished.snapshot(paper)
    assert not tables.blocks_in(paper)
    assert (paper / "summary.csv").read_bytes() == finished.summary()
    assert (paper / "case_study" / "note.txt").read_text() == "kept"
    pd.testing.assert_frame_equal(Results(paper).estimates(), Results(finished.results).estimates())
    with pytest.raises(InputError, match="Work on a copy"):
        finished.run(results=paper)
    assert command("--case-study", 1, "--results", paper)[0] == 2
    assert command("--figures", "--results", paper)[0] == 0
    assert (finished.folder / "reports/paper/index.html").exists()
    assert finished.snapshot(paper) == before
    assert finished.calls() == []


def test_a_method_added_to_a_published_copy_is_all_that_runs(finished, paper):
    mine = shutil.copytree(paper, finished.folder / "mine")
    finished.run(results=mine, methods="first,second,third")
    assert finished.calls() == ["third"] * 6
    finished.run(methods="third")
    assert (mine / "summary.csv").read_bytes() == finished.summary()
    refitted = finished.run(results=mine, methods="first", refit="first", replicates=2)
    assert refitted.fits().method.value_counts().to_dict() == {"first": 2, "second": 6, "third": 6}
    assert len(refitted.random_effects(finished.scenario, "first")["patient"].replicates) == 2


def test_a_copy_named_paper_does_not_draw_over_the_published_report(finished, paper):
    assert reports_folder(paper, None) == Path("reports/paper")
    assert reports_folder(finished.folder / "backup" / "paper", None) == Path("reports/paper-copy")


def test_publishing_replaces_only_a_published_folder(finished, paper, command):
    assert command("--publish", paper)[0] == 0
    (finished.folder / "thesis").mkdir()
    (finished.folder / "thesis" / "chapter.txt").write_text("mine")
    for target in ("thesis", "results", "results/local"):
        assert command("--publish", target)[0] == 2
    assert (finished.folder / "thesis" / "chapter.txt").exists()


@pytest.mark.skipif(not (PAPER / "fits.parquet").exists(), reason="results/paper has not been published")
def test_refitting_published_replicates_gives_the_stored_numbers(tmp_path):
    published = Results(PAPER)
    names = ["poisson-partcrossed-1000", "lessvar-nested-100", "morevar-morecrossed-1000"]
    methods = [name for name in published.methods if not name.startswith("nuts") and not name.endswith("-profile")]
    seed = published.manifest["seed"]
    fresh = run_study(names, methods=methods, replicates=2, seed=seed, jobs=1, results=tmp_path, figures=False)
    stored = published.estimates().query("scenario in @names and method in @methods and replicate <= 2")
    ours, stored = fresh.estimates(), stored.reset_index(drop=True)
    assert ours.status.tolist() == stored.status.tolist()
    # Where a fit did not converge, its last iterate may depend on the processor's rounding.
    counted = stored.status.isin(["converged", "boundary"])
    assert counted.mean() > 0.5
    # A later revision of a method keeps its estimates, but may have other intervals and tests, and pagh other errors.
    sources = [
        {name: results.manifest["methods"][name]["source"] for name in methods} for results in (published, fresh)
    ]
    revised = stored.method.map(sources[0]) != stored.method.map(sources[1])
    for table in (ours, stored):
        table.loc[revised, ["lower", "upper", "p_value"]] = np.nan
        table.loc[revised & (stored.method == "pagh") & (stored.group == "fixed"), "se"] = np.nan
    pd.testing.assert_frame_equal(ours[counted], stored[counted], rtol=1e-4, atol=1e-5)
