"""What a page is made of. All text in these is plain: the page escapes it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class FigureFile:
    """A figure that is saved as `name`.png and `name`.pdf in the reports folder."""

    name: str
    title: str
    caption: str


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose cells are already formatted as text. Its index is not shown.

    One with a `name` is also saved as tables/`name`.tex and tables/`name`.md.
    """

    title: str
    caption: str
    cells: pd.DataFrame
    name: str = ""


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
