"""The table that ends a run on the terminal, fitted to one screen."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from harness.store import revisions
from harness.summary.overview import LABELS, NAME_ROOM, Row, overview
from harness.summary.study import Parameter, Study
from hlik.result.text import printable

if TYPE_CHECKING:
    from rich.table import Table

WIDTH = 80
ERROR = re.compile(r" ± \S+")


def closing_table(folder: str | Path) -> "Table":
    """The main results of a folder, with its methods compared on the data sets that all were given."""
    return table_of(Study.read(Path(folder)).matched())


def table_of(study: Study, lead: Parameter | None = None, width: int = WIDTH) -> "Table":
    """The main results of a matched study. Those of one generator are about `lead`, or else its first parameter."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    found = overview(study, lead)
    rows = [{heading: printable(text) for heading, text in row.items()} for row in found.rows]
    headings = [heading for heading in found.headings if any(heading in row for row in rows)]
    # Monte Carlo errors give way before a label is broken: those of the rates, then that of the bias, and then all.
    for dispensable in ([heading for heading in headings if heading.endswith("%")], ["Bias"], headings):
        if _width(rows, headings) > width:
            rows = [row | {key: ERROR.sub("", row[key]) for key in dispensable if key in row} for row in rows]
    for heading in ("Bias", "Time", "Counted"):  # and then whole columns
        if _width(rows, headings, NAME_ROOM) > width and heading in headings:
            headings.remove(heading)
    caption = " ".join([*found.notes, *revisions.cautions(study.methods)])
    table = Table(
        box=box.SIMPLE_HEAD,
        caption=Text("\n".join(map(printable, [caption, *found.flags]))),
        caption_justify="left",
        min_width=min(width, WIDTH) - 1,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
    for heading in headings:
        is_label = heading in LABELS
        table.add_column(Text(printable(heading)), justify="left" if is_label else "right", overflow="fold")
        table.columns[-1].no_wrap = not is_label
    for row in rows:
        table.add_row(*(Text(row.get(heading, "")) for heading in headings))
    return table


def _width(rows: Sequence[Row], headings: Sequence[str], longest: int | None = None) -> int:
    """With a gap of two between columns. Cells may be broken at `longest`."""
    from rich.cells import cell_len

    columns = ([heading, *(row.get(heading, "")[:longest] for row in rows)] for heading in headings)
    return sum(max(map(cell_len, column)) + 2 for column in columns) - 2
