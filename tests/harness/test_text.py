"""A study's text stays text in every output, and comes back as it was from those that are read again."""

import csv
import html
import io
import json
import re

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness import Results
from harness.report import export, style
from harness.report.parts import Table
from harness.store import summary_index, write_atomically
from harness.store.csv_files import to_csv, with_original_text
from harness.summary import load, summarize
from harness.summary.text import with_formulas

NAME = "=<b>[a](b) *p_1* $x$ `c`\x1b[2J"
WARNING = "@fit$x and data$y\x1b[2J"
PLUGIN = f"""
import numpy as np

from methods import Estimates, register
from scenarios import Dataset, generator

@generator("odd", grid=[{{"+arm": "=1+1\\x1b[2J", "shift": -1}}, {{"+arm": "a\\r=b", "shift": "none"}}])
def odd(rng, **design):
    '''<i>Odd</i>\\x1b[2J'''
    table = {{"y": -rng.uniform(size=4), "g": [0, 0, 1, 1], "-note": ["-1", "-a", None, "b"]}}
    return Dataset.of(table, "y ~ 1 + (1|g)", "gaussian", other={{{NAME!r}: -1}})

@register("guess", label={"<u>" + chr(27) + "[2J $k$"!r})
def guess(model, rng):
    '''[bold]Guess\\x1b[2J'''
    return Estimates(other={{{NAME!r}: -2 - rng.random()}}, warnings=[{WARNING!r}])

@register("fail")
def fail(model, rng):
    raise ValueError({WARNING!r})
"""


def cells(content):
    return [cell for row in csv.reader(io.StringIO(content.decode(), newline="")) for cell in row]


def test_no_output_acts_on_a_studys_text(lab, command, monkeypatch):
    drawn = []

    def keep_texts(figure, folder, name):
        drawn.extend((text.get_text(), text.get_parse_math()) for text in figure.texts)
        write_atomically(folder / f"{name}.png", bytes(24))

    monkeypatch.setattr(style, "save", keep_texts)
    lab.plugin.write_text(PLUGIN)
    printed = ""
    for arguments in (
        ["--methods", "guess,fail", "--replicates", 3, "--jobs", 1],
        ["--list"],
        ["--replay", "odd-a_b-none", 1, "guess"],
        ["--replay", "odd-a_b-none", 1, "fail"],
        ["--export", "odd-a_b-none", 1, "data.csv"],
        ["--export-estimates", "estimates.csv"],
    ):
        code, output, error = command("--plugin", lab.plugin, *arguments)
        assert code == (arguments[-1] == "fail"), error
        printed += output + error
    assert "\x1b" not in printed and r"[bold]Guess\x1b[2J" in printed
    assert {text for text, is_tex in drawn if is_tex} == {r"<u>\x1b[2J $k$"}
    assert any("$x$" in text for text, _ in drawn) and all(text.isprintable() for text, _ in drawn)

    written = {path.name: cells(path.read_bytes()) for path in lab.folder.rglob("*.csv")}
    assert [cell for found in written.values() for cell in found if re.match(r"[=+@]|-\D", cell)] == []
    assert {"'+arm", "a\r=b", "-1"} <= set(written["design.csv"])
    assert {"'-note", "'-a", "-1", "NA"} <= set(written["data.csv"])
    assert pd.read_csv("estimates.csv").truth.dropna().eq(-1).all()
    for summary in (Results(lab.results).summary(), load(lab.results).summary):
        assert summary.query("parameter == @NAME and measure == 'bias'").value.between(-2, -1).tolist() == [True] * 2
    assert WARNING in set(load(lab.results).warnings.warning.str.replace("#", "2"))

    report = lab.folder / "reports/local"
    page = (report / "index.html").read_text("utf-8")
    assert html.escape(NAME.replace("\x1b", r"\x1b")) in page and "@fit$x and data$y" in page
    [markdown] = report.glob("tables/measures*.md")
    assert markdown.read_text("utf-8").startswith(r"**=\<b>[a\](b) \*p_1\* \$x\$ \`c\`\\x1b[2J**")
    for path in (report / "index.html", *report.glob("tables/*")):
        assert not re.search(r"[\x1b\ufdd0]|(?<!\\)<[biu]>", path.read_text("utf-8")), path


@given(st.lists(st.text("'=+-@ \t\r\n\",1.aé"), min_size=1))
def test_any_text_comes_back_from_a_csv_file(texts):
    table = pd.DataFrame({"text": texts, "number": -1.5})
    content = to_csv(table)
    for cell in cells(content):
        if cell.lstrip().startswith(("=", "+", "-", "@")):
            float(cell)
    read = pd.read_csv(io.BytesIO(content), dtype={"text": "str"}, keep_default_na=False)
    pd.testing.assert_frame_equal(with_original_text(read), table)


def test_a_summary_of_format_2_keeps_its_apostrophes_and_is_written_anew(finished):
    index = finished.results / "summary.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format_version": 2}))
    before = finished.summary()
    (finished.results / "summary.csv").write_bytes(before.replace(b"(Intercept)", b"'=1"))
    for summary in (Results(finished.results).summary(), load(finished.results).summary):
        assert "'=1" in set(summary.parameter)
    (finished.results / "summary.csv").write_bytes(before)
    summarize(finished.results)
    assert json.loads(index.read_text())["format_version"] == summary_index.FORMAT
    assert finished.summary() == before


@pytest.mark.parametrize("tex", [r"\input{file}", r"\text{\input file}", "a%", "a&b", "^^5cinput", r"\unknown"])
def test_only_mathematics_in_a_label_reaches_latex(tex):
    latex = export.latex(Table(with_formulas(rf"$\sigma^2$ ${tex}$"), "", pd.DataFrame({"a": ["1"]})))
    assert r"\caption{$\sigma^2$ \$" in latex and tex not in latex
