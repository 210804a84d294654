"""Tables and notes that are laid out once, and then set as text or as HTML."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from hlik.errors import InputError
from hlik.result.text import printable, shortened, width

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PROSE_WIDTH, LABEL_WIDTH = 100, 72


@dataclass(frozen=True)
class Table:
    """Cells that are ready to print. The first `labels` columns hold labels, and the others numbers."""

    title: str  # of the first column
    header: list[str]
    rows: list[list[str]]
    labels: int = 1

    @classmethod
    def of_labels(cls, names: list[str], header: list[str], rows: list[list[str]]) -> "Table":
        """For rows that start with a label from the data under each of `names`."""
        title, *others = map(printable, names)
        return cls(title, [*others, *header], [list(map(printable, row)) for row in rows], len(names))

    def text(self) -> str:
        lines = [
            [self.title, *self.header],
            *([f"  {shortened(label, LABEL_WIDTH)}", *cells] for label, *cells in self.rows),
        ]
        widths = [max(map(width, column)) for column in zip(*lines, strict=True)]

        def padded(n: int, cell: str) -> str:
            gap = " " * (widths[n] - width(cell))
            return cell + gap if n < self.labels else gap + cell

        return "\n".join("  ".join(map(padded, range(len(line)), line)).rstrip() for line in lines)


class Section(NamedTuple):
    title: str
    table: Table
    notes: Iterable[str]

    def harmless(self) -> "Section":
        return Section(printable(self.title), self.table, list(map(printable, self.notes)))


class Shown(ABC):
    """A result that prints itself, and that a report or a folder of tables can hold."""

    name: str  # for a file

    @abstractmethod
    def section(self) -> Section:
        """What is printed."""

    @abstractmethod
    def flat_table(self) -> pd.DataFrame:
        """All its numbers, with no index."""

    @abstractmethod
    def figure(self) -> "Figure | None":
        """For a report. None if it would say nothing."""

    def __repr__(self) -> str:
        title, table, notes = self.section().harmless()
        return "\n\n".join(filter(None, [title, table.text(), prose("Note: ", notes)]))

    def _repr_html_(self) -> str:
        from hlik.result.display.html import render

        return render("section.html", section=self.section().harmless())


def as_results(results: Iterable[Shown]) -> dict[str, Shown]:
    """By names that differ even where case does not count. One that was passed alone is taken as a list of one."""
    named: dict[str, Shown] = {}
    for result in results if isinstance(results, Iterable) else [results]:
        if not isinstance(result, Shown):
            raise InputError("`results` must be a list of means, contrasts or profiles, such as [fit.means('arm')].")
        names = (result.name + f"-{n}" * (n > 1) for n in count(1))
        named[next(name for name in names if name.casefold() not in map(str.casefold, named))] = result
    return named


def prose(lead: str, sentences: Iterable[str]) -> str:
    wrapper = textwrap.TextWrapper(
        PROSE_WIDTH, initial_indent=lead, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, sentences))
