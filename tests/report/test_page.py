"""The figures and the page, from a study made to be awkward."""

import html
import re
import shutil
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import scenarios
from harness import case_study
from harness.report import draw, scales, style
from harness.report.parts import Plate, Table
from harness.report.sheet import Sheet
from harness.summary import FILES, summarize
from hlik import InputError

MARKUP = "<script>$x^{$ & co"


def variant(name, **changes):
    definition = scenarios.select("lessvar-nested-100")[0].definition()
    return {name: definition | {"name": name, **changes}}


@pytest.fixture(scope="module")
def drawn(invented, tmp_path_factory):
    """Fifteen methods on some of the paper's scenarios, a control, and a grid that varies more than crossing."""
    method, folder = invented.Invented, tmp_path_factory.mktemp("awkward")
    methods = {f"method{number}": method(bias=number / 10, seconds=2.0**-number) for number in range(9)} | {
        "hl11": method(),
        "agh9": method(spread=0.8),
        "runaway": method(spread=1e6),
        "marked": method(label=MARKUP, statuses={1: "error", 2: "timeout"}),
        "long-" * 12 + "name": method(gives=("coef",)),
        "broken": method(statuses=dict.fromkeys(range(9), "crashed")),
    }
    invented.store(
        folder / "results", "morevar-nested-100,morevar-morecrossed-100,morevar-nested-1000", methods, range(1, 9)
    )
    control = next(scenario.name for scenario in scenarios.builtin() if scenario.name.startswith("control-poisson"))
    grid = {name: found for step in range(5) for name, found in variant(f"grid-{step}", intercept=-step).items()}
    for chosen in (control, grid):
        invented.store(folder / "results", chosen, {"method1": methods["method1"], "marked": methods["marked"]}, [3, 4])
    summarize(folder / "results")

    # Only the tables and the manifest are left to draw from.
    (folder / "tables").mkdir()
    for name in (*FILES, "manifest.json"):
        shutil.copy(folder / "results" / name, folder / "tables")
    texts, save = {}, style.save

    def save_and_measure(figure, reports, name):
        save(figure, reports, name)
        texts[name] = figure.bbox.frozen(), [(text.get_text(), text.get_window_extent()) for text in figure.texts]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(style, "save", save_and_measure)
        return draw(folder / "tables", folder / "reports"), texts


def test_every_figure_is_a_png_and_a_pdf_and_is_in_the_page(drawn):
    page, texts = drawn
    assert set(texts) == {
        *("figure3_morevar", "controls", "scenarios-lessvar", "scenarios-lessvar_2"),
        *("figureS1_patients_2", "figureS2_facilities_2"),
        *("figureS1_patients", "figureS2_facilities", "figureS3_events", "coverage", "fit_outcomes", "accuracy_time"),
    }
    for name in texts:
        assert Image.open(page.with_name(f"{name}.png")).width > 1500
        assert page.with_name(f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert f'<figure id="{name}">' in page.read_text("utf-8")


def test_no_text_overlaps_or_leaves_its_figure(drawn):
    for name, (paper, texts) in drawn[1].items():
        assert [text for text, box in texts if not (paper.contains(*box.min) and paper.contains(*box.max))] == [], name
        boxes = [(text, box.padded(-1)) for text, box in texts]
        assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == [], name


def test_every_method_and_scenario_is_shown(drawn):
    shown = {name: {text for text, _ in texts} for name, (_, texts) in drawn[1].items()}
    for name in ("figure3_morevar", "coverage", "fit_outcomes", "accuracy_time"):
        assert {MARKUP, "runaway", "hl11", "method8"} <= shown[name]
    assert "broken" in shown["fit_outcomes"]
    assert {f"grid-{step}" for step in range(5)} <= shown["scenarios-lessvar"] | shown["scenarios-lessvar_2"]


def test_a_runaway_method_does_not_stretch_an_axis(drawn):
    texts = [text for text, _ in drawn[1]["figure3_morevar"][1]]
    assert any(re.fullmatch(r"\de1[12]", text) for text in texts)  # its MSE is written beside an arrow
    assert not any("10⁶" in text or "10¹" in text for text in texts)


def test_the_page_stands_alone_and_keeps_names_as_text(drawn):
    page = drawn[0].read_text("utf-8")
    assert "<script" not in page
    assert html.escape(MARKUP) in page
    links = re.findall(r'(?:src|href)="([^"]{1,40})', page)
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    assert all(f'id="{link[1:]}"' in page for link in links if link.startswith("#"))
    assert len(re.findall(r'<li id="claim-\d+">', page)) == 10
    assert not re.search(r"\b(nan|NaN|None)\b", re.sub(r'src="[^"]*"', "", page))


def test_drawing_again_gives_the_same_bytes_and_can_be_skipped(invented, tmp_path, monkeypatch):
    results = invented.store(tmp_path / "results", "lessvar-nested-100", {"only": invented.Invented()}, [1])
    summarize(results)
    first, second = draw(results, tmp_path / "first").parent, draw(results, tmp_path / "second", reuse=True).parent
    assert all(path.read_bytes() == (second / path.name).read_bytes() for path in first.iterdir())

    saved = []
    monkeypatch.setattr(Sheet, "save", lambda sheet, folder, name: saved.append(name))
    draw(results, second, reuse=True)
    assert not saved
    summarize(invented.store(results, "lessvar-nested-100", {"only": invented.Invented()}, [2]))
    draw(results, second, reuse=True)
    assert "figure2_lessvar" in saved


def test_a_study_without_one_good_fit_still_has_a_report(invented, tmp_path):
    summarize(invented.store(tmp_path, "poisson-nested-100", {"bad": invented.Invented(statuses={1: "error"})}, [1]))
    assert "No fit gave an estimate" in draw(tmp_path, tmp_path / "reports").read_text("utf-8")


def test_a_folder_may_hold_only_the_case_study(tmp_path, monkeypatch):
    def present(results, reports):
        with style.journal():
            style.save(style.new_figure(1, 1), reports, "curve")
        cell = {"size": "1%", "model": "facility", "method": ["hl11", "agh9"]}
        return case_study.Presentation(
            intro="A synthetic cohort.",
            plates=[Plate("curve", "Figure 5", "The curve.")],
            tables=[Table("Table 1", "", pd.DataFrame({"Method": [MARKUP], "σ": ["1.11"]}))],
            facility_effects=pd.DataFrame(cell | {"facility": 0, "estimate": 0.0}),
            sd=pd.DataFrame(cell | {"factor": "facility", "estimate": 1.0, "se": 0.1}),
            seconds=pd.DataFrame(cell | {"threads": 1, "seconds": [1.0, 2.5]}),
        )

    monkeypatch.setattr(case_study, "present", present)
    page = draw(tmp_path, tmp_path / "reports").read_text("utf-8")
    assert all(text in page for text in ("A synthetic cohort.", '<figure id="curve">', html.escape(MARKUP)))
    assert "Does not hold:</span> 2.5" in page


def test_an_empty_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no results"):
        draw(tmp_path, tmp_path / "reports")


def test_log_axes_get_plain_labels(tmp_path):
    with style.journal():
        figure = style.new_figure(3, 2)
        figure.subplots().semilogx([0.01, 1e6], [0, 1])
        style.save(figure, tmp_path, "log")
    assert {"1", "10⁶"} <= {label.get_text() for label in figure.axes[0].get_xticklabels()}


def test_any_range_of_values_gets_a_tick_and_stays_on_its_axis():
    rng = np.random.default_rng(0)
    for _ in range(500):
        values = 10 ** (rng.uniform(-6, 6) + rng.uniform(0, rng.choice([0, 0.3, 1, 3, 12]), 5))
        for scale in (scales.logarithmic(values), scales.log_from_zero(values, knee=10)):
            assert len(scale.ticks(0.85)) >= 1
            assert np.all((scale(values) > 0) & (scale(values) < 1))
