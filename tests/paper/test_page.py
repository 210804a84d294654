"""The figures and the page, from a study made to be awkward."""

import html
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pytest
from PIL import Image

import scenarios
from harness.paper.case_study.plan import Job
from harness.paper.case_study.store import Store
from harness.report import draw, page
from harness.report.parts import Page
from harness.summary import summarize
from hlik import InputError
from tests.report.figure_texts import draw_and_measure

MARKUP = "<script>$x^{$ & co"


@pytest.fixture(scope="module")
def drawn(invented, tmp_path_factory):
    """Twelve methods on some of the paper's scenarios, and a control."""
    method, folder = invented.Invented, tmp_path_factory.mktemp("awkward")
    methods = {f"method{number}": method(bias=number / 10, seconds=2.0**-number) for number in range(4)} | {
        "hl11": method(),
        "hl01": method(spread=50),
        "agh1": method(bias=-3),
        "agh25": method(spread=0.8),
        "runaway": method(spread=1e6),
        "marked": method(label=MARKUP, statuses={1: "error", 2: "timeout"}),
        "long-" * 12 + "name": method(gives=("coef",)),
        "broken": method(statuses=dict.fromkeys(range(9), "crashed")),
    }
    invented.store(
        folder / "results", "morevar-nested-100,morevar-morecrossed-100,morevar-nested-1000", methods, range(1, 9)
    )
    control = next(scenario.name for scenario in scenarios.builtin() if scenario.name.startswith("control-poisson"))
    invented.store(folder / "results", control, {"method1": methods["method1"], "marked": methods["marked"]}, [3, 4])
    summarize(folder / "results")
    return draw_and_measure(folder / "results", folder / "reports")


def test_every_figure_is_a_png_and_a_pdf_and_is_in_the_page(drawn):
    index, texts = drawn
    assert set(texts) == {
        *("lead", "figure3_morevar", "other_methods_morevar", "controls", "coverage", "coverage_2"),
        *("figureS1_patients", "figureS2_facilities", "figureS3_events", "fit_outcomes", "accuracy_time"),
    }
    for name in texts:
        assert Image.open(index.with_name(f"{name}.png")).width > 900
        assert index.with_name(f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert f'<figure id="{name}">' in index.read_text("utf-8")


def test_no_text_overlaps_or_leaves_its_figure(drawn):
    for name, (paper, texts) in drawn[1].items():
        assert [text for text, box in texts if not (paper.contains(*box.min) and paper.contains(*box.max))] == [], name
        boxes = [(text, box.padded(-1)) for text, box in texts]
        assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == [], name


def test_every_method_and_scenario_is_shown(drawn):
    shown = {name: {text for text, _ in texts} for name, (_, texts) in drawn[1].items()}
    for name in ("other_methods_morevar", "fit_outcomes", "accuracy_time"):
        assert {MARKUP, "runaway", "hl11", "method3"} <= shown[name]
    assert {"runaway, Wald", "hl11, Wald", "method3, Wald"} <= shown["coverage"]
    assert "broken" in shown["fit_outcomes"]
    assert shown["figure3_morevar"] & {"hl11", "hl01", "agh1", "agh25", "runaway"} == {"hl11", "hl01"}


def test_a_runaway_method_does_not_stretch_an_axis(drawn):
    texts = [text for text, _ in drawn[1]["other_methods_morevar"][1]]
    assert any(re.fullmatch(r"\de1[12]", text) for text in texts)  # its MSE is written beside an arrow
    assert not any("10⁶" in text or "10¹" in text for text in texts)


def test_the_page_stands_alone_and_keeps_names_as_text(drawn):
    index = drawn[0].read_text("utf-8")
    assert "<script" not in index
    assert html.escape(MARKUP) in index
    assert set(re.findall(r'(?:src|href)="([^"]{1,14})', index)) == {"data:image/png"}
    assert index.count('class="badge no-verdict-yet"') == 13
    assert not re.search(r"\b(nan|NaN|None)\b", re.sub(r'src="[^"]*"', "", index))


def test_a_study_without_one_good_fit_still_has_a_report(invented, tmp_path):
    summarize(invented.store(tmp_path, "poisson-nested-100", {"bad": invented.Invented(statuses={1: "error"})}, [1]))
    assert "No fit gave an estimate" in draw(tmp_path, tmp_path / "reports").read_text("utf-8")


def test_a_folder_may_hold_only_the_case_study_and_its_extra_runs(tmp_path):
    sample = Store(Path(__file__).parent / "case_study/stored/format-1")
    records, case, extras = sample.records(), Store(tmp_path), Store(tmp_path, extras=True)
    for store in (case, extras):
        store.begin(sample.setting())
    case.add(records[Job(0.1, "both", "hl11")])
    extras.add(facility := records[Job(0.3, "facility", "hl11")])
    extras.add(replace(facility, job=Job(0.2, "facility", "glmer"), estimates=None, status="not_converged"))
    text = draw(tmp_path, tmp_path / "reports").read_text("utf-8")
    assert all(f'<figure id="figure{number}_cohort">' in text for number in ("8", "6b"))
    assert all(part in text for part in ("no clinical conclusion", "Table 3", "glmer, 9 nodes"))
    assert "No timing of glmmTMB and rstanarm is stored" in text


def test_likelihoods_are_printed_with_subscripts(tmp_path):
    page.write(Page("", "", ["From p_{β,u}(h), then p_u(h), not step_u."], [], []), tmp_path)
    assert "From p<sub>β,u</sub>(h), then p<sub>u</sub>(h), not step_u." in (tmp_path / "index.html").read_text("utf-8")


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no results"):
        draw(tmp_path, tmp_path / "reports")
