"""What a page is made of. All text in these is plain: the page escapes it."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class FigureFile:
    """A figure that is saved as `name`.png and `name`.pdf in the reports folder."""

    name: str
    title: str
    caption: str


@dataclass(frozen=True, eq=False)
class Narrow:
    """How a table is laid out on a narrow screen, where only its results stay side by side.

    A row's text in `headings`, if it has any, stands above the row in place of the first `labels` columns. The columns
    at the places `lines` each get a line of their own.
    """

    headings: Sequence[str]
    labels: int
    lines: Collection[int] = ()

    def role(self, column: int) -> str:
        return "label" if column < self.labels else "line" if column in self.lines else "result"


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose cells are already formatted as text. Its index is not shown.

    One with a `name` is also saved as tables/`name`.tex and tables/`name`.md. If it has `pieces`, the page
    shows those in its place, and its files hold it whole.
    """

    title: str
    caption: str
    cells: pd.DataFrame
    name: str = ""
    narrow: Narrow | None = None
    pieces: Sequence["Table"] = ()


@dataclass(frozen=True)
class Notice:
    """A paragraph that stands out."""

    text: str


@dataclass(frozen=True)
class Link:
    text: str
    target: str


@dataclass(frozen=True, eq=False)
class Section:
    """Blocks that fold away under a title. `badge` and `note` show while they are folded."""

    title: str
    blocks: Sequence["Block"]
    badge: str = ""
    note: str = ""
    unfolded: bool = False


Block = str | Notice | Link | FigureFile | Table | Section  # text is a paragraph


@dataclass(frozen=True, eq=False)
class Page:
    """`sentences` and `figures` make the first screen."""

    title: str
    subtitle: str
    sentences: Sequence[str]
    figures: Sequence[FigureFile]
    blocks: Sequence[Block]


def flatten(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        yield block
        if isinstance(block, Section):
            yield from flatten(block.blocks)
