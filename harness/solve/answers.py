"""Runs a question's searches side by side on the stored fits, and writes solved.csv.

Nothing but the question is remembered. The searches ask for the same fits whenever they are run, so they resume by
starting again, and their answers are never those of other fits or of another test.
"""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from harness.solve.counts import Count, Counter
from harness.solve.question import Line, Question
from harness.solve.search import NOWHERE, Crossing, search
from harness.store import Results, write_atomically
from harness.store.csv_files import to_csv
from harness.store.tables import Series
from scenarios.design import cell

FILE = "solved.csv"
OWN_COLUMNS = ("method", "parameter", "value", "lower", "upper")


@dataclass(frozen=True)
class Request:
    """That a method be fitted to the first replicates at one value."""

    line: Line
    value: float
    method: str
    replicates: int


Fit = Callable[[list[Request]], None]


class UnfinishedError(Exception):
    """A search asks for fits that are not stored."""


@dataclass(eq=False)
class Answer:
    """One search, with the `counts` that it has asked for by value."""

    line: Line
    method: str
    parameter: str
    values: list[float]
    counts: dict[float, Count] = field(default_factory=dict)
    crossing: Crossing = NOWHERE
    obstacle: Literal["null", "no truth", "no test", "errors"] | None = None

    def shares(self) -> pd.DataFrame:
        """Of rejections, by the factor's value: `value`, `mcse` and `n`."""
        rows = {at: (c.rejections / c.trials, c.trials) for at, c in sorted(self.counts.items()) if c.tested}
        table = pd.DataFrame(rows.values(), list(rows), ["value", "n"])
        return table.assign(mcse=(table.value * (1 - table.value) / table.n) ** 0.5)


def answer(results: Results, question: Question, fit: Fit | None = None) -> list[Answer]:
    """`fit` makes the missing fits of a round."""
    counter = Counter(results)
    answers = [
        Answer(line, method, parameter, question.values(line))
        for method in results.methods
        for parameter in question.parameters
        for line in question.lines
        if method in line.methods
    ]
    running = [_rounds(found, question, counter) for found in answers]
    while asking := {rounds: requests for rounds in running if (requests := next(rounds, None))}:
        running = list(asking)
        if fit is not None:
            requests = [request for requests in asking.values() for request in requests]
            fit(requests)
            counter.forget(question.scenario(request.line, request.value)[0] for request in requests)
    return answers


def _rounds(found: Answer, question: Question, counter: Counter) -> Generator[list[Request], None, None]:
    """Fills in the answer. Each time that it is resumed, the fits that it asked for must be stored."""
    line, counts = found.line, found.counts

    def ask(trials: Mapping[float, int]) -> Generator[list[Request], None, None]:
        new = {value: n for value, n in trials.items() if value not in counts or counts[value].trials != n}
        if new:
            yield [Request(line, value, found.method, n) for value, n in new.items()]
        for value, n in new.items():
            name, _ = question.scenario(line, value)
            if name in question.refused:
                counts[value] = Count(n, is_broken=True)
            elif (count := counter.count(Series(name, found.method), found.parameter, n)) is None:
                raise UnfinishedError
            else:
                counts[value] = count

    grid = sorted({found.values[0], *line.grid, found.values[-1]})
    steps = search(found.values, grid, question.power, question.replicates)
    trials = next(steps)
    while True:
        yield from ask(trials)
        usable = [count for count in counts.values() if not count.is_broken]
        if len(usable) < 2:
            found.obstacle = "errors"
        elif not all(count.has_truth for count in usable):
            found.obstacle = "no truth"
        elif all(count.is_null for count in usable):
            found.obstacle = "null"
        elif any(count.counted and not count.tested for count in usable):
            found.obstacle = "no test"
        if found.obstacle:
            return
        # Where the null is true, a rejection is no power.
        rejections = {v: None if c.is_broken else c.rejections * (not c.is_null) for v, c in counts.items()}
        try:
            trials = steps.send(rejections)
        except StopIteration as end:
            found.crossing = end.value
            return


def stored_answers(results: Results, question: Question) -> list[Answer] | None:
    """None if the stored fits do not answer the question."""
    try:
        return answer(results, question) or None
    except UnfinishedError:
        return None


def other_factors(question: Question, line: Line) -> dict[str, Any]:
    several = len({other.generator for other in question.lines}) > 1
    settings = ({"generator": line.generator} if several else {}) | line.settings
    return {name: cell(value) for name, value in settings.items() if name != question.factor}


def write(folder: Path, question: Question, answers: list[Answer] | None) -> None:
    """Without answers, an earlier solved.csv is removed."""
    path = folder / FILE
    if answers is None:
        path.unlink(missing_ok=True)
        return
    labels, numbers = [], []
    for found in answers:
        others = other_factors(question, found.line)
        others = {f"design_{name}" if name in OWN_COLUMNS else name: value for name, value in others.items()}
        labels.append({"method": found.method, "parameter": found.parameter} | others)
        value, lower, upper = found.crossing.value, found.crossing.lower, found.crossing.upper
        is_ruled_out = math.isinf(lower) and lower == upper
        numbers.append([math.nan] * 3 if is_ruled_out else [math.nan if math.isinf(value) else value, lower, upper])
    table = pd.DataFrame(labels, dtype=object).join(pd.DataFrame(numbers, columns=OWN_COLUMNS[2:], dtype=object))
    write_atomically(path, to_csv(table))
