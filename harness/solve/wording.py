"""The answers of `--solve` as sentences and tables, for the terminal and the page."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from harness.solve.answers import FILE, Answer, other_factors, stored_answers, write
from harness.solve.question import Question
from harness.store import Results
from harness.summary.hypothesis import Hypothesis
from harness.summary.text import counted, level_text, percent
from hlik.errors import listed

MOST_SENTENCES = 4  # more answers than this are left to the table
OBSTACLES = {
    "null": "the null hypothesis is true",
    "no truth": "the generator gives no true value",
    "no test": "the method's results do not give this test",
    "errors": "the fits end in errors",
    None: "the power both rises and falls in this range",
}


@dataclass(frozen=True, eq=False)
class Solved:
    """A folder's question. `answers` is None if its fits do not answer it."""

    results: Results
    question: Question
    answers: list[Answer] | None
    names: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, results: Results) -> Self | None:
        question = Question.of(results)
        return None if question is None else cls(results, question, stored_answers(results, question))

    def shown(self, names: Mapping[str, str]) -> Self:
        """Only these methods, under these names."""
        answers = self.answers and [found for found in self.answers if found.method in names]
        return replace(self, answers=answers, names=names)

    def write(self) -> None:
        write(self.results.folder, self.question, self.answers)

    @property
    def needs_table(self) -> bool:
        """Whether the sentences leave the single answers out."""
        return len(self.wanted) > MOST_SENTENCES

    def sentences(self) -> list[str]:
        question = self.question
        if self.answers is None:
            return [
                f"The stored fits do not finish the search for {question.factor} with this test, so there is no "
                f"{FILE}. Run the study with --solve {question.factor} --power {question.power:g} to go on."
            ]
        if not self.answers:
            return []
        wanted = self.wanted
        said = [self._overview(wanted)] if self.needs_table else list(map(self._sentence, wanted))
        return [*said, " ".join([self._method(), *self._cautions()])]

    def table(self) -> pd.DataFrame:
        """A row for each search."""
        rows = [
            self.labels(found)
            | {
                self.question.factor: level_text(found.crossing.value) if _is_found(found) else "–",
                "95% interval": _interval(found) if _is_found(found) else "–",
                "Note": _note(found),
            }
            for found in self.wanted
        ]
        table = pd.DataFrame(rows).fillna("–")
        return table.loc[:, (table != "").any()]

    def evidence(self) -> pd.DataFrame:
        """A row for each value that a search tried."""
        rows = [
            self.labels(found)
            | {
                self.question.factor: level_text(row.Index),
                "Data sets": f"{row.n:,}",
                "Rejects %": percent(row.value, row.mcse),
            }
            for found in self.wanted
            for row in found.shares().itertuples()
        ]
        return pd.DataFrame(rows).fillna("–")

    @property
    def wanted(self) -> list[Answer]:
        """Those where there is a power to find."""
        return [found for found in self.answers or () if found.obstacle != "null"]

    def labels(self, found: Answer) -> dict[str, str]:
        parameter = {"Parameter": found.parameter} if len(self.question.parameters) > 1 else {}
        return {"Method": self.names.get(found.method, found.method)} | parameter | self._varying(found)

    def _varying(self, found: Answer) -> dict[str, str]:
        """Its levels of the other factors that tell the searches apart."""
        everywhere = [other_factors(self.question, line) for line in self.question.lines]
        own = other_factors(self.question, found.line).items()
        return {name: level_text(v) for name, v in own if any(others.get(name) != v for others in everywhere)}

    def _where(self, found: Answer) -> str:
        return ", ".join(f"{name} = {level}" for name, level in self._varying(found).items())

    def _sentence(self, found: Answer) -> str:
        factor, crossing = self.question.factor, found.crossing
        subject = self.names.get(found.method, found.method) + (f" ({where})" if (where := self._where(found)) else "")
        goal = f"{100 * self.question.power:g}% power for {found.parameter}"
        if not _is_found(found):
            return f"No value of {factor} is found to give {subject} {goal}: {_note(found)}."
        verb = "keeps {} up to" if crossing.falls else "reaches {} at"
        sentence = f"{subject} {verb.format(goal)} {factor} = {level_text(crossing.value)}"
        return f"{sentence} (95% interval {_interval(found)})" + (f": {note}." if (note := _note(found)) else ".")

    def _overview(self, wanted: list[Answer]) -> str:
        question = self.question
        goal = f"{100 * question.power:g}% power for {listed(question.parameters)}"
        values = [found.crossing.value for found in wanted if _is_found(found)]
        if not values:
            return f"None of the {len(wanted)} searches finds a value of {question.factor} with {goal}."
        ends = " to ".join(dict.fromkeys(map(level_text, (min(values), max(values)))))
        some = f"{len(values)} of " if len(values) < len(wanted) else ""
        return f"{goal} takes {question.factor} = {ends}, in {some}the table's {len(wanted)} searches."

    def _method(self) -> str:
        answers = self.answers or []
        ranges = dict.fromkeys(
            f"from {level_text(values[0])} to {level_text(values[-1])} in steps of {level_text(values[1] - values[0])}"
            for values in (found.values for found in answers)
        )
        test = Hypothesis.of(self.results.manifest)
        return f"The search went {listed(ranges)}. The test is {test}, and a failed fit does not reject."

    def _cautions(self) -> Iterator[str]:
        answers = self.answers or []
        if nulls := [found for found in answers if found.obstacle == "null"]:
            places = [where for where in dict.fromkeys(map(self._where, nulls)) if where]
            where = f" with {'; '.join(places)}" if 0 < len(places) <= MOST_SENTENCES else ""
            parameters = listed(dict.fromkeys(found.parameter for found in nulls))
            yield f"There is no power to find where the null is true: {parameters}{where}."
        broken = {v: found for found in answers for v, count in sorted(found.counts.items()) if count.is_broken}
        if broken:
            shown = [*map(level_text, list(broken)[:MOST_SENTENCES])]
            more = [counted(len(broken) - len(shown), "other value")] if len(broken) > len(shown) else []
            reason = next(iter(self.question.refused.values()), "Its first fits there all ended in an error.")
            yield f"A search passed over {self.question.factor} = {listed(shown + more)}. {reason}"
        if any(not found.crossing.is_precise for found in answers):
            yield "More --replicates would bring the answer nearer to one step."


def _is_found(found: Answer) -> bool:
    return math.isfinite(found.crossing.value)


def _interval(found: Answer) -> str:
    crossing = found.crossing
    lower = level_text(crossing.lower) if math.isfinite(crossing.lower) else f"under {level_text(found.values[0])}"
    upper = level_text(crossing.upper) if math.isfinite(crossing.upper) else f"over {level_text(found.values[-1])}"
    return f"{lower} to {upper}"


def _note(found: Answer) -> str:
    crossing = found.crossing
    if math.isnan(crossing.value):
        return OBSTACLES[found.obstacle]
    usable = [value for value in found.values if value not in found.counts or not found.counts[value].is_broken]
    least, most = (usable[-1], usable[0]) if crossing.falls else (usable[0], usable[-1])
    if math.isinf(crossing.value):
        count = found.counts.get(most)
        if not count:
            return f"the power falls short at {level_text(most)}, so widen the grid"
        power = percent(count.rejections / count.trials)
        return f"the power is {power}% at {level_text(most)} in {counted(count.trials, 'data set')}, so widen the grid"
    if crossing.value == least:
        return f"the grid ends here, and a {'larger' if crossing.falls else 'smaller'} value may do"
    return "the power falls with larger values" if crossing.falls else ""
