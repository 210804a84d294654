"""A results folder as the closing table and the report see it: the summary, with what to show and in which order."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from harness.store import Results
from harness.summary.hypothesis import Hypothesis
from harness.summary.ranking import REFERENCE
from harness.summary.tables import COUNTED, Summary, load
from harness.summary.text import with_formulas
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

    `tables` holds only those scenarios and methods.
    """

    results: Results
    tables: Summary
    design: pd.DataFrame
    methods: dict[str, dict[str, Any]]
    reference: str

    @classmethod
    def read(cls, folder: Path, methods: Sequence[str] | None = None, reference: str | None = None) -> Self:
        """`methods` are those to show, in order. The reference is always among them."""
        results, tables = Results(folder), load(folder)
        fits = tables.status.groupby("method")["count"].sum()
        known = [name for name in results.methods if name in fits.index]
        shown = list(dict.fromkeys([*(methods or known), *([reference] if reference else [])]))
        for name in shown:
            if name not in known:
                raise InputError(f"{folder} has no fits of a method {name!r}. {did_you_mean(name, known)}")
        if reference is None:
            reference = REFERENCE if REFERENCE in shown or not shown else str(fits[shown].idxmax())
        entries = {name: results.manifest["methods"][name] for name in shown}
        design = results.design().set_index("scenario")
        return cls(results, tables, design, entries, reference).only(design.index)

    def only(self, scenarios: Iterable[str]) -> Self:
        """The part of the study that is about these scenarios."""
        wanted, tables = list(scenarios), {}
        for name in (found.name for found in fields(self.tables)):
            table = getattr(self.tables, name)
            keep = table.scenario.isin(wanted)
            for column in {"method", "versus"} & set(table):
                keep &= table[column].isin(list(self.methods))
            tables[name] = table[keep]
        scenarios, fitted = tables["status"].scenario, set(tables["status"].method)
        return replace(
            self,
            tables=Summary(**tables),
            design=self.design[self.design.index.isin(scenarios)].dropna(axis="columns", how="all"),
            methods={name: entry for name, entry in self.methods.items() if name in fitted},
        )

    def parts(self) -> Iterator[tuple[str, Self]]:
        """The scenarios of each generator, or of each outcome if they come from scenario files."""
        definitions = self.results.manifest["scenarios"]
        names = [self.results.generator(name) or str(definitions[name]["outcome"]) for name in self.design.index]
        for name, members in self.design.groupby(pd.Series(names, self.design.index, dtype="str"), sort=False):
            yield str(name), self if len(members) == len(self.design) else self.only(members.index)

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
