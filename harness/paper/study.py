"""The paper's scenarios, grouped as its figures group them: by outcome, number of patients and crossing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import pandas as pd

from harness.summary.study import Study
from harness.summary.tables import ALL_PARAMETERS

CITATION = (
    "Bologa CG, Pankratz VS, Unruh ML, Roumelioti ME, Shah V, Shaffi SK, Arzhan S, Cook J, Argyropoulos C. High "
    "performance implementation of the hierarchical likelihood for generalized linear mixed models: an application to "
    "estimate the potassium reference range in massive electronic health records datasets. BMC Medical Research "
    "Methodology, 2021. doi:10.1186/s12874-021-01318-6"
)
PAPER_TOPICS = {
    "poisson": "Poisson outcome",
    "lessvar": "Less variable binary outcome",
    "morevar": "More variable binary outcome",
}
TOPICS = PAPER_TOPICS | {"untruncated": "Poisson outcome without truncation", "controls": "Controls"}
# The methods that the legends of the paper's Figures 1 to 3 name.
PAPER_METHODS = {
    "poisson": ("hl11", "hl01", "agh0", "agh1", "iglm", "nuts", "nuts-mode"),
    "lessvar": ("hl11", "hl11-3", "hl01", "agh0", "agh1"),
    "morevar": ("hl11", "hl01"),
}
CROSSINGS = {"nested": "nested", "partcrossed": "partly crossed", "morecrossed": "more crossed"}
FACTORS = ("patient", "facility")

# The five things that overviews show: a group, and one parameter or all of them.
QUANTITIES = {
    "Fixed effects": ("fixed", ALL_PARAMETERS),
    **{f"σ {factor}": ("variance", factor) for factor in FACTORS},
    **{f"{factor.title()} effects": ("random", factor) for factor in FACTORS},
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Methods on data sets of one topic that all of them were given. `name` goes into the names of files."""

    name: str
    title: str
    study: "PaperStudy"

    @property
    def is_main(self) -> bool:
        """Whether it has the most data sets of its topic."""
        return self.name in TOPICS


class PaperStudy(Study):
    """A study of the built-in scenarios."""

    @classmethod
    def of(cls, study: Study) -> Self:
        return cls(*(getattr(study, field.name) for field in fields(study)))

    @cached_property
    def scenarios(self) -> pd.DataFrame:
        """A row for each scenario, in the order of display: its `topic`, `size`, `crossing` and `patients`."""
        rows = []
        for name in self.design.index:
            found = self.results.manifest["scenarios"][name]
            topic, size = found["outcome"], f"{found['patients']:,} patients"
            if topic.startswith("control-"):
                topic, size = "controls", topic.removeprefix("control-")
            place = list(TOPICS).index(topic), found["patients"], list(CROSSINGS).index(found["crossing"])
            rows.append((place, name, topic, size, found["crossing"], found["patients"]))
        columns = ["name", "topic", "size", "crossing", "patients"]
        return pd.DataFrame([row[1:] for row in sorted(rows)], columns=columns).set_index("name")

    def topics(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each topic's key in `TOPICS`, and its scenarios."""
        for topic, members in self.scenarios.groupby("topic", sort=False):
            yield str(topic), members

    def of_topics(self, topics: Iterable[str]) -> Self:
        return self.only(self.scenarios.index[self.scenarios.topic.isin(list(topics))])

    def parts(self) -> Iterator[tuple[str, Self]]:
        return ((topic, self.of_topics([topic])) for topic, _ in self.topics())

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """Each topic's `blocks`, and then on its own any method that shares no data sets with another."""
        found = []
        for topic, part in self.parts():
            blocks = [(title.removeprefix(topic), block) for title, block in part.blocks()]
            placed = {method for _, block in blocks for method in block.methods}
            alone = [method for method in part.estimators or part.methods if method not in placed]
            blocks += [(f", {method} alone", part.matched([method])) for method in alone]
            for place, (about, block) in enumerate(blocks, 1):
                name, title = (topic, TOPICS[topic]) if place == 1 else (f"{topic}_{place}", TOPICS[topic] + about)
                found.append(Comparison(name, title, block))
        return found

    def by_quantity(self, measure: str) -> pd.DataFrame:
        """Rows like those of `summary.csv`, for each of `QUANTITIES`."""
        summary, accuracy = self.tables.summary, self.tables.accuracy
        averages = accuracy.assign(parameter=ALL_PARAMETERS, value=accuracy[measure], mcse=accuracy[f"{measure}_mcse"])
        return with_quantity(pd.concat([summary[summary.measure == measure], averages]).dropna(subset="value"))


def with_quantity(table: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for `QUANTITIES`, with the column `quantity`."""
    keys = [(name, *key) for name, key in QUANTITIES.items()]
    return table.merge(pd.DataFrame(keys, columns=["quantity", "group", "parameter"]))


def within(table: pd.DataFrame, members: pd.DataFrame) -> pd.DataFrame:
    """A table's rows for some scenarios, with the scenarios' `topic`, `size` and `crossing`."""
    return table.merge(members[["topic", "size", "crossing"]], left_on="scenario", right_index=True)
