"""What a page is made of. All text in these is plain: the page escapes it."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Plate:
    """A figure that has been saved as `name`.png and `name`.pdf in the reports folder."""

    name: str
    title: str
    caption: str

    def on_page(self, page: int) -> "Plate":
        """The plate of a figure's further page, counted from 0."""
        return Plate(f"{self.name}_{page + 1}", f"{self.title} (continued)", self.caption) if page else self


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose cells are already formatted as text. Its index is not shown."""

    title: str
    caption: str
    cells: pd.DataFrame
