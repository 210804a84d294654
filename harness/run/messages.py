"""What passes between a run and its workers."""

from dataclasses import dataclass, field
from typing import Any

from harness.plugins.catalog import Entry
from harness.plugins.loaded import Loaded
from harness.plugins.plugin import Plugin
from hlik.studies.grid import Settings
from scenarios import Scenario

Row = dict[str, Any]  # of one of the store's tables; a column that is left out is null


class RunError(RuntimeError):
    """The run cannot go on, through no fault of one fit. What has finished is stored."""


@dataclass(frozen=True)
class Setup:
    """All that a worker needs besides its tasks. A run has one for each combination of plug-ins."""

    run: str  # unique to the run
    seed: int
    timeout: float | None
    plugins: tuple[Plugin, ...]
    sources: dict[Entry, str]  # of every method and generator that a task may name
    pickled: dict[Entry, bytes]  # those of them that a worker cannot find in any file


@dataclass(frozen=True)
class Generated:
    """A generator's scenario, without the generator itself: a worker has that already."""

    name: str
    generator: str
    settings: Settings = field(hash=False)
    is_former: bool


@dataclass(frozen=True)
class Task:
    """Simulate one data set, and fit these methods to it. `describe` asks for the data set's own row too."""

    scenario: Scenario | Generated
    replicate: int
    methods: tuple[str, ...]
    describe: bool


@dataclass
class TaskResult:
    """What came of a task. It may lack some of the methods: the run asks for those again."""

    scenario: str
    dataset: Row | None = None
    fits: dict[str, Row] = field(default_factory=dict)
    seconds: float = 0.0  # all that it took a worker
    model: Row | None = None  # what kind of model it is, for a generator's first few replicates
    failure: Row | None = None  # the row of any fit, if the data set could not be simulated
    loaded: dict[Entry, Loaded] = field(default_factory=dict)  # what this worker has not reported before
    versions: dict[str, str] = field(default_factory=dict)  # of R and its packages, if they are news too
