import json
import shutil

import numpy as np
import pytest

import hlik.formula
from harness import case_study
from harness.paper.case_study import programs
from harness.paper.case_study.fitting import attempt
from harness.paper.case_study.plan import FORMULAS, Job, patients_at, plan
from harness.paper.case_study.store import Store
from harness.store.files import locked
from scenarios import cohort

SIZE = 0.1


def run(folder, sizes=(SIZE,), **options):
    lines = []
    case_study.run(folder, sizes, nuts=False, say=lines.append, **options)
    return lines


def files(folder):
    return {path.name: path.read_bytes() for path in (folder / "case_study").glob("**/*.json")}


def estimates(folder):
    return {job: record.estimates for job, record in Store(folder).records().items()}


@pytest.fixture(scope="module", autouse=True)
def without_repeats():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "harness.paper.case_study.running.plan", lambda *given: [j for j in plan(*given) if j.repeat == 1]
        )
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(folder, seed=5)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "results")


def test_sizes_are_parsed():
    assert case_study.parse_sizes("100, 1%,0.30,1") == [0.3, 1, 100]
    assert [patients_at(size) for size in (1, 100)] == [31_235, 3_123_457]


@pytest.mark.parametrize("sizes", ["", "0", "-1", "101", "ten", "nan", "1,,10", "0.001", [], [None]])
def test_bad_sizes_are_refused_before_any_work(sizes, tmp_path):
    with pytest.raises(hlik.InputError, match="such as 1,10,100"):
        run(tmp_path / "results", sizes)
    assert not (tmp_path / "results").exists()


def test_the_plan_follows_the_paper():
    jobs = plan([1, 10, 100], cores=8)
    assert len({job.name for job in jobs}) == len(jobs)
    assert [job for job in jobs if job.method == "nuts"] == [jobs[-1]] == [Job(1, "facility", "nuts", 2)]
    assert {job.size for job in jobs if job.method == "agh9"} == {1, 10}
    assert {(job.model, job.threads) for job in jobs if job.size == 100} == {("both", 1), ("both", 2)}
    assert {job.threads for job in plan([1], cores=1)} == {1}
    assert set(plan([10], cores=8)) < set(jobs)


def test_what_is_stored_is_the_fit(finished):
    records = Store(finished).records()
    assert not [record.messages for record in records.values() if record.status == "error"]
    table = cohort.simulate_cohort(patients_at(SIZE), seed=5).table
    model = hlik.formula.build(FORMULAS["both"], table, family="poisson").model
    direct, record = hlik.estimate(model, "hl11"), records[Job(SIZE, "both", "hl11")]
    finite = np.isfinite(direct.se)
    assert np.array(record.estimates.coef, dtype=float)[finite] == pytest.approx(direct.coef[finite], rel=1e-5)
    assert record.estimates.sd == pytest.approx(direct.sd, rel=1e-5)
    labels = map(str, sorted(table.facility.unique()))
    effects = dict(zip(labels, direct.ranef["facility"], strict=True))
    assert record.estimates.facility_effects == pytest.approx(effects, abs=1e-5)
    assert (record.sample["visits"], record.sample["deaths"]) == (len(table), table.died.sum())

    basis = hlik.formula.natural_spline([*Store(finished).setting().potassium, 4.0], (3, 5), (2, 8))
    assert record.estimates.curve["ratio"] == pytest.approx(
        np.exp((basis[:-1] - basis[-1]) @ direct.coef[1:4]), rel=1e-4
    )
    assert max(map(len, files(finished).values())) < 20_000


def test_a_finished_run_does_nothing(folder, monkeypatch):
    before = files(folder)
    monkeypatch.delattr("harness.paper.case_study.running.simulate_cohort")
    assert "0 fits to make" in run(folder)[0]
    assert files(folder) == before


def test_an_interrupted_run_resumes(finished, tmp_path):
    def interrupt(line):
        if line.startswith("[4/"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        case_study.run(tmp_path, [SIZE], 5, nuts=False, say=interrupt)
    kept = files(tmp_path)
    assert "4 stored" in run(tmp_path)[0]
    assert kept.items() < files(tmp_path).items()
    assert estimates(tmp_path) == estimates(finished)


def test_another_seed_is_refused_even_without_the_setting(folder):
    for _ in range(2):
        before = files(folder)
        with pytest.raises(hlik.InputError, match=r"for seed 5, not 6\. Go on with --seed 5"):
            run(folder, seed=6)
        assert files(folder) == before
        (folder / "case_study/setting.json").unlink(missing_ok=True)


def test_a_changed_cohort_is_refused(folder, monkeypatch):
    monkeypatch.setitem(cohort.SD, "patient", 0.5)
    with pytest.raises(hlik.InputError, match=r"sd\.patient was 0\.234, now 0\.5"):
        run(folder)


@pytest.mark.parametrize("name", ["setting.json", "fits/0.1-both-hl11-threads1-repeat1.json"])
@pytest.mark.parametrize(
    "damage", [lambda text: text[:100], lambda text: "[]", lambda text: text.replace('"seed":5', '"seed":7')]
)
def test_a_damaged_file_is_named_set_aside_and_made_again(folder, finished, tmp_path, name, damage):
    path = folder / "case_study" / name
    path.write_text(damage(path.read_text()))
    with pytest.raises(hlik.InputError, match=f"{path.name} is damaged"):
        case_study.present(folder, tmp_path / "reports")
    assert f"{path} is damaged" in run(folder)[0]
    assert len(list((folder / "case_study/damaged").iterdir())) == 1
    assert estimates(folder) == estimates(finished)
    assert Store(folder).setting() == Store(finished).setting()


def test_a_newer_format_is_refused_and_left_alone(folder):
    path = Store(folder).fit_files()[0]
    path.write_text(json.dumps({"format": 2}))
    with pytest.raises(hlik.InputError, match="Upgrade hlik"):
        run(folder)
    assert path.exists()


def test_one_run_at_a_time(folder):
    with locked(folder), pytest.raises(hlik.InputError, match="Another run"):
        run(folder)


def test_failures_are_stored_shown_and_retried(finished, tmp_path, monkeypatch):
    def out_of_memory(*arguments, **options):
        raise MemoryError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(hlik, "fit", out_of_memory)
        assert "error in" in run(tmp_path, seed=5)[1]
    shown = case_study.present(tmp_path, tmp_path / "reports")
    assert not shown.plates and shown.seconds.empty
    assert set(shown.tables[-1].cells["Message"]) == {"MemoryError: no room"}
    assert "0 fits to make" in run(tmp_path)[0]
    run(tmp_path, retry=True)
    assert estimates(tmp_path) == estimates(finished)


def test_nuts_keeps_its_draws_and_a_credible_band():
    table = cohort.simulate_cohort(patients_at(0.05)).table
    found = attempt(Job(0.05, "facility", "nuts"), table, seed=1, columns=18)["estimates"]
    draws = np.array(found.potassium_draws)
    assert draws.mean(axis=1) == pytest.approx(found.coef[1:4], abs=1e-3)
    basis = hlik.formula.natural_spline([2.5, 4.0], (3, 5), (2, 8))
    ratios = np.exp((basis[0] - basis[1]) @ draws)
    assert np.mean(ratios < found.curve["lower"][0]) == pytest.approx(0.025, abs=0.002)
    assert np.mean(ratios > found.curve["upper"][0]) == pytest.approx(0.025, abs=0.002)


def test_the_extra_runs_use_their_own_cohort_and_leave_out_a_missing_program(folder, monkeypatch):
    jobs = [Job(SIZE, "facility", "hl11"), Job(SIZE, "facility", "glmer")]
    monkeypatch.setattr("harness.paper.case_study.running.extra_plan", lambda cores: jobs)
    monkeypatch.setattr(programs, "r_version", lambda package: None)
    before, lines = estimates(folder), []
    case_study.run_extras(folder, 5, say=lines.append)
    assert "glmer is not timed" in lines[0]
    extras = Store(folder, extras=True)
    assert list(extras.records()) == jobs[:1]
    assert extras.setting().sd["facility"] == 0.42
    assert extras.records()[jobs[0]].estimates.sd["facility"] < before[jobs[0]].sd["facility"]
    assert estimates(folder) == before


@pytest.mark.skipif(programs.missing_package("glmmTMB") is not None, reason="needs R and glmmTMB")
def test_an_r_program_is_timed():
    found = programs.attempt(Job(0.02, "facility", "glmmTMB"), cohort.simulate_cohort(patients_at(0.02)).table)
    assert found["status"] in ("converged", "not_converged") and found["seconds"] > 0
