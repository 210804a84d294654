"""Generators: a user's function that draws a data set, over a grid of design factors."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from hlik.errors import InputError
from hlik.studies.grid import Files, Grid, Settings, check_arguments, expand_grid, source_files
from scenarios import schema
from scenarios.dataset import Dataset
from scenarios.scenario import read_name

Draw = TypeVar("Draw", bound=Callable[..., Dataset])
RESERVED_FACTORS = ("scenario", "generator")  # columns of design.csv


@dataclass(frozen=True, eq=False)
class Generator:
    """`generator` explains the fields. `digest` stands for the source of one that is made of data, not code.

    `details` adds to a scenario's definition, by its name, whatever else decides its data. `former` draws the data
    that such a scenario had before it had details, for the studies that hold those. `describe` gives the details
    at settings outside the grid, and raises `InputError` if there can be no such scenario.
    """

    name: str
    function: Callable[..., Dataset]
    grid: dict[str, Settings]  # by the scenario's name
    description: str
    files: tuple[Path, ...] = ()
    revision: int | None = None
    digest: str | None = None
    details: dict[str, dict[str, str]] = field(default_factory=dict)
    former: Callable[..., Dataset] | None = None
    describe: Callable[[Settings], dict[str, str]] | None = None

    @property
    def scenarios(self) -> list["GeneratedScenario"]:
        return [GeneratedScenario(name, self, settings) for name, settings in self.grid.items()]

    def at(self, name: str, settings: Settings) -> "GeneratedScenario":
        """A scenario that need not be in the grid."""
        if self.describe is not None and name not in self.details:
            self.details[name] = self.describe(settings)
        return GeneratedScenario(name, self, settings)


@dataclass(frozen=True)
class GeneratedScenario:
    """A generator at one combination of its design factors."""

    name: str
    generator: Generator = field(repr=False)
    settings: Settings = field(hash=False)
    is_former: bool = False

    def as_stored(self, definition: dict[str, Any]) -> Self:
        """In its former form, if a study stored it without the details that it now has."""
        details = self.generator.details.get(self.name, {})
        return replace(self, is_former=bool(details) and details.keys().isdisjoint(definition))

    def definition(self) -> dict[str, Any]:
        """The scenario as plain data."""
        details = {} if self.is_former else self.generator.details.get(self.name, {})
        return {"format": schema.FORMAT, "generator": self.generator.name, "design": self.settings, **details}

    def simulate(self, rng: np.random.Generator) -> Dataset:
        """Draw one data set."""
        former = self.generator.former if self.is_former else None
        dataset = (former or self.generator.function)(rng, **self.settings)
        if not isinstance(dataset, Dataset):
            raise InputError(
                f"Expected {self.generator.name} to return Dataset.of(table, formula, family, ...), "
                f"but got {'None' if dataset is None else type(dataset).__name__}."
            )
        return dataset


GENERATORS: dict[str, Generator] = {}


def generator(
    name: str, *, grid: Grid | None = None, files: Files = (), revision: int | None = None
) -> Callable[[Draw], Draw]:
    """Enter `function(rng, **factors) -> Dataset` as scenarios, one for each combination in `grid`.

    The first line of the function's docstring is the title of the study's report.

    Args:
        name: It selects all the scenarios, which are named like `trial-10-0.4`.
        grid: Each design factor's values, as in `{"clinics": [10, 30]}`, or a list of combinations as dicts.
        files: Data or scripts that it reads. They count as its source, and travel to a cluster.
        revision: Stored results stay valid until this number changes, whatever happens to the source.
    """
    scenarios = checked_grid(name, grid)
    paths = source_files(name, files)

    def enter(function: Draw) -> Draw:
        check_arguments(name, function, 1, next(iter(scenarios.values())))
        description = (inspect.getdoc(function) or "") if inspect.isroutine(function) else ""
        add(Generator(name, function, scenarios, description.partition("\n")[0], paths, revision))
        return function

    return enter


def checked_grid(name: str, grid: Grid | None) -> dict[str, Settings]:
    """Each scenario's settings, once the names are known to be good."""
    if not isinstance(name, str):
        raise InputError(f'A generator needs a name, as in @generator("trial"), but got {name!r}.')
    scenarios = expand_grid(name, grid)
    for scenario in (name, *scenarios):
        try:
            read_name(scenario)
        except schema.BadKeyError as error:
            raise InputError(f"The name of a generator or of its scenario {error.problem}") from None
    if reserved := [factor for factor in RESERVED_FACTORS if factor in next(iter(scenarios.values()))]:
        raise InputError(f"A design factor of {name!r} is named {reserved[0]!r}, as design.csv's own column is.")
    return scenarios


def add(new: Generator) -> None:
    """Only the same definition, run again as in a notebook, may take a name over."""
    names = {name.lower() for name in (new.name, *new.grid)}
    for other in GENERATORS.values():
        shared = names & {name.lower() for name in (other.name, *other.grid)}
        if shared and (other.name, _place(other)) != (new.name, _place(new)):
            raise InputError(f"The name {min(shared)!r} is taken by {_place(other)}. Choose another.")
    GENERATORS[new.name] = new


def _place(found: Generator) -> str:
    function = found.function
    return f"{function.__module__}.{getattr(function, '__qualname__', type(function).__name__)}"
