"""Which fits a run wants, and which of them are missing."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from harness.plugins.catalog import Catalog, Entry
from harness.run.messages import Generated, Row, Task
from harness.run.rows import FIRST_FITS, features_of
from harness.store.manifest import Manifest
from harness.store.tables import BLOCK, ERRORS, WHOLE, Series
from hlik import InputError
from methods._registry import Method
from scenarios import Scenario
from scenarios.selection import AnyScenario

Statuses = Mapping[Series, Mapping[int, str]]
GENERATORS_DEFAULT = "hl11"  # the one built-in method that runs on a generator's scenarios unless others are named


@dataclass(frozen=True)
class Plan:
    """For each scenario, the methods to fit to its first `replicates` data sets.

    With `stop_early`, a method goes past a scenario's first few replicates only once one of them has not ended in an
    error. That rule does not depend on the order in which fits finish.
    """

    methods: dict[AnyScenario, list[Method]]
    replicates: int
    stop_early: bool = True
    left_out: tuple[str, ...] = ()  # sentences on the methods that some scenarios' models rule out
    sizes: Mapping[Series, int] = field(default_factory=dict)  # of the series that a search gives other replicates

    def size(self, series: Series) -> int:
        return self.sizes.get(series, self.replicates)

    @property
    def all_methods(self) -> dict[str, Method]:
        return {method.name: method for methods in self.methods.values() for method in methods}

    @property
    def entries(self) -> list[Entry]:
        """Its methods and generators."""
        generators = [entry for scenario in self.methods for entry in generator_of(scenario)]
        return list(dict.fromkeys([*generators, *(Entry("method", name) for name in self.all_methods)]))

    @property
    def series(self) -> list[Series]:
        return [Series(scenario.name, method.name) for scenario, methods in self.methods.items() for method in methods]

    def stages(self, catalog: Catalog) -> list["Plan"]:
        """The plan in parts, cheapest first, so that figures exist early. Plug-ins of methods never share a worker."""
        parts: dict[tuple[float, *tuple[Path, ...]], dict[AnyScenario, list[Method]]] = defaultdict(dict)
        for scenario, methods in self.methods.items():
            for method in methods:
                plugins = catalog.plugins_needed([*generator_of(scenario), Entry("method", method.name)])
                parts[method.cost, *(plugin.path for plugin in plugins)].setdefault(scenario, []).append(method)
        return [replace(self, methods=parts[key]) for key in sorted(parts)]

    def is_stopped(self, series: Series, statuses: Statuses) -> bool:
        """Whether its first fits have all ended in an error, so that the rest are not made."""
        found = statuses.get(series, {})
        all_failed = all(found.get(replicate) in ERRORS for replicate in range(1, FIRST_FITS + 1))
        return self.stop_early and all_failed and any(r not in found for r in range(1, self.size(series) + 1))

    def count_missing(self, statuses: Statuses) -> dict[str, int]:
        """The number of fits that are still to be made in each scenario."""
        missing = dict.fromkeys((scenario.name for scenario in self.methods), 0)
        for series in self.series:
            if not self.is_stopped(series, statuses):
                missing[series.scenario] += self.size(series) - self.count_stored(series, statuses)
        return missing

    def count_stored(self, series: Series, statuses: Statuses) -> int:
        return sum(replicate <= self.size(series) for replicate in statuses.get(series, ()))

    def tasks(self, statuses: Statuses) -> Iterator[Task]:
        """What can be done now, one file's replicates at a time, so that a partial run covers every scenario."""
        for first in range(1, max(map(self.size, self.series), default=0) + 1, BLOCK):
            for scenario, methods in self.methods.items():
                datasets = statuses.get(Series(scenario.name), {})
                series = {method.name: Series(scenario.name, method.name) for method in methods}
                sizes = {name: self.size(one) for name, one in series.items()}
                for replicate in range(first, min(first + BLOCK, max(sizes.values()) + 1)):
                    found = {name: statuses.get(one, {}) for name, one in series.items() if replicate <= sizes[name]}
                    missing = [name for name, done in found.items() if replicate not in done]
                    ready = tuple(name for name in missing if self._may_fit(replicate, found[name]))
                    if ready or (replicate not in datasets and len(missing) < len(found)):
                        yield make_task(scenario, replicate, ready, describe=datasets.get(replicate) != WHOLE)

    def _may_fit(self, replicate: int, found: Mapping[int, str]) -> bool:
        if replicate <= FIRST_FITS or not self.stop_early:
            return True
        return any(found.get(first, "error") not in ERRORS for first in range(1, FIRST_FITS + 1))


def make_task(scenario: AnyScenario, replicate: int, methods: tuple[str, ...], *, describe: bool) -> Task:
    if isinstance(scenario, Scenario):
        return Task(scenario, replicate, methods, describe)
    sent = Generated(scenario.name, scenario.generator.name, scenario.settings, scenario.is_former)
    return Task(sent, replicate, methods, describe)


def as_stored(scenario: AnyScenario, manifest: Manifest, catalog: Catalog) -> AnyScenario:
    """With the data that the study has drawn so far, if an unchanged generator would draw others in a new study."""
    definition = manifest["scenarios"].get(scenario.name)
    if isinstance(scenario, Scenario) or definition is None:
        return scenario
    is_unchanged = definition.get("source") == catalog.source(Entry("generator", scenario.generator.name))
    return scenario.as_stored(definition) if is_unchanged else scenario


def generator_of(scenario: AnyScenario) -> list[Entry]:
    """Its generator, if it has one."""
    return [] if isinstance(scenario, Scenario) else [Entry("generator", scenario.generator.name)]


def make_plan(
    scenarios: Sequence[AnyScenario],
    names: Sequence[str] | None,
    catalog: Catalog,
    replicates: int,
    models: Mapping[str, Row],
    *,
    stop_early: bool,
    only: Collection[str] | None = None,
) -> Plan:
    """The named methods wherever they apply or, with no names, the default ones wherever they are default.

    `models` describes the generators' scenarios. Any method applies to one that it lacks. With `only`, all other
    methods are left out.
    """
    if names is None:
        methods = [method for method in catalog.methods.values() if method.default_families and method.is_available()]
    else:
        named = (method.name for name in names for method in catalog.select(name))
        methods = [find_available(catalog, name) for name in dict.fromkeys(named)]
    methods = [method for method in methods if only is None or method.name in only]
    # Methods with a first stage in common go side by side, so that one task does them together.
    methods.sort(key=lambda method: (method.shared.__name__ if method.shared else "", method.order, method.name))
    chosen: dict[AnyScenario, list[Method]] = {}
    left_out = []
    for method in methods:
        objections: dict[str, str] = {}
        for scenario in scenarios:
            model = _model(scenario, models)
            if names is None and not _is_default(method, scenario, model, catalog):
                continue
            if model and (objection := method.objection(model["family"], features_of(model), model.get("link"))):
                objections[scenario.name] = objection
            else:
                chosen.setdefault(scenario, []).append(method)
        for first, objection in list(objections.items())[:1]:
            if names is not None and len(objections) == len(scenarios):
                raise InputError(f"The method {method.name} {objection}: it can run on none of these scenarios.")
            more = f" and {len(objections) - 1} more" if len(objections) > 1 else ""
            left_out.append(f"The method {method.name} {objection}, so it is left out of {first}{more}.")
    in_order = {scenario: chosen[scenario] for scenario in scenarios if scenario in chosen}
    return Plan(in_order, replicates, stop_early, tuple(left_out))


def find_available(catalog: Catalog, name: str) -> Method:
    method = catalog.find(name)
    if not method.is_available():
        advice = f" Install it: {method.install}" if method.install else ""
        raise InputError(f"The method {name} is not installed.{advice}")
    return method


def _model(scenario: AnyScenario, models: Mapping[str, Row]) -> Row | None:
    if isinstance(scenario, Scenario):
        return {"family": scenario.family, "slopes": False, "weights": False}
    return models.get(scenario.name)


def _is_default(method: Method, scenario: AnyScenario, model: Row | None, catalog: Catalog) -> bool:
    if generator_of(scenario) and catalog.is_builtin(method) and method.name != GENERATORS_DEFAULT:
        return False
    return model is None or model["family"] in method.default_families
