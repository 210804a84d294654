import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from harness import run_study
from harness.cli import main
from harness.plugins.plugin import unload_plugins

ROOT = Path(__file__).parents[2]
SCENARIO = "lessvar-nested-100"


class Lab:
    """A user's folder, with the toy methods in it. By default a study is `first` and `second` on six replicates."""

    root = ROOT
    scenario = SCENARIO

    def __init__(self, folder):
        self.folder = folder
        self.results = folder / "results" / "local"
        self.plugin = Path(shutil.copy(Path(__file__).parent / "samples" / "toys.py", folder))
        self.processes = []

    def run(self, scenario=SCENARIO, **options):
        usual = {"methods": "first,second", "replicates": 6, "jobs": 1, "figures": False}
        return run_study(scenario, **usual | {"plugins": self.plugin, "results": self.results} | options)

    def arguments(self, *more):
        usual = f"--scenario {SCENARIO} --methods first,second --replicates 6 --jobs 1 --no-figures".split()
        return [*usual, "--plugin", str(self.plugin), "--results", str(self.results), *map(str, more)]

    def start(self, *more, **options):
        return self.spawn([sys.executable, ROOT / "run_study.py", *self.arguments(*more)], **options)

    def spawn(self, command, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "cwd": self.folder} | options
        self.processes.append(subprocess.Popen(command, text=True, start_new_session=True, **options))
        return self.processes[-1]

    def order(self, **orders):
        (self.folder / "orders.new").write_text(json.dumps(orders))
        (self.folder / "orders.new").replace(self.folder / "orders.json")

    def words(self, log):
        return (self.folder / log).read_text().split() if (self.folder / log).exists() else []

    def calls(self):
        return self.words("calls.log")[::2]

    def summary(self):
        return (self.results / "summary.csv").read_bytes()

    def snapshot(self, folder=None):
        files = (folder or self.results).rglob("*")
        return {path: path.read_bytes() for path in files if path.is_file() and path.name != ".lock"}

    @staticmethod
    def wait_until(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "waited in vain"
            time.sleep(0.05)

    def wait_for_end(self, pids):
        def gone(pid):
            try:
                return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        assert pids
        self.wait_until(lambda: all(map(gone, pids)), seconds=30)


class TrialLab(Lab):
    """With a generator. By default a study is its two scenarios and two methods, on enough replicates to be batched."""

    sample = "trial.py"

    def __init__(self, folder):
        super().__init__(folder)
        toys = self.plugin.read_text()
        (folder / "orders.py").write_text(toys[: toys.index("def guess")])
        self.plugin = Path(shutil.copy(Path(__file__).parent / "samples" / self.sample, folder))

    def run(self, scenario="trial", **options):
        return super().run(scenario, **{"methods": "ridge", "replicates": 30} | options)

    def arguments(self, *more):
        return super().arguments("--scenario", "trial", "--methods", "ridge", "--replicates", 30, *more)


class SearchLab(TrialLab):
    """By default a study solves for the number of rows, on few replicates."""

    sample = "search.py"

    def run(self, scenario="mean", **options):
        return super().run(scenario, **{"methods": "z", "replicates": 6, "solve": "rows"} | options)

    def arguments(self, *more):
        return super().arguments("--scenario", "mean", "--methods", "z", "--replicates", 6, "--solve", "rows", *more)

    def answers(self):
        return (self.results / "solved.csv").read_bytes(), self.summary()


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lab = Lab(tmp_path)
    yield lab
    for process in lab.processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    unload_plugins()


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The default study, run once with nothing in its way."""
    lab = Lab(tmp_path_factory.mktemp("unbroken"))
    lab.run()
    return lab


@pytest.fixture
def finished(lab, unbroken):
    """A lab that starts with a copy of the unbroken study."""
    shutil.copytree(unbroken.results, lab.results)
    return lab


@pytest.fixture
def trial(lab):
    trial = TrialLab(lab.folder)
    trial.processes = lab.processes
    return trial


@pytest.fixture(scope="session")
def unbroken_trial(tmp_path_factory):
    trial = TrialLab(tmp_path_factory.mktemp("unbroken-trial"))
    trial.run()
    return trial


@pytest.fixture
def finished_trial(trial, unbroken_trial):
    shutil.copytree(unbroken_trial.results, trial.results)
    return trial


@pytest.fixture
def search(lab):
    search = SearchLab(lab.folder)
    search.processes = lab.processes
    return search


@pytest.fixture(scope="session")
def unbroken_search(tmp_path_factory):
    search = SearchLab(tmp_path_factory.mktemp("unbroken-search"))
    search.run()
    return search


@pytest.fixture
def finished_search(search, unbroken_search):
    shutil.copytree(unbroken_search.results, search.results)
    return search


@pytest.fixture
def command(capfd):
    """Run the command line in this process. Gives the exit code, the output and the error output."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}

    def run(*arguments):
        capfd.readouterr()
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)
