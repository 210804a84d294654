"""What passes between a run and its workers."""

from dataclasses import dataclass, field
from typing import Any

from methods._plugins import Plugin
from scenarios import Scenario

Row = dict[str, Any]  # of one of the store's tables; a column that is left out is null


class RunError(RuntimeError):
    """The run cannot go on, through no fault of one fit. What has finished is stored."""


@dataclass(frozen=True)
class Setup:
    """All that a worker needs besides its tasks."""

    run: str  # unique to the run
    seed: int
    timeout: float | None
    sources: dict[str, str]  # of every method of the run
    plugins: tuple[Plugin, ...]
    pickled: dict[str, bytes]  # methods that were defined in a script or notebook


@dataclass(frozen=True)
class Task:
    """Simulate one data set, and fit these methods to it. `describe` asks for the data set's own row too."""

    scenario: Scenario
    replicate: int
    methods: tuple[str, ...]
    describe: bool


@dataclass
class Outcome:
    """What came of a task. It may lack some of the methods: the run asks for those again."""

    scenario: str
    dataset: Row | None = None
    fits: dict[str, Row] = field(default_factory=dict)
