"""Which fits a run wants, and which of them are missing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from harness.run.messages import Task
from harness.store.tables import BLOCK, WHOLE, Series
from hlik import InputError
from methods._catalog import Catalog
from methods._registry import Method
from scenarios import Scenario

Statuses = Mapping[Series, Mapping[int, str]]


@dataclass(frozen=True)
class Plan:
    """For each scenario, the methods to fit to its first `replicates` data sets."""

    methods: dict[Scenario, list[Method]]
    replicates: int

    @property
    def all_methods(self) -> dict[str, Method]:
        return {method.name: method for methods in self.methods.values() for method in methods}

    @property
    def series(self) -> list[Series]:
        return [Series(scenario.name, method.name) for scenario, methods in self.methods.items() for method in methods]

    def stages(self) -> list["Plan"]:
        """The plan in parts of equal cost, cheapest first, so that figures exist early."""
        parts = []
        for cost in sorted({method.cost for method in self.all_methods.values()}):
            chosen = {scenario: [m for m in methods if m.cost == cost] for scenario, methods in self.methods.items()}
            parts.append(Plan({scenario: methods for scenario, methods in chosen.items() if methods}, self.replicates))
        return parts

    def count_missing(self, statuses: Statuses) -> dict[str, int]:
        """The number of fits that each scenario lacks."""
        missing = dict.fromkeys((scenario.name for scenario in self.methods), 0)
        for series in self.series:
            stored = sum(replicate <= self.replicates for replicate in statuses.get(series, ()))
            missing[series.scenario] += self.replicates - stored
        return missing

    def tasks(self, statuses: Statuses) -> Iterator[Task]:
        """What is missing, one file's replicates at a time, so that a partial run covers every scenario."""
        for first in range(1, self.replicates + 1, BLOCK):
            for scenario, methods in self.methods.items():
                datasets = statuses.get(Series(scenario.name), {})
                stored = {method.name: statuses.get(Series(scenario.name, method.name), ()) for method in methods}
                for replicate in range(first, min(first + BLOCK, self.replicates + 1)):
                    missing = tuple(name for name, done in stored.items() if replicate not in done)
                    if missing or replicate not in datasets:
                        yield Task(scenario, replicate, missing, describe=datasets.get(replicate) != WHOLE)


def make_plan(scenarios: Sequence[Scenario], names: Sequence[str] | None, catalog: Catalog, replicates: int) -> Plan:
    """The named methods wherever they apply or, with no names, the default ones wherever they are default."""
    if names is None:
        methods = [method for method in catalog.methods.values() if method.default_families and method.is_available()]
    else:
        methods = [find_available(catalog, name) for name in dict.fromkeys(names)]
        for method in methods:
            if not any(scenario.family in method.families for scenario in scenarios):
                families = " and ".join(method.families)
                raise InputError(f"The method {method.name} fits only {families} models: none of these scenarios.")
    # Methods with a first stage in common go side by side, so that one task does them together.
    methods.sort(key=lambda method: (method.shared.__name__ if method.shared else "", method.order, method.name))
    chosen = {
        scenario: [m for m in methods if scenario.family in (m.default_families if names is None else m.families)]
        for scenario in scenarios
    }
    return Plan({scenario: methods for scenario, methods in chosen.items() if methods}, replicates)


def find_available(catalog: Catalog, name: str) -> Method:
    method = catalog.find(name)
    if not method.is_available():
        advice = f" Install it: {method.install}" if method.install else ""
        raise InputError(f"The method {name} is not installed.{advice}")
    return method
