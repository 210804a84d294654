"""The summary, plots, report and CSV tables, and that text from the data stays text in each."""

import base64
import csv
import io
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from hlik.result.text import brief_names, number, stretch_text

AWKWARD = [
    "<script>alert(1)</script>",
    "$5 to $\\frac{",
    "[bold red]x[/]",
    "z\x1b[2Jtwo\nlines\u202e",
    "=1+1",
    "+1+1",
    "-1+1",
    " @SUM(A1)",
    "{{ 7 * 7 }}",
    'Zürich, "old"',
    "x" * 300,
    "東京",
]
VARIABLE, FACTOR = "=$k^$ <i>", "@$ward_$ <u>"


@pytest.fixture(scope="module")
def awkward(visits, quiet_fit):
    labels = np.array(AWKWARD)
    table = visits.assign(**{"kind": labels[visits.index % 12], FACTOR: labels[visits.ward - 101], VARIABLE: visits.k})
    return quiet_fit(f"y ~ `{VARIABLE}` + kind + (1|`{FACTOR}`)", table, "poisson")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_summary_has_the_estimates_and_shows_as_itself(spline_fit):
    summary = spline_fit.summary()
    assert repr(summary) == str(summary) and re.search(r"\nRows: +203\n", summary)
    assert re.search(r"treatrIFN-g +-0\.987\d +0\.324\d +-3\.05 +0\.0023 +0\.372 +0\.197 to 0\.703", summary)
    assert re.search(r"ns\(age, df = 3\) +5\.1\d\d +3 +0\.16\d\d", summary)
    assert "0.197 to 0.703" in Page(spline_fit._repr_html_()).text


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (0.5, "0.5000"), (999.96, "1000"), (-123456.7, "-123457"), (2e-9, "2.000e-09"), (np.nan, "-")],
)
def test_numbers(value, text):
    assert number(value) == text


def test_a_narrow_interval_gets_digits_enough_to_tell_its_ends_apart(visits, quiet_fit):
    assert re.search(r"1\.000\d+ to 1\.000\d+", quiet_fit("y ~ I(100 * age)", visits, "poisson").summary())


def test_a_narrow_range_far_from_zero_gets_more_digits():
    assert stretch_text(2000.1234, 2000.5678, False, True) == "2000.12 to 2000.57 or above"


@pytest.mark.filterwarnings("error")
def test_a_fit_without_a_covariance_still_has_a_report_that_says_it_failed(visits_fit, tmp_path):
    failed = replace(visits_fit.solution, status="not_converged", cov=np.nan * visits_fit.solution.cov, loglik=np.nan)
    fit = replace(visits_fit, solution=failed)
    curve = fit.risk_curve("k", 4)
    fit.write_report(tmp_path / "report.html", curve)
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    assert "NOT CONVERGED" in text and "curve cannot be trusted" in text
    assert np.isnan(curve.reference_range().widest).all() and np.isnan(fit.wald_test("k").p_value)


def test_long_names_drop_their_settings_only_if_they_stay_distinct():
    first, second = (f"ns(log(k), knots = c(3, {knot}), Boundary.knots = c(2, 8))1:sexmale" for knot in (5, 6))
    assert list(brief_names([first, "ns(k, df = 3)1"]).values()) == ["ns(log(k), ...)1:sexmale", "ns(k, df = 3)1"]
    assert list(brief_names([first, second]).values()) == [first, second]


def test_the_terminal_gets_no_control_characters(awkward):
    summary = awkward.summary()
    assert "kindz\\x1b[2Jtwo\\nlines\\u202e" in summary and "kind[bold red]x[/]" in summary
    assert summary.replace("\n", "").isprintable()


@pytest.mark.filterwarnings("error")
def test_the_report_is_one_file_in_which_labels_are_text(awkward, tmp_path):
    awkward.write_report(tmp_path / "report.html", [awkward.risk_curve(VARIABLE)], title="<b>Title</b>")
    report = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    for page in (report, Page(awkward._repr_html_())):
        assert not page.tags & {"script", "i", "u", "b"}
        assert all(label in page.text for label in (AWKWARD[0], "{{ 7 * 7 }}", 'Zürich, "old"', VARIABLE, FACTOR))
    assert len(report.addresses) == 3
    for address in report.addresses:
        kind, content = address.split(",")
        assert kind == "data:image/svg+xml;base64"
        image = ElementTree.fromstring(base64.b64decode(content))
        assert not {element.tag.rpartition("}")[2] for element in image.iter()} & {"script", "i", "u"}
    assert AWKWARD[0] in image.itertext()


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_dollar_in_a_plot_is_not_mathematics(awkward):
    plots = [awkward.forest_plot(), awkward.caterpillar_plot(FACTOR), awkward.risk_curve(VARIABLE).plot()]
    for figure, expected in zip(plots, ["kind$5 to $\\frac{", AWKWARD[1], VARIABLE], strict=True):
        assert figure._repr_png_().startswith(b"\x89PNG")  # each label would be a syntax error as mathematics
        ax = figure.axes[0]
        assert expected in [ax.get_xlabel(), *(label.get_text() for label in ax.get_yticklabels())]


def test_csv_cells_are_never_formulas_and_numbers_stay_numbers(awkward, tmp_path):
    awkward.write_tables(tmp_path, [awkward.risk_curve(VARIABLE)])
    files = list(tmp_path.iterdir())
    assert len(files) == 6
    for path in files:
        rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8-sig")), quoting=csv.QUOTE_NONNUMERIC)
        texts = [cell for row in rows for cell in row if isinstance(cell, str)]
        assert texts and not any(text.lstrip().startswith(tuple("=+-@")) for text in texts)
    effects = pd.read_csv(tmp_path / "random_effects.csv")
    assert sorted(effects["level"].str.removeprefix("'")) == sorted(AWKWARD)
    assert_allclose(effects["estimate"], awkward.ranef[FACTOR]["estimate"])


def test_the_forest_plot_draws_the_ratios(visits_fit):
    ax = Figure().add_subplot()
    assert visits_fit.forest_plot(["sexmale", "age"], 0.9, ax=ax) is ax.figure
    expected = visits_fit.ratio_table(0.9).loc[["sexmale", "age"]]
    assert_allclose(ax.lines[0].get_xdata(), expected["ratio"])
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], expected[["lower", "upper"]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["sexmale", "age"]


@pytest.mark.filterwarnings("error")
def test_ratios_too_large_to_draw_fall_back_to_coefficients(visits, quiet_fit):
    figure = quiet_fit("y ~ I(age / 1e9) + (1|ward)", visits, "poisson").forest_plot()
    assert figure._repr_png_() and figure.axes[0].get_xlabel().startswith("Coefficient")


def test_the_caterpillar_plot_thins_many_levels_and_keeps_the_extremes(visits, quiet_fit):
    fit = quiet_fit("y ~ k + (1|row)", visits.assign(row=visits.index), "poisson")
    ax = fit.caterpillar_plot("row").axes[0]
    effects, ranks = ax.collections[1].get_offsets().T
    assert len(ranks) == 400 and (ranks[0], ranks[-1]) == (1, 1200) and "400 drawn" in ax.get_title()
    assert_allclose(effects, np.sort(fit.ranef["row"]["estimate"])[ranks.astype(int) - 1])


@pytest.mark.parametrize("fixed", ["1", "0"])
def test_a_model_with_no_covariates_has_a_report(visits, quiet_fit, tmp_path, fixed):
    fit = quiet_fit(f"y ~ {fixed} + (1|ward)", visits, "poisson")
    fit.write_report(tmp_path / "report.html")
    fit.write_tables(tmp_path)
    assert len(Page((tmp_path / "report.html").read_text(encoding="utf-8")).addresses) == 1
    assert len(pd.read_csv(tmp_path / "coefficients.csv")) == int(fixed)
