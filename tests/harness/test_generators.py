"""A user's generator, from one file to the summary."""

import io
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from harness import Results, run_study
from hlik import InputError
from scenarios import Dataset, generator
from scenarios.generators import GENERATORS

SAMPLES = Path(__file__).parent / "samples"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_generators_study_has_its_design_truths_and_measures(unbroken_trial):
    results = Results(unbroken_trial.results)
    assert (results.title, results.methods) == ("A small trial", ["ridge-0.0", "ridge-1.0"])
    design = (results.folder / "design.csv").read_text()
    assert design == "scenario,clinics,effect\ntrial-4-0.5,4,0.5\ntrial-10-0.5,10,0.5\n"
    estimates = results.estimates("trial-4-0.5")
    truths = estimates.groupby(["group", "parameter"]).truth.max().dropna()
    assert truths.to_dict() == {("fixed", "treat"): 0.5, ("other", "icc"): 0.5}
    treat = estimates.query("parameter == 'treat'").pivot(index="replicate", columns="method")
    np.testing.assert_allclose(treat.estimate["ridge-0.0"], 2 * treat.estimate["ridge-1.0"])
    summary = results.summary().query("scenario == 'trial-4-0.5' and method == 'ridge-1.0' and parameter == 'treat'")
    measures = summary.set_index("measure").value
    assert measures["rejection"] == pytest.approx((treat.p_value["ridge-1.0"] < 0.05).mean())
    assert measures["largest"] == pytest.approx(treat.estimate["ridge-1.0"].max())


def test_a_stored_sample_of_format_2_still_reads_and_its_seed_gives_its_numbers(unbroken_trial):
    stored, fresh = Results(SAMPLES / "format-2"), Results(unbroken_trial.results)
    expected = fresh.estimates("trial-4-0.5").query("method == 'ridge-1.0' and replicate <= 2")
    pd.testing.assert_frame_equal(stored.estimates(), expected.reset_index(drop=True), rtol=1e-12)
    assert stored.manifest["scenarios"]["trial-4-0.5"] == fresh.manifest["scenarios"]["trial-4-0.5"]
    assert stored.manifest["methods"]["ridge-1.0"]["source"] == fresh.manifest["methods"]["ridge-1.0"]["source"]


def test_a_kill_and_two_jobs_give_the_same_bytes(trial, unbroken_trial):
    trial.order(trial={"fault": "hang", "calls": [8]})
    run = trial.start()
    trial.wait_until(lambda: trial.words("hanging.log") and len(Results(trial.results).fits()))
    os.kill(run.pid, signal.SIGKILL)
    trial.wait_for_end(trial.words("hanging.log"))
    trial.run(jobs=2)
    assert trial.summary() == unbroken_trial.summary()


def test_a_generator_that_raises_or_hangs_costs_one_data_set(trial, unbroken_trial):
    edit(trial.plugin, '    obey("trial")\n', '    obey("trial")\n    obey("again")\n')
    trial.order(trial={"fault": "raise", "calls": [1]}, again={"fault": "hang", "calls": [3]})
    fits = trial.run("trial-4-0.5", timeout=2).fits()
    failed = fits.query("status != 'converged' and method == 'ridge-0.0'")
    assert len(fits) == 2 * 30
    assert failed.set_index("replicate").status.to_dict() == {1: "error", 3: "timeout"}
    assert "could not be simulated. ZeroDivisionError" in failed.message.iloc[0]
    mended = trial.run("trial-4-0.5", retry=True).estimates()
    pd.testing.assert_frame_equal(mended, Results(unbroken_trial.results).estimates("trial-4-0.5"))


def test_new_values_and_methods_compute_only_themselves_but_an_edit_is_refused(finished_trial):
    trial = finished_trial
    before = Results(trial.results).fits()
    edit(trial.plugin, "[0.0, 1.0]", "[0.0, 1.0, 3.0]")
    edit(trial.plugin, "[4, 10]", "[4, 6, 10]")
    after = trial.run().fits()
    assert len(after) == 9 * 30
    assert len(before.merge(after, on=["scenario", "replicate", "method", "seconds"])) == len(before)
    edit(trial.plugin, "np.arange(clinics), 3", "np.arange(clinics), 5")
    with pytest.raises(InputError, match=r"source of trial has changed.*--refit trial"):
        trial.run()
    results = trial.run("trial-4-0.5", refit="trial", replicates=1)
    assert results.structure("trial-4-0.5") == [{"replicate": 1, "rows": 20}]
    assert set(results.summary().scenario) == set(results.design().scenario) == {"trial-4-0.5"}


def test_replay_and_export_give_the_stored_data(finished_trial, command):
    stored = Results(finished_trial.results).estimates("trial-4-0.5")
    [value] = stored.query("method == 'ridge-0.0' and replicate == 17 and parameter == 'treat'").estimate
    assert f"{value:.10g}" in command("--replay", "trial-4-0.5", 17, "ridge-0.0", "--plugin", "trial.py")[1]
    assert "y ~ treat + (1|clinic)" in command("--export", "trial-4-0.5", 17, "data.csv", "--plugin", "trial.py")[1]
    assert pd.read_csv("data.csv").groupby("treat").y.mean().diff()[1] == pytest.approx(value)
    assert "with --plugin" in command("--export", "trial-4-0.5", 17, "data.csv")[2]


def test_the_debugger_stops_where_the_error_was_raised(trial, command, monkeypatch):
    edit(trial.plugin, "    means = ", "    1 / penalty\n    means = ")
    monkeypatch.setattr("sys.stdin", io.StringIO("p 'rows', len(table)\nq\n"))
    code, output, error = command("--replay", "trial-4-0.5", 1, "ridge-0.0", "--plugin", "trial.py", "--pdb")
    assert code == 1
    assert "ZeroDivisionError" in error
    assert "('rows', 12)" in output


def test_merging_gives_the_study_that_one_run_would(trial, unbroken_trial, command):
    whole = shutil.copytree(unbroken_trial.results, trial.folder / "whole")
    for name, lost in {"a": "fits/*/ridge-0.0", "b": "*/trial-4-0.5"}.items():
        for path in shutil.copytree(whole, trial.folder / name).glob(lost):
            shutil.rmtree(path)
    code, output, _ = command("--merge", "a", "b", "--no-figures", "--plugin", "trial.py")
    assert (code, len(Results(trial.results).fits())) == (0, 3 * 30)
    assert "Added 30 fits from b" in output
    assert command("--merge", whole, "--no-figures", "--plugin", "trial.py")[0] == 0
    assert trial.summary() == unbroken_trial.summary()

    before, manifest = trial.snapshot(), (whole / "manifest.json").read_text()
    source = Results(whole).manifest["methods"]["ridge-0.0"]["source"]
    for old, new, complaint in [('"seed": 1', '"seed": 2', "seeds are 2 and 1"), (source, "0", "source of ridge-0.0")]:
        (whole / "manifest.json").write_text(manifest.replace(old, new))
        code, _, error = command("--merge", whole, "--no-figures")
        assert code == 2
        assert complaint in error
    assert trial.snapshot() == before


def test_a_method_is_given_slopes_and_weights_only_if_it_is_registered_for_them(lab, command):
    (lab.folder / "kinds.py").write_text("""
import numpy as np
from methods import Estimates, register
from scenarios import Dataset, generator

@generator("model", grid={"kind": ["plain", "sloped", "weighted"]})
def draw(rng, kind):
    table = {"y": rng.normal(size=12), "x": rng.normal(size=12), "g": np.arange(12) % 3}
    formula = "y ~ (x|g)" if kind == "sloped" else "y ~ (1|g)"
    return Dataset.of(table, formula, "gaussian", weights=1 + rng.random(12) if kind == "weighted" else None)

register("old")(lambda model, rng: Estimates())
register("new", slopes=True, weights=True)(lambda model, rng: Estimates())
""")
    code, output, _ = command(
        *["--plugin", "kinds.py", "--methods", "old,new", "--replicates", "1", "--jobs", "1", "--no-figures"]
    )
    assert code == 0
    assert "old is not registered for random slopes" in output
    assert Results(lab.results).fits().groupby("method").size().to_dict() == {"new": 3, "old": 1}
    for arguments in ("--scenario model-weighted --methods old", "--replay model-weighted 1 old"):
        code, _, error = command("--plugin", "kinds.py", *arguments.split())
        assert code == 2
        assert "weights=True" in error


def test_a_balanced_gaussian_trial_rejects_as_the_noncentral_t_says(lab):
    clinics, patients, sd, replicates = 8, 6, 1.5, 400

    @generator("balanced", grid={"effect": [0.0, 2.5]})
    def balanced(rng, effect):
        clinic = np.repeat(np.arange(clinics), patients)
        y = effect * (clinic % 2) + rng.normal(0, sd, clinics)[clinic] + rng.normal(size=len(clinic))
        table = {"y": y, "treat": clinic % 2, "clinic": clinic}
        truth = {"coef": {"treat": effect}, "sd": {"clinic": sd}, "dispersion": 1}
        return Dataset.of(table, "y ~ treat + (1|clinic)", "gaussian", **truth)

    try:
        summary = run_study(balanced, replicates=replicates, jobs=1, figures=False).summary()
    finally:
        del GENERATORS["balanced"]
    assert set(summary.method) == {"hl11"}
    measures = summary.set_index(["scenario", "parameter", "measure"]).value
    critical, se = stats.t.ppf(0.975, clinics - 2), np.sqrt(4 * (sd**2 + 1 / patients) / clinics)
    for effect in (0.0, 2.5):
        t = stats.nct(clinics - 2, effect / se)
        power = t.sf(critical) + t.cdf(-critical)
        error = np.sqrt(power * (1 - power) / replicates)
        assert measures[f"balanced-{effect}", "treat", "rejection"] == pytest.approx(power, abs=3 * error)
    assert abs(measures["balanced-0.0", "dispersion", "bias"]) < 0.03
