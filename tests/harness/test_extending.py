"""Users' methods: from a plug-in, an entry point or the running program."""

import re
import shlex
import sys

import numpy as np
import pytest

from harness import Results
from hlik import InputError
from methods import Estimates, register
from methods._registry import REGISTERED

HEADER = "import numpy as np\nfrom methods import Estimates, register\n"


def test_the_example_in_the_docs_runs_and_reaches_the_report(lab, command):
    page = (lab.root / "docs" / "extending.md").read_text()
    (lab.folder / "pooled.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    code, output, _ = command(*shlex.split(re.search(r"^hlik-study (.*)", page, re.MULTILINE)[1]))
    assert code == 0
    assert "reports/local/index.html" in output
    results = Results("results/local")
    assert set(results.fits().query("method == 'pooled'").status) == {"converged"}
    assert set(results.summary().query("group == 'fixed' and n > 0").method) == {"hl11", "pooled"}
    assert "pooled" in (lab.folder / "reports/local/index.html").read_text()


def test_the_python_example_in_the_docs_runs(lab):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (lab.root / "docs" / "study.md").read_text(), re.DOTALL)[1], names)
    estimates = names["estimates"].query("method == 'hl11' and parameter == 'patient' and status != 'separated'")
    bias = names["summary"].query("method == 'hl11' and group == 'variance' and parameter == 'patient'")
    assert bias.set_index("measure").value["bias"] == pytest.approx((estimates.estimate - estimates.truth).mean())
    assert names["effects"].estimate.shape == names["effects"].truth.shape == (3, 100)


def test_methods_cannot_disturb_each_other_and_a_bad_answer_is_an_error(lab, unbroken):
    extra = lab.folder / "extra.py"
    extra.write_text(
        HEADER
        + """
import warnings

@register("vandal", order=1)
def vandal(model, rng):
    model.y.flags.writeable = True
    model.y[:] = 7
    print("noise" * 100_000)
    warnings.warn("mind\\nthis")
    return Estimates(sd={"facility": np.random.random()})

@register("short")
def short(model, rng):
    return Estimates(coef=[1.0, 2.0])
"""
    )
    results = lab.run(plugins=[lab.plugin, extra], methods="vandal,short,first")
    ours, theirs = results.estimates(), Results(unbroken.results).estimates()
    assert ours.query("method == 'first'").estimate.tolist() == theirs.query("method == 'first'").estimate.tolist()
    fits = results.fits().groupby("method").first()
    assert fits.status.to_dict() == {"first": "converged", "short": "error", "vandal": "converged"}
    assert "shape (1,), one for each of model.names, but got shape (2,)" in fits.message["short"]
    assert fits.warnings["vandal"] == "UserWarning: mind this"
    assert results.random_effects(lab.scenario, "vandal") == {}
    # The global generator is seeded too.
    again = lab.run(plugins=extra, methods="vandal", results="again").estimates().estimate.dropna()
    assert again.is_unique
    assert again.tolist() == ours.query("method == 'vandal'").estimate.dropna().tolist()


def test_a_shared_stage_runs_once_and_cheap_methods_go_first(lab):
    lab.plugin.write_text(
        lab.plugin.read_text()
        + """
def draws(model, rng):
    obey("draws")
    return rng.normal(size=9)

for name, pick in {"least": np.min, "most": np.max}.items():
    register(name, shared=draws, cost=5)(lambda model, rng, drawn, pick=pick: Estimates(coef=[pick(drawn)]))
"""
    )
    together = lab.run(methods="least,most,first", replicates=3).estimates().query("method == 'most'")
    assert lab.calls() == ["first"] * 3 + ["draws"] * 3
    alone = lab.run(methods="most", replicates=3, results="alone").estimates()
    np.testing.assert_array_equal(alone.estimate, together.estimate)


def test_a_module_beside_a_plugin_counts_as_its_source(lab):
    (lab.folder / "my_constants.py").write_text("SD = 2.0\n")
    body = "@register('mine')\ndef mine(model, rng):\n    from my_constants import SD\n"
    lab.plugin.write_text(HEADER + body + "    return Estimates(sd={'patient': SD})\n")
    assert lab.run(methods="mine", replicates=1).estimates().estimate.max() == 2
    (lab.folder / "my_constants.py").write_text("SD = 3.0\n")
    with pytest.raises(InputError, match="source of mine has changed"):
        lab.run(methods="mine")


def test_a_method_of_the_running_program(lab):
    def define(sd):
        register("inline", default=False)(lambda model, rng: Estimates(sd={"patient": sd}))

    try:
        define(2.0)
        assert lab.run(methods="inline", plugins=(), replicates=1).estimates().estimate.max() == 2
        define(3.0)
        with pytest.raises(InputError, match="source of inline has changed"):
            lab.run(methods="inline", plugins=())
    finally:
        del REGISTERED["inline"]


def test_entry_points_are_found_and_a_broken_one_stops_nothing(lab, monkeypatch):
    site = lab.folder / "site"
    (site / "theirs-1.0.dist-info").mkdir(parents=True)
    (site / "theirs-1.0.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (site / "theirs-1.0.dist-info/entry_points.txt").write_text(
        "[hlik.methods]\nmodule = theirs\nbare = theirs:plain\nbroken = no_such_module\n"
    )
    (site / "theirs.py").write_text(
        HEADER + "def plain(model, rng): return Estimates()\nregister('decorated')(lambda model, rng: Estimates())\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(site))
    arguments = f"--scenario {lab.scenario} --methods bare,decorated --replicates 1 --no-figures".split()
    output, _ = lab.spawn([sys.executable, lab.root / "run_study.py", *arguments]).communicate(timeout=120)
    assert "Skipped no_such_module" in output
    assert Results(lab.results).fits().set_index("method").status.to_dict() == dict.fromkeys(
        ("bare", "decorated"), "converged"
    )
