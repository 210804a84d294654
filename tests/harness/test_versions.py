"""A folder that outlives an upgrade goes on, and says what it then holds."""

import json
import shutil

import pytest

from harness import Results
from harness.store import revisions
from hlik import InputError
from methods._catalog import Catalog
from methods._rscript import r_version

PLUGIN = """
from methods import Estimates, register

@register("first", revision={0})
def first(model, rng):
    return Estimates(coef=[{0}] * len(model.names))
"""
MIXED = "The fits of first mix revision 1 (z) and revision 2 (t)"


@pytest.fixture
def run(lab, command, monkeypatch):
    """Runs a method at some revision, of which the first two go together. Gives the output on one line."""
    monkeypatch.setitem(revisions.COMPATIBLE, "first", {"revision 1": "z", "revision 2": "t"})

    def run(revision, replicates, *more):
        lab.plugin.write_text(PLUGIN.format(revision))
        _, output, error = command(*lab.arguments("--methods", "first", "--replicates", replicates, *more))
        return " ".join((output + error).split())

    return run


def revision_of_each_fit(folder):
    return Results(folder).estimates().query("parameter == '(Intercept)'").estimate.tolist()


def test_an_earlier_revision_resumes_and_the_mixture_is_named_until_it_is_refitted(lab, run, command):
    run(1, 2)
    before = lab.snapshot()
    output = run(2, 2)
    assert "first has stored fits of revision 1 (z). They are kept" in output
    assert MIXED not in output and lab.snapshot() == before
    assert MIXED in run(2, 3)
    assert MIXED in run(2, 3)
    assert revision_of_each_fit(lab.results) == [1, 1, 2]
    assert "The source of first has changed since" in run(3, 3)
    assert command("--figures")[0] == 0
    assert MIXED in (lab.folder / "reports/local/index.html").read_text("utf-8")
    assert "revision 1" not in run(2, 3, "--refit", "first")
    assert revision_of_each_fit(lab.results) == [2, 2, 2]


def test_a_merge_names_other_revisions_and_versions(lab, run, command):
    run(1, 2, "--results", "old")
    run(2, 3)
    path = lab.folder / "old/manifest.json"
    path.write_text(
        path.read_text().replace(f'"numpy": "{Results("old").manifest["packages"]["numpy"]}"', '"numpy": "1"')
    )
    shutil.copytree("old", "grown")

    def merge(source, target):
        code, output, _ = command("--merge", source, "--results", target, "--no-figures")
        assert code == 0
        return " ".join(output.split())

    output = merge("old", lab.results)
    assert "old was fitted with other versions: numpy 1 against" in output
    assert MIXED not in output  # it had no fit to add
    assert MIXED in merge(lab.results, "grown")
    assert revision_of_each_fit("grown") == [1, 1, 2]
    assert MIXED in merge("grown", "new")


def test_a_users_new_revision_is_refused(lab):
    lab.plugin.write_text(PLUGIN.format(1))
    lab.run(methods="first", replicates=1)
    lab.plugin.write_text(PLUGIN.format(2))
    with pytest.raises(InputError, match="--refit first"):
        lab.run(methods="first", replicates=1)


def test_every_revision_of_a_built_in_method_goes_with_its_earlier_ones():
    for name, method in Catalog().methods.items():
        if method.revision not in (None, 1):
            assert list(revisions.COMPATIBLE[name]) == [f"revision {k + 1}" for k in range(method.revision)]


@pytest.mark.skipif(r_version("MASS") is None, reason="needs R and MASS")
def test_the_versions_of_r_and_of_what_it_loads_are_recorded_and_compared(lab, command):
    (lab.folder / "fit.R").write_text("fit <- function() list(other = c(one = MASS::ginv(1)[1]))")
    lab.plugin.write_text('from methods import register_r\nregister_r("in-r", "fit.R")')
    manifest = lab.run(methods="in-r", replicates=1).manifest
    now = manifest["packages"]
    assert (now["R"], now["r-MASS"].replace("-", ".")) == (r_version("base"), r_version("MASS"))
    assert manifest["runs"][0]["packages"] == now
    (lab.results / "manifest.json").write_text(json.dumps(manifest | {"packages": now | {"R": "3.0", "r-MASS": "7"}}))
    code, output, _ = command(*lab.arguments("--methods", "in-r", "--replicates", 2))
    assert code == 0
    assert f"R 3.0 to {now['R']}, r-MASS 7 to {now['r-MASS']}" in output
