"""A results folder as the closing table and the report see it: the summary, with what to show and in which order."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from harness.own_measures import OwnMeasure
from harness.store import Results
from harness.store.rivals import WithRivals
from harness.summary.hypothesis import Hypothesis
from harness.summary.matching import DataSets, Source, read_source
from harness.summary.tables import COUNTED, REFERENCE, Summary
from harness.summary.text import counted, with_formulas
from hlik.errors import InputError, did_you_mean

GROUP_TITLES = {
    "fixed": "Fixed effects",
    "variance": "Variance components",
    "other": "Other quantities",
    "random": "Random effects",
}


@dataclass(frozen=True)
class Parameter:
    group: str
    name: str

    def __str__(self) -> str:
        return {"variance": f"sd({self.name})", "random": f"ranef({self.name})"}.get(self.group, self.name)

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[(table.group == self.group) & (table.parameter == self.name)]


@dataclass(frozen=True, eq=False)
class Study:
    """`design` has a row for each scenario with fits, indexed by name, and `methods` the manifest's entries.

    `tables` holds only those scenarios and methods: each method on all of its own data sets or, once the study is
    `matched`, on `data_sets`.
    """

    source: Source
    tables: Summary
    design: pd.DataFrame
    methods: dict[str, dict[str, Any]]
    reference: str
    data_sets: DataSets | None = None

    @classmethod
    def read(
        cls,
        folder: Path,
        methods: Sequence[str] | None = None,
        reference: str | None = None,
        measures: Sequence[OwnMeasure] = (),
    ) -> Self:
        """`methods` are those to show, in order. The reference and any new methods are always among them."""
        source = read_source(folder, measures)
        results, tables = source.results, source.stored
        fits = tables.status.groupby("method")["count"].sum()
        known = [name for name in results.methods if name in fits.index]
        new = [name for name in known if isinstance(results, WithRivals) and name in results.newcomers]
        shown = list(dict.fromkeys([*new, *(methods or known), *([reference] if reference else [])]))
        for name in shown:
            if name not in known:
                raise InputError(f"{folder} has no fits of a method {name!r}. {did_you_mean(name, known)}")
        if reference is None:
            reference = REFERENCE if REFERENCE in shown or not shown else str(fits[shown].idxmax())
        entries = {name: results.manifest["methods"][name] for name in shown}
        design = results.design().set_index("scenario")
        return cls(source, tables, design, entries, reference).only(design.index)

    @property
    def results(self) -> Results:
        return self.source.results

    @property
    def newcomers(self) -> list[str]:
        """The methods that an --against run compares with the others."""
        return self.in_order(self.results.newcomers) if isinstance(self.results, WithRivals) else []

    def only(self, scenarios: Iterable[str]) -> Self:
        """The part of the study that is about these scenarios."""
        wanted, tables, status = list(scenarios), {}, self.tables.status
        # Filtering text is slow, and mostly at most one of the two kinds of column has anything to lose.
        filters = {} if set(status.scenario) <= set(wanted) else {"scenario": wanted}
        if not set(status.method) <= self.methods.keys():
            filters |= {"method": list(self.methods), "versus": list(self.methods)}
        for name in (found.name for found in fields(self.tables)):
            table = getattr(self.tables, name)
            for column in filters.keys() & set(table):
                table = table[table[column].isin(filters[column])]
            tables[name] = table
        scenarios, fitted = tables["status"].scenario, set(tables["status"].method)
        return replace(
            self,
            tables=Summary(**tables),
            design=self.design[self.design.index.isin(scenarios)].dropna(axis="columns", how="all"),
            methods={name: entry for name, entry in self.methods.items() if name in fitted},
        )

    def of_grid(self) -> Self:
        """Without the scenarios that a search added, which crowd around one value and would sway every mean."""
        return self.only(self.design.index.difference(self.results.searched))

    def given(self, scenario: str) -> dict[str, frozenset[int]]:
        """Which of the study's data sets each method with fits in a scenario was given."""
        given = self.source.given(scenario, self.methods)
        if self.data_sets is None:
            return given
        return {method: found & self.data_sets.get(scenario, frozenset()) for method, found in given.items()}

    def matched(self, methods: Iterable[str] | None = None, replicates: int | None = None) -> Self:
        """These methods on the data sets that all were given, scenario by scenario, among the first `replicates`.

        A method that was not run on a scenario does not limit the others there. Data sets are never added.
        """
        study = self if methods is None else self._with(methods)
        data_sets = {}
        for scenario in study.design.index:
            if not (given := study.given(scenario)):  # the folder holds only the summary
                return study
            shared = frozenset.intersection(*given.values())
            data_sets[scenario] = frozenset(found for found in shared if replicates is None or found <= replicates)
        return study._on(data_sets)

    def blocks(self) -> Iterator[tuple[str, Self]]:
        """A title and a matched study for each set of a part's data sets that two or more estimators were all given.

        Those sets are each method's own, the largest first, and the one that all share.
        """
        for name, part in self.parts():
            given: dict[str, set[tuple[str, int]]] = {method: set() for method in part.estimators}
            for scenario in part.design.index:
                for method, replicates in part.given(scenario).items():
                    given.get(method, set()).update((scenario, replicate) for replicate in replicates)
            owners = {frozenset(found): f"those of {method}" for method, found in reversed(given.items())}
            owners.setdefault(frozenset(set.intersection(*given.values()) if given else ()), "those that all share")
            members = {found: [method for method in given if found <= given[method]] for found in owners}
            kept = [found for found in owners if found and len(members[found]) > 1]
            for place, found in enumerate(sorted(kept, key=lambda found: (-len(found), owners[found]))):
                data_sets = {
                    scenario: frozenset(r for s, r in found if s == scenario) for scenario in part.design.index
                }
                title = f"{name}, {counted(len(found), 'data set')}: {owners[found]}" if place else name
                yield title, part._with(members[found])._on(data_sets)

    def by_replicates(self) -> list[list[str]]:
        """The methods in groups with the same number of replicates, the group with the most methods first."""
        most = self.counts.fits.groupby("method").max()
        groups = [self.in_order(found.index) for _, found in most.groupby(-most)]
        return sorted(groups, key=len, reverse=True)

    def estimates(self, scenario: str) -> pd.DataFrame:
        """The rows of `Results.estimates` behind a scenario's tables."""
        rows = self.results.estimates(scenario)
        rows = rows[rows.method.isin(list(self.methods))]
        return rows if self.data_sets is None else rows[rows.replicate.isin(self.data_sets[scenario])]

    def _with(self, methods: Iterable[str]) -> Self:
        shown = self.in_order(methods)
        reference = self.reference if self.reference in shown or not shown else shown[0]
        study = replace(self, methods={name: self.methods[name] for name in shown}, reference=reference)
        return study.only(self.design.index)

    def _on(self, data_sets: DataSets) -> Self:
        data_sets = {scenario: replicates for scenario, replicates in data_sets.items() if replicates}
        return replace(self, tables=self.source.summary(self.methods, data_sets), data_sets=data_sets).only(data_sets)

    def parts(self) -> Iterator[tuple[str, Self]]:
        """The scenarios of each generator, or of each outcome if they come from scenario files."""
        definitions = self.results.manifest["scenarios"]
        names = [self.results.generator(name) or str(definitions[name]["outcome"]) for name in self.design.index]
        for name, members in self.design.groupby(pd.Series(names, self.design.index, dtype="str"), sort=False):
            yield str(name), self if len(members) == len(self.design) else self.only(members.index)

    @cached_property
    def estimators(self) -> list[str]:
        """The methods that give estimates, or that have only failed: all but those that give intervals alone."""
        summary, status = self.tables.summary, self.tables.status
        answering = set(status.method[status.status.isin(COUNTED)])
        estimating = set(summary.method[summary.measure.isin(["mse", "no_estimate"])])
        return [name for name in self.methods if name in estimating or name not in answering]

    @cached_property
    def factors(self) -> list[str]:
        """The design's factors that take more than one value, or the scenario if they do not tell all apart."""
        varying = [name for name, values in self.design.items() if values.nunique(dropna=False) > 1]
        apart = len(self.design) == 1 or (varying and not self.design.duplicated(varying).any())
        return varying if apart else ["scenario"]

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Each scenario's value of each of `factors`."""
        return self.design.assign(scenario=self.design.index.to_numpy())[self.factors].rename_axis(None)

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those with measures. In each group, those whose truth varies come first, and the intercept last."""
        truth = self.tables.truth.groupby(["group", "parameter"])
        varies, position = truth.truth.nunique() > 1, truth.position.min()

        def place(key: tuple[str, str]) -> tuple[int, bool, bool, int]:
            group, name = key
            fixed_intercept = name == "(Intercept)" and not varies.get(key, False)
            order = list(GROUP_TITLES).index(group)
            return order, fixed_intercept, not varies.get(key, False), position.get(key, 0)

        keys = dict.fromkeys(zip(self.tables.summary.group, self.tables.summary.parameter, strict=True))
        return [Parameter(*key) for key in sorted(keys, key=place)]

    @cached_property
    def counts(self) -> pd.DataFrame:
        """By scenario and method: all `fits`, and those `counted` in the measures of every parameter."""
        status, summary, cell = self.tables.status, self.tables.summary, ["scenario", "method"]
        counts = status.assign(fits=status["count"], counted=status["count"].where(status.status.isin(COUNTED), 0))
        counts = counts.groupby(cell)[["fits", "counted"]].sum()
        gaps = summary[summary.measure == "no_estimate"]
        lost = (gaps.value * gaps.n).round().groupby([gaps.scenario, gaps.method]).max()
        counts["no_estimate"] = lost.reindex(counts.index, fill_value=0).astype(int)
        return counts.assign(counted=counts.counted - counts.no_estimate)

    def hypothesis(self, parameter: Parameter) -> Hypothesis:
        """The test behind a parameter's `rejection`."""
        return Hypothesis.of(self.results.manifest).about(parameter.group, parameter.name)

    def measures(self, parameter: Parameter) -> pd.DataFrame:
        """A parameter's rows of `summary.csv`, with its `truth`, and `rejection` again as power or type I error."""
        truth = parameter.rows(self.tables.truth).set_index("scenario").truth
        rows = parameter.rows(self.tables.summary)
        rows = rows.assign(truth=truth.reindex(rows.scenario).to_numpy())
        tests = rows[(rows.measure == "rejection") & rows.truth.notna()]
        holds = self.hypothesis(parameter).holds
        named = tests.assign(measure=["type_1_error" if holds(value) else "power" for value in tests.truth])
        return pd.concat([rows, named], ignore_index=True) if len(named) else rows

    def label(self, method: str) -> str:
        """A method's label on one line, or its name if the label does not tell it from another."""
        labels = [found["label"] for found in self.methods.values()]
        label = self.methods.get(method, {}).get("label", method)
        return with_formulas(" ".join(label.split())) if labels.count(label) == 1 else method

    def colour(self, method: str) -> str:
        return self.methods[method]["colour"]

    def in_order(self, methods: Iterable[str]) -> list[str]:
        present = set(methods)
        return [name for name in self.methods if name in present]
