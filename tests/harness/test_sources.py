"""What counts as a change of a method's code, and that each method runs its own."""

import os
import shutil
from pathlib import Path

import pytest

from harness import Results
from harness.plugins.catalog import Catalog, Entry
from harness.plugins.plugin import Plugin
from harness.plugins.sources import definitions
from hlik import InputError

HEADER = "from methods import Estimates, register\n"
STUDY = """
import math
import helper
from methods import Estimates, register
from scenarios import generator

SIZES = [1, 2]
SCALE = 2

@generator("data", grid={"n": SIZES})
def draw(rng, n):
    return math.pi * SCALE

def shrink(x):
    return x / 2

@register("one", grid={"k": [1]})
def one(model, rng, k):
    return shrink(helper.VALUE)

@register("two")
def two(model, rng):
    return one(model, rng, 3)
"""
ENTRIES = {"data": Entry("generator", "data"), "one": Entry("method", "one-1"), "two": Entry("method", "two")}


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("[1, 2]", "[1, 2, 3]", ""),
        ('grid={"k": [1]})', '\n    grid={"k": [1, 5]},\n)', ""),
        ("def shrink", "import json\n# More\n@register('new')\ndef f(m, r): return json\n\ndef shrink", ""),
        ("def shrink", "if __name__ == '__main__':\n    print(1)\n\ndef shrink", ""),
        ("SCALE = 2", "SCALE = 3", "data"),
        ("rng, 3", "rng, 4", "two"),
        ("x / 2", "x / 3", "one two"),
        ("VALUE = 1", "VALUE = 22", "one two"),
        ("SCALE = 2", "SCALE = 2\nmath.tau = 6", "data one two"),
    ],
)
def test_an_edit_changes_only_what_rests_on_it(lab, old, new, changed):
    sources = []
    for replace in (("", ""), (old, new)):
        (lab.folder / "helper.py").write_text("VALUE = 1".replace(*replace))
        lab.plugin.write_text(STUDY.replace(*replace))
        catalog = Catalog([Plugin.read(lab.plugin)])
        sources.append({name: catalog.source(entry) for name, entry in ENTRIES.items()})
    assert [name for name in ENTRIES if sources[0][name] != sources[1][name]] == changed.split()


@pytest.mark.parametrize(
    "code",
    [
        "import numpy\nit = numpy.array([{}])",
        "import pandas\nit = pandas.Series([{}])",
        "class it:\n    def method(self): return {}",
        "class Kind: pass\nit = Kind()\nit.value = {}",
        "import functools\n@functools.cache\ndef it(): return {}",
    ],
)
def test_in_a_script_arrays_tables_classes_and_wrapped_functions_count(code):
    def source(value):
        names = {"__name__": "script"}
        exec(code.format(value) + "\ndef fit(model, rng): return it", names)
        return list(definitions(names["fit"], set(), "script"))

    assert source(1) == source(1) != source(2)


def test_code_that_a_method_really_loads_is_watched(lab):
    files = {
        "elsewhere/by_path.py": "VALUE = 1",
        "by_name.py": "VALUE = 1",
        "loose/part.py": "VALUE = 1",
        "executed.py": "VALUE = 1",
        "outer.sh": '. "./inner.sh"',
        "inner.sh": "echo 1",
    }
    for name, text in files.items():
        (lab.folder / name).parent.mkdir(exist_ok=True)
        (lab.folder / name).write_text(text)
    lab.plugin.write_text(
        HEADER
        + """
import importlib, pathlib, subprocess, sys
sys.path.insert(0, "elsewhere")
import by_path

@register("m")
def fit(model, rng):
    from loose import part
    importlib.import_module("by_" + "name")
    exec(open("executed" + ".py").read(), {})
    pathlib.Path("made.sh").write_text(f"echo {rng.random()}")  # its own output, which is no source
    subprocess.run(["sh", "made.sh"])
    return Estimates(coef=[float(subprocess.check_output("sh outer" + ".sh", shell=True))])
"""
    )
    assert set(lab.run(methods="m", replicates=2).fits().status) == {"converged"}
    for name, text in files.items():
        (lab.folder / name).write_text(text + "\n# edited")
        with pytest.raises(InputError, match=rf"source of m has changed \(in {name}\)"):
            lab.run(methods="m", replicates=3)
        (lab.folder / name).write_text(text)
    (lab.folder / "inner.sh").write_text("echo 20")
    assert lab.run(methods="m", replicates=1, refit="m").estimates().estimate.max() == 20


def test_another_module_of_the_same_name_on_the_path_is_noticed(lab, monkeypatch):
    lab.plugin.write_text(HEADER + "register('m')(lambda model, rng: Estimates(coef=[__import__('lib').VALUE]))")
    for version in "12":
        (lab.folder / version).mkdir()
        (lab.folder / version / "lib.py").write_text(f"VALUE = {version}")
    monkeypatch.syspath_prepend(lab.folder / "1")
    lab.run(methods="m", replicates=1)
    monkeypatch.syspath_prepend(lab.folder / "2")
    with pytest.raises(InputError, match=r"2/lib\.py is not the code"):
        lab.run(methods="m", replicates=2)
    assert lab.run(methods="m", replicates=1, refit="m").estimates().estimate.dropna().tolist() == [2]


def test_each_plugin_gets_its_own_helper_and_its_processes_can_import_it(lab, command):
    for version in "12":
        (lab.folder / version).mkdir()
        (lab.folder / version / "utils.py").write_text(f"VALUE = {version}")
        (lab.folder / version / "plug.py").write_text(
            HEADER
            + f"""
import multiprocessing

def value():
    import utils
    return utils.VALUE

@register("v{version}")
def fit(model, rng):
    if {version} == 1:
        return Estimates(coef=[value()])
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return Estimates(coef=[pool.apply(value)])
"""
        )
    estimates = lab.run(plugins=["1/plug.py", "2/plug.py"], methods="v1,v2", replicates=1).estimates()
    assert estimates.groupby("method").estimate.max().to_dict() == {"v1": 1, "v2": 2}
    output = command("--replay", lab.scenario, 1, "v1", "--plugin", "1/plug.py", "--plugin", "2/plug.py")[1]
    assert "(Intercept) 1 " in " ".join(output.split())

    (lab.folder / "1/plug.py").write_text("import utils, scenarios\nscenarios.generator('g')(lambda rng: None)")
    with pytest.raises(InputError, match="different module named utils"):
        lab.run("g", plugins=["1/plug.py", "2/plug.py"], methods="v2")


def test_a_study_of_format_1_resumes_with_its_plugin(lab, unbroken):
    shutil.copytree(Path(__file__).parent / "samples" / "format-1", lab.results)
    lab.run(methods="first", replicates=3)
    assert lab.calls() == ["first"]
    lab.plugin.write_text(lab.plugin.read_text() + "\nregister('fourth')(guess)\n")
    lab.run()
    assert lab.calls().count("first") == 4
    assert lab.summary() == unbroken.summary()
    assert Results(lab.results).manifest["format_version"] == 2
    assert "damaged" not in os.listdir(lab.results)
