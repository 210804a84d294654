"""What the page and the terminal say about methods that fail, err too often, or were given other data sets."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from harness.report import design_figures, draw, headline, scenario_tables, style, tables
from harness.report.canvas import Canvas
from harness.store import write_atomically
from harness.summary import summarize
from harness.summary.study import Parameter, Study
from harness.summary.terminal import table_of

TREAT = Parameter("fixed", "treat")
REPLICATES = 100


def method(spread=1.0, claims=1.0, fails=lambda z, effect, arm: False):
    """Its errors have the SD spread / 4, and it reports `claims` times that."""

    def fit(z, arm, effect):
        estimate = np.nan if fails(z, effect, arm) else effect + spread * z / 4
        return {("fixed", "treat"): {"estimate": estimate, "se": claims * spread / 4, "truth": effect}}

    return fit


@pytest.fixture(scope="module")
def study(invented, tmp_path_factory):
    methods = {
        "hl11": method(),
        "bold": method(0.8, claims=0.5),
        "fragile": method(fails=lambda z, effect, arm: effect > 0 and (z < 0 or arm == "b")),
    }
    grid = {"arm": ["a", "b"], "effect": [0.0, 0.6]}
    summarize(folder := invented.store_generated(tmp_path_factory.mktemp("results"), grid, methods, REPLICATES))
    return Study.read(folder).matched()


@pytest.fixture(scope="module")
def fragile(study):
    """The numbers of fits that count and that reject in the scenario where it fails at times."""
    rows = study.results.estimates("trial-a-0.6").query("method == 'fragile'").dropna(subset="estimate")
    return len(rows), int((rows.estimate > 1.959964 * rows.se).sum())


def printed(study):
    console = Console(width=80)
    with console.capture() as capture:
        console.print(table_of(study))
    return capture.get()


def test_power_has_both_denominators_and_reaches_80_percent_only_of_all(study, fragile):
    counted, rejected = fragile
    assert rejected / REPLICATES < 0.8 <= rejected / counted
    (sentence,) = headline.power(alone := study.matched(["fragile"]), TREAT)
    assert "from 0.0 ± 0.0% of all 100 data sets, of which no fit counts (arm = b, effect = 0.6)" in sentence
    assert re.search(rf"to {rejected}\.0 ± \S+% of all 100 data sets, or \S+ ± \S+% of the {counted} fits", sentence)
    assert "80% or more in 0 of the 2 scenarios with an effect, counting all data sets, and in 1 on" in sentence
    (row,) = (line for line in printed(alone).splitlines() if line.startswith("trial-a-0.6"))
    assert row.split()[-1] == f"{rejected}.0" and f" {100 * rejected / counted:.1f} " in row
    cells = scenario_tables.of_parameter(alone, TREAT, "").pieces[0].cells
    assert cells.Fits.tolist() == ["100", f"{counted} of 100", "100", "0 of 100"]
    assert cells["Rejection, of all (%)"][1].startswith(f"{rejected}.0 ± ")


def test_failing_does_not_make_a_method_the_most_powerful(study):
    assert "highest with hl11:" in list(headline.power(study.matched(["hl11", "fragile"]), TREAT))[1]


def test_a_flagged_method_is_not_put_first_without_its_flag(study):
    (best,) = headline.best(study, TREAT)
    assert best.startswith("bold has the lowest MSE for treat, but is flagged (liberal: type I error up to ")
    assert best.endswith("The next without such a flag is hl11.")
    assert re.match(r"Mean power is highest with bold: .*, but bold is flagged \(", [*headline.power(study, TREAT)][1])
    assert [sentence.split()[0] for sentence in headline.flagged(study, TREAT)] == ["bold"]
    (ranking,) = tables.rankings(study)
    assert ranking.cells.Flag.str.startswith("! liberal").tolist() == [True, False, False]
    cells = scenario_tables.of_parameter(study, TREAT, "").cells
    assert cells["Coverage (%)"].str.startswith("!").tolist() == (cells.Method == "bold").tolist()
    assert "bold is liberal" in printed(study)


def test_the_pieces_of_a_table_lose_no_result_and_leave_constants_to_the_caption(study):
    whole = scenario_tables.of_parameter(study.matched(["hl11"]), TREAT, "")
    main, lesser = whole.pieces
    assert list(main.cells) == ["arm", "effect", "Rejection (%)", "Coverage (%)", "Bias", "MSE"]
    assert main.caption.startswith("The true value is that of effect. The method is hl11. Fits in each row: 100.")
    shown = dict(main.cells.items()) | dict(lesser.cells.items())
    assert set(whole.cells) - set(shown) == {"Truth", "Method", "Fits"}
    assert all(whole.cells[name].equals(column) for name, column in shown.items())
    assert main.narrow.headings[1] == "arm = a, effect = 0.6"


@pytest.mark.parametrize("figure", [design_figures.by_factor, design_figures.nested_loop, design_figures.power_curve])
def test_no_line_joins_categories(study, figure, monkeypatch, tmp_path):
    slopes = []
    monkeypatch.setattr(Canvas, "save", lambda *_: None)
    monkeypatch.setattr(Canvas, "curve", lambda self, xs, ys, *_: slopes.extend(np.nan_to_num(np.diff(ys + 0 * xs))))
    figure(study.only(["trial-a-0.0", "trial-b-0.0"]), TREAT, tmp_path, "")
    assert slopes and not any(slopes)
    figure(study.only(["trial-a-0.0", "trial-a-0.6"]), TREAT, tmp_path, "")
    assert any(slopes) == (figure is not design_figures.nested_loop)


def test_the_order_of_the_design_is_kept(study):
    turned = replace(study, design=study.design[::-1]).matched(["hl11"])
    assert scenario_tables.of_parameter(turned, TREAT, "").cells.arm.tolist() == ["b", "b", "a", "a"]
    assert re.findall(r"trial-\S+", printed(turned)) == list(turned.design.index)


def test_wording_and_lines_follow_the_hypothesis(study, monkeypatch, tmp_path):
    monkeypatch.setitem(study.results.manifest, "hypothesis", {"alpha": 0.025, "null": 0.6, "alternative": "less"})
    study, rules = study.matched(["hl11"]), set()
    test = "one-sided at the 2.5% level for a value below 0.6"
    assert test in next(headline.power(study, TREAT)) and test in next(headline.error_rates(study, TREAT))
    monkeypatch.setattr(Canvas, "save", lambda self, folder, file: file)
    monkeypatch.setattr(design_figures.Chart, "rule", lambda self, value: rules.add(value))
    assert test in design_figures.power_curve(study, TREAT, tmp_path, "").caption
    design_figures.by_factor(study, TREAT, tmp_path, "")
    assert 2.5 in rules and 5 not in rules


def test_the_page_compares_like_with_like_and_says_what_that_leaves_out(invented, tmp_path, monkeypatch):
    monkeypatch.setattr(style, "save", lambda _, folder, name: write_atomically(folder / f"{name}.png", bytes(24)))
    invented.store_generated(tmp_path, {"arm": ["a"], "effect": [0.0, 0.6]}, {"hl11": method(), "b": method(2)}, 12)
    summarize(invented.store_generated(tmp_path, {"arm": ["a"], "effect": [0.6]}, {"twin": method()}, 4))
    text = html.unescape(draw(tmp_path, tmp_path / "report").read_text("utf-8"))
    assert "leaves out 16 stored fits" in text and "--show b,hl11." in text
    assert "comparisons of all use 1 of the 2 scenarios" in text
    lines = (tmp_path / "report/tables/measures_treat.md").read_text("utf-8").splitlines()
    (twin,) = (line for line in lines if "twin" in line)
    assert twin.replace("twin", "hl11") in lines
    assert "On 24 data sets" in (tmp_path / "report/tables/block1_ranking_fixed.md").read_text("utf-8")


def test_diagnostics_are_summarized(invented, tmp_path):
    summarize(invented.store(tmp_path, "lessvar-nested-100", {"a": invented.Invented()}, range(1, 6)))
    study = Study.read(tmp_path)
    values = [found["z"] for found in study.results.fits().diagnostics]
    (table,) = next(scenario_tables.diagnostics(study, "")).blocks
    name, label, fits, *numbers = table.cells.iloc[0]
    assert (name, label, fits) == ("z", "a", "5")
    numbers = [float(text.replace("−", "-")) for text in numbers]
    assert numbers == pytest.approx([np.mean(values), min(values), max(values)], rel=0.01)


@pytest.mark.parametrize("arms, methods", [(8, 1), (1, 16)])
def test_a_large_study_fits_one_screen(invented, tmp_path, arms, methods):
    grid = {"arm": [f"an_arm_with_a_very_long_name_{k}" for k in range(arms)], "effect": [0.0, 0.6]}
    fits = {f"method-{k}": method(1 + k, 0.1, lambda z, *_: z > 0) for k in range(methods)}
    summarize(invented.store_generated(tmp_path, grid, fits, 6))
    text = printed(Study.read(tmp_path).matched())
    assert len(text.splitlines()) <= 28 and "…" not in text
    assert re.search("Power % +of all", text) and ("7 of 10 levels" if methods == 1 else "2 more rows") in (
        " ".join(text.split())
    )
