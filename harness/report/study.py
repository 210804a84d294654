"""A results folder as the report sees it: the summary tables, and the names and order to show them in."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

import scenarios
from harness.store import Results
from harness.summary import Summary, load
from harness.summary.tables import ALL_PARAMETERS

CONTROLS = "controls"
PAPER_TOPICS = {
    "poisson": "Poisson outcome",
    "lessvar": "Less variable binary outcome",
    "morevar": "More variable binary outcome",
}
CROSSINGS = {"nested": "nested", "partcrossed": "partly crossed", "morecrossed": "more crossed"}
FACTORS = ("patient", "facility")
GROUP_TITLES = {"fixed": "Fixed effects", "variance": "Variance components", "random": "Random effects"}

# The five things that overviews show: a group, and one parameter or all of them.
QUANTITIES = {
    "Fixed effects": ("fixed", ALL_PARAMETERS),
    **{f"σ {factor}": ("variance", factor) for factor in FACTORS},
    **{f"{factor.title()} effects": ("random", factor) for factor in FACTORS},
}


@dataclass(frozen=True, eq=False)
class Study:
    """`scenarios` has a row per scenario with fits, indexed by name and in the order of display.

    Scenarios of one `topic` (an outcome, or the controls) are shown together, under its `title`. Within a topic,
    `size` and `series` tell them apart. `paper` marks the paper's own. `methods` is the manifest's entry of each
    method with fits.
    """

    manifest: dict[str, Any]
    tables: Summary
    scenarios: pd.DataFrame
    methods: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, folder: Path) -> Self:
        manifest, tables = Results(folder).manifest, load(folder)
        fitted, entered = set(tables.status.scenario), set(tables.status.method)
        definitions = {name: found for name, found in manifest["scenarios"].items() if name in fitted}
        methods = {name: found for name, found in manifest["methods"].items() if name in entered}
        return cls(manifest, tables, _arrange(definitions), methods)

    def topics(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each topic's title and scenarios."""
        for _, members in self.scenarios.groupby("topic", sort=False):
            yield members.title.iloc[0], members

    def label(self, method: str) -> str:
        """A method's label, or its name if the label does not tell it from another."""
        labels = [found["label"] for found in self.methods.values()]
        label = self.methods.get(method, {}).get("label", method)
        return label if labels.count(label) == 1 else method

    def colour(self, method: str) -> str:
        return self.methods[method]["colour"]

    def in_order(self, methods: Iterable[str]) -> list[str]:
        present = set(methods)
        return [name for name in self.methods if name in present]

    def measure(self, name: str) -> pd.DataFrame:
        """Rows like those of `summary.csv`, for each of `QUANTITIES`."""
        summary, accuracy = self.tables.summary, self.tables.accuracy
        averages = accuracy.assign(parameter=ALL_PARAMETERS, value=accuracy[name], mcse=accuracy[f"{name}_mcse"])
        return by_quantity(pd.concat([summary[summary.measure == name], averages]).dropna(subset="value"))


def by_quantity(table: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for `QUANTITIES`, with the column `quantity`."""
    keys = [(name, *key) for name, key in QUANTITIES.items()]
    return table.merge(pd.DataFrame(keys, columns=["quantity", "group", "parameter"]))


def within(table: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for some scenarios, with the scenarios' `size` and `series`."""
    return table.merge(members[["size", "series"]], left_on="scenario", right_index=True)


def _arrange(definitions: dict[str, dict[str, Any]]) -> pd.DataFrame:
    papers = {scenario.name: json.loads(json.dumps(scenario.definition())) for scenario in scenarios.select("all")}
    rows = []
    for name, found in definitions.items():
        outcome, paper, size = found["outcome"], papers.get(name) == found, f"{found['patients']:,} patients"
        if paper:
            topic, title = outcome, PAPER_TOPICS[outcome]
        elif name.startswith("control-"):
            topic, title, size = CONTROLS, "Controls", outcome.removeprefix("control-")
        else:
            topic, title = f"scenarios-{outcome}", f"Added scenarios: {outcome}"
        series = CROSSINGS.get(found["crossing"], found["crossing"])
        place = (
            _position(topic, [*PAPER_TOPICS, CONTROLS]),
            found["patients"],
            _position(found["crossing"], CROSSINGS),
        )
        rows.append((place, name, topic, title, size, series, paper, found["patients"]))
    columns = ["name", "topic", "title", "size", "series", "paper", "patients"]
    table = pd.DataFrame([row[1:] for row in sorted(rows)], columns=columns).set_index("name")

    # Where a grid varies more than size and crossing, the names say what: first without the size, then whole.
    sizeless = [re.sub(rf"-(patients)?{size}\b", "", name, count=1) for name, size in table.patients.items()]
    for names in (sizeless, table.index):
        unclear = table.topic.isin(table.topic[table.duplicated(["topic", "size", "series"])])
        table["series"] = table.series.where(~unclear, pd.Series(names, table.index))
    return table


def _position(name: str, known: Iterable[str]) -> tuple[int, str]:
    names = list(known)
    return (names.index(name) if name in names else len(names)), name
