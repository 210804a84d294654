"""The report on a study of the user's own, from invented fits whose measures are known."""

import html
import re
import subprocess
import sys
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import scenarios
from harness.report import draw, export, labels, scales, style
from harness.report.canvas import Canvas
from harness.report.parts import FigureFile, Table
from harness.store import write_atomically
from harness.summary import load, summarize
from harness.summary.text import with_formulas
from hlik import InputError
from tests.report.figure_texts import draw_and_measure

MARKUP = "<b>$x^{$ & co"


def method(spread, label=None):
    def fit(z, clinics, effect, shape):
        se = spread / np.sqrt(clinics)
        return {
            ("fixed", "(Intercept)"): {"estimate": z, "se": 1.0, "truth": 0.0},
            ("fixed", "treat"): {"estimate": effect + se * z, "se": se, "truth": effect},
            ("variance", "clinic"): {
                "estimate": max(0.5 + se * z, 0),
                "se": se if se * z > -0.5 else np.nan,
                "truth": 0.5,
            },
        }

    if label:
        fit.label = label
    return fit


@pytest.fixture(scope="module")
def results(invented, tmp_path_factory):
    grid = {"clinics": [10, 30, 90], "effect": [0.0, 0.4], "shape": ["normal", "very skewed indeed"]}
    methods = {"hl11": method(1), "sharp": method(0.5, r"$\lambda$=1"), "blunt": method(2, MARKUP)}
    summarize(folder := invented.store_generated(tmp_path_factory.mktemp("results"), grid, methods, 40))
    return folder


@pytest.fixture(scope="module")
def drawn(results, tmp_path_factory):
    return draw_and_measure(results, tmp_path_factory.mktemp("report"), reuse=True)


@pytest.fixture
def without_figures(monkeypatch):
    """A blank picture stands in for each figure, which saves the time to draw it."""
    blank = b"\x89PNG" + bytes(20)
    monkeypatch.setattr(style, "save", lambda figure, folder, name: write_atomically(folder / f"{name}.png", blank))


def first_screen(page):
    return html.unescape(page.read_text("utf-8").partition("<header>")[2].partition("<figure")[0]).replace("\xa0", " ")


def test_the_first_screen_is_about_this_study(drawn):
    text = first_screen(drawn[0])
    assert "Simulation study: trial" in text
    assert "λ=1 did best for treat: the MSE of hl11 is 4.00 ± 0.00 times that of λ=1." in text
    assert "Power to detect treat" in text and "Type I error for treat" in text
    page = re.sub(r'src="[^"]*"', "", drawn[0].read_text("utf-8"))
    assert not re.search(r"\b(paper|Bologa|patients?|nan|NaN|None)\b", page)
    assert html.escape(MARKUP) in page and "The gradient is #." in page


def test_every_figure_is_saved_and_no_text_overlaps_or_leaves_it(drawn):
    page, texts = drawn
    assert set(texts) == {"power", "comparison", "by_factor_treat", "nested_loop_treat", "zipper_treat"}
    for name, (paper, found) in texts.items():
        assert page.with_name(f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert f'<figure id="{name}">' in page.read_text("utf-8")
        assert [text for text, box in found if not (paper.contains(*box.min) and paper.contains(*box.max))] == [], name
        boxes = [(text, box.padded(-1)) for text, box in found]
        assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == [], name


def test_tables_come_as_markdown_and_latex_with_the_stored_numbers(results, drawn):
    stored = load(results).summary.query("scenario == 'trial-10-0.4-normal' and method == 'hl11'")
    power = stored.query("parameter == 'treat' and measure == 'rejection'").iloc[0]
    markdown, latex = ((drawn[0].parent / f"tables/measures_treat.{end}").read_text("utf-8") for end in ("md", "tex"))
    (row,) = (line for line in markdown.splitlines() if line.startswith("| 10 | 0.4 | normal | 0.4 | hl11 | 40 |"))
    assert row.split("| 40 ")[1].startswith(f"| {100 * power.value:.1f} ± {100 * power.mcse:.1f} |")
    assert latex.isascii() and latex.count(r"\\") == 1 + 36 and r"$\lambda$=1" in latex


def test_special_characters_are_escaped():
    table = Table("50% σ", "", pd.DataFrame({"a_b": ["sd(x|g) & $5"], "n": ["−1 ± 2"]}))
    assert r"sd(x\textbar{}g) \& \$5 & $-$1 $\pm$ 2 \\" in export.latex(table)
    assert r"\caption{50\% $\sigma$.}" in export.latex(table)
    assert export.markdown(table) == "| a_b | n |\n| --- | ---: |\n| sd(x\\|g) & \\$5 | −1 ± 2 |\n"


def test_parameters_never_share_a_file():
    names = labels.file_names(["Days", "days", "sd(Days|Subject)", "年齢", "体重"])
    assert list(names.values()) == ["days", "days_2", "sd_days_subject", "unnamed", "unnamed_2"]


def test_a_current_report_is_kept(results, drawn, monkeypatch):
    monkeypatch.delattr(Canvas, "save")
    assert draw(results, drawn[0].parent, reuse=True) == drawn[0]
    with pytest.raises(AttributeError):
        draw(results, drawn[0].parent, reuse=True, title="Another")


def test_the_user_chooses_and_figures_of_the_last_choice_go(results, tmp_path, without_figures):
    draw(results, tmp_path, methods=["hl11"])
    assert (tmp_path / "zipper_treat.png").exists()
    page = draw(results, tmp_path, title="Mine", methods="hl11", reference="blunt", parameters="sd(clinic)")
    assert "<h1>Mine</h1>" in first_screen(page) and "hl11 did best for sd(clinic)" in first_screen(page)
    assert not re.search("λ|sharp", re.sub(r'src="[^"]*"', "", page.read_text("utf-8")))
    assert r"Against \<b>\$x^{\$ & co." in (tmp_path / "tables/ranking_fixed.md").read_text("utf-8")
    assert [path.name for path in tmp_path.glob("zipper*")] == ["zipper_sd_clinic.png"]


@pytest.mark.parametrize("choice", [{"methods": "shrap"}, {"reference": "shrap"}, {"parameters": "traet"}])
def test_an_unknown_name_is_refused(results, tmp_path, choice):
    with pytest.raises(InputError, match="Did you mean"):
        draw(results, tmp_path, **choice)


def test_odd_studies_still_have_a_report(invented, tmp_path, without_figures):
    fits = {
        "untrue": lambda z: {("fixed", "x"): {"estimate": z}},
        "tested": lambda z: {("fixed", "x"): {"p_value": 0.5, "truth": 1.0}},
        "endless": lambda z: {("other", "x"): {"estimate": np.inf, "lower": -np.inf, "upper": np.inf, "truth": 1.0}},
    }
    for name, fit in fits.items():
        for folder in (tmp_path / name, tmp_path / "all"):
            summarize(invented.store_generated(folder, {}, {name: fit}, 2, generator=name))
        assert "fewer than 30 replicates" in first_screen(draw(tmp_path / name, tmp_path / name))
    assert "Nothing is scored" in first_screen(tmp_path / "untrue" / "index.html")
    summarize(invented.store(tmp_path / "all", "lessvar-nested-100", {"tested": invented.Invented()}, [1]))
    assert 'href="own/index.html"' in draw(tmp_path / "all", tmp_path / "all").read_text("utf-8")
    assert "endless, tested, untrue" in first_screen(tmp_path / "all/own/index.html")


def test_a_scenario_file_summarized_in_format_1_gets_this_report(invented, tmp_path, without_figures):
    base = scenarios.select("lessvar-nested-100")[0].definition()
    grid = {f"grid-{step}": base | {"name": f"grid-{step}", "intercept": -step} for step in (1, 2)}
    summarize(invented.store(tmp_path, grid, {"a": invented.Invented(), "b": invented.Invented(spread=2)}, [1, 2, 3]))
    for name in ("summary.json", "truth.csv", "warnings.csv"):
        (tmp_path / name).unlink()
    text = first_screen(draw(tmp_path, tmp_path / "reports"))
    assert "Simulation study: lessvar" in text and "the MSE of b is 4.00" in text
    assert (tmp_path / "reports/tables/measures_ranef_patient.md").exists()


def test_another_process_draws_the_same_bytes_without_the_papers_code(results, drawn, tmp_path):
    script = (
        "import sys, harness.commands, harness.report, harness.summary;"
        "harness.summary.closing_table(sys.argv[1]); harness.report.draw(*sys.argv[1:]);"
        "assert not [name for name in sys.modules if name.startswith('harness.paper')]"
    )
    subprocess.run([sys.executable, "-c", script, results, tmp_path], check=True)
    assert all(path.read_bytes() == drawn[0].with_name(path.name).read_bytes() for path in tmp_path.glob("*.[ph]*"))


def test_labels_are_set_as_tex_or_replaced_with_a_warning(tmp_path, recwarn, caplog):
    found = [labels.mathtext(with_formulas(text)) for text in (r"$\lambda$=1 for $5", "$5 or $6", MARKUP)]
    assert found == [r"$\lambda$=1 for \$5", None, None]
    with style.journal():
        canvas = Canvas(2)
        canvas.legend([("two\nlines", "o", "red"), (with_formulas(r"$\sigma^2$"), "o", "red")])
        canvas.save(tmp_path, FigureFile("labels", "", ""))
        assert not recwarn
        assert [labels.drawable("\U0010fff0", "name") for _ in range(2)] == ["name"] * 2
        assert caplog.text.count("No installed font") == 1


def test_log_axes_get_plain_labels(tmp_path):
    with style.journal():
        figure = style.new_figure(3, 2)
        figure.subplots().semilogx([0.01, 1e6], [0, 1])
        style.save(figure, tmp_path, "log")
    assert {"1", "10⁶"} <= {label.get_text() for label in figure.axes[0].get_xticklabels()}


def test_any_range_of_values_gets_a_tick_and_stays_on_its_axis():
    rng = np.random.default_rng(0)
    for _ in range(300):
        values = 10 ** (rng.uniform(-6, 6) + rng.uniform(0, rng.choice([0, 0.3, 1, 3, 12]), 5))
        for scale in (scales.logarithmic(values), scales.log_from_zero(values, knee=10), scales.spanning(values)):
            assert len(scale.ticks(0.85)) >= 1
            assert np.all((scale(values) > 0) & (scale(values) < 1))
