"""The tutorial runs as written and prints what it shows, and the calls in the lme4 page exist."""

import json
import re
import shlex
from pathlib import Path

import pytest

import hlik
from hlik.cli import main

DOCS = Path(__file__).parents[2] / "docs"
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def assert_same_output(printed, shown):
    """The same words, and numbers that agree but for rounding and the optimizer's tolerance."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        decimals = len(expected.partition(".")[2])
        close = pytest.approx(float(expected), rel=1e-3, abs=1.5 * 10**-decimals)
        assert float(found) == close if decimals else found == expected, printed


@pytest.mark.filterwarnings("ignore::hlik.FitWarning")
def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, content in blocks("tutorial.md"):
        printed = capsys.readouterr().out
        if language == "python":
            exec(content, names)
        elif language == "sh":
            assert main(shlex.split(content.replace("\\\n", ""))[1:]) == 0
        else:
            assert_same_output(printed, content)
    found, (lower, upper) = names["found"], names["ranges"]["true"]
    assert found.widest[0] < lower < found.narrowest[0] and found.narrowest[1] < upper < found.widest[1]
    assert "Random effects of center" in Path("cgd.html").read_text(encoding="utf-8")
    tables = "cgd-tables/averages-treat-contrasts.csv", "hospitals/standardized-hospital.csv"
    figures = "age.png", "funnel.png", "hospitals/standardized-hospital.png", "potassium.png", "figures/curve.png"
    assert all(Path(name).stat().st_size for name in (*tables, *figures))


@pytest.mark.filterwarnings("ignore::hlik.FitWarning")
def test_the_readme_fits_the_same_model_in_python_and_from_the_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    snippets, names = blocks("../README.md"), {}
    exec(next(content for _, content in snippets if "hlik.fit(" in content), names)
    capsys.readouterr()
    [command] = (content for _, content in snippets if content.startswith("hlik fit"))
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    assert names["fit"].status == "converged"
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(names["fit"].loglik, abs=1e-3)


def test_every_call_in_the_lme4_page_runs(cbpp, tmp_path):
    names = {"hlik": hlik, "cbpp": cbpp, "new": cbpp[:3], "path": tmp_path / "fit"}
    exec(dict(blocks("lme4.md"))["python"], names)
    names["m0"] = hlik.fit("cbind(incidence, size - incidence) ~ (1|herd)", cbpp, "binomial", "agh1")
    table = (DOCS / "lme4.md").read_text(encoding="utf-8").split("## Using a fit")[1].split("## ")[0]
    calls = [call for row in table.splitlines() for call in re.findall("`(.*?)`", row.rpartition(" | ")[2])]
    assert len(calls) > 25
    assert {call for call in calls if eval(call, names) is None} == {"m.dispersion", "m.save(path)"}
