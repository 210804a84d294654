"""Tables and figures, from a stored sample of the format: two sizes, some methods, and thinned NUTS draws."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hlik
from harness import case_study
from harness.paper.case_study.tables import anova

SAMPLE = Path(__file__).parent / "stored/format-1"


def stored(name):
    return json.loads((SAMPLE / f"case_study/fits/{name}-repeat1.json").read_text())["content"]


def table(shown, start):
    (found,) = (table for table in shown.tables if table.title.startswith(start))
    return found.cells


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    return tmp_path_factory.mktemp("reports")


@pytest.fixture(scope="module")
def shown(reports):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hlik, "fit", None)
        patch.delattr("scenarios.cohort.simulate_cohort")
        return case_study.present(SAMPLE, reports)


def test_no_case_study(tmp_path):
    assert not case_study.is_stored(tmp_path)
    assert case_study.present(tmp_path, tmp_path / "reports") is None


def test_every_figure_is_drawn_and_labelled_synthetic(shown, reports):
    assert [plate.name for plate in shown.plates] == [f"figure{n}_cohort" for n in (4, 5, 6, 7, 8, 9, 10, "S4")]
    for plate in shown.plates:
        assert (reports / f"{plate.name}.png").read_bytes().startswith(b"\x89PNG")
        assert (reports / f"{plate.name}.pdf").read_bytes().startswith(b"%PDF")
    assert all("synthetic" in part.title for part in shown.plates + shown.tables)
    assert "no clinical conclusion" in shown.intro


def test_tables_show_the_stored_numbers(shown):
    nuts, both = (stored(name)["estimates"] for name in ("0.3-facility-nuts-threads2", "0.3-both-hl11-threads1"))
    spreads = table(shown, "Table 1").set_index("Factor")
    assert list(spreads["Truth"]) == ["0.234", "1.110"]
    assert list(spreads["NUTS mean"]) == ["–", f"{nuts['sd']['facility']:.3f} ({nuts['sd_se']['facility']:.3f})"]
    inpatient = table(shown, "Table 2").set_index("Parameter").loc["Inpatient"]
    assert (inpatient["Truth"], inpatient["NUTS mean"]) == ("2.210", f"{nuts['coef'][16]:.3f} ({nuts['se'][16]:.3f})")
    by_size = table(shown, "Table 3").set_index("Parameter")["0.3%"]
    assert by_size["Male"] == f"{both['coef'][10]:.3f} ({both['se'][10]:.3f})"
    assert by_size["σ patient"] == "0.000 (–)"
    assert table(shown, "Reference range").to_numpy().tolist()[::2] == [
        ["Truth", "3.30", "4.80"],
        ["0.3%", "3.75 (below 2.5 to 3.87)", "4.51 (4.15 to above 7)"],
    ]


def test_numbers_for_the_claims(shown):
    nuts = stored("0.3-facility-nuts-threads2")
    effects = shown.facility_effects.query("method == 'nuts'")
    assert (
        dict(zip(effects.facility.astype(str), effects.estimate, strict=True)) == nuts["estimates"]["facility_effects"]
    )
    assert list(shown.sd.query("method == 'nuts'").estimate) == [nuts["estimates"]["sd"]["facility"]]
    assert shown.seconds.query("method == 'nuts'").to_numpy().tolist() == [
        ["0.3%", "facility", "nuts", 2, nuts["seconds"]]
    ]


@pytest.mark.parametrize(
    ("only", "figures"),
    [("0.1-both-hl11-threads1-repeat1", [8, 9, 10]), ("0.3-facility-hl11-threads1-repeat1", [4, 5, 6, 7])],
)
def test_a_single_fit_draws_what_it_can(tmp_path, only, figures):
    results = shutil.copytree(SAMPLE, tmp_path / "results")
    for path in results.glob("case_study/fits/*"):
        if path.stem != only:
            path.unlink()
    assert [plate.name for plate in case_study.present(results, tmp_path).plates] == [
        f"figure{n}_cohort" for n in figures
    ]


def test_anova_matches_the_balanced_formulas():
    log_time = np.random.default_rng(0).normal(size=(3, 2, 4)) + np.arange(3)[:, None, None]
    size, threads, _ = np.indices(log_time.shape).reshape(3, -1)
    timings = pd.DataFrame({"size": size, "threads": threads, "model": "both", "seconds": 10 ** log_time.ravel()})
    squares = [24 * log_time.mean(axis=(1, 2)).var(), 24 * log_time.mean(axis=(0, 2)).var()]
    f = np.divide(squares, [2, 1]) / ((24 * log_time.var() - sum(squares)) / 20)
    found = anova(timings, ["size", "threads", "model"]).loc[["size", "threads"]]
    assert list(found["F"]) == pytest.approx(f)
    assert list(found["PR(>F)"]) == pytest.approx(stats.f.sf(f, [2, 1], 20))
    assert anova(timings.drop_duplicates("size"), ["size"]) is None
