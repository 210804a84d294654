"""The commands work when installed outside the checkout, in a folder that has the user's own methods.py."""

import json
import os
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

PACKAGED = ("hlik", "methods", "scenarios", "harness")


def call(*command, **options):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "GIT_"))}
    del environment["HLIK_COMPILE"]  # as for a user, whose first small fit does not wait for the compiler
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(lab, place, kind):
    """Into a new environment that borrows this one's dependencies, so that nothing is downloaded."""
    source = place / "source"
    for package in PACKAGED:
        shutil.copytree(lab.root / package, source / package, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(lab.root / file, source)
    if kind == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", source, cwd=place)
        [requirement] = (source / "dist").glob("*.whl")
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
        for step in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            call(*git, *step, cwd=source)
        requirement = f"git+{source.as_uri()}"
    environment = place / "environment"
    venv.create(environment, symlinks=True)
    packages = sysconfig.get_path("purelib", "venv", {"base": environment})
    with open(f"{packages}/borrowed.pth", "w") as paths:
        paths.write("\n".join(site.getsitepackages()))
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-compile", "--ignore-installed")
    call(environment / "bin/python", "-m", "pip", "install", *offline, requirement, cwd=place)
    installed = {file.relative_to(packages) for file in Path(packages).rglob("*")}
    for package in PACKAGED:
        assert {file.relative_to(source) for file in (source / package).rglob("*")} <= installed
    shutil.rmtree(source)
    return environment / "bin"


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_installed_commands(lab, unbroken, tmp_path_factory, kind):
    if kind == "git" and not shutil.which("git"):
        pytest.skip("git is not installed")
    scripts = install(lab, tmp_path_factory.mktemp(kind), kind)
    lab.plugin = lab.plugin.rename(lab.folder / "methods.py")
    assert str(scripts.parent) in call(scripts / "python", "-c", "import harness; print(harness.__file__)")
    call(scripts / "hlik-study", *lab.arguments())
    assert lab.summary() == unbroken.summary()
    if kind == "git":  # the same files as in the wheel, so there is no need to fit again
        assert "--family" in call(scripts / "hlik", "fit", "--help")
        # A file dropped into the package is a method too.
        [package] = scripts.parent.glob("lib/*/site-packages/methods")
        (package / "dropped.py").write_text(
            "from methods import Estimates, register\nregister('dropped')(lambda model, rng: Estimates(coef=[0]))"
        )
        call(scripts / "hlik-study", *lab.arguments("--methods", "dropped"))
        assert b",dropped,fixed," in lab.summary()
        return
    call(scripts / "hlik-study", "--export", "poisson-nested-100", "1", "visits.csv")
    fit = json.loads(call(scripts / "hlik", "fit", "visits.csv", "y ~ (1|patient)", "--family", "poisson", "--json"))
    assert fit["n"] == len((lab.folder / "visits.csv").read_text().splitlines()) - 1
    assert fit["status"] in ("converged", "boundary")
