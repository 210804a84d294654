"""--against fits only the newcomer, and compares it with another folder's methods on the same data sets."""

import os
import shutil
import signal

import pandas as pd
import pytest

from harness import Results
from harness.summary.standing import standings
from harness.summary.study import Study
from hlik import InputError

COPIES = """
import hlik
from methods import Estimates, register


@register("copy", grid={"of": ["agh0", "iglm1"]})
def copy(model, rng, of):
    return Estimates.of(hlik.estimate(model, of))
"""


def ranking(lab):
    return (lab.results / "ranking.csv").read_bytes()


def test_exact_copies_tie_with_their_published_originals(lab, command):
    published = lab.root / "results" / "paper"
    before = lab.snapshot(published)
    (lab.folder / "copies.py").write_text(COPIES)
    chosen = "lessvar-nested-100,morevar-nested-100"
    code, output, _ = command("--plugin", "copies.py", "--scenario", chosen, "--replicates", 5, "--against", published)
    assert code == 0
    assert lab.snapshot(published) == before
    assert Results(lab.results).fits().groupby("method").size().to_dict() == {"copy-agh0": 10, "copy-iglm1": 10}

    table = pd.read_csv(lab.results / "ranking.csv").set_index(["method", "scenarios", "group"]).sort_index()
    assert table.n.max() == 5
    for name in ("agh0", "iglm1"):
        assert len(table.loc[name]) == 6
        pd.testing.assert_frame_equal(table.loc[f"copy-{name}"], table.loc[name], rtol=1e-3)

    assert len(output.splitlines()) < 40
    told = " ".join(output.split())
    assert told.index("The rank of copy-agh0") < told.index("tied with agh0") < told.index("tied with iglm1")
    page = lab.folder / "reports" / "local" / "index.html"
    text = page.read_text("utf-8")
    assert (
        text.index("tied with AGH0")
        < text.index("</header>")
        < text.index("Figure 2. Less variable binary outcome, with copy-agh0")
    )


def test_the_ranking_is_that_of_one_run_whatever_the_jobs_and_kills(lab, unbroken):
    lab.run(methods="first,second,third", results=lab.folder / "whole")
    expected = pd.read_csv(lab.folder / "whole" / "ranking.csv").sort_values(["group", "method"], ignore_index=True)
    (lab.folder / "calls.log").unlink()

    lab.order(third={"fault": "hang", "calls": [4]})
    run = lab.start("--methods", "first,third", "--against", unbroken.results)
    lab.wait_until(lambda: lab.words("hanging.log"))
    os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    lab.order()
    lab.run(methods="third", against=unbroken.results, jobs=2)
    assert set(lab.calls()) == {"third"}
    lab.run(methods="third", against=unbroken.results, results=lab.folder / "unbroken")
    for name in ("ranking.csv", "summary.csv"):
        assert (lab.results / name).read_bytes() == (lab.folder / "unbroken" / name).read_bytes()
    found = pd.read_csv(lab.results / "ranking.csv").sort_values(["group", "method"], ignore_index=True)
    assert found["rank"].equals(expected["rank"])

    # With more replicates than the others have, theirs are compared. A later run without the option compares nothing.
    lab.run(methods="third", against=unbroken.results, replicates=8)
    assert ranking(lab) == (lab.folder / "unbroken" / "ranking.csv").read_bytes()
    lab.run(methods="third")
    assert Study.read(lab.results).newcomers == []
    assert pd.read_csv(lab.results / "ranking.csv").empty


def test_a_generators_study_gets_its_usual_page_after_the_rank(trial, unbroken_trial, command):
    (trial.folder / "shifted.py").write_text(
        "from methods import Estimates, register\n"
        "register('shifted', slopes=True, weights=True)(lambda model, rng: Estimates(coef=[9.0] * len(model.names)))\n"
    )
    plugins = [trial.plugin, trial.folder / "shifted.py"]
    trial.run(methods=None, plugins=plugins, against=unbroken_trial.results, figures=True, show="ridge")
    assert set(trial.calls()) == {"trial"}  # the generator, and no stored method
    [standing] = standings(Study.read(trial.results))
    assert (standing.rank, standing.among, list(standing.beats), len(standing.loses)) == (3, 3, [], 2)
    page = (trial.folder / "reports" / "local" / "index.html").read_text("utf-8")
    assert page.index("shifted ranks 3 of 3") < page.index("</header>") < page.index("A table for each parameter")
    assert command("--figures", "--against", unbroken_trial.results, "--show", "ridge")[0] == 0
    assert (trial.folder / "reports" / "local" / "index.html").read_text("utf-8") == page
    code, _, error = command("--figures", "--against", trial.root / "results" / "paper")
    assert (code, "was not run with --against" in error) == (2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "first"}, "no method that .* lacks"),
        ({"seed": 2}, "seed 1, so a run with seed 2"),
        ({"scenario": "morevar-nested-100"}, "has no scenario morevar-nested-100"),
        ({"against": "nowhere"}, "nowhere holds no results"),
        ({"results": "rivals/inside"}, "leaves rivals untouched"),
        ({"figures": True, "reports": "rivals/page"}, "leaves rivals untouched"),
        ({"figures": True, "show": "frist"}, "Did you mean 'first'"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_any_fit(lab, unbroken, options, message):
    shutil.copytree(unbroken.results, "rivals")
    before = lab.snapshot(lab.folder)
    with pytest.raises(InputError, match=message):
        lab.run(**{"methods": "third", "against": "rivals"} | options)
    assert lab.snapshot(lab.folder) == before


def test_another_method_of_the_same_name_is_refused(lab, unbroken):
    lab.plugin.write_text(lab.plugin.read_text().replace("np.ones(columns)", "np.full(columns, 2.0)"))
    with pytest.raises(InputError, match="has fits of another first"):
        lab.run(methods="first,third", against=unbroken.results)


def test_other_data_and_a_folder_that_has_gone_are_named(lab, unbroken, command, monkeypatch):
    shutil.copytree(unbroken.results, "rivals")
    lab.run(methods="third", against="rivals", replicates=2)
    os.rename("rivals", "moved")
    code, _, error = command("--figures")
    assert code == 2
    assert "is compared with rivals, which holds no results now" in error
    structure = Results.structure

    def altered(self, scenario):
        return [found | {"rows": 0} if self.folder.name == "moved" else found for found in structure(self, scenario)]

    monkeypatch.setattr(Results, "structure", altered)
    with pytest.raises(InputError, match=r"Replicate 1 of lessvar-nested-100 is not the data set"):
        lab.run(methods="third", against="moved", replicates=2)
