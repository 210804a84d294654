"""What is stored is never computed twice, deleted or mixed with something else."""

import json
import shutil
from dataclasses import replace

import pytest

import scenarios
from harness import Results
from harness.run import pool
from harness.store import tables
from hlik import InputError

FITS = "fits/lessvar-nested-100/first/000001-000050.parquet"


def test_steps_workers_and_order_do_not_change_the_summary(lab, unbroken):
    lab.run(methods="second", replicates=4)
    lab.run(methods="second,first", jobs=2)
    assert lab.summary() == unbroken.summary()
    assert sorted(lab.calls()) == ["first"] * 6 + ["second"] * 6


def test_a_kill_and_two_jobs_do_not_change_a_search(search, unbroken_search):
    search.order(mean={"fault": "hang", "calls": [40]})  # some rounds after the grid
    run = search.start()
    search.wait_until(lambda: search.words("hanging.log"))
    run.kill()
    search.wait_for_end(search.words("hanging.log"))
    assert Results(search.results).searched
    search.run(jobs=2)
    assert search.answers() == unbroken_search.answers()


def test_other_scenarios_and_methods_do_not_change_a_fit(lab, unbroken):
    results = lab.run(["morevar-nested-100", lab.scenario], methods="third,first", replicates=tables.BLOCK + 1)
    wanted = "method == 'first' and replicate <= 6"
    ours, theirs = results.estimates(lab.scenario).query(wanted), Results(unbroken.results).estimates().query(wanted)
    assert ours.estimate.tolist() == theirs.estimate.tolist()
    assert results.estimates().groupby(["scenario", "method", "replicate"]).estimate.first().is_unique
    assert len(results.fits()) == 4 * (tables.BLOCK + 1)


def test_a_stored_run_starts_no_worker_and_fewer_deletes_nothing(finished, monkeypatch):
    before = finished.snapshot()
    monkeypatch.delattr(pool, "WorkerProcess")
    monkeypatch.delattr(scenarios.Scenario, "simulate")
    finished.run(methods="second,first")
    finished.run(methods="second", replicates=2)
    assert finished.snapshot() == before


def test_another_seed_is_refused(finished):
    before = finished.snapshot()
    with pytest.raises(InputError, match=r"seed 1, but this run has seed 2.*--seed 1"):
        finished.run(seed=2)
    assert finished.snapshot() == before


def test_the_seed_matters_and_a_folder_remembers_it(lab, unbroken):
    lab.run(seed=0)
    assert lab.run().manifest["seed"] == 0
    assert lab.summary() != unbroken.summary()


def test_a_changed_definition_is_refused_by_key(finished):
    before = finished.snapshot()
    [scenario] = scenarios.select(finished.scenario)
    with pytest.raises(InputError, match=r"sd\.patient was 1\.0, now 2\.0.*new name"):
        finished.run([replace(scenario, sd=replace(scenario.sd, patient=2.0))])
    assert finished.snapshot() == before


def test_a_changed_plugin_is_refused_until_refitted(finished):
    before = finished.snapshot()
    finished.plugin.write_text(finished.plugin.read_text().replace("np.ones(columns)", "np.full(columns, 2.0)"))
    with pytest.raises(InputError, match=r"source of first, second has changed.*--refit first,second"):
        finished.run()
    assert finished.snapshot() == before
    estimates = finished.run(methods="first", refit="first", replicates=2).estimates().query("group == 'fixed'")
    assert estimates.groupby("method").se.max().to_dict() == {"first": 2, "second": 1}
    assert estimates.groupby("method").replicate.max().to_dict() == {"first": 2, "second": 6}


def test_a_plugin_that_only_failed_can_simply_be_mended(lab, unbroken):
    sound = lab.plugin.read_text()
    lab.plugin.write_text(sound.replace("rng.random()", "rng.rand()"))
    assert set(lab.run().fits().status) == {"error"}
    lab.plugin.write_text(sound)
    lab.run()
    assert lab.summary() == unbroken.summary()


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("file", "damage", "refits"),
    [
        (FITS, lambda path: path.write_bytes(path.read_bytes()[:500]), 6),
        (FITS, flip_a_bit, 6),
        (FITS, lambda path: shutil.copy(str(path).replace("/first/", "/second/"), path), 6),
        ("datasets/lessvar-nested-100/000001-000050.parquet", lambda path: path.write_bytes(b""), 0),
        ("manifest.json", lambda path: path.write_text("{"), 0),
    ],
    ids=["cut short", "one bit", "misplaced", "empty", "manifest"],
)
def test_a_damaged_file_is_named_set_aside_and_recomputed(finished, unbroken, command, file, damage, refits):
    damage(finished.results / file)
    damaged = (finished.results / file).read_bytes()
    (finished.results / "summary.csv").unlink()
    code, output, _ = command(*finished.arguments())
    assert code == 0
    assert f"{file} is damaged" in output
    assert [path.read_bytes() for path in (finished.results / "damaged").iterdir()] == [damaged]
    assert finished.calls() == ["first"] * refits
    assert finished.summary() == unbroken.summary()


def test_a_damaged_summary_is_written_again(finished, unbroken):
    (finished.results / "summary.csv").write_bytes(unbroken.summary()[:300])
    finished.run()
    assert finished.summary() == unbroken.summary()


def test_a_lost_manifest_does_not_let_another_seed_in(finished):
    (finished.results / "manifest.json").unlink()
    with pytest.raises(InputError, match="seed 1, but this run has seed 2"):
        finished.run(seed=2)


@pytest.mark.parametrize("file", ["manifest.json", FITS])
def test_a_newer_format_is_refused_and_left_alone(finished, command, file):
    path = finished.results / file
    if file == FITS:
        table, stamp = tables.read(path)
        tables.write(path, table, stamp | {"format_version": 99})
    else:
        path.write_text(json.dumps({"format_version": 99}))
    before = finished.snapshot()
    for arguments in (finished.arguments(), ["--figures"]):
        code, _, error = command(*arguments)
        assert code == 2
        assert "format version 99, which is newer" in error
    assert finished.snapshot() == before
