"""Summary tables of some of a folder's fits, so that methods can be compared on the same data sets."""

import sys
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from harness.own_measures import BUILT_IN, OwnMeasure
from harness.store import Results, manifest, rivals, summary_index
from harness.store.rivals import WithRivals
from harness.store.tables import FAILURES
from harness.summary.hypothesis import Hypothesis
from harness.summary.resampling import own_rows
from harness.summary.scenario import Tables, as_arrays, estimates_of, summarize_scenario
from harness.summary.tables import COUNTED, TABLE_FILES, Summary, load, read
from hlik.arrays import Floats

DataSets = Mapping[str, frozenset[int]]  # replicates by scenario


@dataclass(frozen=True, eq=False)
class Losses:
    """The counted fits' squared errors, as replicates × methods × parameters. NaN marks those that are missing."""

    replicates: pd.Index
    methods: pd.Index
    parameters: pd.Index
    values: Floats

    def of(self, replicates: Sequence[int], methods: Sequence[str]) -> Floats:
        padded = np.pad(self.values, [(0, 1), (0, 1), (0, 0)], constant_values=np.nan)  # where an index of −1 points
        return padded[np.ix_(self.replicates.get_indexer(replicates), self.methods.get_indexer(methods))]


class Source:
    """A folder's fits with its stored summary. `measures` are those of the user's own that can be computed again."""

    def __init__(self, results: Results, stored: Summary, measures: Sequence[OwnMeasure] = ()) -> None:
        self.results = results
        self.stored = stored
        self.measures = measures
        self.statuses = cache(self._statuses)
        self.losses = cache(self._losses)
        self._computed: dict[tuple[str, frozenset[str], frozenset[int]], Tables] = {}

    def _statuses(self, scenario: str) -> dict[str, dict[int, str]]:
        """By method and replicate."""
        statuses: dict[str, dict[int, str]] = defaultdict(dict)
        fits = self.results.gather(["status"], scenario).to_pydict()
        for method, replicate, status in zip(fits["method"], fits["replicate"], fits["status"], strict=True):
            statuses[method][replicate] = sys.intern(status)
        return dict(statuses)

    def _losses(self, scenario: str) -> dict[str, Losses]:
        """By group. For random effects, a fit's loss is the mean over a factor's levels."""
        estimates, effects = self.results.estimates(scenario), self.stored.random_errors
        estimates = estimates[estimates.status.isin(COUNTED)]
        parts = [
            estimates.assign(loss=(estimates.estimate - estimates.truth) ** 2),
            effects[effects.scenario == scenario].assign(group="random"),
        ]
        losses = {}
        for part in parts:
            for group, rows in part[np.isfinite(part.loss)].groupby("group"):
                methods, parameters, (values,) = as_arrays(rows, ["loss"])
                losses[str(group)] = Losses(pd.Index(np.unique(rows.replicate)), methods, parameters, values)
        return losses

    def given(self, scenario: str, methods: Collection[str]) -> dict[str, frozenset[int]]:
        """The data sets that each method was given, whether it fitted them or failed.

        A method that has only ever failed here counts as given all: a run stops it early, and that must not cost
        the others their data sets.
        """
        statuses = {method: found for method, found in self.statuses(scenario).items() if method in methods}
        every = frozenset().union(*statuses.values())
        return {
            method: every if set(found.values()) <= set(FAILURES) else frozenset(found)
            for method, found in statuses.items()
        }

    def summary(self, methods: Collection[str], data_sets: DataSets, *, afresh: bool = False) -> Summary:
        """The stored tables, in which these methods' rows for these scenarios are of these data sets alone.

        Rows that are so already are kept, unless they are wanted `afresh`.
        """
        stored = {found.name: getattr(self.stored, found.name) for found in fields(self.stored)}
        summarized = self.stored.status.groupby(["scenario", "method"])["count"].sum().to_dict()
        fresh = {}
        for scenario, replicates in data_sets.items():
            wanted = {m: len(found.keys() & replicates) for m, found in self.statuses(scenario).items() if m in methods}
            whole = [method for method, count in wanted.items() if summarized.get((scenario, method)) == count]
            if afresh or len(whole) < len(wanted):
                if (key := (scenario, frozenset(wanted), replicates)) not in self._computed:
                    old = {name: table[table.scenario == scenario] for name, table in stored.items()}
                    self._computed[key] = self._compute(scenario, methods, replicates, old, whole)
                fresh[scenario] = self._computed[key]
        for name, table in stored.items() if fresh else ():
            computed = (rows[name] for rows in fresh.values() if name in rows)
            stored[name] = TABLE_FILES[name].join([table[~table.scenario.isin(list(fresh))], *computed])
        return Summary(**stored)

    def _compute(
        self, scenario: str, methods: Collection[str], replicates: Collection[int], old: Tables, whole: Collection[str]
    ) -> Tables:
        """`old` has the scenario's stored rows. Those of the user's measures still hold for the methods in `whole`."""
        fits = self.results.fits(scenario).sort_values(["method", "replicate"])
        fits = fits[fits.method.isin(list(methods)) & fits.replicate.isin(list(replicates))]
        rows = dict(summarize_scenario(self.results, scenario, fits, old))
        if "summary" in rows:
            kept = old["summary"].query("group != 'random'")
            kept = kept[kept.method.isin(list(whole))]
            kept = kept[~kept.measure.isin([*BUILT_IN, *(own.name for own in self.measures)])]
            parts = [rows["summary"], kept]
            if self.measures:
                hypothesis = Hypothesis.of(self.results.manifest)
                parts.append(own_rows(estimates_of(self.results, scenario, fits), self.measures, hypothesis))
            rows["summary"] = TABLE_FILES["summary"].join(parts)
        return rows


def read_source(folder: Path, measures: Sequence[OwnMeasure]) -> Source:
    """The folder itself or, if its latest run was --against another, its new methods and those of the other."""
    results = Results(folder)
    if (other := rivals.place(folder, results.manifest)) is None:
        return Source(results, load(folder), measures)
    indexes = (place / name for place in (folder, other) for name in (manifest.FILE, summary_index.FILE))
    state = Path.cwd(), *(path.read_bytes() for path in indexes if path.exists())
    return _with_rivals(folder, other, tuple(measures), state)


@lru_cache(maxsize=1)  # a run reads it for the ranking, the terminal and the page, and `state` tells when it changes
def _with_rivals(folder: Path, other: Path, measures: tuple[OwnMeasure, ...], state: object) -> Source:
    results = WithRivals(Results(folder), Results(other))
    ours, (theirs, _) = load(folder), read(other)
    joined = {}
    for name, table_file in TABLE_FILES.items():
        own, stored = getattr(ours, name), theirs.get(name, table_file.join([]))
        if "method" in own:
            own = table_file.join(
                [own[own.method.isin(results.newcomers)], stored[~stored.method.isin(results.newcomers)]]
            )
        joined[name] = own[own.scenario.isin(results.scenarios)]
    # Neither folder has the pairs of a new method and a stored one, and they may differ in their test and measures.
    data_sets = dict.fromkeys(results.scenarios, frozenset(range(1, results.replicates + 1)))
    summary = Source(results, Summary(**joined), measures).summary(results.methods, data_sets, afresh=True)
    return Source(results, summary, measures)
